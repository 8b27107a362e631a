"""The filter's prediction: every member through the link that its mode gives."""

import math

import numpy as np

from ugmm_ros.estimation.frontend.imu import Delta, Inertia
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.odometry import Increment, Missed
from ugmm_ros.estimation.geometry import GRAVITY, apply, exp_rotations, identity, length, skew
from ugmm_ros.estimation.graph.state import HEIGHT, ROTATION, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.modes import CARRIED, FILLED, MODES, SOUND, USES, Source, column
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.members import CREEP, FORCE_BIAS, GYRO_BIAS, RADIO, Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.measurements import Floats, Ints

LEVELLING_S = 1.0  # in which an attitude that nothing else holds follows the force
OUTAGE_YAW_WALK = 0.02  # of the odometry's frame, while it sends nothing
GYRO_BIAS_WALK = 1e-4
_EYE, _PLANE = identity(3), np.array([1.0, 1.0, 0.0])
JOLT_NATS, _BY_GYRO = 4.0, column("by_gyro")
_ACCELERATIONS, _NOISES = column("acceleration")[:, [0, 0, 1]], column("noise")
_CREEPS, _THRUSTS = 1.0 * (column("creep_step") > 0), 1.0 * column("by_thrust")
_WALKS = np.zeros((len(MODES), RADIO))
_WALKS[:, YAW], _WALKS[:, TRANSLATION] = column("yaw_walk"), column("position_walk")[:, [0, 0, 1]]
_WALKS[:, CREEP] = column("creep_walk")[:, None]
_WALKS[:, FORCE_BIAS] = column("force_walk")[:, None]
_WALKS[USES[Source.IMU], GYRO_BIAS] = GYRO_BIAS_WALK


def predict(members: Members, frame: Keyframe, models: Models) -> None:
    _heed_imu(members, frame.missed)
    step = _Step(members, frame.dt, models)
    led = members.is_led(frame)
    step.coast((~led).nonzero()[0])
    if frame.imu is not None:
        step.turn(frame.imu)
        if frame.imu.delta is not None:
            step.accelerate(led.nonzero()[0], frame.imu, frame.imu.delta)
    elif frame.odometry is not None and frame.odometry.increment is not None:
        step.follow(led.nonzero()[0], frame.odometry.increment)
    elif models.inertial or (frame.odometry is not None and frame.odometry.restarted):
        step.variances[:, YAW] += state.ANY_YAW
    elif frame.tags_turn:
        step.variances[:, YAW] = links.TURNING_RAD**2 * frame.dt
    else:
        step.variances[:, YAW] += OUTAGE_YAW_WALK**2 * frame.dt
    step.apply()


def _heed_imu(members: Members, missed: Missed | None) -> None:
    """Beside odometry. One that it has filled in is as good as the IMU, whatever its mode was."""
    members.mode[members.mode == FILLED] = SOUND
    if missed is not None:
        members.mode[USES[Source.ODOMETRY][members.mode] & missed.is_filled] = FILLED
        carried, steered = members.mode == CARRIED, _BY_GYRO[members.mode]
        members.weight[carried] += JOLT_NATS * missed.is_jolt
        members.mean[carried, CREEP] += members.odometry_axes[carried] @ missed.push
        turn = exp_rotations(missed.turn * _EYE[2:])
        members.rotation[steered] = members.rotation[steered] @ turn


