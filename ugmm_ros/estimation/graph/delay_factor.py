"""The UWB factor with a delay for each anchor.

Real errors belong to anchors rather than pairs, and change little within a keyframe. So the
measurements of a keyframe tell only each anchor's range, up to a common offset in TDOA. That range
is the distance, plus the bias, plus a delay that follows the anchor's own mixture. The delays
belong to this factor alone, so it solves for them and eliminates them itself.
"""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity
from ugmm_ros.estimation.graph.state import BIAS, States
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Sightings, UwbFactor
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.noise.max_sum import Cost, MaxSumMixture

ANNEALING_M = (0.4, 0.12, 0.0)  # widening of the mixtures while the delays are first found


class DelayFactor(UwbFactor):
    def linearize(
        self,
        seen: Sightings,
        states: States,
        widening: float = 0.0,
        ranges: Floats | None = None,
        aligned: Floats | None = None,
    ) -> Linearization:
        incidence = self._incidence(seen)
        distances, jacobian = self.predict(self._mean_ranges(seen), states)
        if aligned is None:
            # Move each measurement to the keyframe's mean place, and leave it there: a delay that
            # creeps within the keyframe would otherwise pass for information on the pose.
            aligned = seen.value - self.measure(seen, states) + apply(incidence, distances)
        error = aligned - apply(incidence, distances)
        bias = states.values[:, BIAS]
        warm = None if ranges is None else ranges - distances - bias
        undelayed = error - apply(incidence, bias)
        residual, weight, terms = self._find_delays(seen, incidence, undelayed, widening, warm)

        m, eye = seen.t.shape[1], identity(len(self.anchors))
        slope, curvature = weight * terms.gradient, weight * terms.curvature
        transposed = incidence.swapaxes(1, 2)
        measured = transposed @ (curvature[:, :m, None] * incidence)
        pull = -apply(transposed, slope[:, :m])
        gain = measured @ np.linalg.inv(measured + curvature[:, m:, None] * eye)
        jacobian[..., BIAS] = eye
        transposed = jacobian.swapaxes(1, 2)
        return Linearization(
            cost=(weight * terms.value).sum(axis=1),
            gradient=apply(transposed, pull - apply(gain, pull + slope[:, m:])),
            hessian=transposed @ (gain * curvature[:, None, m:]) @ jacobian,
            error=error,
            incidence=incidence.astype(np.int8),
            residual=residual,
            terms=terms,
            ranges=distances + bias + residual[:, m:],
            aligned=aligned,
            delay_hessian=measured,
        )

    def _mean_ranges(self, seen: Sightings) -> Sightings:
        """A two-way range to each anchor, from the mean place of each keyframe's measurements."""
        share = (seen.weight / np.maximum(seen.weight.sum(axis=1, keepdims=True), 1.0))[:, None]
        b: Ints = np.arange(len(self.anchors))[None]
        none = np.zeros(b.shape)
        coast_s = apply(share, seen.coast_s)
        lever, rate = share @ seen.lever, share @ seen.lever_rate
        return Sightings(none, 0 * b - 1, b, none, none, lever, rate, coast_s, none, none)

    def _find_delays(
        self,
        seen: Sightings,
        incidence: Floats,
        undelayed: Floats,
        widening: float,
        warm: Floats | None,
    ) -> tuple[Floats, Floats, Cost]:
        """Gauss-Newton on the delays. Returns residuals, weights and costs, the delays' last."""
        n, m, count = incidence.shape
        slots, weight = np.empty((n, m + count), int), np.empty((n, m + count))
        slots[:, :m], slots[:, m:] = self.noise.pair_slot(seen.a, seen.b), self.noise.delay_slots
        weight[:, :m], weight[:, m:] = seen.weight, seen.novelty
        jacobian, residual = np.empty((n, m + count, count)), np.zeros((n, m + count))
        jacobian[:, :m], jacobian[:, m:], residual[:, :m] = -incidence, identity(count), undelayed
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
        return residual, weight, mixture.cost(residual)
