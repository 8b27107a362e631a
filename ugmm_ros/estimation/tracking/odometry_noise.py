"""The odometry's noise level, learned online."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.graph.motion_factor import NOISE_FACTOR_RANGE, Links, predict
from ugmm_ros.estimation.graph.state import TRANSLATION, States
from ugmm_ros.estimation.tracking.window import Node


class OdometryNoise:
    """Learns a factor on the odometry's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    STRETCH_S = 3.0
    GAIN = 0.08
    MEMORY = 0.95  # where UWB cannot tell, the factor returns to 1

    def __init__(self) -> None:
        self.factor = 1.0
        self._correction, self._expected, self._duration = np.zeros(3), 0.0, 0.0

    def add(self, link: Links, before: States, node: Node) -> None:
        if node.fitted is None:
            return
        after = node.covariance
        prior = np.linalg.solve(np.eye(len(after)) - after @ node.fitted.hessian[0], after)
        self._expected += float(np.trace((prior - after)[TRANSLATION, TRANSLATION]))
        self._correction += node.state.position[0] - predict(link, before).position[0]
        self._duration += float(link.dt[0])
        if self._duration >= self.STRETCH_S and self._expected > 0:
            surprise = min(float(self._correction @ self._correction) / self._expected, 8.0)
            factor = self.factor**self.MEMORY * np.exp(self.GAIN * (surprise - 1))
            self.factor = float(np.clip(factor, *NOISE_FACTOR_RANGE))
            self._correction, self._expected, self._duration = np.zeros(3), 0.0, 0.0
