"""The poses that are published: keyframes, carried to ticks."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.imu import STEP_S, Delta
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, UNKNOWN_VARIANCE, T
from ugmm_ros.estimation.geometry import GRAVITY, apply, exp_rotations, identity, matrix_of, skew
from ugmm_ros.estimation.graph.state import OWN_SIZE, ROTATION, TRANSLATION, VELOCITY, States
from ugmm_ros.estimation.hypotheses.integrity import KNOWN_YAW_RAD, Integrity
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis, Step
from ugmm_ros.measurements import Floats
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, Status, Trajectory, gaussian_bounds
from ugmm_ros.settings import Settings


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


class Due(NamedTuple):
    """All that is known at a tick. Nothing later changes its pose, so many can go at once."""

    t: float
    state: States
    integrity: Integrity
    way: Offset
    quaternion: Floats
    status: Status


def offset(step: Step, tick: Tick, settings: Settings) -> Offset:
    frame, drive, held, state, terms = step
    row, delta, since = tick.odometry, tick.imu, tick.t - frame.t
    if drive is Drive.TAGS:
        return Offset(drive, np.zeros(3), since, np.eye(3))
    if drive.holds_body and delta is not None and delta.start == frame.t and delta.t == tick.t:
        delta, fall = held.read(delta), held.wiring.up * GRAVITY * since
        attitude = delta.turn @ exp_rotations(-since * terms[None, links.GYRO_BIAS])[0]
        drag = links.DRAG * held.mode.by_thrust * (state.velocity[0] @ state.rotation[0])
        bias = terms[links.FORCE_BIAS] + drag * [1, 1, 0]
        moved = (delta.step - bias * since**2 / 2) * (drive is Drive.IMU)
        return Offset(drive, moved, since, attitude, fall * (drive is Drive.IMU), delta.push)
    if drive is Drive.COAST or row is None or frame.odometry is None:
        return Offset(Drive.COAST, np.zeros(3), since, None)
    attitude = held.frame_R_body(matrix_of(row[QUATERNION]))
    moved = held.step(row[POSITION] - frame.odometry.position, row[T] - frame.t)
    moved[2] *= not settings.motion.planar
    return Offset(drive, moved, tick.t - row[T], attitude)


def twist_at(
    step: Step, variance: float, way: Offset, tick: Tick, world_R_body: Floats
) -> tuple[Floats, Floats]:
    """Where no odometry gives one: the twist in the body's axes, and its variances. `variance` is
    that of the keyframe's velocity."""
    *_, state, terms = step
    velocity, rate, rate_variance = state.velocity[0], np.zeros(3), 1e2
    if way.drive.holds_body and tick.imu is not None:
        rate, rate_variance = tick.imu.rate - terms[links.GYRO_BIAS], links.GYRO_NOISE**2 / STEP_S
        if way.drive is Drive.IMU:
            push = way.push - terms[links.FORCE_BIAS] * way.coast_s
            velocity = velocity + state.rotation[0] @ push + way.fall
    return np.concatenate([velocity @ world_R_body, rate]), np.repeat([variance, rate_variance], 3)


def corrected_twist(
    twist: Floats, variance: Floats, held: Hypothesis, odom_R_body: Floats
) -> tuple[Floats, Floats]:
    """The odometry's own twist and its variances, with the learned scale and creep."""
    if variance[0] < UNKNOWN_VARIANCE:
        twist[:3] = held.step(odom_R_body @ twist[:3], 1.0) @ held.frame_R_body(odom_R_body)
        variance[:3] = np.minimum(variance[:3] * held.scale**2, UNKNOWN_VARIANCE)
    return twist, variance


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
        acceleration = 3 * links.FORCE_NOISE
    elif drive is Drive.ODOMETRY:
        added[:, :3] = settings.odometry.walk**2 * np.abs(step).sum(axis=1, keepdims=True)
    added[:, :3] += acceleration**2 * np.abs(coast_s) ** 3 / 3 + 1e-8
    added[:, 3:] = UNKNOWN_ANGLE_VARIANCE if drive is Drive.COAST else links.TILT_SIGMA_RAD**2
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
    pose = np.array(t), position, np.array(quaternion)
    return Trajectory(*pose, carried, np.array(status), *bounds)
