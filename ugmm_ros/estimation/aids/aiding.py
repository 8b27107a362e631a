"""The aids' way into the filter.

Like odometry, an aid is an input. Its readings weigh the members that use it against each other;
whether those are better than a member that has it off is left to UWB.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.aids.aid import IDLE, OFF, ON, Aid, Readings, unused
from ugmm_ros.estimation.aids.barometer import BarometerAid
from ugmm_ros.estimation.aids.flow import FlowAid
from ugmm_ros.estimation.aids.height import HeightAid
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import OWN, VELOCITY, YAW
from ugmm_ros.estimation.hypotheses.bank import with_yaws
from ugmm_ros.estimation.tracking.members import AID_TERMS, ANY_YAW, GIVEN, GROUND, Members
from ugmm_ros.measurements import Anchors, Bools, Floats
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

SWEEP_S, TELLING_M, OPEN_YAW, FRESH = 10.0, 0.8, 0.45, 0.0
OUTLIERS = 0.02
FAILURE_HZ, RECOVERY_HZ = 0.003, 0.3


class Use(NamedTuple):
    """What each member made of an aid at one keyframe."""

    readings: list[Readings]  # with the variances that it gave them
    begun: Floats  # as from `Aid.settle`


class Aiding:
    def __init__(self, settings: Settings, anchors: Anchors) -> None:
        self._height = HeightAid(settings, anchors)
        self.aids = self._height, FlowAid(settings), BarometerAid(settings)  # as `AID_TERMS`
        self.uses: dict[Aid, Use] = {}  # at the newest keyframe
        self._heard: set[str] = set()
        self._swept, self._knows_yaw = np.zeros(2), False
        self._t = self._branched = -math.inf

    def update(self, members: Members, leader: int, frame: Keyframe) -> None:
        """The members may gain more, at their end."""
        self._t, self.uses = frame.t, {}
        for column, aid in enumerate(self.aids):
            if (samples := frame.aids.get(aid.name)) is None:
                continue
            self._heard.add(aid.name)
            members.mean[members.aids[:, 0] < ON, GROUND] = self._height.floor
            members.variances[:, aid.term] += aid.walk**2 * frame.dt
            samples = np.column_stack([samples[:, 0] - frame.t, samples[:, 1:]])
            if aid.hear(samples, frame, members.position[leader]):
                is_new = _set_in(members, column, aid)
                if readings := aid.read(samples, members, frame):
                    self.uses[aid] = _weigh(members, column, aid, readings, is_new, frame)
            if frame.t < aid.paused_until:
                members.aids[:, column] = IDLE

    @property
    def rests(self) -> bool:
        return self._height in self.uses and len(self.uses[self._height].readings) > 1

    def switched(self, members: Members, leader: int) -> list[Members]:
        """The leader with each of its aids off, by the chance that this one has failed."""
        seconds, self._branched = min(self._t - self._branched, 5.0), self._t
        found = []
        for column in np.flatnonzero(members.aids[leader] >= ON):
            found.append(member := members[[leader]])
            member.aids[0, column] = OFF
            member.weight[:] += math.log(FAILURE_HZ * seconds)
        self._swept *= math.exp(-seconds / SWEEP_S)
        self._swept += members.mean[leader, VELOCITY][:2] * seconds
        self._knows_yaw |= math.hypot(*self._swept) > TELLING_M or members.origin[leader] == GIVEN
        if self.aids[1] in self.uses and not self._knows_yaw:
            found.append(_at_any_yaw(members, leader))
        return found

    def faults(self) -> list[Finding]:
        return [finding for aid in self.aids for finding in aid.faults(self._t)]

    def unused(self) -> Iterator[Finding]:
        for aid in self.aids:
            if aid.name in self._heard and not aid.is_used:
                yield unused(aid.label, aid.hindrance or "it has given no usable reading")

    def learned(self, members: Members, row: int) -> dict[str, float]:
        names = "ground_level_m", "flow_scale_error_ratio", "barometer_level_m"
        terms = zip(names, members.mean[row, AID_TERMS].tolist(), members.aids[row], strict=True)
        return {name: value for name, value, mode in terms if mode >= ON}


def _at_any_yaw(members: Members, leader: int) -> Members:
    """A hover tells nothing of the yaw, though a linearised filter comes to think so."""
    members.variances[:, YAW] = np.maximum(members.variances[:, YAW], OPEN_YAW**2)
    fresh, sideways = members[[leader]], np.arange(VELOCITY.start, VELOCITY.stop - 1)
    fresh.forget(YAW, ANY_YAW)
    fresh.forget(sideways, fresh.variances[:, sideways] + (fresh.mean[:, sideways] ** 2).sum())
    fresh.mean[:, sideways] = 0.0
    fresh.weight[:] -= FRESH
    return with_yaws(fresh, False)


def _set_in(members: Members, column: int, aid: Aid) -> Bools:
    """Put each member that is idle into all of the aid's own modes."""
    idle = np.flatnonzero(members.aids[:, column] == IDLE)
    count, modes = len(members), np.repeat(np.arange(len(aid.chances)), len(idle))
    if len(modes) > len(idle):
        vars(members).update(vars(members[np.r_[:count, np.tile(idle, len(aid.chances) - 1)]]))
    rows = np.r_[idle, count : len(members)]
    members.aids[rows, column] = ON + modes
    members.weight[rows] += np.log(aid.chances)[modes]
    members.prior[rows, aid.term] = 0.0
    return (members.prior[:, aid.term] == 0) & (members.aids[:, column] >= ON)


def _weigh(
    members: Members,
    column: int,
    aid: Aid,
    readings: list[Readings],
    is_new: Bools,
    frame: Keyframe,
) -> Use:
    is_on, term = members.aids[:, column] >= ON, aid.term
    begun = aid.settle(members, readings[0], is_new) * is_on[:, None]
    rows, (means, sigmas, scores) = begun[:, 1] > 0, begun.T.copy()
    members.covariance[rows, term] = members.covariance[rows, :, term] = 0.0
    members.variances[rows, term] = members.prior[rows, term] = sigmas[rows] ** 2
    members.mean[rows, term], misfit = means[rows], 1.0 * (rows & ~is_new)
    for one in readings:
        innovation, slope = one.linearize(members.states, members.mean[:, term])
        across = (slope[:, None] @ members.covariance[:, OWN])[:, 0]
        across += one.by_term[:, None] * members.covariance[:, term]
        variance = (across[:, OWN] * slope).sum(axis=1) + across[:, term] * one.by_term
        variance += one.variance
        fit = np.exp(-(innovation**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
        likelihood = (1 - OUTLIERS) * fit + OUTLIERS / aid.span
        trust, is_read = (1 - OUTLIERS) * fit / likelihood * is_on, np.isfinite(variance)
        members.shift_along(across, trust * innovation / variance, trust / variance)
        scores += aid.novelty * np.log(np.where(is_read, likelihood, 1 / aid.span))
        misfit = np.maximum(misfit, (1 - trust) * is_read)
        one.variance[:] /= trust
    if is_on.any():
        before = np.logaddexp.reduce(members.weight[is_on])
        scores -= np.logaddexp.reduce((members.weight + scores)[is_on]) - before
        members.weight[:] += np.where(is_on, scores, -RECOVERY_HZ * frame.dt)
    if not is_on.any() or np.isfinite(readings[0].variance).any() or misfit[is_on].any():
        shares = np.exp(members.weight - np.logaddexp.reduce(members.weight))
        aid.enter(float(shares @ np.where(is_on, misfit, 1.0)), frame)
    return Use(readings, begun)
