"""What became of each keyframe: for every member, and for one of them as the graph has it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.aids.aid import Aid
from ugmm_ros.estimation.aids.aiding import Use
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import exp_rotations, identity
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, TRANSLATION, VELOCITY, States
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.hypothesis import FRAMES, Hypothesis, Step
from ugmm_ros.estimation.motion.modes import MODES
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.measurements import Floats


class Record(NamedTuple):
    """All members at one keyframe, with only their variances, and their ranks for weights."""

    frame: Keyframe
    members: Members
    leader: int
    inertial: bool
    travel: float
    trust: Floats  # (members, paths) the chance that a path's anchor is sound
    unexplained: float  # the chance that no member is right
    reach_m: float  # how far away the anchors are that are heard
    inflation: float  # of the position's variance, where few anchors are to spare
    aided: dict[Aid, Use]

    def step(self, row: int) -> Step:
        return step_of(self.members, row, self.frame, self.inertial)


def lineage(records: Sequence[Record], row: int) -> list[int]:
    """At each keyframe, the ancestor of this member of the last. Before a reset, the leader."""
    rows = []
    for record in reversed(records):
        rows.append(record.leader if row < 0 else row)
        row = record.members.parent.item(rows[-1])
    return rows[::-1]


def step_of(members: Members, row: int, frame: Keyframe, inertial: bool) -> Step:
    mean, wiring, terms = members.mean[row].copy(), members.wiring[row], np.zeros(SENSOR_TERMS)
    turn, signs, mode = FRAMES[wiring.frame], wiring.body_signs, MODES[members.mode[row]]
    if inertial:
        rotation, terms[links.DRAG_ERROR] = members.rotation[row] * signs, mean[state.DRAG_ERROR]
        terms[links.GYRO_BIAS] = mean[state.GYRO_BIAS] * signs * signs[1]
        terms[links.FORCE_BIAS] = Hypothesis(wiring, mode).force(mean[state.FORCE_BIAS])
    else:
        rotation, terms[links.YAW_DRIFT] = members.rotation[row] @ turn, mean[state.YAW_DRIFT]
        turn = turn @ exp_rotations(mean[None, state.TILT] @ identity(3)[:2])[0]
    corrections = mean.item(state.CLOCK), turn, 1 + mean.item(state.SCALE)
    held = Hypothesis(wiring, mode, *corrections, mean[state.CREEP] @ rotation)
    found = States(rotation[None], mean[None, TRANSLATION], mean[None, VELOCITY])
    return Step(frame, held.drive(frame), held, found, terms)
