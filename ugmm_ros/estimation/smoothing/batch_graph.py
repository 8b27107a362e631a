"""The inner loop: the MAP trajectory for given mixtures, and its Laplace covariances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.aids.smoothing import AidFactors
from ugmm_ros.estimation.geometry import apply, inverse
from ugmm_ros.estimation.graph import link_factor
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.link_factor import Links, loosened
from ugmm_ros.estimation.graph.residuals import path_covariance, uncertainty
from ugmm_ros.estimation.graph.sightings import Sightings, padded
from ugmm_ros.estimation.graph.state import (
    MOTION,
    OWN,
    OWN_SIZE,
    SHARED,
    TRANSLATION,
    PosePrior,
    States,
)
from ugmm_ros.estimation.graph.uwb_factor import Linearization, UwbFactor
from ugmm_ros.estimation.smoothing.chain import ChainFactorization, ChainSystem
from ugmm_ros.estimation.smoothing.tether import Tether
from ugmm_ros.measurements import Floats, Ints

CONVERGED_M, TRUSTED_M = 1e-3, 0.4  # a longer step would leave the basin that the filter found
PRIOR_DEGREES = 3.0  # what the first guess at a learned noise factor is worth
LINK_DEGREES = 12.0  # of a link's Student's t: beyond a few sigma, it was a slip
_TERMS = slice(MOTION.stop - MOTION.start)


@dataclass(eq=False)
class Segment:
    """Some keyframes in a row, and the anchors that they hear."""

    rows: slice
    seen: Sightings
    anchors: Ints
    columns: Ints  # of the calibration
    widening: Floats  # (n, 1)


@dataclass(frozen=True, eq=False)
class Point:
    """Values of all variables, with the graph linearised about them."""

    states: States
    mean: Floats  # of the calibration
    cost: float
    fitted: list[Linearization]  # of each segment
    system: ChainSystem


@dataclass(frozen=True, eq=False)
class Posterior:
    states: States
    belief: Belief  # of the calibration
    covariances: list[Floats]  # of the keyframes' tangent spaces, for each segment
    fitted: list[Linearization]
    cost: float
    log_determinant: float
    noise_factors: Floats  # what the links' residuals ask for, in each of their rows

    @property
    def mean(self) -> Floats:
        return self.belief.mean


class BatchGraph:
    def __init__(
        self,
        factor: UwbFactor,
        seen: list[Sightings],
        links: Links,
        priors: list[tuple[int, PosePrior]],
        belief: Belief,
        memory: float = 0.0,
        aids: AidFactors | None = None,
    ) -> None:
        heard = np.unique(of_paths := np.concatenate([one.anchor[0] for one in seen]))
        self.heard, self._prior = heard, (belief := belief.holding(heard))
        self._length = max(32, round(math.sqrt(len(seen))))
        self.segments = []
        for start in range(0, len(seen), self._length):
            rows = slice(start, min(start + self._length, len(seen)))
            block = Sightings.stack(seen[rows]).compact()
            anchors = np.unique(block.anchor[block.novelty > 0])
            columns = belief.layout.columns(heard.searchsorted(anchors))
            self.segments.append(Segment(rows, block, anchors, columns, np.zeros((len(block), 1))))
        self._columns = padded([segment.columns[None] for segment in self.segments])
        self._aids = aids = aids or AidFactors([])
        of_aids = len(belief.mean) + aids.columns(len(self.segments), self._length)
        self._columns = np.hstack([self._columns, of_aids])
        self.priors, self.noise_factors = priors, np.ones(link_factor.ROWS)
        self.noise_groups = np.zeros(link_factor.ROWS, int)  # rows of one group share a factor
        self._factor, self._links = factor, links
        self.tether: Tether | None = None
        self._information = inverse(belief.covariance)
        self._weights = np.arange(belief.layout.first_weight, len(belief.mean))
        # Lap after lap brings the same errors. Evidence beyond `memory` is matched by as much
        # more of the prior, and does not narrow the calibration's covariance.
        looks = np.bincount(of_paths, np.concatenate([one.novelty[0] for one in seen]))
        self._excess = max(float(np.median(looks[heard])) / memory - 1, 0.0) if memory else 0.0

    def learn_spreads(self, posterior: Posterior, expected: tuple[float, float]) -> None:
        """Give the biases the prior that `BiasMap.fitting_spreads` asks for."""
        known = posterior.belief.bias_map
        if known.spreads is not None:
            spreads, layout = known.fitting_spreads(*expected), self._prior.layout
            own = spreads[known.columns(known.held)]
            self._information[self._weights, self._weights] = 1 / own**2
            layout = replace(layout, bias_map=replace(layout.bias_map, spreads=spreads))
            self._prior = replace(self._prior, layout=layout)

    def blur(self, posterior: Posterior, times: float) -> None:
        """Widen the mixtures by so many times the variance that the track gives a path.

        The most likely track clings to their narrow components, and the mean track does not.
        """
        for segment, covariance in zip(self.segments, posterior.covariances, strict=True):
            seen, states = segment.seen, posterior.states[segment.rows]
            variance = uncertainty(seen, path_covariance(seen, states, covariance))
            heard = seen.weight > 0
            total = (heard * variance / (1 + (seen.a >= 0))).sum(axis=1)
            segment.widening[:, 0] += times * total / np.maximum(heard.sum(axis=1), 1)

    def correlation(self, fitted: list[Linearization]) -> tuple[float, float]:
        """The rank correlation of a pair's error with its next, keyframe by keyframe; and its
        standard error. The biases and the delays count as error."""
        parts = []
        for segment, one in zip(self.segments, fitted, strict=True):
            heard = segment.seen.weight > 0
            rows = segment.rows.start + heard.nonzero()[0]
            parts.append((segment.seen.slot[heard], rows, one.error[heard]))
        slot, row, error = map(np.concatenate, zip(*parts, strict=True))
        _, first, cell = np.unique(slot * (row[-1] + 1) + row, True, True)
        means, products = np.bincount(cell, error) / np.bincount(cell), []
        for series in np.split(means, np.flatnonzero(np.diff(slot[first])) + 1):
            ranks = (series.argsort().argsort() + 0.5) / len(series) - 0.5
            # A series of n that has lost its mean has a correlation of -1 / n by that alone.
            products.append(12 * ranks[1:] * ranks[:-1] + 1 / len(series))
        count = max(len(means) - len(products), 1)
        return float(np.concatenate(products).sum() / count), count**-0.5

    def solve(self, start: Posterior | Point, iterations: int, widening: float = 0.0) -> Posterior:
        """Gauss-Newton, shortening a step that does not lower the cost."""
        places = start.states  # where the bias map is read; it is smooth
        point = self.linearize(places, start.mean, places, widening, start.fitted, realign=True)
        del start
        solved = ChainFactorization(point.system, consume=True)
        for _ in range(iterations):
            trial = self._descended(point, solved, places, widening)
            if trial is None:
                break
            moved = np.sqrt(((trial.states.position - point.states.position) ** 2).mean())
            del solved, point  # before the next take as much memory
            point, solved = trial, ChainFactorization(trial.system, consume=True)
            if moved < CONVERGED_M:
                break
        return self.laplace(point, solved)

    def linearize(
        self,
        states: States,
        mean: Floats,
        places: States,
        widening: float = 0.0,
        warm: list[Linearization] | None = None,
        realign: bool = False,
        with_uwb: bool = True,
    ) -> Point:
        """The paper's least-squares cost, as a negative log-likelihood."""
        count, own = len(mean) + self._aids.count, slice(len(mean))
        system = ChainSystem(len(states), OWN_SIZE, count, self._columns, self._length)
        information, off = (1 + self._excess) * self._information, mean - self._prior.mean
        system.corner[own, own] += information
        system.shared_gradient[own] += information @ off
        cost = off @ information @ off / 2
        cost -= np.log(self._information.diagonal()[self._weights]).sum() / 2
        cost += self.tether.add_to(system, states, mean) if self.tether else 0.0
        fitted = []
        for index, segment in enumerate(self.segments):
            rows, seen = segment.rows, segment.seen
            design = self._prior.layout.design(seen, places[rows], segment.anchors)
            ranges = warm[index].ranges if warm else None
            aligned = warm[index].aligned if warm and not realign else None
            shared, widened = design @ mean[segment.columns], widening + segment.widening
            one = self._factor.linearize(seen, states[rows], shared, widened, (ranges, aligned))
            if with_uwb:
                cost += _add_uwb(system, segment, one, design)
            fitted.append(one.compact())
        cost += self._add_links(system, states, mean) + self._aids.add_to(system, states)
        for row, prior in self.priors:
            error, information = states[[row]].minus(prior.state)[0], inverse(prior.covariance)
            system.diagonal[row] += information
            system.gradient[row] += information @ error
            cost += error @ information @ error / 2
        return Point(states, mean, float(cost), fitted, system)

    def laplace(self, point: Point, solved: ChainFactorization) -> Posterior:
        """The covariance from the curvature at `point`."""
        own, with_next, with_shared, shared = solved.marginals(self._excess)
        covariances = []
        for segment in self.segments:
            rows, columns = segment.rows, segment.columns
            design = self._prior.layout.design(segment.seen, point.states[rows], segment.anchors)
            transposed = design.swapaxes(1, 2)
            across = with_shared[rows, :, : len(columns)] @ transposed
            of_shared = design @ shared[np.ix_(columns, columns)] @ transposed
            covariance = np.block([[own[rows], across], [across.swapaxes(1, 2), of_shared]])
            covariances.append(covariance + 1e-9 * np.eye(covariance.shape[1]))
        shared = shared[: len(point.mean), : len(point.mean)]
        belief = replace(self._prior, mean=point.mean, covariance=shared)
        factors = self._fitting_noise(point, carried_part(covariances), with_next)
        totals = point.cost, solved.log_determinant
        return Posterior(point.states, belief, covariances, point.fitted, *totals, factors)

    def _descended(
        self, point: Point, solved: ChainFactorization, places: States, widening: float
    ) -> Point | None:
        """After the step, or the first part of it that lowers the cost."""
        far = np.sqrt((solved.step[:, TRANSLATION] ** 2).sum(axis=1).mean()) * bool(self.tether)
        for share in np.array([1.0, 0.4, 0.1]) / max(far / TRUSTED_M, 1.0):
            mean = point.mean + share * solved.shared_step[: len(point.mean)]
            states = point.states.retracted(share * solved.step)
            trial = self.linearize(states, mean, places, widening, point.fitted)
            if trial.cost < point.cost:
                return trial
            del trial  # or two would be in memory at once
        return None

    def _linearize_links(self, states: States, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Residuals and Jacobians, both weighted for the heavy tails; and each link's cost."""
        links = loosened(self._links, self.noise_factors)
        terms = self._prior.layout.sigmas[_TERMS] * mean[_TERMS]
        error, jacobian = link_factor.linearize(links, states[:-1], states[1:], terms)
        sensed = links.sensed > 0
        squares, rows = (error**2 * sensed).sum(axis=1), sensed.sum(axis=1)
        # Gaussian as far as the noise goes, and logarithmic beyond.
        usual = LINK_DEGREES + rows
        over = np.maximum(squares / usual, 1.0)
        cost = (error**2).sum(axis=1) - usual * (over - 1 - np.log(over))
        weight = np.where(sensed, over[:, None] ** -0.5, 1.0)
        jacobian *= weight[..., None]
        return weight * error, jacobian, cost / 2

    def _add_links(self, system: ChainSystem, states: States, mean: Floats) -> float:
        error, jacobian, cost = self._linearize_links(states, mean)
        terms, count = slice(2 * OWN_SIZE, None), len(error)
        jacobian[..., terms] *= self._prior.layout.sigmas[_TERMS]
        transposed = jacobian.swapaxes(1, 2)
        gradient, by_terms = apply(transposed, error), transposed @ jacobian[..., terms]
        after = slice(OWN_SIZE, 2 * OWN_SIZE)
        for rows, own in ((slice(count), OWN), (slice(1, count + 1), after)):
            system.diagonal[rows] += transposed[:, own] @ jacobian[..., own]
            system.border[rows, :, _TERMS] += by_terms[:, own]
            system.gradient[rows] += gradient[:, own]
        system.below[:count] += transposed[:, after] @ jacobian[..., OWN]
        system.corner[_TERMS, _TERMS] += by_terms[:, terms].sum(axis=0)
        system.shared_gradient[_TERMS] += gradient[:, terms].sum(axis=0)
        return float(cost.sum() + self._links.sensed.sum(axis=0) @ np.log(self.noise_factors))

    def _fitting_noise(self, point: Point, covariance: Floats, with_next: Floats) -> Floats:
        """MacKay's update: the sensor's squared residuals over their degrees of freedom."""
        error, jacobian, _ = self._linearize_links(point.states, point.mean)
        before, after = jacobian[..., OWN], jacobian[..., OWN_SIZE:]
        across = np.concatenate([with_next[:-1], covariance[:-1, MOTION, OWN]], axis=1)
        leverage = ((before @ covariance[:-1, OWN, OWN] + 2 * after @ across) * before).sum(axis=2)
        leverage += (after @ covariance[1:] * after).sum(axis=2)
        squares = self.noise_factors**2 * (self._links.sensed * error**2).sum(axis=0)
        freedom = np.maximum((self._links.sensed * (1 - leverage)).sum(axis=0), 0.0)
        group = self.noise_groups
        squares, freedom = (np.bincount(group, x) + PRIOR_DEGREES for x in (squares, freedom))
        return np.sqrt(squares / freedom)[group]


def carried_part(covariances: list[Floats]) -> Floats:
    """Of all keyframes: their own variables and the motion source's terms."""
    return np.concatenate([part[:, : MOTION.stop, : MOTION.stop] for part in covariances])


def _add_uwb(system: ChainSystem, segment: Segment, fitted: Linearization, design: Floats) -> float:
    rows, columns = segment.rows, segment.columns
    hessian = fitted.root.swapaxes(1, 2) @ fitted.root
    gradient = (fitted.whitened[:, None] @ fitted.root)[:, 0]
    by_shared = hessian[:, :, SHARED] @ design
    flat = design.reshape(-1, design.shape[2])
    system.diagonal[rows] += hessian[:, OWN, OWN]
    system.border[rows, :, : len(columns)] += by_shared[:, OWN]
    system.corner[np.ix_(columns, columns)] += flat.T @ by_shared[:, SHARED].reshape(flat.shape)
    system.gradient[rows] += gradient[:, OWN]
    system.shared_gradient[columns] += gradient[:, SHARED].ravel() @ flat
    return float(fitted.cost.sum())
