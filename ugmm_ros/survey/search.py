"""Searches from many starts, with the track's shape held: cheap, rough, and in need of no guess."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import exp_rotations, length, spread
from ugmm_ros.measurements import Bools, Floats, Ints, Rows
from ugmm_ros.noise.bias_map import RANGE_OFFSET_SIGMA_M

ANCHOR_STARTS, SITE_STARTS, YAWS = 24, 16, 8
ANCHOR_ROWS, POSE_ROWS, SITE_ROWS = 150, 300, 800
SITE_ANCHORS = 12  # that are searched for together; the others follow one by one
CAUCHY_SIGMAS, MISS_LEVELS = 2.0, 5.0
LEAST_LEVEL_M, ANY_LEVEL = 0.01, (0.0, np.inf)

Model = Callable[[Floats], tuple[Floats, Floats]]
"""From values (starts, p) to residuals (starts, n), and the predictions' Jacobians."""


@dataclass(frozen=True, eq=False)
class Sample(Rows):
    """Measurements, and where the tag was. `a` is -1 for a range."""

    tag: Floats
    a: Ints
    b: Ints
    value: Floats
    looks: Floats

    def residual(self, points: Floats) -> Floats:
        to_a, to_b = length(self.tag - points[self.a]), length(self.tag - points[self.b])
        return self.value - to_b + to_a * (self.a >= 0)

    def missed_from(self, places: Floats) -> Floats:
        """The residuals of one anchor's ranges, if it were at each of these places."""
        return self.value - length(places[:, None] - self.tag)

    def level(self, points: Floats) -> float:
        """The residuals' robust spread, for which standing still counts little."""
        return max(float(spread(self.thinned(4 * SITE_ROWS).residual(points))), LEAST_LEVEL_M)

    def thinned(self, count: int) -> Sample:
        """About `count` rows at most, drawn by their looks, which they then share equally."""
        chance = self.looks / max(self.looks.sum() / count, self.looks.max(initial=1e-12))
        kept = np.random.default_rng(0).random(len(self)) < chance
        return replace(self[kept], looks=(self.looks / chance)[kept])

    def among(self, anchors: Bools) -> Sample:
        return self[anchors[self.b] & (anchors[self.a] | (self.a < 0))]

    def of(self, anchor: int) -> Sample:
        return self[(self.a == anchor) | (self.b == anchor)]

    def heard(self, count: int) -> Floats:
        """The looks at each of `count` anchors."""
        ends = np.concatenate([self.a, self.b]) + 1
        return np.bincount(ends, np.tile(self.looks, 2), count + 1)[1:].astype(float)

    def misses(self, points: Floats, level: float) -> Floats:
        """The share of each anchor's looks that are far from fitting."""
        missed = self[np.abs(self.residual(points)) > MISS_LEVELS * level]
        return missed.heard(len(points)) / (self.heard(len(points)) + 1e-9)

    def as_ranges(self, anchor: int, points: Floats) -> Sample:
        """An anchor's measurements as ranges, which TDOA is once its other end is known."""
        own = self.of(anchor)
        other = length(own.tag - points[np.where(own.b == anchor, own.a, own.b)]) * (own.a >= 0)
        value = other + np.where(own.b == anchor, own.value, -own.value)
        return Sample(own.tag, np.full(len(own), -1), np.full(len(own), anchor), value, own.looks)


def misfit(residual: Floats, looks: Floats, level: Floats | float) -> Floats:
    """Cauchy's negative log-likelihood along the last axis, scaled to be Gauss's near zero."""
    return CAUCHY_SIGMAS**2 / 2 * np.log1p((residual / (CAUCHY_SIGMAS * level)) ** 2) @ looks


def places_of_anchor(ranges: Sample, centre: Floats, sigma: Floats, level: float) -> Floats:
    """Where one anchor may be. `centre` and `sigma` only keep it from running off."""
    ranges, random = ranges.thinned(ANCHOR_ROWS), np.random.default_rng(0)
    around = ranges[random.integers(len(ranges), size=ANCHOR_STARTS)]
    direction = random.normal(size=(ANCHOR_STARTS, 3)) * sigma
    direction[:, 2] = random.normal(size=ANCHOR_STARTS) * length(direction) / 3
    starts = around.tag + direction * (around.value / length(direction))[:, None]

    def model(points: Floats) -> tuple[Floats, Floats]:
        away = points[:, None] - ranges.tag
        distance = length(away)
        return ranges.value - distance, away / distance[..., None]

    return _descend(model, starts, ranges.looks, centre, sigma, (level, np.inf), 15)[0]


