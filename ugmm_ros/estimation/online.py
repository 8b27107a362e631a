"""The online estimator, behind both the live node and `ugmm replay`."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from ugmm_ros.estimation.frontend.clocks import MAX_LATE_S
from ugmm_ros.estimation.frontend.keyframes import FrontEnd
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION
from ugmm_ros.estimation.geometry import matrix_of, quaternion_of
from ugmm_ros.estimation.graph.carry import carry
from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.graph.state import VELOCITY
from ugmm_ros.estimation.tracking.hint import Hint
from ugmm_ros.estimation.tracking.journal import Journal, Tick
from ugmm_ros.estimation.tracking.status import InputMeter, status_of
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Anchors, Floats, Imu, Odometry, Uwb
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import Estimate, Event, Health, Status
from ugmm_ros.settings import Settings

FAST_ODOMETRY_S = 0.05  # slower odometry waits for the solver: its next pose is long in coming
_IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])


class OnlineEstimator:
    """Takes measurements as they come, and gives the pose now. It has no clock and no thread.

    Bad measurements are dropped and counted, never raised about.
    """

    def __init__(
        self,
        anchors: Anchors,
        settings: Settings | None = None,
        noise_model: NoiseModel | None = None,
    ) -> None:
        self._anchors = anchors
        self._settings = settings = settings or Settings()
        self._dropped: Counter[str] = Counter()
        self._front = FrontEnd(anchors, settings, self._dropped)
        self._tracker = Tracker(anchors, settings, noise_model)
        self._start = Hint.exact(settings.initial_pose, settings) if settings.initial_pose else None
        self._tracker.hint = self._start
        self._first_odometry_stamp: float | None = None
        self._odometry_meter, self._uwb_meter = InputMeter(), InputMeter()
        self._imu_meter = InputMeter()
        self._status, self._reason = status_of(self._tracker, math.inf, False)
        self._events: deque[Event] = deque(maxlen=10_000)
        self._warnings: dict[str, str] = {}
        self._journal: Journal | None = None
        self._now = self._published = self._last_uwb = self._warned = -math.inf
        self._uwb_interval, self._busy = 0.0, False
        self._jumps = 0
        self._quaternion = _IDENTITY

    def add_odometry(self, odometry: Odometry) -> None:
        if not len(odometry):
            return
        self._follow_clock(float(odometry.received[-1]))
        self._odometry_meter.add(odometry.received)
        if self._first_odometry_stamp is None:
            self._first_odometry_stamp = float(odometry.t[0])
        was_empty = self._front.track.epoch == 0
        with np.errstate(all="ignore"):
            self._front.add_odometry(odometry)
        if was_empty and self._front.track.epoch and self._start is not None:
            # The start pose belongs to the first odometry message, also when a bag loops.
            stamp = float(odometry.t[0])
            if abs(stamp - self._first_odometry_stamp) < MAX_LATE_S:
                self._tracker.reset(self._start)

    def add_uwb(self, uwb: Uwb) -> None:
        if len(uwb):
            self._follow_clock(float(uwb.received[-1]))
            self._uwb_meter.add(uwb.received)
            self._front.add_uwb(uwb)

    def add_imu(self, imu: Imu) -> None:
        if len(imu):
            self._imu_meter.add(imu.received)

    def update(self, now: float) -> Estimate | None:
        """Do the work that is due at `now`, on the clock of `received`.

        Returns the newest pose, or None if there is none that has not been returned before.
        """
        self._follow_clock(now)
        t = self._front.timeline.now(now)
        if math.isnan(t):
            return None
        with np.errstate(all="ignore"):
            # The refit waits for an update with no keyframe, unless every update has one.
            was_busy, self._busy = self._busy, self._add_keyframes(t)
            if was_busy or not self._busy:
                self._tracker.work()
            self._review(t)
            return self._tick(t)

    def quick_pose(self, now: float) -> Estimate | None:
        """The newest pose with no solving first, if all is steady. Call `update` straight after.

        A pose that is returned here is not returned there, so it need not wait for the solver.
        """
        self._follow_clock(now)
        t, track, step = self._front.timeline.now(now), self._front.track, self._tracker.step
        tracking = self._status is Status.TRACKING and self._tracker.node is not None
        if not (tracking and step and step.frame.epoch == track.epoch):
            return None
        if max(track.period, t - track.newest) > FAST_ODOMETRY_S:
            return None
        with np.errstate(all="ignore"):
            return self._tick(t)

    def health(self, now: float) -> Health:
        odometry, uwb = self._odometry_meter.health(now), self._uwb_meter.health(now)
        warnings = tuple(self._warnings.values())
        return Health(
            self._status,
            self._reason,
            odometry,
            uwb,
            self._dropped.copy(),
            warnings,
            self._tracker.learned(),
            imu=self._imu_meter.health(now),
        )

    def take_events(self) -> list[Event]:
        """The changes of status and the faults since the last call."""
        events = list(self._events)
        self._events.clear()
        return events

    @property
    def noise_model(self) -> NoiseModel:
        return self._tracker.noise_model

    def reset(self, pose: Sequence[float] | None = None) -> None:
        """Start again at `pose` (x, y, z, qx, qy, qz, qw), or find it. What was learned stays."""
        self._tracker.reset(None if pose is None else Hint.exact(pose, self._settings))
        self._start = None

    def reset_planar(self, x: float, y: float, yaw: float) -> None:
        """Start again near a place on the floor plan; UWB finds the height."""
        self._tracker.reset(Hint.rough(x, y, yaw, self._settings))
        self._start = None

    def _follow_clock(self, now: float) -> None:
        """Start again if the receiver's clock went back, as it does when a bag loops."""
        if now < self._now - MAX_LATE_S:
            self._tracker.notices.append(f"the clock jumped back by {self._now - now:.1f} s")
            self._front.discard_pending("before a clock jump")
            self._front = FrontEnd(self._anchors, self._settings, self._dropped)
            self._tracker.restart_clock()
            self._now = self._published = self._last_uwb = self._warned = -math.inf
            self._jumps = 0
        self._now = max(self._now, now)

    def _add_keyframes(self, t: float) -> bool:
        added, use = False, self._tracker.use
        while frame := self._front.next_keyframe(t, not use.trusted, not use.yaw_known):
            step, added = self._tracker.add(frame), True
            if len(frame.uwb):
                interval = min(frame.t - self._last_uwb, 2 * max(frame.dt, 0.2))
                self._last_uwb, self._uwb_interval = frame.t, interval
            if self._journal is not None:
                self._journal.steps.append(step)
        return added

    def _review(self, t: float) -> None:
        """Bring status, warnings and events up to date."""
        front, tracker = self._front, self._tracker
        if tracker.node is not None and front.is_silent(t):
            tracker.reset(None)
            tracker.is_lost = True
        uwb_age = t - self._last_uwb - 2 * self._uwb_interval
        status, self._reason = status_of(tracker, uwb_age, front.has_odometry(t), t)
        messages = tracker.notices
        if status is not self._status:
            self._status = status
            messages.append(self._reason)
        if t - self._warned >= 1.0:
            self._warned = t
            if front.track.jumps > self._jumps:
                messages.append("the odometry jumped; the jump was not taken for motion")
                self._jumps = front.track.jumps
            warnings = front.timeline.warnings() | front.screen.warnings() | tracker.warnings()
            messages += [text for key, text in warnings.items() if key not in self._warnings]
            self._warnings = warnings
            if self._journal is not None:
                self._journal.note(warnings)
        while messages:
            self._events.append(Event(t - front.timeline.leader.shift, status, messages.pop(0)))

    def _tick(self, now: float) -> Estimate | None:
        track, node = self._front.track, self._tracker.node
        fresh = now - track.newest <= max(0.06, 2.5 * track.period)
        t = track.newest if fresh else now
        if t <= self._published + 1e-4 or self._front.is_silent(now):
            return None
        self._published = t
        row = track.rows[-1].copy() if len(track.rows) else None
        estimate = None if node is None else self._estimate(node, t, row)
        if self._journal is not None:
            shift = self._front.timeline.leader.shift
            self._journal.ticks.append(Tick(t, shift, track.newest, row, estimate))
        return estimate

    def _estimate(self, node: Node, t: float, row: Floats | None) -> Estimate | None:
        track, step = self._front.track, self._tracker.step
        assert step is not None
        moved: Floats
        drive, moved, since = step.drive, np.zeros(3), node.t
        if drive is Drive.COAST or row is None or step.frame.position is None:
            drive = Drive.COAST
        else:
            moved, since = row[POSITION] - step.frame.position, track.newest
            moved[2] *= not self._settings.motion.planar
        (position,), (covariance,) = carry(
            node.state,
            node.covariance[None],
            drive,
            moved[None],
            np.array([t - since]),
            self._settings,
        )
        if doubt := self._tracker.doubt():
            covariance[:3, :3] += doubt * np.eye(3)
        if not math.isfinite(position.sum() + covariance.sum()):
            return None
        rotation, world_T_odom = node.state.rotation[0], None
        if drive is Drive.COAST or row is None:
            twist = np.r_[node.state.values[0, VELOCITY] @ matrix_of(self._quaternion), 0, 0, 0]
            twist_variance = np.r_[[node.covariance.diagonal()[VELOCITY].max()] * 3, [1e2] * 3]
        else:
            self._quaternion = quaternion_of(rotation @ matrix_of(row[QUATERNION]))
            origin = position + rotation @ (track.track_p_odom - row[POSITION])
            world_T_odom = np.concatenate([origin, quaternion_of(rotation @ track.track_R_odom)])
            twist, twist_variance = track.newest_twist()
        stamp = t - self._front.timeline.leader.shift
        return Estimate(
            stamp,
            position,
            self._quaternion,
            covariance,
            self._status,
            twist,
            twist_variance,
            world_T_odom,
        )
