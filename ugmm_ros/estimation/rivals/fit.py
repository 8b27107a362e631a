"""Fits many candidates at once to a sample of recent UWB, and weighs each by its evidence.

In a candidate, the body follows a reference (the odometry, or the estimate's own track), turned
and scaled, plus a random walk through a few knots. Candidates differ in where they start from, and
in which terms their priors leave free. The noise is Student's t with two degrees of freedom, as
wide as a candidate needs.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from typing import Any, TypeVar

import numpy as np

from ugmm_ros.estimation.geometry import exp_rotations, identity, length, solve, spread
from ugmm_ros.measurements import Floats, Ints, Rows

# The terms of a candidate. Its knots follow, the newest first.
TILT, YAW, SCALE, CLOCK, CREEP, SHIFT = slice(0, 2), 2, 3, 4, slice(5, 8), slice(8, 11)
RANGE_OFFSET, RANGE_SCALE, TERMS = 11, 12, 13
TURN, NOW = slice(0, 3), slice(TERMS, TERMS + 3)
FIXED = 1e-5  # the sigma of a term that is not free
GROSS = 3.5  # times the core
_SINGLE: Any = np.float32
_sum = np.add.reduce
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
    covariance: Floats  # of the terms and the newest knot


def loss(residual: Floats, weight: Floats, sigma: Floats | float) -> Floats:
    """The negative log-likelihood of noise with this `spread`."""
    variance = (np.asarray(sigma)[..., None] / _SPREAD) ** 2
    return -np.log(_student(residual * residual / 2, variance)[0]) @ weight


def _student(half_squares: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The density but for a constant, and two thirds of each residual's weight in least squares."""
    weight = 1 / (variance + half_squares)
    return variance * weight * np.sqrt(weight), weight


