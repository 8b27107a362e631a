"""Looks for the body all over the site, in the newest UWB. It only proposes: the filter scores
what it finds."""

import itertools
import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply, identity, inverse, length
from ugmm_ros.estimation.graph.sightings import incidence_of
from ugmm_ros.estimation.hypotheses.heights import Heights
from ugmm_ros.estimation.motion.hypothesis import Wiring
from ugmm_ros.estimation.motion.links import PLANAR_SIGMA_M, planar_height
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.measurements import Floats, Ints, Uwb
from ugmm_ros.noise.bias_map import RANGE_OFFSET_SIGMA_M, RANGE_SCALE_SIGMA

RECENT_S, OLDEST_S, RECENT_ROWS = 0.5, 8.0, 32  # the UWB that a search takes
FLAT = 0.12  # the anchors' thickness over their length, below which a mirror image fits too
ITERATIONS, PLACES, SWAPPED_ANCHORS = 7, 4, 16
SHORT = 3.0  # how much less likely an anchor reads short than as much too long, in the exponent
SIGMA_M = 0.2  # of a length, with its bias
# Among level anchors an offset of all ranges passes for height, along a curve that no one Gaussian
# can follow. And TDOA's reflections lead upwards, so every other start is held near the room.
OFFSETS_M, HELD = (0.0, 0.5, 1.0), 16.0
FITTING_NATS = 3.0  # the cost of a place that explains the lengths
BETTER_NATS, BEHIND_NATS, ALIKE = 1.5, 5.0, 3.0  # what is worth proposing, and distinct


class Place(NamedTuple):
    wiring: Wiring
    position: Floats
    covariance: Floats
    error: float  # that all ranges share, in its sigmas
    is_scale: bool  # or else an offset: far from the anchors, a scale adds more than any of those
    cost: float


class Lengths(NamedTuple):
    """Distances from anchors. TDOA gives them but for a common length."""

    rows: Ints
    values: Floats
    is_tdoa: bool
    back: Floats = np.zeros((1, 3))  # where the odometry had the body then, from where it is
    weight: float = 1.0


class Site:
    """Some anchors, and the plane that fits them: for a robot that keeps its height, the line."""

    def __init__(self, points: Floats, free: Floats) -> None:
        self.points, self.centre, axes = points, points.mean(axis=0), int(free.sum())
        self.spokes = (points - self.centre) * free
        self.radius = max(float(length(self.spokes).max()), 1.0)
        squares, directions = np.linalg.eigh((self.spokes.T @ self.spokes)[:axes, :axes])
        self.normal = np.append(directions[:, 0], 0.0)[:3]
        self.is_flat = bool(squares[0] < FLAT**2 * squares[-1])

    def heights(self, positions: Floats) -> Floats:
        """Over the plane."""
        return (positions - self.centre) @ self.normal + 1e-9


