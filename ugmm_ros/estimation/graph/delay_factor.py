"""The UWB factor with a delay for each path.

Real errors belong to anchors rather than pairs, and change little within a keyframe. So the
measurements of a keyframe tell only each path's length, up to a common offset in TDOA. That length
is the distance, plus the bias, plus a delay that follows the anchor's own mixture. The delays
belong to this factor alone, so it solves for them and eliminates them itself.
"""

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, length
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import BIAS, SENSOR_TERMS, States
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Tag, UwbFactor, Warm, Wider, measure
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.max_sum import MaxSumMixture

ANNEALING_M = (0.4, 0.12, 0.0)  # widening of the mixtures while the delays are first found
LEAST_CURVATURE = 0.2  # of Gauss-Newton's
PADDING = 1e-9  # the weight of a path that only fills up its array


class DelayFactor(UwbFactor):
    def linearize(
        self, seen: Sightings, states: States, shared: Floats, wider: Wider = 0.0, warm: Warm = None
    ) -> Linearization:
        incidence, (ranges, aligned) = seen.incidence(), warm or (None, None)
        shares = np.abs(incidence.swapaxes(1, 2))
        tag = Tag(seen, states, shared, shares / np.maximum(shares.sum(axis=2, keepdims=True), 1.0))
        distances = length(away := tag.position - seen.point)
        jacobian = tag.jacobian(away / distances[..., None], shared.shape[1])
        jacobian[..., BIAS], predicted = identity(distances.shape[1]), apply(incidence, distances)
        if aligned is None:
            # Move each measurement to its paths' mean places, and leave it there: a delay that
            # creeps within the keyframe would otherwise pass for information on the pose.
            aligned = seen.value - measure(seen, Tag(seen, states, shared).position)[0] + predicted
        error, bias = aligned - predicted, shared[:, SENSOR_TERMS:]
        innovation, lengths = error - apply(incidence, bias), distances + bias

        (n, m, count), slots = incidence.shape, np.concatenate([seen.slot, seen.delay_slot], axis=1)
        weight = np.concatenate([seen.weight, seen.novelty + PADDING], axis=1)
        weights, means, variances = self.noise.table.take(slots, axis=2)
        variances[..., m:] += wider
        mixture = MaxSumMixture(weights, means, variances)
        # The rows are the measurements, then the delays. The last column is for their errors.
        system, residual = np.zeros((n, m + count, 2 * count + 1)), np.zeros((n, m + count))
        delays, paths = slice(count), slice(count, -1)
        system[:, :m, delays] = system[:, :m, paths] = -incidence
        system[:, m:, delays], residual[:, :m] = identity(count), innovation
        by_delays = system[..., delays]
        weighted = by_delays.swapaxes(1, 2) * weight[:, None]
        if ranges is not None:
            residual += apply(by_delays, ranges - lengths)
        for extra in ANNEALING_M if ranges is None else (0.0,):  # Gauss-Newton on the delays
            widened = MaxSumMixture(weights, means, variances + extra**2) if extra else mixture
            terms = widened.cost(residual)
            hessian = (weighted * terms.curvature[:, None]) @ by_delays
            step = np.linalg.solve(hessian, weighted @ terms.gradient[..., None])
            residual -= (by_delays @ step)[..., 0]
        terms = mixture.cost(residual, LEAST_CURVATURE, slice(m, None))
        system[..., -1] = terms.gradient / terms.curvature
        normal = (system.swapaxes(1, 2) * (weight * terms.curvature)[:, None]) @ system
        # Cholesky eliminates the delays first. What TDOA cannot see needs a trace of damping.
        root = np.linalg.cholesky(normal + (1e-11 * normal + 1e-9) * identity(2 * count + 1))
        cost, whitened = (weight * terms.value).sum(axis=1), root[:, -1, paths]
        root = root[:, paths, paths].swapaxes(1, 2) @ jacobian
        of_delays = lengths + residual[:, m:], aligned, normal[:, paths, paths].copy()
        return Linearization(cost, whitened, root, error, innovation, residual, terms, *of_delays)
