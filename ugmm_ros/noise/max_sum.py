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


class Cost(NamedTuple):
    """A negative log-likelihood, its derivative by the residual, and its Gauss-Newton curvature."""

    value: Floats
    gradient: Floats
    curvature: Floats


class MaxSumMixture:
    """One mixture for each residual. The first axis of the parameters is the component."""

    def __init__(self, weights: Floats, means: Floats, variances: Floats) -> None:
        self._means = means
        self._precisions = 1 / variances
        s = weights * np.sqrt(self._precisions)
        self._log_s = np.log(s)
        self._log_zeta = np.log(len(s) * s.max(axis=0) + C)

    def rho(self, r: Floats) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The paper's two-row residual rho(r), and its derivative by r."""
        offset, pull, log_terms = self._terms(r)
        dominant = log_terms.argmax(axis=0).ravel() * r.size + np.arange(r.size)
        log_largest, dominant_offset, dominant_precision = (
            x.take(dominant).reshape(r.shape) for x in (log_terms, offset, self._precisions)
        )
        terms = np.exp(log_terms - log_largest)
        total = terms.sum(axis=0)
        slope = np.sqrt(dominant_precision)
        first = dominant_offset * slope
        log_dominant_s = self._log_s.take(dominant).reshape(r.shape)
        second = np.sqrt(2 * (self._log_zeta - log_dominant_s - np.log(total)))
        mean_pull = (terms * pull).sum(axis=0) / total
        return (first, second), (slope, (mean_pull - first * slope) / second)

    def second_derivative(self, r: Floats) -> Floats:
        """The true curvature of the cost. It is negative where components vie for a residual."""
        _, pull, log_terms = self._terms(r)
        shares = np.exp(log_terms - log_terms.max(axis=0))
        shares /= shares.sum(axis=0)
        spread = (pull - (shares * pull).sum(axis=0)) ** 2
        return (shares * (self._precisions - spread)).sum(axis=0)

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
