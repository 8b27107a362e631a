"""Keeps a window alive through start-up, sensor faults and solver failures."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.delay_factor import DelayFactor
from ugmm_ros.estimation.graph.motion_factor import Drive, Plan, loosened, make_link
from ugmm_ros.estimation.graph.residuals import mean_range_variance
from ugmm_ros.estimation.graph.state import (
    HEADING,
    VELOCITY,
    Calibration,
    PosePrior,
    States,
)
from ugmm_ros.estimation.graph.uwb_factor import UwbFactor
from ugmm_ros.estimation.tracking.anchor_audit import AnchorAudit
from ugmm_ros.estimation.tracking.fix import Locator
from ugmm_ros.estimation.tracking.floor import FloorClue
from ugmm_ros.estimation.tracking.hint import Hint
from ugmm_ros.estimation.tracking.journal import Step
from ugmm_ros.estimation.tracking.odometry_noise import OdometryNoise
from ugmm_ros.estimation.tracking.odometry_use import OdometryUse
from ugmm_ros.estimation.tracking.refitter import Refitter
from ugmm_ros.estimation.tracking.watchdog import Watchdog
from ugmm_ros.estimation.tracking.window import Node, Window
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.settings import Settings

SOLVER_ERRORS = (RuntimeError, ValueError, IndexError, ArithmeticError)
CHECKPOINT_PERIOD_S, CHECKPOINTS = 3.0, 3
RESTING_M_S = 0.1  # at rest the errors change as if the robot moved this fast
COASTING_M_S = 1.0  # the same without odometry, which cannot tell rest from motion
CLIMB_WEIGHT = 3.0  # the floor's reflection changes faster with height than along the floor
GARBLED_WEIGHT = 1e-3  # of UWB on the floor: with no odometry, it would carry the pose off
LANDED_SIGMA_M = 0.7  # at each keyframe; keeps a landed robot from coasting through the floor
CONFIRMING_M = 1.5  # travel in agreement with UWB that confirms an estimate
FOLLOWED_M = 0.5  # the same since the window opened: more than a reflection can fake
PHANTOM_SIGMA_M = 4.0  # of a first position far above the anchors
BLIND_SIGMA_M = 2.0  # beyond this a fresh fix is better than the estimate


class Tracker:
    """Solves keyframes one by one. `node` is the newest, or None while there is no position."""

    def __init__(self, anchors: Anchors, settings: Settings, saved: NoiseModel | None) -> None:
        if saved is not None:
            saved.require_anchors(anchors)
        bias_map = BiasMap.unknown(anchors, settings.bias)
        if (
            saved is not None
            and saved.bias_map
            and saved.bias_map.amplitudes[0]
            and settings.bias.offset_sigma
        ):
            bias_map = saved.bias_map.aged()
        noise = NoiseLearner(anchors, settings, saved)
        self._locator = locator = Locator(anchors, settings)
        self.factor = (DelayFactor if settings.noise.anchor_delays else UwbFactor)(anchors, noise)
        self.first_calibration = Calibration.prior(settings.odometry, bias_map)
        self.watchdog = Watchdog(locator)
        self.audit = AnchorAudit(anchors, locator.tolerance)
        self.floor = FloorClue(anchors, settings)
        self.use = OdometryUse(yaw_known=False)
        self.odometry_noise = OdometryNoise()
        self.notices: list[str] = []
        self.solver_failures = 0
        self.is_lost = False
        self.hint: Hint | None = None
        self.node: Node | None = None
        self.step: Step | None = None
        self._settings, self._saved = settings, saved
        self._window: Window | None = None
        self._refitter = Refitter(self.factor, self.audit, settings.noise)
        self._checkpoints = deque([(-math.inf, self.first_calibration)], CHECKPOINTS)
        self._tilt_is_wrong = False
        self._looks = 0
        self._agreed_m = self._followed_m = 0.0
        self._overruled_at: deque[float] = deque(maxlen=2)
        self._noise_model: NoiseModel | None = None

    @property
    def calibration(self) -> Calibration:
        """As of a few seconds ago."""
        return self._checkpoints[-1][1]

    @property
    def noise_model(self) -> NoiseModel:
        self._noise_model = self._noise_model or self.factor.noise.model(self.calibration.bias_map)
        return self._noise_model

    def reset(self, hint: Hint | None) -> None:
        """Start again, keeping what was learned."""
        self.hint, self.node, self._window = hint, None, None
        self.use = OdometryUse(yaw_known=False)
        self.floor.is_open &= self.step is None
        if hint is not None:  # the biases were learned against a pose that the user now corrects
            self._checkpoints = deque([(-math.inf, self.first_calibration)], CHECKPOINTS)
        self.watchdog.forget()
        self.watchdog.confirmed, self._agreed_m = False, 0.0

    def restart_clock(self) -> None:
        """Start again on a timeline that begins anew."""
        self.reset(None)
        self.watchdog = Watchdog(self._locator)
        self.audit = AnchorAudit(self.factor.anchors, self._locator.tolerance)
        self._refitter = Refitter(self.factor, self.audit, self._settings.noise)
        self._checkpoints = deque([(-math.inf, self.calibration)], CHECKPOINTS)
        self._overruled_at.clear()

    def doubt(self) -> float:
        """A position variance to add where UWB gives reason to, beyond what the graph knows."""
        watchdog = self.watchdog
        if watchdog.rival is not None and self.node is not None:
            return math.dist(watchdog.rival, self.node.state.position[0]) ** 2 / 3
        if self.node is not None and not self._locator.is_plausible(self.node.state.position[0]):
            return 0.0 if watchdog.confirmed else PHANTOM_SIGMA_M**2
        carried = self.step is not None and self.step.drive is Drive.ODOMETRY
        return 0.0 if watchdog.confirmed and carried else (2 * watchdog.misfit) ** 2

    def warnings(self) -> dict[str, str]:
        found = dict(self.audit.warnings)
        if self.watchdog.sign_is_flipped:
            found["sign"] = (
                "TDOA fits better with its sign flipped; "
                "send the distance to anchor B minus the distance to anchor A"
            )
        if self._locator.anchors_are_in_line:
            found["line"] = (
                "the anchors lie on one line, so UWB cannot tell on which side of it the robot "
                "is; spread them out"
            )
        if self.calibration.time_offset_is_extreme:
            found["offset"] = (
                "UWB and odometry stamps seem further apart than can be learned; stamp both from "
                "one clock, or raise odometry.time_offset_sigma_s"
            )
        if self._tilt_is_wrong:
            found["tilt"] = (
                "the initial pose and the odometry disagree on which way is up; check the "
                "quaternion's order (x y z w), and that the odometry frame has z up"
            )
        if self.solver_failures:
            found["solver"] = f"the solver failed {self.solver_failures} times, and was rebuilt"
        return found

    def learned(self) -> dict[str, float]:
        learned = self.calibration.summary()
        if self._settings.odometry.learn_noise:
            learned["odometry_noise_ratio"] = self.odometry_noise.factor
        return learned | self.floor.summary()

    def add(self, frame: Keyframe) -> Step:
        airborne = self.floor.observe(frame)
        try:
            self.step = self._add(frame, airborne)
        except SOLVER_ERRORS as error:
            self.step = self._recover(frame, error)
        return self.step

    def work(self) -> None:
        """Do a little of the refit, if one is under way."""
        try:
            if self._refitter.step():
                self._noise_model = None
                if self._window is not None:
                    self._window.refresh()
        except SOLVER_ERRORS as error:
            self._refitter.forget_recent()
            if self.step is not None:
                self.step = self._recover(self.step.frame, error)

    def _add(self, frame: Keyframe, airborne: bool) -> Step:
        if self._window is None or self.node is None:
            return self._begin(frame)
        before = self.node
        plan = self.use.plan(frame, before)
        if airborne and plan.drive is not Drive.COAST and self.watchdog.agrees():
            plan = replace(plan, height=self.floor.height(frame, before))
        if self.watchdog.is_garbled and plan.drive is Drive.COAST:
            plan = replace(plan, height=(self._locator.lowest, LANDED_SIGMA_M))
        node, novelty = self._extend(self._window, frame, plan, before)
        self.use.observe(frame, node)
        position = node.state.position[0]
        error = node.fitted.error[0] if node.fitted else None
        self.watchdog.remember(frame.t, node.seen, node.state.rotation[0], position, error)
        if (
            self._settings.solver.watchdog
            and (better := self._better_place(frame, plan)) is not None
        ):
            return self._overrule(frame, better)
        if self.watchdog.rival is None:
            self._refitter.add(node)
            if frame.t - self._checkpoints[-1][0] >= CHECKPOINT_PERIOD_S * max(1, 3 * frame.dt):
                self._checkpoints.append((frame.t, self._window.calibration()))
        garbled = self.watchdog.is_garbled or not self._locator.is_plausible(position)
        agrees = self.watchdog.agrees() and not garbled
        self._followed_m += agrees * _travel(frame, plan.drive)
        proven = agrees and self._followed_m > FOLLOWED_M
        return Step(frame, plan.drive, novelty, self.use.yaw_known, node.state, garbled, proven)

    def _extend(
        self, window: Window, frame: Keyframe, plan: Plan, last: Node
    ) -> tuple[Node, float]:
        link = loosened(make_link(frame, plan, self._settings), self.odometry_noise.factor)
        novelty = self._novelty(frame, plan.drive)
        seen = frame.sightings(plan.drive is not Drive.COAST, novelty, self._settings)
        guessed = (
            link.coast_s[0] ** 2 * np.trace(last.covariance[VELOCITY, VELOCITY]) / 3
            + (link.search_step**2).sum() * np.trace(last.covariance[HEADING, HEADING]) / 8
            + 1 / (link.whitening[0, 0] @ link.whitening[0, 0])
        )
        before = last.state
        self.node = node = window.add(frame.t, link, seen, self._variance(last) + guessed)
        if node.widening > (2 * self._settings.noise.sigma) ** 2:
            window.refresh(newest_only=True, widening=self._variance(node))
        learning = self._settings.odometry.learn_noise and self.watchdog.confirmed
        if learning and plan.drive is Drive.ODOMETRY:
            self.odometry_noise.add(link, before, node)
        return node, novelty

    def _variance(self, node: Node) -> float:
        return mean_range_variance(self.factor.anchors, node.seen, node.state, node.covariance)

    def _novelty(self, frame: Keyframe, drive: Drive) -> float:
        """The share of a correlation length that the robot has covered since the last keyframe."""
        length = self._settings.noise.correlation_length
        if not length:
            return 1.0
        x, y, z = frame.increment.step.tolist() if frame.increment else (0.0, 0.0, 0.0)
        travel = RESTING_M_S * frame.dt + math.hypot(x, y, CLIMB_WEIGHT * z)
        if drive is Drive.COAST:
            travel = COASTING_M_S * frame.dt * (GARBLED_WEIGHT if self.watchdog.is_garbled else 1.0)
        self._looks += bool(len(frame.uwb))
        return min(max(travel / length, 0.5**self._looks), 1.0)

    def _better_place(self, frame: Keyframe, plan: Plan) -> Floats | None:
        assert self.node is not None
        watchdog, position = self.watchdog, self.node.state.position[0]
        if plan.drive is not Drive.SEARCH and watchdog.agrees():
            self._agreed_m += _travel(frame, plan.drive)
            self.use.unproven_m -= frame.distance * (plan.drive is Drive.ODOMETRY)
        watchdog.confirmed |= self._agreed_m > CONFIRMING_M
        blind = self.node.covariance[3, 3] > BLIND_SIGMA_M**2
        if blind and self.node.fitted and not watchdog.is_garbled:
            return watchdog.fix(position)
        at_rest = plan.drive is not Drive.COAST and frame.distance < 0.1 * frame.dt
        return watchdog.rival if watchdog.overrules(frame.t, position, at_rest) else None

    def _overrule(self, frame: Keyframe, position: Floats) -> Step:
        """Start again at `position`, with the calibration from before things went wrong."""
        assert self.node is not None
        moved = math.dist(position, self.node.state.position[0])
        if frame.increment and math.hypot(*frame.increment.step[:2]) > 0.3 * frame.dt:
            self._overruled_at.append(frame.t)  # moving sideways, so not misled by the floor
        again = sum(frame.t - t < 5.0 for t in self._overruled_at) >= 2
        proven = self.watchdog.confirmed and self.use.yaw_known and self.use.unproven_m <= 0
        if self.use.trusted and frame.increment and not (proven or again):
            self.use.yaw_known = False  # a wrong yaw is likelier than a fault of the odometry
        elif self.use.trusted and frame.increment:
            self.use.blame()
            self.notices.append(
                f"UWB contradicts the odometry by {moved:.1f} m; going on without it"
            )
        self._checkpoints = deque([self._checkpoints[0]], CHECKPOINTS)
        self._refitter.forget_recent()
        step = self._open_at_fix(frame, position, self.node.state.rotation[0])
        return replace(step, overruled=True, ever_agreed=self._agreed_m > 0.3)

    def _recover(self, frame: Keyframe, error: Exception) -> Step:
        """Rebuild the window at the last good estimate, or failing that start from nothing."""
        self.solver_failures += 1
        self.notices.append(f"the solver failed ({type(error).__name__}); its window was rebuilt")
        if self.step is not None and self.step.state is not None:
            rotation, position = self.step.state.rotation[0], self.step.state.position[0]
            if (
                frame.increment
                and self.step.drive is Drive.ODOMETRY
                and frame is not self.step.frame
            ):
                position = position + rotation @ frame.increment.step
            try:
                return self._open(frame, rotation, position, 0.2, 0.05)
            except SOLVER_ERRORS:  # then what was learned is at fault
                self.factor.noise = NoiseLearner(self.factor.anchors, self._settings, self._saved)
                self._checkpoints = deque([(-math.inf, self.first_calibration)], CHECKPOINTS)
        self.reset(None)
        return Step(frame, Drive.COAST, 1.0, False, None, overruled=True, ever_agreed=True)

    def _begin(self, frame: Keyframe) -> Step:
        """Open a window at the user's pose or at a fix, or wait for one."""
        drive = self.use.drive(frame.position is not None)
        hint, rotation = self.hint, np.eye(3)
        if hint is not None and frame.position is not None:
            rotation = hint.world_R_odom(frame.odom_R_body)
            if np.isfinite(hint.position).all():
                return self._open_at_hint(frame, hint, rotation)
        novelty = self._novelty(frame, drive)
        seen = frame.sightings(False, novelty, self._settings)
        self.watchdog.remember(frame.t, seen, rotation, np.zeros(3), None)
        position = self.watchdog.fix(np.zeros(3))
        if position is None:
            return Step(frame, drive, novelty, False, None)
        if hint is not None:
            self.hint, self.use.yaw_known = None, frame.position is not None
            position = np.where(np.isfinite(hint.position), hint.position, position)
            return self._open(frame, rotation, position, 0.5, hint.yaw_sigma)
        return self._open_at_fix(frame, position, rotation)

    def _open_at_hint(self, frame: Keyframe, hint: Hint, rotation: Floats) -> Step:
        self.hint, self.use.yaw_known = None, True
        self.watchdog.confirmed = hint.position_sigma <= self._locator.tolerance
        self._tilt_is_wrong = hint.contradicts_gravity(frame.odom_R_body)
        pose, sigmas = (rotation, hint.position), (hint.position_sigma, hint.yaw_sigma)
        step = self._open(frame, *pose, *sigmas)
        return replace(step, prior=PosePrior.around(self._at(*pose), *sigmas))

    def _open_at_fix(self, frame: Keyframe, position: Floats, rotation: Floats) -> Step:
        sigma = 1.5 * max(3 * self._settings.noise.sigma, 2 * self.watchdog.misfit)
        return self._open(frame, rotation, position, sigma, 0.05)

    def _open(
        self, frame: Keyframe, rotation: Floats, position: Floats, sigma: float, yaw_sigma: float
    ) -> Step:
        self.watchdog.forget()
        self._looks, self._followed_m, self.is_lost = 0, 0.0, False
        drive = self.use.drive(frame.position is not None)
        novelty = self._novelty(frame, drive)
        seen = frame.sightings(drive is not Drive.COAST, novelty, self._settings)
        prior = PosePrior.around(self._at(rotation, position), sigma, yaw_sigma)
        self._window = Window(
            self.factor,
            self.calibration,
            self._settings.solver.window_s,
            self._settings.bias.memory,
        )
        self.node = self._window.add(frame.t, prior, seen, min(sigma, 1.0) ** 2 / 4)
        self.use.observe(frame, self.node)
        garbled = not self._locator.is_plausible(self.node.state.position[0])
        return Step(frame, drive, novelty, self.use.yaw_known, self.node.state, garbled)

    def _at(self, rotation: Floats, position: Floats) -> States:
        return States.at(rotation, position, len(self.factor.anchors))


def _travel(frame: Keyframe, drive: Drive) -> float:
    return COASTING_M_S * frame.dt if drive is Drive.COAST else frame.distance