class _Step:
    """Moves the means, and gathers the Jacobians and the noise of all that comes before `RADIO`."""

    def __init__(self, members: Members, dt: float, models: Models) -> None:
        self._members, self._dt, self._models = members, dt, models
        self._acceleration = models.settings.motion.acceleration
        self.jacobian = np.tile(identity(RADIO), (len(members), 1, 1))
        self.noise = np.zeros_like(self.jacobian)
        self.variances = np.einsum("hii->hi", self.noise)
        self.variances[:] = _WALKS[members.mode] ** 2 * dt
        creeps = _CREEPS[members.mode, None]
        members.mean[:, CREEP] *= creeps
        self.jacobian[:, CREEP, CREEP] *= creeps[..., None]

    def apply(self) -> None:
        members, covariance = self._members, self._members.covariance
        if self._models.settings.motion.planar:
            fixed = [HEIGHT, VELOCITY.stop - 1]
            self.jacobian[:, fixed] = self.noise[:, fixed] = self.noise[:, :, fixed] = 0.0
            members.mean[:, fixed] = links.planar_height(self._models.settings), 0.0
            self.variances[:, fixed] = links.PLANAR_SIGMA_M**2
        rows = self.jacobian @ covariance[:, :RADIO]
        own = rows[:, :, :RADIO] @ self.jacobian.swapaxes(1, 2)
        rows[:, :, :RADIO] = (own + own.swapaxes(1, 2)) / 2 + self.noise
        covariance[:, :RADIO], covariance[:, :, :RADIO] = rows, rows.swapaxes(1, 2)
        factor = np.sqrt(state.ANY_YAW / np.maximum(covariance[:, YAW, YAW, None], state.ANY_YAW))
        covariance[:, YAW] *= factor
        covariance[:, :, YAW] *= factor

    def coast(self, rows: Ints) -> None:
        """White acceleration."""
        if not len(rows):
            return
        mean, dt = self._members.mean, self._dt
        kept = math.exp(-dt / links.VELOCITY_TIME_S)
        mean[rows, TRANSLATION] += mean[rows, VELOCITY] * (dt * (1 + kept) / 2)
        mean[rows, VELOCITY] *= kept
        self.jacobian[rows, TRANSLATION, VELOCITY] = dt * (1 + kept) / 2 * _EYE
        self.jacobian[rows, VELOCITY, VELOCITY] = kept * _EYE
        density = _ACCELERATIONS[self._members.mode[rows]] * self._acceleration
        self._add_force_noise(rows, density[:, None] ** 2 * _EYE)

    def follow(self, rows: Ints, increment: Increment) -> None:
        """Odometry. The velocity only follows it, ready for when it stops."""
        members, dt = self._members, self._dt
        mean, axes = members.mean[rows], members.odometry_axes[rows]
        read, scale = axes @ increment.step, 1 + mean[:, state.SCALE, None]
        moved, by_turn = scale * read + mean[:, CREEP] * dt, -skew(scale * read)
        slope = np.zeros((len(rows), 3, RADIO))
        slope[..., ROTATION], slope[..., state.TILT] = by_turn, by_turn @ axes[..., :2]
        slope[..., state.SCALE], slope[..., CREEP] = read, self.jacobian[rows, CREEP, CREEP] * dt
        self.jacobian[rows, TRANSLATION] += slope
        self.jacobian[rows, VELOCITY], self.jacobian[rows, YAW, state.YAW_DRIFT] = slope / dt, dt
        members.mean[rows, TRANSLATION] += moved
        members.mean[rows, VELOCITY] = moved / dt
        drift = exp_rotations(mean[:, state.YAW_DRIFT, None] * (dt * _EYE[2]))
        members.rotation[rows] = drift @ members.rotation[rows]
        axes = axes @ increment.axes
        factors = _NOISES[members.mode[rows]] ** self._models.settings.odometry.learn_noise
        variances = increment.variances * factors[:, None, None] ** 2 + 1e-6
        self.noise[rows, TRANSLATION, TRANSLATION] += axes * variances @ axes.swapaxes(1, 2)
        self.variances[rows, VELOCITY] += (0.4 * self._acceleration) ** 2 * dt
        self.variances[rows, YAW] += increment.yaw_sigma**2

    def turn(self, inertia: Inertia) -> None:
        """The gyro. Where the accelerometer is not in use, its force is taken for the vertical."""
        members, dt, self._before = self._members, self._dt, self._members.rotation.copy()
        share = np.full(len(members), 1.0)
        if inertia.delta is None:
            self.variances[:, YAW] += state.ANY_YAW
        else:
            biased = exp_rotations(-dt * members.mean[:, GYRO_BIAS])
            members.rotation[:] = members.rotation @ inertia.delta.turn @ biased
            hand = members.of_wiring("body_signs")[:, 1, None, None] * -dt / 2
            self.jacobian[:, ROTATION, GYRO_BIAS] = (self._before + members.rotation) * hand
            shaking = inertia.vibration[:3].max()
            self.variances[:, ROTATION] += (links.GYRO_NOISE**2 + shaking**2) * dt
            share = members.coasts * min(dt / LEVELLING_S, 1.0)
        if share.any():
            felt = members.rotation @ inertia.force * members.of_wiring("up")[:, None]
            axis = felt @ skew(_EYE[2]) + 1e-9
            angle = np.arctan2(length(axis), felt[:, 2]) / length(axis)
            members.rotation[:] = exp_rotations(axis * (share * angle)[:, None]) @ members.rotation
            self.jacobian[:, :YAW] *= 1 - share[:, None, None]
            self.variances[:, :YAW] += (share * (2 - share))[:, None] * links.BODY_TILT_RAD**2

    def accelerate(self, rows: Ints, inertia: Inertia, delta: Delta) -> None:
        """The preintegrated accelerometer, to first order in its bias."""
        members, dt = self._members, self._dt
        mean, rotation = members.mean[rows], self._before[rows]
        thrusts, halfway = _THRUSTS[members.mode[rows], None], rotation @ (_EYE + delta.turn) / 2
        believed = halfway * (1 - thrusts * _PLANE)[:, None]
        drag = rotation * (thrusts * links.DRAG * dt * _PLANE)[:, None] @ rotation.swapaxes(1, 2)
        dragged, factor = apply(drag, mean[:, VELOCITY]), 1 + mean[:, state.DRAG_ERROR, None]
        push = apply(rotation, delta.push - thrusts * delta.lateral)
        push -= apply(believed, mean[:, FORCE_BIAS]) * dt + factor * dragged
        slope = np.zeros((len(rows), 3, RADIO))
        slope[..., state.FORCE_SCALE] = push * _PLANE
        push += slope[..., state.FORCE_SCALE] * mean[:, state.FORCE_SCALE, None]
        slope[..., ROTATION], slope[..., VELOCITY] = -skew(push), -drag * factor[..., None]
        slope[..., FORCE_BIAS], slope[..., state.DRAG_ERROR] = -dt * believed, -dragged
        slope[..., GYRO_BIAS] = slope[..., ROTATION] @ self.jacobian[rows, ROTATION, GYRO_BIAS] / 2
        self.jacobian[rows, VELOCITY] += slope
        self.jacobian[rows, TRANSLATION] += slope * (dt / 2) + identity(RADIO)[VELOCITY] * dt
        push += members.of_wiring("up")[rows, None] * GRAVITY * dt
        bent = rotation @ (delta.step - delta.push * dt / 2)
        members.mean[rows, TRANSLATION] += (mean[:, VELOCITY] + push / 2) * dt + bent
        members.mean[rows, VELOCITY] += push
        shaking = np.where(thrusts, inertia.vibration[5], inertia.vibration[3:])
        densities = (links.FORCE_NOISE**2 + shaking**2) * links.IMU_FACTORS[[0, 0, 1]] ** 2
        self._add_force_noise(rows, rotation * densities[:, None] @ rotation.swapaxes(1, 2))

    def _add_force_noise(self, rows: Ints, density: Floats) -> None:
        dt, moving = self._dt, slice(TRANSLATION.start, VELOCITY.stop)
        shape = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        blocks = shape[:, None, :, None] * density[:, None, :, None]
        self.noise[rows, moving, moving] += blocks.reshape(-1, 6, 6)
