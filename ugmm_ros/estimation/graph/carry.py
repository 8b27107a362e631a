"""Carries keyframe estimates to the times between keyframes, and into ROS's covariance order."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, skew
from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.graph.state import HEADING, ROTATION, SCALE, TRANSLATION, VELOCITY, States
from ugmm_ros.measurements import Floats
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE
from ugmm_ros.settings import Settings

_EYE = np.eye(3)
_QUARTER_TURN = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
_HORIZONTAL = np.array([1.0, 1.0, 0.0])


def carry(
    states: States,
    covariance: Floats,
    drive: Drive,
    step: Floats,
    coast_s: Floats,
    settings: Settings,
) -> tuple[Floats, Floats]:
    """Positions after an odometry `step` and then `coast_s` at the keyframe's velocity.

    Also their covariances, as (position, rotation) about the world's axes.
    """
    rotation, values = states.rotation, states.values
    jacobian = np.zeros((len(values), 6, values.shape[1]))
    added = np.zeros((len(values), 6))
    position = states.position + coast_s[:, None] * values[:, VELOCITY]
    added[:, :3] = (
        settings.odometry.walk**2 * np.abs(step).sum(axis=1)
        + settings.motion.acceleration**2 * np.abs(coast_s) ** 3 / 3
    )[:, None] + 1e-8
    if drive is Drive.SEARCH:
        jacobian[:, :3, HEADING] = np.stack([step * _HORIZONTAL, step @ _QUARTER_TURN], axis=2)
        position += apply(jacobian[:, :3, HEADING], values[:, HEADING])
        step = step * _EYE[2]
    if drive is not Drive.ODOMETRY:
        added[:, 5 if drive is Drive.SEARCH else 3 :] = UNKNOWN_ANGLE_VARIANCE
        added[:, :2] += (settings.lever_arm[0] ** 2 + settings.lever_arm[1] ** 2) / 2
    turned = apply(rotation, step)
    jacobian[:, :3, ROTATION] = skew(-turned) @ rotation
    jacobian[:, :3, TRANSLATION] = jacobian[:, 3:, ROTATION] = rotation
    jacobian[:, :3, VELOCITY] = coast_s[:, None, None] * _EYE
    jacobian[:, :3, SCALE] = turned
    carried = jacobian @ covariance @ jacobian.swapaxes(1, 2)
    carried = (carried + carried.swapaxes(1, 2)) / 2 + added[..., None] * identity(6)
    return position + (1 + values[:, SCALE, None]) * turned, carried
