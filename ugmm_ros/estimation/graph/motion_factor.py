"""The factor between two keyframes: the paper's motion model, and what stands in for it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply, skew, wrap, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.state import (
    HEADING,
    OWN_SIZE,
    ROTATION,
    SCALE,
    TRANSLATION,
    VELOCITY,
    YAW_DRIFT,
    States,
)
from ugmm_ros.measurements import Floats, Rows
from ugmm_ros.settings import Settings

TILT_SIGMA_RAD = 0.01  # between the anchors' vertical and the odometry's
TILT_TIME_S = 100.0
VELOCITY_TIME_S = 5.0  # an unobserved velocity fades, so a lost estimate stays near the room
SEARCH_WALK_M = 0.03  # while yaw is unknown, for the lever arms that it turns wrongly
HEADING_SIGMA = math.sqrt(0.5)  # of the cosine and the sine of an unknown angle
PLANAR_SIGMA_M = 0.003
NOISE_FACTOR_RANGE = (0.3, 10.0)  # of what may be learned about the odometry's noise

# The factor's rows.
_POSITION, _VELOCITY, _HEADING, _TILT = slice(0, 3), slice(3, 6), slice(6, 8), slice(8, 10)
_YAW, _HEIGHT, ROWS = 10, 11, 12
_EYE = np.eye(3)


class Drive(Enum):
    """What carries the pose from one keyframe to the next."""

    ODOMETRY = "odometry"
    SEARCH = "odometry, with yaw unknown"
    COAST = "velocity"


@dataclass(frozen=True, eq=False)
class Links(Rows):
    """Motion factors. Every drive has the same rows, and differs only in these numbers."""

    whitening: Floats  # (n, ROWS, ROWS)
    step: Floats  # (n, 3) odometry that the keyframe's rotation turns
    search_step: Floats  # (n, 3, 2) odometry that the heading turns
    dt: Floats
    coast_s: Floats  # how long the velocity moves the body
    keep_velocity: Floats
    keep_heading: Floats
    keep_yaw: Floats  # 1: yaw follows the previous keyframe's; 0: it is `yaw`
    yaw: Floats
    height: Floats


@dataclass(frozen=True)
class Plan:
    """How to link a keyframe to the one before. The pairs are a value and its sigma."""

    drive: Drive
    yaw: tuple[float, float] | None = None
    height: tuple[float, float] | None = None


def make_link(frame: Keyframe, plan: Plan, settings: Settings) -> Links:
    dt = frame.dt
    step, search_step = np.zeros(3), np.zeros((3, 2))
    acceleration = settings.motion.acceleration
    variances: Floats
    if plan.drive is Drive.COAST or frame.increment is None:
        coast_s, keep_velocity = dt, math.exp(-dt / VELOCITY_TIME_S)
        axes, variances = _EYE, np.full(3, acceleration**2 * dt**3 / 12 + 1e-6)
        yaw_sigma = 0.005 * math.sqrt(dt)
    else:
        coast_s = keep_velocity = 0.0
        step[:] = frame.increment.step
        axes, variances = frame.increment.axes, frame.increment.variances
        yaw_sigma = frame.increment.yaw_sigma
        if plan.drive is Drive.SEARCH:
            x, y = step[:2].tolist()
            search_step[:2] = [[x, -y], [y, x]]
            step[:2] = 0.0
            variances = variances + np.array([1, 1, 0]) * SEARCH_WALK_M**2 * math.hypot(x, y)
    keep_heading = plan.drive is Drive.SEARCH
    heading_sigma = yaw_sigma if keep_heading else HEADING_SIGMA
    yaw, yaw_sigma = plan.yaw or (0.0, yaw_sigma)
    height, height_sigma = plan.height or (0.0, math.inf)
    if settings.motion.planar:
        height, height_sigma = planar_height(settings), PLANAR_SIGMA_M
    tilt_sigma = TILT_SIGMA_RAD * math.sqrt(-math.expm1(-2 * dt / TILT_TIME_S))
    velocity_sigma = acceleration * math.sqrt(dt)
    sigmas = [*[velocity_sigma] * 3, *[heading_sigma] * 2, *[tilt_sigma] * 2, yaw_sigma]
    whitening = np.diag(1 / np.array([1.0, 1.0, 1.0, *sigmas, height_sigma]))
    whitening[_POSITION, _POSITION] = (axes / np.sqrt(variances)).T
    numbers = np.array([dt, coast_s, keep_velocity, keep_heading, not plan.yaw, yaw, height])
    return Links(whitening[None], step[None], search_step[None], *numbers[:, None])


def planar_height(settings: Settings) -> float:
    return settings.initial_pose[2] if settings.initial_pose else settings.motion.height


def loosened(links: Links, noise_factor: float) -> Links:
    """`links` with the odometry's position noise multiplied by `noise_factor`."""
    if noise_factor == 1.0:
        return links
    whitening = links.whitening.copy()
    whitening[links.coast_s == 0, _POSITION] /= noise_factor
    return replace(links, whitening=whitening)


