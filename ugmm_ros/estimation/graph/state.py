"""The variables of the graph.

A keyframe's frame sits at the body and has the odometry frame's axes. So its SE(3) pose is the
body's position together with `world_R_odom`, an odometry increment is a pure translation, and
whatever the body did between keyframes is part of a measurement's lever arm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import apply, exp_rotations
from ugmm_ros.measurements import Floats, Rows
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.settings.estimator import OdometrySettings

# The tangent space of one keyframe. Rotation and translation are in its own axes, as in GTSAM.
ROTATION, TRANSLATION, VELOCITY, HEADING = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 11)
POSE, MOTION, OWN = slice(0, 6), slice(6, 11), slice(0, 11)
HEIGHT, OWN_SIZE = 5, 11
# It goes on with the calibration as it applies at that keyframe.
SCALE, YAW_DRIFT, TIME_OFFSET, BIAS = 11, 12, 13, slice(14, None)
SHARED = slice(11, None)
SENSOR_TERMS = 3


@dataclass(frozen=True, eq=False)
class States(Rows):
    """Keyframe states. `values` has the tangent space's layout, with zeros for the rotation.

    Velocity (in the world) carries the motion where there is no odometry. Heading is a complex
    number that turns and scales horizontal odometry while yaw is unknown: it enters linearly,
    so yaw is found with no first guess.
    """

    rotation: Floats
    values: Floats

    @classmethod
    def at(cls, rotation: Floats, position: Floats, anchors: int) -> States:
        """One keyframe at rest."""
        values = np.zeros(BIAS.start + anchors)
        values[TRANSLATION] = position
        return cls(rotation[None], values[None])

    @property
    def position(self) -> Floats:
        return self.values[:, TRANSLATION]

    def retracted(self, step: Floats) -> States:
        """Moved by `step` (n, OWN_SIZE)."""
        values = self.values.copy()
        values[:, MOTION] += step[:, MOTION]
        values[:, TRANSLATION] = self.position + apply(self.rotation, step[:, TRANSLATION])
        return States(self.rotation @ exp_rotations(step[:, ROTATION]), values)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A Gaussian over all that keyframes share: three sensor terms, then the bias map's weights.

    Each is scaled by its prior spread, which keeps the graph well conditioned.
    """

    sensor_sigmas: Floats
    basis: BiasMap
    mean: Floats
    covariance: Floats
    looks: float = 0.0  # online: the evidence that it rests on, as a sum of `Sightings.looks`

    @classmethod
    def prior(cls, settings: OdometrySettings, bias_map: BiasMap) -> Calibration:
        sigmas = [settings.scale_sigma, settings.yaw_drift_sigma, settings.time_offset_sigma_s]
        mean = np.concatenate([np.zeros(SENSOR_TERMS), bias_map.mean])
        covariance = np.eye(len(mean))
        covariance[SENSOR_TERMS:, SENSOR_TERMS:] = bias_map.covariance
        return cls(np.array(sigmas), bias_map, mean, covariance)

    def design(self, states: States, odom_R_body: Floats) -> Floats:
        """The matrices that take this vector to the `SHARED` part of keyframes."""
        bias = self.basis.design(states.position, states.rotation @ odom_R_body)
        design = np.zeros((len(states), SENSOR_TERMS + bias.shape[1], len(self.mean)))
        design[:, :SENSOR_TERMS, :SENSOR_TERMS] = np.diag(self.sensor_sigmas)
        design[:, SENSOR_TERMS:, SENSOR_TERMS:] = bias
        return design

    def whitening(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @property
    def bias_map(self) -> BiasMap:
        weights = slice(SENSOR_TERMS, None)
        return replace(
            self.basis, mean=self.mean[weights], covariance=self.covariance[weights, weights]
        )

    @property
    def time_offset_is_extreme(self) -> bool:
        return bool(abs(self.mean[TIME_OFFSET - OWN_SIZE]) > 3)

    def summary(self) -> dict[str, float]:
        names = ("odometry_scale_error_ratio", "odometry_yaw_drift_rad_s", "uwb_time_offset_s")
        scale, drift, offset = (self.sensor_sigmas * self.mean[:SENSOR_TERMS]).tolist()
        # The graph holds corrections; users think of the sensors' errors.
        errors = (1 / (1 + scale) - 1, -drift, -offset)
        return {n: e for n, e, s in zip(names, errors, self.sensor_sigmas, strict=True) if s}


@dataclass(frozen=True, eq=False)
class PosePrior:
    """Independent Gaussians on one keyframe's own variables."""

    state: States
    sigmas: Floats

    @classmethod
    def around(cls, state: States, position_sigma: float, yaw_sigma: float) -> PosePrior:
        tilt, speed, heading = 0.01, 1.0, 0.7
        sigmas = [tilt, tilt, yaw_sigma, *[position_sigma] * 3, *[speed] * 3, heading, heading]
        return cls(state, np.array(sigmas))

    def linearize(self, state: States) -> tuple[Floats, Floats]:
        """The whitened residual and its Jacobian, exact to first order in the rotation error."""
        relative = self.state.rotation[0].T @ state.rotation[0]
        error = (state.values - self.state.values)[0, OWN]
        error[ROTATION] = (relative - relative.T)[[2, 0, 1], [1, 2, 0]] / 2
        jacobian = np.eye(OWN_SIZE)
        jacobian[TRANSLATION, TRANSLATION] = state.rotation[0]
        return error / self.sigmas, jacobian / self.sigmas[:, None]
