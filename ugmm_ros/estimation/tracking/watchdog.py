"""Notices when UWB, left to itself, would put the robot somewhere else."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.graph.uwb_factor import Sightings
from ugmm_ros.estimation.tracking.fix import Locator, Snapshot
from ugmm_ros.measurements import Floats

SNAPSHOT_ROWS, SNAPSHOT_S = 40, 4.0  # a snapshot goes back until it has this many, or this far
GOOD, DOUBTFUL, HOPELESS = 0.5, 0.35, 0.08  # shares of measurements that agree
SIGN_CHECK_PERIOD_S, SIGN_CHECKS = 1.5, 12


class _Entry(NamedTuple):
    t: float
    rows: Snapshot  # offsets from the world's origin
    agreeing: int


class Watchdog:
    """A gate around a wrong estimate starves it; this looks outside the gate.

    Until the estimate is `confirmed`, a somewhat better place wins at once. After that it must be
    far better, and for longer: multipath, on the floor above all, suggests wrong places too.
    """

    def __init__(self, locator: Locator) -> None:
        self.confirmed = False
        self.rival: Floats | None = None  # the better place, while there is one
        self.misfit = 0.0  # median residual in metres, while agreement is poor
        self.is_garbled = False  # whether the UWB has fitted badly ever since a landing
        self._locator = locator
        self._recent: deque[_Entry] = deque()
        self._strikes: list[float] = []
        self._hopeless_since = math.inf
        self._next_sign_check = 0.0
        self._flip_gains: deque[float] = deque(maxlen=SIGN_CHECKS)

    def remember(
        self, t: float, seen: Sightings, rotation: Floats, position: Floats, error: Floats | None
    ) -> None:
        """Keep a keyframe's measurements, with their errors at its estimate if it has one."""
        if seen.t.size:
            rows = Snapshot(
                seen.a[0], seen.b[0], seen.value[0], seen.lever[0] @ rotation.T + position
            )
            agreeing = (
                0 if error is None else np.count_nonzero(abs(error) < self._locator.tolerance)
            )
            self._recent.append(_Entry(t, rows, int(agreeing)))
        while self._recent and (
            self._recent[0].t < t - SNAPSHOT_S
            or self._rows() - len(self._recent[0].rows) >= SNAPSHOT_ROWS
        ):
            self._recent.popleft()

    def fix(self, position: Floats) -> Floats | None:
        """Where UWB alone puts the body, which was taken to be at `position`."""
        if not self._recent:
            return None
        snapshot = self._snapshot(position)
        if not self._locator.has_geometry(snapshot):
            return None
        found = self._locator.locate(snapshot)
        self.misfit = self._locator.misfit(snapshot, found)
        return found

    def forget(self) -> None:
        self._recent.clear()
        self.is_garbled = False
        self._strikes, self.rival, self._hopeless_since = [], None, math.inf

    def overrules(self, t: float, position: Floats, at_rest: bool) -> bool:
        """Whether the estimate should now give way to `rival`."""
        if not self._recent or self._recent[-1].t != t:
            return False
        if t >= self._next_sign_check and not at_rest:
            self._check_sign(t, position)
        agreement = sum(entry.agreeing for entry in self._recent) / self._rows()
        on_floor = self.is_garbled or self._locator.is_near_floor(position)
        self.is_garbled = on_floor and agreement < DOUBTFUL
        hopeless = agreement < HOPELESS and not on_floor
        self._hopeless_since = min(self._hopeless_since, t) if hopeless else math.inf
        self.rival, self.misfit = None, 0.0
        if agreement < (DOUBTFUL if self.confirmed else GOOD):
            self._challenge(position, on_floor)
        if self.rival is None:
            self._strikes = self._strikes[:-1]
            return False
        self._strikes.append(t)
        needed, seconds = (3, 0.5) if self.confirmed else (2, 0.2)
        return len(self._strikes) >= needed and t - self._strikes[0] >= seconds

    def agrees(self) -> bool:
        return sum(entry.agreeing for entry in self._recent) > GOOD * self._rows()

    def contradicted(self, t: float) -> bool:
        return (self.rival is not None and len(self._strikes) > 1) or t - self._hopeless_since > 3

    @property
    def sign_is_flipped(self) -> bool:
        gains = np.array(self._flip_gains)
        return bool(len(gains) >= 6 and gains.mean() > 0.15 and (gains > 0).mean() > 0.6)

    def _rows(self) -> int:
        return sum(len(entry.rows) for entry in self._recent)

    def _snapshot(self, position: Floats) -> Snapshot:
        rows = Snapshot.of([entry.rows for entry in self._recent])
        return replace(rows, offset=rows.offset - position)

    def _challenge(self, position: Floats, on_floor: bool) -> None:
        locator, snapshot = self._locator, self._snapshot(position)
        if not locator.has_geometry(snapshot):
            return
        self.misfit = locator.misfit(snapshot, position)
        found = locator.locate(snapshot)
        here, there = locator.agreement(snapshot, position), locator.agreement(snapshot, found)
        needed = max(0.75 if on_floor else 0.45, 2 * here + 0.2) if self.confirmed else here + 0.2
        if there >= needed and math.dist(found, position) > 1.5 * locator.tolerance:
            self.rival = found

    def _check_sign(self, t: float, position: Floats) -> None:
        """See whether negated TDOA fits better: early on, and whenever things fit badly."""
        self._next_sign_check = t + SIGN_CHECK_PERIOD_S
        if len(self._flip_gains) == SIGN_CHECKS and self.agrees():
            return
        if (self._recent[-1].rows.a < 0).any():
            return
        snapshot = self._snapshot(position)
        if not self._locator.has_geometry(snapshot):
            return
        as_sent, flipped = (
            self._locator.cost(rows, self._locator.locate(rows)[None])[0]
            for rows in (snapshot, replace(snapshot, value=-snapshot.value))
        )
        self._flip_gains.append(float(as_sent - flipped))
