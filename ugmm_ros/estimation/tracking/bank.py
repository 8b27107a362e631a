"""Rival tracks, for what only an IMU or several tags can tell: the yaw, the side of level anchors,
and whether rotors spoil the accelerometer."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ugmm_ros.estimation.geometry import wrap, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import OWN, ROTATION, SHARED, TRANSLATION, VELOCITY, States
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import BODY_TILT_RAD, FORCE_BIAS, FORCE_BIAS_SIGMA
from ugmm_ros.estimation.motion.sighter import COASTING_M_S, RESTING_M_S
from ugmm_ros.estimation.rivals.examination import DECISIVE, SAME_YAW_RAD
from ugmm_ros.estimation.rivals.explanations import TURNS
from ugmm_ros.estimation.rivals.fit import loss
from ugmm_ros.estimation.rivals.ruling import YAW_FOUND_RAD
from ugmm_ros.estimation.rivals.site import Site
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.track import Track
from ugmm_ros.measurements import Floats

YAWS, YAW_SIGMA = 4, 0.6
FORGETTING_S = 15.0  # so that a long hover rules nothing out by chance
KEPT_STEPS = 120
TRIAL_S = 8.0  # of motion with a known yaw, for both readings of the accelerometer
MISFIT = 3.0  # the factor on the accelerometer's noise at which the anchors' frame is in doubt
SIDES, SPLIT_PERIOD_S = 3, 1.0
HALF = math.sqrt(2 / math.pi)  # the mean of half a standard normal
HOME_S, ABROAD_NATS_PER_S = 30.0, 1.0  # robots mostly keep to one side of level anchors


@dataclass(eq=False)
class Member:
    track: Track
    evidence: float = 0.0
    home: float = 0.0  # how far above the anchors' plane it has lately been
    steps: list[Step] = field(default_factory=list)

    @property
    def state(self) -> States:
        return self.track.belief.state

    def branch(self, models: Models, belief: Belief, held: Hypothesis | None = None) -> Member:
        """With the same past, and another belief now."""
        track = Track(models, held or self.track.hypothesis, belief, self.track.last)
        return replace(self, track=track, steps=self.steps.copy())


class Bank:
    """The first member is the estimate's own track. Mostly it is the only one."""

    def __init__(self, track: Track, models: Models) -> None:
        self.members, self._models = [Member(track)], models
        self.doubt = np.zeros((3, 3))  # spans the members
        self.two_sided_s = 0.0  # for how long members have been on both sides of the anchors
        self._seeks_yaw, self._tried_thrust = False, track.hypothesis.by_thrust
        self._frames_due, self._frames_gap_s = -math.inf, TRIAL_S
        self._trial_s, self._split_at = 0.0, -math.inf

    def mirror(self, site: Site) -> None:
        """Let each member compete with its image in the anchors' plane."""
        for member in self.members.copy():
            self.members.append(member.branch(self._models, _mirrored(member.track.belief, site)))
            self.members[-1].home *= -1

    def add(self, blank: Step, level: float, away: float, site: Site | None) -> Member:
        """Solve the keyframe in every track, and return the leader. `site` is given if flat."""
        if (last := self.members[0].track.last) is not None:
            self._raise_rivals(last, site)
        dt = blank.frame.dt
        for member in self.members:
            member.steps.append(member.track.add(blank, level, away, member is self.members[0]))
            del member.steps[:-KEPT_STEPS]
            if site is not None:
                height = site.height_of(member.state.position[0])
                member.evidence -= ABROAD_NATS_PER_S * dt * (height * member.home < 0)
                member.home += (height - member.home) * min(dt / HOME_S, 1.0)
        if len(self.members) > 1:
            self._weigh(dt, level)
            self._blend()
        if self._seeks_yaw:
            self._settle_yaw()
        sides = {site.height_of(m.state.position[0]) > 0 for m in self.members} if site else ()
        self.two_sided_s = (self.two_sided_s + dt) * (len(sides) > 1)
        return self.members[0]

    def _blend(self) -> None:
        places = np.array([member.state.position[0] for member in self.members])
        weights = np.exp([member.evidence for member in self.members])
        mean = weights @ places / weights.sum()
        farthest = max(places - mean, key=lambda away: away @ away)
        self.members[0].steps[-1].to_mean = mean - places[0]
        self.doubt = np.outer(farthest, farthest) / 3

    def _raise_rivals(self, last: Step, site: Site | None) -> None:
        models, is_inertial = self._models, last.drive is Drive.IMU
        can_turn = is_inertial or (last.drive.holds_body and len(models.settings.tags.ids) > 1)
        if can_turn and not (self._seeks_yaw or self.members[0].track.hypothesis.yaw_known):
            self._seeks_yaw = True
            self.members = [
                member.branch(models, belief)
                for member in self.members
                for belief in _all_yaws(member.track.belief, member.state.rotation[0])
            ]
        if is_inertial and not self._tried_thrust and last.frame.imu and last.frame.imu.has_rotors:
            self._tried_thrust = True
            self.members += [self._by_thrust(member) for member in self.members]
        # Among level anchors, a z that points down is only their other side.
        # A fresh start alone may beat a track that is astray, so its own frame gets one too.
        faults, groups = (["", *TURNS], 2) if site is None else (["", "mirror"], 1)
        misfits = models.motion_noise.learned[:groups].max() > MISFIT
        if is_inertial and misfits and last.frame.t > self._frames_due and not self._seeks_yaw:
            self._seeks_yaw, self._frames_due = True, last.frame.t + self._frames_gap_s
            self._frames_gap_s *= 2
            self.members += [m for fault in faults for m in self._in_frame(self.members[0], fault)]
        is_due = last.frame.t > self._split_at + SPLIT_PERIOD_S and len(self.members) < SIDES
        if is_inertial and site is not None and is_due:
            leader = self.members[0]
            if halves := _halves(leader.track.belief, site):
                self._split_at = last.frame.t
                self.members[:1] = [leader.branch(models, half) for half in halves]

    def _in_frame(self, member: Member, fault: str) -> list[Member]:
        """The member, if the anchors' frame is mirrored, upside down, or else as it is."""
        belief, held = member.track.belief, member.track.hypothesis
        known, change = held.corrections, TURNS.get(fault, np.eye(3))
        turn = change @ known.turn
        faults = known.faults - set(TURNS) | {name for name in TURNS if (TURNS[name] == turn).all()}
        held = replace(held, corrections=replace(known, faults=faults, turn=turn), yaw_known=False)
        for term, sigma in enumerate(belief.layout.sigmas[: FORCE_BIAS.stop].tolist()):
            belief = belief.relearning(term, 0.0, sigma)
        rotation = change @ member.state.rotation[0] * [1.0, np.linalg.det(change), 1.0]
        belief.covariance[VELOCITY, VELOCITY] += COASTING_M_S**2 / 4 * np.eye(3)  # it is a copy
        beliefs = _all_yaws(belief.turned(rotation, BODY_TILT_RAD / 3, None), rotation)
        member = replace(
            member, evidence=member.evidence - DECISIVE / 4 * bool(faults & set(TURNS))
        )
        return [member.branch(self._models, each, held) for each in beliefs]

    def _by_thrust(self, member: Member) -> Member:
        """The member with the other reading, and free of the tilt and biases that its own gave."""
        belief, held = member.track.belief, member.track.hypothesis
        for term in range(FORCE_BIAS.start, FORCE_BIAS.stop - 1):
            belief = belief.relearning(term, 0.0, FORCE_BIAS_SIGMA)
        if not held.yaw_known:
            up = np.sign(belief.state.rotation[0, 2, 2])
            upright = belief.state.rotation[0] * [1.0, up, up]
            level = yaw_rotation(float(yaw_of(upright))) * [1.0, up, up]
            belief = belief.turned(level, BODY_TILT_RAD / 2, None)
        return member.branch(self._models, belief, replace(held, by_thrust=True))

    def _weigh(self, dt: float, level: float) -> None:
        """Enter the newest innovations, and drop the members that are ruled out or needless."""
        nodes = [member.steps[-1].node for member in self.members]
        is_garbled = all(node and node.disturbance for node in nodes)  # it favours one by chance
        for member, node in zip(self.members, nodes, strict=True):
            if node is not None and (rows := len(node.innovation)) and not is_garbled:
                weight = np.full(rows, min(node.seen.novelty.sum() / rows, 1.0))
                member.evidence -= float(loss(node.innovation, weight, level))
        leader, best = self.members[0], max(member.evidence for member in self.members)
        for member in self.members:
            member.evidence = (member.evidence - best) * math.exp(-dt / FORGETTING_S)
        moves = math.hypot(*leader.state.velocity[0, :2]) > 2 * RESTING_M_S
        self._trial_s += dt * (moves and self._tried_thrust and leader.track.hypothesis.yaw_known)
        is_over = self._trial_s >= TRIAL_S  # a body that flies by its thrust may yet shake more

        def standing(member: Member) -> float:
            is_favoured = member.track.hypothesis.by_thrust if is_over else member is leader
            return member.evidence + DECISIVE / 2 * is_favoured

        ranked = sorted(self.members, key=standing, reverse=True)
        self.members = ranked[:1]
        for member in ranked[1:]:
            is_alive = member.evidence > -DECISIVE
            is_alive &= not is_over or _reads_alike(member, ranked[0])
            if is_alive and not any(_is_same(member, other, level) for other in self.members):
                self.members.append(member)

    def _settle_yaw(self) -> None:
        leader = self.members[0]
        up, covariance = leader.state.rotation[0, 2], leader.track.belief.covariance
        is_narrow = up @ covariance[ROTATION, ROTATION] @ up < (1.5 * YAW_FOUND_RAD) ** 2
        if is_narrow and all(_turn(member, leader) < SAME_YAW_RAD for member in self.members):
            self._seeks_yaw = False
            for member in self.members:
                member.track.hypothesis = replace(member.track.hypothesis, yaw_known=True)


