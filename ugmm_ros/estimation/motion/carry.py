"""Carries keyframe estimates to the times between keyframes, and into ROS's covariance order."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, skew
from ugmm_ros.estimation.graph.state import MOTION, ROTATION, TRANSLATION, VELOCITY, States
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.links import FORCE_NOISE, SCALE
from ugmm_ros.measurements import Floats
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE
from ugmm_ros.settings import Settings

CARRIED = slice(0, MOTION.stop)  # the part of a keyframe's tangent space that matters here


def carry(
    states: States,
    terms: Floats,
    covariance: Floats,
    drive: Drive,
    step: Floats,
    coast_s: Floats,
    fall: Floats,
    settings: Settings,
) -> tuple[Floats, Floats]:
    """Positions after the source's `step` and then `coast_s` at the keyframe's velocity, to
    which gravity adds `fall`.

    Also their covariances, as (position, rotation) about the world's axes.
    """
    rotation, turned = states.rotation, apply(states.rotation, step)
    jacobian, added = np.zeros((len(step), 6, CARRIED.stop)), np.zeros((len(step), 6))
    acceleration = settings.motion.acceleration
    if drive is Drive.IMU:
        acceleration = 3 * FORCE_NOISE
    elif drive is Drive.ODOMETRY:
        added[:, :3] = settings.odometry.walk**2 * np.abs(step).sum(axis=1, keepdims=True)
        jacobian[:, :3, MOTION.start + SCALE] = turned
        turned = turned * (1 + terms[..., SCALE, None])
    elif not drive.holds_body:
        added[:, 5 if drive is Drive.SEARCH else 3 :] = UNKNOWN_ANGLE_VARIANCE
        added[:, :2] = max(x * x + y * y for x, y, _ in settings.lever_arms()) / 2
    added[:, :3] += acceleration**2 * np.abs(coast_s[:, None]) ** 3 / 3 + 1e-8
    jacobian[:, :3, ROTATION] = skew(-turned) @ rotation
    jacobian[:, :3, TRANSLATION] = jacobian[:, 3:, ROTATION] = rotation
    jacobian[:, :3, VELOCITY] = coast_s[:, None, None] * identity(3)
    carried = jacobian @ covariance[:, CARRIED, CARRIED] @ jacobian.swapaxes(1, 2)
    carried = (carried + carried.swapaxes(1, 2)) / 2 + added[..., None] * identity(6)
    moved = coast_s[:, None] * (states.velocity + fall / 2) + turned
    return states.position + moved, carried
