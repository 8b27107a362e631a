"""Play a recording through the live node.

ros2 launch ugmm_ros replay.launch.py recording:=flight.mcap anchors:=anchors.yaml rviz:=true
"""

from ugmm_ros.ros.launching import describe


def generate_launch_description():
    return describe("replay", lambda launch: launch.playback({}))
