"""The noise level of the motion's sensor, learned online."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.graph.link_factor import ROWS, Links, predict
from ugmm_ros.estimation.graph.state import OWN_SIZE, TRANSLATION, States
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Floats, Ints


@dataclass(frozen=True)
class Learning:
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


ODOMETRY = Learning((0, 0, 0), (1.0,), (0.3, 10.0), 9, 0.08, 0.95)
# Rotors can make an accelerometer thirty times worse across their plane. Its errors are slow, and
# would pass for less than they are, so no factor falls below 1.
IMU = Learning((0, 0, 1), (2.0, 1.0), (1.0, 30.0), 4, 0.05, 1.0)
UNTURNED = 8.0


class MotionNoise:
    """Learns factors on the sensor's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    def __init__(self, how: Learning, is_on: bool) -> None:
        self.how, self._is_on, self._rows = how, is_on, how.rows
        self.learned = np.array(how.first) ** is_on
        self._correction, self._expected, self._links = np.zeros(3), np.zeros(3), 0

    def factors(self, yaw_known: bool = True) -> Floats:
        """For each row of a link. A gyro's noise is left to batch.

        A wrong yaw turns the force the wrong way, so until it is known the force counts for less.
        """
        factors = np.append(self.learned, 1.0)
        if self.how is IMU and not yaw_known:
            factors[0] = max(factors[0], UNTURNED)
        return factors[self._rows]

    def add(self, link: Links, before: States, node: Node) -> None:
        if node.fitted is None or not (self._is_on and link.sensed[0, TRANSLATION].any()):
            return
        after, how = node.covariance, self.how
        prior = np.linalg.solve(np.eye(len(after)) - after @ node.fitted.hessian[0], after)
        self._expected += (prior - after).diagonal()[TRANSLATION]
        predicted = predict(link, before, node.belief.sensors[:-1])
        self._correction += (node.state.position - predicted.position)[0] @ node.state.rotation[0]
        self._links += 1
        if self._links >= how.links and np.bincount(how.groups, self._expected).min() > 0:
            made, expected = (
                np.bincount(how.groups, x) for x in (self._correction**2, self._expected)
            )
            change = np.exp(how.gain * (np.minimum(made / expected, 8.0) - 1))
            self.learned = np.clip(self.learned**how.memory * change, *how.bounds)
            self._correction, self._expected, self._links = np.zeros(3), np.zeros(3), 0
