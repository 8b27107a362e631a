# A T261 or T265 through realsense2_camera 4.x, and a Crazyflie set up as in crazyflies.yaml.
# Copy this file, fill it in, and pass it as config:=. `ugmm config` lists all parameters.
/**:
  ros__parameters:
    lever_arm: [0.0, 0.0, 0.0]  # the UWB antenna in the camera's pose frame, in m
    input:
      # These names are relative to the node's namespace. Driver 3.x has camera/odom/sample.
      odometry_topic: camera/pose/sample
      uwb_topics: [cf231/tdoa_a, cf231/tdoa_b]
      log_variables:
        - tdoa2.d7-0 tdoa2.d0-1 tdoa2.d1-2 tdoa2.d2-3
        - tdoa2.d3-4 tdoa2.d4-5 tdoa2.d5-6 tdoa2.d6-7
