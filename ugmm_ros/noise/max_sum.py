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

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_sum, _largest = np.add.reduce, np.maximum.reduce  # over the components


class Cost(NamedTuple):
    """A negative log-likelihood, its derivative by the residual, and the curvature to step by."""

    value: Floats
    gradient: Floats
    curvature: Floats


class MaxSumMixture:
    """One mixture for each residual. The first axis of the parameters is the component."""

    def __init__(self, weights: Floats, means: Floats, variances: Floats) -> None:
        self._means, self._precisions = means, 1 / variances
        s = weights * np.sqrt(self._precisions)
        self._log_s = np.log(s)
        self._log_zeta = np.log(len(s) * _largest(s) + C)

    def cost(self, r: Floats, least: float | None = None, last: slice = slice(None)) -> Cost:
        """|rho(r)|^2 / 2 for the paper's two-row residual rho, shifted to equal -ln p(r).

        Its first row is the dominant component's whitened residual, and its second the root of
        what the others add. The curvature is Gauss-Newton's on rho, which counts a residual between
        two components as a sure member of one. Given `least`, it is the true curvature instead,
        which may be negative there, but at least that share of Gauss-Newton's; `last`
        limits this to a part of the last axis.
        """
        offset = r - self._means
        pull = offset * self._precisions
        log_terms = self._log_s - 0.5 * offset * pull
        dominant = log_terms.argmax(axis=0) * r.size + np.arange(r.size).reshape(r.shape)
        largest = log_terms.take(dominant)
        terms = np.exp(log_terms - largest)
        total = _sum(terms)
        log_total, gradient = np.log(total), _sum(terms * pull) / total
        second_squared = 2 * (self._log_zeta - self._log_s.take(dominant) - log_total)
        squares = (pull - gradient) ** 2
        curvature = self._precisions.take(dominant) + squares.take(dominant) / second_squared
        if least is not None:
            true = _sum(terms * (self._precisions - squares)) / total
            curvature[..., last] = np.maximum(true, least * curvature)[..., last]
        return Cost(_LOG_ROOT_2PI - largest - log_total, gradient, curvature)
