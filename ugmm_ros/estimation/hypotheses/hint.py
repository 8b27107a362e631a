"""A pose from outside: the initial pose, a click in RViz, or one that was remembered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import levelled, matrix_of, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.state import PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import FRAMES, Hypothesis, Wiring
from ugmm_ros.estimation.motion.links import BODY_TILT_RAD, TILT_SIGMA_RAD, planar_height
from ugmm_ros.limits import MAX_COORDINATE_M
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

ROUGH_SIGMA_M, ROUGH_SIGMA_RAD = 0.5, 0.3  # of a click
MAX_TILT_RAD = 0.2


@dataclass(frozen=True)
class Hint:
    """`world_T_body`. A height of NaN is left to UWB."""

    position: Floats
    rotation: Floats
    position_sigma: float
    yaw_sigma: float
    then: tuple[Floats, Floats] | None = None  # the odometry's pose when it held, if not now
    is_sure: bool = True  # or else every place that UWB finds is as likely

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
    def rough(
        cls, x: float, y: float, yaw: float, sigmas: tuple[float | None, ...], settings: Settings
    ) -> Hint:
        position_sigma, yaw_sigma = sigmas[0] or ROUGH_SIGMA_M, sigmas[1] or ROUGH_SIGMA_RAD
        if not math.hypot(x, y, yaw, position_sigma, yaw_sigma) < MAX_COORDINATE_M:
            raise InputError(f"the pose x {x}, y {y}, yaw {yaw} is invalid; give finite values")
        z = planar_height(settings) if settings.motion.planar else math.nan
        sigmas = max(position_sigma, 1e-3), min(max(yaw_sigma, 1e-3), 1.0)
        return cls(np.array([x, y, z]), yaw_rotation(yaw), *sigmas)

    @property
    def is_complete(self) -> bool:
        return bool(np.isfinite(self.position).all())

    def suffices(self, frame: Keyframe) -> bool:
        """Whether a track can begin on this alone."""
        return self.is_sure and self.is_complete and bool(frame.odometry or frame.imu)

    def prior(self, frame: Keyframe, wiring: Wiring) -> PosePrior:
        """On the first keyframe. Only yaw is taken from the user: the sensor knows gravity."""
        position, rotation, sigma = self.position.copy(), self.rotation, self.position_sigma
        tilt, held = TILT_SIGMA_RAD, Hypothesis(wiring, turn=FRAMES[wiring.frame])
        if frame.odometry is not None:
            place, odom_R_body = self.then or (frame.odometry.position, frame.odometry.odom_R_body)
            rotation = yaw_rotation(float(yaw_of(self.rotation @ held.frame_R_body(odom_R_body).T)))
            position += rotation @ held.step(frame.odometry.position - place, 0.0)
        elif frame.imu is None:  # nothing says how far the body has come since
            rotation, sigma = yaw_rotation(float(yaw_of(rotation))), max(sigma, ROUGH_SIGMA_M)
        elif self.is_complete and not self.contradicts_gravity(frame):
            tilt = max(self.yaw_sigma, 2 * TILT_SIGMA_RAD)
        else:
            rotation, tilt = levelled(frame.imu.force, self.rotation), BODY_TILT_RAD
        return PosePrior.around(States.at(rotation, position), sigma, self.yaw_sigma, tilt)

    def contradicts_gravity(self, frame: Keyframe) -> bool:
        if frame.imu is not None and self.is_complete:
            up = frame.imu.force / np.linalg.norm(frame.imu.force)
            return bool(self.rotation[2] @ up < math.cos(3 * MAX_TILT_RAD))  # it may accelerate
        if frame.odometry is None or self.then is not None or self.rotation[2, 2] == 1:
            return False
        return bool(self.rotation[2] @ frame.odometry.odom_R_body[2] < math.cos(MAX_TILT_RAD))
