"""The factor of all UWB measurements at one keyframe, for many keyframes at once.

Each measurement is a Max-Sum-Mixture term. With anchor delays, so is each anchor's delay; the
delays belong to this factor alone, so it solves for them and eliminates them itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import apply, skew
from ugmm_ros.estimation.state import BIAS, ROTATION, TIME_OFFSET, TRANSLATION, VELOCITY, States
from ugmm_ros.measurements import Anchors, Floats, Ints, Rows
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.max_sum import Cost, MaxSumMixture

ANNEALING_M = (0.5, 0.2, 0.07, 0.0)  # widening of the mixtures while the delays are first found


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

    @classmethod
    def stack(cls, parts: Sequence[Sightings]) -> Sightings:
        """Single keyframes as one block."""
        counts = np.array([part.t.shape[1] for part in parts])
        present = np.arange(max(counts.max(), 1)) < counts[:, None]
        *columns, novelty = zip(*[vars(part).values() for part in parts], strict=True)
        blocks = []
        for column in columns:
            flat = np.concatenate(column, axis=1)[0]
            blocks.append(np.zeros(present.shape + flat.shape[1:], flat.dtype))
            blocks[-1][present] = flat
        return cls(*blocks, np.concatenate(novelty))  # type: ignore[arg-type, call-arg]


@dataclass(frozen=True, eq=False)
class Linearization:
    """The factors of n keyframes about some states, over each keyframe's whole tangent space."""

    cost: Floats  # (n,) negative log-likelihood
    gradient: Floats
    hessian: Floats
    ranges: Floats  # (n, anchors) distance plus bias plus delay: a warm start for other states
    error: Floats  # (n, m) measured minus distances
    incidence: Floats  # (n, m, anchors) +1 at b, -1 at a
    residual: Floats  # (n, m) of the measurements, then (n, anchors) of the delays if any
    terms: Cost  # of each residual, unweighted
    delay_hessian: Floats | None  # (n, anchors, anchors), from the measurements alone


class UwbFactor:
    def __init__(self, anchors: Anchors, noise: NoiseLearner, with_delays: bool) -> None:
        self.noise = noise
        self.anchors = anchors
        self.with_delays = with_delays
        # A last row for "no anchor", so that a range is a TDOA with nothing subtracted.
        self._points = np.vstack([anchors.positions, np.zeros(3)])
        self._one_hot = np.eye(len(anchors) + 1, len(anchors))

    def predict(self, seen: Sightings, states: States) -> tuple[Floats, Floats]:
        """The paper's measurement model d_ij, and its Jacobian but for the biases."""
        lever = seen.lever + seen.lever_rate * states.values[:, TIME_OFFSET, None, None]
        tag = (
            lever @ states.rotation.swapaxes(1, 2)
            + states.position[:, None]
            + seen.coast_s[..., None] * states.values[:, None, VELOCITY]
        )
        from_a, from_b = tag - self._points[seen.a], tag - self._points[seen.b]
        to_a, to_b = _length(from_a), _length(from_b)
        has_a = seen.a >= 0
        direction = from_b / to_b[..., None] - from_a * (has_a / to_a)[..., None]
        own_direction = direction @ states.rotation
        jacobian = np.zeros(seen.t.shape + states.values.shape[1:])
        jacobian[..., ROTATION] = apply(skew(lever), own_direction)
        jacobian[..., TRANSLATION] = own_direction
        jacobian[..., VELOCITY] = direction * seen.coast_s[..., None]
        jacobian[..., TIME_OFFSET] = np.einsum("...i,...i", own_direction, seen.lever_rate)
        return to_b - to_a * has_a, jacobian

    def linearize(
        self,
        seen: Sightings,
        states: States,
        widening: Floats | float = 0.0,
        ranges: Floats | None = None,
    ) -> Linearization:
        """`widening` is a variance added to the mixtures where the states are only a guess."""
        predicted, jacobian = self.predict(seen, states)
        incidence = self._one_hot[seen.b] - self._one_hot[seen.a]
        jacobian[..., BIAS] = incidence
        error, bias = seen.value - predicted, states.values[:, BIAS]
        residual = error - apply(incidence, bias)
        slots, weight = self.noise.pair_slot(seen.a, seen.b), seen.weight
        expected = _length(states.position[:, None] - self.anchors.positions) + bias
        if self.with_delays:
            warm = None if ranges is None else ranges - expected
            residual, weight, terms = self._find_delays(
                seen, slots, incidence, residual, widening, warm
            )
        else:
            weights, means, variances = self.noise.table[:, :, slots]
            terms = MaxSumMixture(weights, means, variances + 2 * widening).cost(residual)
        m = seen.t.shape[1]
        slope, curvature = weight * terms.gradient, weight * terms.curvature
        transposed = jacobian.swapaxes(1, 2)
        gradient = -apply(transposed, slope[:, :m])
        hessian = transposed @ (curvature[:, :m, None] * jacobian)
        delay_hessian = None
        if self.with_delays:
            # A delay moves a measurement just as a bias does, so their columns are the same.
            delay_hessian = hessian[:, BIAS, BIAS]
            with_prior = delay_hessian + curvature[:, m:, None] * self._one_hot[:-1]
            gain = hessian[:, :, BIAS] @ np.linalg.inv(with_prior)
            gradient = gradient - apply(gain, gradient[:, BIAS] + slope[:, m:])
            hessian = hessian - gain @ hessian[:, BIAS]
            expected = expected + residual[:, m:]
        cost = (weight * terms.value).sum(axis=1)
        return Linearization(
            cost, gradient, hessian, expected, error, incidence, residual, terms, delay_hessian
        )

    def _find_delays(
        self,
        seen: Sightings,
        slots: Ints,
        incidence: Floats,
        undelayed: Floats,
        widening: Floats | float,
        warm: Floats | None,
    ) -> tuple[Floats, Floats, Cost]:
        """Gauss-Newton on the delays. Returns residuals, weights and costs, the delays' last."""
        n, m, count = incidence.shape
        ones = np.ones((n, count))
        slots = np.concatenate([slots, self.noise.delay_slots * ones.astype(int)], axis=1)
        weight = np.concatenate([seen.weight, seen.novelty * ones], axis=1)
        jacobian = np.concatenate([-incidence, ones[..., None] * self._one_hot[:-1]], axis=1)
        transposed = jacobian.swapaxes(1, 2)
        residual = np.concatenate([undelayed, 0 * ones], axis=1)
        if warm is not None:
            residual += apply(jacobian, warm)
        weights, means, variances = self.noise.table[:, :, slots]
        variances[..., m:] += widening
        mixture = MaxSumMixture(weights, means, variances)
        for extra in ANNEALING_M if warm is None else (0.0,):
            widened = MaxSumMixture(weights, means, variances + extra**2) if extra else mixture
            terms = widened.cost(residual)
            hessian = transposed @ ((weight * terms.curvature)[..., None] * jacobian)
            gradient = transposed @ (weight * terms.gradient)[..., None]
            residual -= (jacobian @ np.linalg.solve(hessian, gradient))[..., 0]
        return residual, weight, mixture.cost(residual)


def _length(vectors: Floats) -> Floats:
    """Never zero, so that a tag on top of an anchor still has a direction."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors) + 1e-12)
