"""Keeps the batch solution near the filter's, in the directions that the data hardly fix.

The filter integrates the track out, and has a prior on heights all the way. The most likely track
has neither, and would trade its height or its size for biases.
"""

from ugmm_ros.estimation.geometry import inverse
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import TRANSLATION, States
from ugmm_ros.estimation.smoothing.chain import ChainSystem
from ugmm_ros.measurements import Floats

HEIGHTS, SLACK_M = 16.0, 1.0  # all heights together count as so many, each wider by this


class Tether:
    def __init__(self, belief: Belief, z: Floats, variances: Floats) -> None:
        self._terms = terms = slice(belief.layout.first_weight, len(belief.mean))
        self._mean, self._information = belief.mean[terms], inverse(belief.covariance[terms, terms])
        self._z, self._firmness = z, HEIGHTS / len(z) / (variances + SLACK_M**2)

    def add_to(self, system: ChainSystem, states: States, mean: Floats) -> float:
        """Returns its cost."""
        off, above = mean[self._terms] - self._mean, states.position[:, 2] - self._z
        system.corner[self._terms, self._terms] += self._information
        system.shared_gradient[self._terms] += self._information @ off
        up, rows = self._firmness[:, None] * states.rotation[:, 2], slice(len(states))
        system.diagonal[rows, TRANSLATION, TRANSLATION] += up[..., None] * states.rotation[:, 2:]
        system.gradient[rows, TRANSLATION] += above[:, None] * up
        return float(off @ self._information @ off + self._firmness @ above**2) / 2
