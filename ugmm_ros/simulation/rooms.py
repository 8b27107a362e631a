"""Rooms: anchors, obstacles, and the free space to fly in. The floor's centre is the origin."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors, Floats

Point = tuple[float, float, float]

WOOD_DELAY_M = 0.25  # the signal passes through, more slowly than in air
CONCRETE_DELAY_M = 0.6
METAL_DELAY_M = 0.9  # only a diffracted or reflected copy arrives
GRAZING_DEPTH_M = 0.2  # a ray that only clips an edge is delayed less
HALL_ANCHORS, MAX_HALL_ANCHORS = 200, 2000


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
    """The quadrotor cruises within `reach` of (0, 0, `cruise_height_m`), clear of the obstacles.

    Where there are `aisles`, the x and y of a loop's corners, it follows those instead.
    An anchor is heard no further away than `earshot_m`.
    """

    anchors: Anchors
    obstacles: tuple[Box, ...]
    cruise_height_m: float
    reach: Point
    earshot_m: float = np.inf
    aisles: tuple[tuple[float, float], ...] = ()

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


def _level_anchors(count: int, height: float) -> Anchors:
    """At one height around the arena: in its corners, then in the middle of its walls."""
    places = [(-1, -1), (-1, 1), (1, 1), (1, -1), (-1, 0), (0, 1), (1, 0), (0, -1)][:count]
    return Anchors(range(count), [(3.35 * x, 3.85 * y, height) for x, y in places])


def hall(anchor_count: int = HALL_ANCHORS) -> Room:
    """133 x 63 m, with 200 anchors on a 7 m grid, low and high in turn, each heard within 13 m.

    Further anchors continue the grid out of the robot's earshot, and so change no measurement.
    """
    if not HALL_ANCHORS <= anchor_count <= MAX_HALL_ANCHORS:
        raise InputError(
            f"cannot simulate a hall with {anchor_count} anchors; "
            f"give {HALL_ANCHORS} to {MAX_HALL_ANCHORS}"
        )
    row, column = np.divmod(np.arange(anchor_count), 20)
    height = np.where((row + column) % 2, 4.5, 0.4)
    anchors = Anchors(range(anchor_count), np.c_[7.0 * column - 66.5, 7.0 * row - 31.5, height])
    # Up and down eight aisles, and back along the wall.
    ends = [-63.0, 63.0, 63.0, *[-56.0, -56.0, 63.0, 63.0] * 3, -63.0]
    aisles = tuple((x, 7.0 * (corner // 2) - 28.0) for corner, x in enumerate(ends))
    return Room(anchors, (), 1.8, (63.0, 28.0, 0.5), earshot_m=13.0, aisles=aisles)


_EMPTY = Room(_corner_anchors(7.0, 8.0, 3.0), (), cruise_height_m=1.4, reach=(1.7, 2.0, 0.5))

ROOMS = {
    # 7 x 8 x 3 m: a shelf, a metal cabinet and a stack of crates
    "arena": replace(
        _EMPTY,
        obstacles=(
            Box((-2.9, -2.9, 0.0), (-1.9, -2.5, 1.8), WOOD_DELAY_M),
            Box((2.1, 2.2, 0.0), (2.6, 2.8, 1.4), METAL_DELAY_M),
            Box((2.1, -3.0, 0.0), (2.7, -2.4, 0.9), WOOD_DELAY_M),
        ),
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
    "empty": _EMPTY,
    # Level anchors cannot tell a place from its mirror image in their plane.
    "ceiling": replace(_EMPTY, anchors=_level_anchors(8, 3.0)),
    "tripods": replace(_EMPTY, anchors=_level_anchors(4, 1.2), reach=(1.7, 2.0, 0.9)),
    # 80 x 60 m in the open, with anchors at the foot and the top of four 6 m masts
    "outdoors": Room(_corner_anchors(80.0, 60.0, 6.0), (), 2.8, reach=(30.0, 22.0, 1.2)),
    "hall": hall(),
}
