"""The paper's UWB factor: a Max-Sum-Mixture term for each measurement.

One factor holds all the measurements of a keyframe, and many keyframes are linearised at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ugmm_ros.estimation.geometry import apply, skew
from ugmm_ros.estimation.graph.state import (
    BIAS,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    VELOCITY,
    States,
)
from ugmm_ros.measurements import Anchors, Floats, Ints, Rows
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.max_sum import Cost, MaxSumMixture


def blocks(keyframes: int, anchors: int) -> list[slice]:
    """Keyframes in blocks small enough for their arrays to stay in the processor's cache."""
    size = max(2, 1024 // max(anchors, 8))
    return [slice(start, start + size) for start in range(0, keyframes, size)]


@dataclass(frozen=True, eq=False)
class Sightings(Rows):
    """The measurements of n keyframes, as (n, m) arrays padded with weight 0.

    Anchors are rows of `Anchors`, with `a < b`; `a` is -1 for a two-way range.
    """

    t: Floats
    a: Ints
    b: Ints
    value: Floats
    weight: Floats
    lever: Floats  # (n, m, 3) the tag at the measurement's own stamp, in the keyframe's frame
    lever_rate: Floats  # (n, m, 3) its velocity, for the time offset
    coast_s: Floats  # time from the keyframe, where velocity stands in for odometry
    novelty: Floats  # (n, 1) how much the keyframe's errors differ from those before, 0 to 1
    odom_R_body: Floats  # (n, 3, 3)

    @property
    def looks(self) -> float:
        """How many independent sets of errors these keyframes have met."""
        return float(self.novelty[self.weight.any(axis=1)].sum())

    @classmethod
    def stack(cls, parts: Sequence[Sightings]) -> Sightings:
        """Single keyframes as one block."""
        counts = np.array([part.t.shape[1] for part in parts])
        present = np.arange(max(counts.max(), 1)) < counts[:, None]
        *columns, novelty, attitude = zip(*[vars(part).values() for part in parts], strict=True)
        blocks = []
        for column in columns:
            flat = np.concatenate(column, axis=1)[0]
            blocks.append(np.zeros(present.shape + flat.shape[1:], flat.dtype))
            blocks[-1][present] = flat
        return cls(*blocks, np.concatenate(novelty), np.concatenate(attitude))  # type: ignore[arg-type, call-arg]


@dataclass(frozen=True, eq=False)
class Linearization:
    """The factors of n keyframes about some states, over each keyframe's whole tangent space."""

    cost: Floats  # (n,) negative log-likelihood
    gradient: Floats
    hessian: Floats
    error: Floats  # (n, m) measured minus distances
    incidence: NDArray[np.int8]  # (n, m, anchors) +1 at b, -1 at a; small, as batch keeps many
    residual: Floats  # (n, m) of the measurements, then (n, anchors) of the delays if any
    terms: Cost  # of each residual, unweighted
    # From `DelayFactor` only. It takes the first two back as a warm start.
    ranges: Floats | None = None  # (n, anchors) distance plus bias plus delay
    aligned: Floats | None = None  # (n, m) the measurements, moved to their mean place
    delay_hessian: Floats | None = None  # (n, anchors, anchors), from the measurements alone


class UwbFactor:
    def __init__(self, anchors: Anchors, noise: NoiseLearner) -> None:
        self.noise = noise
        self.anchors = anchors
        # A last row for "no anchor", so that a range is a TDOA with nothing subtracted.
        self._points = np.vstack([anchors.positions, np.zeros(3)])
        self._one_hot = np.eye(len(anchors) + 1, len(anchors))

    def measure(self, seen: Sightings, states: States) -> Floats:
        """The paper's measurement model d_ij."""
        _, from_a, from_b = self._sight_lines(seen, states)
        return _length(from_b) - _length(from_a) * (seen.a >= 0)

    def predict(self, seen: Sightings, states: States) -> tuple[Floats, Floats]:
        """`measure`, and its Jacobian but for the biases."""
        lever, from_a, from_b = self._sight_lines(seen, states)
        to_a, to_b, has_a = _length(from_a), _length(from_b), seen.a >= 0
        direction = from_b / to_b[..., None] - from_a * (has_a / to_a)[..., None]
        own_direction = direction @ states.rotation
        jacobian = np.zeros(to_b.shape + states.values.shape[1:])
        jacobian[..., ROTATION] = apply(skew(lever), own_direction)
        jacobian[..., TRANSLATION] = own_direction
        jacobian[..., VELOCITY] = direction * seen.coast_s[..., None]
        jacobian[..., TIME_OFFSET] = (own_direction * seen.lever_rate).sum(axis=2)
        return to_b - to_a * has_a, jacobian

    def linearize(
        self,
        seen: Sightings,
        states: States,
        widening: float = 0.0,
        ranges: Floats | None = None,
        aligned: Floats | None = None,
    ) -> Linearization:
        """`widening` is a variance added to each anchor's noise where the states are a guess."""
        predicted, jacobian = self.predict(seen, states)
        jacobian[..., BIAS] = incidence = self._incidence(seen)
        error = seen.value - predicted
        residual = error - apply(incidence, states.values[:, BIAS])
        slots = self.noise.pair_slot(seen.a, seen.b)
        weights, means, variances = self.noise.table.take(slots, axis=2)
        variances += widening * (1 + (seen.a >= 0))
        mixture = MaxSumMixture(weights, means, variances)
        terms = mixture.cost(residual)
        # Gauss-Newton would count a residual between two components as a sure member of one.
        curvature = np.maximum(mixture.second_derivative(residual), 0.1 * terms.curvature)
        terms = terms._replace(curvature=curvature)
        transposed = jacobian.swapaxes(1, 2) * seen.weight[:, None]
        return Linearization(
            cost=(seen.weight * terms.value).sum(axis=1),
            gradient=-apply(transposed, terms.gradient),
            hessian=(transposed * terms.curvature[:, None]) @ jacobian,
            error=error,
            incidence=incidence.astype(np.int8),
            residual=residual,
            terms=terms,
        )

    def _incidence(self, seen: Sightings) -> Floats:
        return self._one_hot.take(seen.b, axis=0) - self._one_hot.take(seen.a, axis=0)

    def _sight_lines(self, seen: Sightings, states: States) -> tuple[Floats, Floats, Floats]:
        """The lever arms, and the vectors from anchors a and b to the tag."""
        lever = seen.lever + seen.lever_rate * states.values[:, TIME_OFFSET, None, None]
        tag = (
            lever @ states.rotation.swapaxes(1, 2)
            + states.position[:, None]
            + seen.coast_s[..., None] * states.values[:, None, VELOCITY]
        )
        return (
            lever,
            tag - self._points.take(seen.a, axis=0),
            tag - self._points.take(seen.b, axis=0),
        )


def _length(vectors: Floats) -> Floats:
    """Never zero, so that a tag on top of an anchor still has a direction."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors) + 1e-12)
