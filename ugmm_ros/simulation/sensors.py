"""A UWB tag, a tracking camera or wheels, and an IMU, with the errors that real ones have."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.measurements import NO_ANCHOR, Floats, Imu, Ints, Odometry, Uwb
from ugmm_ros.simulation.motion import GRAVITY_M_S2, FlightPath
from ugmm_ros.simulation.rooms import Room

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

UWB_MODES = ("tdoa2", "tdoa3", "range")

BLOCKED_SPREAD = 0.35  # standard deviation of a blocked signal's delay, over its mean
T265_HIGH_CONFIDENCE = np.array([0.01] * 3 + [0.0001] * 3)  # a code, not an uncertainty
WHEEL_TWIST_VARIANCE = np.array([0.01, 0.01, 1e6, 1e6, 1e6, 0.001])  # 1e6: not measured


@dataclass(frozen=True)
class UwbErrors:
    """Errors of one signal's path. A TDOA has two paths. The defaults are a DW1000's."""

    noise_m: float = 0.07
    antenna_bias_m: float = 0.03  # root mean square over directions
    outlier_fraction: float = 0.005  # a reflection is taken for the first path
    outlier_median_m: float = 2.0
    tag_delay_m: float = 0.05  # standard deviation among several tags; only ranges show it


@dataclass(frozen=True)
class OdometryErrors:
    """The defaults are a T265's, with mapping off."""

    scale_error: float = -0.02  # distances read 2% short
    yaw_drift_rad_s: float = 0.001
    walk_m_per_sqrt_m: float = 0.02
    time_offset_s: float = 0.0  # a pose is stamped this long after it was true


@dataclass(frozen=True)
class ImuErrors:
    """Each is a pair: the gyro's in rad/s, and the accelerometer's in m/s^2."""

    bias: tuple[float, float] = (0.003, 0.05)  # standard deviation on each axis, at the start
    bias_walk: tuple[float, float] = (0.00005, 0.001)  # per square root of a second
    noise: tuple[float, float] = (0.0003, 0.002)  # per square root of a Hz
    vibration: tuple[float, float] = (0.003, 0.015)  # likewise, added while the motors run


def measure_uwb(
    rng: np.random.Generator, t: Floats, tag: Floats, room: Room, mode: str, errors: UwbErrors
) -> Uwb:
    """One measurement at each stamp, from the tag's position then, if anchors are heard."""
    heard = _in_earshot(room, tag)
    counts = (heard >= 0).sum(axis=1)
    enough = counts >= (1 if mode == "range" else 2)
    t, tag, counts, row = t[enough], tag[enough], counts[enough], np.flatnonzero(enough)
    # A quadratic form in the direction, of unit variance, stands for each antenna's pattern.
    patterns = rng.normal(0.0, errors.antenna_bias_m, (heard.max(initial=0) + 1, 3, 3))

    def path_length(rows: Ints) -> Floats:
        anchor = room.anchors.positions[rows]
        distance = np.linalg.norm(tag - anchor, axis=1)
        direction = (tag - anchor) / distance[:, None]
        antenna = np.einsum("ni,nij,nj->n", direction, patterns[rows], direction)
        spread = rng.gamma(BLOCKED_SPREAD**-2, BLOCKED_SPREAD**2, len(t))
        is_outlier = rng.random(len(t)) < errors.outlier_fraction
        outlier = is_outlier * errors.outlier_median_m * rng.lognormal(size=len(t))
        noise = rng.normal(0.0, errors.noise_m, len(t))
        return distance + antenna + room.delay(anchor, tag) * spread + outlier + noise

    ids = room.anchors.ids
    if mode == "tdoa3":  # anchors speak at random
        a = rng.integers(counts)
        b = (a + rng.integers(1, counts)) % counts
    else:  # anchors speak in turn
        b = row % counts
        a = (b - 1) % counts
    a, b = heard[row, a], heard[row, b]
    if mode == "range":
        return Uwb(t, t.copy(), np.full(len(t), NO_ANCHOR), ids[b], path_length(b))
    return Uwb(t, t.copy(), ids[a], ids[b], path_length(b) - path_length(a))


