"""The noise level of the motion's sensor, learned online."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.graph.link_factor import Links, predict
from ugmm_ros.estimation.graph.state import TRANSLATION, States
from ugmm_ros.estimation.motion.links import NOISE_FACTOR_RANGE
from ugmm_ros.estimation.tracking.window import Node

STRETCH_LINKS = 9
GAIN = 0.08
MEMORY = 0.95  # where UWB cannot tell, the factor returns to 1


class MotionNoise:
    """Learns a factor on the sensor's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    def __init__(self, learning: bool) -> None:
        self.factor, self._learning = 1.0, learning
        self._correction, self._expected, self._links = np.zeros(3), 0.0, 0

    def add(self, link: Links, before: States, node: Node) -> None:
        if node.fitted is None or not (self._learning and link.sensed.any()):
            return
        after = node.covariance
        prior = np.linalg.solve(np.eye(len(after)) - after @ node.fitted.hessian[0], after)
        self._expected += float(np.trace((prior - after)[TRANSLATION, TRANSLATION]))
        predicted = predict(link, before, node.belief.sensors[:-1])
        self._correction += node.state.position[0] - predicted.position[0]
        self._links += 1
        if self._links >= STRETCH_LINKS and self._expected > 0:
            surprise = min(float(self._correction @ self._correction) / self._expected, 8.0)
            factor = self.factor**MEMORY * np.exp(GAIN * (surprise - 1))
            self.factor = float(np.clip(factor, *NOISE_FACTOR_RANGE))
            self._correction, self._expected, self._links = np.zeros(3), 0.0, 0
