"""Fits many candidates at once to a sample of recent UWB, and weighs each by its evidence.

In a candidate, the body follows a reference (the odometry, or the estimate's own track), turned
and scaled, plus a random walk through a few knots. Candidates differ in where they start from, and
in which terms their priors leave free. The noise is Student's t with two degrees of freedom, as
wide as a candidate needs.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ugmm_ros.estimation.geometry import apply, exp_rotations, identity, inverse, solve, spread
from ugmm_ros.measurements import Floats, Ints, Rows

# The terms of a candidate. Its knots follow, the newest first.
TILT, YAW, SCALE, CLOCK, CREEP, SHIFT = slice(0, 2), 2, 3, 4, slice(5, 8), slice(8, 11)
RANGE_OFFSET, RANGE_SCALE, TERMS = 11, 12, 13
TURN, NOW = slice(0, 3), slice(TERMS, TERMS + 3)
FIXED = 1e-5  # the sigma of a term that is not free
GROSS = 3.5  # times the core
_T = TypeVar("_T")
_SPREAD = 1.21  # of that noise, over its scale
_GOLDEN = 0.6180339887


@dataclass(frozen=True, eq=False)
class Sample(Rows):
    """Measurements, with where the reference has the body then, relative to now."""

    age: Floats
    a: Ints  # -1 for a two-way range
    b: Ints
    value: Floats
    body: Floats
    arm: Floats  # the tag from the body, which no scale applies to
    rate: Floats  # the tag's velocity
    weight: Floats

    def thinned(self, most: int) -> Sample:
        """Rows of equal weight, drawn evenly; the draws' jitter keeps clear of the pairs' turns."""
        total = np.cumsum(self.weight)
        count = min(most, 4 * len(self))
        draws = np.arange(count)
        rows = self[total.searchsorted((draws + draws * _GOLDEN % 1) * (total[-1] / count))]
        rows.weight[:] = total[-1] / count
        return rows


@dataclass(frozen=True, eq=False)
class Candidates(Rows):
    knots: Floats  # (n, knots, 3)
    centre: Floats  # (n, 3) of the prior on the newest knot
    reach: Floats  # (n, 3) its sigmas
    biases: Floats  # (n, anchors)
    matrix: Floats  # (n, 3, 3) turns and scales the reference
    terms: Floats  # (n, TERMS); `matrix` and `points` have theirs in them already
    centres: Floats  # (n, TERMS) of the priors
    sigmas: Floats  # (n, TERMS)
    walk: Floats  # (n, knots - 1, 3) variance of the step between knots
    sign: Floats  # of TDOA
    points: Floats  # (n, anchors, 3) of the sample's anchors
    shifted: Ints  # the one that `SHIFT` moves
    penalty: Floats  # minus the logarithm of the prior probability


@dataclass(frozen=True, eq=False)
class Fits(Rows):
    evidence: Floats  # in nats, with the penalty
    loss: Floats  # of the measurements alone
    misfit: Floats  # the noise's sigma that the residuals ask for
    residual: Floats
    covariance: Floats


def loss(residual: Floats, weight: Floats, sigma: Floats | float) -> Floats:
    """The negative log-likelihood of noise with this `spread`."""
    return -np.log(_student(residual, np.asarray(sigma)[..., None])[0]) @ weight


def _student(residual: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The density but for a constant, and each residual's weight in least squares."""
    scale = sigma / _SPREAD
    share = 1 / (1 + (residual / scale) ** 2 / 2)
    return share * np.sqrt(share) / scale, 1.5 * share / scale**2


