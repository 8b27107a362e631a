"""The sliding factor graph, in GTSAM's iSAM2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import gtsam
import numpy as np

from ugmm_ros.estimation.geometry import identity, inverse, spread
from ugmm_ros.estimation.graph import link_factor
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.link_factor import Links
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import (
    OWN,
    OWN_SIZE,
    POSE,
    SENSOR_TERMS,
    SHARED,
    TRANSLATION,
    VELOCITY,
    States,
)
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Tag, UwbFactor, disturbance, measure
from ugmm_ros.measurements import Floats

RELINEARIZE_THRESHOLD = 0.15  # in m and rad
LAG = 0.2
_TELLS_POINT = hasattr(gtsam.IncrementalFixedLagSmoother, "getLinearizationPoint")
_CALIBRATION = 0  # its key; a keyframe's pose has an odd one, and its velocity the next

_Linearized = tuple[Floats, Sequence[Floats]]  # a whitened error, and its Jacobian by each key


@dataclass(eq=False)
class Node:
    """One keyframe in the graph. It is as computed while it was the newest."""

    key: int
    t: float
    seen: Sightings
    design: Floats
    widening: float
    belief: Belief
    covariance: Floats  # of its tangent space
    innovation: Floats  # of its measurements, at the pose that its link led to
    disturbance: float = 0.0  # the innovations' variance beyond what was expected
    fitted: Linearization | None = None

    @property
    def state(self) -> States:
        return self.belief.state

    @property
    def shared(self) -> Floats:
        return (self.design @ self.belief.mean)[None]

    def position_covariance(self) -> Floats:
        rotation = self.state.rotation[0]
        return rotation @ self.covariance[TRANSLATION, TRANSLATION] @ rotation.T

    def biases(self) -> Floats:
        """(1, m): what was learned of each measurement's."""
        of_paths = np.append(self.shared[0, SENSOR_TERMS:], 0.0)
        return of_paths[self.seen.b] - of_paths[self.seen.a]

    def tags(self) -> Floats:
        """(1, m, 3): where the tag was at each measurement."""
        seen = self.seen
        return Tag(
            seen, self.state, self.shared, seen.lever, seen.lever_rate, seen.coast_s
        ).position


