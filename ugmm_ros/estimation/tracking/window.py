"""The sliding factor graph, in GTSAM's iSAM2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import gtsam
import numpy as np

from ugmm_ros.estimation.geometry import identity, inverse, length, spread
from ugmm_ros.estimation.graph import link_factor
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.link_factor import Links
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import (
    BIAS,
    OWN,
    OWN_SIZE,
    SENSOR_TERMS,
    SHARED,
    TRANSLATION,
    VELOCITY,
    States,
)
from ugmm_ros.estimation.graph.uwb_factor import (
    Geometry,
    Linearization,
    Tag,
    UwbFactor,
    disturbance,
)
from ugmm_ros.estimation.tracking.marginal import linked, measured, projected
from ugmm_ros.measurements import Floats

RELINEARIZE_THRESHOLDS = np.repeat([0.15, 0.06, 1.0], 3)  # in rad, m and m/s
LAG = 0.2
_CALIBRATION, _FIRST = gtsam.symbol("c", 0), gtsam.symbol("x", 0)

_Linearized = tuple[Floats, list[Floats]]  # a whitened error, and its Jacobian by each key


@dataclass(eq=False)
class Node:
    """One keyframe in the graph. It is as computed while it was the newest."""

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

    @cached_property
    def path_variance(self) -> float:
        """The mean variance of the lengths of its paths, to first order."""
        away = self.state.position - self.seen.point[0]
        if not len(away):
            return float(self.covariance[TRANSLATION, TRANSLATION].trace()) / 3
        jacobian = np.zeros((len(away), len(self.covariance)))
        jacobian[:, TRANSLATION] = away.dot(self.state.rotation[0]) / length(away)[:, None]
        jacobian[:, BIAS] = identity(len(away))
        if self.seen.a.min() >= 0:
            jacobian -= jacobian.sum(axis=0) / len(away)  # TDOA cannot see what all paths share
        return float(np.vdot(jacobian.dot(self.covariance), jacobian)) / len(away)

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


class _Variable:
    """A keyframe in iSAM2: where it is linearised, and what its covariance follows from."""

    def __init__(self, key: int, t: float, state: States) -> None:
        self.key, self.stamp, self.state = key, t, state
        self._place = state.position.tobytes()
        self.node: Node | None = None
        self.link: tuple[Floats, Floats] | None = None  # its Jacobians, as `linked` takes them
        self.uwb: Floats | None = None  # its Jacobian, as `measured` takes it
        self.joint: Floats | None = None  # None once one of its factors has been linearised anew

    def read(self, values: gtsam.Values) -> States:
        """The same object, until iSAM2 moves its linearisation point."""
        value = values.atNavState(self.key)
        if (place := value.position().tobytes()) != self._place:
            self._place, self.state = place, _state(value)
        return self.state


class Window:
    """Poses and velocities of the last keyframes, and the calibration that they share.

    iSAM2 cannot relinearise the calibration, which a marginal factor always touches. So each factor
    is taken about the best calibration when it was made, and is linear in it.
    """

    def __init__(self, factor: UwbFactor, belief: Belief, t: float, length_s: float) -> None:
        """It begins with what is believed of the keyframe at `t`."""
        parameters = gtsam.ISAM2Params()
        parameters.relinearizeSkip = 1
        thresholds = gtsam.ISAM2ThresholdMap()
        thresholds.insert(("x", RELINEARIZE_THRESHOLDS))
        thresholds.insert(("c", np.full(len(belief.mean), np.inf)))
        parameters.setRelinearizeThreshold(thresholds)
        parameters.findUnusedFactorSlots = True
        self._smoother = gtsam.IncrementalFixedLagSmoother(length_s, parameters)
        self._length_s, self._factor, self._belief = length_s, factor, belief
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._origin = belief.mean  # where the calibration is linearised
        self._values.insert(_CALIBRATION, self._origin)
        self._variables: list[_Variable] = []
        self._graph.add(_prior_factor(self._insert(t, belief.state), belief))
        self._before = belief.covariance  # of the keyframe before the oldest, or else its prior

    def add(
        self, t: float, link: Links | None, seen: Sightings, widening: float, expected: float
    ) -> Node:
        """Add a keyframe and solve. With no link, it is the one that the window began with.

        Innovations that spread more than `expected` widen its noise by as much.
        Raises what GTSAM raises, after which the window is of no more use.
        """
        belief, last = self._belief, self._variables[-1]
        newest = last
        if link is not None:
            # The previous keyframe stays however long ago it was: the new link hangs on it.
            last.stamp = max(last.stamp, t - 0.99 * self._length_s)
            terms = belief.sensors[:-1]
            newest = self._insert(t, link_factor.predict(link, belief.state, terms))
            self._graph.add(self._link_factor(last, newest, link, terms))
        design = belief.layout.design(seen, newest.state)[0]
        newest.node = node = Node(t, seen, design, widening, belief, identity(1), np.empty(0))
        if seen.t.size:
            geometry = self._factor.geometry(seen, newest.state, node.shared)
            node.innovation = geometry.innovation[0]
            node.disturbance = disturbance(node.innovation, expected)
            if link is not None and link.keep[0] and not node.disturbance:
                # A pose that its velocity carries must not take its own lag for delays.
                node.widening = max(widening, float(spread(node.innovation)) ** 2 * LAG)
            self._graph.add(self._uwb_factor(newest, node, geometry))
        stamps = {last.key: last.stamp, newest.key: t, _CALIBRATION: t}
        self._smoother.update(self._graph, self._values, stamps)
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._read_newest(belief.looks + seen.looks)
        while self._variables[0].stamp < t - self._length_s:
            joint = self._variables.pop(0).joint
            assert joint is not None
            self._before = joint
        return node

    def refresh(self, newest_only: bool = False, widening: float | None = None) -> None:
        """Replace UWB factors: iSAM2 would keep their old mixtures and linearisations."""
        variables = {v.key: v for v in self._variables[-1 if newest_only else 0 :]}
        factors, graph, stale = self._smoother.getFactors(), gtsam.NonlinearFactorGraph(), []
        for index in range(factors.size()):
            old = factors.at(index)
            keys = old.keys() if isinstance(old, gtsam.CustomFactor) else []
            # Only a UWB factor has the calibration first.
            variable = variables.get(keys[1]) if keys[:1] == [_CALIBRATION] else None
            if variable and (node := variable.node):
                node.widening = node.widening if widening is None else widening
                stale.append(index)
                shared = (node.design @ self._belief.mean)[None]
                geometry = self._factor.geometry(node.seen, variable.state, shared)
                graph.add(self._uwb_factor(variable, node, geometry))
        if stale:
            self._smoother.update(graph, gtsam.Values(), {}, stale)
            self._read_newest(self._belief.looks)

    def _insert(self, t: float, state: States) -> _Variable:
        variable = _Variable(self._variables[-1].key + 1 if self._variables else _FIRST, t, state)
        value = gtsam.NavState(gtsam.Rot3(state.rotation[0]), state.position[0], state.velocity[0])
        self._values.insert(j=variable.key, nav_state=value)  # by name, it is found sooner
        self._variables.append(variable)
        return variable

    def _read_newest(self, looks: float) -> None:
        joint, is_stale = self._before, False
        for variable in self._variables:
            if variable.joint is None or is_stale:
                joint = joint if variable.link is None else linked(joint, *variable.link)
                joint = joint if variable.uwb is None else measured(joint, variable.uwb)
                variable.joint, is_stale = joint, True
            joint = variable.joint
        node, estimate = variable.node, self._smoother.calculateEstimate()
        assert node is not None
        state, mean = _state(estimate.atNavState(variable.key)), estimate.atVector(_CALIBRATION)
        node.covariance = projected(joint, node.design)
        vars(node).pop("path_variance", None)
        if not math.isfinite(state.position.sum() + np.linalg.cholesky(node.covariance).sum()):
            raise FloatingPointError("the estimate is not finite")
        layout, opening = self._belief.layout, self._belief.opening
        node.belief = self._belief = Belief(state, layout, mean, joint, looks, opening)

    def _uwb_factor(self, variable: _Variable, node: Node, known: Geometry) -> gtsam.CustomFactor:
        """All of a keyframe's terms. `known` is their geometry where the variable is now."""
        mean, factor, first = self._belief.mean, self._factor, variable.state
        rows, back = min(known.jacobian.shape[1:]), self._origin - mean

        def linearize(state: States) -> _Linearized:
            geometry = known
            if state is not first:
                geometry = factor.geometry(node.seen, state, (node.design @ mean)[None])
            warm = node.fitted.ranges if node.fitted else None
            fitted = factor.weigh(node.seen, geometry, node.widening + node.disturbance, warm)
            root, error = fitted.root[0], fitted.whitened[0]
            if len(root) > rows:
                root, error = np.hsplit(np.linalg.qr(np.c_[root, error], "r")[:rows], [rows])
            by_calibration = root[:, SHARED] @ node.design
            variable.uwb = np.concatenate([root[:, OWN], by_calibration], axis=1)
            node.fitted, variable.joint = fitted, None
            error = error.ravel() + by_calibration @ back
            return error, [by_calibration, _by_value(root[:, OWN], state)]

        return _factor(rows, [_CALIBRATION, variable.key], [variable], linearize)

    def _link_factor(
        self, start: _Variable, end: _Variable, link: Links, terms: Floats
    ) -> gtsam.CustomFactor:
        back, sigmas = self._origin - self._belief.mean, self._belief.layout.sigmas[: len(terms)]

        def linearize(before: States, after: States) -> _Linearized:
            error, jacobians = link_factor.linearize(link, before, after, terms)
            by_before, by_after = jacobians[0, :, OWN], jacobians[0, :, OWN_SIZE : 2 * OWN_SIZE]
            by_calibration = np.zeros((link_factor.ROWS, len(back)))
            by_calibration[:, : len(terms)] = by_terms = jacobians[0, :, 2 * OWN_SIZE :] * sigmas
            end.link, end.joint = (np.concatenate([by_before, by_terms], axis=1), by_after), None
            blocks = [_by_value(by_before, before), _by_value(by_after, after), by_calibration]
            return error[0] + by_calibration @ back, blocks

        keys = [start.key, end.key, _CALIBRATION]
        return _factor(link_factor.ROWS, keys, [start, end], linearize)