class Search:
    def __init__(self, models: Models, heights: Heights) -> None:
        self._models, self._heights = models, heights
        self.recent: deque[Keyframe] = deque()

    def add(self, frame: Keyframe) -> None:
        self.recent.append(frame)
        while frame.t - self.recent[0].t > OLDEST_S:
            self.recent.popleft()

    def places(self, wiring: Wiring) -> list[Place]:
        """The best few, with `wiring` or as the file says. None until UWB fixes a position."""
        if (lengths := self._newest()) is None:
            return []
        fit = _Fit(self._models, self._heights, lengths)
        has_offset = not lengths.is_tdoa and self._models.settings.bias.offset_sigma
        wirings = [*dict.fromkeys([Wiring(frame=wiring.frame), wiring])]
        return fit.best(wirings, fit.starts, OFFSETS_M if has_offset else ())

    def rewired(self, wiring: Wiring) -> list[Place]:
        """Those with another sign or swap that fit better. Their `cost` is counted from that of
        the best place with `wiring`."""
        if (lengths := self._newest()) is None:
            return []
        lengths, points = self._along_odometry() or lengths, self._models.anchors.positions
        plain = replace(wiring, moved=(), is_swap=False)
        others = [plain, *[replace(plain, sign=-wiring.sign)] * lengths.is_tdoa]
        for a, b in itertools.combinations(np.unique(lengths.rows)[:SWAPPED_ANCHORS].tolist(), 2):
            moved = (a, tuple(points[b])), (b, tuple(points[a]))
            others.append(replace(plain, moved=moved, is_swap=True))
        fit = _Fit(self._models, self._heights, lengths)
        bar = fit.best([wiring], fit.starts)[0].cost
        found = fit.best([each for each in others if each != wiring], fit.starts[[0, 1, 4, 7]])
        # In a symmetric room, the other sign fits as well elsewhere, until the body climbs.
        most = {wiring.sign: bar - BETTER_NATS, -wiring.sign: min(bar + BETTER_NATS, FITTING_NATS)}
        return [x._replace(cost=x.cost - bar) for x in found if x.cost < most[x.wiring.sign]]

    def _newest(self) -> Lengths | None:
        """From each pair's median. One anchor must be to spare, if the survey has one."""
        parts, count = list[Uwb](), len(self._models.anchors)
        for frame in reversed(self.recent):
            is_enough = sum(map(len, parts)) >= min(2 * count, RECENT_ROWS)
            if is_enough and self.recent[-1].t - frame.t > RECENT_S:
                break
            parts.append(frame.uwb)
        uwb, axes = Uwb.concatenate(parts), self._models.free.sum()
        order = np.lexsort((uwb.value, pairs := uwb.id_b * (count + 1) + uwb.id_a))
        _, first, counts = np.unique(pairs[order], return_index=True, return_counts=True)
        rows = uwb[order[first + (counts - 1) // 2]]
        heard = np.union1d(rows.id_a[rows.id_a >= 0], rows.id_b)
        is_tdoa = bool((rows.id_a >= 0).all())
        if len(heard) - is_tdoa < axes + (count - is_tdoa > axes):
            return None
        a = np.where(rows.id_a < 0, -1, heard.searchsorted(rows.id_a))
        incidence, weight = incidence_of(a, heard.searchsorted(rows.id_b), len(heard)), counts**0.5
        for _ in range(3 if is_tdoa else 1):
            system = incidence * weight[:, None], rows.value * weight
            values, _, rank, _ = np.linalg.lstsq(*system, rcond=1e-9)
            weight = (counts / (1 + ((rows.value - incidence @ values) / SIGMA_M) ** 2)) ** 0.5
        return Lengths(heard, values, is_tdoa) if rank == len(heard) - is_tdoa else None

    def _along_odometry(self) -> Lengths | None:
        """Some ranges from the last seconds. With few anchors, only motion shows a wrong one."""
        frames = [*itertools.takewhile(lambda frame: frame.is_linked, reversed(self.recent))]
        uwb = Uwb.concatenate([frame.uwb for frame in frames] or [Uwb.empty()])
        if len(uwb) < RECENT_ROWS / 2 or (uwb.id_a >= 0).any():
            return None
        uwb = uwb[np.unique(np.arange(RECENT_ROWS) * 0.618034 % 1 * len(uwb) // 1).astype(int)]
        t, *axes = np.array([[f.t, *f.odometry.position] for f in frames[::-1] if f.odometry]).T
        back = np.column_stack([np.interp(uwb.t, t, axis) - axis[-1] for axis in axes])
        return Lengths(uwb.id_b, uwb.value, False, back * self._models.free, 0.5)


class _Fit:
    """Gauss-Newton on a position, a common length and the odometry's yaw, from many starts."""

    def __init__(self, models: Models, heights: Heights, lengths: Lengths) -> None:
        self._anchors, self._heights, self._lengths = models.anchors, heights, lengths
        room = (heights.ceiling - heights.floor) / 2
        distance = float(np.median(lengths.values)) * (not lengths.is_tdoa)
        site = Site(models.anchors.positions[np.unique(lengths.rows)], models.free)
        reach = max(site.radius, distance)
        self._sigma = math.hypot(SIGMA_M, models.level.sigma, RANGE_SCALE_SIGMA * distance)
        height, tall = heights.floor + room, max(2 * room, site.radius / 2)
        if not models.free[2]:
            height, tall = planar_height(models.settings), PLANAR_SIGMA_M
        self._centre = np.array([*site.centre[:2], height, 0.0, 0.0])
        self._is_far = RANGE_SCALE_SIGMA * distance > OFFSETS_M[-1]
        common = 1e3 if lengths.is_tdoa else RANGE_OFFSET_SIGMA_M
        self._information = np.array([2 * reach, 2 * reach, tall, common, 30.0]) ** -2.0
        outer = site.spokes[np.resize(np.argsort(-length(site.spokes), kind="stable"), 4)]
        outer = (outer - np.outer(outer @ site.normal, site.normal)) * (0.7 * reach / site.radius)
        places = np.where(models.free, site.centre, height) + np.vstack([[0, 0, 0], outer, -outer])
        sides = np.outer(np.where(np.arange(len(places)) % 2, 1, -1), site.normal * reach / 4)
        self.starts = np.stack([places + sides, places - sides], axis=1).reshape(-1, 3)

    def best(
        self, wirings: list[Wiring], starts: Floats, offsets: tuple[float, ...] = ()
    ) -> list[Place]:
        rows, lengths, is_tdoa, back, weight = self._lengths
        yaws = np.arange(3) * (2 * math.pi / 3) if back.any() else [0.0]
        grid = itertools.product(range(len(wirings)), offsets or [0.0], yaws, range(len(starts)))
        which, offset, yaw, start = map(np.array, zip(*grid, strict=True))
        points = np.array([each.points(self._anchors, rows) for each in wirings])[which]
        measured = np.outer([each.sign if is_tdoa else 1 for each in wirings], lengths)[which]
        values = np.column_stack([starts[start], offset, yaw])
        centres = self._centre + values * [0, 0, 0, 1, 1]
        values[:, 3] += is_tdoa * (measured - length(values[:, None, :3] - points)).mean(axis=1)
        information = np.tile(self._information, (len(which), 1))
        jacobian = np.ones((*measured.shape, 5))
        jacobian[..., 3] = RANGE_SCALE_SIGMA / RANGE_OFFSET_SIGMA_M * lengths if self._is_far else 1
        information[1::2, 2] *= HELD**is_tdoa
        information[:, 3] *= HELD ** bool(offsets)
        for scale in self._sigma * np.maximum(8 / 1.6 ** np.arange(ITERATIONS), 1):
            turned = np.exp(1j * values[:, 4:]) * (back[:, 0] + 1j * back[:, 1])
            away = values[:, None, :3] - points + back * [0, 0, 1]
            away[..., 0] += turned.real
            away[..., 1] += turned.imag
            jacobian[..., :3] = away / (distances := length(away))[..., None]
            jacobian[..., 4] = jacobian[..., 1] * turned.real - jacobian[..., 0] * turned.imag
            residual = measured - distances - values[:, 3:4] * jacobian[..., 3]
            tails = np.where(residual < 0, SHORT, 1.0)
            squares = (residual / scale) ** 2 / tails
            weighted = jacobian.swapaxes(1, 2) * (weight / (scale**2 * (1 + squares)))[:, None]
            covariance = inverse(weighted @ jacobian + information[:, None] * identity(5))
            step = apply(covariance, apply(weighted, residual) - information * (values - centres))
            too_far = 4 * length(step[:, :3]) * information[0, 0] ** 0.5
            values += step / np.maximum(too_far, 1)[:, None]
        costs = weight * (tails * np.log1p(squares)).sum(axis=1)
        costs += (values - self._centre) ** 2 @ self._information
        costs = costs / 2 - self._heights.log_prior(values[:, 2], values[:, 2])
        places: list[Place] = []
        alive = costs < costs.min() + BEHIND_NATS
        while alive.any() and len(places) < PLACES:
            k = int(np.where(alive, costs, np.inf).argmin())
            away, own = values[:, :3] - values[k, :3], covariance[k, :3, :3]
            common = values[k, 3] * (not is_tdoa) / RANGE_OFFSET_SIGMA_M, self._is_far
            places.append(Place(wirings[which[k]], values[k, :3], own, *common, costs[k]))
            alive &= (which != which[k]) | ((away @ inverse(own) * away).sum(axis=1) > ALIKE)
        return places
