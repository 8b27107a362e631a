"""Localize in flight, from a Crazyflie with a Loco deck, and a T261, a T265 or its own IMU.

ros2 launch ugmm_ros onboard.launch.py anchors:=anchors.yaml lever_arm:="0 0 0.09"
ros2 launch ugmm_ros onboard.launch.py anchors:=anchors.yaml config:=stock_crazyflie.yaml
"""

import os
from xml.etree import ElementTree

from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node, PushRosNamespace

from ugmm_ros.errors import InputError
from ugmm_ros.ros.launching import describe, share_folder, shipped

FIRST_DRIVER_WITHOUT_T265 = (4, 54)


def camera():
    manifest = os.path.join(share_folder("realsense2_camera", "camera"), "package.xml")
    version = ElementTree.parse(manifest).findtext("version")
    if tuple(map(int, version.split(".")[:2])) >= FIRST_DRIVER_WITHOUT_T265:
        raise InputError(
            f"realsense2_camera {version} cannot drive a T261 or T265; use 4.51.1, on Humble"
        )
    return Node(
        package="realsense2_camera",
        executable="realsense2_camera_node",
        namespace="camera",
        name="camera",
        parameters=[shipped("t265.yaml")],
        output="screen",
    )


def crazyswarm(crazyflies_file):
    file = os.path.join(share_folder("crazyflie", "crazyflies"), "launch", "launch.py")
    arguments = {
        "crazyflies_yaml_file": os.path.expanduser(crazyflies_file),
        "gui": "False",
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
    feeds = {}
    if launch.is_on("mavros"):
        plugin = "odometry/out" if launch.values["mavros"] == "odometry" else "vision_pose/pose_cov"
        feeds["output.mavros_topic"] = f"mavros/{plugin}"
    if launch.is_on("px4"):
        feeds["output.px4_topic"] = "fmu/in/vehicle_visual_odometry"
    return [
        GroupAction([PushRosNamespace(launch.values["namespace"]), *drivers]),
        launch.node("localizer", feeds),
        *launch.rviz(),
    ]


def generate_launch_description():
    return describe("onboard", actions)
