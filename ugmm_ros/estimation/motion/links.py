"""The link that each drive gives between two keyframes."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import GRAVITY, skew, vee
from ugmm_ros.estimation.graph.link_factor import HEIGHT_ROW, LEVEL, ROWS, Links
from ugmm_ros.estimation.graph.state import (
    HEIGHT,
    OWN_SIZE,
    ROTATION,
    SENSOR_TERMS,
    TRANSLATION,
    VELOCITY,
    YAW,
)
from ugmm_ros.estimation.motion.hypothesis import Corrections, Drive, Hypothesis
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

SCALE, YAW_DRIFT, CREEP, TILT = 0, 1, range(2, 5), range(5, 7)  # the odometry's terms
CREEP_SIGMA_M_S = 0.05  # beyond one that was found
DORMANT = 0.02  # the share of that spread which is left until then
GYRO_BIAS, FORCE_BIAS, DRAG_ERROR = slice(0, 3), slice(3, 6), 6  # the IMU's
GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA = 0.02, 0.2  # rad/s and m/s^2
GYRO_NOISE, FORCE_NOISE = 0.006, 0.04  # first guesses per root Hz, beyond the vibration
DRAG, DRAG_SIGMA = 0.38, 0.4  # a multirotor's force across its thrust, per m/s; and a share of it
STILL_RAD_S = 0.02
YAW_SEARCH_RAD, TURNING_RAD, BODY_TILT_RAD = 0.05, 0.5, 0.15  # each in 1 s
TILT_SIGMA_RAD = 0.01  # between the anchors' vertical and the odometry's
TILT_TIME_S = 100.0
VELOCITY_TIME_S = 5.0  # an unobserved velocity fades, so a lost estimate stays near the room
PLANAR_SIGMA_M = 0.003
CREEP_NOISE = 0.2  # the walk of an odometry that creeps, after 1 s, over its creep in that second
CLIMB_NOISE = 0.35  # m/sqrt(s), of a height that the odometry does not measure
_EYE = np.eye(3)


def planar_height(settings: Settings) -> float:
    return settings.initial_pose[2] if settings.initial_pose else settings.motion.height


def tilt_sigma(corrections: Corrections) -> float:
    """A tilt that was found is known less well than gravity."""
    return TILT_SIGMA_RAD * (5 if "tilt" in corrections.faults else 1)


def make_link(
    frame: Keyframe, drive: Drive, hypothesis: Hypothesis, settings: Settings, strayed: float = 0.0
) -> Links:
    """`strayed` is how far sideways the odometry has come while yaw was unknown."""
    dt = frame.dt
    shapes = (ROWS, ROWS), (3, 3), (3,), (3,), (OWN_SIZE, SENSOR_TERMS - 1), *[()] * 7, (ROWS,)
    link = Links(*[np.zeros((1, *shape)) for shape in shapes])
    link.turn[0] = _EYE
    # The frame's tilt wanders about level.
    sigmas = np.full(ROWS, np.inf)
    sigmas[ROTATION] = TILT_SIGMA_RAD * math.sqrt(2 * dt / TILT_TIME_S)
    sigmas[LEVEL] = tilt_sigma(hypothesis.corrections) * math.sqrt(2 * TILT_TIME_S / dt)
    axes = _EYE
    if drive.coasts:
        _coast(link, sigmas, dt, settings)
    elif drive is not Drive.IMU:
        axes = _odometry(link, sigmas, frame, hypothesis.corrections, settings)
    if drive is Drive.TAGS:
        sigmas[ROTATION], sigmas[LEVEL] = TURNING_RAD * math.sqrt(dt), BODY_TILT_RAD / math.sqrt(dt)
    elif drive.holds_body:
        _inertial(link, sigmas, frame, drive, hypothesis)
    elif frame.imu is not None:  # the attitude is of no use until it is found anew
        sigmas[LEVEL] = np.inf
    if drive is Drive.SEARCH:
        # A step of unknown direction. These variances add up to the square of the way come.
        sideways = math.hypot(*link.step[0, :2].tolist())
        sigmas[3:5] = np.sqrt(sigmas[3:5] ** 2 + sideways * (sideways + 2 * strayed))
        link.step[0, :2] = link.by_terms[0, 3:5] = link.sensed[0] = 0.0
    if settings.motion.planar:
        link.height[0], sigmas[HEIGHT_ROW] = planar_height(settings), PLANAR_SIGMA_M
    link.whitening[0] = np.diag(1 / sigmas)
    link.whitening[0, TRANSLATION, TRANSLATION] @= axes.T
    return link


def _coast(link: Links, sigmas: Floats, dt: float, settings: Settings) -> None:
    """White acceleration."""
    link.from_start[0] = link.from_end[0] = dt / 2
    link.keep[0] = math.exp(-dt / VELOCITY_TIME_S)
    sigmas[TRANSLATION] = math.sqrt(settings.motion.acceleration**2 * dt**3 / 12 + 1e-6)
    sigmas[VELOCITY] = settings.motion.acceleration * math.sqrt(dt)
    sigmas[YAW] = 0.005 * math.sqrt(dt)


def _inertial(link: Links, sigmas: Floats, frame: Keyframe, drive: Drive, held: Hypothesis) -> None:
    """The preintegrated IMU, to first order in its biases.

    The step is taken against the mean of both velocities, which parts its noise from the push's.
    """
    assert frame.imu is not None and frame.imu.delta is not None
    delta, dt = held.read(frame.imu.delta), frame.dt
    gyro, accelerometer = frame.imu.vibration.reshape(2, 3)
    halfway, by_terms = (_EYE + delta.turn) / 2, link.by_terms[0]
    link.turn[0], by_terms[ROTATION, GYRO_BIAS] = delta.turn, -dt * halfway.T
    sigmas[ROTATION], sigmas[LEVEL] = np.hypot(GYRO_NOISE, gyro) * math.sqrt(dt), np.inf
    link.sensed[0, ROTATION] = 1.0
    if not held.yaw_known:  # at rest, the graph would take noise for news of it
        sigmas[YAW] += YAW_SEARCH_RAD * math.sqrt(dt)
    if drive is Drive.IMU:
        if held.by_thrust:
            accelerometer, link.drag[0] = accelerometer[2], DRAG * dt
        link.step[0], link.push[0] = delta.step - delta.push * dt / 2, delta.push
        link.from_start[0] = link.from_end[0] = dt / 2
        link.keep[0], link.fall_s[0], link.sensed[0, :OWN_SIZE] = 1.0, held.corrections.up * dt, 1.0
        by_terms[VELOCITY, GYRO_BIAS] = skew(delta.push) * dt / 2
        by_terms[VELOCITY, FORCE_BIAS] = -dt * halfway
        sigmas[VELOCITY] = np.hypot(FORCE_NOISE, accelerometer) * math.sqrt(dt)
        sigmas[TRANSLATION] = sigmas[VELOCITY] * dt / math.sqrt(12) + 1e-3


def _odometry(
    link: Links, sigmas: Floats, frame: Keyframe, corrections: Corrections, settings: Settings
) -> Floats:
    """The velocity only follows the motion, ready for when the odometry stops."""
    assert frame.odometry is not None and frame.odometry.increment is not None
    increment, dt = frame.odometry.increment, frame.dt
    link.step[0] = link.by_terms[0, TRANSLATION, SCALE] = corrections.step(increment.step, dt)
    link.by_terms[0, YAW, YAW_DRIFT], link.follow[0] = dt, 1 / dt
    link.by_terms[0, TRANSLATION, CREEP] = (
        dt * _EYE * (1 if "creep" in corrections.faults else DORMANT)
    )
    link.by_terms[0, TRANSLATION, TILT] = skew(link.step[0])[:2]
    link.sensed[0, TRANSLATION] = 1.0
    sigmas[TRANSLATION] = np.sqrt(step_variances(frame, corrections, settings) + 1e-6)
    sigmas[VELOCITY] = 0.2 * settings.motion.acceleration * math.sqrt(dt)
    sigmas[YAW] = increment.yaw_sigma
    if "flat" in corrections.faults:
        link.sensed[0, HEIGHT] = 0.0
    return increment.axes


def step_variances(frame: Keyframe, corrections: Corrections, settings: Settings) -> Floats:
    """Of the corrected odometry's step into a keyframe."""
    assert frame.odometry is not None and frame.odometry.increment is not None
    variances = frame.odometry.increment.variances
    if not corrections.faults:
        return variances
    creep = CREEP_NOISE**2 * (corrections.creep @ corrections.creep) * frame.dt
    variances = variances * corrections.scale + creep
    variances[2] += ("flat" in corrections.faults) * CLIMB_NOISE**2 * frame.dt
    return variances


