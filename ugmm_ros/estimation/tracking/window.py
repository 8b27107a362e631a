"""The sliding factor graph, in GTSAM's iSAM2. It smooths the leader, and decides nothing."""

import gtsam
import numpy as np

from ugmm_ros.estimation.geometry import identity
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE
from ugmm_ros.measurements import Floats

_VAGUE = identity(OWN_SIZE + 1)[OWN]  # a prior at the filter's estimate keeps every keyframe posed


class Window:
    """A keyframe's variable is its step from the filter's estimate, about which its factors are
    linearised."""

    def __init__(self, length_s: float) -> None:
        self._length_s, self._t = length_s, 0.0
        self._restart()

    def add(self, t: Floats, uwb: Floats, links: Floats) -> tuple[Floats, Floats]:
        """Slide over more keyframes, and return their steps and covariances.

        Each has two whitened factors, with the error in the last column: `uwb` over its own
        variables, and a link over those of the keyframe before and its own.
        """
        steps, covariances = np.zeros((len(t), OWN_SIZE)), np.tile(_VAGUE[:, OWN], (len(t), 1, 1))
        uwb, first = np.concatenate([uwb, np.tile(_VAGUE, (len(t), 1, 1))], axis=1), 0
        while first < len(t):
            rows = slice(first, first := int(t.searchsorted(t[first] + 0.99 * self._length_s)))
            try:
                steps[rows], covariances[rows] = self._update(t[rows], uwb[rows], links[rows])
            except (RuntimeError, ValueError):  # as if indeterminate: the filter's estimates stand
                self._restart()
        return steps, covariances

    def _restart(self) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.enableRelinearization, parameters.findUnusedFactorSlots = False, True
        parameters.setFactorization("QR")
        self._smoother, self._key = gtsam.IncrementalFixedLagSmoother(self._length_s, parameters), 0

    def _update(self, t: Floats, uwb: Floats, links: Floats) -> tuple[list[Floats], list[Floats]]:
        graph, values, smoother = gtsam.NonlinearFactorGraph(), gtsam.Values(), self._smoother
        keys = range(self._key + 1, self._key + 1 + len(t))
        for key, own, link in zip(keys, uwb, links, strict=True):
            values.insert(key, np.zeros(OWN_SIZE))
            graph.add(_factor(key, own[:, OWN], -own[:, -1]))
            if key > 1:
                graph.add(_factor(key - 1, link[:, OWN], key, link[:, OWN_SIZE:-1], -link[:, -1]))
        # The keyframe before stays however long ago it was: the first link hangs on it.
        stamps = {self._key: max(self._t, t[-1] - 0.99 * self._length_s)} if self._key else {}
        smoother.update(graph, values, stamps | dict(zip(keys, t, strict=True)))
        estimate, self._key, self._t = smoother.calculateEstimate(), keys[-1], t[-1]
        return [*map(estimate.atVector, keys)], [*map(smoother.marginalCovariance, keys)]


def _factor(*blocks: int | Floats) -> gtsam.LinearContainerFactor:
    """Keys and their Jacobians in turn, then the right-hand side."""
    linear = gtsam.JacobianFactor(*blocks, gtsam.noiseModel.Unit.Create(np.size(blocks[-1])))
    return gtsam.LinearContainerFactor(linear)
