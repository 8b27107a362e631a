"""A solution together with what the verdict and the plots derive from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.evaluation import CHI_SQUARE_95, Errors, evaluate, moving_axes
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats
from ugmm_ros.report.blame import DelayMap, map_delays
from ugmm_ros.results import Solution, Status, Trajectory

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Run:
    solution: Solution
    anchors: Anchors
    truth: Trajectory | None
    errors: Errors | None
    delays: DelayMap
    radius_m: Floats  # of each pose: the longest half-axis of its 95% position ellipsoid
    residuals: dict[Pair, Floats]

    @classmethod
    def of(cls, solution: Solution, anchors: Anchors, truth: Trajectory | None = None) -> Run:
        trajectory, residuals = solution.trajectory, solution.residuals
        axes = moving_axes(trajectory)
        variance = np.linalg.eigvalsh(trajectory.covariance[:, :axes, :axes])[:, -1]
        order = np.lexsort((residuals.id_b, residuals.id_a))
        pairs = np.column_stack([residuals.id_a, residuals.id_b])[order]
        starts = np.flatnonzero(np.diff(pairs, axis=0, prepend=NO_ANCHOR).any(axis=1))
        values = np.split(residuals.value[order], starts)[1:]
        return cls(
            solution,
            anchors,
            truth,
            None if truth is None else evaluate(trajectory, truth),
            map_delays(residuals, anchors),
            np.sqrt(CHI_SQUARE_95[axes] * variance),
            {(a, b): own for (a, b), own in zip(pairs[starts].tolist(), values, strict=True)},
        )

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