def _turn(one: Member, other: Member) -> float:
    if (one.track.hypothesis.corrections.turn != other.track.hypothesis.corrections.turn).any():
        return math.pi
    return abs(wrap(float(yaw_of(one.state.rotation[0] @ other.state.rotation[0].T))))


def _reads_alike(one: Member, other: Member) -> bool:
    return one.track.hypothesis.by_thrust == other.track.hypothesis.by_thrust


def _is_same(one: Member, other: Member, level: float) -> bool:
    apart = math.dist(one.state.position[0], other.state.position[0])
    is_alike = one.track.hypothesis.yaw_known == other.track.hypothesis.yaw_known
    is_alike &= _reads_alike(one, other)
    return is_alike and _turn(one, other) < SAME_YAW_RAD and apart < 2 * level


def _all_yaws(belief: Belief, rotation: Floats) -> list[Belief]:
    turns = [yaw_rotation(2 * math.pi * k / YAWS) for k in range(YAWS)]
    return [belief.turned(turn @ rotation, None, YAW_SIGMA) for turn in turns]


def _mirrored(belief: Belief, site: Site) -> Belief:
    state = belief.state
    position = site.mirrored(state.position)
    velocity = site.mirrored(state.position + state.velocity) - position
    belief = replace(belief, state=States(state.rotation, position, velocity))
    return belief.turned(state.rotation[0], None, None)


def _halves(belief: Belief, site: Site) -> list[Belief]:
    """Two beliefs that add up to one which reaches through the anchors' plane; else none.

    UWB will soon tell how far from the plane the body is, but not on which side. One Gaussian
    would fall to either.
    """
    state, normal = belief.state, site.normal @ belief.state.rotation[0]
    along = belief.covariance[:, TRANSLATION] @ normal
    sigma = math.sqrt(along[TRANSLATION] @ normal)
    if abs(site.height_of(state.position[0])) > 2 * sigma:
        return []
    shift = HALF * along / sigma
    belief = replace(belief, covariance=belief.covariance - np.outer(shift, shift))
    return [
        replace(belief, state=state.retracted(step[None, OWN]), mean=belief.mean + step[SHARED])
        for step in (shift, -shift)
    ]
