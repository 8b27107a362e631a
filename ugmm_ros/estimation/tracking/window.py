"""The sliding factor graph, in GTSAM's iSAM2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from ugmm_ros.estimation.geometry import identity
from ugmm_ros.estimation.graph import motion_factor
from ugmm_ros.estimation.graph.motion_factor import Links
from ugmm_ros.estimation.graph.state import (
    MOTION,
    OWN,
    OWN_SIZE,
    POSE,
    SHARED,
    TRANSLATION,
    Calibration,
    PosePrior,
    States,
)
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Sightings, UwbFactor
from ugmm_ros.measurements import Floats

RELINEARIZE_THRESHOLD = 0.15  # in m and rad
PROBE_SIGMA = 0.3  # loose, for good conditioning; its variance is taken off again
FADING_STEP = 1.1  # the evidence grows by this factor between one fading and the next
_KEYS = 4  # of each keyframe: a calibration if it brings a new one, pose, motion and probe

_Linearized = tuple[Floats, Sequence[Floats]]  # a whitened error, and its Jacobian by each key


@dataclass(eq=False)
class Node:
    """One keyframe in the graph. `state`, `covariance` and `fitted` are as last computed."""

    key: int  # of the pose; the motion's and the probe's follow
    calibration_key: int
    t: float
    seen: Sightings
    design: Floats
    widening: float
    state: States
    covariance: Floats
    fitted: Linearization | None = None

    @property
    def keys(self) -> tuple[int, ...]:
        return self.calibration_key, self.key, self.key + 1, self.key + 2


class Window:
    """Poses and motions of the last keyframes, and the calibration that they share.

    iSAM2 never relinearises a variable that a marginal factor touches, and the calibration always
    is one. So each factor is taken about the best calibration when it was made, and linear in it.

    Lap after lap brings the same errors, so the calibration rests on at most `memory` looks.
    Beyond that it is handed on to a new variable, less sure and nearer to the prior.
    """

    def __init__(
        self, factor: UwbFactor, calibration: Calibration, length_s: float, memory: float
    ) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.relinearizeSkip = 1
        parameters.setRelinearizeThreshold(RELINEARIZE_THRESHOLD)
        parameters.findUnusedFactorSlots = True
        self._smoother = gtsam.IncrementalFixedLagSmoother(length_s, parameters)
        self._length_s = length_s
        self._factor = factor
        self._prior = calibration
        self._mean, self._looks = calibration.mean, calibration.looks
        self._memory = memory
        self._shared = 0  # the key of the newest calibration
        self.nodes: list[Node] = []

    def add(self, t: float, origin: PosePrior | Links, seen: Sightings, widening: float) -> Node:
        """Add a keyframe, the first by a prior and the others by a link, and solve.

        Raises what GTSAM raises, after which the window is of no more use.
        """
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if isinstance(origin, PosePrior):
            key, guess = 1, origin.state
            graph.add(self._prior_factor(key, origin))
            values.insert(self._shared, self._mean)
        else:
            last = self.nodes[-1]
            key, guess = last.key + _KEYS, motion_factor.predict(origin, last.state)
            if self._memory and self._looks > FADING_STEP * self._memory:
                self._fade(key - 1, graph, values)
            graph.add(self._link_factor(last.key, key, origin))
        design = self._prior.design(guess, seen.odom_R_body)[0]
        size = OWN_SIZE + len(design)
        node = Node(key, self._shared, t, seen, design, widening, guess, identity(size))
        values.insert(key, gtsam.Pose3(gtsam.Rot3(guess.rotation[0]), guess.position[0]))
        values.insert(key + 1, guess.values[0, MOTION])
        values.insert(key + 2, np.zeros(size))
        for factor in _probe_factors(node):
            graph.add(gtsam.LinearContainerFactor(factor))
        if seen.t.size:
            graph.add(self._uwb_factor(node))
            self._looks += seen.looks
        # The previous keyframe stays however long ago it was: the new link hangs on it.
        stamps, edge = {}, t - 0.99 * self._length_s
        if self.nodes and self.nodes[-1].t < edge:
            stamps = dict.fromkeys(self.nodes[-1].keys, edge)
        stamps |= dict.fromkeys(node.keys, t)
        self.nodes = [*(old for old in self.nodes if old.t >= t - self._length_s), node]
        self._smoother.update(graph, values, stamps)
        self._read_newest()
        return node

    def refresh(self, newest_only: bool = False, widening: float | None = None) -> None:
        """Replace UWB factors: iSAM2 would keep their old mixtures and linearisations."""
        nodes = {n.keys[:3]: n for n in self.nodes[-1 if newest_only else 0 :] if n.seen.t.size}
        factors, graph, stale = self._smoother.getFactors(), gtsam.NonlinearFactorGraph(), []
        for index in range(factors.size()):
            old = factors.at(index)
            node = nodes.get(tuple(old.keys())) if isinstance(old, gtsam.CustomFactor) else None
            if node is not None:
                node.widening = node.widening if widening is None else widening
                stale.append(index)
                graph.add(self._uwb_factor(node))
        if stale:
            self._smoother.update(graph, gtsam.Values(), {}, stale)
            self._read_newest()

    def calibration(self) -> Calibration:
        covariance = self._smoother.marginalCovariance(self._shared)
        np.linalg.cholesky(covariance)  # raises rather than hand on a broken belief
        return replace(self._prior, mean=self._mean, covariance=covariance, looks=self._looks)

    def _read_newest(self) -> None:
        node, estimate = self.nodes[-1], self._smoother.calculateEstimate()
        mean = estimate.atVector(self._shared)
        pose, motion = estimate.atPose3(node.key).matrix(), estimate.atVector(node.key + 1)
        node.state = _state(pose, motion, node.design @ mean)
        probe = self._smoother.marginalCovariance(node.key + 2)
        node.covariance = probe - (PROBE_SIGMA**2 - 1e-9) * identity(len(probe))
        if not np.isfinite(node.state.values.sum() + np.linalg.cholesky(node.covariance).sum()):
            raise FloatingPointError("the estimate is not finite")
        self._mean = mean

    def _prior_factor(self, key: int, prior: PosePrior) -> gtsam.CustomFactor:
        whitening, mean = self._prior.whitening(), self._prior.mean

        def linearize(pose: Floats, motion: Floats, calibration: Floats) -> _Linearized:
            error, own = prior.linearize(_state(pose, motion, prior.state.values[0, SHARED]))
            jacobian = np.zeros((OWN_SIZE + len(mean),) * 2)
            jacobian[OWN, OWN], jacobian[SHARED, SHARED] = own, whitening
            error = np.concatenate([error, whitening @ (calibration - mean)])
            return error, (jacobian[:, POSE], jacobian[:, MOTION], jacobian[:, SHARED])

        return _factor(OWN_SIZE + len(mean), [key, key + 1, self._shared], linearize)

    def _fade(self, key: int, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        """Move to a new calibration, in which the prior takes the place of some of the evidence."""
        kept = self._memory / self._looks
        tie = self.calibration().whitening() * np.sqrt(kept / (1 - kept))
        pull = np.sqrt(1 - kept) * identity(len(tie))
        graph.add(_factor(len(tie), [self._shared, key], lambda a, b: (tie @ (b - a), (-tie, tie))))
        graph.add(_factor(len(tie), [key], lambda new: (pull @ new, (pull,))))
        values.insert(key, self._mean)
        self._shared, self._looks = key, self._memory

    def _link_factor(self, before: int, after: int, link: Links) -> gtsam.CustomFactor:
        mean, design = self._mean, self.nodes[-1].design[:2]
        shared = design @ mean

        def linearize(*point: Floats) -> _Linearized:
            pose0, motion0, pose1, motion1, calibration = point
            states = _state(pose0, motion0, shared), _state(pose1, motion1, shared)
            (error,), (j0,) = motion_factor.linearize(link, *states)
            j1 = j0[:, OWN_SIZE:]
            by_calibration = j1[:, SHARED] @ design
            error = error + by_calibration @ (calibration - mean)
            return error, (j0[:, POSE], j0[:, MOTION], j1[:, POSE], j1[:, MOTION], by_calibration)

        keys = [before, before + 1, after, after + 1, self._shared]
        return _factor(motion_factor.ROWS, keys, linearize)

    def _uwb_factor(self, node: Node) -> gtsam.CustomFactor:
        """All of a keyframe's terms, as a square root of their normal equations."""
        mean, factor = self._mean, self._factor
        shared, size = node.design @ mean, len(node.covariance)

        def linearize(calibration: Floats, pose: Floats, motion: Floats) -> _Linearized:
            warm = node.fitted.ranges if node.fitted else None
            state = _state(pose, motion, shared)
            node.fitted = factor.linearize(node.seen, state, node.widening, warm)
            root = np.linalg.cholesky(node.fitted.hessian[0] + 1e-5 * identity(size))
            by_calibration = root.T[:, SHARED] @ node.design
            error = np.linalg.solve(root, node.fitted.gradient[0])
            error += by_calibration @ (calibration - mean)
            return error, (by_calibration, root.T[:, POSE], root.T[:, MOTION])

        return _factor(size, list(node.keys[:3]), linearize)


