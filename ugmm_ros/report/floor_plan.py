"""An occupancy map under a view from above."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.transforms import Affine2D

from ugmm_ros.measurements import Floats

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap

FREE, UNKNOWN, OCCUPIED = "#ffffff00", "#ededed", "#8c8c8c"
MAX_CELLS_ALONG = 400  # under one for each pixel, so that no thin wall falls between two


def cells_in_view(floor: OccupancyMap, low: Floats, high: Floats) -> tuple[slice, slice]:
    """The rows and the columns that a box may show."""
    corners = [(x, y, 1.0) for x in (low[0], high[0]) for y in (low[1], high[1])]
    columns, rows, _ = np.linalg.solve(floor.world_T_cell, np.transpose(corners))
    along_y, along_x = (
        slice(max(math.floor(own.min()), 0), max(math.ceil(own.max()), 0))
        for own in (rows, columns)
    )
    return along_y, along_x


def draw_floor_plan(axes: Axes, floor: OccupancyMap, low: Floats, high: Floats) -> None:
    """The part between two corners. A block of cells is drawn as occupied if any of them is."""
    rows, columns = shown = cells_in_view(floor, low, high)
    if not floor.free[shown].size:
        return
    step = math.ceil(max(high[:2] - low[:2]) / floor.resolution / MAX_CELLS_ALONG)
    kinds = floor.kinds(step, shown)
    height, width = step * np.array(kinds.shape)
    axes.imshow(
        kinds,
        cmap=ListedColormap([FREE, UNKNOWN, OCCUPIED]),
        vmin=0,
        vmax=2,
        origin="lower",
        extent=(columns.start, columns.start + width, rows.start, rows.start + height),
        transform=Affine2D(floor.world_T_cell) + axes.transData,
        interpolation="nearest",
        zorder=0,
    )
