"""The localizer's link in the tf tree: world to odom or, with an IMU, world to body."""

from __future__ import annotations

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from ugmm_ros.estimation.geometry import matrix_of
from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.results import Estimate, Status
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.inbox import Gate, drain

WATCHED = {  # a sample of /tf is enough to see who broadcasts what
    "/tf": QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT),
    "/tf_static": QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL),
}


class TfOutput:
    """A frame has one parent, so one that another node has placed is left to that node."""

    def __init__(self, node: BaseNode) -> None:
        self._settings, self._logger = node.settings.output, node.get_logger()
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._watched = [
            node.create_subscription(
                TFMessage, topic, lambda _: None, qos, callback_group=Gate(), raw=True
            )
            for topic, qos in WATCHED.items()
        ]
        self._other_parents: dict[str, str] = {}
        self._refused: set[str] = set()
        self._world_T_odom: Floats | None = None
        self._odom_p_body: Floats | None = None

    def watch(self) -> None:
        for subscription in self._watched:
            for raw in drain(subscription)[0]:
                for link in deserialize_message(raw, TFMessage).transforms:
                    parent = link.header.frame_id.lstrip("/")
                    if parent != self._settings.world_frame:
                        self._other_parents[link.child_frame_id.lstrip("/")] = parent

    def note_odometry(self, odometry: Odometry) -> None:
        """Where the odometry's driver puts the body, whether or not the estimator believes it."""
        if np.isfinite(position := odometry.position[-1]).all():
            self._odom_p_body = position

    def send_odom(self, estimate: Estimate, odom_frame: str) -> None:
        """Stamped ahead, as AMCL does, so that a look-up at the present need not wait.

        While the odometry is unsound, the heading is held and the chain still leads to the pose.
        """
        world_T_odom = estimate.world_T_odom
        if world_T_odom is not None:
            self._world_T_odom = world_T_odom
        else:
            placed = estimate.status not in (Status.STARTING, Status.LOST)
            if not placed or self._world_T_odom is None or self._odom_p_body is None:
                return
            quaternion = self._world_T_odom[3:]
            origin = estimate.position - matrix_of(quaternion) @ self._odom_p_body
            world_T_odom = np.concatenate([origin, quaternion])
        self._send(estimate.t + self._settings.transform_tolerance_s, odom_frame, world_T_odom)

    def send_body(self, estimate: Estimate, body_frame: str) -> None:
        self._send(estimate.t, body_frame, np.concatenate([estimate.position, estimate.quaternion]))

    def _send(self, t: float, child: str, world_T_child: Floats) -> None:
        world, parent = self._settings.world_frame, self._other_parents.get(child.lstrip("/"))
        if child != world and parent is None:
            header = messages.header(t, world)
            self._publisher.publish(messages.transform(header, child, world_T_child))
        elif child not in self._refused:
            self._refused.add(child)
            self._logger.warning(
                f"no tf: the odometry's frame is {child} too; change output.world_frame"
                if child == world
                else f"no tf: {child} already has the parent {parent}; stop that broadcast, or "
                "give ours another name with output.odom_frame or output.body_frame"
            )
