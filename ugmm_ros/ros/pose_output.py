"""The estimate as other nodes want it: odometry, pose, tf, MAVROS and a path."""

from __future__ import annotations

import math
from collections import deque

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from tf2_msgs.msg import TFMessage

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Recording
from ugmm_ros.results import Estimate, Status
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode

QUEUE_DEPTH = 10  # and reliable, which suits every subscriber, MAVROS among them
PATH_SPACING_M = 0.05
PX4_RATES_HZ = (30, 50)
UNFIT_TO_FLY = (Status.STARTING, Status.LOST)


class PoseOutput:
    def __init__(self, node: BaseNode) -> None:
        self._settings = settings = node.settings.output
        self._logger = node.get_logger()
        if not settings.world_frame:
            raise InputError("parameter output.world_frame is empty; give a name such as map")
        self._odometry = node.create_publisher(Odometry, "~/odometry", QUEUE_DEPTH)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", QUEUE_DEPTH)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._tf = node.create_publisher(TFMessage, "/tf", 100) if settings.publish_tf else None
        self._mavros = None
        if settings.mavros_topic:
            topic = node.full_topic_name(settings.mavros_topic, "output.mavros_topic")
            self._mavros = node.create_publisher(PoseWithCovarianceStamped, topic, QUEUE_DEPTH)
            slowest, fastest = PX4_RATES_HZ
            if not slowest <= settings.rate_hz <= fastest:
                self._logger.warning(f"PX4 wants output.rate_hz from {slowest} to {fastest}")
        self._trail: deque[PoseStamped] = deque(maxlen=settings.path_poses)

    def publish(self, estimate: Estimate, odom_frame: str, body_frame: str) -> None:
        """The frames are those that the odometry names; the settings may rename them."""
        header = messages.header(estimate.t, self._settings.world_frame)
        pose = messages.pose(estimate.position, estimate.quaternion)
        odometry = messages.odometry(
            header,
            self._settings.body_frame or body_frame or Recording.body_frame,
            pose,
            estimate.covariance,
            estimate.twist,
            estimate.twist_variance,
        )
        self._odometry.publish(odometry)
        pose_with_covariance = PoseWithCovarianceStamped(header=header, pose=odometry.pose)
        self._pose.publish(pose_with_covariance)
        if self._mavros and estimate.status not in UNFIT_TO_FLY:
            self._mavros.publish(pose_with_covariance)
        if self._tf and estimate.world_T_odom is not None:
            child = self._settings.odom_frame or odom_frame or Recording.odom_frame
            if child != header.frame_id:
                self._tf.publish(messages.transform(header, child, estimate.world_T_odom))
            else:
                self._logger.warning(
                    f"no tf: the odometry's frame is {child} too; change output.world_frame",
                    once=True,
                )
        self._extend_trail(estimate, PoseStamped(header=header, pose=pose))

    def publish_path(self) -> None:
        if self._trail and self._path.get_subscription_count():
            self._path.publish(messages.path(self._trail))

    def clear_path(self) -> None:
        self._trail.clear()

    def _extend_trail(self, estimate: Estimate, pose: PoseStamped) -> None:
        if self._trail:
            last = self._trail[-1]
            place = last.pose.position
            if estimate.t < messages.seconds(last.header.stamp):  # the clock jumped back
                self._trail.clear()
            elif math.dist(estimate.position, (place.x, place.y, place.z)) < PATH_SPACING_M:
                return
        self._trail.append(pose)
