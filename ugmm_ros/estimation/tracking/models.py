"""What every track of a run has in common: the site, the settings, and the noise as learned."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.delay_factor import DelayFactor
from ugmm_ros.estimation.graph.state import SENSOR_TERMS
from ugmm_ros.estimation.graph.uwb_factor import UwbFactor
from ugmm_ros.estimation.motion.links import (
    CREEP,
    CREEP_SIGMA_M_S,
    DRAG_ERROR,
    DRAG_SIGMA,
    FORCE_BIAS,
    FORCE_BIAS_SIGMA,
    GYRO_BIAS,
    GYRO_BIAS_SIGMA,
    SCALE,
    TILT,
    TILT_SIGMA_RAD,
    YAW_DRIFT,
)
from ugmm_ros.estimation.motion.sighter import Sighter
from ugmm_ros.estimation.tracking.motion_noise import IMU, ODOMETRY, MotionNoise
from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.bias_map import EARSHOT, RANGE_OFFSET_SIGMA_M, BiasMap
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.settings import Settings

ARM_ERROR = 0.3  # of its length across the body: how far off an antenna may seem to be
INDEPENDENT = {"noise.anchor_delays": False, "noise.correlation_length": 0.0, "bias.memory": 0.0}


class Models:
    def __init__(self, anchors: Anchors, settings: Settings, saved: NoiseModel | None) -> None:
        self.anchors, self.settings, self._saved = anchors, settings, saved
        bias, arms = settings.bias, settings.lever_arms()
        if len(arms) == 1 and bias.tag_sigma:
            arm = ARM_ERROR * math.hypot(*arms[0][:2])
            bias = replace(bias, tag_sigma=min(math.hypot(bias.tag_sigma, arm), 10.0))
        self._bias_map = BiasMap.unknown(anchors, bias)
        if saved is not None:
            saved.require_anchors(anchors)
            if saved.bias_map and saved.bias_map.amplitudes[0] and settings.bias.offset_sigma:
                self._bias_map = saved.bias_map.aged()
        self.take_up(inertial=False)
        self.forget_noise()

    def take_up(self, inertial: bool) -> None:
        """Begin with a motion's sensor: an IMU, or else odometry."""
        self.inertial, is_on = inertial, self.settings.odometry.learn_noise
        self.motion_noise = MotionNoise(IMU if inertial else ODOMETRY, is_on)

    def forget_noise(self) -> None:
        self.noise = NoiseLearner(self.anchors, self.settings, self._saved)
        self.factor = (DelayFactor if self.settings.noise.anchor_delays else UwbFactor)(self.noise)
        self.sighter = Sighter(self.anchors, self.settings, self.noise)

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
        sigmas[[SCALE, YAW_DRIFT]] = odometry.scale_sigma, odometry.yaw_drift_sigma
        sigmas[CREEP], sigmas[TILT] = CREEP_SIGMA_M_S, TILT_SIGMA_RAD / 3
        sigmas[SENSOR_TERMS - 1] = odometry.time_offset_sigma_s
        sigmas[SENSOR_TERMS:] = RANGE_OFFSET_SIGMA_M / 4 * bool(self.settings.bias.offset_sigma)
        sigmas[SENSOR_TERMS + tags :] = ARM_ERROR * bool(self.settings.bias.tag_sigma)
        if self.inertial:
            sigmas[GYRO_BIAS], sigmas[FORCE_BIAS] = GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA
            sigmas[DRAG_ERROR] = DRAG_SIGMA
            sigmas[SENSOR_TERMS - 1] /= 3  # an IMU tells it poorly, and lag passes for it
        belief = Belief.first(sigmas, self._bias_map, self.inertial)
        if tags > 1:
            arms = np.array(self.settings.lever_arms())[:, :2]
            belief = replace(belief, layout=replace(belief.layout, spokes=arms - arms.mean(axis=0)))
        return belief.holding(np.arange(len(self.anchors) * (len(self.anchors) <= EARSHOT)))