def site_of_tdoa(sample: Sample, centres: Floats, sigmas: Floats) -> tuple[Ints, Floats]:
    """The best heard anchors and their places, where TDOA gives none of them alone."""
    heard = sample.heard(len(centres))
    rows = np.sort(np.argsort(-heard, kind="stable")[: min(SITE_ANCHORS, np.count_nonzero(heard))])
    some = sample.among(np.isin(np.arange(len(centres)), rows)).thinned(SITE_ROWS)
    signs = (some.b[:, None] == rows) * 1.0 - (some.a[:, None] == rows)
    extent = np.maximum(some.tag.std(axis=0), np.median(np.abs(some.value)) / 2)
    scatter = np.random.default_rng(0).normal(size=(SITE_STARTS, len(rows), 3)) * extent
    starts = centres[rows] + scatter * np.linspace(0.2, 2.0, SITE_STARTS)[:, None, None]

    def model(values: Floats) -> tuple[Floats, Floats]:
        away = values.reshape(len(values), 1, -1, 3) - some.tag[:, None]
        distance = length(away)
        jacobian = (away * (signs / distance)[..., None]).reshape(len(values), len(some), -1)
        return some.value - (signs * distance).sum(axis=2), jacobian

    prior = centres[rows].ravel(), sigmas[rows].ravel()
    found, residual = _descend(
        model, starts.reshape(SITE_STARTS, -1), some.looks, *prior, ANY_LEVEL, 40
    )
    return rows, found[_best(residual, some.looks)].reshape(-1, 3)


def pose_of_walk(sample: Sample, points: Floats, planar: bool) -> tuple[float, Floats, float]:
    """The yaw and then the shift that lay a track among the anchors, and the ranges' offset."""
    some = sample.thinned(POSE_ROWS)
    heard = points[some.heard(len(points)) > 0]
    middle, centre = some.tag.mean(axis=0), np.median(heard, axis=0)
    radius = max(float(np.median(length(heard - centre))), 1.0)
    centre[2] = middle[2] if planar else centre[2]
    around = radius / 2 * np.array([[1, 0, -1], [-1, 0, -1], [0, 1, 1], [0, -1, 1], [0, 0, 0]])
    yaws = 2 * np.pi * np.arange(YAWS) / YAWS
    places = centre + around * [1.0, 1.0, 0.0 if planar else 0.5]
    starts = np.array([[*place, yaw, 0.0] for place, yaw in itertools.product(places, yaws)])
    is_range = some.a < 0

    def model(values: Floats) -> tuple[Floats, Floats]:
        turned = (some.tag - middle) @ exp_rotations(np.outer(values[:, 3], [0, 0, -1]))
        from_a, from_b = (turned + values[:, None, :3] - points[end] for end in (some.a, some.b))
        to_a, to_b = length(from_a), length(from_b)
        jacobian = np.empty((*to_a.shape, 5))
        slope = from_b / to_b[..., None] - from_a * (~is_range / to_a)[..., None]
        jacobian[..., :3], jacobian[..., 4] = slope, is_range
        jacobian[..., 3] = slope[..., 1] * turned[..., 0] - slope[..., 0] * turned[..., 1]
        return some.value - to_b + np.where(is_range, -values[:, 4:], to_a), jacobian

    sigma = np.array([radius, radius, 1e-4 if planar else radius, 1e3, RANGE_OFFSET_SIGMA_M])
    levels = 0.0, radius / 8  # or an anchor that is far out of place would pass for noise
    found, residual = _descend(model, starts, some.looks, np.r_[centre, 0, 0], sigma, levels, 25)
    *place, yaw, offset = found[_best(residual, some.looks, levels[1])].tolist()
    return yaw, place - exp_rotations(np.array([[0, 0, yaw]]))[0] @ middle, offset


def _best(residual: Floats, looks: Floats, most_level: float = np.inf) -> int:
    level = np.clip(spread(residual).min(), LEAST_LEVEL_M, most_level)
    return int(misfit(np.minimum(np.abs(residual), MISS_LEVELS * level), looks, level).argmin())


def _descend(
    model: Model,
    values: Floats,
    looks: Floats,
    centre: Floats,
    sigma: Floats,
    levels: tuple[float, float],
    iterations: int,
) -> tuple[Floats, Floats]:
    """Levenberg-Marquardt from each start, at a noise level that falls as the fit improves."""
    (residual, jacobian), damping = model(values), np.full(len(values), 1e-2)
    eye = np.eye(values.shape[1])
    for _ in range(iterations):
        level = np.maximum(np.clip(spread(residual), *levels), LEAST_LEVEL_M)[:, None]
        weight = looks / (level**2 + (residual / CAUCHY_SIGMAS) ** 2)
        transposed = jacobian.swapaxes(1, 2) * weight[:, None]
        hessian = transposed @ jacobian + eye / sigma**2
        hessian += (damping * weight.sum(axis=1) / len(eye))[:, None, None] * eye
        pull = transposed @ residual[..., None] - ((values - centre) / sigma**2)[..., None]
        trial = values + np.linalg.solve(hessian, pull)[..., 0]
        missed, slope = model(trial)
        before, after = (
            misfit(r, looks, level) + (((x - centre) / sigma) ** 2).sum(axis=1) / 2
            for r, x in ((residual, values), (missed, trial))
        )
        won = after < before
        values = np.where(won[:, None], trial, values)
        residual[won], jacobian[won] = missed[won], slope[won]
        damping *= np.where(won, 0.3, 8.0)
    return values, residual
