"""The error that the online estimator settles at in one place, by a covariance analysis.

The geometry dilutes each path's errors, which are those of the estimator's bias model. The motion
sensor averages them for as long as it stays the better of the two. The prior on the height bounds
what is left, and a mirror image that fits as well adds its distance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.hypotheses.heights import Heights
from ugmm_ros.measurements import Anchors, Bools, Floats, Rows
from ugmm_ros.settings import Settings

RADIOS = ("tdoa", "ranges")
MOTIONS = ("odometry", "imu", "none")

SPEED_M_S = 1.0
ROOM_WAVE_M = 4.0  # travel over which the bias map's waves stay alike
LOCAL_LOOKS = 2.0  # the same for an anchor's local error, in correlation lengths
# The next five were fitted to replay's errors, on other trials than benchmarks/plan.py scores.
LEVELS = {"tdoa": 1.0, "ranges": 0.5}  # of the errors that are met, over their prior
UNLEARNED = 0.55  # the share of them that is left once odometry has shown the biases
RANGE_OFFSET_M = 0.3  # what stays unknown of the offset and scale that all ranges share
IMU_ACCELERATION = 0.2  # the error of an IMU's velocity after 1 s, in m/s
MIRROR_LOOKS = {"odometry": 8.0, "imu": 2.0, "none": 1.0}  # independent tests of the side

ON_FLOOR_M, CLIMB_M = 0.15, 0.8  # a take-off starts so near the floor, and rises so far
LOST_M = 5.0  # the sigma along an axis that nothing measures
PLANAR_M = 0.003
ASTRAY_M = 1.0  # an error from which a pose misleads
MIRROR_CHANCE = 0.05  # from which the side counts as untold
DETECTED_SIGMAS = 3.3  # at which a test at 0.1% finds a fault half of the time


@dataclass(frozen=True)
class Robot:
    radio: str = RADIOS[0]
    motion: str = MOTIONS[0]
    settings: Settings = Settings()

    @property
    def fewest_anchors(self) -> int:
        """That give a position at all."""
        return 3 - self.settings.motion.planar + (self.radio == "tdoa")

    def path_errors(self) -> list[tuple[float, float]]:
        """The parts of a path's error: each one's variance, and the travel for which it lasts."""
        bias, noise = self.settings.bias, self.settings.noise
        level = LEVELS[self.radio] * (UNLEARNED if self.motion == "odometry" else 1.0)
        step_m = SPEED_M_S * self.settings.solver.keyframe_period_s
        parts = [
            (bias.offset_sigma, np.inf),
            (bias.map_sigma, ROOM_WAVE_M),
            (bias.map_sigma, max(LOCAL_LOOKS * noise.correlation_length, step_m)),
            (noise.sigma / 2, step_m),  # a keyframe has several measurements of each path
        ]
        return [((level * sigma) ** 2, way_m) for sigma, way_m in parts]

    def drift(self, way_m: float) -> float:
        """The variance that the motion alone adds to a position over this travel."""
        if self.motion == "odometry":
            return self.settings.odometry.walk**2 * way_m
        acceleration = self.settings.motion.acceleration
        if self.motion == "imu":
            acceleration = min(acceleration, IMU_ACCELERATION)
        return acceleration**2 * (way_m / SPEED_M_S) ** 3 / 3


@dataclass(frozen=True, eq=False)
class Prediction(Rows):
    """Of each place."""

    variance_xy: Floats  # of both axes together; like the next, with the mirror image's share
    variance_z: Floats
    is_uncovered: Bools  # too few anchors are in sight
    is_mirrored: Bools  # a mirror image fits too
    is_unguarded: Bools  # one bad anchor can lead the pose astray, and not be found out

    @property
    def variance(self) -> Floats:
        return self.variance_xy + self.variance_z

    @property
    def rmse_m(self) -> float:
        return float(np.sqrt(self.variance.mean()))


class _Paths(NamedTuple):
    """From each place to its anchors. What they have in common is taken out of `slopes`."""

    lengths: Floats
    slopes: Floats  # (places, paths, 3)
    information: Floats  # (places, 3, 3), for paths of unit variance


class Model:
    """`anchors` only set what the estimator would assume of the floor and the ceiling."""

    def __init__(self, robot: Robot, anchors: Anchors) -> None:
        self._robot, self._errors = robot, robot.path_errors()
        self._variance = sum(variance for variance, _ in self._errors)
        self._is_planar = robot.settings.motion.planar
        self._heights = Heights(anchors, robot.settings)
        # TDOA knows nothing of the length that all paths share.
        self._common = 0.0 if robot.radio == "tdoa" else self._variance / RANGE_OFFSET_M**2
        self._height_variance = PLANAR_M**2 if self._is_planar else self._height_prior()
        self._prior = np.diag(1 / np.array([LOST_M**2, LOST_M**2, self._height_variance]))

    def after_take_off(self, path: Floats) -> Floats:
        """The variance of each height along a path, by odometry from the floor; else infinite."""
        heights, z = self._heights, path[:, 2]
        takes_off = abs(z[0] - heights.rest_height) < ON_FLOOR_M and z.max() > z[0] + CLIMB_M
        if not (takes_off and heights.from_floor and self._robot.motion == "odometry"):
            return np.full(len(path), np.inf)
        way_m = _norm(np.diff(path, axis=0, prepend=path[:1])).cumsum()
        return (ON_FLOOR_M / 2) ** 2 + self._robot.drift(1.0) * way_m

    def predict(
        self, places: Floats, anchors: Floats, heard: Bools, known: Floats | float = np.inf
    ) -> Prediction:
        """Each of the (n, 3) places has its own (n, paths, 3) anchors, of which some are heard.

        `known` is the variance to which each height is known without them.
        """
        paths = self._paths(places, anchors, heard)
        variances = self._settled(paths.information, np.minimum(known, self._height_variance))
        away, log_odds = self._mirror(places, anchors, heard, paths.lengths)
        odds = np.exp(log_odds - away[:, 2] ** 2 / known / 8)
        chance = odds / (1 + odds)
        variances += chance[:, None] * away**2
        return Prediction(
            variances[:, :2].sum(axis=1),
            variances[:, 2],
            heard.sum(axis=1) < self._robot.fewest_anchors,
            (chance > MIRROR_CHANCE) & (_norm(away) > ASTRAY_M),
            self._hidden_shift(paths, heard) > ASTRAY_M,
        )

    def _height_prior(self) -> float:
        z = np.linspace(self._heights.floor - LOST_M, self._heights.ceiling + LOST_M, 400)
        weights = np.exp(self._heights.log_prior(z, z))
        return float(np.cov(z, aweights=weights, ddof=0))

    def _apart(self, values: Floats, heard: Bools) -> Floats:
        """(n, paths, k) values of the heard paths, whitened against the length that they share."""
        count = np.maximum(heard.sum(axis=1), 1)[:, None, None]
        values = values * heard[..., None]
        share = (1 - np.sqrt(self._common / (self._common + count))) / count
        return values - share * values.sum(axis=1, keepdims=True) * heard[..., None]

    def _paths(self, places: Floats, anchors: Floats, heard: Bools) -> _Paths:
        away = places[:, None] - anchors
        lengths = _norm(away)
        slopes = self._apart(away / lengths[..., None], heard)
        slopes[..., 2] *= not self._is_planar
        return _Paths(lengths, slopes, slopes.swapaxes(1, 2) @ slopes)

    def _gains(self, paths: _Paths) -> Floats:
        """(n, paths, 3): how far a metre on each path moves the position."""
        return paths.slopes @ np.linalg.inv(paths.information + self._variance * self._prior)

    def _settled(self, information: Floats, height_variance: Floats) -> Floats:
        """(n, 3) variances. Along each principal axis, each error passes a steady-state filter."""
        strengths, axes = np.linalg.eigh(information)
        dilution, along = 1 / np.maximum(strengths, 1e-9), np.zeros(strengths.shape)
        for variance, way_m in self._errors:
            seen = variance * dilution
            along += seen / np.sqrt(1 + seen / self._robot.drift(way_m))
        along = 1 / (1 / along + 1 / LOST_M**2)
        with_height = (axes * (along * axes[:, 2])[:, None]).sum(axis=2)
        variances = (axes**2 * along[:, None]).sum(axis=2)
        return variances - with_height**2 / (with_height[:, 2] + height_variance)[:, None]

    def _mirror(
        self, places: Floats, anchors: Floats, heard: Bools, lengths: Floats
    ) -> tuple[Floats, Floats]:
        """The way to the best fit near the image in the anchors' plane, and its log odds to win."""
        weights = heard[..., None] / np.maximum(heard.sum(axis=1), 1)[:, None, None]
        centre = (weights * anchors).sum(axis=1)
        spread = anchors - centre[:, None]
        scatter = (weights * spread).swapaxes(1, 2) @ spread
        scatter[:, 2, 2] += self._is_planar * 1e9  # which leaves only upright planes
        normal = np.linalg.eigh(scatter)[1][..., 0]
        image = places - 2 * normal * ((places - centre) * normal).sum(axis=1, keepdims=True)
        there = self._paths(image, anchors, heard)
        misfit = self._apart((there.lengths - lengths)[..., None], heard)
        image -= (self._gains(there) * misfit).sum(axis=1)
        misfit = self._apart((_norm(image[:, None] - anchors) - lengths)[..., None], heard)
        separation = (misfit**2).sum(axis=(1, 2)) / self._variance
        # The wrong one of two Gaussians, d sigmas apart, wins with odds of about exp(-d^2 / 8).
        log_odds = -separation * MIRROR_LOOKS[self._robot.motion] / 8
        z, other = places[:, 2], image[:, 2]
        log_odds += np.minimum(
            self._heights.log_prior(other, other) - self._heights.log_prior(z, z), 0.0
        )
        away = image - places
        away *= np.minimum(2 * LOST_M / _norm(away), 1.0)[:, None]
        return away, log_odds

    def _hidden_shift(self, paths: _Paths, heard: Bools) -> Floats:
        """The farthest that one anchor moves the position before its residual shows, as in RAIM."""
        gains, count = self._gains(paths), np.maximum(heard.sum(axis=1, keepdims=True), 1)
        redundancy = 1 - 1 / (count + self._common) - (gains * paths.slopes).sum(axis=2)
        unseen = DETECTED_SIGMAS * np.sqrt(self._variance / np.maximum(redundancy, 1e-6))
        return (_norm(gains) * unseen).max(axis=1)


def _norm(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors) + 1e-12)