def _prior_factor(variable: _Variable, belief: Belief) -> gtsam.CustomFactor:
    whitening = inverse(np.linalg.cholesky(belief.covariance))

    def linearize(state: States) -> _Linearized:
        error = whitening[:, OWN] @ state.minus(belief.state)[0]
        return error, [_by_value(whitening[:, OWN], state), whitening[:, SHARED]]

    return _factor(len(whitening), [variable.key, _CALIBRATION], [variable], linearize)


def _factor(
    rows: int, keys: list[int], variables: list[_Variable], linearize: Callable[..., _Linearized]
) -> gtsam.CustomFactor:
    """A whitened factor. iSAM2 asks for the same linearisation many times, so it is kept."""
    point: list[States] = []
    kept: _Linearized = np.empty(0), []

    def evaluate(_: object, values: gtsam.Values, jacobians: list[Floats] | None) -> Floats:
        nonlocal point, kept
        states = [variable.read(values) for variable in variables]
        if states != point:
            point, kept = states, linearize(*states)
        error, blocks = kept
        if jacobians is not None:
            for index, block in enumerate(blocks):
                jacobians[index] = block
        return error

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(rows), keys, evaluate)


def _by_value(jacobian: Floats, state: States) -> Floats:
    """A `NavState` steps its velocity along its own axes."""
    turned = jacobian.copy()
    turned[:, VELOCITY] = jacobian[:, VELOCITY] @ state.rotation[0]
    return turned


def _state(value: gtsam.NavState) -> States:
    return States(value.attitude().matrix()[None], value.position()[None], value.velocity()[None])
