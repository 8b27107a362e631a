"""The paper's UWB factor: a Max-Sum-Mixture term for each measurement.

One factor holds all the measurements of a keyframe, and many keyframes are linearised at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ugmm_ros.estimation.geometry import GRAVITY, apply, length, skew
from ugmm_ros.estimation.graph import state
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import BIAS, ROTATION, SENSOR_TERMS, VELOCITY, States
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.max_sum import Cost, MaxSumMixture

LEAST_CURVATURE = 0.1  # of Gauss-Newton's
Wider: TypeAlias = Floats | float
Warm: TypeAlias = tuple[Floats | None, Floats | None] | None  # earlier `ranges` and `aligned`


@dataclass(frozen=True, eq=False)
class Linearization:
    """The factors of n keyframes about some states, over each keyframe's whole tangent space."""

    cost: Floats  # (n,) negative log-likelihood
    whitened: Floats  # (n, rows) the errors of a least-squares problem that has the same normal
    root: Floats  # (n, rows, tangent) equations, and their Jacobians
    error: Floats  # (n, m) measured minus distances
    innovation: Floats  # (n, m) minus the biases too
    residual: Floats  # (n, m) minus the delays too; then (n, paths) the delays, if any
    terms: Cost  # of each residual, unweighted
    # From `DelayFactor` only. It takes the first two back as a warm start.
    ranges: Floats | None = None  # (n, paths) distance plus bias plus delay
    aligned: Floats | None = None  # (n, m) the measurements, moved to their paths' mean places
    delay_hessian: Floats | None = None  # (n, paths, paths), from the measurements alone

    def compact(self) -> Linearization:
        """For keeping: with no Jacobians, and what is only read off in single precision."""
        rows: list[Any] = [self.error, self.innovation, self.residual, *self.terms]
        error, innovation, residual, *terms = (row.astype(np.float32) for row in rows)
        short = {"error": error, "innovation": innovation, "residual": residual}
        return replace(self, whitened=np.empty(0), root=np.empty(0), terms=Cost(*terms), **short)


class UwbFactor:
    """`shared` is the `SHARED` part of each keyframe's tangent space: the calibration there.
    `wider` is a variance that is added to each path's noise."""

    def __init__(self, noise: NoiseLearner) -> None:
        self.noise = noise

    def linearize(
        self, seen: Sightings, states: States, shared: Floats, wider: Wider = 0.0, warm: Warm = None
    ) -> Linearization:
        tag = Tag(seen, states, shared)
        predicted, direction = measure(seen, tag.position)
        jacobian = tag.jacobian(direction, shared.shape[1])
        jacobian[..., BIAS] = incidence = seen.incidence()
        error = seen.value - predicted
        residual = error - apply(incidence, shared[:, SENSOR_TERMS:])
        weights, means, variances = self.noise.table.take(seen.slot, axis=2)
        mixture = MaxSumMixture(weights, means, variances + wider * (1 + (seen.a >= 0)))
        terms = mixture.cost(residual, LEAST_CURVATURE)
        scale = np.sqrt(seen.weight * terms.curvature)
        whitened, root = scale * terms.gradient / terms.curvature, -scale[..., None] * jacobian
        cost = (seen.weight * terms.value).sum(axis=1)
        return Linearization(cost, whitened, root, error, residual, residual, terms)


def measure(seen: Sightings, tag: Floats) -> tuple[Floats, Floats]:
    """The paper's measurement model d_ij, and its gradient by the tag's position."""
    points, has_a = seen.point.reshape(-1, 3), seen.a >= 0
    first = np.arange(len(tag))[:, None] * seen.point.shape[1]
    from_b = tag - points.take(first + seen.b, axis=0)
    to_b = length(from_b)
    if not np.count_nonzero(has_a):
        return to_b, from_b / to_b[..., None]
    from_a = tag - points.take(first + seen.a, axis=0)
    to_a = length(from_a)
    return to_b - to_a * has_a, from_b / to_b[..., None] - from_a * (has_a / to_a)[..., None]


class Tag:
    """Where the tag is at each measurement; or at means of those, given their `shares`."""

    def __init__(
        self, seen: Sightings, states: States, shared: Floats, shares: Floats | None = None
    ) -> None:
        parts = seen.lever, seen.lever_rate, seen.coast_s[..., None]
        lever, self._lever_rate, coast_s = parts if shares is None else [shares @ x for x in parts]
        offset, up = shared[:, SENSOR_TERMS - 1, None, None], seen.inertial[:, None, None]
        self._states, self._inertial = states, abs(up)
        self._lever, self._coast_s = lever + self._lever_rate * offset, coast_s + abs(up) * offset
        self.position: Floats = self._lever @ states.rotation.swapaxes(1, 2)
        self.position += states.position[:, None] + self._coast_s * states.velocity[:, None]
        self.position += up * GRAVITY / 2 * coast_s**2

    def jacobian(self, direction: Floats, shared: int) -> Floats:
        """Of a length that grows along `direction`; the biases' columns are left at zero."""
        own = direction @ self._states.rotation
        jacobian = np.zeros((*direction.shape[:2], VELOCITY.stop + shared))
        jacobian[..., ROTATION] = apply(skew(self._lever), own)
        jacobian[..., state.TRANSLATION], jacobian[..., VELOCITY] = own, direction * self._coast_s
        carried = self._inertial * direction * self._states.velocity[:, None]
        jacobian[..., state.TIME_OFFSET] = (own * self._lever_rate + carried).sum(axis=2)
        return jacobian
