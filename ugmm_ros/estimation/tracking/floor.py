"""The floor as a clue to height, which is what a ring of anchors measures worst."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Anchors
from ugmm_ros.settings import Settings

REST_SIGMA_M = 0.05  # how well start.rest_height is known
REST_S, REST_M = 0.5, 0.03
CLIMB_M = 0.8  # clear of the floor's multipath
MAX_DISAGREEMENT_M = 0.35
CHECKING_SIGMA_M = 0.25


class FloorClue:
    """Watches the odometry for a start at rest followed by a climb."""

    def __init__(self, anchors: Anchors, settings: Settings) -> None:
        self.rest_height = settings.start.rest_height
        # An anchor at or below the resting body means that z = 0 is not the floor.
        self.is_open = bool(
            settings.start.on_floor
            and not (settings.initial_pose or settings.motion.planar)
            and anchors.positions[:, 2].min() > self.rest_height
        )
        self.climb = 0.0
        self.took_off = self.was_used = False
        self._odometry = settings.odometry
        self._first: Keyframe | None = None

    def observe(self, frame: Keyframe) -> bool:
        """Whether the robot has, by this keyframe, taken off from where it rested."""
        if not self.is_open or (self._first is None and frame.position is None):
            return False
        if self._first is None or self._first.position is None:
            self._first = frame
        elif frame.position is None or frame.increment is None:
            self.is_open = False
        else:
            moved = frame.position - self._first.position
            self.climb = float(moved[2])
            hurried = frame.t - frame.dt - self._first.t < REST_S and np.abs(moved).max() > REST_M
            self.is_open = not hurried and self.climb > -0.15
        airborne = self.is_open and self.climb > CLIMB_M
        self.took_off |= airborne
        return airborne

    def height(self, frame: Keyframe, last: Node) -> tuple[float, float] | None:
        """The height at `frame` and its sigma: given once, when UWB is able to check it."""
        if frame.increment is None or last.covariance[HEIGHT, HEIGHT] > CHECKING_SIGMA_M**2:
            return None
        if not self.agrees(last.state.position[0, 2] + frame.increment.step[2] - self.climb):
            return None
        self.is_open, self.was_used = False, True
        drift = (self._odometry.scale_sigma * self.climb) ** 2 + self._odometry.walk**2 * self.climb
        return self.rest_height + self.climb, math.sqrt(REST_SIGMA_M**2 + drift)

    def summary(self) -> dict[str, float]:
        return {"start_on_floor_height_m": self.rest_height} if self.was_used else {}

    def agrees(self, height_at_rest: float) -> bool:
        """Whether UWB's own idea of the starting height allows for the floor."""
        return math.fabs(height_at_rest - self.rest_height) < MAX_DISAGREEMENT_M
