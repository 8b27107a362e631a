"""The outer loop's state: one mixture for each anchor pair, and one for each anchor's delay."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats, Ints
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.noise.variational import Belief, Samples, fit, revive
from ugmm_ros.settings import Settings

PAIR_SIGMAS = (0.7, 2.0, 10.0)  # the K = 3 components at first, in units of noise.sigma
PAIR_WEIGHTS = (0.7, 0.25, 0.05)
DELAY_PRIOR = Mixture(  # in sight, grazed and blocked: an obstacle only ever adds delay
    np.array([0.5, 0.27, 0.23]), np.array([0.0, 0.18, 0.55]), np.array([0.04, 0.12, 0.3])
)
PAIR_PRIOR_SAMPLES = 5.0
DELAY_PRIOR_SAMPLES = 40.0
POOLED_SAMPLES = 50.0  # what the pooled model is worth to a pair; less as that gets its own
SAVED_SAMPLES = 60.0  # what a saved mixture is worth
MAX_POOLED = 2000
REVIVAL_PERIOD = 3  # in refits
OUTLIER_SIGMAS = 30.0  # width of the fixed component, in units of noise.sigma
PINNED = 1e6  # a beta that holds a mean where the prior put it


class NoiseLearner:
    """Keeps the mixtures in `table`, a column for each slot, and refits them.

    With anchors as rows of `Anchors` (and -1 for none), pair (a, b) has slot `pair_slot(a, b)`.
    An anchor's delay has the slot of the pair (b, b), which no measurement can have.
    """

    def __init__(self, anchors: Anchors, settings: Settings, saved: NoiseModel | None) -> None:
        self._anchors = anchors
        self._settings = noise = settings.noise
        count = len(anchors)
        self.delay_slots = self.pair_slot(np.arange(count), np.arange(count))
        # A mean and a graph's bias would trade against each other: the bias gets the job.
        pinned = settings.bias.offset_sigma > 0
        first = Mixture(np.array(PAIR_WEIGHTS), np.zeros(3), noise.sigma * np.array(PAIR_SIGMAS))
        self._pair_prior = self._prior(first, PAIR_PRIOR_SAMPLES, pinned)
        self._delay_prior = self._prior(DELAY_PRIOR, DELAY_PRIOR_SAMPLES, pinned)
        self._pooled = self._pair_prior[[0, 0]]  # of TDOA, and of ranges
        self._beliefs = self._pair_prior[np.zeros((count + 1) * count, int)]
        self._beliefs.put(self.delay_slots, self._delay_prior)
        self._counts = np.zeros(len(self._beliefs), int)
        self._refits = 0
        self._saved: dict[int, Mixture] = {}
        if saved is not None:
            self._load(saved)
        self.table = self._tabulate()

    def pair_slot(self, a: Ints, b: Ints) -> Ints:
        return (a + 1) * len(self._anchors) + b

    def refit(self, pairs: Samples, delays: Samples | None, iterations: int) -> Iterator[None]:
        """Learn from samples grouped by slot. Yields often, so a caller can spread the work."""
        self._refits += 1
        if len(pairs):
            pairs = self._as_method_sees(pairs)
            self._refit_pooled(pairs, iterations)
            yield
            counts = np.bincount(pairs.group)
            slots = np.flatnonzero(counts)
            pooled = self._pooled[self._is_range(slots)].expectation()
            worth = POOLED_SAMPLES**2 / (POOLED_SAMPLES + counts[slots, None])
            prior = self._pair_prior.after_draws(pooled, worth)
            yield from self._refit_slots(pairs, slots, prior, iterations)
        if delays is not None:
            prior = self._delay_prior[np.zeros(len(self.delay_slots), int)]
            yield from self._refit_slots(
                self._as_method_sees(delays), self.delay_slots, prior, iterations
            )
        self.table = self._tabulate()

    def model(self, bias_map: BiasMap | None) -> NoiseModel:
        ids = [*self._anchors.ids.tolist(), NO_ANCHOR]
        known = self._beliefs.expectation()
        mixtures, samples, delays = {}, {}, {}
        for slot in np.flatnonzero(self._counts).tolist():
            a, b = ids[slot // len(self._anchors) - 1], ids[slot % len(self._anchors)]
            mixture = Mixture(known.weights[slot], known.means[slot].copy(), known.sigmas[slot])
            if a == b:
                delays[a] = mixture
            else:
                mixtures[a, b], samples[a, b] = mixture, int(self._counts[slot])
        return NoiseModel(self._anchors, mixtures, samples, delays, bias_map)

    def _prior(self, mixture: Mixture, count: float, pinned: bool) -> Belief:
        """A one-row belief whose expectation is `mixture`, worth `count` samples."""
        mixture = self._with_components(mixture)
        alpha = count * mixture.weights[None]
        beta, nu = alpha.copy(), alpha + 1
        if pinned and len(mixture.weights) > 1:
            beta[0, 0] = PINNED
        return Belief(alpha, beta, mixture.means[None], nu, nu * mixture.sigmas**2)

    def _with_components(self, mixture: Mixture) -> Mixture:
        """`mixture` with as many components as the method has."""
        components = 1 if self._settings.method == "gauss" else len(PAIR_WEIGHTS)
        if len(mixture.weights) == components:
            return mixture
        ones = np.ones(components)
        return Mixture(ones / components, ones * mixture.mean, ones * mixture.std)

    def _load(self, saved: NoiseModel) -> None:
        delays = saved.delays if self._settings.anchor_delays else {}
        for pair, mixture in {**saved.mixtures, **{(i, i): m for i, m in delays.items()}}.items():
            a, b = self._anchors.index(np.array(pair))
            slot = int(self.pair_slot(a, b))
            self._saved[slot] = self._with_components(mixture)
            prior = self._beliefs[[slot]]
            self._beliefs.put([slot], prior.after_draws(self._saved[slot], SAVED_SAMPLES))
            self._counts[slot] = max(saved.samples.get(pair, 1), 1)

    def _as_method_sees(self, samples: Samples) -> Samples:
        """The baselines take the residuals to be exact."""
        if self._settings.method == "ugmm":
            return samples
        return Samples(samples.group, samples.residual, 0 * samples.uncertainty, samples.weight)

    def _is_range(self, slots: Ints) -> Ints:
        return (slots < len(self._anchors)).astype(int)

    def _refit_pooled(self, pairs: Samples, iterations: int) -> None:
        """Fit all pairs as one. A pair's order is arbitrary, so TDOA is made symmetric."""
        some = pairs[:: 1 + len(pairs) // MAX_POOLED]
        kind = self._is_range(some.group)
        sign = np.where(kind | (np.arange(len(some)) % 2), 1.0, -1.0)
        pooled = Samples(kind, sign * some.residual, some.uncertainty, some.weight)
        self._pooled = fit(pooled, self._pair_prior[[0, 0]], self._pooled, iterations)
        is_unheard = self._counts == 0
        is_unheard[self.delay_slots] = False
        unheard = np.flatnonzero(is_unheard)
        self._beliefs.put(unheard, self._pooled[self._is_range(unheard)])

    def _refit_slots(
        self, samples: Samples, slots: Ints, prior: Belief, iterations: int
    ) -> Iterator[None]:
        for row, slot in enumerate(slots.tolist()):
            if slot in self._saved:
                prior.put([row], prior[[row]].after_draws(self._saved[slot], SAVED_SAMPLES))
        group = np.searchsorted(slots, samples.group)
        samples = Samples(group, samples.residual, samples.uncertainty, samples.weight)
        belief = fit(samples, prior, self._beliefs[slots], iterations)
        yield
        if self._refits % REVIVAL_PERIOD == 1:
            belief = revive(samples, prior, belief, iterations)
            yield
        self._beliefs.put(slots, belief)
        self._counts[slots] = np.bincount(group, minlength=len(slots))

    def _tabulate(self) -> Floats:
        """Weights, means and variances as (3, components, slots), with the outlier component."""
        known = self._beliefs.expectation()
        table = np.stack([known.weights.T, known.means.T, known.sigmas.T**2])
        share = self._settings.outlier_share
        if not share or self._settings.method == "gauss":
            return table
        table[0] *= 1 - share
        outlier = np.array([share, 0.0, (OUTLIER_SIGMAS * self._settings.sigma) ** 2])
        return np.concatenate([table, np.tile(outlier[:, None, None], len(self._beliefs))], axis=1)
