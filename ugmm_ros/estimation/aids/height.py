"""A sensor of the distance to the ground, whose level steps at a table or a box."""

import numpy as np

from ugmm_ros.estimation.aids.aid import ON, Aid, Readings, roughness
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.tracking.members import GROUND, Members
from ugmm_ros.measurements import Anchors, Bools, Floats
from ugmm_ros.settings import Settings

NOISE_M, NOISE_SHARE, UNKNOWN_TILT_SHARE, ROUGHEST_M = 0.01, 0.01, 0.04, 0.1
NEWEST_S = 0.12  # the samples of so long count: older ones were taken at another tilt
FLOOR_SIGMA_M = 0.04  # of the floor, the survey and the sensor's mount together
LANDED_M, LANDED_M_S = 0.1, 0.05  # a body so near the ground does not slide along it
STEP, TO_FLOOR, SUNKEN = 0.02, 0.5, 0.05  # chances: in a keyframe; and where a step leads
KNOWN = 0.98  # that the floor is as `heights` has it, or at z = 0 if all anchors are above that


class HeightAid(Aid):
    """In the mode `ON + 1`, the floor is where the site has it. In `ON`, it may be anywhere."""

    name, label, learned, rests = "height", "height sensor", "ground_level_m", False
    cure = "check its range, and that it looks down at a level, matt floor"

    def __init__(self, settings: Settings, anchors: Anchors) -> None:
        super().__init__(settings)
        # The sensor sits somewhere between the body's origin and its feet.
        self.floor = (settings.heights or [0.0])[0] + settings.start.rest_height / 2
        is_likely = settings.start.on_floor and anchors.positions[:, 2].min() > self.floor
        self.chances = (1 - KNOWN, KNOWN) if settings.heights or is_likely else (1.0,)

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        since, distance = np.median(samples[samples[:, 0] > samples[-1, 0] - NEWEST_S], axis=0)
        beam = np.eye(3)[2] if frame.odometry is None else frame.odometry.odom_R_body[:, 2]
        share = NOISE_SHARE if frame.odometry or frame.imu else UNKNOWN_TILT_SHARE
        unseen = self._settings.motion.acceleration * since * frame.dt / 2
        rough = min(roughness(samples[:, 1]), ROUGHEST_M**2)
        variance = NOISE_M**2 + (share * distance) ** 2 + unseen**2 + rough
        tall = distance * members.odometry_axes[:, 2] @ beam
        self.rests = frame.odometry is None and samples[:, 1].max() < LANDED_M
        still = np.eye(6)[2:4].tolist() if self.rests else []
        found = [Readings.alike(0 * tall, LANDED_M_S**2, slopes) for slopes in still]
        return [Readings.alike(tall, variance, [1, since, 0, 0, 0, -1]), *found]

    def settle(self, members: Members, readings: Readings, is_new: Bools) -> Floats:
        """Each member takes the likeliest: the same ground, the floor, or any other level."""
        level, own = -readings.linearize(members.states, 0.0)[0], members.variances
        knows_floor, one = members.aids[:, self.column] > ON, np.ones(len(level))
        # A first place may be an image in the floor, so its height has heavy tails.
        far = 1 + (level - self.floor) ** 2 / (2 * own[:, HEIGHT]) * (is_new & knows_floor)
        own[:, HEIGHT] *= far
        of_level = own[:, HEIGHT] + readings.variance
        of_same = of_level + own[:, GROUND] - 2 * members.covariance[:, HEIGHT, GROUND]
        is_sunken = knows_floor & (level < self.floor)
        stepping = 1 - STEP * one, STEP * TO_FLOOR * knows_floor, STEP * SUNKEN**is_sunken
        chances = np.log(np.where(is_new, [0 * one, knows_floor / far, ~knows_floor], stepping))
        means = np.array([members.mean[:, GROUND], self.floor * one, level])
        sigmas = np.outer([0.0, FLOOR_SIGMA_M, self.sigma], one)
        variances = np.array([of_same, of_level, of_level]) + sigmas**2
        best = (chances - ((level - means) ** 2 / variances + np.log(variances)) / 2).argmax(axis=0)
        return np.array([means, sigmas, chances]).T[np.arange(len(best)), best]
