"""The estimate for an autopilot: PX4's own message, or one of MAVROS's two.

An autopilot takes up a stream by resetting itself to the first position and yaw, however uncertain
they claim to be. So each feed sends less than the node knows.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.geometry import matrix_of, quaternion_of
from ugmm_ros.results import Estimate, Status
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode

UNFIT_TO_FLY = (Status.STARTING, Status.LOST)  # a first position may be metres off
PX4_RATES_HZ = (30, 50)
FUSION_TIMEOUT_S = 0.4  # PX4 stops fusing a stream that is silent for this long
JUMP_PAUSE_S = 0.6
MAX_HEADING_SIGMA_RAD = 0.5
LEAST_TWIST_VARIANCE = 1e-6  # what the estimator makes of none
OTHER_CLOCK_S = 1.0  # a pose that seems older than this is stamped by its sensor's own clock

MAVROS_ODOMETRY = "/odometry/out"
MAVROS_WORLD_FRAMES, MAVROS_BODY_FRAME = ("map", "odom"), "base_link"

NED_R_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
FRD_R_FLU = np.diag([1.0, -1.0, -1.0])
POSE_FRAMES, BODY_FRD = {"ned": 1, "frd": 2}, 3  # VehicleOdometry's constants


class Feed(Protocol):
    """It is given no estimate whose status is `UNFIT_TO_FLY`."""

    def send(self, estimate: Estimate) -> None: ...


def feeds(node: BaseNode) -> list[Feed]:
    """Those that the parameters, or a remapping of `~/odometry` to MAVROS, ask for."""
    settings = node.settings.output
    mavros_topics = set()
    if settings.mavros_topic:
        mavros_topics.add(node.full_topic_name(settings.mavros_topic, "output.mavros_topic"))
    if odometry_goes_to_mavros(node):
        mavros_topics.add(node.resolve_topic_name("~/odometry"))
    found: list[Feed] = [MavrosFeed(node, topic) for topic in sorted(mavros_topics)]
    if settings.px4_topic:
        found.append(Px4Feed(node))
    slowest, fastest = PX4_RATES_HZ
    if found and not slowest <= settings.rate_hz <= fastest:
        node.get_logger().warning(f"PX4 wants output.rate_hz from {slowest} to {fastest}")
    return found


def odometry_goes_to_mavros(node: BaseNode) -> bool:
    return bool(node.resolve_topic_name("~/odometry").endswith(MAVROS_ODOMETRY))


def has_heading(estimate: Estimate) -> bool:
    return bool(estimate.covariance[5, 5] < MAX_HEADING_SIGMA_RAD**2)


class Px4Feed:
    """`VehicleOdometry`, in which NaN stands for what is not known."""

    def __init__(self, node: BaseNode) -> None:
        try:
            from px4_msgs.msg import VehicleOdometry
        except ImportError:
            raise InputError(
                "parameter output.px4_topic needs px4_msgs; "
                "build the branch that matches your firmware, and source it"
            ) from None
        settings = node.settings.output
        topic = node.full_topic_name(settings.px4_topic, "output.px4_topic")
        self._publisher = node.create_publisher(VehicleOdometry, topic, qos_profile_sensor_data)
        self._node, self._frame = node, settings.px4_frame
        # A position is of use once PX4 knows how our axes lie: by its compass, or by our yaw.
        self._aligned = self._frame == "ned"

    def send(self, estimate: Estimate) -> None:
        self._aligned |= has_heading(estimate)
        if self._aligned:
            self._publisher.publish(self._message(estimate))

    def _message(self, estimate: Estimate) -> Any:
        now = self._node.now_s()
        world_R_body, covariance = matrix_of(estimate.quaternion), estimate.covariance
        x, y, z, w = quaternion_of(NED_R_ENU @ world_R_body @ FRD_R_FLU)
        is_given = estimate.twist.any() or estimate.twist_variance.max() > LEAST_TWIST_VARIANCE
        twist = estimate.twist if is_given else np.full(6, math.nan)
        of_the_body = {
            "q": np.array([w, x, y, z]),
            "orientation_variance": np.diag(world_R_body.T @ covariance[3:, 3:] @ world_R_body),
            "velocity": FRD_R_FLU @ twist[:3],
            "velocity_variance": estimate.twist_variance[:3],
            "angular_velocity": FRD_R_FLU @ twist[3:],
        }
        if not has_heading(estimate):
            of_the_body = {name: value * math.nan for name, value in of_the_body.items()}
        arrays = {
            "position": NED_R_ENU @ estimate.position,
            "position_variance": np.diag(NED_R_ENU @ covariance[:3, :3] @ NED_R_ENU.T),
            **of_the_body,
        }
        sampled = estimate.t if 0 <= now - estimate.t < OTHER_CLOCK_S else now
        return self._publisher.msg_type(
            timestamp=round(now * 1e6),
            timestamp_sample=round(sampled * 1e6),
            pose_frame=POSE_FRAMES[self._frame],
            velocity_frame=BODY_FRD,
            reset_counter=estimate.resets % 256,
            **{name: value.astype(np.float32) for name, value in arrays.items()},
        )


class MavrosFeed:
    """For `vision_pose/pose_cov` or `odometry/out`. MAVROS turns the axes.

    Neither has a reset counter, so a jump is announced by a pause, after which PX4 starts afresh.
    """

    def __init__(self, node: BaseNode, topic: str) -> None:
        settings = node.settings.output
        self._is_odometry = topic.endswith(MAVROS_ODOMETRY)
        kind = Odometry if self._is_odometry else PoseWithCovarianceStamped
        self._publisher = node.create_publisher(kind, topic, 10)  # MAVROS subscribes reliably
        self._frames = world, body = settings.world_frame, settings.body_frame or MAVROS_BODY_FRAME
        if self._is_odometry and not (world in MAVROS_WORLD_FRAMES and body == MAVROS_BODY_FRAME):
            node.get_logger().warning(
                f"MAVROS sends garbage from {topic} unless tf has {world}_ned and {body}_frd; "
                "give it these frame names too, or unset output.world_frame and output.body_frame"
            )
        self._sent_at = -math.inf
        self._resets = 0

    def send(self, estimate: Estimate) -> None:
        silent_s = abs(estimate.t - self._sent_at)
        if self._is_odometry and not has_heading(estimate):
            # Only our yaw ties this frame to PX4's. Without it a stream can go on, but not begin.
            if silent_s > FUSION_TIMEOUT_S:
                return
        elif estimate.resets != self._resets and silent_s < JUMP_PAUSE_S:
            return
        self._sent_at, self._resets = estimate.t, estimate.resets
        odometry = messages.estimated_odometry(estimate, *self._frames)
        self._publisher.publish(odometry if self._is_odometry else messages.pose_part(odometry))
