"""An occupancy map as walls: they reach from floor to ceiling, block paths, and carry anchors."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Bools, Floats, Ints

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap

MOST_CELLS = 2_500_000  # a finer map is pooled
TOUCHING = 1.0  # in cells; a path that comes so near is blocked, so none slips through a diagonal
CLEAR = 2.0  # in cells; paths begin and end at least so far from a wall
SMALLEST_WALL_M = 0.3  # across; anything less is a chair's leg or a speck, and is passed


class Walls:
    def __init__(self, floor_plan: OccupancyMap) -> None:
        from scipy import ndimage  # slow to import

        step = math.ceil(math.sqrt(floor_plan.free.size / MOST_CELLS))
        self._cell_m = step * floor_plan.resolution
        self._world_T_cell = floor_plan.world_T_cell @ np.diag([step, step, 1.0])
        kinds = floor_plan.kinds(step)
        occupied, free = kinds == 2, kinds == 0
        labels, _ = ndimage.label(occupied, np.ones((3, 3)))
        sizes = [max(s.stop - s.start for s in box) for box in ndimage.find_objects(labels)]
        is_wall = np.r_[False, np.array(sizes) * self._cell_m >= SMALLEST_WALL_M][labels]
        self._clearance = np.full(free.shape, float(sum(free.shape)))
        if is_wall.any():
            self._clearance = ndimage.distance_transform_edt(~is_wall)
        self._open = free & (self._clearance >= CLEAR)
        if not self._open.any():
            raise InputError("the map has no free space; check its negate and its thresholds")
        self._nearest_clear = ndimage.distance_transform_edt(
            self._clearance < CLEAR, return_distances=False, return_indices=True
        )

    def outline(self) -> Floats:
        """(n, 2) places whose hull is that of the free space."""
        rows = np.flatnonzero(self._open.any(axis=1))
        first, last = self._open[rows].argmax(axis=1), self._open[rows, ::-1].argmax(axis=1)
        return self._world(np.r_[rows, rows], np.r_[first, self._open.shape[1] - 1 - last])

    def is_free(self, places: Floats) -> Bools:
        cells = self._cells(places)
        return self._is_inside(cells) & self._open[self._index(cells)]

    def beside(self, distance_m: float) -> Floats:
        """(n, 2): the free places that are about this far from a wall."""
        cells = max(distance_m / self._cell_m + 0.5, CLEAR)
        band = self._open & (self._clearance >= cells) & (self._clearance < cells + 1)
        return self._world(*np.nonzero(band))

    def are_in_sight(self, starts: Floats, ends: Floats) -> Bools:
        """Of each pair of places. A ray advances by the distance to the nearest wall."""
        at, goal = self._off_the_wall(starts), self._off_the_wall(ends)
        left = np.linalg.norm(goal - at, axis=1)
        heading, rays = (goal - at) / np.maximum(left, 1e-9)[:, None], np.arange(len(at))
        in_sight = np.ones(len(at), bool)
        while len(rays):
            clearance = self._clearance[self._index(at)]
            outside = np.abs(at - at.clip(0, self._open.shape)).max(axis=1)
            is_blocked = (clearance <= TOUCHING) & (outside == 0)
            in_sight[rays[is_blocked]] = False
            step = np.maximum(np.maximum(clearance - TOUCHING, outside), TOUCHING)
            on = ~is_blocked & (step < left)
            at = (at + step[:, None] * heading)[on]
            left, heading, rays = (left - step)[on], heading[on], rays[on]
        return in_sight

    def _off_the_wall(self, places: Floats) -> Floats:
        """An anchor on a wall, or a little inside it, belongs to the nearer side."""
        cells = self._cells(places)
        rows, columns = self._index(cells)
        is_near = self._is_inside(cells) & (self._clearance[rows, columns] < CLEAR)
        return np.where(is_near[:, None], self._nearest_clear[:, rows, columns].T + 0.5, cells)

    def _cells(self, places: Floats) -> Floats:
        """Row and column, with their fractions."""
        cell_T_world = np.linalg.inv(self._world_T_cell)[[1, 0]]
        return places[:, :2] @ cell_T_world[:, :2].T + cell_T_world[:, 2]

    def _is_inside(self, cells: Floats) -> Bools:
        return ((cells >= 0) & (cells < self._open.shape)).all(axis=1)

    def _index(self, cells: Floats) -> tuple[Ints, Ints]:
        rows, columns = cells.clip(0, np.subtract(self._open.shape, 1)).astype(np.int64).T
        return rows, columns

    def _world(self, rows: Ints, columns: Ints) -> Floats:
        return np.c_[columns + 0.5, rows + 0.5, np.ones(len(rows))] @ self._world_T_cell[:2].T
