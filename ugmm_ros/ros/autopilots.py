"""What passes the gate, in the messages of PX4, MAVROS and crazyswarm2."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, qos_profile_sensor_data

from ugmm_ros.errors import InputError
from ugmm_ros.live.frames import in_ned, sampled_at, with_tilt
from ugmm_ros.live.gate import AUTOPILOT, CRAZYFLIE, MAVROS, Gate, Passed
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode

PX4_RATES_HZ = (30, 50)
MAVROS_ODOMETRY = "/odometry/out"
MAVROS_WORLD_FRAMES, MAVROS_BODY_FRAME = ("map", "odom"), "base_link"
POSE_FRAMES, BODY_FRD = {"ned": 1, "frd": 2}, 3  # VehicleOdometry's constants
# crazyswarm2 asks for this deadline, and DDS connects no publisher that offers a longer one.
CRAZYSWARM_QOS = QoSProfile(depth=1, deadline=Duration(nanoseconds=10_000_000))


def connect_autopilots(node: BaseNode, gate: Gate) -> None:
    """Those that the parameters, or a remapping of `~/odometry` to MAVROS, ask for."""
    settings, (slowest, fastest) = node.settings.output, PX4_RATES_HZ
    topics = {node.resolve_topic_name("~/odometry")} if odometry_goes_to_mavros(node) else set()
    if settings.mavros_topic:
        topics.add(node.full_topic_name(settings.mavros_topic, "output.mavros_topic"))
    for topic in sorted(topics):
        _connect_mavros(node, gate, topic)
    if settings.px4_topic:
        _connect_px4(node, gate)
    if settings.crazyflie:
        _connect_crazyflie(node, gate)
    if (topics or settings.px4_topic) and not slowest <= settings.rate_hz <= fastest:
        node.get_logger().warning(f"PX4 wants output.rate_hz from {slowest} to {fastest}")


def odometry_goes_to_mavros(node: BaseNode) -> bool:
    return bool(node.resolve_topic_name("~/odometry").endswith(MAVROS_ODOMETRY))


def _connect_px4(node: BaseNode, gate: Gate) -> None:
    settings, kind = node.settings.output, _messages("px4_msgs", "px4_topic").VehicleOdometry
    topic = node.full_topic_name(settings.px4_topic, "output.px4_topic")
    publisher = node.create_publisher(kind, topic, qos_profile_sensor_data)

    def send(passed: Passed) -> None:
        message = kind(**{name: each.astype(np.float32) for name, each in in_ned(passed).items()})
        message.timestamp = round((now := node.now_s()) * 1e6)
        message.timestamp_sample = round(sampled_at(passed.estimate, now) * 1e6)
        message.pose_frame, message.velocity_frame = POSE_FRAMES[settings.px4_frame], BODY_FRD
        message.reset_counter = passed.resets % 256
        publisher.publish(message)

    gate.connect(AUTOPILOT[settings.px4_frame], send)


def _connect_mavros(node: BaseNode, gate: Gate, topic: str) -> None:
    """MAVROS turns the axes. It sends `odometry/out` on as FRD, and `vision_pose` as NED."""
    settings, is_odometry = node.settings.output, topic.endswith(MAVROS_ODOMETRY)
    kind = Odometry if is_odometry else PoseWithCovarianceStamped
    publisher = node.create_publisher(kind, topic, 10)  # MAVROS subscribes reliably
    world, body = settings.world_frame, settings.body_frame or MAVROS_BODY_FRAME
    if is_odometry and not (world in MAVROS_WORLD_FRAMES and body == MAVROS_BODY_FRAME):
        node.get_logger().warning(
            f"MAVROS sends garbage from {topic} unless tf has {world}_ned and {body}_frd; "
            "give it these frame names too, or unset output.world_frame and output.body_frame"
        )

    def send(passed: Passed) -> None:
        odometry = messages.estimated_odometry(with_tilt(passed.estimate), world, body)
        publisher.publish(odometry if is_odometry else messages.pose_part(odometry))

    gate.connect(MAVROS["frd" if is_odometry else "ned"], send)


def _connect_crazyflie(node: BaseNode, gate: Gate) -> None:
    """A quaternion of NaN leaves the attitude to the Crazyflie, which knows it sooner."""
    settings, kinds = (
        node.settings.output,
        _messages("motion_capture_tracking_interfaces", "crazyflie"),
    )
    publisher = node.create_publisher(kinds.NamedPoseArray, "poses", CRAZYSWARM_QOS)

    def send(passed: Passed) -> None:
        pose = messages.pose(passed.estimate.position, np.full(4, np.nan))
        header = messages.header(passed.estimate.t, settings.world_frame)
        named = kinds.NamedPose(name=settings.crazyflie, pose=pose)
        publisher.publish(kinds.NamedPoseArray(header=header, poses=[named]))

    gate.connect(CRAZYFLIE, send)


def _messages(package: str, parameter: str) -> Any:
    try:
        return import_module(f"{package}.msg")
    except ImportError:
        cure = "build the version that matches your robot, and source it"
        raise InputError(f"parameter output.{parameter} needs {package}; {cure}") from None
