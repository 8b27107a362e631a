"""The UWB factor with a delay for each path.

Real errors belong to anchors rather than pairs, and change little within a keyframe. So the
measurements of a keyframe tell only each path's length, up to a common offset in TDOA. That length
is the distance, plus the bias, plus a delay that follows the anchor's own mixture. The delays
belong to this factor alone, so it solves for them and eliminates them itself.
"""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, length
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import BIAS, SENSOR_TERMS, States
from ugmm_ros.estimation.graph.uwb_factor import Geometry, Linearization, Tag, UwbFactor, measure
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.max_sum import Cost, MaxSumMixture

ANNEALING_M = (0.4, 0.12, 0.0)  # widening of the mixtures while the delays are first found
LEAST_CURVATURE = 0.2  # of Gauss-Newton's
PADDING = 1e-9  # the weight of a path that only fills up its array


class DelayFactor(UwbFactor):
    def geometry(
        self, seen: Sightings, states: States, shared: Floats, aligned: Floats | None = None
    ) -> Geometry:
        incidence = seen.incidence()
        share = np.abs(incidence.swapaxes(1, 2))
        share /= np.maximum(share.sum(axis=2, keepdims=True), 1.0)
        means = share @ seen.lever, share @ seen.lever_rate, apply(share, seen.coast_s)
        tag = Tag(seen, states, shared, *means)
        away = tag.position - seen.point
        distances = length(away)
        jacobian = tag.jacobian(away / distances[..., None], shared.shape[1])
        jacobian[..., BIAS], predicted = identity(distances.shape[1]), apply(incidence, distances)
        if aligned is None:
            # Move each measurement to its paths' mean places, and leave it there: a delay that
            # creeps within the keyframe would otherwise pass for information on the pose.
            tag = Tag(seen, states, shared, seen.lever, seen.lever_rate, seen.coast_s)
            aligned = seen.value - measure(seen, tag.position)[0] + predicted
        error, bias = aligned - predicted, shared[:, SENSOR_TERMS:]
        innovation = error - apply(incidence, bias)
        return Geometry(incidence, jacobian, error, innovation, distances + bias, aligned)

    def weigh(
        self, seen: Sightings, geometry: Geometry, widening: Floats | float, ranges: Floats | None
    ) -> Linearization:
        incidence, jacobian, error, innovation, lengths, aligned = geometry
        assert lengths is not None
        warm = None if ranges is None else ranges - lengths
        residual, weight, terms = self._find_delays(seen, incidence, innovation, widening, warm)

        m, eye, transposed = seen.t.shape[1], identity(lengths.shape[1]), incidence.swapaxes(1, 2)
        slope, curvature = weight * terms.gradient, weight * terms.curvature
        measured = transposed @ (curvature[:, :m, None] * incidence)
        pull = -apply(transposed, slope[:, :m])
        gain = measured @ np.linalg.inv(measured + curvature[:, m:, None] * eye)
        transposed = jacobian.swapaxes(1, 2)
        return Linearization(
            cost=(weight * terms.value).sum(axis=1),
            gradient=apply(transposed, pull - apply(gain, pull + slope[:, m:])),
            hessian=transposed @ (gain * curvature[:, None, m:]) @ jacobian,
            error=error,
            innovation=innovation,
            residual=residual,
            terms=terms,
            ranges=lengths + residual[:, m:],
            aligned=aligned,
            delay_hessian=measured,
        )

    def _find_delays(
        self,
        seen: Sightings,
        incidence: Floats,
        innovation: Floats,
        widening: Floats | float,
        warm: Floats | None,
    ) -> tuple[Floats, Floats, Cost]:
        """Gauss-Newton on the delays. Returns residuals, weights and costs, the delays' last."""
        n, m, count = incidence.shape
        slots = np.concatenate([seen.slot, seen.delay_slot], axis=1)
        weight = np.concatenate([seen.weight, seen.novelty + PADDING], axis=1)
        jacobian, residual = np.empty((n, m + count, count)), np.zeros((n, m + count))
        jacobian[:, :m], jacobian[:, m:], residual[:, :m] = -incidence, identity(count), innovation
        transposed = jacobian.swapaxes(1, 2) * weight[:, None]
        if warm is not None:
            residual += apply(jacobian, warm)
        weights, means, variances = self.noise.table.take(slots, axis=2)
        variances[..., m:] += widening
        mixture = MaxSumMixture(weights, means, variances)
        for extra in ANNEALING_M if warm is None else (0.0,):
            widened = MaxSumMixture(weights, means, variances + extra**2) if extra else mixture
            terms = widened.cost(residual)
            hessian = (transposed * terms.curvature[:, None]) @ jacobian
            step = np.linalg.solve(hessian, transposed @ terms.gradient[..., None])
            residual -= (jacobian @ step)[..., 0]
        # Gauss-Newton would count a delay between two components as a sure member of one.
        terms = mixture.cost(residual)
        curvature = mixture.second_derivative(residual)[:, m:]
        terms.curvature[:, m:] = np.maximum(curvature, LEAST_CURVATURE * terms.curvature[:, m:])
        return residual, weight, terms
