"""A take-off from the floor as a clue to height, which is what a ring of anchors measures worst."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.motion.sighter import RESTING_M_S
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.settings import Settings

REST_SIGMA_M = 0.05  # how well start.rest_height is known
REST_S = 0.5
CLIMB_M = 0.8  # what makes a take-off
CHECKING_SIGMA_M = CLIMB_M / 3  # UWB must know the height so well to have a say
OTHER_HEIGHTS_M = 2.0 * 4  # the rival: it stood on something up to 2 m high, at odds of 1 to 4


class TakeOff:
    """Watches the odometry for a start at rest followed by a climb."""

    def __init__(self, anchors: Anchors, settings: Settings) -> None:
        # An anchor at or below the resting body means that z = 0 is not the floor.
        self.is_possible = bool(
            settings.start.on_floor
            and not (settings.initial_pose or settings.motion.planar)
            and anchors.positions[:, 2].min() > settings.start.rest_height
        )
        self._rest: tuple[float, Floats] | None = None

    def climb(self, frame: Keyframe) -> float | None:
        """How far above its resting place the robot is, if it has taken off."""
        if not self.is_possible or (self._rest is None and frame.odometry is None):
            return None
        if frame.odometry is None or (self._rest is not None and not frame.is_linked):
            self.is_possible = False
            return None
        t, position = self._rest = self._rest or (frame.t, frame.odometry.position)
        moved = frame.odometry.position - position
        hurried = frame.t - frame.dt - t < REST_S and np.abs(moved).max() > REST_SIGMA_M
        self.is_possible = not hurried and moved[2] > -3 * REST_SIGMA_M
        return float(moved[2]) if self.is_possible and moved[2] > CLIMB_M else None

    def is_shown_by(self, track: States) -> bool:
        """The same of a whole track that no odometry led."""
        rise = track.position[:, 2] - track.position[0, 2]
        before = rise[: np.argmax(rise > CLIMB_M)]
        rested = math.hypot(*track.velocity[0]) < 2 * RESTING_M_S
        return bool(
            self.is_possible and rested and len(before) and before.min() > -3 * REST_SIGMA_M
        )


def stood_on_floor(height_at_rest: float, variance: float, settings: Settings) -> bool:
    """Whether UWB's idea of the starting height makes the floor likelier than its rival."""
    variance += REST_SIGMA_M**2
    if variance > CHECKING_SIGMA_M**2:  # it could not tell
        return False
    off = height_at_rest - settings.start.rest_height
    density = math.exp(-off * off / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    return density > 1 / OTHER_HEIGHTS_M


def height_after(climb: float, settings: Settings) -> tuple[float, float]:
    """The height of a robot that has climbed from the floor, and its sigma."""
    drift = (settings.odometry.scale_sigma * climb) ** 2 + settings.odometry.walk**2 * climb
    return settings.start.rest_height + climb, math.sqrt(REST_SIGMA_M**2 + drift)
