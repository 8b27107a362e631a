"""The front end: cuts the screened streams into keyframes."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ugmm_ros.estimation.aids.imu import SpareImu
from ugmm_ros.estimation.aids.samples import AidSamples
from ugmm_ros.estimation.frontend.clocks import MAX_LATE_S, Timeline
from ugmm_ros.estimation.frontend.imu import STEP_S, TIMEOUT_S, ImuTrack, Inertia
from ugmm_ros.estimation.frontend.odometry import RECEIVED, Missed, OdometryTrack, Stretch, T
from ugmm_ros.estimation.frontend.uwb_screen import UwbScreen
from ugmm_ros.measurements import Anchors, Floats, Imu, Uwb
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

COAST_PERIOD_S = 0.24  # keyframes come faster without a sensor to carry the pose between them
IMU_PERIOD_S, LEVELLING_S = 0.32, 0.06  # the latter for the first after a gap
ODOMETRY_WAIT_S = 0.5  # how long the first UWB waits for the first odometry
MAX_SILENCE_S = 15.0  # with no sensor for this long, no more keyframes are made


@dataclass(frozen=True, eq=False)
class Keyframe:
    """What the sensors said since the previous keyframe, with nothing corrected."""

    t: float
    dt: float
    uwb: Uwb  # screened: its ids are rows of `Anchors`, and its tags rows of the lever arms
    odometry: Stretch | None = None  # None without odometry at `t`
    imu: Inertia | None = None  # None without one at `t`, and beside odometry
    tags_turn: bool = False  # whether the tags are all that tells yaw
    aids: dict[str, Floats] = field(default_factory=dict)  # as from `AidSamples`

    @property
    def is_linked(self) -> bool:
        """Whether odometry leads here all the way from the previous keyframe."""
        return self.odometry is not None and self.odometry.increment is not None

    @property
    def missed(self) -> Missed | None:
        return self.odometry.increment.missed if self.odometry and self.odometry.increment else None


class FrontEnd:
    def __init__(self, anchors: Anchors, settings: Settings, dropped: Counter[str]) -> None:
        self.timeline = Timeline(dropped)
        self.track = OdometryTrack(settings, dropped)
        self.imu = ImuTrack(settings, dropped)
        self.spare, self.aids = SpareImu(self.track, self.imu, settings.aids.imu), AidSamples()
        self._tags_turn = len({arm[:2] for arm in settings.lever_arms()}) > 1
        self.screen = UwbScreen(anchors, settings, dropped)
        self._period = settings.solver.keyframe_period_s
        self._dropped = dropped
        self._pending: list[Uwb] = []
        self._last = -math.inf
        self._epoch = 0
        self._heard = 0.0
        self._odometry_stamp = 0.0

    def add_odometry(self, rows: Floats) -> None:
        """`rows` are messages `as_rows`, and are overwritten."""
        # A driver that repeats one stamp for ever must not stop the timeline.
        stamps = [self._odometry_stamp, *rows[:, T].tolist()]
        self._odometry_stamp = stamps[-1]
        if len(set(stamps)) < len(stamps):
            fresh = [stamp != before or not stamp for before, stamp in pairwise(stamps)]
            self._dropped.update(["odometry duplicate"] * fresh.count(False))
            if not len(rows := rows[fresh]):
                return
        clock = self.timeline.odometry
        jumps, rows[:, T] = clock.jumps, self.timeline.place(clock, rows[:, T], rows[:, RECEIVED])
        if clock.jumps != jumps:
            self.track.rows = self.track.rows[:0]  # which ends its epoch
        self.track.add(rows)

    def add_imu(self, imu: Imu) -> None:
        self.imu.add(self.timeline.place(self.timeline.imu, imu.t, imu.received), imu)

    def add_uwb(self, uwb: Uwb) -> None:
        t = self.timeline.place(self.timeline.uwb, uwb.t, uwb.received)
        self._pending.append(uwb.with_columns(t=t))
        self._heard = self.timeline.now(float(uwb.received[-1]))

    @property
    def is_steady(self) -> bool:
        """Whether the motion's sensor has had no gap since the last keyframe."""
        return self.track.epoch == self._epoch if self.track.epoch else self.imu.delta is not None

    @property
    def newest(self) -> float:
        """The time of that sensor's newest message."""
        return self.track.newest if self.track.epoch else self.imu.newest

    @property
    def period(self) -> float:
        return self.track.period if self.track.epoch else STEP_S

    def has_sensor(self, now: float) -> bool:
        return now - self.newest <= (self.track.timeout if self.track.epoch else TIMEOUT_S)

    def is_silent(self, now: float) -> bool:
        return now - max(self._heard, self.newest) > MAX_SILENCE_S

    def findings(self, now: float, position: Floats | None) -> list[Finding]:
        found = self.timeline.findings() + self.track.findings(now)
        found += self.imu.findings(now) if self.spare.is_on or not self.track.epoch else []
        return found + self.screen.findings(position)

    def next_keyframe(self, now: float) -> Keyframe | None:
        """The keyframe that is due at timeline time `now`, if one is. Only the stamps decide where
        it is cut, so that a recording replays as it ran."""
        track, imu, last = self.track, self.imu, self._last
        self.spare.fill(now, last + self._period)
        if track.newest > last + 1e-3:
            due, self._epoch = last + (self._period if self.is_steady else 0.0), track.epoch
            if track.newest > due - 1e-3 or not self.has_sensor(now):
                index = track.rows[:-1, T].searchsorted(max(due - 1e-3, last + 1e-3))
                stretch = track.stretch(last, int(index))
                track.forget_before(t := track.rows.item(index, T))
                return self._cut(t, stretch)
        elif not track.epoch and imu.newest > last + 1e-3:
            span = min(self._period, IMU_PERIOD_S) if self.is_steady else LEVELLING_S
            if imu.advance(max(imu.start, last) + span - 1e-3) or not self.has_sensor(now):
                return replace(self._cut(imu.reached, None), imu=imu.cut())
        due = max(last + min(COAST_PERIOD_S, self._period), ODOMETRY_WAIT_S, now - MAX_LATE_S)
        if self.has_sensor(now) or self.is_silent(now) or now < due:
            return None
        return self._cut(due, None)

    def discard_pending(self, cause: str) -> None:
        if count := sum(int(np.isfinite(uwb.t).sum()) for uwb in self._pending):
            self._dropped[f"uwb {cause}"] += count
        self._pending = []

    def _cut(self, t: float, odometry: Stretch | None) -> Keyframe:
        """With the UWB up to `t`. One that missed its own keyframe joins this, at its own stamp."""
        dt = t - self._last if math.isfinite(self._last) else self._period
        oldest = max(self._last, t - self.track.timeout - self._period) - MAX_LATE_S
        self._last = t
        odometry = self.spare.compare(t, odometry) if self.track.epoch else None
        due = pending = Uwb.concatenate(self._pending or [Uwb.empty()])
        self._pending = []
        if np.count_nonzero(is_due := (pending.t >= oldest) & (pending.t <= t + 1e-6)) < len(due):
            ahead, due = pending[pending.t > t + 1e-6], pending[is_due]
            self._pending = [ahead] if len(ahead) else []
            if stale := np.count_nonzero(pending.t < oldest):
                self._dropped["uwb too late"] += int(stale)
        uwb = self.screen.screen(due, None if odometry is None else odometry.position)
        tags_turn = self._tags_turn and self.newest == -math.inf
        return Keyframe(t, dt, uwb, odometry, tags_turn=tags_turn, aids=self.aids.cut(t, dt))