def _noise(residual: Floats, level: float, annealing: float) -> tuple[Floats, Floats]:
    """`_student`, as wide as the residuals' core. Where many lie far out, so is a second one."""
    halves, rows = residual * residual / 2, residual.shape[1]
    ranked = np.sort(halves)
    core = ranked[:, rows // 3, None] * (2 * (annealing * 2.32 / _SPREAD) ** 2)
    core = np.maximum(core, (level / _SPREAD) ** 2)
    density, weight = _student(halves, core)
    wide = ranked[:, 4 * rows // 5, None] * (2 / (1.28 * _SPREAD) ** 2)
    if np.count_nonzero(is_gross := wide > GROSS**2 * core):
        other, other_weight = _student(halves, np.where(is_gross, wide, core))
        weight = (density * weight + other * other_weight) / (density + other)
        density = (density + other) / 2
    return density, weight


class Fitter:
    """`ages` are the knots', rising from 0. `level` is the least noise to reckon with.

    Each of so many `anchors` has a bias of `bias_sigma`; with none, there are no biases.
    What has a value for each row is in single precision, and is measured from a candidate's centre.
    """

    def __init__(
        self, sample: Sample, ages: Floats, level: float, anchors: int = 0, bias_sigma: float = 1.0
    ) -> None:
        self.sample, self.ages = sample, ages
        self._level, self._bias_sigma = float(level), bias_sigma
        column, is_range = np.arange(anchors)[:, None], sample.a < 0
        hats = [np.interp(sample.age, ages, hat) for hat in identity(len(ages))]
        self.basis = np.array([-sample.age, *hats], _SINGLE)  # of the creep, then the knots
        self.incidence = (sample.b == column).astype(_SINGLE) - (sample.a == column)
        self.motion = np.concatenate([sample.body, sample.rate, sample.arm], dtype=_SINGLE).T
        ranges = np.count_nonzero(is_range)
        sides = 1 + (ranges < len(sample))
        self.ends = np.array([sample.b, sample.a][:sides])
        self.signs = np.array([np.ones(len(sample)), is_range - 1.0][:sides], _SINGLE)
        self.is_range = is_range.astype(_SINGLE) if ranges else None
        self._weight = (1.5 * sample.weight).astype(_SINGLE)

    def fit(self, found: Candidates, iterations: int) -> Generator[None, None, Fits]:
        """Gauss-Newton, on `found` in place. Yields often, so that a caller can spread the work."""
        model = _Model(self, found)
        information, log_prior = self._prior(found, model.free)
        for left in range(iterations, -1, -1):
            residual = model.residuals()
            # A width that follows the misfit anneals by itself.
            density, weight = _noise(residual, self._level, 0.8 if left else 1.0)
            system = model.system(residual, np.sqrt(weight * self._weight))
            normal = system[:, :-1] @ system.swapaxes(1, 2)
            hessian, off = normal[..., :-1] + information, model.off_centre()
            pull = information @ off[..., None]
            if not left:
                break
            model.move(solve(hessian, normal[..., -1:] - pull)[..., 0])
            yield
        model.store()
        losses, residual = -np.log(density) @ self.sample.weight, residual.astype(float)
        occam = (np.linalg.slogdet(hessian)[1] - log_prior + (off[:, None] @ pull)[:, 0, 0]) / 2
        evidence = np.fmax(-losses - occam - found.penalty, -np.inf)
        # A term that no candidate leaves free has only its prior.
        told = identity(model.values.shape[1])[model.free, : NOW.stop]
        covariance = told.T @ solve(hessian, told[None]) + np.diag(FIXED**2 * ~told.any(axis=0))
        return Fits(evidence, losses, spread(residual), residual, covariance)

    def residuals(self, found: Candidates) -> Floats:
        return _Model(self, found).residuals().astype(float)

    def _prior(self, found: Candidates, free: Ints) -> tuple[Floats, Floats]:
        """The information matrices of the `free` variables, and their logarithmic determinants."""
        n, knots, anchors = len(found), 3 * len(self.ages), len(self.incidence)
        walk = np.concatenate([found.reach**2, found.walk.reshape(n, -1)], axis=1)
        biases = np.full((n, anchors), self._bias_sigma**2)
        variances = np.concatenate([found.sigmas**2, walk, biases], axis=1).take(free, axis=1)
        steps = np.eye(TERMS + knots + anchors)  # what is independent: of knots, their differences
        steps[TERMS + 3 : TERMS + knots, TERMS : TERMS + knots - 3] -= identity(knots - 3)
        steps = steps[free[:, None], free]
        log_prior = -np.log(variances[:, : len(free) - anchors]).sum(axis=1)
        return (steps.T / variances[:, None]) @ steps, log_prior


class _Model:
    """The measurements as candidates predict them. What none of them leaves free costs nothing.

    `values` are the terms, the knots and the biases; `free` are the columns that are solved for.
    """

    def __init__(self, fitter: Fitter, found: Candidates) -> None:
        self._fitter, self._found, sample, n = fitter, found, fitter.sample, len(found)
        knots = (found.knots - found.centre[:, None]).reshape(n, -1)
        biases = found.biases[:, : len(fitter.incidence)]
        self.values = np.concatenate([found.terms, knots, biases], axis=1)
        self._knots = slice(TERMS, TERMS + knots.shape[1])
        is_free = ((found.sigmas > FIXED) | (found.terms != found.centres)).any(axis=0).tolist()
        self._turns, self._shifts = any(is_free[: CLOCK + 1]), any(is_free[SHIFT])
        columns = list(range(self.values.shape[1]))
        groups = (
            columns[: CLOCK + 1] * self._turns,
            columns[SHIFT] * self._shifts,
            columns[RANGE_OFFSET:TERMS] * any(is_free[RANGE_OFFSET:]),
            columns[CREEP] + columns[self._knots],
            columns[self._knots.stop :],
        )
        self.free, self._path = np.array([*chain(*groups)]), np.array(groups[3])
        self._system = np.empty((n, len(self.free) + 1, len(sample)), _SINGLE)
        ends = pairwise(accumulate(map(len, groups), initial=0))
        self._parts = [self._system[:, start:stop] for start, stop in ends]
        self._centres = np.zeros(self.values.shape)
        self._centres[:, :TERMS], self._longest = found.centres, found.reach.max() / 2
        value = np.where(sample.a < 0, sample.value, found.sign[:, None] * sample.value)
        self._value = value.astype(_SINGLE)
        self._turn()
        self._place_anchors()

    def residuals(self) -> Floats:
        """(n, rows)"""
        fitter, values = self._fitter, self.values.astype(_SINGLE)
        path = values.take(self._path, axis=1).reshape(len(values), -1, 3).swapaxes(1, 2)
        self._away = (path @ fitter.basis + self._turned)[:, :, None] - self._ends
        self._distances = np.sqrt(_sum(self._away * self._away, 1) + 1e-12)
        residual = self._value - _sum(self._distances * fitter.signs, 1)
        if fitter.is_range is not None:
            stretch = values[:, RANGE_SCALE, None] * self._distances[:, 0]
            residual -= (values[:, RANGE_OFFSET, None] + stretch) * fitter.is_range
        if len(fitter.incidence):
            residual -= values[:, self._knots.stop :] @ fitter.incidence
        return residual

    def system(self, residual: Floats, root: Floats) -> Floats:
        """(n, free + 1, rows): the Jacobian of the predictions behind the last `residuals`, and
        then those; all times the `root` of their weights."""
        fitter, (turn, shift, ranges, path, biases) = self._fitter, self._parts
        from_ends = self._away * (fitter.signs * root[:, None] / self._distances)[:, None]
        direction = _sum(from_ends, 2)
        if self._turns:
            turned = self._turned
            for axis, (i, j) in enumerate(((1, 2), (2, 0), (0, 1))):
                turn[:, axis] = turned[:, i] * direction[:, j] - turned[:, j] * direction[:, i]
            turn[:, SCALE] = _sum(self._scaled * direction, 1)
            turn[:, CLOCK] = -_sum(self._rate * direction, 1)
        if self._shifts:
            is_shifted = fitter.ends == self._found.shifted[:, None, None, None]
            shift[:] = -_sum(from_ends * is_shifted, 2)
        if ranges.size:
            ranges[:, 0] = 0.0 if fitter.is_range is None else fitter.is_range * root
            ranges[:, 1] = ranges[:, 0] * self._distances[:, 0]
        hats = fitter.basis[:, None]
        np.multiply(hats, direction[:, None], out=path.reshape(len(path), len(hats), 3, -1))
        np.multiply(fitter.incidence, root[:, None], out=biases)
        self._system[:, -1] = residual * root
        return self._system

    def off_centre(self) -> Floats:
        off = self.values - self._centres
        off[:, YAW] = 0.0  # any is as likely
        return off.take(self.free, axis=1)

    def move(self, free_step: Floats) -> None:
        """Steps are cut to a size at which the linearisation still says something."""
        found, step = self._found, np.zeros(self.values.shape)
        step[:, self.free] = free_step
        size = length(step[:, self._knots].reshape(found.knots.shape)).max(axis=1) / self._longest
        if self._turns:
            size = np.maximum(size, np.sqrt(_sum(step[:, : SCALE + 1] ** 2, 1)) / 0.7)
        step /= np.maximum(size, 1.0)[:, None]
        self.values += step
        if self._shifts:
            found.points[np.arange(len(found)), found.shifted] += step[:, SHIFT]
            self._place_anchors()
        if self._turns:
            turn = exp_rotations(step[:, TURN]) * np.exp(step[:, SCALE, None, None])
            found.matrix[:] = turn @ found.matrix
            self._turn()

    def store(self) -> None:
        found, values = self._found, self.values
        found.terms[:] = values[:, :TERMS]
        found.knots[:] = values[:, self._knots].reshape(found.knots.shape) + found.centre[:, None]
        found.biases[:, : len(self._fitter.incidence)] = values[:, self._knots.stop :]

    def _turn(self) -> None:
        matrix, rows = self._found.matrix.astype(_SINGLE), self._value.shape[1]
        turned = matrix @ self._fitter.motion
        body, self._rate, arm = turned[..., :rows], turned[..., rows:-rows], turned[..., -rows:]
        self._scaled = body - self.values[:, CLOCK, None, None].astype(_SINGLE) * self._rate
        self._turned = self._scaled + arm / np.sqrt(_sum(matrix[:, :1] ** 2, 2))[:, None]

    def _place_anchors(self) -> None:
        points = (self._found.points - self._found.centre[:, None]).astype(_SINGLE)
        self._ends = points.swapaxes(1, 2).take(self._fitter.ends, axis=2)


def finished(fitting: Generator[None, None, _T]) -> _T:
    """The result of work that comes in stages, all at once."""
    while True:
        try:
            next(fitting)
        except StopIteration as stop:
            return stop.value
