"""A solution together with what the verdict and the plots derive from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ugmm_ros.evaluation import CHI_SQUARE_95, Errors, evaluate, moving_axes
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Bools, Floats
from ugmm_ros.report.blame import LARGE_DELAY_M, DelayMap, map_delays
from ugmm_ros.results import Residuals, Solution, Status, Trajectory

Pair = tuple[int, int]

FLOOR_LAYER_M = 0.25
UNUSUAL = 2.0  # times the median uncertainty


@dataclass(frozen=True, eq=False)
class Run:
    solution: Solution
    anchors: Anchors
    truth: Trajectory | None = None

    @cached_property
    def errors(self) -> Errors | None:
        return None if self.truth is None else evaluate(self.solution.trajectory, self.truth)

    @cached_property
    def radius_m(self) -> Floats:
        """Of each pose: the longest half-axis of its 95% position ellipsoid."""
        axes = moving_axes(self.solution.trajectory)
        covariance = self.solution.trajectory.covariance[:, :axes, :axes]
        return np.sqrt(CHI_SQUARE_95[axes] * np.linalg.eigvalsh(covariance)[:, -1])

    @cached_property
    def by_pair(self) -> dict[Pair, Residuals]:
        residuals = self.solution.residuals
        order = np.lexsort((residuals.id_b, residuals.id_a))
        pairs = np.column_stack([residuals.id_a, residuals.id_b])[order]
        starts = np.flatnonzero(np.diff(pairs, axis=0, prepend=NO_ANCHOR).any(axis=1))
        groups = zip(pairs[starts].tolist(), np.split(order, starts)[1:], strict=True)
        return {(a, b): residuals[rows] for (a, b), rows in groups}

    @cached_property
    def on_floor(self) -> Bools:
        """Of each residual: whether it is from before take-off or after landing.

        The floor reflects every anchor's signal, so these say nothing about any one anchor.
        A ground robot has none.
        """
        height = self.solution.residuals.position[:, 2]
        low, high = np.percentile(height, (2, 98)) if len(height) else (0.0, 0.0)
        return (height < low + FLOOR_LAYER_M) & (high - low > 3 * FLOOR_LAYER_M)

    @cached_property
    def delays(self) -> DelayMap:
        """Without the time on the floor, and the times when the track is unusually uncertain."""
        residuals = self.solution.residuals
        radius = np.interp(residuals.t, self.solution.trajectory.t, self.radius_m)
        kept = ~self.on_floor & (radius <= max(UNUSUAL * np.median(self.radius_m), LARGE_DELAY_M))
        return map_delays(residuals[kept], radius[kept], self.anchors)

    @property
    def start(self) -> float:
        """The stamp that the report's times count from."""
        return float(self.solution.trajectory.t[0])

    def share(self, status: Status) -> float:
        """The fraction of the poses that have this status."""
        return float(np.mean(self.solution.trajectory.status == status))


def pair_name(pair: Pair) -> str:
    return f"range to {pair[1]}" if pair[0] == NO_ANCHOR else f"pair {pair[0]}-{pair[1]}"


def length_text(metres: float) -> str:
    if abs(metres) >= 1:
        return f"{metres:.1f} m"
    return f"{100 * metres:.{0 if abs(metres) >= 0.1 else 1}f} cm"
