"""The anchors that a sample has heard: where to look for the body and its mirror image."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.geometry import identity, length, solve, spread
from ugmm_ros.estimation.graph.sightings import incidence_of
from ugmm_ros.estimation.motion.links import PLANAR_SIGMA_M, planar_height
from ugmm_ros.estimation.rivals.fit import FIXED, TERMS, Candidates, Sample
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.settings import Settings

SEED_ANCHORS = 8
FLAT = 0.12  # the anchors' thickness over their length


def localized(sample: Sample) -> tuple[Sample, Ints]:
    """The sample with its anchors numbered from 0, and which they are."""
    heard = np.flatnonzero(np.bincount(np.concatenate([sample.a[sample.a >= 0], sample.b])))
    a = np.where(sample.a < 0, -1, heard.searchsorted(sample.a))
    return sample.with_columns(a=a, b=heard.searchsorted(sample.b)), heard


def anchor_errors(sample: Sample, residual: Floats, count: int) -> Floats:
    """How much too far each anchor reads, compared with the median one where only TDOA is heard."""
    incidence = incidence_of(sample.a, sample.b, count)
    errors: Floats = np.zeros(count)
    for _ in range(3):
        left = residual - incidence @ errors
        weighted = incidence.T / (1 + (left / (2 * spread(left) + 1e-6)) ** 2)
        errors = solve(weighted @ incidence + 0.01 * identity(count), weighted @ residual)
    return (
        errors - np.sort(errors)[[(count - 1) // 2, count // 2]].sum() / 2 * (sample.a >= 0).all()
    )


class Site:
    def __init__(self, points: Floats, settings: Settings) -> None:
        self.points, self.centre = points, points.mean(axis=0)
        self.free = np.array([1.0, 1.0, not settings.motion.planar])
        self.axes = int(self.free.sum())
        self._spokes = (points - self.centre) * self.free
        self.radius = max(float(length(self._spokes).max()), 10 * settings.noise.sigma)
        scatter = self._spokes.T @ self._spokes
        self.normal = np.zeros(3)
        squares, directions = np.linalg.eigh(scatter[: self.axes, : self.axes])
        self.normal[: self.axes] = directions[:, 0]
        self.normal *= math.copysign(1.0, self.normal[2])
        self.is_flat = bool(squares[0] < FLAT**2 * squares[-1])  # a mirror image fits as well
        self.reach = np.where(self.free, 1.5 * self.radius, PLANAR_SIGMA_M)
        if settings.motion.planar:
            self.centre[2] = planar_height(settings)

    def is_fixed_by(self, sample: Sample, surveyed: int) -> bool:
        """Whether the pairs heard fix a position, with one to spare if the survey has one."""
        rank = np.linalg.matrix_rank(incidence_of(sample.a, sample.b, len(self.points)))
        possible = surveyed - (sample.a >= 0).all()
        return bool(rank >= self.axes + (possible > self.axes))

    def bearing(self, anchor: int) -> float:
        """Of an anchor from the centre: a yaw to begin from that turns with the site."""
        return float(np.arctan2(self._spokes[anchor, 1], self._spokes[anchor, 0]))

    def seeds(self) -> Floats:
        """Places all over the site, on both sides of the plane that fits the anchors."""
        outer = self._spokes[np.argsort(-length(self._spokes), kind="stable")[:SEED_ANCHORS]]
        outer = outer - np.outer(outer @ self.normal, self.normal)
        places, side = self.centre + np.vstack([np.zeros(3), 0.8 * outer]), self.normal / 4
        return np.concatenate([places + side * self.radius, places - side * self.radius])

    def mirrored(self, positions: Floats) -> Floats:
        return positions - 2 * ((positions - self.centre) @ self.normal)[..., None] * self.normal

    def height_of(self, position: Floats) -> float:
        """How far from the plane that fits the anchors a position is, along `normal`."""
        return float((position - self.centre) @ self.normal)

    def height_beyond(self, position: Floats) -> float:
        """How far above the highest anchor, or below the lowest, a position is."""
        heights = self.points[:, 2]
        beyond = max(position[2] - heights.max(), heights.min() - position[2], 0)
        return float(self.free[2] * beyond)

    def candidates(self, knots: Floats) -> Candidates:
        """With these knots (n, knots, 3), and no term free."""
        n, count = knots.shape[:2]
        return Candidates(
            knots.copy(),
            self.centre[None].repeat(n, 0),
            self.reach[None].repeat(n, 0),
            np.zeros((n, len(self.points))),
            identity(3)[None].repeat(n, 0),
            np.zeros((n, TERMS)),
            np.zeros((n, TERMS)),
            np.full((n, TERMS), FIXED),
            np.full((n, count - 1, 3), FIXED**2),
            np.ones(n),
            self.points[None].repeat(n, 0),
            np.zeros(n, np.int64),
            np.zeros(n),
        )
