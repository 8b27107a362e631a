"""Batch's graph with the anchors as variables, over any number of walks.

Each walk is a `BatchGraph` with sensor terms of its own. They share the anchors, the bias map and
the mixtures: each is reduced to a Gaussian over what is shared, and those are summed.

The factors work in UWB's own metre, and only the priors know of the true one. A range scale among
the factors would shrink the site, since a smaller track has smaller errors of odometry.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ugmm_ros.estimation.batch import MAX_SAMPLES, OUTER_ITERATIONS
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import inverse, length, spread
from ugmm_ros.estimation.graph.calibration import Belief, Layout
from ugmm_ros.estimation.graph.link_factor import Links
from ugmm_ros.estimation.graph.residuals import learning_samples
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.links import ODOMETRY_BOUNDS, SCALE, make_link
from ugmm_ros.estimation.motion.sighter import Trail, travel
from ugmm_ros.estimation.smoothing.batch_graph import BatchGraph, Point, Posterior, Segment
from ugmm_ros.estimation.smoothing.chain import ChainFactorization
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.measurements import Anchors, Bools, Floats, Ints
from ugmm_ros.noise.bias_map import RANGE_SCALE, TAG_TERMS, BiasMap
from ugmm_ros.noise.learner import DELAY_PRIOR
from ugmm_ros.noise.variational import Samples
from ugmm_ros.settings import Settings
from ugmm_ros.survey.calibration import CalibrationPrior
from ugmm_ros.survey.prior import Prior
from ugmm_ros.survey.walks import TRUSTED

GARBLED_ROWS = 12  # fewer in a keyframe say too little of their spread
LASTING = 10.0  # garbled values stay the same for many keyframes
INWARD_SIGMAS = 6.0
IN_SIGHT_M = float(DELAY_PRIOR.sigmas[0])
CONVERGED_NATS = 0.03
DAMPINGS = (0.0, 1.0, 10.0, 100.0, 1e3, 1e4)  # on the anchors' step, in 1 / m^2

Reduced = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Values:
    points: Floats  # of the anchors
    states: list[States]  # of each walk
    sensors: Floats  # (walks, SENSOR_TERMS), over their prior spreads
    common: Floats  # the rest of the calibration, likewise

    @property
    def vector(self) -> Floats:
        """The joint vector. Its steps of the points are always zero."""
        return np.r_[self.sensors.ravel(), self.common]


@dataclass(frozen=True, eq=False)
class Fit:
    values: Values
    cost: float
    parts: list[Point]  # of each walk


@dataclass(frozen=True, eq=False)
class Leg:
    """As much of a walk as a graph gets."""

    frames: list[Keyframe]
    drives: list[Drive]
    start: PosePrior


@dataclass(frozen=True, eq=False)
class _Layout(Layout):
    """Each anchor's last three weights are a step of its position, in m."""

    # The anchors as the biases see them, which like the track stay put during one step.
    read_at: Floats = field(kw_only=True)

    def design(self, seen: Sightings, states: States, anchors: Ints | None = None) -> Floats:
        design = super().design(replace(seen, point=self.read_at[seen.anchor]), states, anchors)
        lever = np.einsum("nm,nmi->ni", seen.weight, seen.lever)
        lever /= seen.weight.sum(axis=1, keepdims=True) + 1e-12
        tag = states.position + np.einsum("nij,nj->ni", states.rotation, lever)
        away = seen.point - tag[:, None]
        first, terms = self.first_weight + TAG_TERMS, len(self.bias_map.amplitudes)
        for axis, slope in enumerate(np.moveaxis(away, 2, 0) / length(away)):
            design[:, SENSOR_TERMS:, first + terms - 3 + axis :: terms] *= slope[..., None]
        return design


