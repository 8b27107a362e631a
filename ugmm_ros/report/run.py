"""A solution together with what the summary and the plots derive from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.evaluation import CHI_SQUARE_95, Errors, evaluate, moved_onto, moving_axes
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Bools, Floats, Ints
from ugmm_ros.report.delays import DelayMap, map_delays
from ugmm_ros.results import Residuals, Solution, Status, Trajectory
from ugmm_ros.settings import Settings

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap

Pair = tuple[int, int]

FLOOR_LAYER_M = 0.25
MOST_MAPPED = 400_000  # residuals, of which the rest would only cost time and memory
FEW_ANCHORS = 24  # on a larger site, the plots show only the part that the robot heard


@dataclass(frozen=True, eq=False)
class Run:
    solution: Solution
    anchors: Anchors
    truth: Trajectory | None = None
    align: bool = False  # whether the truth has a frame of its own
    floor: OccupancyMap | None = None
    settings: Settings = Settings()

    @cached_property
    def errors(self) -> Errors | None:
        trajectory = self.solution.trajectory
        return None if self.truth is None else evaluate(trajectory, self.truth, self.align)

    @cached_property
    def drawn_truth(self) -> Trajectory | None:
        """In the anchors' frame."""
        if self.truth is None or self.errors is None or not self.align:
            return self.truth
        return moved_onto(self.truth, self.solution.trajectory, self.errors)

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
        """Without the time on the floor, and the times when the pose is not known."""
        residuals = self.solution.residuals
        radius = np.interp(residuals.t, self.solution.trajectory.t, self.radius_m)
        kept = ~self.on_floor & ~np.isin(
            self.status_at(residuals.t), (Status.STARTING, Status.LOST)
        )
        kept &= np.random.default_rng(0).random(len(kept)) * kept.sum() < MOST_MAPPED
        return map_delays(self._less_calibration(residuals[kept]), radius[kept], self.anchors)

    def _less_calibration(self, residuals: Residuals) -> Residuals:
        """The offset and the scale that all ranges share are the radios', and no obstacle's."""
        learned = self.solution.calibration
        ends = self.anchors.positions[self.anchors.index(residuals.id_b)]
        distance = np.linalg.norm(residuals.position - ends, axis=1)
        shared = learned.get("range_offset_m", 0.0)
        shared += learned.get("range_scale_error_ratio", 0.0) * distance
        return residuals.with_columns(bias=residuals.bias - shared * (residuals.id_a == NO_ANCHOR))

    def named(self, code: str = "") -> list[int]:
        """The surveyed anchors that the findings name, or those with one code, gravest first."""
        findings = [each for each in self.solution.findings if code in ("", each.code)]
        ids = dict.fromkeys(anchor for finding in findings for anchor in finding.anchors)
        return [anchor for anchor in ids if anchor in self.anchors.ids]

    @cached_property
    def heard(self) -> Bools:
        """Of each anchor: whether any of its measurements was used."""
        return np.isin(self.anchors.ids, list(self.by_pair))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The corners around the anchors and the track. Odometry that runs away may leave it."""
        track = np.percentile(self.solution.trajectory.position, (0.5, 99.5), axis=0)
        shown = self.heard | np.isin(self.anchors.ids, self.named())
        shown |= len(self.anchors) <= FEW_ANCHORS
        return box_around(np.vstack([self.anchors.positions[shown], track]))

    def status_at(self, t: Floats) -> Ints:
        trajectory = self.solution.trajectory
        return trajectory.status[np.maximum(np.searchsorted(trajectory.t, t, "right") - 1, 0)]

    @property
    def start(self) -> float:
        """The stamp that the report's times count from."""
        return float(self.solution.trajectory.t[0])

    def share(self, status: Status) -> float:
        """The fraction of the poses that have this status."""
        return float(np.mean(self.solution.trajectory.status == status))


def box_around(points: Floats) -> tuple[Floats, Floats]:
    margin = 0.08 * np.maximum(np.ptp(points, axis=0), 2.0)
    margin[:2] = np.maximum(margin[:2], margin[:2].max() / 3)  # room for labels in a narrow plan
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def pair_name(pair: Pair) -> str:
    return f"range to {pair[1]}" if pair[0] == NO_ANCHOR else f"pair {pair[0]}-{pair[1]}"


def length_text(metres: float) -> str:
    if abs(metres) >= 1:
        return f"{metres:.1f} m"
    return f"{100 * metres:.{0 if abs(metres) >= 0.1 else 1}f} cm"
