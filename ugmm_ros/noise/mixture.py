"""The one-dimensional Gaussian mixture, theta in the paper."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.measurements import Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """K weights that sum to one, with means and standard deviations in metres."""

    weights: Floats
    means: Floats
    sigmas: Floats

    def log_pdf(self, x: Floats) -> Floats:
        z = (np.asarray(x)[..., None] - self.means) / self.sigmas
        with np.errstate(divide="ignore"):
            terms = np.log(self.weights / self.sigmas) - 0.5 * (z**2 + np.log(2 * np.pi))
        return np.logaddexp.reduce(terms, axis=-1)

    def pdf(self, x: Floats) -> Floats:
        return np.exp(self.log_pdf(x))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        component = rng.choice(len(self.weights), count, p=self.weights)
        return rng.normal(self.means[component], self.sigmas[component])

    def flipped(self) -> Mixture:
        """The mixture of the same pair with its anchors swapped."""
        return Mixture(self.weights, -self.means, self.sigmas)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means)

    @property
    def std(self) -> float:
        return float(np.sqrt(self.weights @ (self.sigmas**2 + (self.means - self.mean) ** 2)))

    def kl_divergence(self, other: Mixture) -> float:
        """KL(self || other) in nats, by quadrature over each of this mixture's components."""
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(101)
        x = self.means[:, None] + self.sigmas[:, None] * nodes
        log_ratio = self.log_pdf(x) - other.log_pdf(x)
        return float(self.weights @ log_ratio @ node_weights / node_weights.sum())
