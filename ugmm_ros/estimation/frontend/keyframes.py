"""The front end: cuts the two screened streams into keyframes."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ugmm_ros.estimation.frontend.clocks import MAX_LATE_S, Timeline
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, Increment, OdometryTrack, T
from ugmm_ros.estimation.frontend.uwb_screen import UwbScreen
from ugmm_ros.estimation.geometry import matrix_of
from ugmm_ros.estimation.graph.uwb_factor import Sightings
from ugmm_ros.measurements import Anchors, Floats, Odometry, Uwb
from ugmm_ros.settings import Settings

COAST_PERIOD_S = 0.1  # keyframes come faster without odometry to carry the pose between them
MAX_STEP_M = 0.7  # and faster when the odometry covers this much
MAX_SEARCH_STEP_M = 0.15  # or, while yaw is unknown, this much sideways
ODOMETRY_WAIT_S = 0.5  # how long the first UWB waits for the first odometry
MAX_SILENCE_S = 15.0  # with neither sensor for this long, no more keyframes are made


@dataclass(frozen=True, eq=False)
class Keyframe:
    """What the sensors said since the previous keyframe, in the odometry track's frame."""

    t: float
    dt: float
    uwb: Uwb  # screened: its ids are rows of `Anchors`
    odom_R_body: Floats  # as last known
    epoch: int = 0
    restarted: bool = False
    position: Floats | None = None  # None without odometry at `t`
    increment: Increment | None = None  # None without sound odometry all the way
    lever: Floats | None = None
    lever_rate: Floats | None = None

    @property
    def distance(self) -> float:
        """How far the odometry has come since the previous keyframe."""
        return 0.0 if self.increment is None else math.hypot(*self.increment.step.tolist())

    def sightings(self, use_odometry: bool, novelty: float, settings: Settings) -> Sightings:
        """The measurements as the UWB factor takes them."""
        uwb, count = self.uwb, len(self.uwb)
        coast_s: Floats
        if use_odometry and self.lever is not None and self.lever_rate is not None:
            lever, rate, coast_s = self.lever, self.lever_rate, np.zeros(count)
        else:
            lever, rate, coast_s = np.zeros((count, 3)), np.zeros((count, 3)), uwb.t - self.t
            lever[:, 2] = settings.lever_arm[2]  # level, at an unknown yaw
        weight = np.ones(count)
        if settings.noise.correlation_length and not settings.noise.anchor_delays and count:
            # With no delay to take up their common error, a pair's measurements count as one.
            pair = (uwb.id_a + 1) * (uwb.id_b.max() + 1) + uwb.id_b
            weight = novelty / np.bincount(pair)[pair]
        columns = (uwb.t, uwb.id_a, uwb.id_b, uwb.value, weight, lever, rate, coast_s)
        rows: list[Any] = [
            column[None] for column in (*columns, np.array([novelty]), self.odom_R_body)
        ]
        return Sightings(*rows)


class FrontEnd:
    def __init__(self, anchors: Anchors, settings: Settings, dropped: Counter[str]) -> None:
        self.timeline = Timeline(dropped)
        self.track = OdometryTrack(settings, dropped)
        self.screen = UwbScreen(anchors, dropped)
        self._period = settings.solver.keyframe_period_s
        self._dropped = dropped
        self._pending: list[Uwb] = []
        self._last = -math.inf
        self._epoch = 0
        self._heard = 0.0
        self._odometry_stamp: Floats = np.zeros(1)
        self._position, self._odom_R_body = np.zeros(3), np.eye(3)

    def add_odometry(self, odometry: Odometry) -> None:
        # A driver that repeats one stamp for ever must not stop the timeline.
        stamps = np.concatenate([self._odometry_stamp, odometry.t])
        repeated, self._odometry_stamp = (
            (stamps[1:] == stamps[:-1]) & (odometry.t != 0),
            stamps[-1:],
        )
        if repeated.any():
            self._dropped["odometry duplicate"] += int(repeated.sum())
            odometry = odometry[~repeated]
            if not len(odometry):
                return
        clock = self.timeline.odometry
        jumps, t = clock.jumps, self.timeline.place(clock, odometry.t, odometry.received)
        if clock.jumps != jumps:
            self.track.end_epoch()
        self.track.add(t, odometry)

    def add_uwb(self, uwb: Uwb) -> None:
        t = self.timeline.place(self.timeline.uwb, uwb.t, uwb.received)
        self._pending.append(Uwb(t, uwb.received, uwb.id_a, uwb.id_b, uwb.value))
        self._heard = self.timeline.now(float(uwb.received[-1]))

    def has_odometry(self, now: float) -> bool:
        return now - self.track.newest <= self.track.timeout

    def is_silent(self, now: float) -> bool:
        return now - max(self._heard, self.track.newest) > MAX_SILENCE_S

    def next_keyframe(self, now: float, coasting: bool, searching: bool) -> Keyframe | None:
        """The keyframe that is due at timeline time `now`, if one is."""
        track = self.track
        period = min(COAST_PERIOD_S, self._period) if coasting else self._period
        if track.newest > self._last + 1e-3:
            if track.epoch != self._epoch:
                self._epoch = track.epoch
                return self._cut_at_row(int(np.searchsorted(track.rows[:, T], self._last + 1e-3)))
            moved = (track.rows[-1, POSITION] - self._position).tolist()
            far = math.hypot(*moved) > MAX_STEP_M
            far |= searching and math.hypot(*moved[:2]) > MAX_SEARCH_STEP_M
            if track.newest - self._last >= 0.99 * period or far or not self.has_odometry(now):
                return self._cut_at_row(-1)
        due = now - self._last >= 0.75 * COAST_PERIOD_S and now >= ODOMETRY_WAIT_S
        if self.has_odometry(now) or self.is_silent(now) or not due:
            return None
        return Keyframe(now, *self._advance(now), self._odom_R_body, track.epoch)

    def discard_pending(self, cause: str) -> None:
        if count := sum(int(np.isfinite(uwb.t).sum()) for uwb in self._pending):
            self._dropped[f"uwb {cause}"] += count
        self._pending = []

    def _cut_at_row(self, index: int) -> Keyframe:
        track = self.track
        row = track.rows[index]
        t = float(row[T])
        increment = track.increment(self._last, t)
        dt, uwb = self._advance(t)
        tag, rate = track.tag_at(uwb.t)
        track.forget_before(t)
        position, self._odom_R_body = row[POSITION].copy(), matrix_of(row[QUATERNION])
        self._position, lever = position, tag - position
        return Keyframe(
            t,
            dt,
            uwb,
            self._odom_R_body,
            track.epoch,
            track.restarted,
            position,
            increment,
            lever,
            rate,
        )

    def _advance(self, t: float) -> tuple[float, Uwb]:
        """The time since the last keyframe, and the UWB up to `t`.

        One that missed its own keyframe joins this one, at its own stamp.
        """
        dt = t - self._last if math.isfinite(self._last) else self._period
        oldest = max(self._last, t - self.track.timeout - self._period) - MAX_LATE_S
        self._last = t
        pending = Uwb.concatenate(self._pending or [Uwb.empty()])
        ahead, stale = pending.t > t + 1e-6, pending.t < oldest
        self._pending = [pending[ahead]] if ahead.any() else []
        if stale.any():
            self._dropped["uwb too late"] += int(stale.sum())
        return dt, self.screen.screen(pending[np.isfinite(pending.t) & ~ahead & ~stale])
