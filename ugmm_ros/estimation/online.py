"""The online estimator, behind both the live node and `ugmm replay`."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ugmm_ros.estimation.frontend.clocks import MAX_LATE_S
from ugmm_ros.estimation.frontend.imu import TIMEOUT_S
from ugmm_ros.estimation.frontend.keyframes import FrontEnd
from ugmm_ros.estimation.frontend.odometry import NOISE, POSITION, QUATERNION, RECEIVED, T, as_rows
from ugmm_ros.estimation.geometry import matrix_of, quaternion_of, yaw_of
from ugmm_ros.estimation.graph.residuals import reported
from ugmm_ros.estimation.health import findings, review
from ugmm_ros.estimation.health.status import InputMeter, status_of
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.ticks import Tick, offset, twist_at
from ugmm_ros.estimation.poses import Due, carried
from ugmm_ros.estimation.tracking.hint import Hint
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.measurements import Anchors, Floats, Imu, Odometry, Uwb
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import (
    UNKNOWN_ANGLE_VARIANCE,
    AnchorHealth,
    Estimate,
    Event,
    Finding,
    Health,
    Residuals,
    Status,
    Verdict,
)
from ugmm_ros.settings import Settings

FAST_ODOMETRY_S = 0.05  # slower odometry waits for the solver: its next pose is long in coming
UWB_TIMEOUT_S = 0.5  # beyond two of its usual intervals
STAGES_PER_S, MOST_STAGES = 100.0, 40  # of work beside the keyframes
YAW_PER_NOISE_RAD = 0.05
REVIEW_PERIOD_S = 1.0
RECENT_S, FAR_OFF_M = 2.0, 0.3  # for an anchor's health
_WAITING = Status.STARTING, "starting: waiting to hear enough anchors for a position"
_SILENT = Status.LOST, "lost: all sensors have been silent for too long"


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
        self._tracker = Tracker(Models(anchors, settings, noise_model))
        self._start = Hint.exact(settings.initial_pose, settings) if settings.initial_pose else None
        self._tracker.reset(self._start)
        self._first_stamp: float | None = None
        self._odometry_meter, self._uwb_meter, self._imu_meter = (InputMeter() for _ in range(3))
        self._status, self._reason = self._idle = _WAITING
        self._events: deque[Event] = deque(maxlen=10_000)
        self._of_survey = findings.of_survey(anchors, settings)
        self._findings: tuple[Finding, ...] = ()
        self._now = self._published = self._last_uwb = self._reviewed = self._worked = -math.inf
        self._uwb_interval, self._busy = 0.0, False
        self._jumps = self._resets = 0
        self._quaternion = np.array([0.0, 0.0, 0.0, 1.0])
        self._noise_model: tuple[int, NoiseModel] | None = None
        self._heard: deque[Uwb] = deque(maxlen=400)
        self._fits: deque[tuple[float, Any]] = deque(maxlen=32)
        self._taken = -math.inf

    def add_odometry(self, odometry: Odometry) -> None:
        if len(odometry):
            with np.errstate(all="ignore"):
                self._add_rows(as_rows(odometry))

    def add_uwb(self, uwb: Uwb) -> None:
        if len(uwb):
            self._follow_clock(float(uwb.received[-1]))
            self._uwb_meter.add(uwb.received)
            self._front.add_uwb(uwb)
            self._heard.append(uwb)

    def add_imu(self, imu: Imu) -> None:
        """Once odometry has come, an IMU is left alone."""
        if not len(imu):
            return
        self._follow_clock(float(imu.received[-1]))
        self._imu_meter.add(imu.received)
        was_empty = self._front.newest == -math.inf and not self._front.track.epoch
        with np.errstate(all="ignore"):
            self._front.add_imu(imu)
        if not self._front.track.epoch:
            self._take_up(True, was_empty and self._front.newest > -math.inf, float(imu.t[0]))

    def update(self, now: float) -> Estimate | None:
        """Do the work that is due at `now`, on the clock of `received`.

        Returns the newest pose, or None if there is none that has not been returned before.
        """
        with np.errstate(all="ignore"):
            return self._update(now)

    def quick_pose(self, now: float) -> Estimate | None:
        """The newest pose with no solving first, if all is steady. Call `update` straight after.

        A pose that is returned here is not returned there, so it need not wait for the solver.
        """
        self._follow_clock(now)
        t, front = self._front.timeline.now(now), self._front
        if not (self._status is Status.TRACKING and self._tracker.step and self._front.is_steady):
            return None
        if max(front.period, t - front.newest) > FAST_ODOMETRY_S:
            return None
        with np.errstate(all="ignore"):
            return self._tick(t)

    def health(self, now: float) -> Health:
        return Health(
            self._status,
            self._reason,
            self._odometry_meter.health(now),
            self._uwb_meter.health(now),
            self._dropped.copy(),
            tuple(finding.text for finding in self._findings if finding.verdict > Verdict.GOOD),
            self._learned(),
            self._findings,
            self._imu_meter.health(now),
            anchors=self._anchor_health(now),
        )

    def take_residuals(self) -> Residuals:
        """Those since the last call, of the newest keyframes."""
        since, self._taken = self._taken, self._now
        return self._residuals_after(since)

    def recall(self, pose: Sequence[float]) -> None:
        """Start again near a remembered pose, whose yaw may have changed since."""
        hint = Hint.exact(pose, self._settings)
        x, y, _ = hint.position.tolist()
        self.reset_planar(x, y, float(yaw_of(hint.rotation)), yaw_sigma=1.0)

    def set_anchors(self, anchors: Anchors) -> None:
        """Start again among these anchors."""
        resets = self._tracker.resets
        OnlineEstimator.__init__(self, anchors, self._settings.updated({"initial_pose": ()}))
        self._tracker.resets = resets

    def _residuals_after(self, since: float) -> Residuals:
        parts = [reported(self._anchors, *fit) for now, fit in self._fits if now > since]
        return Residuals.concatenate(parts or [Residuals.empty()])

    def _anchor_health(self, now: float) -> tuple[AnchorHealth, ...]:
        uwb = Uwb.concatenate([*self._heard] or [Uwb.empty()])
        fits = self._residuals_after(now - RECENT_S)
        errors, found = fits.value + fits.bias, []
        moved = {i for f in self._findings if f.code == "anchor_position" for i in f.anchors}
        for anchor in self._anchors.ids.tolist():
            ages = now - uwb.received[(uwb.id_a == anchor) | (uwb.id_b == anchor)]
            rate = np.count_nonzero(ages < RECENT_S) / RECENT_S
            residual, trust, state = 0.0, 0.0, "silent"
            if rate:
                own = np.r_[errors[fits.id_b == anchor], -errors[fits.id_a == anchor]]
                own = own if len(own) else np.zeros(1)
                residual, trust = float(np.median(own)), float(np.mean(abs(own) < FAR_OFF_M))
                state = "blocked" if residual > FAR_OFF_M else "sound"
                state = "faulty" if anchor in moved else state
            age = float(ages.min()) if len(ages) else None
            found.append(AnchorHealth(anchor, rate, age, residual, trust, state))
        return tuple(found)

    def take_events(self) -> list[Event]:
        """The changes of status and the faults since the last call."""
        events = list(self._events)
        self._events.clear()
        return events

    @property
    def noise_model(self) -> NoiseModel:
        tracker = self._tracker
        if self._noise_model is None or self._noise_model[0] != tracker.refits:
            self._noise_model = tracker.refits, tracker.models.noise.model(tracker.belief.bias_map)
        return self._noise_model[1]

    def reset(self, pose: Sequence[float] | None = None) -> None:
        """Start again at `pose` (x, y, z, qx, qy, qz, qw), or find it. What was learned stays."""
        self._tracker.reset(None if pose is None else Hint.exact(pose, self._settings))
        self._start = None

    def reset_planar(
        self,
        x: float,
        y: float,
        yaw: float,
        position_sigma: float | None = None,
        yaw_sigma: float | None = None,
        stamp: float | None = None,
    ) -> None:
        """Start again near a place on the floor plan; UWB finds the height.

        Given the `stamp` at which the body was there, the odometry since then is added.
        """
        hint = Hint.rough(x, y, yaw, (position_sigma, yaw_sigma), self._settings)
        if stamp is not None:
            then = self._front.track.pose_at(stamp + self._front.timeline.leader.shift)
            hint = replace(hint, then=then)
        self._tracker.reset(hint)
        self._start = None

    def _update(self, now: float) -> Estimate | None:
        self._follow_clock(now)
        t = self._front.timeline.now(now)
        if math.isnan(t):
            return None
        # Other work waits for an update with no keyframe, unless every update has one.
        was_busy, self._busy = self._busy, self._add_keyframes(t)
        if was_busy or not self._busy:
            due, self._worked = min(STAGES_PER_S * (t - self._worked), MOST_STAGES), t
            self._tracker.work(max(round(due), 1))
        self._review(t)
        return self._tick(t)

    def _add_rows(self, rows: Floats) -> None:
        self._follow_clock(rows.item(-1, RECEIVED))
        self._odometry_meter.add(rows[:, RECEIVED])
        was_empty, stamp = self._front.track.epoch == 0, rows.item(0, T)
        self._front.add_odometry(rows)
        self._take_up(False, was_empty and self._front.track.epoch > 0, stamp)

    def _take_up(self, inertial: bool, begins: bool, stamp: float) -> None:
        """The start pose belongs to the first message of the motion's sensor, also when a bag
        loops. `begins` says whether this is the first that is sound."""
        if self._first_stamp is None or (begins and self._tracker.models.inertial > inertial):
            self._first_stamp = stamp
        if begins:
            start = self._start if abs(stamp - self._first_stamp) < MAX_LATE_S else None
            self._tracker.take_up(inertial, start)

    def _learned(self) -> dict[str, float]:
        tracker, step = self._tracker, self._tracker.step
        found = findings.learned(
            tracker.belief, tracker.hypothesis.corrections, tracker.judge.has_ranges
        )
        found["uwb_noise_level_m"] = tracker.judge.level
        if self._settings.odometry.learn_noise:
            sensor = "imu" if tracker.models.inertial else "odometry"
            found[f"{sensor}_noise_ratio"] = float(tracker.models.motion_noise.learned[0])
        if step is not None and step.used_floor:
            found["start_on_floor_height_m"] = self._settings.start.rest_height
        return found

    def _follow_clock(self, now: float) -> None:
        """Start again if the receiver's clock went back, as it does when a bag loops."""
        if now < self._now - MAX_LATE_S:
            self._tracker.notices.append(f"the clock jumped back by {self._now - now:.1f} s")
            self._front.discard_pending("before a clock jump")
            self._front = FrontEnd(self._anchors, self._settings, self._dropped)
            self._tracker.restart_clock()
            self._now = self._published = self._last_uwb = self._reviewed = self._worked = -math.inf
            self._jumps = 0
        self._now = max(self._now, now)

    def _add_keyframes(self, t: float) -> bool:
        added = False
        while frame := self._front.next_keyframe(t, not self._tracker.hypothesis.trusted):
            self._tracker.add(frame)
            added = True
            if (step := self._tracker.step) and (node := step.node) and node.fitted is not None:
                self._fits.append((self._now, (node.seen, node.state, node.fitted)))
            if len(frame.uwb):
                interval = min(frame.t - self._last_uwb, 2 * max(frame.dt, self._uwb_interval, 0.2))
                self._last_uwb, self._uwb_interval = frame.t, interval
        return added

    def _review(self, t: float) -> None:
        """Bring findings, status and events up to date."""
        front, tracker = self._front, self._tracker
        if tracker.step is not None and front.is_silent(t):
            tracker.reset(None)
            self._idle = _SILENT
        step, messages = tracker.step, tracker.notices
        period = REVIEW_PERIOD_S * min(max(2.5 * self._uwb_interval, 1.0), 2.5)  # a few keyframes
        if t - self._reviewed >= period or tracker.resets != self._resets:
            self._reviewed, self._resets = t, tracker.resets
            if front.track.jumps > self._jumps:
                messages.append("the odometry jumped; the jump was not taken for motion")
                self._jumps = front.track.jumps
            known = {(finding.code, finding.anchors) for finding in self._findings}
            self._findings = review.ranked(
                self._passing(t) + review.standing(tracker, tracker.belief)
            )
            new = [each for each in self._findings if (each.code, each.anchors) not in known]
            messages += [finding.text for finding in new if finding.verdict > Verdict.GOOD]
        status, self._reason = self._idle
        if step is not None:
            silence = t - max(self._last_uwb, UWB_TIMEOUT_S) - 2 * self._uwb_interval
            has_uwb, self._idle = silence < UWB_TIMEOUT_S, _WAITING
            inputs = tracker.judge.is_overruled, has_uwb, front.has_sensor(t), self._findings
            status, self._reason = status_of(step, tracker.arbiter.is_confirmed, *inputs)
        if status is not self._status:
            self._status = status
            messages.append(self._reason)
        while messages:
            self._events.append(Event(t - front.timeline.leader.shift, status, messages.pop(0)))

    def _passing(self, t: float) -> list[Finding]:
        """The findings that belong in a run's summary even if they end."""
        step = self._tracker.step
        position = step.state.position[0] if step and step.state else None
        return self._of_survey + self._front.findings(t, position) + review.passing(self._tracker)

    def _tick(self, now: float) -> Estimate | None:
        front, track, step = self._front, self._front.track, self._tracker.step
        patience = max(0.06, 2.5 * front.period) if track.epoch else TIMEOUT_S
        t = front.newest if now - front.newest <= patience else now
        if t <= self._published + 1e-4 or self._front.is_silent(now):
            return None
        self._published = t
        row = track.rows[-1, :NOISE].copy() if len(track.rows) else None
        tick = Tick(t, front.timeline.leader.shift, row, front.imu.delta)
        return self._estimate(self._due(step, tick), tick)

    def _due(self, step: Step | None, tick: Tick) -> Due | None:
        if step is None or step.node is None:
            return None
        belief, known, planar = step.node.belief, step.hypothesis, self._settings.motion.planar
        way = offset(step.frame, step.drive, known, belief.sensors, tick, planar)
        if step.to_mean is not None:
            way = way._replace(step=way.step + step.to_mean @ belief.state.rotation[0])
        if way.frame_R_body is not None:
            self._quaternion = quaternion_of(belief.state.rotation[0] @ way.frame_R_body)
        yaw_doubt = 0.0
        if way.drive.holds_body and not known.yaw_known:
            yaw_doubt = UNKNOWN_ANGLE_VARIANCE
        elif way.drive is Drive.IMU:  # what rotors do to an accelerometer lasts, and turns the yaw
            yaw_doubt = (YAW_PER_NOISE_RAD * self._tracker.models.motion_noise.learned[0]) ** 2
        doubts = self._tracker.doubt(), yaw_doubt
        return Due(belief, step.node.covariance, way, *doubts, self._quaternion, self._status)

    def _estimate(self, due: Due | None, tick: Tick) -> Estimate | None:
        if due is None:
            return None
        (position,), (covariance,) = carried([due], self._settings)
        if not math.isfinite(position.sum() + covariance.sum()):
            return None
        track, world_R_body = self._front.track, matrix_of(due.quaternion)
        world_T_odom, row = None, tick.odometry
        if due.way.frame_R_body is None or row is None:
            twist, twist_variance = twist_at(due.belief, due.way, tick, world_R_body)
        else:
            rotation = world_R_body @ matrix_of(row[QUATERNION]).T
            origin = position + rotation @ (track.track_p_odom - row[POSITION])
            world_T_odom = np.concatenate([origin, quaternion_of(rotation @ track.track_R_odom)])
            twist, twist_variance = track.newest_twist()
        pose = tick.t - tick.shift, position, due.quaternion, covariance, due.status
        return Estimate(*pose, twist, twist_variance, world_T_odom, self._tracker.resets - 1)
