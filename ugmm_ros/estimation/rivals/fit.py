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

from ugmm_ros.estimation.geometry import (
    apply,
    exp_rotations,
    identity,
    inverse,
    length,
    solve,
    spread,
)
from ugmm_ros.measurements import Floats, Ints, Rows

# The terms of a candidate. Its knots follow, the newest first.
TILT, YAW, SCALE, CLOCK, CREEP, SHIFT = slice(0, 2), 2, 3, 4, slice(5, 8), slice(8, 11)
RANGE_OFFSET, RANGE_SCALE, TERMS = 11, 12, 13
TURN, NOW = slice(0, 3), slice(TERMS, TERMS + 3)
FIXED = 1e-5  # the sigma of a term that is not free
GROSS = 3.5  # times the core
_ONES = np.ones(3)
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
    sizes, rows = np.abs(residual), residual.shape[1]
    sizes.sort()
    core = np.maximum(annealing * 2.32 * sizes[:, rows // 3, None], level)
    density, weight = _student(residual, core)
    wide = sizes[:, 4 * rows // 5, None] / 1.28
    if np.count_nonzero(is_gross := wide > GROSS * core):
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
        self._basis = np.array([np.interp(sample.age, ages, hat) for hat in identity(len(ages))])
        self._steps = identity(len(ages)) - np.eye(len(ages), k=-1)

    def fit(self, found: Candidates, iterations: int) -> Generator[None, None, Fits]:
        """Gauss-Newton, on `found` in place. Yields often, so that a caller can spread the work."""
        information, log_prior = self._prior(found)
        model = _Model(self.sample, self._basis, self._incidence, found)
        for left in range(iterations, -1, -1):
            residual, jacobian = model.residuals(), model.jacobian()
            # A width that follows the misfit anneals by itself.
            density, weight = _noise(residual, self._level, 0.8 if left else 1.0)
            weight *= self.sample.weight
            weighted = jacobian * weight[:, None].astype(np.float32)
            hessian = weighted @ jacobian.swapaxes(1, 2) + information
            knots = (found.knots - found.centre[:, None]).reshape(len(found), -1)
            biases = found.biases[:, : self._anchors]
            off = np.concatenate([found.terms - found.centres, knots, biases], axis=1)
            off[:, YAW] = 0.0  # any is as likely
            pull = apply(information, off)
            if not left:
                break
            slope = apply(weighted, residual.astype(np.float32)) - pull
            model.move(solve(hessian, slope[..., None])[..., 0])
            yield
        losses = -np.log(density) @ self.sample.weight
        occam = (np.linalg.slogdet(hessian)[1] - log_prior + (off * pull).sum(axis=1)) / 2
        evidence = np.fmax(-losses - occam - found.penalty, -np.inf)
        return Fits(evidence, losses, spread(residual), residual, inverse(hessian))

    def residuals(self, found: Candidates) -> Floats:
        return _Model(self.sample, self._basis, self._incidence, found).residuals()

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


class _Model:
    """The measurements as candidates predict them. What none of them leaves free costs nothing."""

    def __init__(self, sample: Sample, basis: Floats, incidence: Floats, found: Candidates) -> None:
        self._sample, self._basis, self._incidence, self._found = sample, basis, incidence, found
        free = ((found.sigmas > FIXED) | (found.terms != found.centres)).any(axis=0).tolist()
        self._turns, self._shifts = any(free[: CLOCK + 1]), any(free[SHIFT])
        self._is_range = sample.a < 0
        ranges = np.count_nonzero(self._is_range)
        self._has_ranges, self._has_tdoa = ranges > 0, ranges < len(sample)
        self._value = np.where(self._is_range, sample.value, found.sign[:, None] * sample.value)
        self._knots = slice(TERMS, TERMS + 3 * len(basis))
        self._jacobian: np.ndarray | None = None
        self._turn()
        self._place_anchors()

    def residuals(self) -> Floats:
        """(n, rows)"""
        sample, found, terms = self._sample, self._found, self._found.terms
        tag = found.knots.swapaxes(1, 2) @ self._basis + self._turned
        tag -= terms[:, CREEP, None] * sample.age
        self._from_b = tag - self._b
        self._to_b = np.sqrt(_ONES @ (self._from_b * self._from_b) + 1e-12)
        residual = self._value - self._to_b
        if self._has_tdoa:
            self._from_a = tag - self._a
            self._to_a = np.sqrt(_ONES @ (self._from_a * self._from_a) + 1e-12)
            residual += self._to_a * ~self._is_range if self._has_ranges else self._to_a
        if self._has_ranges:
            stretch = terms[:, RANGE_OFFSET, None] + terms[:, RANGE_SCALE, None] * self._to_b
            residual -= stretch * self._is_range
        if len(self._incidence):
            residual -= found.biases[:, : len(self._incidence)] @ self._incidence
        return residual

    def jacobian(self) -> np.ndarray:
        """(n, variables, rows): of the predictions behind the last `residuals`."""
        sample, knots, (n, rows) = self._sample, self._knots, self._to_b.shape
        if (jacobian := self._jacobian) is None:
            jacobian = np.zeros((n, knots.stop + len(self._incidence), rows), np.float32)
            jacobian[:, knots.stop :], jacobian[:, RANGE_OFFSET] = self._incidence, self._is_range
            self._jacobian = jacobian
        direction = from_b = self._from_b / self._to_b[:, None]
        if self._has_tdoa:
            from_a = self._from_a * (~self._is_range / self._to_a)[:, None]
            direction = from_b - from_a
        if self._turns:
            turned = self._turned
            for axis, (i, j) in enumerate(((1, 2), (2, 0), (0, 1))):
                jacobian[:, axis] = turned[:, i] * direction[:, j] - turned[:, j] * direction[:, i]
            jacobian[:, SCALE] = _ONES @ (self._scaled * direction)
            jacobian[:, CLOCK] = -_ONES @ (self._rate * direction)
        if self._shifts:
            shifted = self._found.shifted[:, None, None]
            jacobian[:, SHIFT] = from_b * (-1.0 * (sample.b == shifted))
            if self._has_tdoa:
                jacobian[:, SHIFT] += from_a * (sample.a == shifted)
        if self._has_ranges:
            jacobian[:, RANGE_SCALE] = self._is_range * self._to_b
        jacobian[:, CREEP] = direction * -sample.age
        hats, along = self._basis[:, None].astype(np.float32), direction[:, None].astype(np.float32)
        np.multiply(hats, along, out=jacobian[:, knots].reshape(n, -1, 3, rows))
        return jacobian

    def move(self, step: Floats) -> None:
        """Steps are cut to a size at which the linearisation still says something."""
        found = self._found
        size = length(step[:, self._knots].reshape(found.knots.shape)).max(axis=1)
        size *= 2 / found.reach.max()
        if self._turns:
            size = np.maximum(size, np.sqrt((step[:, : SCALE + 1] ** 2).sum(axis=1)) / 0.7)
        step /= np.maximum(size, 1.0)[:, None]
        found.knots[:] += step[:, self._knots].reshape(found.knots.shape)
        found.biases[:, : len(self._incidence)] += step[:, self._knots.stop :]
        found.terms[:] += step[:, :TERMS]
        if self._shifts:
            found.points[np.arange(len(found)), found.shifted] += step[:, SHIFT]
            self._place_anchors()
        if self._turns:
            turn = exp_rotations(step[:, TURN]) * np.exp(step[:, SCALE, None, None])
            found.matrix[:] = turn @ found.matrix
            self._turn()

    def _turn(self) -> None:
        sample, matrix = self._sample, self._found.matrix
        self._rate = matrix @ sample.rate.T
        self._scaled = matrix @ sample.body.T - self._found.terms[:, CLOCK, None, None] * self._rate
        scale = np.sqrt((matrix[:, ::2] ** 2).sum(axis=(1, 2), keepdims=True) / 2)
        self._turned = self._scaled + matrix / scale @ sample.arm.T

    def _place_anchors(self) -> None:
        points = self._found.points.swapaxes(1, 2)
        self._a, self._b = points.take(self._sample.a, axis=2), points.take(self._sample.b, axis=2)


def finished(fitting: Generator[None, None, _T]) -> _T:
    """The result of work that comes in stages, all at once."""
    while True:
        try:
            next(fitting)
        except StopIteration as stop:
            return stop.value
