"""Raw subscriptions that are emptied in one go.

The executor takes about ten times as long to deliver a message as it takes to read one, so these
queue in DDS, out of its sight, until the node asks for them.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.decoders import Decoder
from ugmm_ros.results import InputHealth

QUEUE_DEPTH = 4000
SENSOR_QOS = QoSProfile(depth=QUEUE_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
STATIC_TF_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
FASTEST_CLOCK = 100.0  # times real time; a clock that gains more than this has jumped


class Shutter(ReentrantCallbackGroup):
    """The executor waits for this group's subscriptions only while it is open."""

    is_open = False

    def can_execute(self, entity: object) -> bool:
        return self.is_open


def undelivered(node: Node, kind: type, topic: str, qos: QoSProfile) -> Subscription:
    """A subscription for `drain` alone."""
    closed = Shutter()
    return node.create_subscription(kind, topic, lambda _: 0, qos, callback_group=closed, raw=True)


def drain(subscription: Subscription) -> tuple[list[bytes], list[float]]:
    """The messages that wait, and when each arrived on the wall clock: infinity if unknown."""
    raw: list[bytes] = []
    arrivals = []
    handle, kind = subscription.handle, subscription.msg_type
    with handle:
        while len(raw) < QUEUE_DEPTH and (taken := handle.take_message(kind, True)):
            raw.append(taken[0])
            arrivals.append(taken[1]["received_timestamp"] * 1e-9 or np.inf)
    return raw, arrivals


class Inbox:
    """One sensor topic. `wake` is called when a message arrives while `shutter` is open."""

    def __init__(
        self, node: Node, topic: Topic, decoder: Decoder, wake: Callable[[], None]
    ) -> None:
        self.decoder = decoder
        self.shutter = Shutter()
        self.count = 0
        self._node = node
        self._wake = wake
        self._delivered: list[bytes] = []
        self._newest: float | None = None
        self._last_take = (time.time(), -np.inf)  # on the wall clock and on the node's
        self._last_report = (0, np.inf)
        package, _, class_name = topic.type.split("/")
        self._subscription = node.create_subscription(
            getattr(import_module(f"{package}.msg"), class_name),
            topic.name,
            self._on_message,
            SENSOR_QOS,
            callback_group=self.shutter,
            raw=True,
        )

    def take(self, now: float) -> Any:
        """The rows of all messages that wait, or None."""
        wall = time.time()
        delivered, self._delivered = self._delivered, []
        waiting, arrivals = drain(self._subscription)
        raw = delivered + waiting
        received = self._on_node_clock([np.inf] * len(delivered) + arrivals, wall, now)
        if not raw:
            return None
        self.count += len(raw)
        self._newest = now
        return self.decoder.decode(raw, received)

    def health(self, now: float) -> InputHealth:
        """The rate is the mean since the last call."""
        count, then = self._last_report
        self._last_report = (self.count, now)
        rate_hz = (self.count - count) / (now - then) if now > then else 0.0
        age_s = None if self._newest is None else abs(now - self._newest)
        return InputHealth(self.count, rate_hz, age_s)

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _on_message(self, raw: bytes) -> None:
        self._delivered.append(raw)
        self._wake()

    def _on_node_clock(self, arrivals: list[float], wall: float, now: float) -> Floats:
        """DDS notes arrivals on the wall clock; the node's may be simulated, or have jumped."""
        last_wall, then = self._last_take
        self._last_take = (wall, now)
        if not 0 <= now - then <= FASTEST_CLOCK * (wall - last_wall):
            return np.full(len(arrivals), now)
        received = np.interp(arrivals, (last_wall, wall), (then, now))
        return np.minimum.accumulate(received[::-1])[::-1]  # in order, also where not noted
