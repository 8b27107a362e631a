"""Follows the best hypothesis, and gives it up when a rival explains the data better."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.health.judge import Judge, moment
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import BODY_TILT_RAD
from ugmm_ros.estimation.rivals.challenge import challenge
from ugmm_ros.estimation.rivals.examination import SAME_SIGMAS, Explanation, Ranking, examine
from ugmm_ros.estimation.rivals.fit import finished
from ugmm_ros.estimation.rivals.ruling import YAW_FOUND_RAD
from ugmm_ros.estimation.tracking.arbiter import Arbiter, Decision
from ugmm_ros.estimation.tracking.bank import Bank
from ugmm_ros.estimation.tracking.doubt import of_remoteness
from ugmm_ros.estimation.tracking.floor import TakeOff
from ugmm_ros.estimation.tracking.hint import Hint
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.opening import belief_at
from ugmm_ros.estimation.tracking.refitter import Refitter
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.track import Track
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.learner import LEVEL_SIGMAS
from ugmm_ros.results import Finding

SOLVER_ERRORS = (RuntimeError, ValueError, IndexError, ArithmeticError)
RECENT_S, RECENT_STEPS = 20.0, 120
ONSET_S = 4.0  # a sensor that is overruled had been going wrong for at least this long


class Tracker:
    """Solves keyframes one by one. `steps` are the recent ones, which hindsight may yet rewrite."""

    def __init__(self, models: Models) -> None:
        self.models, self.belief = models, models.first_belief()
        self.judge = Judge(models.settings, len(models.anchors))
        self.steps: list[Step] = []
        self.retire: Callable[[Step], None] = lambda step: None  # is given each step, once final
        self.notices: list[str] = []
        self.faults: dict[str, Finding] = {}  # the tracker's own, by code
        self.resets = self.refits = 0
        self._take_off = TakeOff(models.anchors, models.settings)
        self._refitter = Refitter(models)
        self.hypothesis = Hypothesis()
        self.reset(None)

    @property
    def step(self) -> Step | None:
        """The newest, or None while there is no position."""
        return self._track.last if self._track else None

    def reset(self, hint: Hint | None) -> None:
        """Start again, keeping what was learned."""
        self._retire(len(self.steps))
        self._take_off.is_possible &= not self.resets
        self._hint, self.arbiter = hint, Arbiter(self.judge, self.models.settings)
        self._track: Track | None = None
        self.bank: Bank | None = None
        self._job: Iterator[None] | None = None
        self.hypothesis = Hypothesis(self.hypothesis.corrections)
        self.faults.pop("initial_pose", None)
        self.judge.forget()
        if hint is not None:  # the biases were learned against a pose that the user now corrects
            self.belief = self.models.first_belief()

    def take_up(self, inertial: bool, start: Hint | None) -> None:
        """The motion's sensor has sent its first sound message."""
        if is_other := self.models.inertial != inertial:
            self.models.take_up(inertial)
        if start is not None or is_other:
            self.reset(start or self._hint)
            self.belief = self.models.first_belief()

    def restart_clock(self) -> None:
        """Start again on a timeline that begins anew."""
        self.reset(None)
        self._refitter = Refitter(self.models)

    def add(self, frame: Keyframe) -> None:
        """A keyframe's way through the estimator."""
        blank = Step(frame, Drive.COAST, self.hypothesis, self._take_off.climb(frame))
        blank.leapt = self.judge.leap is not None
        self.steps.append(blank)
        try:
            if self._track is None:
                self._begin()
            else:
                step = self._solve(self._track, blank)
                self._judge(step)
                if step.node is not None and not self.judge.is_suspect:
                    self._refitter.add(step.node, self.judge.core)
                if self.arbiter.is_due(step) and self._job is None:
                    self._job = self._reconsider()
        except SOLVER_ERRORS as error:
            self._recover(error)
        old = sum(frame.t - step.frame.t > RECENT_S for step in self.steps[:-12])
        self._retire(0 if self._job else max(old, len(self.steps) - RECENT_STEPS))

    def work(self, stages: int) -> None:
        """Do a little of what is under way: an examination, or else a refit."""
        try:
            if self._job is None and self._refitter.step():
                self.refits += 1
                if self._track is not None:
                    self._track.refresh()
            for _ in range(stages):
                if self._job is not None and next(self._job, True):
                    self._job = None
        except SOLVER_ERRORS as error:
            self._recover(error)

    def doubt(self) -> Floats:
        """A position covariance that spans the rivals which are still alive."""
        assert self.step is not None
        doubt = (
            self.judge.doubt(self.step, self.arbiter.is_confirmed) + self.arbiter.doubt.covariance
        )
        doubt += self.arbiter.suspicion.doubt
        if self.step.remote_doubt is not None:
            doubt += self.step.remote_doubt
        if unchecked := self.arbiter.unchecked:
            doubt += np.diag(
                [unchecked, unchecked, unchecked * (not self.models.settings.motion.planar)]
            )
        if self.arbiter.doubt.flat_site and self.step.state:
            doubt += self.arbiter.height_doubt(self.step, self.step.state.position[0])
        return doubt if self.bank is None else doubt + self.bank.doubt

    def unsettled_doubt(self) -> Floats:
        """The part of `doubt` that waiting has not resolved, and that holds for the whole run."""
        return self.arbiter.doubt.covariance * self.arbiter.is_unsettled

    def finish(self) -> None:
        self._retire(len(self.steps))

    def _solve(self, track: Track, blank: Step) -> Step:
        """In the estimate's track, and in its rivals while there are any."""
        if self.arbiter.retries_imu(blank):
            track.hypothesis = replace(track.hypothesis, trusted=True, placed=True)
        if self.bank is None and track.last and track.last.drive.holds_body:
            self.bank = Bank(track, self.models)
        if self.bank is None:
            self.steps[-1] = track.add(blank, self.judge.level, self.judge.away)
        else:
            self._solve_all(self.bank, blank)
        self._took(self.steps[-1])
        return self.steps[-1]

    def _solve_all(self, bank: Bank, blank: Step) -> None:
        site, before = self.arbiter.doubt.flat_site, self.steps[-2]
        if site is not None and self.arbiter.hands_side_over():
            bank.mirror(site)
        leader = bank.add(blank, self.judge.level, self.judge.away, site)
        count = min(len(leader.steps), len(self.steps)) if self._job is None else 1
        for old, new in zip(self.steps[-count:], leader.steps[-count:], strict=True):
            new.credible, new.side_doubt = old.credible, old.side_doubt
        self.resets += len(leader.steps) > 1 and leader.steps[-2] is not before
        self.steps[-count:], self._track = leader.steps[-count:], leader.track

    def _judge(self, step: Step) -> None:
        """Enter the step's innovations, and hear the rival "UWB alone" if they call for it."""
        if len(step.frame.uwb):
            steps, rival = moment(self.steps), None
            if self.judge.observe(steps) and self.models.settings.solver.watchdog:
                rival = challenge(steps, self.models, self.judge.expected, self.judge.rival)
            self.judge.weigh(step, rival)
            step.credible = self.arbiter.is_sure and not (self.judge.noise or rival)
        self.arbiter.follow(step)
        if not (self.judge.has_ranges or step.drive is Drive.ODOMETRY) and step.state is not None:
            heard = self.models.anchors.positions[self.belief.layout.bias_map.held]
            step.remote_doubt = of_remoteness(step.state.position[0], heard) if len(heard) else None
        is_two_sided = self.arbiter.doubt.is_two_sided or (self.bank and self.bank.two_sided_s)
        if is_two_sided and not step.frame.odometry:
            step.side_doubt = self.doubt()

    def _took(self, step: Step) -> None:
        assert step.node is not None
        self.hypothesis, self.belief = step.hypothesis, step.node.belief

    def _begin(self) -> None:
        """Open a track at the user's pose or where UWB puts the body, or wait."""
        hint, frame, best = self._hint, self.steps[-1].frame, None
        if hint is None or not (frame.odometry or frame.imu) or not hint.is_complete:
            steps, drive = self.arbiter.stretch(self.steps)
            ranking = finished(self._examine(steps, drive, True))
            if ranking is None:
                return
            best = self.arbiter.begin(ranking)
        if hint is None:
            assert best is not None
            belief, prior = belief_at(best, self.belief, self.models, self.judge.level, False), None
        else:
            prior = hint.prior(frame, best, self.hypothesis.corrections)
            belief = self.belief.at(prior)
            self.hypothesis = replace(
                self.hypothesis, yaw_known=bool(frame.odometry or frame.imu), placed=True
            )
            self.arbiter.trust_hint()
            if hint.contradicts_gravity(frame):
                text = (
                    "the initial pose and the odometry or IMU disagree on which way is up; check "
                    "the quaternion's order (x y z w), and that their frames have z up"
                )
                self.faults["axes_mismatch"] = Finding("axes_mismatch", text)
        if best is not None:
            self.judge.noise = max(best.misfit**2 - self.judge.level**2, 0.0)
        track = Track(self.models, self.hypothesis, belief)
        self.steps[-1] = step = track.add(self.steps[-1], self.judge.level)
        step.prior, self._track, self._hint = prior if best is None else None, track, None
        self.resets += 1
        self._took(step)

    def _examine(
        self, steps: Sequence[Step], drive: Drive, search: bool
    ) -> Generator[None, None, Ranking | None]:
        accused = self.judge.anchors.misplaced
        return examine(steps, drive, self.models, self.judge.core, search, accused)

    def _reconsider(self) -> Iterator[None]:
        """Let rivals compete for the recent data, and act on the outcome."""
        steps, drive = self.arbiter.stretch(self.steps)
        ranking = yield from self._examine(steps, drive, self.arbiter.must_search)
        decision = self.arbiter.decide(ranking, steps, drive)
        if decision is Decision.DROP:
            yield from self._drop_sensor()
        elif decision is not None:
            yield from self._adopt(*decision, steps[-1])

    def _drop_sensor(self) -> Iterator[None]:
        """Go back to before the motion's sensor went wrong, and on from there by UWB alone."""
        known, self._take_off.is_possible = self.hypothesis.corrections, False
        known = replace(known, faults=known.faults - {"creep"}, creep=np.zeros(3))
        if not self.arbiter.has_agreed:
            known = replace(known, faults=known.faults - {"scale"}, scale=1.0)
        agreed_at = next((s.frame.t for s in self.steps[::-1] if s.credible), math.inf)
        onset = min(self.steps[-1].frame.t - ONSET_S, agreed_at - ONSET_S / 2)
        first = len(self.steps) - 1
        while first and self.steps[first].frame.t > onset and not self.steps[first].opened:
            first -= 1
        sound = self.steps[first]
        assert sound.node is not None
        hypothesis = Hypothesis(known, trusted=False)
        yield from self._replay(
            Track(self.models, hypothesis, sound.node.belief, sound), first + 1, []
        )

    def _adopt(
        self, best: Explanation, first: Step, hypothesis: Hypothesis, last: Step
    ) -> Iterator[None]:
        """Go through the steps from `first` on again, as `best` explains them up to `last`."""
        row = next(k for k, step in enumerate(self.steps) if step.frame is first.frame)
        afresh = self.arbiter.spoils_calibration(best, self.hypothesis)
        belief = self.models.first_belief() if afresh or first.node is None else first.node.belief
        if best.core < self.judge.core / 2 and self.models.settings.noise.learn_level and afresh:
            self.judge.core = max(best.core, self.judge.core / 8)
            self.models.noise.restart(self.judge.core / LEVEL_SIGMAS)
        if self.arbiter.contradicts_hint(best, self.step):
            text = "UWB contradicts the initial pose, so it was not used; check it"
            self.faults["initial_pose"] = Finding("initial_pose", text)
        known, belief = belief, belief_at(best, belief, self.models, self.judge.level, True)
        if first.drive.holds_body and first.node is not None:  # the fit knows no attitude
            belief = belief.turned(first.node.state.rotation[0], BODY_TILT_RAD / 3, YAW_FOUND_RAD)
        track, steps, level = Track(self.models, hypothesis, belief), [], self.judge.level
        for blank in [step for step in self.steps[row:] if step.frame.t <= last.frame.t]:
            yield
            steps.append(track.add(blank, level))
        end = steps[-1].node
        assert end is not None
        blur = np.eye(3) * level**2 * (not end.disturbance)
        if steps[-1].drive is Drive.ODOMETRY and not best.is_at(end.state.position[0], None, blur):
            # A slip on the way has led it off, and it has shut UWB out since.
            hypothesis = replace(hypothesis, on_floor=False)
            track = Track(
                self.models, hypothesis, belief_at(best, known, self.models, level, False)
            )
            steps[-1] = track.add(last, level)
        if not self.hypothesis.trusted:  # its fault may have lasted into the probation
            kept = _last_apart(self.steps[row:], steps[:-1], level) + 1
            row, steps = row + kept, steps[kept:]
            steps[0].opened = True
        yield from self._replay(track, row, steps)

    def _replay(self, track: Track, first: int, steps: list[Step]) -> Iterator[None]:
        """Let `track`, which has made `steps` from the `first` on, catch up while the present one
        goes on. Then put it in its place."""
        while first + len(steps) < len(self.steps):
            yield
            steps.append(track.add(self.steps[first + len(steps)], self.judge.level))
        for step in steps:
            step.credible = self.arbiter.is_sure and not (step.node and step.node.disturbance)
        self.steps[first:], self._track, self.bank = steps, track, None
        self._refitter.rewind(
            steps[0].frame.t if steps else math.inf, [s.node for s in steps if s.node]
        )
        self.resets += 1
        self.judge.forget()
        self.arbiter.switched()
        self._took(self.steps[-1])

    def _recover(self, error: Exception) -> None:
        """Forget the noise, which is the likeliest cause, and go on from the last good estimate."""
        self.notices.append(f"the solver failed ({type(error).__name__}); its window was rebuilt")
        text = "the solver failed, and was rebuilt; please report it, with the recording"
        self.faults["solver_failure"] = Finding("solver_failure", text)
        self.models.forget_noise()
        self._refitter, last = Refitter(self.models), self.step
        self.belief = self.models.first_belief()
        self.reset(None if last is None else Hint.after_failure(last))

    def _retire(self, count: int) -> None:
        for step in self.steps[:count]:
            self.retire(step)
        del self.steps[:count]


def _last_apart(old: list[Step], new: list[Step], level: float) -> int:
    """The last keyframe at which two tracks have the body in different places, or -1."""
    for row, (one, other) in reversed(list(enumerate(zip(old, new, strict=False)))):
        if one.node is not None and other.node is not None:
            away = (one.node.state.position - other.node.state.position)[0]
            covariance = one.node.position_covariance() + level**2 * np.eye(3)
            if away @ np.linalg.solve(covariance, away) > SAME_SIGMAS**2:
                return row
    return -1
