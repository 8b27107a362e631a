"""A position from a moment of UWB alone, with no first guess."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.graph.motion_factor import planar_height
from ugmm_ros.measurements import Anchors, Floats, Ints, Rows
from ugmm_ros.settings import Settings

ITERATIONS = 10
MAX_ROWS = 64


@dataclass(frozen=True, eq=False)
class Snapshot(Rows):
    """Measurements, each with where the tag was relative to the body now, in the world's axes."""

    a: Ints
    b: Ints
    value: Floats
    offset: Floats

    @classmethod
    def of(cls, parts: Sequence[Snapshot]) -> Snapshot:
        """At most `MAX_ROWS` of `parts`, spread over time and over the pairs."""
        rows = cls.concatenate(parts)
        by_pair = np.lexsort((rows.a, rows.b))
        count = min(len(rows), MAX_ROWS)
        return rows[by_pair[np.linspace(0, len(rows) - 1, count).astype(int)]]


class Locator:
    """Robust least squares from seeds all over the room, so that no local minimum can hide."""

    def __init__(self, anchors: Anchors, settings: Settings) -> None:
        self._points = np.vstack([anchors.positions, np.zeros(3)])
        self.tolerance = 3 * settings.noise.sigma
        self._free = np.array([1.0, 1.0, not settings.motion.planar])
        placed = anchors.positions[~anchors.strays()]
        low, high = placed.min(axis=0), placed.max(axis=0)
        spreads = np.linalg.svd((placed - placed.mean(axis=0)) * self._free, compute_uv=False)
        self.anchors_are_in_line = len(placed) < 3 or bool(spreads[1] < 0.1)
        self.lowest = np.inf if settings.motion.planar else low[2]
        if high[2] - low[2] < 1.0:
            # Anchors in one plane cannot tell above from below: look towards the floor.
            low[2], high[2] = (low[2] - 2.5, low[2] - 0.3) if low[2] > 1 else (high[2], high[2] + 2)
        self._ceiling = np.inf if settings.motion.planar else high[2] + 1.5
        shares = itertools.product((0.15, 0.5, 0.85), (0.15, 0.5, 0.85), (0.2, 0.8))
        self._seeds = low + (high - low) * np.array(list(shares))
        if settings.motion.planar:
            self._seeds = self._seeds[::2]
            self._seeds[:, 2] = planar_height(settings)
        self._span = max(float(np.linalg.norm(high - low)), 1.0)
        margin = np.array([self._span, self._span, 1.0 + 0.3 * (high[2] - low[2])])
        self._box = (low - margin, high + margin) if self._free[2] else (-np.inf, np.inf)

    def is_plausible(self, position: Floats) -> bool:
        """Not far above the anchors, where reflections put a robot that is on the floor."""
        return bool(position[2] < self._ceiling)

    def is_near_floor(self, position: Floats) -> bool:
        """Whether the body is as low as the lowest anchor, where reflections take over."""
        return bool(abs(position[2] - self.lowest) < 0.45)

    def has_geometry(self, snapshot: Snapshot) -> bool:
        """Whether the pairs heard fix a position, with one to spare if the survey has one."""
        one_hot = np.eye(len(self._points))[:, :-1]
        rank = np.linalg.matrix_rank(one_hot[snapshot.b] - one_hot[snapshot.a]) if snapshot else 0
        needed, possible = int(self._free.sum()), len(self._points) - 1 - (snapshot.a >= 0).all()
        return bool(rank >= needed + (possible > needed))

    def agreement(self, snapshot: Snapshot, position: Floats) -> float:
        """The share of the measurements that agree with the body being at `position`."""
        return float((np.abs(self._linearize(snapshot, position[None])[0]) < self.tolerance).mean())

    def misfit(self, snapshot: Snapshot, position: Floats) -> float:
        """The median size of the residuals, in metres."""
        sizes = np.sort(np.abs(self._linearize(snapshot, position[None])[0][0]))
        return float(sizes[len(sizes) // 2])

    def locate(self, snapshot: Snapshot) -> Floats:
        """The body position that fits best, under a Cauchy loss that narrows step by step."""
        positions = self._seeds
        for scale in np.geomspace(self._span / 5, self.tolerance / 2, ITERATIONS).tolist():
            residual, jacobian = self._linearize(snapshot, positions)
            weighted = (jacobian / (scale**2 + residual**2)[..., None]).swapaxes(1, 2)
            hessian = weighted @ jacobian + np.eye(3) * (4 / self._span) ** 2
            step = np.linalg.solve(hessian, weighted @ residual[..., None])[..., 0]
            positions = np.clip(positions + step, *self._box)
        return positions[self.cost(snapshot, positions).argmin()]

    def cost(self, snapshot: Snapshot, positions: Floats) -> Floats:
        """The mean Cauchy loss of each body position."""
        residual, _ = self._linearize(snapshot, positions)
        return np.log1p((2 * residual / self.tolerance) ** 2).mean(axis=1)

    def _linearize(self, snapshot: Snapshot, positions: Floats) -> tuple[Floats, Floats]:
        tags = positions[:, None] + snapshot.offset
        vectors = tags - self._points[np.stack([snapshot.b, snapshot.a])][:, None]
        lengths = np.sqrt(np.einsum("...i,...i", vectors, vectors) + 1e-12)
        units, has_a = vectors / lengths[..., None], snapshot.a >= 0
        residual = snapshot.value - lengths[0] + lengths[1] * has_a
        return residual, (units[0] - units[1] * has_a[:, None]) * self._free
