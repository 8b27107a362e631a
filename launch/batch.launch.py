"""Solve a whole recording, write the results, and keep them published until Ctrl-C.

ros2 launch ugmm_ros batch.launch.py recording:=flight.mcap anchors:=anchors.yaml out:=results
"""

from ugmm_ros.ros.launching import describe


def generate_launch_description():
    return describe("batch", lambda launch: [launch.node("batch", {}), *launch.rviz()])