def predict(link: Links, before: States) -> States:
    """The keyframe that one link leads to."""
    values = before.values[0].copy()
    dt, coast_s, keep_velocity = link.dt[0], link.coast_s[0], link.keep_velocity[0]
    moved = (
        before.rotation[0] @ link.step[0] * (1 + values[SCALE])
        + link.search_step[0] @ values[HEADING]
        + values[VELOCITY] * (coast_s * (1 + keep_velocity) / 2)
    )
    values[TRANSLATION] += moved
    values[VELOCITY] = keep_velocity * values[VELOCITY] if coast_s else moved / dt
    values[HEADING] *= link.keep_heading[0]
    turn = values[YAW_DRIFT] * dt if link.keep_yaw[0] else link.yaw[0] - yaw_of(before.rotation[0])
    return States(yaw_rotation(turn) @ before.rotation, values[None])


def linearize(links: Links, before: States, after: States) -> tuple[Floats, Floats]:
    """The whitened residuals (n, ROWS) and their Jacobians.

    The columns are the own variables of `before`, those of `after`, then scale and yaw drift.
    """
    n = len(links)
    error, jacobian = np.empty((n, ROWS)), np.zeros((n, ROWS, 2 * OWN_SIZE + 2))
    j0, j1 = jacobian[..., :OWN_SIZE], jacobian[..., OWN_SIZE:]
    x0, x1 = before.values, after.values
    to_odom = before.rotation.swapaxes(1, 2)
    moved = after.position - before.position

    half = links.coast_s[:, None] / 2
    searched = apply(links.search_step, x0[:, HEADING])
    in_odom = apply(to_odom, moved - searched - half * (x0[:, VELOCITY] + x1[:, VELOCITY]))
    error[:, _POSITION] = in_odom - (1 + x1[:, SCALE, None]) * links.step
    j0[:, _POSITION, ROTATION] = skew(in_odom)
    j0[:, _POSITION, TRANSLATION] = -_EYE
    j1[:, _POSITION, TRANSLATION] = to_odom @ after.rotation
    j0[:, _POSITION, VELOCITY] = j1[:, _POSITION, VELOCITY] = -half[..., None] * to_odom
    j0[:, _POSITION, HEADING] = -to_odom @ links.search_step
    j1[:, _POSITION, SCALE] = -links.step

    # With odometry the velocity only follows the motion, ready for when the odometry stops.
    rate, keep = ((links.coast_s == 0) / links.dt)[:, None], links.keep_velocity[:, None]
    error[:, _VELOCITY] = x1[:, VELOCITY] - keep * x0[:, VELOCITY] - rate * moved
    j1[:, _VELOCITY, VELOCITY] = _EYE
    j0[:, _VELOCITY, VELOCITY] = -keep[..., None] * _EYE
    j0[:, _VELOCITY, TRANSLATION] = rate[..., None] * before.rotation
    j1[:, _VELOCITY, TRANSLATION] = -rate[..., None] * after.rotation

    keep = links.keep_heading[:, None]
    error[:, _HEADING] = x1[:, HEADING] - keep * x0[:, HEADING]
    j1[:, _HEADING, HEADING] = _EYE[:2, :2]
    j0[:, _HEADING, HEADING] = -keep[..., None] * _EYE[:2, :2]

    keep = np.exp(-links.dt / TILT_TIME_S)[:, None]
    up0, up1 = before.rotation[:, 2], after.rotation[:, 2]
    error[:, _TILT] = (up1 - keep * up0)[:, :2]
    j1[:, _TILT, ROTATION] = skew(up1)[:, :2]
    j0[:, _TILT, ROTATION] = skew(-keep * up0)[:, :2]

    yaws, yaw_jacobians = _yaw_and_jacobian(np.concatenate([before.rotation, after.rotation]))
    followed = links.keep_yaw * (yaws[:n] + x1[:, YAW_DRIFT] * links.dt)
    error[:, _YAW] = wrap(yaws[n:] - followed - links.yaw)
    j1[:, _YAW, ROTATION] = yaw_jacobians[n:]
    j0[:, _YAW, ROTATION] = -links.keep_yaw[:, None] * yaw_jacobians[:n]
    j1[:, _YAW, YAW_DRIFT] = -links.keep_yaw * links.dt

    error[:, _HEIGHT] = after.position[:, 2] - links.height
    j1[:, _HEIGHT, TRANSLATION] = up1
    return apply(links.whitening, error), links.whitening @ jacobian


def _yaw_and_jacobian(rotations: Floats) -> tuple[Floats, Floats]:
    """`yaw_of` is the twist about z, which turns at (up + z) / (1 + up . z) in the own axes."""
    up = rotations[:, 2]
    return yaw_of(rotations), (up + _EYE[2]) / (1 + up[:, 2:])