class Window:
    """Poses and velocities of the last keyframes, and the calibration that they share.

    iSAM2 never relinearises a variable that a marginal factor touches, and the calibration always
    is one. So each factor is taken about the best calibration when it was made, and linear in it.
    """

    def __init__(self, factor: UwbFactor, belief: Belief, t: float, length_s: float) -> None:
        """It begins with what is believed of the keyframe at `t`."""
        parameters = gtsam.ISAM2Params()
        parameters.relinearizeSkip = 1
        parameters.setRelinearizeThreshold(RELINEARIZE_THRESHOLD)
        parameters.findUnusedFactorSlots = True
        self._smoother = gtsam.IncrementalFixedLagSmoother(length_s, parameters)
        self._length_s, self._factor = length_s, factor
        self._belief, self._key, self._t = belief, 1, t
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._graph.add(_prior_factor(belief))
        self._values.insert(_CALIBRATION, belief.mean)
        self._insert(belief.state)
        self._nodes: list[Node] = []

    def add(
        self, t: float, link: Links | None, seen: Sightings, widening: float, expected: float
    ) -> Node:
        """Add a keyframe and solve. With no link, it is the one that the window began with.

        Innovations that spread more than `expected` widen its noise by as much.
        Raises what GTSAM raises, after which the window is of no more use.
        """
        belief, stamps = self._belief, {}
        if link is not None:
            # The previous keyframe stays however long ago it was: the new link hangs on it.
            stamps = dict.fromkeys(
                (self._key, self._key + 1), max(self._t, t - 0.99 * self._length_s)
            )
            guess = link_factor.predict(link, belief.state, belief.sensors[:-1])
            belief, self._key = replace(belief, state=guess), self._key + 2
            self._graph.add(self._link_factor(link))
            self._insert(guess)
        design = belief.layout.design(seen, belief.state)[0]
        node = Node(self._key, t, seen, design, widening, belief, identity(1), np.empty(0))
        if seen.t.size:
            node.innovation = np.ravel(seen.value - measure(seen, node.tags())[0] - node.biases())
            node.disturbance = disturbance(node.innovation, expected)
            if link is not None and link.keep[0] and not node.disturbance:
                # A pose that its velocity carries must not take its own lag for delays.
                node.widening = max(widening, float(spread(node.innovation)) ** 2 * LAG)
            self._graph.add(self._uwb_factor(node))
        self._belief, self._t = replace(belief, looks=belief.looks + seen.looks), t
        self._nodes = [*(old for old in self._nodes if old.t >= t - self._length_s), node]
        stamps |= dict.fromkeys((_CALIBRATION, node.key, node.key + 1), t)
        self._smoother.update(self._graph, self._values, stamps)
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._read_newest()
        return node

    def refresh(self, newest_only: bool = False, widening: float | None = None) -> None:
        """Replace UWB factors: iSAM2 would keep their old mixtures and linearisations."""
        nodes = {n.key: n for n in self._nodes[-1 if newest_only else 0 :] if n.seen.t.size}
        factors, graph, stale = self._smoother.getFactors(), gtsam.NonlinearFactorGraph(), []
        for index in range(factors.size()):
            old = factors.at(index)
            keys = old.keys() if isinstance(old, gtsam.CustomFactor) else []
            if len(keys) == 3 and keys[0] == _CALIBRATION and (node := nodes.get(keys[1])):
                node.widening = node.widening if widening is None else widening
                stale.append(index)
                graph.add(self._uwb_factor(node))
        if stale:
            self._smoother.update(graph, gtsam.Values(), {}, stale)
            self._read_newest()

    def _insert(self, state: States) -> None:
        pose = gtsam.Pose3(gtsam.Rot3(state.rotation[0]), state.position[0])
        self._values.insert(self._key, pose)
        self._values.insert(self._key + 1, state.velocity[0])

    def _read_newest(self) -> None:
        """The joint marginal comes from the whole window's Hessian: GTSAM's Python module has no
        call for it before 4.3.0."""
        node, estimate = self._nodes[-1], self._smoother.calculateEstimate()
        # Before 4.3.0, only a copy of the smoother's iSAM2 tells its linearisation point.
        solver = self._smoother if _TELLS_POINT else self._smoother.getISAM2()
        point, ordering = solver.getLinearizationPoint(), gtsam.Ordering()
        newest = node.key, node.key + 1, _CALIBRATION
        for key in (*newest, *(key for key in point.keys() if key not in newest)):  # noqa: SIM118
            ordering.push_back(key)
        information, _ = self._smoother.getFactors().linearize(point).hessian(ordering)
        size = len(self._belief.covariance)
        joint = inverse(information)[:size, :size]
        joint = (joint + joint.T) / 2
        state = _state(estimate.atPose3(node.key).matrix(), estimate.atVector(node.key + 1))
        mean = estimate.atVector(_CALIBRATION)
        half = np.concatenate([joint[OWN], node.design @ joint[SHARED]])
        covariance = np.concatenate([half[:, OWN], half[:, SHARED] @ node.design.T], axis=1)
        covariance += 1e-10 * identity(len(covariance))
        if not np.isfinite(state.position.sum() + np.linalg.cholesky(covariance).sum()):
            raise FloatingPointError("the estimate is not finite")
        self._belief = replace(self._belief, state=state, mean=mean, covariance=joint)
        node.belief, node.covariance = self._belief, covariance

    def _link_factor(self, link: Links) -> gtsam.CustomFactor:
        mean, count = self._belief.mean, SENSOR_TERMS - 1
        terms, sigmas = self._belief.sensors[:count], self._belief.layout.sigmas[:count]

        def linearize(*point: Floats) -> _Linearized:
            before, after, calibration = _state(*point[:2]), _state(*point[2:4]), point[4]
            (error,), (j0,) = link_factor.linearize(link, before, after, terms)
            j1, by_calibration = j0[:, OWN_SIZE:], np.zeros((link_factor.ROWS, len(mean)))
            by_calibration[:, :count] = j1[:, SHARED] * sigmas
            error = error + by_calibration @ (calibration - mean)
            return error, (
                j0[:, POSE],
                j0[:, VELOCITY],
                j1[:, POSE],
                j1[:, VELOCITY],
                by_calibration,
            )

        keys = [*range(self._key - 2, self._key + 2), _CALIBRATION]
        return _factor(link_factor.ROWS, keys, linearize)

    def _uwb_factor(self, node: Node) -> gtsam.CustomFactor:
        """All of a keyframe's terms, as a square root of their normal equations."""
        mean, factor = self._belief.mean, self._factor
        shared, size = (node.design @ mean)[None], OWN_SIZE + len(node.design)

        def linearize(calibration: Floats, pose: Floats, velocity: Floats) -> _Linearized:
            warm = node.fitted.ranges if node.fitted else None
            state, widening = _state(pose, velocity), node.widening + node.disturbance
            node.fitted = fitted = factor.linearize(node.seen, state, shared, widening, warm)
            root = np.linalg.cholesky(fitted.hessian[0] + 1e-5 * identity(size))
            by_calibration = root.T[:, SHARED] @ node.design
            error = np.linalg.solve(root, fitted.gradient[0])
            error += by_calibration @ (calibration - mean)
            return error, (by_calibration, root.T[:, POSE], root.T[:, VELOCITY])

        return _factor(size, [_CALIBRATION, node.key, node.key + 1], linearize)


def _prior_factor(belief: Belief) -> gtsam.CustomFactor:
    whitening = inverse(np.linalg.cholesky(belief.covariance))

    def linearize(pose: Floats, velocity: Floats, calibration: Floats) -> _Linearized:
        own = _state(pose, velocity).minus(belief.state)[0]
        error = whitening @ np.concatenate([own, calibration - belief.mean])
        return error, (whitening[:, POSE], whitening[:, VELOCITY], whitening[:, SHARED])

    return _factor(len(whitening), [1, 2, _CALIBRATION], linearize)


def _factor(
    rows: int, keys: list[int], linearize: Callable[..., _Linearized]
) -> gtsam.CustomFactor:
    """A whitened factor. iSAM2 asks for the same linearisation several times, so it is kept."""
    kept: dict[bytes, _Linearized] = {}

    def evaluate(_: object, values: gtsam.Values, jacobians: list[Floats] | None) -> Floats:
        point = [values.atPose3(k).matrix() if k % 2 else values.atVector(k) for k in keys]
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


def _state(pose: Floats, velocity: Floats) -> States:
    return States(pose[None, :3, :3], pose[None, :3, 3], velocity[None])
