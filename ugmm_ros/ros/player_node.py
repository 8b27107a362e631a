"""A recording, or a simulated flight, as live topics."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from nav_msgs.msg import Odometry, Path
from rosgraph_msgs.msg import Clock

from ugmm_ros.live.playback import Playback
from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.msg import Range, Tdoa
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED, BaseNode
from ugmm_ros.simulation.closed_loop import ClosedLoopFlight
from ugmm_ros.simulation.flight import SimulatedFlight, simulate_flight

TICK_S = 0.01  # of the recording's time
SHORTEST_TICK_S = 0.002  # of wall time
LONGEST_STEP_S = 0.05  # of the recording's time
RUN_OUT_S = 0.1  # of clock after the last message, for nodes that read on a timer
SUBSCRIBER_WAIT_S = 10.0
SETTLE_S = 0.5  # for DDS to connect both ends before the first message, and to deliver the last
LEAD_S, PATIENCE_S = 0.15, 2.0  # in closed loop: how far ahead of a busy localizer, and how long
QUEUE_DEPTH = 1000


class PlayerNode(BaseNode):
    """Plays `recording.file`, or a simulated flight, at the pace at which it was received."""

    def __init__(self) -> None:
        super().__init__("player")
        player, output = self.settings.player, self.settings.output
        # Before the reading, which may be long: it tells a localizer that a clock will come.
        self._clock_output = (
            self.create_publisher(Clock, "/clock", 1) if player.publish_clock else None
        )
        self._source: Any = self._open()
        recording = self._source.recording
        self._recording = replace(
            recording,
            odom_frame=output.odom_frame or recording.odom_frame,
            body_frame=output.body_frame or recording.body_frame,
        )
        for warning in (*recording.warnings, *recording.unused):
            self.get_logger().warning(warning)
        is_range = recording.uwb.id_a == NO_ANCHOR
        topics = {Tdoa: "~/tdoa" * (not is_range.all()), Range: "~/range" * bool(is_range.any())}
        for stream in recording.streams().keys() - {"uwb"}:
            topic, convert = messages.RECORDED[stream]
            topics[type(convert(recording, 0))] = topic
        self._outputs = {
            kind: self.create_publisher(kind, topic, QUEUE_DEPTH)
            for kind, topic in topics.items()
            if topic
        }
        self._t, self._lead_until = self._source.start, (0.0, 0.0)
        self._last_tick = self._resume_at = time.monotonic()
        self._wait_until = self._last_tick + SUBSCRIBER_WAIT_S
        self.every(max(TICK_S / max(player.speed, 1), SHORTEST_TICK_S), self._tick)
        self.get_logger().info(f"playing {recording.name}")

    def _open(self) -> Playback | ClosedLoopFlight:
        player, frame = self.settings.player, self.settings.output.world_frame
        if self.settings.recording.file:
            return Playback(self.read_recording())
        truth = self.create_publisher(Path, "~/truth", LATCHED)
        if player.closed_loop:
            self.create_subscription(Odometry, "localizer/gated_odometry", self._steer, 10)
            self.every(0.4, lambda: truth.publish(messages.whole_path(self._source.truth, frame)))
            return ClosedLoopFlight(player.seed)
        flight = simulate_flight(player.seed, player.duration_s)
        truth.publish(messages.whole_path(flight.truth[::20], frame))
        return Playback(flight.recording)

    def _steer(self, message: Odometry) -> None:
        self._source.autopilot.send(self._t, messages.pose_values(message.pose.pose)[:3])
        self._lead_until = messages.seconds(message.header.stamp) + LEAD_S, time.monotonic()

    def _tick(self) -> None:
        wall, player, (lead, steered_at) = time.monotonic(), self.settings.player, self._lead_until
        elapsed, self._last_tick = wall - self._last_tick, wall
        if wall < self._wait_until:
            self._resume_at = wall + SETTLE_S
            counts = [output.get_subscription_count() for output in self._outputs.values()]
            if min(counts) >= player.subscribers:
                self._wait_until = wall
        elif wall < self._resume_at or (self._t > lead and wall < steered_at + PATIENCE_S):
            return
        elif self._t < self._source.end + RUN_OUT_S:
            step_s = elapsed * player.speed
            # With its own clock, a busy computer can play slowly and need not play in bursts.
            self._advance(min(step_s, LONGEST_STEP_S) if player.publish_clock else step_s)
            if self._t >= self._source.end + RUN_OUT_S:
                self._resume_at = wall + SETTLE_S
        elif player.loop:
            self._source, self._t = self._source.again(), self._source.start
        else:
            self.get_logger().info("the recording has ended")
            self.finish()

    def _advance(self, step_s: float) -> None:
        self._t += step_s
        if self._clock_output:
            self._clock_output.publish(Clock(clock=messages.stamp(self._t)))
        for stream, rows in self._source.until(self._t).items():
            part, (_, convert) = (
                replace(self._recording, **{stream: rows}),
                messages.RECORDED[stream],
            )
            for message in (convert(part, row) for row in range(len(rows))):
                self._outputs[type(message)].publish(message)


def room_parameters(flight: SimulatedFlight | ClosedLoopFlight) -> dict[str, Any]:
    """What a localizer must be told before it hears a simulated flight."""
    return {
        "anchors.file": "",
        "anchors.ids": flight.anchors.ids.tolist(),
        "anchors.positions": flight.anchors.positions.ravel().tolist(),
        **flight.parameters,
    }