def at_rest(link: Links, dt: float) -> bool:
    """If the IMU is as still as on the ground, make its link say that the body is."""
    if not link.fall_s[0]:
        return False
    force = math.hypot(*link.push[0])
    tilted = np.cross(vee(link.turn)[0], link.push[0] / force)  # idling rotors may turn the yaw
    if (
        math.hypot(*tilted) > STILL_RAD_S * dt
        or abs(force / dt + GRAVITY[2]) > 2 * FORCE_BIAS_SIGMA
    ):
        return False
    moving = slice(TRANSLATION.start, OWN_SIZE)
    for numbers in (link.step, link.push, link.from_start, link.from_end, link.keep, link.fall_s):
        numbers[:] = 0.0
    link.by_terms[0, moving] = link.sensed[0, moving] = link.drag[0] = 0.0
    link.whitening[0, moving, moving] = np.eye(6) / (FORCE_NOISE * math.sqrt(dt))
    link.whitening[0, VELOCITY, VELOCITY] /= 5
    return True


def slacken(link: Links, dt: float, away: float) -> None:
    """Give an IMU's link the heavy tail by which it gets to a rival so far `away` in a second."""
    rows = np.arange(TRANSLATION.start, OWN_SIZE)
    link.whitening[0, rows, rows] = (link.whitening[0, rows, rows] ** -2 + away**2 * dt) ** -0.5
