# For realsense2_camera 4.x: poses only, with no mapping or loop closure, as in the paper.
/**:
  ros__parameters:
    device_type: t26
    enable_pose: true
    enable_fisheye1: false
    enable_fisheye2: false
    tracking_module:
      enable_mapping: false
      enable_relocalization: false
      enable_pose_jumping: false
