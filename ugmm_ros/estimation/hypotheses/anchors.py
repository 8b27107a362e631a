"""Each anchor's record along the leading track, and where it would have to be to explain that."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.geometry import identity, length
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.measurements import Anchors, Floats

# A look is the evidence of one correlation length of travel.
KEPT_ENTRIES, KEPT_LOOKS, LEAST_LOOKS, LATELY_S = 240, 50.0, 10.0, 3.0
SIGMA_M, MOVE_SIGMA_M, TELLING_M = 0.15, 1.5, 0.2  # of a delay, a move, and a delay that tells
OFF_RATE, OFF_M, OFF_LEVELS = 0.7, 0.35, 2.0  # an anchor that reads further off is unsound
BLOCKED_M, MEMORY_LOOKS = 0.3, 400.0  # for the share of the way that an anchor is blocked
SHORT_SHARE = 0.3  # of the way; an anchor that reads short so often has moved
UNBLOCKED_NATS = 25.0  # and so has one whose move beats an obstacle by this


class Delays(NamedTuple):
    """Of each path, as the other paths see it."""

    excess: Floats  # with the anchor's own bias
    variances: Floats
    unsound: Floats


class Move(NamedTuple):
    point: Floats
    nats: float  # by which it beats the place that was given
    is_identified: bool  # whether an obstacle would not do the same


class AnchorRecords:
    def __init__(self, anchors: Anchors) -> None:
        self._anchors = anchors
        self.delays = np.zeros((3, len(anchors)))  # looks; those with a delay; and the delays' sum
        self.residuals, self.unsound = np.zeros((2, len(anchors)))  # lately
        self.clear()

    def clear(self) -> None:
        """For a new track."""
        self._entries = defaultdict[int, deque[list[float]]](lambda: deque(maxlen=KEPT_ENTRIES))
        self._heard = np.full(len(self._anchors), -np.inf)

    def lately_unsound(self) -> Floats:
        """For each anchor that is being heard, the chance that it is."""
        return self.unsound[self._heard > self._heard.max() - LATELY_S]

    def enter(self, seen: Sightings, tags: Floats, delays: Delays, level: float) -> None:
        excess, variances, unsound = delays
        rows, looks = seen.anchor[0], seen.novelty[0] / (1 + variances / TELLING_M**2)
        entries = np.column_stack([tags, length(tags - seen.point[0]) + excess, looks])
        for row, entry in zip(rows.tolist(), entries.tolist(), strict=True):
            self._entries[row].append(entry)
        unsound = np.maximum(unsound, excess**2 > (OFF_M + OFF_LEVELS * level) ** 2 + 4 * variances)
        rate = OFF_RATE * np.minimum(looks + 0.15, 1)
        self.unsound[rows] += rate * (unsound - self.unsound[rows])
        self.residuals[rows], self._heard[rows] = excess, seen.t.max()
        delayed, kept = looks * (excess > BLOCKED_M), np.exp(-looks / MEMORY_LOOKS)
        self.delays[:, rows] = kept * self.delays[:, rows] + [looks, delayed, delayed * excess]

    def move(self, row: int, free: Floats, level: float) -> Move | None:
        """The place that best explains the last stretch in which this anchor has disagreed."""
        given, sigma = self._anchors.positions[row], math.hypot(SIGMA_M, level)
        entries = np.array([*reversed(self._entries[row]), [0.0] * 5])
        errors, looks = entries[:, 3] - length(entries[:, :3] - given), entries[:, 4]
        gains = np.cumsum(looks * (np.minimum(np.abs(errors) / sigma, 3.0) - 1))
        count = min(gains.argmax() + 1, looks.cumsum().searchsorted(KEPT_LOOKS))
        tags, lengths, looks, errors = entries[:count, :3], *entries[:count, 3:].T, errors[:count]
        if looks.sum() < LEAST_LOOKS:
            return None

        def cost(residual: Floats) -> float:
            return 2 * float(looks @ np.log1p((residual / sigma) ** 2 / 3))

        outwards, usual = (given - tags.mean(axis=0)) * free, np.median(errors)
        point, prior = given + usual * outwards / length(outwards), MOVE_SIGMA_M**2 * free + 1e-9
        for scale in sigma * np.array([4, 3, 2, 1, 1]):
            slope = (point - tags) / (distances := length(point - tags))[:, None]
            weighted = slope.T * (4 * looks / (3 * scale**2 + (lengths - distances) ** 2))
            hessian = weighted @ slope + identity(3) / prior
            pull = weighted @ (lengths - distances) - (point - given) / prior
            point = point + np.linalg.solve(hessian, pull)
        occam = (point - given) ** 2 @ (1 / prior) + np.linalg.slogdet(hessian * prior)[1]
        moved = cost(lengths - length(point - tags)) + occam / 2
        # An obstacle adds the same length all the way, and never shortens a path.
        blocked = cost(errors - max(usual, 0.0)) + math.log(1 + looks.sum() / sigma**2) / 2
        is_short = looks @ (errors < -2 * sigma) > SHORT_SHARE * looks.sum()
        return Move(point, cost(errors) - moved, is_short or blocked - moved > UNBLOCKED_NATS)
