"""A UWB tag and a tracking camera, with the errors that real ones have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.measurements import NO_ANCHOR, Floats, Ints, Odometry, Uwb
from ugmm_ros.simulation.rooms import Room

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

UWB_MODES = ("tdoa2", "tdoa3", "range")

BLOCKED_SPREAD = 0.35  # standard deviation of a blocked signal's delay, over its mean
T265_HIGH_CONFIDENCE = np.array([0.01] * 3 + [0.0001] * 3)  # a code, not an uncertainty


@dataclass(frozen=True)
class UwbErrors:
    """Errors of one signal's path. A TDOA has two paths. The defaults are a DW1000's."""

    noise_m: float = 0.07
    antenna_bias_m: float = 0.03  # root mean square over directions
    outlier_fraction: float = 0.005  # a reflection is taken for the first path
    outlier_median_m: float = 2.0


@dataclass(frozen=True)
class OdometryErrors:
    """The defaults are a T265's, with mapping off."""

    scale_error: float = -0.02  # distances read 2% short
    yaw_drift_rad_s: float = 0.001
    walk_m_per_sqrt_m: float = 0.02
    time_offset_s: float = 0.0  # a pose is stamped this long after it was true


def measure_uwb(
    rng: np.random.Generator, t: Floats, tag: Floats, room: Room, mode: str, errors: UwbErrors
) -> Uwb:
    """One measurement at each stamp, from the tag's position then."""
    count = len(room.anchors)
    # A quadratic form in the direction, of unit variance, stands for each antenna's pattern.
    patterns = rng.normal(0.0, errors.antenna_bias_m, (count, 3, 3))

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
        a = rng.integers(count, size=len(t))
        b = (a + rng.integers(1, count, len(t))) % count
    else:  # anchors speak in turn
        b = np.arange(len(t)) % count
        a = (b - 1) % count
    if mode == "range":
        return Uwb(t, t.copy(), np.full(len(t), NO_ANCHOR), ids[b], path_length(b))
    return Uwb(t, t.copy(), ids[a], ids[b], path_length(b) - path_length(a))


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
