"""What is known of the anchors apart from UWB: a rough file, measured lengths, or little."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.estimation.geometry import length, yaw_rotation
from ugmm_ros.measurements import Anchors, Bools, Floats, Ints
from ugmm_ros.survey.frame import plan_fit
from ugmm_ros.survey.search import Sample

DEGREES = 4.0  # of each anchor's Student's t, which lets a stray one go
FILE_SIGMA_M, FILE_SIGMA_WORTH = 0.2, 3.0  # a first guess at the file's error, and in how many axes
HELD_SIGMA_M = 0.01
# With no file, an anchor is within some radii of where it is heard, and likelier above than below.
RADII, ABOVE_M, HEIGHT_SIGMA_M = 3.0, 1.0, 3.0
STRAY_SIGMAS = 4.0  # of the file's error
SWAP_NATS = 4.0  # against each anchor that has another's entry in the file


@dataclass(frozen=True)
class Held:
    """What the user has measured, in m, by anchor id. `places` are x and y in any one frame."""

    heights: Mapping[int, float] = field(default_factory=dict)
    distances: Mapping[tuple[int, int], float] = field(default_factory=dict)
    places: Mapping[int, Sequence[float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.heights) + len(self.distances) + 2 * len(self.places)


class Prior:
    """Anchors are rows of `ids`. `entry` is the row whose place in the file each one has."""

    def __init__(self, ids: Ints, rough: Anchors | None) -> None:
        self.ids, self.held, self.entry = ids, Held(), np.arange(len(ids))
        self.written = np.full((len(ids), 3), np.nan)
        if rough is not None:
            self.written[ids.searchsorted(rough.ids)] = rough.positions
        self.in_file = ~np.isnan(self.written[:, 0])
        self.file_sigma = FILE_SIGMA_M
        self.floats = False  # whether held heights count from a level that nothing else gives
        self.vague_centre, self.vague_sigma = np.zeros((len(ids), 3)), np.ones((len(ids), 3))
        self._variance = np.zeros((len(ids), 3))  # of the estimate

    @property
    def centre(self) -> Floats:
        return np.where(self.in_file[:, None], self.written[self.entry], self.vague_centre)

    @property
    def sigma(self) -> Floats:
        return np.where(self.in_file[:, None], self.file_sigma, self.vague_sigma)

    def follow(self, sample: Sample) -> None:
        """Centre the vague prior of each anchor on where it is heard."""
        some = sample.thinned(1000)
        radius = np.median(np.abs(some.value)) + length(some.tag.std(axis=0))
        self.vague_sigma[:] = RADII * radius, RADII * radius, HEIGHT_SIGMA_M
        for row in np.flatnonzero(sample.heard(len(self.ids))).tolist():
            own = sample.of(row)
            self.vague_centre[row] = np.average(own.tag, 0, own.looks) + np.array([0, 0, ABOVE_M])

    def cost_at(self, row: int, places: Floats) -> Floats:
        """Of one anchor at each of some places, any of which may be another's entry."""
        own = _student((((places - self.centre[row]) / self.sigma[row]) ** 2).sum(axis=1))
        if not self.in_file[row]:
            return own
        nearest = length(places[:, None] - self.written[self.in_file]).min(axis=1)
        return np.minimum(own, SWAP_NATS + _student((nearest / self.file_sigma) ** 2))

    def match(self, points: Floats) -> None:
        """Give each anchor of the file the entry that fits it, so undoing swapped ids."""
        from scipy.optimize import linear_sum_assignment

        rows = np.flatnonzero(self.in_file)
        cost = _student((length(points[rows, None] - self.written[rows]) / self.file_sigma) ** 2)
        self.entry[rows] = rows[linear_sum_assignment(cost - SWAP_NATS * np.eye(len(rows)))[1]]

    def is_doubted(self, points: Floats, heard: Bools) -> bool:
        """Whether a third of the file's anchors that were heard are far from every entry."""
        away = length(points - self.centre)[heard & self.in_file]
        return len(away) > 1 and bool(np.mean(away > STRAY_SIGMAS * self.file_sigma) > 1 / 3)

    def placing(self, points: Floats, placed: Bools) -> tuple[float, Floats]:
        """The yaw and then the shift that put most of the points at their entries."""
        rows = np.flatnonzero(placed & self.in_file)
        found, written = points[rows], self.written[rows]
        best = np.inf, 0.0, np.zeros(3)
        for pair in map(list, itertools.combinations(range(min(len(rows), 24)), 2)):
            own, given = (np.diff(each[pair, :2] @ [1, 1j])[0] for each in (found, written))
            yaw = float(np.angle(given * np.conj(own)))
            shifts = written - found @ yaw_rotation(yaw).T
            shift = shifts[pair].mean(axis=0)
            away = np.minimum(length(shifts - shift) / self.file_sigma, 2 * STRAY_SIGMAS)
            if (cost := _student(away**2).sum()) < best[0]:
                best = cost, yaw, shift
        return best[1:]

    def learn(self, points: Floats, covariance: Floats) -> None:
        """One variational update of the tails, and MacKay's of how good the file is."""
        self._variance = covariance.diagonal().reshape(-1, 3)
        rows = self.in_file
        weight = self._weight(points)[rows, None]
        squares = (weight * (points - self.centre)[rows] ** 2).sum()
        freedom = np.maximum(1 - weight * self._variance[rows] / self.file_sigma**2, 0.0).sum()
        squares += FILE_SIGMA_WORTH * FILE_SIGMA_M**2
        self.file_sigma = float(np.sqrt(squares / (freedom + FILE_SIGMA_WORTH)))

    def hold(self, held: Held, points: Floats, walk_height: float) -> Floats:
        """Take in what was measured. Returns the points with the held heights, to start from."""
        self.held, points = held, points.copy()
        rows, heights = (
            self.ids.searchsorted(list(held.heights)),
            np.array([*held.heights.values()]),
        )
        if self.floats and len(rows):
            # So far an anchor may be on the wrong side of the walk, which leaves two levels each.
            above = points[rows, 2] - walk_height
            levels = np.r_[heights - above, heights + above]
            missed = np.abs(np.abs(heights - levels[:, None]) - np.abs(above)).sum(axis=1)
            missed[len(rows) :] += HELD_SIGMA_M
            heights += walk_height - levels[missed.argmin()]
        points[rows, 2] = heights
        return points

    def linearize(self, points: Floats) -> tuple[float, Floats, Floats]:
        """The cost, and its gradient and Hessian over the flattened points."""
        precision = (self._weight(points)[:, None] / self.sigma**2).ravel()
        error, jacobian = self._held_rows(points)
        cost = _student(self._squares(points)).sum() + error @ error / 2
        gradient = precision * (points - self.centre).ravel() + error @ jacobian
        return float(cost), gradient, np.diag(precision) + jacobian.T @ jacobian

    def _squares(self, points: Floats) -> Floats:
        return (((points - self.centre) ** 2 + self._variance) / self.sigma**2).sum(axis=1)

    def _weight(self, points: Floats) -> Floats:
        return (DEGREES + 3) / (DEGREES + self._squares(points))

    def _held_rows(self, points: Floats) -> tuple[Floats, Floats]:
        error, jacobian = np.zeros(len(self.held)), np.zeros((len(self.held), *points.shape))
        for row, (anchor, height) in enumerate(self.held.heights.items()):
            own = self.ids.searchsorted(anchor)
            error[row], jacobian[row, own, 2] = points[own, 2] - height, 1.0
        if self.floats and (count := len(self.held.heights)):
            error[:count] -= error[:count].mean()
            jacobian[:count] -= jacobian[:count].mean(axis=0)
        for row, (pair, distance) in enumerate(self.held.distances.items(), len(self.held.heights)):
            a, b = self.ids.searchsorted(pair)
            apart = length(points[b] - points[a])
            error[row], jacobian[row, b] = apart - distance, (points[b] - points[a]) / apart
            jacobian[row, a] = -jacobian[row, b]
        if self.held.places:
            rows = self.ids.searchsorted(list(self.held.places))
            missed, free = _beyond_a_fit(points[rows, :2], np.array([*self.held.places.values()]))
            error[-len(missed) :], jacobian[-len(missed) :, rows, :2] = missed, free
        return error / HELD_SIGMA_M, jacobian.reshape(len(error), points.size) / HELD_SIGMA_M


def _beyond_a_fit(points: Floats, places: Floats) -> tuple[Floats, Floats]:
    """What no turn and shift of the places removes from the points' errors, and its Jacobian."""
    yaw, origin = plan_fit(points, places)
    fitted = origin + places @ yaw_rotation(yaw)[:2, :2].T
    turn = (fitted - fitted.mean(axis=0))[:, ::-1] * [-1, 1]
    motions = np.column_stack([np.tile(np.eye(2), (len(points), 1)), turn.ravel()])
    left = np.eye(points.size) - motions @ np.linalg.pinv(motions)
    return (points - fitted).ravel(), left.reshape(points.size, -1, 2)


def _student(squares: Floats) -> Floats:
    return (DEGREES + 3) / 2 * np.log1p(squares / DEGREES)
