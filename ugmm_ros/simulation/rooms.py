"""Rooms: anchors, obstacles, and the free space to fly in. The floor's centre is the origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.measurements import Anchors, Floats

Point = tuple[float, float, float]

WOOD_DELAY_M = 0.25  # the signal passes through, more slowly than in air
CONCRETE_DELAY_M = 0.6
METAL_DELAY_M = 0.9  # only a diffracted or reflected copy arrives
GRAZING_DEPTH_M = 0.2  # a ray that only clips an edge is delayed less


@dataclass(frozen=True)
class Box:
    """An obstacle between two corners, and the mean extra path of a signal that it blocks."""

    low: Point
    high: Point
    delay_m: float

    def depth(self, start: Floats, end: Floats) -> Floats:
        """The length of each segment that lies inside the box."""
        ray = end - start
        enter, leave = np.zeros(len(ray)), np.ones(len(ray))
        with np.errstate(divide="ignore", invalid="ignore"):
            for axis in range(3):
                at_low = (self.low[axis] - start[:, axis]) / ray[:, axis]
                at_high = (self.high[axis] - start[:, axis]) / ray[:, axis]
                enter = np.fmax(enter, np.fmin(at_low, at_high))
                leave = np.fmin(leave, np.fmax(at_low, at_high))
        return np.maximum(leave - enter, 0.0) * np.linalg.norm(ray, axis=1)


@dataclass(frozen=True, eq=False)
class Room:
    """The quadrotor cruises within `reach` of (0, 0, `cruise_height_m`), clear of the obstacles."""

    anchors: Anchors
    obstacles: tuple[Box, ...]
    cruise_height_m: float
    reach: Point

    def delay(self, anchor: Floats, tag: Floats) -> Floats:
        """The mean extra path, in m, between each anchor and tag position. Never negative."""
        total = np.zeros(len(tag))
        for box in self.obstacles:
            total -= box.delay_m * np.expm1(-box.depth(anchor, tag) / GRAZING_DEPTH_M)
        return total


def _corner_anchors(length: float, width: float, height: float) -> Anchors:
    """Loco's reference layout: one in each corner, low and high in turn around the ring."""
    x, y, low, high = length / 2 - 0.15, width / 2 - 0.15, 0.2, height - 0.15
    corners = [(-x, -y), (-x, y), (x, y), (x, -y), (-x, -y), (x, -y), (x, y), (-x, y)]
    return Anchors(range(8), np.column_stack([corners, [low, high] * 2 + [high, low] * 2]))


ROOMS = {
    # 7 x 8 x 3 m: a shelf, a metal cabinet and a stack of crates
    "arena": Room(
        _corner_anchors(7.0, 8.0, 3.0),
        (
            Box((-2.9, -2.9, 0.0), (-1.9, -2.5, 1.8), WOOD_DELAY_M),
            Box((2.1, 2.2, 0.0), (2.6, 2.8, 1.4), METAL_DELAY_M),
            Box((2.1, -3.0, 0.0), (2.7, -2.4, 0.9), WOOD_DELAY_M),
        ),
        cruise_height_m=1.4,
        reach=(1.7, 2.0, 0.5),
    ),
    # 10 x 10 x 5 m: a counter, a pillar, a vending machine, a partition and a row of tables
    "cafeteria": Room(
        _corner_anchors(10.0, 10.0, 5.0),
        (
            Box((-4.2, -3.9, 0.0), (-1.0, -3.3, 1.1), WOOD_DELAY_M),
            Box((3.3, -3.4, 0.0), (3.8, -2.9, 5.0), CONCRETE_DELAY_M),
            Box((3.2, 2.6, 0.0), (4.0, 3.5, 1.9), METAL_DELAY_M),
            Box((-3.5, 2.4, 0.0), (-3.2, 4.0, 2.0), WOOD_DELAY_M),
            Box((-2.0, 3.3, 0.7), (2.0, 4.1, 0.8), WOOD_DELAY_M),
        ),
        cruise_height_m=1.6,
        reach=(2.8, 2.8, 0.7),
    ),
    # 30 x 4 x 3 m, with anchors along the walls: lockers, a pillar and a cupboard
    "corridor": Room(
        Anchors(
            range(8),
            [
                (-14.8, -1.9, 0.2),
                (-14.8, 1.9, 2.8),
                (-5.0, 1.9, 0.2),
                (5.0, 1.9, 2.8),
                (14.8, 1.9, 0.2),
                (14.8, -1.9, 2.8),
                (5.0, -1.9, 0.2),
                (-5.0, -1.9, 2.8),
            ],
        ),
        (
            Box((-3.5, 1.5, 0.0), (-1.5, 2.0, 1.9), METAL_DELAY_M),
            Box((9.0, -2.0, 0.0), (9.5, -1.5, 3.0), CONCRETE_DELAY_M),
            Box((-11.0, -2.0, 0.0), (-10.0, -1.4, 1.8), WOOD_DELAY_M),
        ),
        cruise_height_m=1.4,
        reach=(12.0, 1.0, 0.4),
    ),
}
