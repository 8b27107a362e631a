"""The table of faults that are linear in the state, and the one test for all of them.

Each is a term whose prior is narrow. How far the data have moved the term within that prior tells
how a wide one would have fared (the Savage-Dickey ratio), and where the body would be then.
"""

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.graph.state import TRANSLATION, YAW
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.biases import Biases
from ugmm_ros.estimation.tracking.level import NoiseLevel
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.measurements import Floats


class Signature(NamedTuple):
    terms: int | slice
    sigma: float  # of each term, given the fault
    odds: float  # that a robot has it, in nats


SIGNATURES = {
    "scale": Signature(state.SCALE, 0.25, -3.0),
    "yaw drift": Signature(state.YAW_DRIFT, 0.03, -4.0),
    "tilt": Signature(state.TILT, 0.15, -4.0),
    "clock": Signature(state.CLOCK, 0.3, -3.0),
}
KNOWN_YAW = 0.3  # with a wider sigma, an error of yaw would pass for a fault
SMOOTHED_NATS, SMOOTHED_S = 6.0, 0.2  # values that a driver has averaged lag, by about so much
ANCHOR_M, ANCHOR_ODDS = 0.6, -4.0  # of each anchor's constant bias
# That several anchors read long; by how many sigmas each must; and how many must be left.
WALL_ODDS, WALLED, LEAST_SOUND = -3.0, 0.4, 4
BLUR = 0.01  # a smaller share of a prior than this may have gone by merging, not by data
ADOPTED = 1.0  # the odds, in nats, at which a member takes a fault for true


class Alternatives(NamedTuple):
    """What each row of the table would make of one member."""

    odds: Floats
    shifts: Floats  # (rows, 3) of the position
    added: Floats  # (rows, 3, 3) to its covariance


class Signatures:
    def __init__(self, biases: Biases, level: NoiseLevel) -> None:
        self._biases, self._level, self._size = biases, level, 0

    def _lay_out(self, size: int) -> None:
        """With a row for each anchor that is held."""
        table, unit = [*SIGNATURES.values()], self._biases.layout.bias_map.amplitudes[0]
        if unit:
            table += [Signature(k, ANCHOR_M / unit, ANCHOR_ODDS) for k in self._biases.constants]
        terms = [np.atleast_1d(np.arange(size)[row.terms]) for row in table]
        rows, self._size = np.repeat(np.arange(len(table)), [len(each) for each in terms]), size
        self._terms, self._groups = np.concatenate(terms), np.eye(len(table))[rows]
        self._wide = np.array([row.sigma**2 for row in table])[rows]
        self._odds = np.array([row.odds for row in table])

    def alternatives(self, members: Members, row: int) -> Alternatives:
        odds, gain, pull = self._test(members[row : row + 1])
        across = members.covariance[row, TRANSLATION][:, self._terms]
        shifts = (across * pull @ self._groups).T
        added = (across * gain * self._groups.T[:, None]) @ across.T
        return Alternatives(odds[0], shifts, added)

    def adopt(self, members: Members) -> None:
        """Each member takes its likeliest fault, if that is likelier than none."""
        odds, gains, pulls = self._test(members)
        for row in (odds.max(axis=1) > ADOPTED).nonzero()[0].tolist():
            one, fault = members[row : row + 1], odds[row].argmax()
            chosen = self._groups[:, fault] > 0
            terms, gain = self._terms[chosen], gains[row, chosen]
            across = one.covariance[0, terms]
            one.move(pulls[row, chosen] @ across)
            one.covariance[0] += across.T * gain @ across
            if state.CLOCK in terms and self._level.is_averaged:
                one.mean[0, state.CLOCK] += SMOOTHED_S
            one.weight[:] += odds[row, fault]
            one.prior[0, terms] = np.maximum(self._wide[chosen], one.variances[0, terms])

    def adopt_wall(self, members: Members, row: int) -> None:
        """Anchors that read long together hide each other, so they are tested together too: the
        two that read longest, the three, and so on. All members go by the one in `row`."""
        held, one, wide = self._biases.constants, members[row : row + 1], self._wide[-1]
        mean, prior = one.mean[0, held], one.prior[0, held]
        terms = held[(mean > WALLED * prior**0.5) & (prior < wide / 2)]
        terms, best, most = terms[np.argsort(-one.mean[0, terms])], held[:0], ADOPTED - WALL_ODDS
        for count in range(2, min(len(terms), len(held) - LEAST_SOUND) + 1):
            (trial := one[[0]]).take_prior(terms[:count], wide, state.MOST_TAKEN)
            if (odds := (trial.weight - one.weight).item()) > most:
                most, best = odds, terms[:count]
        if len(best):
            members.take_prior(best, wide, state.MOST_TAKEN)

    def _test(self, members: Members) -> tuple[Floats, Floats, Floats]:
        """The odds of each row, and the gain of each of its terms."""
        if members.mean.shape[1] != self._size:
            self._lay_out(members.mean.shape[1])
        prior, mean = members.prior[:, self._terms], members.mean[:, self._terms]
        is_open = (prior > 0) & (prior < self._wide / 2)
        lags = (self._terms == state.CLOCK) * self._level.is_averaged
        has_yaw = members.variances[:, YAW, None] < KNOWN_YAW**2
        is_open &= has_yaw | lags | (self._terms >= state.RADIO)
        prior = np.where(is_open, prior, self._wide)
        told = np.maximum(1 - members.variances[:, self._terms] / prior, 0.0)
        mean = mean * told / (told + BLUR)
        kept = prior / self._wide
        left = kept + (1 - kept) * told
        gain = (1 - kept) / (prior * left)
        nats = (np.log(kept / left) + gain * mean**2) / 2 + SMOOTHED_NATS * lags
        odds = np.where(is_open @ self._groups, nats @ self._groups + self._odds, -np.inf)
        return odds, gain, gain * mean
