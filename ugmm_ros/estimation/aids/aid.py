"""What all aids have in common: the form of their factor, their modes, and their record."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, ROTATION, VELOCITY, States
from ugmm_ros.estimation.tracking.members import GROUND, Members
from ugmm_ros.measurements import Bools, Floats, Rows
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

IDLE, OFF, ON = range(3)  # a member's mode for an aid. From `ON`, they are the aid's own.
SILENT_S, FROZEN_M = 3.0, 1.5  # an aid has failed if it says nothing new for so long and so far
MISFIT_S, MOST_MISFIT = 6.0, 0.25  # or if lately this share of its readings did not fit
RELAPSE_S, NAMED_S = 15.0, 3.0  # a pause doubles if it fails again so soon; a long one is named


@dataclass(frozen=True, eq=False)
class Readings(Rows):
    """Scalars that are linear in the height, the climb, the body's own velocity and the aid's
    term: a scale, the ground's level or a bias. `slopes` has those six columns."""

    value: Floats
    variance: Floats
    slopes: Floats

    @classmethod
    def alike(cls, value: Floats, variance: float, slopes: list[float]) -> Readings:
        return cls(value, np.full(len(value), variance), np.tile(slopes, (len(value), 1)))

    def linearize(self, states: States, term: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The innovations; their slopes by a keyframe, about the world's axes; and by the term."""
        by_height, by_climb, *_, by_term = self.slopes.T
        along = apply(states.rotation, self.slopes[:, 2:5])
        jacobian = np.zeros((len(self), OWN_SIZE))
        jacobian[:, ROTATION], jacobian[:, HEIGHT] = np.cross(along, states.velocity), by_height
        jacobian[:, VELOCITY] = along + np.outer(by_climb, [0, 0, 1])
        predicted = (jacobian[:, VELOCITY] * states.velocity).sum(axis=1) + by_term * term
        return self.value - predicted - by_height * states.position[:, 2], jacobian, by_term


class Aid:
    name, label, cure, learned = "", "", "", ""  # the last names its term in the calibration
    term, sigma, walk = GROUND, 1.0, 0.0  # its column of the state, as it sets in and in 1 s
    novelty = 1.0  # by which its readings weigh the members, since their errors last
    least_score = -math.inf  # a keyframe that all fit worse speaks for having it off
    pause_s = 2.0  # for which it is set aside when it first fails
    heard = _changed = math.inf  # when it last sent anything, and anything new
    is_on_trial = False  # whether it has just come back from a pause
    chances: tuple[float, ...] = (1.0,)  # of its own modes, as it sets in

    def __init__(self, settings: Settings) -> None:
        self._settings, self.column = settings, self.term - GROUND
        self.is_used, self.hindrance, self.failures = False, "", list[float]()
        self.paused_until, self._misfit, self._moved_m = -math.inf, 0.0, 0.0
        self._value, self._place = np.full(1, np.nan), [0.0] * 3

    def hindered(self, frame: Keyframe) -> str:
        """Why it is of no use to this robot, if so."""
        return "the body keeps one height (motion.planar)" * self._settings.motion.planar

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        """Each with a row for every member. The samples' times count from the keyframe."""
        raise NotImplementedError

    def settle(self, members: Members, readings: Readings, is_new: Bools) -> Floats:
        """For each member: the mean, the sigma and the log-chance of a term that begins anew at
        this keyframe. The sigma is 0 where it goes on."""
        level = (members.mean[:, HEIGHT] - readings.value) * readings.slopes[:, 0]
        return np.column_stack([level, self.sigma * is_new, 0 * level])

    def hear(self, samples: Floats, frame: Keyframe, position: Floats) -> bool:
        """Whether these samples are to be used. Noise never repeats."""
        if not len(samples):
            return False
        is_on = getattr(self._settings.aids, self.name)
        self.hindrance = self.hindered(frame) if is_on else f"aids.{self.name} is off"
        if is_fresh := bool((samples[:, 1:] != self._value).any()):
            self._changed, self._place = frame.t, position.tolist()
        self.is_on_trial = frame.t - self.paused_until < RELAPSE_S
        self.heard, self._value = frame.t, samples[-1, 1:]
        self._moved_m = math.dist(position, self._place)
        return is_fresh and not self.hindrance and frame.t > self.paused_until

    def enter(self, misfit: float, frame: Keyframe) -> None:
        """Note the chance that this keyframe's reading was wrong."""
        self._misfit += (misfit - self._misfit) * min(frame.dt / MISFIT_S, 0.1)
        if self._misfit > MOST_MISFIT:
            self.pause_s = 2 * self.pause_s if self.is_on_trial else type(self).pause_s
            self.paused_until, self._misfit = frame.t + self.pause_s, 0.0
            self.failures.append(frame.t)

    def faults(self, t: float) -> list[Finding]:
        causes = {
            "has stopped": t - self.heard > SILENT_S,
            "repeats one value": t - self._changed > SILENT_S and self._moved_m > FROZEN_M,
            "contradicts the other sensors": t < self.paused_until and self.pause_s > NAMED_S,
        }
        cause = next((cause for cause, holds in causes.items() if holds), "")
        text = f"the {self.label} {cause}, so it is not used meanwhile; {self.cure}"
        return [Finding(f"{self.name}_fault", text)] if cause and not self.hindrance else []


def roughness(values: Floats) -> float:
    """The variance of the samples' own noise. Steady motion and one step add nothing to it."""
    return (1.48 * float(np.median(np.abs(np.diff(values, 2))))) ** 2 / 6 if len(values) > 6 else 0
