"""Where the robot goes, where anchors can be mounted, and which of them a place hears."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.motion.links import planar_height
from ugmm_ros.limits import MAX_PLANNED_M
from ugmm_ros.measurements import Bools, Floats, Ints
from ugmm_ros.noise.bias_map import EARSHOT
from ugmm_ros.planning.walls import Walls
from ugmm_ros.settings import Settings

REACH_M = 100.0  # of the radio, in line of sight
TRACED = 4 * EARSHOT  # the nearest anchors, among which a place looks for those in sight
RAYS = 50_000  # that are traced at once
STAND_OFF_M = 0.15  # of an antenna from the wall and the ceiling
LOWEST_M = 0.2  # of an antenna above the floor
USUAL_CEILING_M = 2.5  # where nothing shows a higher one
HIGHEST_CEILING_M = 20.0
PATH_MARGIN_M = 0.5  # between a path and the walls that are guessed round it
NARROWEST_M = 0.5  # of a room
MOST_COLUMNS, FINEST_M, LEVELS = 4000, 0.1, 8  # of the grid


@dataclass(frozen=True, eq=False)
class Box:
    """Upright, and turned about the origin by `yaw`. Its corners are in its own axes."""

    low: Floats
    high: Floats
    yaw: float = 0.0

    @classmethod
    def around(cls, points: Floats, yaw: float | None = None) -> Box:
        """With no yaw, the one that gives the shortest walls."""
        if yaw is None:
            yaws = np.radians(np.arange(0.0, 90.0, 0.5))
            turned = (points[:, :2] @ [1, 1j]) * np.exp(-1j * yaws[:, None])
            lengths = np.ptp(turned.real, axis=1) + np.ptp(turned.imag, axis=1)
            yaw = float(yaws[lengths.argmin()])
        own = _turned(points, -yaw)
        return cls(own.min(axis=0), own.max(axis=0), yaw)

    @property
    def size(self) -> Floats:
        return self.high - self.low

    def at(self, shares: Floats) -> Floats:
        """The places at these shares of its three sides."""
        return _turned(self.low + shares * self.size, self.yaw)

    def corners(self) -> Floats:
        return self.at(np.indices((2, 2, 2), float).reshape(3, -1).T)

    def holds(self, places: Floats) -> Bools:
        """As seen from above."""
        own = _turned(places, -self.yaw)
        return np.abs(own - own.clip(self.low, self.high))[:, :2].max(axis=1) < 1e-6

    def grown(self, sideways_m: float) -> Box:
        margin = np.maximum(sideways_m, -self.size / 2) * [1, 1, 0]
        return replace(self, low=self.low - margin, high=self.high + margin)

    def between(self, bottom: float, top: float) -> Box:
        return replace(self, low=np.r_[self.low[:2], bottom], high=np.r_[self.high[:2], top])


class Grid(NamedTuple):
    """Cells along the world's axes. `places` are the centres of those in the `used` columns."""

    edges: list[Floats]
    used: Bools  # (x, y)
    places: Floats


