"""Follows all hypotheses, keyframe by keyframe."""

import math
from collections.abc import Callable

import numpy as np

from ugmm_ros.estimation.aids.aiding import Aiding
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import PosePrior
from ugmm_ros.estimation.hypotheses import bank
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords
from ugmm_ros.estimation.hypotheses.heights import Heights
from ugmm_ros.estimation.hypotheses.hint import Hint
from ugmm_ros.estimation.hypotheses.integrity import Integrity, Monitor
from ugmm_ros.estimation.hypotheses.proposer import Proposer
from ugmm_ros.estimation.hypotheses.signatures import Signatures
from ugmm_ros.estimation.motion.hypothesis import Step, Wiring
from ugmm_ros.estimation.tracking.level import NoiseLevel
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.prediction import predict
from ugmm_ros.estimation.tracking.radio import Observation, Radio
from ugmm_ros.estimation.tracking.refitter import Refitter
from ugmm_ros.estimation.tracking.step import Record
from ugmm_ros.noise.model import NoiseModel

SOLVER_ERRORS = (np.linalg.LinAlgError, FloatingPointError)
SUPPORTED = 3.0  # nats of support, below which a sensor is not blamed
BRANCH_S = 0.6  # between two rounds of new hypotheses; none arises while no UWB could test it
JUMP_M = 0.5  # a change of leader that moves the pose further is a reset


class Tracker:
    def __init__(self, models: Models) -> None:
        self.models, self.belief, self.wiring = models, models.first_belief(), Wiring()
        self.journal: Callable[[Record], None] = lambda *_: None
        self.resets = self.failures = 0
        self.hint: Hint | None = None  # as given at the last reset
        self.heights = Heights(models.anchors, models.settings)
        self.anchors, self.refitter = AnchorRecords(models.anchors), Refitter(models)
        self.members: Members | None = None
        self.reset(None)

    def reset(self, hint: Hint | None) -> None:
        """Start again. The mixtures stay, and so do the biases unless a pose is given: they were
        learned against one that the user now corrects."""
        self.finish()
        self.heights.from_floor *= not self.resets
        self.belief = self.models.first_belief() if hint and hint.is_sure else self.belief
        self._radio = Radio(self.models, self.belief, self.anchors)
        self._proposer = Proposer(self.models, self.heights, self.anchors, self._radio)
        self.recent = self._proposer.search.recent
        self._signatures = Signatures(self._radio.biases, self.models.level)
        self.monitor = Monitor(self.models, self.anchors)
        self.hint, self.members, self.leader, self._branched = hint, None, 0, -math.inf
        self.began: Keyframe | None = None
        self.step: Step | None = None  # the leader's at the newest keyframe
        self.aiding = Aiding(self.models.settings, self.models.anchors)
        self.anchors.clear()

    def take_up(self, inertial: bool, start: Hint | None) -> None:
        """The motion's sensor has sent its first sound message."""
        if is_other := self.models.inertial != inertial:
            self.finish()
            self.models.inertial = inertial
            self.belief = self.models.first_belief()
        if start is not None or is_other:
            self.reset(start or (None if self.began else self.hint))

    def add(self, frame: Keyframe) -> None:
        """A keyframe's way through the estimator."""
        self._proposer.search.add(frame)
        self.heights.watch(frame)
        try:
            if self.members is None:
                self._begin(frame)
            else:
                predict(self.members, frame, self.models)
            if (members := self.members) is not None:
                self.journal(self._record(members, frame, self._update(members, frame)))
                if len(frame.uwb) and frame.t - self._branched >= BRANCH_S:
                    self._branch(members, frame)
        except SOLVER_ERRORS:
            self._recover()

    def work(self) -> None:
        """One stage of the refit, if that is under way or due."""
        try:
            if self.members is not None:
                self.refitter.step(self.members.parent.item(self.leader))
        except SOLVER_ERRORS:
            self._recover()

    def finish(self) -> None:
        """Keep what the leader has learned, and report the residuals that are still waiting."""
        if self.members is not None:
            self.belief = self.learned()
            self.refitter.finish(self.members.parent.item(self.leader))

    def learned(self) -> Belief:
        members, biases = self.members, self._radio.biases
        return self.belief if members is None else biases.lasting(members, self.leader)

    def noise_model(self) -> NoiseModel:
        return self.models.noise.model(self.learned().bias_map)

    @property
    def start(self) -> PosePrior | None:
        """The pose that the user gave, at the keyframe that `began` the track."""
        hint, frame = self.hint, self.began
        return hint.prior(frame, self.wiring) if hint and frame and hint.suffices(frame) else None

    def _begin(self, frame: Keyframe) -> None:
        self.members = self._proposer.first(frame, self.hint, self.wiring)
        if self.members is not None:
            self.leader, self.began = int(self.members.weight.argmax()), frame
            self.monitor.begin(is_given=self.start is not None)
            self.resets += 1

    def _update(self, members: Members, frame: Keyframe) -> Observation:
        row = self.leader
        self.aiding.update(members, row, frame)
        observation = self._radio.observe(members, row, frame, self.aiding.height.rests)
        self.heights.constrain(members)
        members.count_time(frame, self.monitor.support > SUPPORTED)
        return observation

    def _record(self, members: Members, frame: Keyframe, observation: Observation) -> Record:
        weighed, old = self.heights.weighed(members), self.leader
        if not math.isfinite(weighed.ranks.sum() + members.mean.sum()):
            raise FloatingPointError("the estimate is not finite")
        self.leader = row = int(weighed.ranks.argmax())
        moved = math.dist(members.position[old], members.position[row])
        self.resets += self.step is not None and moved > JUMP_M
        self.monitor.follow(members, old, row, observation)
        faults = self._signatures.alternatives(members, row)
        self.integrity: Integrity = self.monitor.integrity(members, weighed, row, faults)
        total = np.logaddexp.reduce(weighed.ranks)
        kept, told = members.summary(weighed.ranks - total), (observation.travel, observation.trust)
        doubt = self.monitor.unexplained, self.monitor.reach_m, self.monitor.inflation
        record = Record(frame, kept, row, self.models.inertial, *told, *doubt, self.aiding.uses)
        self.step, self.wiring = record.step(row), members.wiring[row]
        self.refitter.add(record, observation)
        if frame is self.began:  # which needs no link to it
            self.step = self.step._replace(drive=self.step.hypothesis.drive(frame, first=True))
        members.weight[:] -= total
        members.parent[:], members.jumped[:] = np.arange(len(members)), False
        return record

    def _branch(self, members: Members, frame: Keyframe) -> None:
        self._branched = frame.t
        if self.models.settings.solver.watchdog:
            self._signatures.adopt(members)
            self._signatures.adopt_wall(members, self.leader)
        self._radio.biases.learn_spreads(members, self.leader, frame.t, self.models.level.sigma)
        twins = self.heights.from_the_floor(members, frame)
        others = self._proposer.others(members, self.leader, frame, self.monitor)
        others += self.aiding.switched(members, self.leader)
        first_new = len(members) + sum(map(len, twins))
        self.heights.note(members := Members.concatenate([members, *twins, *others]))
        self.members = bank.reduced(members, self.heights.weighed(members).ranks, first_new)
        self.leader = 0

    def _recover(self) -> None:
        """Forget the noise, which is the likeliest cause, and search anew. Nothing is confirmed."""
        self.failures += 1
        self.members, self.belief = None, self.models.first_belief()
        self.models.forget_noise()
        self.refitter.restart()
        self.anchors = AnchorRecords(self.models.anchors)
        self.models.level = NoiseLevel(self.models.settings.noise.sigma)
        self.reset(None)
