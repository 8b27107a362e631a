"""The radios' own noise, which no hypothesis has a say in."""

import math

import numpy as np

from ugmm_ros.estimation.geometry import spread
from ugmm_ros.measurements import Floats, Ints

KEPT, FIRST_GUESSES = 1000, 6  # changes; and how many the setting is worth
RAW_SIGMA_M = 0.025  # no radio's single values are more precise
WHITE_RUNS, SMOOTH_RUNS = 0.38, 0.46  # shares of the changes that go on in the same direction


class NoiseLevel:
    """From how much each pair's innovation differs from its last. A wrong pose cancels in that."""

    def __init__(self, sigma: float) -> None:
        self.sigma, self._first = sigma, sigma
        self._changes, self._slots, self._last = np.empty(0), np.empty(0, np.int64), np.empty(0)
        self._runs = self._turns = 0.0

    def smoothness(self, sigmas: float = 0.0) -> float:
        """From 0 for white noise to 1 for a running mean, less so many standard errors."""
        count = self._runs + self._turns + FIRST_GUESSES
        runs = (self._runs + FIRST_GUESSES / 3) / count - sigmas / 2 / math.sqrt(count)
        return min(max((runs - WHITE_RUNS) / (SMOOTH_RUNS - WHITE_RUNS), 0.0), 1.0)

    @property
    def is_averaged(self) -> bool:
        """Slow errors run on too, but leave the noise as large as it is."""
        return self.sigma < RAW_SIGMA_M and self.smoothness(sigmas=2.0) > 0.5

    def add(self, slots: Ints, innovation: Floats) -> None:
        old, slots = len(self._slots), np.concatenate([self._slots, slots])
        order = slots.argsort(kind="stable")
        slots, values = slots[order], np.concatenate([self._last, innovation])[order]
        changes = (values[1:] - values[:-1]) * (follows := slots[1:] == slots[:-1])
        is_last = np.append(~follows, True)
        is_last[:-1] |= is_last[1:]  # two of each pair, for the change before
        self._slots, self._last, is_new = slots[is_last], values[is_last], order[1:] >= old
        self._changes = np.concatenate([self._changes, changes[follows & is_new]])[-KEPT:]
        signs, kept = changes[1:] * changes[:-1] * is_new[1:], math.exp(-len(innovation) / KEPT)
        self._runs = kept * self._runs + np.count_nonzero(signs > 0)
        self._turns = kept * self._turns + np.count_nonzero(signs < 0)
        if count := len(self._changes):
            seen = max(float(spread(self._changes, core=True)) / math.sqrt(2), 0.005)
            self.sigma = seen * (self._first / seen) ** (FIRST_GUESSES / (FIRST_GUESSES + count))
