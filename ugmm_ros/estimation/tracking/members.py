"""The filter's state: one Gaussian for each hypothesis, all in the same arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply, exp_rotations, identity, vee, yaw_of
from ugmm_ros.estimation.graph.state import OWN, ROTATION, TRANSLATION, VELOCITY, YAW, States
from ugmm_ros.estimation.motion.modes import IS_FAULT, RECOVERY_HZ, USES, Source
from ugmm_ros.measurements import Bools, Floats, Ints, Rows

# The state goes on from a keyframe's own nine variables, which here have the world's axes.
SCALE, YAW_DRIFT, CREEP, TILT, CLOCK = 9, 10, slice(11, 14), slice(14, 16), 16
GYRO_BIAS, FORCE_BIAS, DRAG_ERROR, FORCE_SCALE = slice(17, 20), slice(20, 23), 23, 24
GROUND, FLOW_SCALE, PRESSURE_LEVEL = 25, 26, 27  # the aids'
RADIO = 28  # from here on, the tags' terms and the bias map as in `Layout`
ANY_YAW = 9.0  # a variance beyond which a yaw is no less known
MOST_TAKEN = 0.98  # of the information in any direction, when a prior is widened
STRADDLING = 0.5  # in sigmas
PROVEN_S = 3.0  # a sensor that has been sound for so long can be said to fail
_erfc = np.vectorize(math.erfc, otypes=[float])
FOUND, ON_FLOOR, GIVEN = range(3)  # what a member's place goes back to: a search, or more


@dataclass(frozen=True, eq=False)
class Members(Rows):
    weight: Floats  # the logarithm of its prior and of its likelihood so far
    mode: Ints  # a row of `MODES`
    wiring: np.ndarray  # of `Wiring`
    origin: Ints
    rotation: Floats  # of the keyframe's frame; it includes the wiring's, so may be a reflection
    mean: Floats  # its rotation is zero, but while a step is taken
    covariance: Floats
    prior: Floats  # the variance that each term had before any data
    regimes: Floats  # (members, held anchors, components) of each anchor's delay
    heights: Floats  # (members, 2) the lowest and the highest that the body has surely been
    sensor_s: Floats  # (members, 3) for how long its sensor was sound, unproven, and failing
    aids: Ints  # (members, 3) its mode for each aid
    tried_floor: Bools
    parent: Ints  # its row at the keyframe before
    jumped: Bools  # whether its pose does not follow from its parent's

    @property
    def position(self) -> Floats:
        return self.mean[:, TRANSLATION]

    @property
    def states(self) -> States:
        return States(self.rotation, self.position, self.mean[:, VELOCITY])

    @property
    def variances(self) -> Floats:
        """A writable view."""
        return np.einsum("hii->hi", self.covariance)

    @property
    def coasts(self) -> Bools:
        return USES[Source.NONE][self.mode]

    @property
    def is_sound(self) -> Bools:
        return ~IS_FAULT[self.mode]

    @property
    def odometry_axes(self) -> Floats:
        """`world_R_odom`, with its tilt."""
        return self.rotation @ exp_rotations(self.mean[:, TILT] @ identity(3)[:2])

    def is_led(self, frame: Keyframe) -> Bools:
        """Whether a sensor carries its position into this keyframe."""
        by_imu = frame.imu is not None and frame.imu.delta is not None and frame.imu.is_usable
        return (USES[Source.IMU] * by_imu | USES[Source.ODOMETRY] * frame.is_linked)[self.mode]

    def count_time(self, frame: Keyframe, is_supported: bool) -> None:
        """While a sensor speaks. The fault modes lose what has recovered meanwhile."""
        if frame.is_linked or frame.imu is not None:
            self.weight[:] -= RECOVERY_HZ * frame.dt * IS_FAULT[self.mode]
            state = IS_FAULT[self.mode] * (1 + (self.sensor_s[:, 0] > PROVEN_S) * is_supported)
            self.sensor_s[np.arange(len(state)), state] += frame.dt

    def summary(self, weight: Floats) -> Members:
        """A copy for keeping: with no terms of the radio, and only variances."""
        own = {"mean": self.mean[:, :RADIO], "covariance": self.variances[:, : VELOCITY.stop]}
        idle = dict.fromkeys(("weight", "prior", "regimes", "heights", "sensor_s"), weight)
        return self.with_columns(**own, **idle)[np.arange(len(weight))]

    def offsets(self, row: int) -> Floats:
        """Of each member's own variables from those of one; the turn counts only by its yaw."""
        offsets = self.mean[:, OWN] - self.mean[row, OWN]
        offsets[:, YAW] = yaw_of(self.rotation @ self.rotation[row].T)
        return offsets

    def of_wiring(self, name: str) -> Floats:
        return np.array([getattr(wiring, name) for wiring in self.wiring])

    def move(self, step: Floats) -> None:
        self.mean[:] += step
        self.rotation[:] = exp_rotations(self.mean[:, ROTATION]) @ self.rotation
        self.mean[:, ROTATION] = 0.0

    def forget(self, terms: int | slice | Ints, variance: Floats | float) -> None:
        """Make some terms independent of all else, with these variances."""
        self.covariance[:, terms] = self.covariance[:, :, terms] = 0.0
        self.variances[:, terms] = variance

    def shift_along(self, across: Floats, pull: Floats, narrowing: Floats) -> None:
        """A scalar update. `across` is the state's covariance with the scalar; the others are the
        slope of its log-likelihood, and minus the curvature."""
        self.move(across * pull[:, None])
        self.covariance[:] -= (across * narrowing[:, None])[:, :, None] @ across[:, None]

    def cut(self, normal: Floats, least: Floats | float) -> Floats:
        """Keep what lies on one side of a plane, of those members that straddle it. Cutting every
        tail again and again would make them sure of nothing that was measured."""
        across = (normal[..., None, :] @ self.covariance[:, TRANSLATION])[:, 0]
        sigma = np.sqrt((across[:, TRANSLATION] * normal).sum(axis=1))
        inside = np.maximum(((self.position * normal).sum(axis=1) - least) / sigma, -3.0)
        if inside.min() >= STRADDLING:
            return np.ones(len(inside))
        mass = np.where(inside < STRADDLING, _erfc(-inside / math.sqrt(2)) / 2, 1.0)
        ratio = np.exp(-(inside**2) / 2) / (math.sqrt(2 * math.pi) * mass) * (inside < STRADDLING)
        self.shift_along(across, ratio / sigma, ratio * (ratio + inside) / sigma**2)
        return mass

    def take_prior(self, terms: Ints, variances: Floats | float, most: float = 0.4) -> None:
        """As if these terms had always had this prior, in the weight too. Each term loses at
        `most` that share of its information."""
        before, value = self.prior[:, terms], self.mean[:, terms]
        across = self.covariance[:, :, terms]
        added = np.maximum(1 / variances - 1 / before, -most / self.variances[:, terms])
        root = np.sqrt(np.maximum(-added, 0.0))
        taken = np.linalg.eigvalsh(root[..., None] * across[:, terms] * root[:, None])[:, -1:]
        added *= MOST_TAKEN / np.maximum(taken, MOST_TAKEN)
        variances = 1 / (1 / before + added)
        system = identity(len(terms)) + added[..., None] * across[:, terms]
        gain = np.linalg.inv(system) * added[:, None]
        pull = apply(gain, value)
        occam = np.linalg.slogdet(system)[1] + np.log(variances / before).sum(axis=1)
        self.weight[:] -= ((pull * value).sum(axis=1) + occam) / 2
        self.move(-apply(across, pull))
        self.covariance[:] -= across @ gain @ across.swapaxes(1, 2)
        self.prior[:, terms] = variances

    def merged(self, groups: list[list[int]]) -> Members:
        """One for each group, with the group's moments and all else of its first."""
        result = self[[group[0] for group in groups]]
        for row, group in enumerate(groups):
            if len(group) > 1:
                shares = np.exp(self.weight[group] - self.weight[group[0]])
                result.weight[row] += np.log(shares.sum())
                shares /= shares.sum()
                means = self.mean[group]
                means[:, ROTATION] = vee(self.rotation[group] @ result.rotation[row].T)
                result.mean[row] = mean = shares @ means
                covariance, result.prior[row] = result.covariance[row], shares @ self.prior[group]
                covariance *= shares[0]
                for share, other in zip(shares[1:].tolist(), group[1:], strict=True):
                    covariance += share * self.covariance[other]
                covariance += (means - mean).T * shares @ (means - mean)
        result.move(0.0 * result.mean)
        return result
