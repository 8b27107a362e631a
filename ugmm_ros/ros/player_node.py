"""A recording, or a simulated flight, as live topics."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry, Path
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu

from ugmm_ros.measurements import NO_ANCHOR, Recording
from ugmm_ros.msg import Range, Tdoa
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED, BaseNode
from ugmm_ros.simulation.flight import SimulatedFlight, simulate_flight

TICK_S = 0.01  # of the recording's time
SHORTEST_TICK_S = 0.002  # of wall time
LONGEST_STEP_S = 0.05  # of the recording's time
RUN_OUT_S = 0.1  # of clock after the last message, for nodes that read on a timer
SUBSCRIBER_WAIT_S = 10.0
SETTLE_S = 0.5  # for DDS to connect both ends before the first message, and to deliver the last
QUEUE_DEPTH = 1000
CONVERTERS = (messages.recorded_odometry, messages.recorded_imu, messages.recorded_uwb)


class PlayerNode(BaseNode):
    """Plays `recording.file`, or a simulated flight, at the pace at which it was received.

    Publishes `/clock` and, of `~/odometry`, `~/imu`, `~/tdoa` and `~/range`, those that the
    recording has. A simulated flight also has `~/truth`.
    """

    def __init__(self) -> None:
        super().__init__("player")
        player = self.settings.player
        # Before the reading, which may be long: it tells a localizer that a clock will come.
        self._clock_output = (
            self.create_publisher(Clock, "/clock", 1) if player.publish_clock else None
        )
        recording = self.read_recording() if self.settings.recording.file else self._simulate()
        self._recording = replace(
            recording,
            odom_frame=self.settings.output.odom_frame or recording.odom_frame,
            body_frame=self.settings.output.body_frame or recording.body_frame,
        )
        for warning in recording.warnings:
            self.get_logger().warning(warning)
        odometry, uwb = recording.odometry, recording.uwb
        imu = recording.imu[:0] if len(odometry) else recording.imu  # no localizer would listen
        is_range = uwb.id_a == NO_ANCHOR
        self._outputs = {
            kind: self.create_publisher(kind, topic, QUEUE_DEPTH)
            for kind, topic, present in (
                (Odometry, "~/odometry", len(odometry)),
                (Imu, "~/imu", len(imu)),
                (Tdoa, "~/tdoa", (~is_range).any()),
                (Range, "~/range", is_range.any()),
            )
            if present
        }

        streams = (odometry, imu, uwb)
        due = np.concatenate([np.maximum.accumulate(rows.received) for rows in streams])
        stream = np.repeat(range(len(streams)), list(map(len, streams)))
        row = np.concatenate([np.arange(len(rows)) for rows in streams])
        order = np.argsort(due, kind="stable")
        self._due, self._schedule = due[order], np.column_stack([stream, row])[order]
        self._end = self._due[-1] + RUN_OUT_S
        self._rewind()
        self._last_tick = self._resume_at = time.monotonic()
        self._wait_until = self._last_tick + SUBSCRIBER_WAIT_S
        self.every(max(TICK_S / max(player.speed, 1), SHORTEST_TICK_S), self._tick)
        self.get_logger().info(f"playing {recording.name}: {np.ptp(self._due):.0f} s")

    def _simulate(self) -> Recording:
        flight = simulate_flight(self.settings.player.seed, self.settings.player.duration_s)
        truth = messages.whole_path(flight.truth[::20], self.settings.output.world_frame)
        self.create_publisher(Path, "~/truth", LATCHED).publish(truth)
        return flight.recording

    def _rewind(self) -> None:
        self._played = 0
        self._t = float(self._due[0])

    def _tick(self) -> None:
        wall, player = time.monotonic(), self.settings.player
        elapsed, self._last_tick = wall - self._last_tick, wall
        if wall < self._wait_until:
            self._resume_at = wall + SETTLE_S
            counts = [output.get_subscription_count() for output in self._outputs.values()]
            if min(counts) >= player.subscribers:
                self._wait_until = wall
        elif wall < self._resume_at:
            return
        elif self._t < self._end:
            step_s = elapsed * player.speed
            # With its own clock, a busy computer can play slowly and need not play in bursts.
            self._advance(min(step_s, LONGEST_STEP_S) if player.publish_clock else step_s)
            if self._t >= self._end:
                self._resume_at = wall + SETTLE_S
        elif player.loop:
            self._rewind()
        else:
            self.get_logger().info("the recording has ended")
            self.finish()

    def _advance(self, step_s: float) -> None:
        self._t += step_s
        end = int(np.searchsorted(self._due, self._t, "right"))
        if self._clock_output:
            self._clock_output.publish(Clock(clock=messages.stamp(self._t)))
        for stream, row in self._schedule[self._played : end].tolist():
            message = CONVERTERS[stream](self._recording, row)
            self._outputs[type(message)].publish(message)
        self._played = end


def room_parameters(flight: SimulatedFlight) -> dict[str, Any]:
    """What a localizer must be told before it hears a simulated flight."""
    return {
        "anchors.file": "",
        "anchors.ids": flight.anchors.ids.tolist(),
        "anchors.positions": flight.anchors.positions.ravel().tolist(),
        **flight.parameters,
    }
