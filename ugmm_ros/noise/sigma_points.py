"""The sigma-point transformation (Julier and Uhlmann, 1996), with kappa = 0."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ugmm_ros.measurements import Floats


def transformed_covariance(
    covariance: Floats, nonlinear: int, function: Callable[[Floats], Floats]
) -> Floats:
    """The covariance of `function(x)` for zero-mean x, for a stack of n covariances (n, d, d).

    `function` maps (n, points, d) to (n, points, m), and must be linear in all but the first
    `nonlinear` entries of x. Only those call for the spread of the sigma points, so a large d
    does not throw them far out.
    """
    size = covariance.shape[-1]
    spread = np.where(np.arange(size) < nonlinear, np.sqrt(nonlinear), 1.0)[:, None]
    points = np.linalg.cholesky(covariance).swapaxes(1, 2) * spread
    values = function(np.concatenate([points, -points], axis=1))
    plus, minus = values[:, :size], values[:, size:]
    odd = (plus - minus) / (2 * spread)
    even = (plus + minus)[:, :nonlinear] / 2
    even = (even - even.mean(axis=1, keepdims=True)) / np.sqrt(nonlinear)
    return odd.swapaxes(1, 2) @ odd + even.swapaxes(1, 2) @ even
