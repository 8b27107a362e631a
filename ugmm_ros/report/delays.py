"""Which anchor's signal is late, and where: from the residuals of pairs to delays of anchors.

A pair's error is the delay of its anchor b minus that of its anchor a. In each square of the
floor plan, least squares turns the pairs' median errors into one delay for each anchor. TDOA
cannot see a delay that all anchors share, so the median anchor is taken to have none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats, Ints
from ugmm_ros.results import Residuals

SIGNIFICANCE = 3.0  # standard errors
MIN_SQUARE_M = 0.5
MAX_SQUARES = 1000
MIN_SAMPLES = 3  # of a pair in a square; the median of fewer may be an outlier
SAMPLES_PER_ANCHOR = 15  # in the average square that hears it


@dataclass(frozen=True, eq=False)
class DelayMap:
    """A row for each visited square, a column for each anchor; NaN where too little was heard."""

    square_m: float
    centres: Floats  # x, y
    places: Floats  # the tag's mean x, y, z
    delay_m: Floats
    standard_error_m: Floats

    @property
    def largest_m(self) -> Floats:
        """Of each anchor, late or early, less what noise explains."""
        beyond_noise = np.abs(self.delay_m) - SIGNIFICANCE * self.standard_error_m
        return np.fmax.reduce(beyond_noise, axis=0, initial=-np.inf)


def map_delays(residuals: Residuals, radius_m: Floats, anchors: Anchors) -> DelayMap:
    """From the whole error of each measurement, so the same for every noise model.

    `radius_m` is how far off the track may be at each; a smaller delay may be the track's error.
    """
    if not len(residuals):
        nothing = np.empty((0, len(anchors)))
        return DelayMap(MIN_SQUARE_M, np.empty((0, 2)), np.empty((0, 3)), nothing, nothing)
    square_m, centres, square = _squares(residuals)

    nodes = len(anchors) + 1  # the last stands for the missing anchor a of a two-way range
    a = np.where(residuals.id_a == NO_ANCHOR, nodes - 1, anchors.index(residuals.id_a))
    keys = (square * nodes + a) * nodes + anchors.index(residuals.id_b)
    keys, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    medians, standard_errors = _medians(residuals.value + residuals.bias, group, counts)

    delay, doubt = np.full((2, len(centres), nodes), np.nan)
    squares, a, b = keys // nodes**2, keys // nodes % nodes, keys % nodes
    for row in range(len(centres)):
        here = (squares == row) & (counts >= MIN_SAMPLES)
        delay[row], doubt[row] = _solve(
            a[here], b[here], medians[here], standard_errors[here], nodes
        )
    samples = np.bincount(square)
    places = np.column_stack([np.bincount(square, x) / samples for x in residuals.position.T])
    doubt = np.hypot(doubt, (np.bincount(square, radius_m) / samples / SIGNIFICANCE)[:, None])
    return DelayMap(square_m, centres, places, delay[:, :-1], doubt[:, :-1])


def _squares(residuals: Residuals) -> tuple[float, Floats, Ints]:
    """The smallest squares that hold enough samples: their size, centres, and each sample's."""
    size = MIN_SQUARE_M
    while True:
        steps = np.round(residuals.position[:, :2] / size)
        visited, square = np.unique(steps[:, 0] + 1j * steps[:, 1], return_inverse=True)
        heard = np.unique(np.r_[square + 1j * residuals.id_a, square + 1j * residuals.id_b])
        enough = len(residuals) >= SAMPLES_PER_ANCHOR * (heard.imag != NO_ANCHOR).sum()
        if len(visited) <= 4 or (enough and len(visited) <= MAX_SQUARES):
            return size, size * np.column_stack([visited.real, visited.imag]), square
        size *= 2


def _medians(values: Floats, group: Ints, counts: Ints) -> tuple[Floats, Floats]:
    """Each group's median and its standard error.

    That comes from the order statistics which bound the median, so it holds for skewed and
    two-peaked noise too. A group that is tight by luck gets the typical group's scatter.
    """
    ordered = values[np.lexsort((values, group))]
    starts = np.cumsum(counts) - counts
    medians = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2
    outside = np.maximum(counts - SIGNIFICANCE * np.sqrt(counts), 0).astype(int) // 2
    low, high = ordered[starts + outside], ordered[starts + counts - 1 - outside]
    scatter = np.maximum(medians - low, high - medians) / SIGNIFICANCE * np.sqrt(counts)
    return medians, np.maximum(scatter, max(np.median(scatter[group]), 1e-3)) / np.sqrt(counts)


def _solve(a: Ints, b: Ints, errors: Floats, sigmas: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Each node's delay in one square, and its standard error, from those of the pairs."""
    delay, doubt = np.full((2, nodes), np.nan)
    heard = np.union1d(a, b)
    is_anchor = heard < nodes - 1
    if is_anchor.sum() >= 3:  # of two anchors that disagree, either may be at fault
        incidence = (b[:, None] == heard).astype(float) - (a[:, None] == heard)
        gain = np.linalg.pinv(incidence / sigmas[:, None], 1e-9)[is_anchor]
        solved = gain @ (errors / sigmas)
        delay[heard[is_anchor]] = solved - np.median(solved)
        doubt[heard[is_anchor]] = np.linalg.norm(gain, axis=1)
    return delay, doubt
