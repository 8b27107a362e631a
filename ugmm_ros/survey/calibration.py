"""The prior on the sensors' terms, whose two scales alone decide the site's size from ranges."""

from __future__ import annotations

import numpy as np

from ugmm_ros.measurements import Floats, Ints

# Most radios are true to a percent, and the others far from it. In units of batch's one sigma.
SCALE_WEIGHTS, SCALE_SIGMAS = np.array([0.6, 0.4]), np.array([0.25, 1.25])
SHARED_BY_WALKS = 0.5  # of the variance of the odometry's scale: it is the same sensor


class CalibrationPrior:
    """Over the joint vector, which is scaled by its prior spreads. `scale` is the ranges'."""

    def __init__(self, size: int, free: Ints, scale: int) -> None:
        self.information, self.scale = np.eye(size), scale
        self.information[free, free] = 0.0
        self._precision, self._pull = 1.0, 0.0  # the Gaussian that stands for the scale's mixture

    def join_scales(self, rows: Ints, odometry_sigma: float, range_sigma: float) -> None:
        """`rows` scale the odometry to UWB's metre. What is known is its scale to the true one."""
        if not (sigma := np.hypot(odometry_sigma, range_sigma)):
            return
        true_scale = np.zeros((len(rows), len(self.information)))
        true_scale[np.arange(len(rows)), rows], true_scale[:, self.scale] = sigma, -range_sigma
        alike = SHARED_BY_WALKS + (1 - SHARED_BY_WALKS) * np.eye(len(rows))
        covariance = alike * max(odometry_sigma, 1e-4) ** 2
        self.information[rows, rows] = 0.0
        self.information += true_scale.T @ np.linalg.solve(covariance, true_scale)

    def cost(self, vector: Floats) -> float:
        return float(vector @ self.information @ vector / 2 - self._pull * vector[self.scale])

    def gradient(self, vector: Floats) -> Floats:
        gradient = self.information @ vector
        gradient[self.scale] -= self._pull
        return gradient

    def learn_scale(self, mean: Floats, covariance: Floats) -> None:
        """Expectation propagation: give the posterior the moments that the mixture would."""
        variance = covariance[self.scale, self.scale]
        known, pull = 1 / variance - self._precision, mean[self.scale] / variance - self._pull
        variances = 1 / (max(known, 0.0) + SCALE_SIGMAS**-2)
        means = variances * pull
        evidence = np.log(SCALE_WEIGHTS * np.sqrt(variances) / SCALE_SIGMAS) + means * pull / 2
        shares = np.exp(evidence - np.logaddexp.reduce(evidence))
        centre = shares @ means
        precision = max(1 / (shares @ (variances + (means - centre) ** 2)) - known, 0.1)
        self.information[self.scale, self.scale] += precision - self._precision
        self._precision, self._pull = precision, centre * (precision + known) - pull
