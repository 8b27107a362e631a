"""A pose from the user: the initial pose, or a click in RViz."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import levelled, matrix_of, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.state import HEIGHT, PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import Corrections, Drive
from ugmm_ros.estimation.motion.links import BODY_TILT_RAD, planar_height, tilt_sigma
from ugmm_ros.estimation.rivals.examination import Explanation
from ugmm_ros.estimation.tracking.step import Step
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

    @classmethod
    def after_failure(cls, last: Step) -> Hint | None:
        """The last good estimate, if odometry can carry it on."""
        odometry = last.frame.odometry
        if last.state is None or odometry is None or last.drive is not Drive.ODOMETRY:
            return None
        rotation = last.state.rotation[0] @ last.hypothesis.corrections.frame_R_body(
            odometry.odom_R_body
        )
        then = odometry.position, odometry.odom_R_body
        return cls(last.state.position[0], rotation, ROUGH_SIGMA_M, ROUGH_SIGMA_RAD / 3, then)

    @property
    def is_complete(self) -> bool:
        return bool(np.isfinite(self.position).all())

    def prior(
        self, frame: Keyframe, fix: Explanation | None, corrections: Corrections
    ) -> PosePrior:
        """On the first keyframe. Only yaw is taken from the user: the odometry knows gravity."""
        position, rotation, sigma = self.position.copy(), np.eye(3), self.position_sigma
        tilt = tilt_sigma(corrections)
        if frame.odometry is not None:
            place, odom_R_body = self.then or (frame.odometry.position, frame.odometry.odom_R_body)
            turn = self.rotation @ corrections.frame_R_body(odom_R_body).T
            rotation = yaw_rotation(float(yaw_of(turn)))
            position += rotation @ corrections.step(frame.odometry.position - place, 0.0)
        elif frame.imu is not None:
            rotation, tilt = levelled(frame.imu.force, self.rotation), BODY_TILT_RAD
            if self.is_complete and not self.contradicts_gravity(frame):
                rotation, tilt = self.rotation, max(self.yaw_sigma, 2 * tilt_sigma(corrections))
        else:  # nothing says how far the body has come since
            sigma = max(sigma, ROUGH_SIGMA_M)
        state = States.at(rotation, position)
        prior = PosePrior.around(state, sigma, self.yaw_sigma, tilt)
        if fix is not None and not self.is_complete:
            state.position[0, 2] = fix.position[2]
            prior.covariance[HEIGHT, HEIGHT] = fix.covariance[2, 2] + ROUGH_SIGMA_M**2
        return prior

    def contradicts_gravity(self, frame: Keyframe) -> bool:
        if frame.imu is not None and self.is_complete:
            up = frame.imu.force / np.linalg.norm(frame.imu.force)
            return bool(self.rotation[2] @ up < math.cos(3 * MAX_TILT_RAD))  # it may accelerate
        if frame.odometry is None or self.then is not None or self.rotation[2, 2] == 1:
            return False
        return bool(self.rotation[2] @ frame.odometry.odom_R_body[2] < math.cos(MAX_TILT_RAD))