class SurveyGraph:
    def __init__(
        self, legs: list[Leg], points: Floats, prior: Prior, settings: Settings, laps: float
    ) -> None:
        self.prior, self._settings = prior, settings
        self._models = models = Models(Anchors(prior.ids, points), settings, None)
        usual, count = models.first_belief().layout, len(points)
        self._amplitudes, sigmas = usual.bias_map.tag_amplitudes.copy(), usual.sigmas.copy()
        self._amplitudes[RANGE_SCALE] *= any(
            (f.uwb.id_a < 0).any() for leg in legs for f in leg.frames
        )
        sigmas[SCALE] = np.hypot(sigmas[SCALE], self._amplitudes[RANGE_SCALE])
        self._layout = _Layout(
            sigmas, _with_steps(usual.bias_map), spokes=usual.spokes, read_at=points.copy()
        )
        belief = replace(Belief.first(sigmas, self._layout.bias_map, False), layout=self._layout)
        self._centre = legs[0].start.state.position[0].copy()  # which both metres agree on
        self._own = len(legs) * SENSOR_TERMS
        everything = self._layout.columns(np.arange(count)) + self._own - SENSOR_TERMS
        self._size = int(everything[-1]) + 1
        weights = everything[usual.first_weight + TAG_TERMS :].reshape(count, -1)
        self._waves, self._steps = weights[:, 1:-3].ravel(), weights[:, -3:].ravel()
        scale = int(everything[usual.first_weight + RANGE_SCALE])
        self._calibration = CalibrationPrior(self._size, self._steps, scale)
        spreads = usual.sigmas[SCALE], self._amplitudes[RANGE_SCALE]
        self._calibration.join_scales(np.arange(SCALE, self._own, SENSOR_TERMS), *spreads)
        self._graphs: list[BatchGraph] = []
        self._columns: list[Ints] = []
        self._garbled: dict[Segment, Bools] = {}  # by keyframe
        looks = np.zeros(count)
        for number, leg in enumerate(legs):
            seen, links = self._factors(leg)
            self._graphs.append(BatchGraph(models.factor, seen, links, [(0, leg.start)], belief))
            paths = np.concatenate([one.anchor[0] for one in seen])
            looks += np.bincount(paths, np.concatenate([one.novelty[0] for one in seen]), count)
            columns = everything[self._layout.columns(np.unique(paths))]
            columns[:SENSOR_TERMS] = number * SENSOR_TERMS + np.arange(SENSOR_TERMS)
            self._columns.append(columns)
        # As in batch: lap after lap brings the same errors, so the priors grow to match.
        memory = settings.bias.memory or np.inf
        self.repeats = max(float(np.median(looks[looks > 0])) / memory, laps, 1.0)

    def adopt(self, values: Values) -> Values:
        """Values from another graph. Only what the tags' terms have learned is kept."""
        common = np.zeros(self._size - self._own)
        kept = values.common[: self._layout.first_weight - SENSOR_TERMS + TAG_TERMS]
        common[: len(kept)] = kept
        return replace(values, common=common)

    def tag_terms(self, values: Values) -> Floats:
        """In their own units, in the order of `BiasMap`."""
        first = self._layout.first_weight - SENSOR_TERMS
        return values.common[first : first + TAG_TERMS] * self._amplitudes

    def sensor_terms(self, values: Values) -> Floats:
        terms = values.sensors * self._layout.sigmas[:SENSOR_TERMS]
        terms[:, SCALE] = (1 + terms[:, SCALE]) / self._metre(values) - 1
        return terms

    def solve(self, values: Values, iterations: int, give_up_above: float = np.inf) -> Fit:
        """Levenberg-Marquardt. It ends early if the cost has no prospect of falling so low."""
        fit, stage = self._linearize(values, values, None), 0
        for _ in range(iterations):
            reduced = [_reduced(part) for part in fit.parts]
            while stage < len(DAMPINGS):
                newton, share = self._joint(fit, reduced, DAMPINGS[stage]), min(4 / 2**stage, 1.0)
                trial = self._linearize(
                    self._stepped(fit, reduced, *newton, share), fit.values, fit
                )
                if trial.cost < fit.cost:
                    break
                stage += 1
            else:
                break
            gain, stage = fit.cost - trial.cost, max(stage - 1, 0)
            fit = self._linearize(trial.values, trial.values, trial)
            if gain < CONVERGED_NATS or fit.cost - 4 * gain > give_up_above:
                break
        return fit

    def covariance(self, fit: Fit) -> Floats:
        """Of the flattened points, by Laplace's approximation."""
        return self._with_points(fit) @ self._points_by_joint(fit.values).T

    def hidden_delays(self, fit: Fit) -> Floats:
        """What to add to `covariance` for delays that the points have taken up.

        Where an obstacle delays an anchor in the same places again and again, a wrong position
        explains part of it. What is left over tells the size, and the bias map stands for the
        shape. The sum stays within what was known before the walk.
        """
        by_waves = self._with_points(fit)[:, self._waves]
        extra = by_waves @ by_waves.T * max((self._delay_spread(fit) / IN_SIGHT_M) ** 2 - 1, 0.0)
        before = inverse(self.prior.linearize(fit.values.points)[2])
        room = max(np.trace(before - self.covariance(fit)), 0.0)
        return extra * min(room / (np.trace(extra) + 1e-12), 1.0)

    def narrow_biases(self, fit: Fit) -> bool:
        """Where no anchor is delayed, learn by MacKay's update that the bias map is smaller than
        its prior says. Returns whether it did. This sharpens the fit, but would flatter the
        covariance: the biases that matter most are those which the points have taken up."""
        if not (self._waves.size and 0 < self._delay_spread(fit) < IN_SIGHT_M):
            return False
        reduced, waves, precision = [_reduced(part) for part in fit.parts], self._waves, 1.0
        for _ in range(10):
            covariance, step = self._joint(fit, reduced, 0.0)
            weights = (fit.values.vector + step)[waves]
            freedom = (1 - precision * self.repeats * covariance[waves, waves]).sum()
            precision = max((freedom + 1) / (weights @ weights + 1), 1.0)
            self._calibration.information[waves, waves] = precision
        return precision > 1

    def drawn_in(self, fit: Fit, outward: Floats) -> Values:
        """A start with the anchors as near as the data allow, against the directions `outward`.

        A delay only ever adds, so a fit that takes one for distance has its anchors too far out.
        """
        reduced = [_reduced(part) for part in fit.parts]
        covariance, _ = self._joint(fit, reduced, 0.0)
        slope = outward.ravel() @ self._points_by_joint(fit.values)
        step = covariance @ slope * np.sqrt(self.repeats / (slope @ covariance @ slope + 1e-12))
        return self._stepped(fit, reduced, covariance, -INWARD_SIGMAS * step)

    def distrust_garbled(self, fit: Fit, level: float) -> None:
        """Trust UWB less in the keyframes where it fits far worse than at the noise `level`."""
        for graph, part in zip(self._graphs, fit.parts, strict=True):
            for segment, fitted in zip(graph.segments, part.fitted, strict=True):
                heard = segment.seen.weight > 0
                for row in np.flatnonzero(heard.sum(axis=1) >= GARBLED_ROWS):
                    excess = spread(fitted.innovation[row, heard[row]]) ** 2 - (2 * level) ** 2
                    segment.widening[row] = LASTING * max(float(excess), 0.0)
        self._garbled = {s: s.widening > 0 for graph in self._graphs for s in graph.segments}

    def blur(self, fit: Fit) -> None:
        """Widen the mixtures by the tracks' own uncertainty, as batch does."""
        for graph, posterior in zip(self._graphs, self._posteriors(fit)[0], strict=True):
            graph.blur(posterior, self._settings.noise.blur)

    def learn(self, fit: Fit) -> None:
        """The outer loop: refit the mixtures, the odometry's noise and the rough file's."""
        (posteriors, joint, step), settings = self._posteriors(fit), self._settings
        pairs, delays = [], []
        for graph, part, posterior in zip(self._graphs, fit.parts, posteriors, strict=True):
            if settings.odometry.learn_noise:
                graph.noise_factors = np.clip(posterior.noise_factors, *ODOMETRY_BOUNDS)
            parts = zip(graph.segments, posterior.covariances, part.fitted, strict=True)
            for segment, covariance, fitted in parts:
                states, leave_out = part.states[segment.rows], settings.noise.leave_one_out
                found = learning_samples(segment.seen, states, covariance, fitted, leave_out)
                pairs.append(found[0])
                delays += [] if found[1] is None else [found[1]]
        samples = Samples.concatenate(pairs)
        samples = samples[
            np.random.default_rng(0).random(len(samples)) * len(samples) < MAX_SAMPLES
        ]
        of_delays = Samples.concatenate(delays) if delays else None
        list(self._models.noise.refit(samples, of_delays, OUTER_ITERATIONS))
        self._calibration.learn_scale(fit.values.vector + step, self.repeats * joint)
        self.prior.learn(fit.values.points, self.covariance(fit))

    def _posteriors(self, fit: Fit) -> tuple[list[Posterior], Floats, Floats]:
        """Each walk's, given all else; then the joint vector's covariance and Newton step."""
        reduced = [_reduced(part) for part in fit.parts]
        joint, step = self._joint(fit, reduced, 0.0)
        self._put(*[self._as_measured(fit.values)] * 2)
        walks = zip(self._graphs, fit.parts, self._given(fit, reduced, joint, step), strict=True)
        return [graph.laplace(part, solved) for graph, part, solved in walks], joint, step

    def _with_points(self, fit: Fit) -> Floats:
        """The covariance of the points with the joint vector."""
        joint, _ = self._joint(fit, [_reduced(part) for part in fit.parts], 0.0)
        return self.repeats * self._points_by_joint(fit.values) @ joint

    def _delay_spread(self, fit: Fit) -> float:
        """How much an anchor's delay changes along the walks, as an RMS over the anchors."""
        found = [
            [
                s.seen.anchor,
                one.residual[:, s.seen.t.shape[1] :],
                np.where(self._garbled.get(s, False), 0.0, s.seen.novelty),
            ]
            for graph, part in zip(self._graphs, fit.parts, strict=True)
            for s, one in zip(graph.segments, part.fitted, strict=True)
            if one.ranges is not None
        ]
        if not found:
            return 0.0
        anchor, delay, looks = (
            np.concatenate(each, axis=None) for each in zip(*found, strict=True)
        )
        total = np.bincount(anchor, looks) + 1e-9
        delay -= (np.bincount(anchor, looks * delay) / total)[anchor]
        spread = np.sqrt(np.pi / 2) * np.bincount(anchor, looks * np.abs(delay)) / total
        return float(np.sqrt(np.average(spread**2, weights=total)))

    def _factors(self, leg: Leg) -> tuple[list[Sightings], Links]:
        seen, links, trail = [], [], Trail()
        for frame, drive in zip(leg.frames, leg.drives, strict=False):
            one, trail = self._models.sighter.sight(frame, drive, TRUSTED, trail, travel(frame))
            seen.append(one)
            links += [make_link(frame, drive, TRUSTED, self._settings)] if len(seen) > 1 else []
        return seen, Links.concatenate(links)

    def _metre(self, values: Values) -> float:
        """How long UWB reads one."""
        return 1 + float(self.tag_terms(values)[RANGE_SCALE])

    def _as_measured(self, values: Values, power: int = 1) -> Values:
        """In UWB's metres; or back from them."""
        factor, centre = self._metre(values) ** power, self._centre
        states = [
            States(
                each.rotation, centre + factor * (each.position - centre), factor * each.velocity
            )
            for each in values.states
        ]
        return replace(values, points=centre + factor * (values.points - centre), states=states)

    def _points_by_joint(self, values: Values) -> Floats:
        jacobian = np.zeros((len(self._steps), self._size))
        jacobian[np.arange(len(self._steps)), self._steps] = 1.0
        jacobian[:, self._calibration.scale] = (
            self._centre - values.points
        ).ravel() * self._amplitudes[RANGE_SCALE]
        return jacobian / self._metre(values)

    def _put(self, values: Values, read_at: Values) -> None:
        self._layout.read_at[:] = read_at.points
        for graph in self._graphs:
            for segment in graph.segments:
                segment.seen.point[:] = values.points[segment.seen.anchor]

    def _linearize(self, values: Values, read_at: Values, warm: Fit | None) -> Fit:
        now, then = self._as_measured(values), self._as_measured(read_at)
        self._put(now, then)
        mean, parts = values.vector, []
        cost = self.repeats * (
            self._calibration.cost(mean) + self.prior.linearize(values.points)[0]
        )
        for number, (graph, columns) in enumerate(zip(self._graphs, self._columns, strict=True)):
            about = now.states[number], mean[columns], then.states[number]
            fitted = warm.parts[number].fitted if warm else None
            parts.append(graph.linearize(*about, warm=fitted, realign=values is read_at))
            cost += (
                parts[-1].cost - float(mean[columns] @ mean[columns]) / 2
            )  # its own copy of the prior
        return Fit(values, float(cost), parts)

    def _joint(self, fit: Fit, reduced: list[Reduced], damping: float) -> tuple[Floats, Floats]:
        """The covariance of the joint vector, and its Newton step."""
        mean, steps = fit.values.vector, self._steps
        _, slope, curvature = self.prior.linearize(fit.values.points)
        by_joint = self._points_by_joint(fit.values)
        gradient = self.repeats * (self._calibration.gradient(mean) + slope @ by_joint)
        hessian = self.repeats * (self._calibration.information + by_joint.T @ curvature @ by_joint)
        hessian[steps, steps] += damping
        for columns, (information, pull) in zip(self._columns, reduced, strict=True):
            hessian[np.ix_(columns, columns)] += information - np.eye(len(columns))
            gradient[columns] += pull - mean[columns]
        covariance = inverse((hessian + hessian.T) / 2)
        return covariance, -covariance @ gradient

    def _given(
        self, fit: Fit, reduced: list[Reduced], covariance: Floats, step: Floats
    ) -> list[ChainFactorization]:
        """Each walk's system, with what all else knows added to it."""
        solved = []
        for part, columns, (own, pull) in zip(fit.parts, self._columns, reduced, strict=True):
            system, known = copy(part.system), inverse(covariance[np.ix_(columns, columns)])
            system.corner = system.corner + known - own
            system.shared_gradient = system.shared_gradient - known @ step[columns] - pull
            solved.append(ChainFactorization(system))
        return solved

    def _stepped(
        self, fit: Fit, reduced: list[Reduced], covariance: Floats, step: Floats, share: float = 1.0
    ) -> Values:
        """After a share of a step of the joint vector, which the tracks follow."""
        solved, old = self._given(fit, reduced, covariance, step), self._as_measured(fit.values)
        states = [s.retracted(share * one.step) for s, one in zip(old.states, solved, strict=True)]
        step = share * step
        points, step[self._steps] = old.points + step[self._steps].reshape(-1, 3), 0.0
        sensors = old.sensors + step[: self._own].reshape(old.sensors.shape)
        return self._as_measured(
            Values(points, states, sensors, old.common + step[self._own :]), -1
        )


def _reduced(part: Point) -> Reduced:
    """The Hessian and the gradient over a walk's calibration, with its track eliminated."""
    solved = ChainFactorization(part.system)
    information = inverse(solved.marginals()[3])
    return information, -information @ solved.shared_step


def _with_steps(known: BiasMap) -> BiasMap:
    """With three more terms for each anchor, all constant and of unit size; and no scale."""
    count, terms = len(known.anchors), len(known.amplitudes) + 3
    return replace(
        known,
        wave_vectors=np.vstack([known.wave_vectors, np.zeros((3, 3))]),
        amplitudes=np.r_[known.amplitudes, 1.0, 1.0, 1.0],
        tag_amplitudes=known.tag_amplitudes * (np.arange(TAG_TERMS) != RANGE_SCALE),
        mean=np.zeros(TAG_TERMS + count * terms),
        held=known.held[:0],
        covariance=np.eye(TAG_TERMS),
        apart=np.tile(np.eye(terms), (count, 1, 1)),
    )
