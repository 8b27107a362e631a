"""The link that each drive gives between two keyframes."""

import math

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import skew, yaw_rotation
from ugmm_ros.estimation.graph.link_factor import HEIGHT_ROW, LEVEL, ROWS, Links
from ugmm_ros.estimation.graph.state import OWN_SIZE, ROTATION, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.modes import Mode
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

SCALE, YAW_DRIFT, CLOCK = 0, 1, 7  # the odometry's terms, and the time offset
GYRO_BIAS, FORCE_BIAS, DRAG_ERROR = slice(0, 3), slice(3, 6), 6  # the IMU's
GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA = 0.02, 0.2  # rad/s and m/s^2
GYRO_NOISE, FORCE_NOISE = 0.006, 0.04  # first guesses per root Hz, beyond the vibration
DRAG, DRAG_SIGMA = 0.38, 0.4  # a multirotor's force across its thrust, per m/s; and a share of it
# Factors on a sensor's noise. Rotors shake an accelerometer most across their plane, so its rows
# of a link form three groups. Its errors are slow, and would pass for less than they are.
IMU_GROUPS, IMU_FACTORS = np.array([2, 2, 2, 0, 0, 1, 0, 0, 1, 0, 0, 0]), np.array([2.0, 1.0, 1.0])
IMU_BOUNDS, ODOMETRY_BOUNDS = (1.0, 30.0), (0.3, 10.0)
TURNING_RAD, BODY_TILT_RAD = 0.5, 0.15  # each in 1 s
TILT_SIGMA_RAD = 0.01  # between the anchors' vertical and the odometry's
TILT_TIME_S = 100.0
VELOCITY_TIME_S = 5.0  # an unobserved velocity fades, so a lost estimate stays near the room
PLANAR_SIGMA_M = 0.003
_EYE = np.eye(3)
_AXES = np.eye(2)[[0, 0, 1]]  # from sideways and up


def planar_height(settings: Settings) -> float:
    return settings.initial_pose[2] if settings.initial_pose else settings.motion.height


def make_link(frame: Keyframe, drive: Drive, hypothesis: Hypothesis, settings: Settings) -> Links:
    dt = frame.dt
    shapes = (ROWS, ROWS), (3, 3), (3,), (3,), (OWN_SIZE, CLOCK), *[()] * 7, (ROWS,)
    link = Links(*[np.zeros((1, *shape)) for shape in shapes])
    link.turn[0] = _EYE
    # The frame's tilt wanders about level.
    sigmas = np.full(ROWS, np.inf)
    sigmas[ROTATION] = TILT_SIGMA_RAD * math.sqrt(2 * dt / TILT_TIME_S)
    sigmas[LEVEL] = TILT_SIGMA_RAD * math.sqrt(2 * TILT_TIME_S / dt)
    axes = _EYE
    if drive.coasts:
        _coast(link, sigmas, dt, hypothesis.mode, settings)
    elif drive is not Drive.IMU:
        axes = _odometry(link, sigmas, frame, hypothesis, settings)
    if drive is Drive.TAGS:
        sigmas[ROTATION], sigmas[LEVEL] = TURNING_RAD * math.sqrt(dt), BODY_TILT_RAD / math.sqrt(dt)
    elif drive.holds_body:
        _inertial(link, sigmas, frame, drive, hypothesis)
    elif frame.imu is not None:  # the attitude is of no use until it is found anew
        sigmas[LEVEL] = np.inf
    if settings.motion.planar:
        link.height[0], sigmas[HEIGHT_ROW] = planar_height(settings), PLANAR_SIGMA_M
    link.whitening[0] = np.diag(1 / sigmas)
    link.whitening[0, TRANSLATION, TRANSLATION] @= axes.T
    return link


def _coast(link: Links, sigmas: Floats, dt: float, mode: Mode, settings: Settings) -> None:
    """White acceleration."""
    link.from_start[0] = link.from_end[0] = dt / 2
    link.keep[0] = math.exp(-dt / VELOCITY_TIME_S)
    sigmas[VELOCITY] = settings.motion.acceleration * math.sqrt(dt) * _AXES @ mode.acceleration
    sigmas[TRANSLATION] = np.sqrt(sigmas[VELOCITY] ** 2 * dt**2 / 12 + 1e-6)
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
    if drive is Drive.IMU:
        if held.mode.by_thrust:
            accelerometer, link.drag[0] = accelerometer[2], DRAG * dt
        link.step[0], link.push[0] = delta.step - delta.push * dt / 2, delta.push
        link.from_start[0] = link.from_end[0] = dt / 2
        link.keep[0], link.fall_s[0], link.sensed[0, :OWN_SIZE] = 1.0, held.wiring.up * dt, 1.0
        by_terms[VELOCITY, GYRO_BIAS] = skew(delta.push) * dt / 2
        by_terms[VELOCITY, FORCE_BIAS] = -dt * halfway
        sigmas[VELOCITY] = np.hypot(FORCE_NOISE, accelerometer) * math.sqrt(dt)
        sigmas[TRANSLATION] = sigmas[VELOCITY] * dt / math.sqrt(12) + 1e-3


def _odometry(
    link: Links, sigmas: Floats, frame: Keyframe, held: Hypothesis, settings: Settings
) -> Floats:
    """The velocity only follows the motion, ready for when the odometry stops."""
    assert frame.odometry is not None and frame.odometry.increment is not None
    increment, dt, mode = frame.odometry.increment, frame.dt, held.mode
    link.step[0] = link.by_terms[0, TRANSLATION, SCALE] = held.step(increment.step, dt)
    link.by_terms[0, YAW, YAW_DRIFT], link.follow[0] = dt, 1 / dt
    if mode.by_gyro and increment.missed is not None:
        link.turn[0] = held.turn @ yaw_rotation(increment.missed.turn) @ held.turn.T
    link.sensed[0, TRANSLATION] = not mode.is_fault
    walks = (_AXES @ mode.position_walk) ** 2 + mode.creep_step**2
    sigmas[TRANSLATION] = np.sqrt(increment.variances * held.scale + walks * dt + 1e-6)
    sigmas[VELOCITY] = 0.2 * settings.motion.acceleration * math.sqrt(dt)
    sigmas[YAW] = math.sqrt(increment.yaw_sigma**2 + (mode.yaw_walk**2 + mode.drift_step**2) * dt)
    return increment.axes