def _probe_factors(node: Node) -> tuple[gtsam.JacobianFactor, gtsam.JacobianFactor]:
    """Ties a spare variable to the keyframe's whole tangent space, without informing it.

    Its marginal is the joint covariance of pose, motion and bias, which GTSAM's Python module
    cannot give before 4.3.0.
    """
    tie, probe = identity(len(node.covariance)) / PROBE_SIGMA, node.key + 2
    own = probe, -tie[OWN], node.key, tie[OWN, POSE], node.key + 1, tie[OWN, MOTION]
    shared = probe, -tie[SHARED], node.calibration_key, node.design / PROBE_SIGMA
    return _linear(*own), _linear(*shared)


def _linear(*keys_and_blocks: Any) -> gtsam.JacobianFactor:
    rows = len(keys_and_blocks[1])
    return gtsam.JacobianFactor(
        *keys_and_blocks, np.zeros(rows), gtsam.noiseModel.Unit.Create(rows)
    )


def _factor(
    rows: int, keys: list[int], linearize: Callable[..., _Linearized]
) -> gtsam.CustomFactor:
    """A whitened factor. iSAM2 asks for the same linearisation several times, so it is kept."""
    kept: dict[bytes, _Linearized] = {}

    def evaluate(_: object, values: gtsam.Values, jacobians: list[Floats] | None) -> Floats:
        point = [values.atPose3(k).matrix() if k % _KEYS == 1 else values.atVector(k) for k in keys]
        name = b"".join([part.tobytes() for part in point])
        if name not in kept:
            kept.clear()
            kept[name] = linearize(*point)
        error, blocks = kept[name]
        if jacobians is not None:
            for index, block in enumerate(blocks):
                jacobians[index] = block
        return error

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(rows), keys, evaluate)


def _state(pose: Floats, motion: Floats, shared: Floats) -> States:
    own = np.concatenate([np.zeros(TRANSLATION.start), pose[:3, 3], motion, shared])
    return States(pose[None, :3, :3], own[None])
