"""The estimate as other nodes want it: odometry, pose, a path, tf and an autopilot's input."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path

from ugmm_ros.errors import InputError
from ugmm_ros.live.gate import TF
from ugmm_ros.live.loop import Loop
from ugmm_ros.measurements import Recording
from ugmm_ros.results import Estimate
from ugmm_ros.ros import autopilots, messages
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.tf_output import TfOutput

QUEUE_DEPTH = 10  # and reliable, which suits every subscriber
PATH_SPACING_M = 0.05
Frames = tuple[str | None, str]


class PoseOutput:
    """`frames` gives the odometry's, or None with an IMU, and the body's; either may be unnamed."""

    def __init__(self, node: BaseNode, loop: Loop, frames: Callable[[], Frames]) -> None:
        self._settings = settings = node.settings.output
        if not settings.world_frame:
            raise InputError("parameter output.world_frame is empty; give a name such as map")
        autopilots.connect_autopilots(node, loop.gate)
        self.tf = tf = TfOutput(node) if settings.publish_tf else None
        if tf:
            loop.gate.connect(TF, lambda passed: tf.send(passed, *self._frames()))
        self._named_frames, self._odometry = frames, None
        if not autopilots.odometry_goes_to_mavros(node):  # then it goes through the gate
            self._odometry = node.create_publisher(Odometry, "~/odometry", QUEUE_DEPTH)
        self._gated = node.create_publisher(Odometry, "~/gated_odometry", QUEUE_DEPTH)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", QUEUE_DEPTH)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._trail: deque[PoseStamped] = deque(maxlen=settings.path_poses)
        loop.listeners.append(self._publish)

    def _publish(self, estimate: Estimate, has_passed: bool) -> None:
        odometry = messages.estimated_odometry(
            estimate, self._settings.world_frame, self._frames()[1]
        )
        if has_passed and self._gated.get_subscription_count():
            self._gated.publish(odometry)
        if self._odometry:
            self._odometry.publish(odometry)
        self._pose.publish(messages.pose_part(odometry))
        self._extend_trail(estimate, PoseStamped(header=odometry.header, pose=odometry.pose.pose))

    def _frames(self) -> Frames:
        (odom, body), settings = self._named_frames(), self._settings
        odom = None if odom is None else settings.odom_frame or odom or Recording.odom_frame
        return odom, settings.body_frame or body or Recording.body_frame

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
