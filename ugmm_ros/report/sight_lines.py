"""Where the obstacles stand: the delayed lines from anchors to the tag, and where they cross."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.measurements import Anchors, Bools, Floats, Ints, Rows
from ugmm_ros.report.delays import SIGNIFICANCE, DelayMap

CELLS_ALONG = 20  # the median line
CLEAR_LINES = 3  # added to each cell, so that a few delayed lines weigh less than many


@dataclass(frozen=True, eq=False)
class SightLines(Rows):
    """One from each anchor to each square of the delay map in which it was heard."""

    anchor: Ints
    start: Floats
    end: Floats
    delay_m: Floats
    is_delayed: Bools  # by more than noise and the track's own uncertainty explain


def sight_lines(delays: DelayMap, anchors: Anchors) -> SightLines:
    square, column = np.nonzero(np.isfinite(delays.delay_m))
    delay = delays.delay_m[square, column]
    is_delayed = delay > SIGNIFICANCE * delays.standard_error_m[square, column]
    ends = anchors.positions[column], delays.places[square]
    return SightLines(anchors.ids[column], *ends, delay, is_delayed)


def crossings(lines: SightLines, square_m: float) -> tuple[float, Floats, Floats]:
    """The size and centres of the cells that delayed lines cross, and the delay in each.

    An obstacle delays every line through it, so a cell's delay is the mean over all its lines,
    and those that arrive on time clear it. Cells are cubes: a line may pass over an obstacle.
    """
    lengths = np.linalg.norm(lines.end - lines.start, axis=1)
    size = max(float(np.median(lengths)) / CELLS_ALONG, square_m / 2)
    steps = np.linspace(0, 1, 4 * CELLS_ALONG)[:, None, None]
    places = np.round((lines.start + steps * (lines.end - lines.start)) / size).astype(np.int64)
    enters = np.diff(places, axis=0, prepend=places[:1] - 1).any(axis=2)
    line = np.nonzero(enters)[1]
    cells, cell = np.unique(places[enters], axis=0, return_inverse=True)
    cell = cell.ravel()
    delay = np.bincount(cell, lines.delay_m[line]) / (np.bincount(cell) + CLEAR_LINES)
    kept = (np.bincount(cell, lines.is_delayed[line]) > 1) & (delay > 0)
    return size, cells[kept].astype(float) * size, delay[kept]
