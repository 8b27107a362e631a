"""The pose at the times when one is published, between keyframes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.imu import STEP_S, Delta
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, T
from ugmm_ros.estimation.geometry import GRAVITY, exp_rotations, matrix_of
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import VELOCITY
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import FORCE_BIAS, GYRO_BIAS, GYRO_NOISE
from ugmm_ros.measurements import Floats


class Tick(NamedTuple):
    """A time at which a pose is due, and the newest of the motion's sensor then."""

    t: float
    shift: float  # timeline time minus stamp
    odometry: Floats | None  # a row of the track
    imu: Delta | None = None


class Offset(NamedTuple):
    """From a keyframe to a tick: a step in its frame, then so long at its velocity."""

    drive: Drive
    step: Floats
    coast_s: float
    frame_R_body: Floats | None  # None where nothing tells the attitude
    fall: Floats = np.zeros(3)  # with an IMU, the velocity that gravity adds
    push: Floats = np.zeros(3)  # and that its force adds, in the keyframe's frame


def offset(
    frame: Keyframe, drive: Drive, held: Hypothesis, terms: Floats, tick: Tick, planar: bool
) -> Offset:
    row, delta, since = tick.odometry, tick.imu, tick.t - frame.t
    corrections = held.corrections
    if drive is Drive.TAGS:
        return Offset(drive, np.zeros(3), since, np.eye(3))
    if drive.holds_body and delta is not None and delta.start == frame.t and delta.t == tick.t:
        delta, fall = held.read(delta), corrections.up * GRAVITY * since
        attitude = delta.turn @ exp_rotations(-since * terms[None, GYRO_BIAS])[0]
        step = (delta.step - terms[FORCE_BIAS] * since**2 / 2) * (drive is Drive.IMU)
        return Offset(drive, step, since, attitude, fall * (drive is Drive.IMU), delta.push)
    if drive is Drive.COAST or row is None or frame.odometry is None:
        return Offset(Drive.COAST, np.zeros(3), since, None)
    attitude = corrections.frame_R_body(matrix_of(row[QUATERNION]))
    if drive is Drive.SEARCH:
        return Offset(drive, np.zeros(3), tick.t - frame.t, attitude)
    step = corrections.step(row[POSITION] - frame.odometry.position, row[T] - frame.t)
    step[2] *= not planar
    return Offset(drive, step, tick.t - row[T], attitude)


def twist_at(
    belief: Belief, way: Offset, tick: Tick, world_R_body: Floats
) -> tuple[Floats, Floats]:
    """Where no odometry gives one: the twist in the body's axes, and its variances."""
    velocity, rate, rate_variance = belief.state.velocity[0], np.zeros(3), 1e2
    if way.drive.holds_body and tick.imu is not None:
        terms = belief.sensors
        rate, rate_variance = tick.imu.rate - terms[GYRO_BIAS], GYRO_NOISE**2 / STEP_S
        if way.drive is Drive.IMU:
            push = way.push - terms[FORCE_BIAS] * way.coast_s
            velocity = velocity + belief.state.rotation[0] @ push + way.fall
    variance = belief.covariance.diagonal()[VELOCITY].max()
    return np.concatenate([velocity @ world_R_body, rate]), np.repeat([variance, rate_variance], 3)
