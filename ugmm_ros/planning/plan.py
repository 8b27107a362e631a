"""A plan: the error of the anchors that are there, of those that are proposed, and the verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ADDED_ANCHORS, MAX_ANCHORS
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.planning.layout import predict, propose
from ugmm_ros.planning.model import Model, Prediction, Robot
from ugmm_ros.planning.site import NARROWEST_M, Grid, Site
from ugmm_ros.results import Verdict

GOOD_M, BAD_M = 0.35, 1.0  # of the RMSE
NOTABLE, MUCH = 0.1, 0.5  # shares of the places
IN_LINE_M = 0.15  # the scatter about a line or a plane, within which anchors lie in it
STEP_SAMPLES = 2000  # places on which each added anchor's gain is measured


@dataclass(frozen=True, eq=False)
class Forecast:
    """Of one layout."""

    anchors: Anchors
    mapped: Prediction  # at the grid's places
    met: Prediction  # where the robot goes: the same, or along its path
    took_off: bool  # whether the latter counts on a take-off from the floor

    @property
    def shares(self) -> dict[str, float]:
        met = self.met
        kinds = {"uncovered": met.is_uncovered, "mirrored": met.is_mirrored & ~met.is_uncovered}
        kinds["unguarded"] = met.is_unguarded & ~met.is_uncovered
        return {name: float(places.mean()) for name, places in kinds.items()}

    @property
    def verdict(self) -> Verdict:
        shares, rmse_m = self.shares, self.met.rmse_m
        if rmse_m > BAD_M or max(shares["uncovered"], shares["mirrored"]) > MUCH:
            return Verdict.BAD
        is_weak = max(shares["uncovered"], shares["mirrored"]) > NOTABLE
        is_weak |= rmse_m > GOOD_M or shares["unguarded"] > MUCH
        return Verdict.CARE if is_weak else Verdict.GOOD


class Addition(NamedTuple):
    id: int
    position: Floats
    rmse_m: float  # with it, and with those before it


@dataclass(frozen=True, eq=False)
class Plan:
    site: Site
    robot: Robot
    grid: Grid
    before: Forecast | None  # of the anchors that were given, if some were and more are added
    after: Forecast
    added: tuple[Addition, ...]


def make_plan(
    site: Site,
    robot: Robot,
    given: Anchors | None,
    add: int = 0,
    progress: Callable[[float], None] = lambda _: None,
) -> Plan:
    points = given.positions if given else np.empty((0, 3))
    _check(site, points, add)
    grid = site.grid()

    def forecast(anchors: Anchors) -> Forecast:
        mapped = predict(site, robot, anchors, grid.places)
        if site.path is None:
            return Forecast(anchors, mapped, mapped, False)
        took_off = math.isfinite(Model(robot, anchors).after_take_off(site.path)[0])
        return Forecast(anchors, mapped, predict(site, robot, anchors, None), took_off)

    if given and not add:
        return Plan(site, robot, grid, None, forecast(given), ())
    taken = given.ids.tolist() if given else []
    ids = taken + sorted(set(range(len(points) + add)) - set(taken))[:add]
    points = np.vstack([points, propose(site, robot, points, add, progress)])
    after = forecast(Anchors(ids, points))
    samples = site.samples(STEP_SAMPLES) if site.path is None else None
    added = []
    for count in range(len(taken) + 1, len(ids) + 1):
        met = after.met
        if count < len(ids):
            met = predict(site, robot, Anchors(ids[:count], points[:count]), samples)
        added.append(Addition(ids[count - 1], points[count - 1], met.rmse_m))
    return Plan(site, robot, grid, forecast(given) if given else None, after, tuple(added))


def dimensions(points: Floats) -> int:
    """1 for points in one line, 2 for those in one plane."""
    scatter = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / len(points) ** 0.5
    return int((scatter > IN_LINE_M).sum())


def _check(site: Site, anchors: Floats, add: int) -> None:
    most = min(MAX_ADDED_ANCHORS, MAX_ANCHORS - len(anchors))
    if not 0 <= add <= most:
        raise InputError(f"cannot add {add} anchors; give --add 0 to {most}")
    if not len(anchors) and not add:
        raise InputError("no anchors are given; list some in --anchors, or let --add propose them")
    if site.room.size[:2].min() < NARROWEST_M:
        raise InputError(
            "seen from above the anchors lie in one line, so they enclose no space, and cannot "
            "tell its two sides apart; give --space or --path, and --add to mend it"
        )
