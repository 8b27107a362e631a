"""The estimate as other nodes want it: odometry, pose, a path, tf and an autopilot's input."""

from __future__ import annotations

import math
from collections import deque

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Recording
from ugmm_ros.results import Estimate
from ugmm_ros.ros import autopilots, messages
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.tf_output import TfOutput

QUEUE_DEPTH = 10  # and reliable, which suits every subscriber
PATH_SPACING_M = 0.05


class PoseOutput:
    def __init__(self, node: BaseNode) -> None:
        self._settings = settings = node.settings.output
        if not settings.world_frame:
            raise InputError("parameter output.world_frame is empty; give a name such as map")
        self._feeds = autopilots.feeds(node)
        self.tf = TfOutput(node) if settings.publish_tf else None
        self._odometry = None
        if not autopilots.odometry_goes_to_mavros(node):  # then it is one of the feeds
            self._odometry = node.create_publisher(Odometry, "~/odometry", QUEUE_DEPTH)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", QUEUE_DEPTH)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._trail: deque[PoseStamped] = deque(maxlen=settings.path_poses)

    def publish(self, estimate: Estimate, odom_frame: str | None, body_frame: str) -> None:
        """The frames are those that the sensor names; the settings may rename them.

        With an IMU there is no `odom_frame`.
        """
        settings = self._settings
        if estimate.status not in autopilots.UNFIT_TO_FLY:
            for feed in self._feeds:
                feed.send(estimate)
        body_frame = settings.body_frame or body_frame or Recording.body_frame
        odometry = messages.estimated_odometry(estimate, settings.world_frame, body_frame)
        if self._odometry:
            self._odometry.publish(odometry)
        self._pose.publish(messages.pose_part(odometry))
        if self.tf and odom_frame is None:
            self.tf.send_body(estimate, body_frame)
        elif self.tf:
            self.tf.send_odom(estimate, settings.odom_frame or odom_frame or Recording.odom_frame)
        self._extend_trail(estimate, PoseStamped(header=odometry.header, pose=odometry.pose.pose))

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
