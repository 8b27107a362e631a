"""The online estimator, behind both the live node and `ugmm replay`."""

import contextlib
import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.frontend.clocks import MAX_LATE_S
from ugmm_ros.estimation.frontend.imu import TIMEOUT_S
from ugmm_ros.estimation.frontend.keyframes import FrontEnd
from ugmm_ros.estimation.frontend.odometry import NOISE, POSITION, QUATERNION, RECEIVED, T, as_rows
from ugmm_ros.estimation.frontend.uwb_screen import UwbScreen
from ugmm_ros.estimation.geometry import matrix_of, quaternion_of
from ugmm_ros.estimation.graph.state import VELOCITY
from ugmm_ros.estimation.health import findings, review, status
from ugmm_ros.estimation.health.status import SILENT, UNCERTAIN, WAITING, InputMeter, Inputs
from ugmm_ros.estimation.hypotheses.hint import ROUGH_SIGMA_M, Hint
from ugmm_ros.estimation.motion.hypothesis import Step
from ugmm_ros.estimation.poses import Due, Tick, corrected_twist, offset, trajectory_of, twist_at
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.measurements import Anchors, Barometer, Floats, Flow, Height, Imu, Odometry, Uwb
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import Estimate, Event, Finding, Health, Residuals, Status, Verdict
from ugmm_ros.settings import Settings

