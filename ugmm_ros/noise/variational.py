"""U-GMM: variational inference for a mixture that is seen through uncertain residuals.

Section IV-C of the paper. Many mixtures are fitted at once; `group` says whose a sample is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ugmm_ros.measurements import Floats, Ints, Rows
from ugmm_ros.noise.mixture import Mixture

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


@dataclass(frozen=True, eq=False)
class Samples(Rows):
    """Residuals r with their variances phi. A sample counts `weight` times."""

    group: Ints
    residual: Floats
    uncertainty: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Belief(Rows):
    """Dirichlet and Gaussian-Wishart parameters, each (groups, K). `inverse_w` is 1 / w."""

    alpha: Floats
    beta: Floats
    m: Floats
    nu: Floats
    inverse_w: Floats

    def expectation(self) -> Mixture:
        """The mixtures theta, one row for each group."""
        weights = self.alpha / self.alpha.sum(axis=-1, keepdims=True)
        return Mixture(weights, self.m, np.sqrt(self.inverse_w / self.nu))

    def after(self, count: Floats, mean: Floats, variance: Floats) -> Belief:
        """The M step: this prior, given N_k, tau-bar_k and S_k."""
        beta = self.beta + count
        spread = count * variance + self.beta * count / beta * (mean - self.m) ** 2
        return Belief(
            self.alpha + count,
            beta,
            (self.beta * self.m + count * mean) / beta,
            self.nu + count,
            self.inverse_w + spread,
        )

    def after_draws(self, mixture: Mixture, count: Floats | float) -> Belief:
        """This prior, as if `count` samples of `mixture` had been seen."""
        return self.after(count * mixture.weights, mixture.means, mixture.sigmas**2)


def fit(samples: Samples, prior: Belief, start: Belief, iterations: int) -> Belief:
    """Alternate the variational E and M steps from `start`."""
    groups, components = prior.alpha.shape
    cell = (samples.group * components + np.arange(components)[:, None]).ravel()

    def total(values: Floats) -> Floats:
        sums = np.bincount(cell, values.ravel(), groups * components)
        return sums.astype(float).reshape(groups, components)

    belief = start
    for _ in range(iterations):
        log_rho, shift, psi = _e_step(samples, belief)
        gamma = np.exp(log_rho - log_rho.max(axis=0))
        gamma *= samples.weight / gamma.sum(axis=0)
        count = total(gamma)
        safe_count = np.maximum(count, 1e-300)
        moved = total(gamma * shift) / safe_count
        variance = total(gamma * (shift * shift + psi)) / safe_count - moved**2
        belief = prior.after(count, belief.m + moved, np.maximum(variance, 0.0))
    return belief


def revive(samples: Samples, prior: Belief, belief: Belief, iterations: int) -> Belief:
    """Escape the local optimum in which one component has died and another covers two modes.

    Splits that other one between the two, and keeps the result for the groups whose ELBO rises.
    The first component, the mixture's core, is left alone.
    """
    counts = belief.alpha - prior.alpha
    groups = np.flatnonzero(counts[:, 1:].min(axis=1, initial=np.inf) < 0.01 * counts.sum(axis=1))
    if not len(groups):
        return belief
    dead, wide = 1 + counts[groups, 1:].argmin(axis=1), 1 + counts[groups, 1:].argmax(axis=1)
    split = belief[np.arange(len(belief))]
    shift = 0.8 * belief.expectation().sigmas[groups, wide]
    for component, sign in ((dead, -1), (wide, 1)):
        for name in ("alpha", "beta", "nu"):
            getattr(split, name)[groups, component] = getattr(belief, name)[groups, wide] / 2
        split.inverse_w[groups, component] = belief.inverse_w[groups, wide] / 5
        split.m[groups, component] = belief.m[groups, wide] + sign * shift
    split = fit(samples, prior, split, iterations)
    worse = elbo(samples, prior, split) <= elbo(samples, prior, belief)
    split.put(worse, belief[worse])
    return split


def elbo(samples: Samples, prior: Belief, belief: Belief) -> Floats:
    """Each group's evidence lower bound, with q(E, Z) at its optimum for `belief`."""
    log_rho = _e_step(samples, belief)[0]
    largest = log_rho.max(axis=0)
    log_evidence = largest + np.log(np.exp(log_rho - largest).sum(axis=0))
    fitted = np.bincount(samples.group, samples.weight * log_evidence, len(prior))
    return fitted - _kl_divergence(belief, prior)


def _e_step(samples: Samples, belief: Belief) -> tuple[Floats, Floats, Floats]:
    """ln varrho_nk, tau_n|k - m_k and psi_n|k, each (K, N), in forms that hold at phi = 0.

    The paper's four expectations in ln varrho add up to ln N(r | m, phi + 1 / (nu w)) and terms
    that do not depend on the sample.
    """
    log_weights, of_nu = _digammas(belief)
    constant = log_weights + (of_nu - np.log(math.pi * belief.nu) - 1 / belief.beta) / 2
    of_groups = np.array([constant.T, belief.m.T, (belief.inverse_w / belief.nu).T])
    constant, m, variance = of_groups.take(samples.group, axis=2)
    offset = samples.residual - m
    widened = variance + samples.uncertainty
    gain = variance / widened
    log_rho = constant - 0.5 * (np.log(widened) + offset * offset / widened)
    return log_rho, gain * offset, gain * samples.uncertainty


def _digammas(belief: Belief) -> tuple[Floats, Floats]:
    """The expected logarithms of the weights, and psi(nu / 2)."""
    alpha, count = belief.alpha, belief.alpha.shape[1]
    found = digamma(np.concatenate([alpha, belief.nu / 2, alpha.sum(axis=1)[:, None]], axis=1))
    return found[:, :count] - found[:, -1:], found[:, count:-1]


def _kl_divergence(q: Belief, p: Belief) -> Floats:
    """KL(q || p) of each group. A one-dimensional Wishart is Gamma(nu / 2, rate 1 / (2 w))."""
    log_weights, of_nu = _digammas(q)
    dirichlet = (q.alpha - p.alpha) * log_weights - _log_gamma(q.alpha) + _log_gamma(p.alpha)
    wishart = (
        (q.nu - p.nu) / 2 * of_nu
        - _log_gamma(q.nu / 2)
        + _log_gamma(p.nu / 2)
        + p.nu / 2 * np.log(q.inverse_w / p.inverse_w)
        + q.nu / 2 * (p.inverse_w / q.inverse_w - 1)
    )
    ratio = p.beta / q.beta
    gauss = 0.5 * (ratio - 1 - np.log(ratio) + p.beta * q.nu / q.inverse_w * (q.m - p.m) ** 2)
    normalisers = _log_gamma(q.alpha.sum(axis=-1)) - _log_gamma(p.alpha.sum(axis=-1))
    return (dirichlet + wishart + gauss).sum(axis=-1) + normalisers


def digamma(x: Floats) -> Floats:
    """psi(x) for x > 0, to 1e-11. Importing scipy's would add a quarter to a replay's time."""
    shifted = x + 8
    u = shifted**-2
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))
    return np.log(shifted) - 0.5 / shifted - series - (1 / (x[..., None] + np.arange(8))).sum(-1)
