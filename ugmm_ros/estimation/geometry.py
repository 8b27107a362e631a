"""Stacks of rotations. Conversions are GTSAM's; the rest is what it cannot do for many at once."""

import math
from functools import cache

import numpy as np
from gtsam import Rot3

from ugmm_ros.measurements import Floats

GRAVITY = np.array([0.0, 0.0, -9.81])
_ONES = np.ones(3)
_GENERATORS = -np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9)


@cache
def identity(size: int) -> Floats:
    """Shared and read-only: making a small matrix costs as much as using it."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def skew(vectors: Floats) -> Floats:
    """The matrices that take the cross product with `vectors` from the left."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def vee(rotations: Floats) -> Floats:
    """Each rotation's axis times the sine of its angle."""
    return rotations.reshape(-1, 9) @ _GENERATORS.T / 2


def length(vectors: Floats) -> Floats:
    """Never zero, so that a tag on top of an anchor still has a direction."""
    return np.sqrt((vectors * vectors) @ _ONES[: vectors.shape[-1]] + 1e-12)


def spread(residual: Floats, core: bool = False) -> Floats:
    """A sigma from the median size along the last axis; numpy's median is several times slower.
    With `core` from the smallest third, which holds even if half are gross errors."""
    sizes = np.sort(np.abs(residual))
    return (2.32 if core else 1.48) * sizes[..., sizes.shape[-1] // (2 + core)]


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def inverse(matrices: np.ndarray) -> Floats:
    return np.asarray(np.linalg.inv(matrices), dtype=float)


def rotate(quaternions: Floats, vector: Floats) -> Floats:
    """One vector turned by each of many unit quaternions (x, y, z, w)."""
    if not np.count_nonzero(vector):
        return np.zeros((len(quaternions), 3))
    twice_cross = 2 * quaternions[:, :3] @ skew(vector)
    return vector + quaternions[:, 3:] * twice_cross + apply(skew(quaternions[:, :3]), twice_cross)


def turned_quaternions(yaw_turn: Floats, quaternions: Floats) -> Floats:
    """Many quaternions, each turned further by one rotation about z."""
    _, _, z, w = quaternion_of(yaw_turn).tolist()
    return quaternions @ np.array([[w, z, 0, 0], [-z, w, 0, 0], [0, 0, w, -z], [0, 0, z, w]])


def exp_rotations(vectors: Floats) -> Floats:
    if len(vectors) == 1:
        return Rot3.Expmap(vectors[0]).matrix()[None]
    angle, cross = length(vectors)[:, None, None], skew(vectors)
    half = np.sin(angle / 2) / angle
    return identity(3) + np.sin(angle) / angle * cross + 2 * half**2 * (cross @ cross)


def exp_applied(twists: Floats, points: Floats) -> Floats:
    """`Pose3.Expmap(twist).transformFrom(point)`, for the thousands of sigma points of a refit."""
    cross, shift = skew(twists[..., :3]), twists[..., 3:]
    angle = np.sqrt((twists[..., :3] ** 2).sum(axis=-1, keepdims=True) + 1e-10)
    a, b = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
    twice = apply(cross, b * points + (1 - a) / angle**2 * shift)
    return points + shift + apply(cross, a * points + b * shift + twice)


def yaw_rotation(yaw: float) -> Floats:
    c, s = math.cos(yaw), math.sin(yaw)
    return np.array([[c, -s, 0.0], [s, c, 0.0], [0.0, 0.0, 1.0]])


def yaw_of(rotations: Floats) -> Floats:
    """The turn about z that is nearest to each rotation."""
    return np.arctan2(
        rotations[..., 1, 0] - rotations[..., 0, 1], rotations[..., 0, 0] + rotations[..., 1, 1]
    )


def levelled(force: Floats, near: Floats) -> Floats:
    """The attitude that has `force` pointing up, with about the yaw of the attitude `near`."""
    up = force / length(force)
    axis = np.cross(up, [0.0, 0.0, 1.0]) + np.array([1e-9, 0.0, 0.0])
    level = Rot3.Expmap(axis / np.linalg.norm(axis) * math.acos(min(max(up[2], -1), 1))).matrix()
    return yaw_rotation(float(yaw_of(near @ level.T))) @ level


def matrix_of(quaternion: Floats) -> Floats:
    x, y, z, w = quaternion.tolist()
    return Rot3.Quaternion(w, x, y, z).matrix()


def quaternion_of(rotation: Floats) -> Floats:
    x, y, z, w = Rot3(rotation).toQuaternion().coeffs().tolist()
    norm = math.hypot(x, y, z, w)
    return np.array([x / norm, y / norm, z / norm, w / norm])
