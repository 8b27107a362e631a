"""What all aids have in common: the form of their factor, their modes, and their record."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, ROTATION, VELOCITY, States
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.measurements import Bools, Floats, Rows
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings

IDLE, OFF, ON = range(3)  # a member's mode for an aid. From `ON`, they are the aid's own.
SILENT_S, FROZEN_M = 3.0, 1.5  # an aid has failed if it says nothing new for so long and so far
MISFIT_S, MOST_MISFIT = 4.0, 0.4  # or if lately this share of its readings fit no member
FIRST_PAUSE_S, PROVEN_S = 2.0, 15.0  # it is then set aside, twice as long if it soon fails again


@dataclass(frozen=True, eq=False)
class Readings(Rows):
    """One scalar each: `value = z * by_height + v_z * by_climb + v_body . by_motion + term *
    by_term`, where the term is the aid's own: a scale, the ground's level, or a bias."""

    value: Floats
    variance: Floats
    by_height: Floats
    by_climb: Floats
    by_motion: Floats
    by_term: Floats

    @classmethod
    def of_height(cls, value: Floats, variance: Floats, since: float) -> Readings:
        """Of the height above the term, `since` the keyframe."""
        one = np.ones(len(value))
        return cls(value, variance * one, one, since * one, np.zeros((len(value), 3)), -one)

    def linearize(self, states: States, term: Floats | float) -> tuple[Floats, Floats]:
        """The innovations, and the predictions' slopes about the world's axes."""
        along, slope = apply(states.rotation, self.by_motion), np.zeros((len(self), OWN_SIZE))
        slope[:, ROTATION], slope[:, HEIGHT] = np.cross(along, states.velocity), self.by_height
        slope[:, VELOCITY] = along + np.outer(self.by_climb, [0, 0, 1])
        moving = (slope[:, VELOCITY] * states.velocity).sum(axis=1)
        predicted = self.by_height * states.position[:, 2] + moving + self.by_term * term
        return self.value - predicted, slope


class Aid:
    name: str
    label: str  # for people
    cure: str
    term: int  # its column in the members' state
    sigma: float  # of that term, as the aid sets in
    walk = 0.0  # of that term, in 1 s
    span: float  # over which a reading that is an outlier may lie
    novelty = 1.0  # an error that lasts counts only by this
    chances: tuple[float, ...] = (1.0,)  # of its own modes, as it sets in

    def __init__(self, settings: Settings) -> None:
        self._settings, self.is_used, self.hindrance = settings, False, ""
        self.paused_until, self._pause_s, self._misfit = -math.inf, FIRST_PAUSE_S, 0.0
        self._heard = self._changed = math.inf
        self._value, self._place, self._moved_m = math.nan, np.zeros(3), 0.0

    def hindered(self, frame: Keyframe) -> str:
        """Why it is of no use to this robot, if so."""
        return "the body keeps one height (motion.planar)" * self._settings.motion.planar

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        """Each with a row for every member. The samples' times count from the keyframe."""
        raise NotImplementedError

    def settle(self, members: Members, readings: Readings, is_new: Bools) -> Floats:
        """For each member: the mean, the sigma and the log-chance of a term that begins anew at
        this keyframe. The sigma is 0 where it goes on."""
        level = (members.mean[:, HEIGHT] - readings.value) * readings.by_height
        return np.column_stack([level, self.sigma * is_new, 0 * level])

    def hear(self, samples: Floats, frame: Keyframe, position: Floats) -> bool:
        """Whether these samples are to be used. Noise never repeats."""
        is_on = getattr(self._settings.aids, self.name)
        self.hindrance = self.hindered(frame) if is_on else f"aids.{self.name} is off"
        if not len(samples):
            return False
        if is_fresh := bool((samples[:, 1:] != self._value).any()):
            self._changed, self._place = frame.t, position.copy()
        self._heard, self._value = frame.t, samples[-1, 1:]
        self._moved_m = math.dist(position, self._place)
        return is_fresh and not self.hindrance and frame.t > self.paused_until

    def enter(self, misfit: float, frame: Keyframe) -> None:
        """Note the chance that this keyframe's reading was wrong."""
        self.is_used = True
        self._misfit += (misfit - self._misfit) * min(frame.dt / MISFIT_S, 0.2)
        if self._misfit > MOST_MISFIT:
            is_relapse = frame.t - self.paused_until < PROVEN_S
            self._pause_s = 2 * self._pause_s if is_relapse else FIRST_PAUSE_S
            self.paused_until, self._misfit = frame.t + self._pause_s, 0.0

    def faults(self, t: float) -> Iterator[Finding]:
        causes = {
            "has stopped": t - self._heard > SILENT_S,
            "repeats one value": t - self._changed > SILENT_S and self._moved_m > FROZEN_M,
            "contradicts the other sensors": t < self.paused_until
            and self._pause_s > FIRST_PAUSE_S,
        }
        for cause in (cause for cause, holds in causes.items() if holds and not self.hindrance):
            text = f"the {self.label} {cause}, so it is not used meanwhile; {self.cure}"
            yield Finding(f"{self.name}_fault", text)


def unused(label: str, cause: str) -> Finding:
    return Finding("unused_stream", f"the {label} is not used: {cause}", Verdict.GOOD)


def roughness(values: Floats) -> float:
    """The variance of the samples' own noise. Steady motion and one step add nothing to it."""
    bends = np.abs(np.diff(values, 2, axis=0))
    return (1.48 * float(np.median(bends))) ** 2 / 6 if len(bends) > 4 else 0.0
