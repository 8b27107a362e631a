"""The Max-Sum-Mixture: a mixture's negative log-likelihood as a sum of two squares.

Section IV-B of the paper, after Pfeifer, Lange and Protzel (2021).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ugmm_ros.measurements import Floats

C = 10.0
"""The paper's c, which keeps the second root away from zero."""

_sum, _largest = np.add.reduce, np.maximum.reduce  # over the components


class Cost(NamedTuple):
    """A negative log-likelihood, its derivative by the residual, and its Gauss-Newton curvature."""

    value: Floats
    gradient: Floats
    curvature: Floats


class MaxSumMixture:
    """One mixture for each residual. The first axis of the parameters is the component."""

    def __init__(self, weights: Floats, means: Floats, variances: Floats) -> None:
        self._means, self._precisions = means, 1 / variances
        self._roots = np.sqrt(self._precisions)
        s = weights * self._roots
        self._log_s = np.log(s)
        self._log_zeta = np.log(len(s) * _largest(s) + C)

    def rho(self, r: Floats) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The paper's two-row residual rho(r), and its derivative by r."""
        offset, pull, log_terms = self._terms(r)
        dominant = log_terms.argmax(axis=0) * r.size + np.arange(r.size).reshape(r.shape)
        terms = np.exp(log_terms - log_terms.take(dominant))
        total, slope = _sum(terms), self._roots.take(dominant)
        first = offset.take(dominant) * slope
        second = np.sqrt(2 * (self._log_zeta - self._log_s.take(dominant) - np.log(total)))
        return (first, second), (slope, (_sum(terms * pull) / total - first * slope) / second)

    def second_derivative(self, r: Floats) -> Floats:
        """The true curvature of the cost. It is negative where components vie for a residual."""
        _, pull, log_terms = self._terms(r)
        shares = np.exp(log_terms - _largest(log_terms))
        shares /= _sum(shares)
        spread = pull - _sum(shares * pull)
        return _sum(shares * (self._precisions - spread * spread))

    def _terms(self, r: Floats) -> tuple[Floats, Floats, Floats]:
        offset = r - self._means
        pull = offset * self._precisions
        return offset, pull, self._log_s - 0.5 * offset * pull

    def cost(self, r: Floats) -> Cost:
        """|rho|^2 / 2, shifted to equal -ln p(r) so that different mixtures compare."""
        (first, second), (d_first, d_second) = self.rho(r)
        return Cost(
            0.5 * (first * first + second * second + math.log(2 * math.pi)) - self._log_zeta,
            first * d_first + second * d_second,
            d_first * d_first + d_second * d_second,
        )
