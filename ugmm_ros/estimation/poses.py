"""The poses that are published: keyframes, carried to ticks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, skew
from ugmm_ros.estimation.graph.state import OWN_SIZE, ROTATION, TRANSLATION, VELOCITY, States
from ugmm_ros.estimation.hypotheses.integrity import KNOWN_YAW_RAD, Integrity
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.links import FORCE_NOISE, TILT_SIGMA_RAD
from ugmm_ros.estimation.motion.ticks import Offset
from ugmm_ros.measurements import Floats
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, Status, Trajectory, gaussian_bounds
from ugmm_ros.settings import Settings


class Due(NamedTuple):
    """All that is known at a tick. Nothing later changes its pose, so many can go at once."""

    t: float
    state: States
    integrity: Integrity
    way: Offset
    quaternion: Floats
    status: Status


def trajectory_of(dues: Sequence[Due], settings: Settings) -> Trajectory:
    alike = groupby(dues, lambda due: due.way.drive)
    return Trajectory.concatenate([_carried([*some], drive, settings) for drive, some in alike])


def _carried(dues: list[Due], drive: Drive, settings: Settings) -> Trajectory:
    t, keyframes, integrities, ways, quaternion, status = zip(*dues, strict=True)
    shift, covariance, beyond, *_ = map(np.array, zip(*integrities, strict=True))
    step, coast_s, fall = (np.array([way[k] for way in ways]) for k in (1, 2, 4))
    states, coast_s = States.concatenate(keyframes), coast_s[:, None]
    turned, jacobian = apply(states.rotation, step), np.zeros((len(t), 6, OWN_SIZE))
    acceleration, added = settings.motion.acceleration, np.zeros((len(t), 6))
    if drive is Drive.IMU:
        acceleration = 3 * FORCE_NOISE
    elif drive is Drive.ODOMETRY:
        added[:, :3] = settings.odometry.walk**2 * np.abs(step).sum(axis=1, keepdims=True)
    added[:, :3] += acceleration**2 * np.abs(coast_s) ** 3 / 3 + 1e-8
    added[:, 3:] = UNKNOWN_ANGLE_VARIANCE if drive is Drive.COAST else TILT_SIGMA_RAD**2
    jacobian[:, :3, ROTATION] = skew(-turned)
    jacobian[:, :3, TRANSLATION] = jacobian[:, 3:, ROTATION] = identity(3)
    jacobian[:, :3, VELOCITY] = coast_s[..., None] * identity(3)
    carried = jacobian @ covariance @ jacobian.swapaxes(1, 2)
    no_yaw = (carried[:, 5, 5] > KNOWN_YAW_RAD**2) | (drive is Drive.COAST)
    added[no_yaw, :2] += max(x * x + y * y for x, y, _ in settings.lever_arms()) / 2
    carried[no_yaw, 5], carried[no_yaw, :, 5], added[no_yaw, 5] = 0.0, 0.0, UNKNOWN_ANGLE_VARIANCE
    carried = (carried + carried.swapaxes(1, 2)) / 2 + added[..., None] * identity(6)
    position = states.position + shift + turned + coast_s * (states.velocity + fall / 2)
    bounds = np.sqrt(gaussian_bounds(carried) ** 2 + beyond).T
    return Trajectory(
        np.array(t), position, np.array(quaternion), carried, np.array(status), *bounds
    )
