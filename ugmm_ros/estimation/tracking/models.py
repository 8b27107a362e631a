"""What every track of a run has in common: the site, the settings, and the noise as learned."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.delay_factor import DelayFactor
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import SENSOR_TERMS
from ugmm_ros.estimation.graph.uwb_factor import UwbFactor
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.sighter import LOOK_M, Sighter
from ugmm_ros.estimation.tracking.level import NoiseLevel
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.noise.bias_map import EARSHOT, RANGE_OFFSET_SIGMA_M, BiasMap
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.settings import Settings

ARM_ERROR = 0.3  # of its length across the body: how far off an antenna may seem to be
LEARNED = 4  # components of a path's mixture: the three of U-GMM, and the outliers'
SIGMA_FACTOR, RESTART_RATIO = 1.2, 2.0  # from the level to a prior; and its slack
INDEPENDENT = {"noise.anchor_delays": False, "noise.correlation_length": 0.0, "bias.memory": 0.0}


class Models:
    def __init__(self, anchors: Anchors, settings: Settings, saved: NoiseModel | None) -> None:
        saved = saved and saved.for_anchors(anchors)
        self.anchors, self.settings, self._saved = anchors, settings, saved
        bias, arms = settings.bias, settings.lever_arms()
        self.arms, self.level = np.array(arms), NoiseLevel(settings.noise.sigma)
        self.has_ranges = False
        self.look_m = settings.noise.correlation_length or LOOK_M  # travel that brings new errors
        self.free = np.array([1.0, 1.0, not settings.motion.planar])  # the axes of motion
        if len(arms) == 1 and bias.tag_sigma:
            arm = ARM_ERROR * math.hypot(*arms[0][:2])
            bias = replace(bias, tag_sigma=min(math.hypot(bias.tag_sigma, arm), 10.0))
        self._bias_map = BiasMap.unknown(anchors, bias)
        if (known := saved and saved.bias_map) and known.amplitudes[0] and bias.offset_sigma:
            self._bias_map = known.aged()
        self.inertial = False  # whether the motion's sensor is an IMU, or else odometry
        self.forget_noise()

    def forget_noise(self) -> None:
        self.noise = NoiseLearner(self.anchors, self.settings, self._saved)
        self.factor = (DelayFactor if self.settings.noise.anchor_delays else UwbFactor)(self.noise)
        self.sighter = Sighter(self.anchors, self.settings, self.noise)
        self._expected = self.settings.noise.sigma

    def hear(self, seen: Sightings, innovation: Floats) -> None:
        """Follow the noise level, and begin the mixtures anew if they are far from it."""
        self.level.add(seen.slot[0], innovation)
        self.has_ranges |= not seen.is_tdoa
        sigma = SIGMA_FACTOR * self.level.sigma
        is_far = not 1 / RESTART_RATIO < sigma / self._expected < RESTART_RATIO
        if is_far and self.settings.noise.learn_level and not self._saved:
            self.noise.restart(sigma)
            self._expected = sigma

    def of_rows(self, seen: Sightings) -> Floats:
        """The mixtures of one keyframe's measurements, as in `NoiseLearner.table`."""
        mixtures = self.noise.table[:, :, seen.slot[0]]
        mixtures[1] *= self.settings.noise.anchor_delays or seen.is_tdoa
        return mixtures

    def of_paths(self, seen: Sightings, noise: Floats) -> tuple[Floats, Floats]:
        """The mixtures of its paths, and the covariance that their measurements add. Without
        delays, a range's own mixture serves."""
        count, table = len(noise), self.noise.table
        mixtures = np.tile(np.array([0.0, 0.0, 1e-4])[:, None, None], (1, LEARNED, count))
        if self.settings.noise.anchor_delays:
            mixtures[:, : table.shape[1]] = table[:, :, seen.delay_slot[0]]
        elif seen.is_tdoa:
            mixtures[0, 0], noise = 1.0, noise / seen.weight.mean()
        else:
            mixtures[:, : table.shape[1], seen.b[0]], noise = table[:, :, seen.slot[0]], 0 * noise
            mixtures[2] /= np.maximum(np.bincount(seen.b[0], seen.weight[0], count), 1.0)
        return mixtures, noise

    def independent(self) -> Models:
        """A copy for errors that share nothing but their biases, with no mixtures learned yet."""
        other = copy(self)
        other.settings = self.settings.updated(INDEPENDENT)
        other.forget_noise()
        return other

    def first_belief(self) -> Belief:
        """The calibration before this run has taught anything."""
        odometry, tags = self.settings.odometry, len(self.settings.tags.ids)
        sigmas = np.zeros(SENSOR_TERMS + (tags + 2) * (tags > 1))
        sigmas[[links.SCALE, links.YAW_DRIFT]] = odometry.scale_sigma, odometry.yaw_drift_sigma
        sigmas[SENSOR_TERMS - 1] = odometry.time_offset_sigma_s
        sigmas[SENSOR_TERMS:] = RANGE_OFFSET_SIGMA_M / 4 * bool(self.settings.bias.offset_sigma)
        sigmas[SENSOR_TERMS + tags :] = ARM_ERROR * bool(self.settings.bias.tag_sigma)
        if self.inertial:
            sigmas[links.GYRO_BIAS] = links.GYRO_BIAS_SIGMA
            sigmas[links.FORCE_BIAS] = links.FORCE_BIAS_SIGMA
            sigmas[links.DRAG_ERROR] = links.DRAG_SIGMA
        belief = Belief.first(sigmas, self._bias_map, self.inertial)
        if tags > 1:
            arms = np.array(self.settings.lever_arms())[:, :2]
            belief = replace(belief, layout=replace(belief.layout, spokes=arms - arms.mean(axis=0)))
        return belief.holding(np.arange(len(self.anchors) * (len(self.anchors) <= EARSHOT)))