@dataclass(frozen=True, eq=False)
class Site:
    space: Box  # that is mapped; the robot goes everywhere in it, unless it has a `path`
    room: Box  # whose walls and ceiling carry anchors, unless there are `walls`
    path: Floats | None = None
    walls: Walls | None = None

    @classmethod
    def of(
        cls,
        anchors: Floats,
        settings: Settings,
        space: Box | None = None,
        path: Floats | None = None,
        walls: Walls | None = None,
    ) -> Site:
        """The room is the box round all that is given. With no space or path, all of it counts."""
        if space is not None:
            _check_size(space)
            inside = space.corners()
        elif path is not None:
            inside = Box.around(path).grown(PATH_MARGIN_M).corners()
        elif walls is not None:
            outline = walls.outline()
            inside = np.c_[outline, np.full(len(outline), anchors[0, 2] if len(anchors) else 0.0)]
        elif len(anchors):
            inside = anchors
        else:
            raise InputError("nothing says where the robot goes; give --space, --path or --map")
        room = Box.around(np.vstack([anchors, inside]), None if space is None else space.yaw)
        floor, ceiling = room.low[2], room.high[2]
        if space is None:
            floor = _guessed_floor(floor, anchors)
        if space is None or ceiling - floor < NARROWEST_M:
            ceiling = max(ceiling, floor + USUAL_CEILING_M)
        room = room.between(*(settings.heights or (floor, ceiling)))
        if space is None:
            space = room if path is None else room.between(path[:, 2].min(), path[:, 2].max())
            _check_size(room)
        bottom, top = max(space.low[2], room.low[2]), min(space.high[2], room.high[2])
        if bottom > top:
            raise InputError("the robot is never between the floor and the ceiling; see --heights")
        if settings.motion.planar and path is None:
            bottom = top = planar_height(settings)
        return cls(space.between(bottom, top), room, path, walls)

    def grid(self) -> Grid:
        corners = self.space.corners()
        low, size = corners.min(axis=0), np.ptp(corners, axis=0)
        cell = max(math.sqrt(size[0] * size[1] / MOST_COLUMNS), size.max() / 400, FINEST_M)
        counts = np.ceil(size / [cell, cell, FINEST_M]).clip(1, [np.inf, np.inf, LEVELS])
        edges = [low[k] + np.linspace(0, size[k], int(counts[k]) + 1) for k in range(3)]
        centres = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), -1)
        used = self._is_free(centres[:, :, 0].reshape(-1, 3)).reshape(centres.shape[:2])
        if not used.any():
            raise InputError("the map has no free cell in the space; give both in one frame")
        return Grid(edges, used, centres[used].reshape(-1, 3))

    def samples(self, count: int) -> Floats:
        """Up to so many places of the robot's. Any first few of them are spread evenly too."""
        steps = np.arange(1, count + 1)[:, None]
        if self.path is not None:
            golden = (math.sqrt(5) - 1) / 2
            return self.path[(steps[:, 0] * golden % 1 * len(self.path)).astype(int)]
        # Roberts's sequence: 1.2207 is the root of x^4 = x + 1.
        shares = (0.5 + steps / 1.2207440846 ** np.arange(1, 4)) % 1
        if self.walls is None:
            return self.space.at(shares)
        places = self.grid().places
        return places[np.random.default_rng(0).permutation(len(places))[:count]]

    def mounts(self, count: int) -> Floats:
        """About so many places for an anchor: at three heights on walls, and on the ceiling."""
        floor, ceiling = self.room.low[2], self.room.high[2]
        low, high = np.clip([floor + LOWEST_M, ceiling - STAND_OFF_M], floor, ceiling)
        inner = self.room.grown(-STAND_OFF_M)
        along = _lattice(inner, 2 * inner.size[:2].sum() / (count / 4), rim_only=True)
        above = _lattice(inner, math.sqrt(inner.size[:2].prod() / (count / 4)), rim_only=False)
        if self.walls is not None:
            beside = self.walls.beside(STAND_OFF_M)
            beside = np.c_[beside, np.zeros(len(beside))]
            along = _far_apart(beside[self.room.grown(NARROWEST_M).holds(beside)], count // 4)
            above = above[self.walls.is_free(above)]
        rows = [(along, low), (along, (low + high) / 2), (along, high), (above, high)]
        return np.vstack([np.c_[at[:, :2], np.full(len(at), z)] for at, z in rows]).round(2) + 0.0

    def distances(self, places: Floats, anchors: Floats, most: int | None = None) -> Floats:
        """(places, anchors) as seen from above; infinite for one that is out of sight or reach,
        or behind walls and not among the `most` nearest."""
        apart = np.abs((places[:, :2] @ [1, 1j])[:, None] - anchors[:, :2] @ [1, 1j])
        apart[apart > REACH_M] = np.inf
        if self.walls is not None:
            if most is not None and most < len(anchors):
                apart[apart > np.partition(apart, most, axis=1)[:, most, None]] = np.inf
            pairs = np.argwhere(np.isfinite(apart))
            for first in range(0, len(pairs), RAYS):
                rows, columns = pairs[first : first + RAYS].T
                hidden = ~self.walls.are_in_sight(places[rows], anchors[columns])
                apart[rows[hidden], columns[hidden]] = np.inf
        return apart

    def _is_free(self, places: Floats) -> Bools:
        is_free = self.space.holds(places)
        return is_free if self.walls is None else is_free & self.walls.is_free(places)


def nearest(distances: Floats) -> tuple[Ints, Floats]:
    """The columns of the anchors that each place listens to, nearest first, and their distances."""
    columns = np.argsort(distances, axis=1, kind="stable")[:, :EARSHOT]
    return columns, np.take_along_axis(distances, columns, axis=1)


def _guessed_floor(lowest: float, anchors: Floats) -> float:
    """z = 0, unless something lies under it, or anchors high and low show another storey."""
    span = np.ptp(anchors[:, 2]) if len(anchors) else 0.0
    is_storey = span > USUAL_CEILING_M / 2 and lowest > USUAL_CEILING_M / 2
    return lowest if lowest < 0 or lowest > HIGHEST_CEILING_M or is_storey else 0.0


def _check_size(box: Box) -> None:
    if box.size.max() > MAX_PLANNED_M:
        raise InputError(
            f"the space is {box.size.max():,.0f} m across, over the limit of {MAX_PLANNED_M:,.0f}"
            " m; check that all is in metres and in one frame, or plan a part of it with --space"
        )


def _turned(points: Floats, yaw: float) -> Floats:
    c, s = math.cos(yaw), math.sin(yaw)
    return points @ np.array([[c, s, 0.0], [-s, c, 0.0], [0.0, 0.0, 1.0]])


def _lattice(box: Box, spacing_m: float, rim_only: bool) -> Floats:
    """On a box's floor: the rim with its corners and middles, or all but the rim."""
    halves = np.round(box.size[:2] / max(spacing_m, NARROWEST_M) / 2).clip(1).astype(int)
    shares = np.indices(2 * halves + 1).reshape(2, -1).T / (2 * halves)
    shares = shares[(shares % 1 == 0).any(axis=1) == rim_only]
    return box.at(np.c_[shares, np.zeros(len(shares))])


def _far_apart(places: Floats, count: int) -> Floats:
    """Each next one is the farthest from those before it, so corners come first."""
    if len(places) <= count:
        return places
    chosen, gaps = [], np.linalg.norm(places - places.mean(axis=0), axis=1) + MAX_PLANNED_M
    for _ in range(count):
        chosen.append(places[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(places - chosen[-1], axis=1))
    return np.array(chosen)
