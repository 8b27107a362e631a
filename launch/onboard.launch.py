"""Localize in flight, from a T261 or T265 and a Crazyflie with a Loco deck.

ros2 launch ugmm_ros onboard.launch.py anchors:=anchors.yaml lever_arm:="0 0 0.09"
"""

import os

from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import Node, PushRosNamespace
from launch_ros.substitutions import FindPackageShare

from ugmm_ros.ros.launching import describe, shipped


def camera():
    return Node(
        package="realsense2_camera",
        executable="realsense2_camera_node",
        namespace="camera",
        name="camera",
        parameters=[shipped("t265.yaml")],
        output="screen",
    )


def crazyswarm(crazyflies_file):
    file = PathJoinSubstitution([FindPackageShare("crazyflie"), "launch", "launch.py"])
    arguments = {
        "crazyflies_yaml_file": os.path.expanduser(crazyflies_file),
        "mocap": "False",
        "teleop": "False",
        "rviz": "False",
    }
    return IncludeLaunchDescription(
        PythonLaunchDescriptionSource(file), launch_arguments=arguments.items()
    )


def actions(launch):
    drivers = [camera()] if launch.is_on("camera") else []
    if launch.values["crazyflies"]:
        drivers.append(crazyswarm(launch.values["crazyflies"]))
    mavros = (
        {"output.mavros_topic": "mavros/vision_pose/pose_cov"} if launch.is_on("mavros") else {}
    )
    return [
        GroupAction([PushRosNamespace(launch.values["namespace"]), *drivers]),
        launch.node("localizer", mavros),
        *launch.rviz(),
    ]


def generate_launch_description():
    return describe("onboard", actions)