def _noise(residual: Floats, level: float, annealing: float) -> tuple[Floats, Floats]:
    """`_student`, as wide as the residuals' core. Where many lie far out, so is a second one."""
    sizes, rows = np.sort(np.abs(residual), axis=1), residual.shape[1]
    core = np.maximum(annealing * 2.32 * sizes[:, rows // 3, None], level)
    density, weight = _student(residual, core)
    wide = sizes[:, 4 * rows // 5, None] / 1.28
    if (is_gross := wide > GROSS * core).any():
        other, other_weight = _student(residual, np.where(is_gross, wide, core))
        weight = (density * weight + other * other_weight) / (density + other)
        density = (density + other) / 2
    return density, weight


class Fitter:
    """`ages` are the knots', rising from 0. `level` is the least noise to reckon with.

    Each of so many `anchors` has a bias of `bias_sigma`; with none, there are no biases.
    """

    def __init__(
        self, sample: Sample, ages: Floats, level: float, anchors: int = 0, bias_sigma: float = 1.0
    ) -> None:
        self.sample, self.ages = sample, ages
        self._level, self._bias_sigma, self._anchors = level, bias_sigma, anchors
        self._knots = slice(TERMS, TERMS + 3 * len(ages))
        column = np.arange(anchors)[:, None]
        self._incidence = (sample.b == column) * 1.0 - (sample.a == column)
        self._basis = np.stack([np.interp(sample.age, ages, hat) for hat in identity(len(ages))], 1)
        self._hats = np.ascontiguousarray(self._basis.T, np.float32)
        self._is_range = sample.a < 0
        self._steps = np.diff(identity(len(ages)), axis=0, prepend=0.0)

    def fit(self, found: Candidates, iterations: int) -> Generator[None, None, Fits]:
        """Gauss-Newton, on `found` in place. Yields often, so that a caller can spread the work."""
        information, log_prior = self._prior(found)
        for iteration in range(iterations + 1):
            residual, jacobian = self._linearize(found)
            # A width that follows the misfit anneals by itself.
            density, weight = _noise(residual, self._level, 0.8 if iteration < iterations else 1.0)
            weight *= self.sample.weight
            weighted = jacobian * weight[:, None].astype(np.float32)
            hessian = weighted @ jacobian.swapaxes(1, 2) + information
            knots = (found.knots - found.centre[:, None]).reshape(len(found), -1)
            biases = found.biases[:, : self._anchors]
            off = np.concatenate([found.terms - found.centres, knots, biases], axis=1)
            off[:, YAW] = 0.0  # any is as likely
            pull = apply(information, off)
            if iteration == iterations:
                break
            step = solve(hessian, (apply(weighted, residual.astype(np.float32)) - pull)[..., None])[
                ..., 0
            ]
            self._move(found, step)
            yield
        losses = -np.log(density) @ self.sample.weight
        occam = (np.linalg.slogdet(hessian)[1] - log_prior + (off * pull).sum(axis=1)) / 2
        evidence = np.nan_to_num(-losses - occam - found.penalty, nan=-np.inf)
        return Fits(evidence, losses, spread(residual), residual, inverse(hessian))

    def residuals(self, found: Candidates) -> Floats:
        return self._linearize(found, False)[0]

    def _prior(self, found: Candidates) -> tuple[Floats, Floats]:
        """The information matrices, and their logarithmic determinants."""
        n = len(found)
        variances = np.concatenate([found.reach[:, None] ** 2, found.walk], axis=1)
        end = self._knots.stop
        information = np.zeros((n, end + self._anchors, end + self._anchors))
        diagonal = np.einsum("nii->ni", information)
        diagonal[:, :TERMS], diagonal[:, end:] = found.sigmas**-2, self._bias_sigma**-2
        for axis in range(TERMS, TERMS + 3):
            chain = (self._steps.T / variances[:, None, :, axis - TERMS]) @ self._steps
            information[:, axis:end:3, axis:end:3] = chain
        return information, -2 * np.log(found.sigmas).sum(axis=1) - np.log(variances).sum((1, 2))

    def _linearize(self, found: Candidates, with_jacobian: bool = True) -> tuple[Floats, Floats]:
        """Residuals (n, rows), and the predictions' Jacobians (n, variables, rows)."""
        sample, terms, is_range = self.sample, found.terms, self._is_range
        rate = found.matrix @ sample.rate.T
        turned = found.matrix @ sample.body.T - terms[:, CLOCK, None, None] * rate
        scale = np.sqrt((found.matrix[:, 0] ** 2 + found.matrix[:, 2] ** 2).sum(axis=1) / 2)
        scaled, turned = turned, turned + found.matrix @ sample.arm.T / scale[:, None, None]
        tag = found.knots.swapaxes(1, 2) @ self._basis.T + turned
        tag -= terms[:, CREEP, None] * sample.age
        points = found.points.swapaxes(1, 2)
        from_a, from_b = tag - points.take(sample.a, axis=2), tag - points.take(sample.b, axis=2)
        to_a, to_b = (np.sqrt((x * x).sum(axis=1) + 1e-12) for x in (from_a, from_b))
        stretch = terms[:, RANGE_OFFSET, None] + terms[:, RANGE_SCALE, None] * to_b
        value = np.where(
            is_range, sample.value - stretch, found.sign[:, None] * sample.value + to_a
        )
        value -= found.biases[:, : self._anchors] @ self._incidence
        if not with_jacobian:
            return value - to_b, value
        from_a *= (~is_range / to_a)[:, None]
        from_b /= to_b[:, None]
        direction, n = from_b - from_a, len(found)
        jacobian: np.ndarray = np.empty(
            (n, self._knots.stop + self._anchors, len(sample)), np.float32
        )
        jacobian[:, self._knots.stop :] = self._incidence
        for axis, (i, j) in enumerate(((1, 2), (2, 0), (0, 1))):
            jacobian[:, axis] = turned[:, i] * direction[:, j] - turned[:, j] * direction[:, i]
        jacobian[:, SCALE] = np.einsum("nim,nim->nm", scaled, direction)
        jacobian[:, CLOCK] = -np.einsum("nim,nim->nm", rate, direction)
        jacobian[:, CREEP] = direction * -sample.age
        shifted = found.shifted[:, None, None]
        jacobian[:, SHIFT] = from_a * (sample.a == shifted) - from_b * (sample.b == shifted)
        jacobian[:, RANGE_OFFSET], jacobian[:, RANGE_SCALE] = is_range, is_range * to_b
        for axis in range(3):
            along = direction[:, None, axis].astype(np.float32)
            np.multiply(self._hats, along, out=jacobian[:, TERMS + axis : self._knots.stop : 3])
        return value - to_b, jacobian

    def _move(self, found: Candidates, step: Floats) -> None:
        """Steps are cut to a size at which the linearisation still says something."""
        knots = step[:, self._knots].reshape(found.knots.shape)
        size = np.maximum(
            np.linalg.norm(step[:, : SCALE + 1], axis=1) / 0.7,
            np.linalg.norm(knots, axis=2).max(axis=1) / (found.reach.max() / 2),
        )
        step /= np.maximum(size, 1.0)[:, None]
        found.knots[:] += step[:, self._knots].reshape(found.knots.shape)
        found.biases[:, : self._anchors] += step[:, self._knots.stop :]
        found.terms[:] += step[:, :TERMS]
        found.points[np.arange(len(found)), found.shifted] += step[:, SHIFT]
        turn = exp_rotations(step[:, TURN]) * np.exp(step[:, SCALE, None, None])
        found.matrix[:] = turn @ found.matrix


def finished(fitting: Generator[None, None, _T]) -> _T:
    """The result of work that comes in stages, all at once."""
    while True:
        try:
            next(fitting)
        except StopIteration as stop:
            return stop.value
