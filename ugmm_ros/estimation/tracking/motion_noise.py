"""The noise level of the motion's sensor, learned online."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.graph.link_factor import ROWS
from ugmm_ros.estimation.graph.state import OWN_SIZE
from ugmm_ros.measurements import Floats, Ints


@dataclass(frozen=True)
class Learning:
    name: str
    groups: tuple[int, int, int]  # axes of one group share a factor
    first: tuple[float, ...]  # of each group
    bounds: tuple[float, float]
    links: int  # in a stretch
    gain: float
    memory: float  # where UWB cannot tell, a factor returns to 1

    @property
    def rows(self) -> Ints:
        """The group of each row of a link; the rotation has the last to itself."""
        return np.r_[[len(self.first)] * 3, self.groups, self.groups, [0] * (ROWS - OWN_SIZE)]


ODOMETRY = Learning("odometry_noise_ratio", (0, 0, 0), (1.0,), (0.3, 10.0), 9, 0.08, 0.95)
# Rotors can make an accelerometer thirty times worse across their plane. Its errors are slow, and
# would pass for less than they are, so no factor falls below 1.
IMU = Learning("imu_noise_ratio", (0, 0, 1), (2.0, 1.0), (1.0, 30.0), 4, 0.05, 1.0)


class MotionNoise:
    """Learns factors on the sensor's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    def __init__(self, how: Learning, is_on: bool) -> None:
        self.how, self._is_on, self._rows = how, is_on, how.rows
        self.learned = np.array(how.first) ** is_on
        self._correction, self._expected, self._links = np.zeros(3), np.zeros(3), 0

    def factors(self) -> Floats:
        """For each row of a link. A gyro's noise is left to batch."""
        return np.append(self.learned, 1.0)[self._rows]

    def add(self, correction: Floats, removed: Floats) -> None:
        """Of the position in one update, along the world's axes."""
        self._correction, self._expected = self._correction + correction, self._expected + removed
        self._links, how = self._links + self._is_on, self.how
        if self._links >= how.links and np.bincount(how.groups, self._expected).min() > 0:
            made, expected = (
                np.bincount(how.groups, x) for x in (self._correction**2, self._expected)
            )
            change = np.exp(how.gain * (np.minimum(made / expected, 8.0) - 1))
            self.learned = np.clip(self.learned**how.memory * change, *how.bounds)
            self._correction, self._expected, self._links = np.zeros(3), np.zeros(3), 0
