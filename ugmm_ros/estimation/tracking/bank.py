"""Rival tracks, for a yaw or a side of the anchors that only an IMU or several tags can tell."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ugmm_ros.estimation.geometry import wrap, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import ROTATION, States
from ugmm_ros.estimation.rivals.examination import DECISIVE, SAME_YAW_RAD
from ugmm_ros.estimation.rivals.fit import loss
from ugmm_ros.estimation.rivals.site import Site
from ugmm_ros.estimation.tracking.arbiter import YAW_FOUND_RAD
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.track import Track
from ugmm_ros.measurements import Floats

YAWS, YAW_SIGMA = 4, 0.6
FORGETTING_S = 15.0  # so that a long hover rules nothing out by chance
KEPT_STEPS = 120


@dataclass(eq=False)
class Member:
    track: Track
    evidence: float = 0.0
    steps: list[Step] = field(default_factory=list)

    @property
    def state(self) -> States:
        return self.track.belief.state


class Bank:
    """The first member is the estimate's own track. `site` is given if its side is in doubt."""

    def __init__(self, track: Track, models: Models, site: Site | None) -> None:
        belief, last = track.belief, track.last
        beliefs = [belief]
        if not track.hypothesis.yaw_known:
            turns = [yaw_rotation(2 * math.pi * k / YAWS) for k in range(YAWS)]
            beliefs = [
                belief.turned(turn @ belief.state.rotation[0], None, YAW_SIGMA) for turn in turns
            ]
        if site is not None:
            beliefs += [_mirrored(each, site) for each in beliefs]
        self.members = [Member(Track(models, track.hypothesis, each, last)) for each in beliefs]

    def add(self, blank: Step, level: float, away: float) -> Member:
        """Solve the keyframe in every track. Returns the one that leads now."""
        for member in self.members:
            member.steps.append(step := member.track.add(blank, level, away))
            del member.steps[:-KEPT_STEPS]
            member.evidence *= math.exp(-step.frame.dt / FORGETTING_S)
            if step.node is not None and (rows := len(step.node.innovation)):
                weight = np.full(rows, min(step.node.seen.novelty.sum() / rows, 1.0))
                member.evidence -= float(loss(step.node.innovation, weight, level))
        leader = self.members[0]
        ranked = sorted(self.members, key=lambda m: -m.evidence - DECISIVE / 2 * (m is leader))
        self.members = ranked[:1]
        for member in ranked[1:]:
            is_alive = member.evidence > ranked[0].evidence - DECISIVE
            if is_alive and not any(_is_same(member, other, level) for other in self.members):
                self.members.append(member)
        self._settle_yaw()
        return ranked[0]

    def doubt(self) -> Floats:
        """A covariance that spans the farthest rival."""
        away = np.array(
            [m.state.position[0] - self.members[0].state.position[0] for m in self.members]
        )
        farthest = away[(away * away).sum(axis=1).argmax()]
        return np.outer(farthest, farthest) / 3

    def _settle_yaw(self) -> None:
        leader = self.members[0]
        up, covariance = leader.state.rotation[0, 2], leader.track.belief.covariance
        is_narrow = up @ covariance[ROTATION, ROTATION] @ up < (1.5 * YAW_FOUND_RAD) ** 2
        if is_narrow and all(_turn(member, leader) < SAME_YAW_RAD for member in self.members):
            for member in self.members:
                member.track.hypothesis = replace(member.track.hypothesis, yaw_known=True)


def _turn(one: Member, other: Member) -> float:
    return abs(wrap(float(yaw_of(one.state.rotation[0] @ other.state.rotation[0].T))))


def _is_same(one: Member, other: Member, level: float) -> bool:
    apart = math.dist(one.state.position[0], other.state.position[0])
    return _turn(one, other) < SAME_YAW_RAD and apart < 2 * level


def _mirrored(belief: Belief, site: Site) -> Belief:
    state = belief.state
    position = site.mirrored(state.position)
    velocity = site.mirrored(state.position + state.velocity) - position
    belief = replace(belief, state=States(state.rotation, position, velocity))
    return belief.turned(state.rotation[0], None, None)
