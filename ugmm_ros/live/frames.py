"""A pose that has passed the gate, in the terms of an autopilot and of tf."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.geometry import matrix_of, quaternion_of, yaw_of, yaw_rotation
from ugmm_ros.live.gate import HEADING_LOST_RAD, Passed
from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.results import Estimate

NED_R_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
FRD_R_FLU = np.diag([1.0, -1.0, -1.0])
UNKNOWN_TWIST_VARIANCE = 1e2  # or more
LEVEL_SIGMA_RAD = 0.1  # how far from level a multirotor is, on average
OTHER_CLOCK_S = 1.0  # a pose that seems older than this is stamped by its sensor's own clock


def in_ned(passed: Passed) -> dict[str, Floats]:
    """The fields of PX4's `VehicleOdometry`: z down, w first, and NaN for what is not known."""
    estimate = passed.estimate
    world_R_body, covariance = matrix_of(estimate.quaternion), estimate.covariance
    x, y, z, w = quaternion_of(NED_R_ENU @ world_R_body @ FRD_R_FLU)
    is_known = estimate.twist_variance < UNKNOWN_TWIST_VARIANCE
    linear, angular = np.where(is_known, estimate.twist, math.nan).reshape(2, 3)
    of_the_body = {
        "q": np.array([w, x, y, z]),
        "orientation_variance": np.diag(world_R_body.T @ covariance[3:, 3:] @ world_R_body),
        "velocity": FRD_R_FLU @ linear,
        "velocity_variance": np.where(is_known, estimate.twist_variance, math.nan)[:3],
        "angular_velocity": FRD_R_FLU @ angular,
    }
    if not passed.has_heading:
        of_the_body = {name: value * math.nan for name, value in of_the_body.items()}
    return {
        "position": NED_R_ENU @ estimate.position,
        "position_variance": np.diag(NED_R_ENU @ covariance[:3, :3] @ NED_R_ENU.T),
        **of_the_body,
    }


def sampled_at(estimate: Estimate, now: float) -> float:
    """When the pose held, on the clock of `now`."""
    return estimate.t if 0 <= now - estimate.t < OTHER_CLOCK_S else now


def with_tilt(estimate: Estimate) -> Estimate:
    """Level if the tilt is unknown, for MAVROS, which cannot leave an attitude out.

    PX4 would take the variance of roll and pitch for that of the height.
    """
    if estimate.covariance.diagonal()[3:5].max() < HEADING_LOST_RAD**2:
        return estimate
    covariance = estimate.covariance.copy()
    covariance[3:5], covariance[:, 3:5] = 0.0, 0.0
    covariance[3, 3] = covariance[4, 4] = LEVEL_SIGMA_RAD**2
    level = quaternion_of(yaw_rotation(float(yaw_of(matrix_of(estimate.quaternion)))))
    return replace(estimate, quaternion=level, covariance=covariance)


class OdomFrame:
    """`world_T_odom`. While the odometry is unsound it keeps its heading and leads to the pose."""

    def __init__(self) -> None:
        self._quaternion: Floats | None = None
        self._odom_p_body: Floats | None = None

    def note(self, odometry: Odometry) -> None:
        """Where the odometry's driver puts the body, whether or not the estimator believes it."""
        if np.isfinite(position := odometry.position[-1]).all():
            self._odom_p_body = position

    def place(self, estimate: Estimate) -> Floats | None:
        if estimate.world_T_odom is not None:
            self._quaternion = estimate.world_T_odom[3:]
            return estimate.world_T_odom
        if self._quaternion is None or self._odom_p_body is None:
            return None
        origin = estimate.position - matrix_of(self._quaternion) @ self._odom_p_body
        return np.concatenate([origin, self._quaternion])