def _in_earshot(room: Room, tag: Floats) -> Ints:
    """For each position, the rows of the anchors that are heard there, rising, then -1s."""
    from scipy.spatial import KDTree

    count = len(room.anchors)
    if room.earshot_m == np.inf:
        return np.broadcast_to(np.arange(count), (len(tag), count))
    tree = KDTree(room.anchors.positions)
    most = tree.query_ball_point(tag, room.earshot_m, return_length=True).max()
    heard = np.empty((len(tag), max(most, 2)), np.int32)
    for first in range(0, len(tag), 100_000):  # a query's result is four times as large
        part = slice(first, first + 100_000)
        _, rows = tree.query(tag[part], heard.shape[1], distance_upper_bound=room.earshot_m)
        rows.sort(axis=1)
        heard[part] = np.where(rows < count, rows, -1)
    return heard


def measure_odometry(
    rng: np.random.Generator,
    t: Floats,
    position: Floats,
    attitude: Rotation,
    errors: OdometryErrors,
) -> Odometry:
    """The true poses as seen from a drifting frame that starts at the body, with any yaw."""
    from scipy.spatial.transform import Rotation

    yaw_error = rng.uniform(-np.pi, np.pi) + errors.yaw_drift_rad_s * (t - t[0])
    odom_R_world = Rotation.from_rotvec(np.outer(yaw_error, (0, 0, 1)))
    true_steps = np.diff(position, axis=0, prepend=position[:1])
    walk = errors.walk_m_per_sqrt_m * np.sqrt(np.linalg.norm(true_steps, axis=1, keepdims=True))
    steps = (1 + errors.scale_error) * odom_R_world.apply(true_steps)
    steps += walk * rng.normal(size=steps.shape)

    velocity = (1 + errors.scale_error) * attitude.inv().apply(np.gradient(position, t, axis=0))
    turn_rate = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / np.diff(t)[:, None]
    variance = np.tile(T265_HIGH_CONFIDENCE, (len(t), 1))
    return Odometry(
        t=t + errors.time_offset_s,
        received=t + max(errors.time_offset_s, 0.0),
        position=np.cumsum(steps, axis=0),
        quaternion=(odom_R_world * attitude).as_quat(),
        twist=np.hstack([velocity, np.vstack([turn_rate, turn_rate[-1]])]),
        pose_variance=variance,
        twist_variance=variance.copy(),
    )


def as_wheels(odometry: Odometry) -> Odometry:
    """What wheels would give: no height, and a variance of the twist alone."""
    position = odometry.position * (1, 1, 0)
    variance = np.tile(WHEEL_TWIST_VARIANCE, (len(odometry), 1))
    return replace(odometry, position=position, pose_variance=0 * variance, twist_variance=variance)


def measure_imu(
    rng: np.random.Generator, t: Floats, rate_hz: float, path: FlightPath, errors: ImuErrors
) -> Imu:
    """An IMU at the body's origin, along its axes. `t` is on the path's clock."""
    step = 0.002
    (before, from_attitude), (after, to_attitude) = path.pose(t - step), path.pose(t + step)
    position, attitude = path.pose(t)
    rate = (from_attitude.inv() * to_attitude).as_rotvec() / (2 * step)
    force = attitude.inv().apply((before - 2 * position + after) / step**2 + (0, 0, GRAVITY_M_S2))

    bias, walk, noise, vibration = (np.repeat(pair, 3) for pair in vars(errors).values())
    density = np.hypot(noise, np.outer(path.vibrates(t), vibration))
    error = bias * rng.normal(size=6) + density * rate_hz**0.5 * rng.normal(size=density.shape)
    error += walk / rate_hz**0.5 * rng.normal(size=density.shape).cumsum(axis=0)
    return Imu(t, t, rate + error[:, :3], force + error[:, 3:])
