"""A sensor of the distance to the ground, whose level steps at a table or a box."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.aids.aid import ON, Aid, Readings, roughness
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.tracking.members import GROUND, Members
from ugmm_ros.measurements import Anchors, Bools, Floats
from ugmm_ros.settings import Settings

NOISE_M, NOISE_SHARE, UNKNOWN_TILT_SHARE = 0.01, 0.01, 0.04
NEWEST_S = 0.12  # the samples of so long count: older ones were taken at another tilt
FLOOR_SIGMA_M = 0.04  # of the floor, the survey and the sensor's mount together
TAILS, TAILP, ALOFT_NATS = 2.0, 1.0, 3.0
LANDED_M, LANDED_M_S = 0.1, 0.05
STEP, TO_FLOOR, SUNKEN = 0.02, 0.5, 0.05  # chances: in a keyframe; and where a step leads
# That the floor is where `heights` has it; or at z = 0, below all anchors or not.
GIVEN, AT_ZERO, AT_ZERO_ANYHOW = 0.97, 0.8, 0.05


class HeightAid(Aid):
    """In the mode `ON`, the floor is where the site has it. In the next, it may be anywhere."""

    name, label = "height", "height sensor"
    cure = "check its range, and that it looks down at a level, matt floor"
    term, sigma, span = GROUND, 1.0, 4.0

    def __init__(self, settings: Settings, anchors: Anchors) -> None:
        super().__init__(settings)
        # The sensor sits somewhere between the body's origin and its feet.
        self.floor = (settings.heights or [0.0])[0] + settings.start.rest_height / 2
        is_likely = settings.start.on_floor and anchors.positions[:, 2].min() > self.floor
        known = GIVEN if settings.heights else AT_ZERO if is_likely else AT_ZERO_ANYHOW
        self._tall = max(anchors.positions[:, 2].max() - self.floor, 2.3)
        self.chances = known, 1 - known

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        since, distance = np.median(samples[samples[:, 0] > samples[-1, 0] - NEWEST_S], axis=0)
        upright, share = members.rotation[:, 2, 2], NOISE_SHARE
        if frame.odometry is not None:
            upright = members.odometry_axes[:, 2] @ frame.odometry.odom_R_body[:, 2]
        elif frame.imu is None:
            share = UNKNOWN_TILT_SHARE
        unseen = self._settings.motion.acceleration * since * frame.dt / 2
        variance = NOISE_M**2 + (share * distance) ** 2 + unseen**2 + roughness(samples[:, 1])
        found = [Readings.of_height(distance * upright, variance, since)]
        if (
            frame.odometry is None and samples[:, 1].max() < LANDED_M
        ):  # it does not slide along the ground
            none = np.zeros(len(members))
            for axis in np.eye(3)[:2]:
                slopes = none, none, np.tile(axis, (len(none), 1)), none
                found.append(Readings(none, none + LANDED_M_S**2, *slopes))
        return found * int(distance >= 0)

    def settle(self, members: Members, readings: Readings, is_new: Bools) -> Floats:
        """Each member takes the likeliest: the same ground, the floor, or any other level."""
        level, own = -readings.linearize(members.states, 0.0)[0], members.variances
        knows_floor, one = members.aids[:, 0] == ON, np.ones(len(level))
        # A place that UWB found may be an image in the floor: its height has heavy tails.
        far = (level - self.floor) ** 2 / (TAILS * own[:, HEIGHT]) * (is_new & knows_floor)
        own[:, HEIGHT] *= 1 + far
        aloft = ALOFT_NATS * np.clip((level - self.floor) / self._tall, 0, 1) ** 4 * self.chances[0]
        first = 0 * one, knows_floor / (1 + far) ** TAILP, ~knows_floor * np.exp(-aloft)
        of_level = own[:, HEIGHT] + readings.variance
        of_same = of_level + own[:, GROUND] - 2 * members.covariance[:, HEIGHT, GROUND]
        is_sunken = knows_floor & (level < self.floor)
        stepping = 1 - STEP * one, STEP * TO_FLOOR * knows_floor, STEP * SUNKEN**is_sunken
        chances = np.log(np.where(is_new, first, stepping))
        means = np.array([members.mean[:, GROUND], self.floor * one, level])
        sigmas = np.outer([0.0, FLOOR_SIGMA_M, self.sigma], one)
        variances = np.array([of_same, of_level, of_level]) + sigmas**2
        best = (chances - ((level - means) ** 2 / variances + np.log(variances)) / 2).argmax(axis=0)
        return np.array([means, sigmas, chances]).T[np.arange(len(best)), best]
