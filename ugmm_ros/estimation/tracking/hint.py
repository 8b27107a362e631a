"""A pose from the user: the initial pose, or a click in RViz."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.geometry import matrix_of, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.motion_factor import planar_height
from ugmm_ros.limits import MAX_COORDINATE_M
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

ROUGH_SIGMA_M, ROUGH_SIGMA_RAD = 0.5, 0.3
MAX_TILT_RAD = 0.2


@dataclass(frozen=True)
class Hint:
    """`world_T_body`. A height of NaN is left to UWB."""

    position: Floats
    rotation: Floats
    position_sigma: float
    yaw_sigma: float

    @classmethod
    def exact(cls, pose: Sequence[float], settings: Settings) -> Hint:
        numbers, start = np.array(pose, dtype=float), settings.start
        norm = math.hypot(*numbers[3:])
        if len(numbers) != 7 or not abs(numbers).max() < MAX_COORDINATE_M or abs(norm - 1) > 0.1:
            raise InputError(
                f"initial_pose {numbers.tolist()} is invalid; "
                "give x y z in metres, then a unit quaternion qx qy qz qw"
            )
        rotation = matrix_of(numbers[3:] / norm)
        return cls(numbers[:3], rotation, start.position_sigma, start.yaw_sigma)

    @classmethod
    def rough(cls, x: float, y: float, yaw: float, settings: Settings) -> Hint:
        if not math.hypot(x, y, yaw) < MAX_COORDINATE_M:
            raise InputError(f"the pose x {x}, y {y}, yaw {yaw} is invalid; give finite values")
        z = planar_height(settings) if settings.motion.planar else math.nan
        return cls(np.array([x, y, z]), yaw_rotation(yaw), ROUGH_SIGMA_M, ROUGH_SIGMA_RAD)

    def world_R_odom(self, odom_R_body: Floats) -> Floats:
        """Only yaw is taken from the user: the odometry knows gravity better."""
        return yaw_rotation(float(yaw_of(self.rotation @ odom_R_body.T)))

    def contradicts_gravity(self, odom_R_body: Floats) -> bool:
        return bool(self.rotation[2] @ odom_R_body[2] < math.cos(MAX_TILT_RAD))
