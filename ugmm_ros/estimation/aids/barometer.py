"""A barometer: the height above a level that walks with the weather and the doors."""

from ugmm_ros.estimation.aids.aid import Aid, Readings, roughness
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.tracking.members import PRESSURE_LEVEL, Members
from ugmm_ros.measurements import Floats

NOISE_M = 0.12  # of a keyframe's mean, beyond what its samples show


class BarometerAid(Aid):
    name, label, learned = "barometer", "barometer", "barometer_level_m"
    cure = "shield it from the rotors' wash and from light, or set aids.barometer to false"
    term, walk, novelty, pause_s = PRESSURE_LEVEL, 0.02, 0.0, 15.0  # it lies too often to judge

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        since, altitude = samples.mean(axis=0)
        variance = NOISE_M**2 + roughness(samples[:, 1]) / len(samples)
        upwards = altitude * members.of_wiring("up")
        return [Readings.alike(upwards, variance, [1, since, 0, 0, 0, -1])]
