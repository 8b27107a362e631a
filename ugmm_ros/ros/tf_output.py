"""The localizer's link in the tf tree: world to odom or, with an IMU, world to body."""

from __future__ import annotations

from collections import deque

import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from ugmm_ros.live.frames import OdomFrame
from ugmm_ros.live.gate import Passed
from ugmm_ros.measurements import Floats
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.inbox import STATIC_TF_QOS, drain, undelivered

WATCHED = {  # a sample of /tf is enough to see who broadcasts what
    "/tf": QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT),
    "/tf_static": STATIC_TF_QOS,
}


class TfOutput:
    """A frame has one parent and one broadcaster, so one that another node places is left to it."""

    def __init__(self, node: BaseNode) -> None:
        self.odom = OdomFrame()
        self._settings, self._logger = node.settings.output, node.get_logger()
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._watched = [undelivered(node, TFMessage, *each) for each in WATCHED.items()]
        self._sent: deque[tuple[str, float]] = deque(maxlen=4000)  # which tells ours from AMCL's
        self._other_parents: dict[str, str] = {}
        self._refused: set[str] = set()

    def watch(self) -> None:
        ours = set(self._sent)
        for subscription in self._watched:
            for raw in drain(subscription)[0]:
                for link in deserialize_message(raw, TFMessage).transforms:
                    child, parent = link.child_frame_id, link.header.frame_id
                    if (child, messages.seconds(link.header.stamp)) not in ours or (
                        parent != self._settings.world_frame
                    ):
                        self._other_parents[child.lstrip("/")] = parent.lstrip("/")

    def send(self, passed: Passed, odom_frame: str | None, body_frame: str) -> None:
        """The odometry's frame is stamped ahead, as by AMCL, so that a look-up need not wait."""
        estimate = passed.estimate
        if odom_frame is None and passed.has_heading:
            self._send(estimate.t, body_frame, np.r_[estimate.position, estimate.quaternion])
        elif odom_frame and (world_T_odom := self.odom.place(estimate)) is not None:
            self._send(estimate.t + self._settings.transform_tolerance_s, odom_frame, world_T_odom)

    def _send(self, t: float, child: str, world_T_child: Floats) -> None:
        world, parent = self._settings.world_frame, self._other_parents.get(child.lstrip("/"))
        if child != world and parent is None:
            header = messages.header(t, world)
            self._sent.append((child, messages.seconds(header.stamp)))
            self._publisher.publish(messages.transform(header, child, world_T_child))
        elif child not in self._refused:
            self._refused.add(child)
            self._logger.warning(
                f"no tf: the odometry's frame is {child} too; change output.world_frame"
                if child == world
                else f"no tf: {child} already has the parent {parent}; stop that broadcast (AMCL: "
                "tf_broadcast) and restart, or change output.odom_frame or output.body_frame"
            )
