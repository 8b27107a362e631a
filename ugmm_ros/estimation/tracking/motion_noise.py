"""The noise level of the motion's sensor, learned online."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.graph.link_factor import ROWS, Links, predict
from ugmm_ros.estimation.graph.state import TRANSLATION, States
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Floats


@dataclass(frozen=True)
class Learning:
    first: float
    bounds: tuple[float, float]
    links: int  # in a stretch
    gain: float
    memory: float  # where UWB cannot tell, the factor returns to 1


ODOMETRY = Learning(1.0, (0.3, 10.0), 9, 0.08, 0.95)
# Rotors can make an accelerometer thirty times worse, and a pose that trusts it runs away.
IMU = Learning(5.0, (0.3, 40.0), 4, 0.1, 1.0)
UNTURNED = 12.0


class MotionNoise:
    """Learns a factor on the sensor's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    def __init__(self, how: Learning, is_on: bool) -> None:
        self.how, self.factor, self._is_on = how, how.first if is_on else 1.0, is_on
        self._correction, self._expected, self._links = np.zeros(3), 0.0, 0

    def factors(self, yaw_known: bool = True) -> Floats:
        """For each row of a link. A gyro's noise is left to batch.

        A wrong yaw turns the force the wrong way, so until it is known the force counts for less.
        """
        factor = self.factor if yaw_known or self.how is not IMU else max(self.factor, UNTURNED)
        return np.where(np.arange(ROWS) < TRANSLATION.start, 1.0, factor)

    def add(self, link: Links, before: States, node: Node) -> None:
        if node.fitted is None or not (self._is_on and link.sensed[0, TRANSLATION].any()):
            return
        after, how = node.covariance, self.how
        prior = np.linalg.solve(np.eye(len(after)) - after @ node.fitted.hessian[0], after)
        self._expected += float(np.trace((prior - after)[TRANSLATION, TRANSLATION]))
        predicted = predict(link, before, node.belief.sensors[:-1])
        self._correction += node.state.position[0] - predicted.position[0]
        self._links += 1
        if self._links >= how.links and self._expected > 0:
            surprise = min(float(self._correction @ self._correction) / self._expected, 8.0)
            factor = self.factor**how.memory * np.exp(how.gain * (surprise - 1))
            self.factor = float(np.clip(factor, *how.bounds))
            self._correction, self._expected, self._links = np.zeros(3), 0.0, 0