FAST_ODOMETRY_S = 0.05  # slower odometry waits for the solver: its next pose is long in coming
UWB_TIMEOUT_S = 0.5  # beyond two of its usual intervals
REVIEW_PERIOD_S = 1.0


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
        self._settings = settings = settings or Settings()
        self._dropped: Counter[str] = Counter()
        self._front = FrontEnd(anchors, settings, self._dropped)
        self._residuals: deque[Residuals] = deque(maxlen=4)
        self._noise_model: tuple[int, NoiseModel]  # as it was after so many refits
        self._use(Models(anchors, settings, noise_model))
        self._start = Hint.exact(settings.initial_pose, settings) if settings.initial_pose else None
        self._tracker.reset(self._start)
        self._first_stamp: float | None = None
        self._meters: dict[str, InputMeter] = defaultdict(InputMeter)
        self._state = self._idle = WAITING
        self._events: deque[Event] = deque(maxlen=10_000)
        self._findings: tuple[Finding, ...] = ()
        self._now = self._published = self._last_uwb = self._reviewed = -math.inf
        self._uwb_interval, self._busy = 0.0, False
        self._jumps = self._resets = 0
        self._newest: Estimate | None = None
        self._notices: list[str] = []
        self._quaternion = np.array([0.0, 0.0, 0.0, 1.0])

    @np.errstate(all="ignore")
    def add_odometry(self, odometry: Odometry) -> None:
        if len(odometry):
            self._add_rows(as_rows(odometry))

    def add_uwb(self, uwb: Uwb) -> None:
        if len(uwb):
            self._meter("uwb", uwb.received)
            self._front.add_uwb(uwb)

    @np.errstate(all="ignore")
    def add_imu(self, imu: Imu) -> None:
        if len(imu):
            self._meter("imu", imu.received)
            was_empty = self._front.newest == -math.inf
            self._front.add_imu(imu)
            if not self._front.track.epoch:
                self._take_up(True, was_empty and self._front.newest > -math.inf, float(imu.t[0]))

    def add_flow(self, flow: Flow) -> None:
        self._add_aid("flow", flow)

    def add_height(self, height: Height) -> None:
        self._add_aid("height", height)

    def add_barometer(self, barometer: Barometer) -> None:
        self._add_aid("barometer", barometer)

    @np.errstate(all="ignore")
    def update(self, now: float) -> Estimate | None:
        """Do the work that is due at `now`, on the clock of `received`.

        Returns the newest pose, or None if there is none that has not been returned before.
        """
        self._follow_clock(now)
        t = self._front.timeline.now(now)
        if math.isnan(t):
            return None
        # Other work waits for an update with no keyframe, unless every update has one.
        was_busy, self._busy = self._busy, self._add_keyframes(t)
        if was_busy or not self._busy:
            self._tracker.work()
        self._review(t)
        return self._tick(t)

    @np.errstate(all="ignore")
    def quick_pose(self, now: float) -> Estimate | None:
        """The newest pose with no solving first, if all is steady. Call `update` straight after.

        A pose that is returned here is not returned there, so it need not wait for the solver.
        """
        self._follow_clock(now)
        t, front = self._front.timeline.now(now), self._front
        is_tracking = self._state.status is Status.TRACKING and self._tracker.step is not None
        is_fast = max(front.period, t - front.newest) <= FAST_ODOMETRY_S
        is_steady = front.track.epoch and front.is_steady  # an IMU is integrated only in `update`
        return self._tick(t) if is_tracking and is_fast and is_steady else None

    def health(self, now: float) -> Health:
        state, found, t = self._state, self._findings, self._front.timeline.now(now)
        aids = {name: meter.health(now) for name, meter in self._meters.items()}
        idle = InputMeter().health(now)
        odometry, uwb, imu = (aids.pop(name, idle) for name in ("odometry", "uwb", "imu"))
        warnings = tuple(finding.text for finding in found if finding.verdict > Verdict.GOOD)
        told = self._dropped.copy(), warnings, review.learned(self._tracker), found
        bounds = (self._newest.bound_xy, self._newest.bound_z) if self._newest else (math.inf,) * 2
        anchors = tuple(review.of_each_anchor(self._tracker, t, found))
        return Health(state.status, state.reason, odometry, uwb, *told, imu, *bounds, anchors, aids)

    def take_events(self) -> list[Event]:
        """The changes of status and the faults since the last call."""
        events = list(self._events)
        self._events.clear()
        return events

    def take_residuals(self) -> Residuals:
        """Those of the newest refits since the last call."""
        residuals = Residuals.concatenate([Residuals.empty(), *self._residuals])
        self._residuals.clear()
        return residuals.with_columns(t=residuals.t - self._front.timeline.leader.shift)

    @property
    def noise_model(self) -> NoiseModel:
        if self._noise_model[0] != (refits := self._tracker.refitter.refits):
            self._noise_model = refits, self._tracker.noise_model()
        return self._noise_model[1]

    def reset(self, pose: Sequence[float] | None = None) -> None:
        """Start again at `pose` (x, y, z, qx, qy, qz, qw), or find it. What was learned stays."""
        self._reset(None if pose is None else Hint.exact(pose, self._settings))

    def recall(self, pose: Sequence[float]) -> None:
        """Start again, with a remembered pose as one hypothesis. Its yaw may have changed since."""
        hint = Hint.exact(pose, self._settings)
        self._reset(replace(hint, position_sigma=ROUGH_SIGMA_M, yaw_sigma=3.0, is_sure=False))

    def set_anchors(self, anchors: Anchors) -> None:
        """Go on among these anchors. If most are where they were, so is the pose."""
        old, hint, model, pose = self._tracker, None, None, self._newest
        with contextlib.suppress(InputError):  # another site
            model = self.noise_model.for_anchors(anchors)
        same = (old.models.anchors.positions[:, None] == anchors.positions).all(axis=2).sum()
        if pose and pose.status is Status.TRACKING and 2 * same > len(anchors):
            sigmas = pose.bound_xy / 3, max(math.sqrt(pose.covariance[5, 5]), 0.05)
            then = self._front.track.pose_at(pose.t + self._front.timeline.leader.shift)
            hint = Hint(pose.position, matrix_of(pose.quaternion), *sigmas, then)
        self._front.screen = UwbScreen(anchors, self._settings, self._dropped)
        self._use(Models(anchors, self._settings, model))
        self._tracker.resets = old.resets
        self._tracker.take_up(old.models.inertial, None)
        self._tracker.reset(hint)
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
        self._reset(hint)

    def _use(self, models: Models) -> None:
        self._tracker, self._of_survey = Tracker(models), findings.of_survey(models)
        self._tracker.refitter.report = self._residuals.append
        self._noise_model = -1, self._tracker.noise_model()

    def _reset(self, hint: Hint | None) -> None:
        self._tracker.reset(hint)
        self._notices += [WAITING.reason] * (self._state.status is not Status.STARTING)
        self._start, self._idle, self._state = None, WAITING, WAITING

    def _meter(self, name: str, received: Floats) -> None:
        self._follow_clock(received.item(-1))
        self._meters[name].add(received)

    def _add_aid(self, name: str, rows: Flow | Height | Barometer) -> None:
        if len(rows):
            self._meters[name].add(rows.received)
            self._front.aids.add(name, rows, self._front.timeline.leader, self._dropped)

    def _add_rows(self, rows: Floats) -> None:
        self._meter("odometry", rows[:, RECEIVED])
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

    def _follow_clock(self, now: float) -> None:
        """Start again if the receiver's clock went back, as it does when a bag loops."""
        if now < self._now - MAX_LATE_S:
            self._notices.append(f"the clock jumped back by {self._now - now:.1f} s")
            self._front.discard_pending("before a clock jump")
            self._front = FrontEnd(self._tracker.models.anchors, self._settings, self._dropped)
            self._tracker.reset(None)
            self._tracker.refitter.restart()
            self._now = self._published = self._last_uwb = self._reviewed = -math.inf
            self._jumps = 0
        self._now = max(self._now, now)

    def _add_keyframes(self, t: float) -> bool:
        added = False
        while frame := self._front.next_keyframe(t):
            self._tracker.add(frame)
            added = True
            if len(frame.uwb):
                interval = min(frame.t - self._last_uwb, 2 * max(frame.dt, self._uwb_interval, 0.2))
                self._last_uwb, self._uwb_interval = frame.t, interval
        return added

    def _review(self, t: float) -> None:
        """Bring findings, status and events up to date."""
        front, tracker = self._front, self._tracker
        if tracker.step is not None and front.is_silent(t):
            tracker.reset(None)
            self._idle = SILENT
        step, messages = tracker.step, self._notices
        period = REVIEW_PERIOD_S * min(max(2.5 * self._uwb_interval, 1.0), 2.5)  # a few keyframes
        if t - self._reviewed >= period or tracker.resets != self._resets:
            self._reviewed, self._resets = t, tracker.resets
            if front.track.jumps > self._jumps:
                messages.append("the odometry jumped; the jump was not taken for motion")
                self._jumps = front.track.jumps
            known = {(finding.code, finding.anchors) for finding in self._findings}
            self._findings = review.ranked([*self._passing(t), *review.standing(tracker)])
            new = [each for each in self._findings if (each.code, each.anchors) not in known]
            messages += [finding.text for finding in new if finding.verdict > Verdict.GOOD]
        before, self._state = self._state, self._idle
        if step is not None:
            silence = t - max(self._last_uwb, UWB_TIMEOUT_S) - 2 * self._uwb_interval
            inputs = Inputs(silence < UWB_TIMEOUT_S, front.has_sensor(t), self._findings)
            self._state = status.state_of(step, tracker.integrity, inputs, before)
            self._idle = WAITING if self._state.status is Status.STARTING else UNCERTAIN
        if self._state.status is not before.status:
            messages.append(self._state.reason)
        stamp = t - front.timeline.leader.shift
        self._events += [Event(stamp, self._state.status, text) for text in messages]
        messages.clear()

    def _passing(self, t: float) -> list[Finding]:
        """The findings that belong in a run's summary even if they end."""
        step = self._tracker.step
        found = self._front.findings(t, step.state.position[0] if step else None)
        found += self._front.spare.findings(review.is_confirmed(self._tracker))
        return [*self._of_survey, *found, *review.passing(self._tracker)]

    def _tick(self, now: float) -> Estimate | None:
        front, track = self._front, self._front.track
        patience = max(0.06, 2.5 * front.period) if track.epoch else TIMEOUT_S
        t = front.newest if now - front.newest <= patience else now
        if t <= self._published + 1e-4 or self._front.is_silent(now):
            return None
        self._published = t
        row = track.rows[-1, :NOISE].copy() if len(track.rows) else None
        tick = Tick(t, front.timeline.leader.shift, row, front.imu.delta)
        return self._publish(tick)

    def _due(self, step: Step, tick: Tick) -> Due:
        way = offset(step, tick, self._settings)
        if way.frame_R_body is not None:
            self._quaternion = quaternion_of(step.state.rotation[0] @ way.frame_R_body)
        known = step.state, self._tracker.integrity, way
        return Due(tick.t, *known, self._quaternion, self._state.status)

    def _publish(self, tick: Tick) -> Estimate | None:
        if (step := self._tracker.step) is None:
            return None
        found = trajectory_of([due := self._due(step, tick)], self._settings)
        (position,), (covariance,) = found.position, found.covariance
        if not math.isfinite(position.sum() + covariance.sum()):
            return None
        track, world_R_body = self._front.track, matrix_of(due.quaternion)
        if due.way.frame_R_body is None or (row := tick.odometry) is None:
            variance, world_T_odom = due.integrity.covariance.diagonal()[VELOCITY].max(), None
            twist = twist_at(step, variance, due.way, tick, world_R_body)
        else:
            rotation = world_R_body @ (odom_R_body := matrix_of(row[QUATERNION])).T
            origin = position + rotation @ (track.track_p_odom - row[POSITION])
            world_T_odom = np.concatenate([origin, quaternion_of(rotation @ track.track_R_odom)])
            twist = corrected_twist(*track.newest_twist(), step.hypothesis, odom_R_body)
        pose = tick.t - tick.shift, position, due.quaternion, covariance, due.status
        bounds = found.bound_xy.item(), found.bound_z.item()
        self._newest = Estimate(*pose, *twist, world_T_odom, self._tracker.resets - 1, *bounds)
        return self._newest
