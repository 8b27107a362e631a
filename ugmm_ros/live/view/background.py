"""A Nav2 map as the picture under the view from above."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

MOST_PIXELS = 1500  # along a side of the map
PALETTE = [255, 255, 255, 237, 237, 237, 140, 140, 140]  # free, unknown and occupied


@dataclass(frozen=True)
class Background:
    """A picture under the map from above. `extent` is its x, y at the lower left, and its size."""

    png: bytes
    extent: tuple[float, float, float, float]


def read_background(map_file: str) -> Background | None:
    """None for no file. The picture lies along the world's axes, and free space is clear."""
    if not map_file:
        return None
    from PIL import Image

    from ugmm_ros.recordings.nav2_map import read_map

    floor = read_map(Path(map_file).expanduser())
    step = math.ceil(max(floor.free.shape) / MOST_PIXELS)
    kinds = floor.kinds(step)
    world_T_block = floor.world_T_cell @ np.diag([step, step, 1.0])
    corners = [(x, y, 1.0) for x in (0, kinds.shape[1]) for y in (0, kinds.shape[0])]
    places = corners @ world_T_block[:2].T
    pixel_m, (left, bottom) = step * floor.resolution, places.min(axis=0).tolist()
    width, height = np.ceil(np.ptp(places, axis=0) / pixel_m - 1e-6).astype(int).tolist()
    world_T_pixel = [[pixel_m, 0, left], [0, -pixel_m, bottom + height * pixel_m], [0, 0, 1]]
    block_T_pixel = np.linalg.solve(world_T_block, world_T_pixel)[:2].ravel().tolist()
    image = Image.fromarray(kinds).transform((width, height), Image.Transform.AFFINE, block_T_pixel)
    image.putpalette(PALETTE)
    image.save(file := io.BytesIO(), "png", transparency=0)
    return Background(file.getvalue(), (left, bottom, width * pixel_m, height * pixel_m))
