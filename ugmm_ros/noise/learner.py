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
LEVEL_SIGMAS = 1.5  # the spread of all errors, delays included, in units of noise.sigma
PAIR_WEIGHTS = (0.7, 0.25, 0.05)
DELAY_PRIOR = Mixture(  # in sight, grazed and blocked: an obstacle only ever adds delay
    np.array([0.65, 0.2, 0.15]), np.array([0.0, 0.18, 0.55]), np.array([0.04, 0.12, 0.3])
)
LEAST_CLUTTER = 0.3  # the share of its obstacles that the quietest site is still expected to have
PAIR_PRIOR_SAMPLES = 5.0
DELAY_PRIOR_SAMPLES = 150.0  # online, where a track that is still wrong must not bend it
SETTLED_DELAY_SAMPLES = 30.0  # along a whole track that has been solved
POOLED_SAMPLES = 50.0  # what the pooled model is worth to a pair; less as that gets its own
SAVED_SAMPLES = 60.0  # what a saved mixture is worth
MAX_POOLED = 2000
REVIVAL_PERIOD = 3  # in refits
OUTLIER_SIGMAS = 30.0  # width of the fixed component, in units of noise.sigma
PINNED = 1e6  # a beta that holds a mean where the prior put it
TDOA, RANGE, DELAY = range(3)  # the kinds of slot


class NoiseLearner:
    """Keeps the mixtures in `table`, a column for each slot, and refits them.

    A pair gets its slot when it is first heard. Anchors are rows of `Anchors`, and -1 for none.
    An anchor's delay has the slot of the pair (b, b), which no measurement can have.
    """

    def __init__(self, anchors: Anchors, settings: Settings, saved: NoiseModel | None) -> None:
        self._anchors = anchors
        self._settings = noise = settings.noise
        # A mean and a graph's bias would trade against each other: the bias gets the job.
        self._pinned = settings.bias.offset_sigma > 0
        self._delay_samples = DELAY_PRIOR_SAMPLES
        self.expect(noise.sigma)
        self._pooled = self._pair_prior[[0, 0]]  # of TDOA, and of ranges
        self._slots: dict[tuple[int, int], int] = {}
        self._kinds = np.empty(0, np.int64)
        self._beliefs = self._pair_prior[:0]
        self._counts = np.empty(0, np.int64)
        self._refits = 0
        self._saved: dict[int, Mixture] = {}
        self.table = self._tabulate()
        if saved is not None:
            self._load(saved)
        self.table = self._tabulate()

    def expect(self, sigma: float) -> None:
        """From the next refit on, take this in place of `noise.sigma`."""
        first = Mixture(np.array(PAIR_WEIGHTS), np.zeros(3), sigma * np.array(PAIR_SIGMAS))
        self._pair_prior = self._prior(first, PAIR_PRIOR_SAMPLES)
        # Quiet radios vary less in sight, and are in sight more often: clutter makes them noisy.
        share = min(sigma / self._settings.sigma, 1.0)
        weights = DELAY_PRIOR.weights * np.maximum([1.0, share, share], LEAST_CLUTTER)
        sigmas = DELAY_PRIOR.sigmas * [share**0.5, 1.0, 1.0]
        delays = Mixture(weights / weights.sum(), DELAY_PRIOR.means, sigmas)
        self._delay_prior = self._prior(delays, self._delay_samples)
        self._sigma = sigma
        self._outlier_sigma = OUTLIER_SIGMAS * max(sigma, self._settings.sigma)

    def settle(self) -> None:
        """From the next refit on, believe the delays that are met sooner."""
        self._delay_samples = SETTLED_DELAY_SAMPLES
        self.expect(self._sigma)

    def restart(self, sigma: float) -> None:
        """Forget the pairs' mixtures, which were learned along a wrong track."""
        self.expect(sigma)
        self._pooled, pairs = self._pair_prior[[0, 0]], np.flatnonzero(self._kinds != DELAY)
        self._beliefs.put(pairs, self._pair_prior[0 * pairs])
        self.table = self._tabulate()

    def slots(self, a: Ints, b: Ints) -> Ints:
        """The slot of each pair. A new one starts from what all pairs have in common."""
        pairs = list(zip(a.tolist(), b.tolist(), strict=True))
        if None in (slots := list(map(self._slots.get, pairs))):
            new = [pair for pair in dict.fromkeys(pairs) if pair not in self._slots]
            self._slots |= {pair: slot for slot, pair in enumerate(new, len(self._slots))}
            kinds = np.array([DELAY if i == j else RANGE if i < 0 else TDOA for i, j in new])
            fresh = Belief.concatenate([self._pooled, self._delay_prior])[kinds]
            self._beliefs = Belief.concatenate([self._beliefs, fresh])
            self._kinds = np.concatenate([self._kinds, kinds])
            self._counts = np.concatenate([self._counts, 0 * kinds])
            self.table = np.concatenate([self.table, self._tabulate(fresh)], axis=2)
            return self.slots(a, b)
        return np.array(slots, np.int64)

    def refit(self, pairs: Samples, delays: Samples | None, iterations: int) -> Iterator[None]:
        """Learn from samples grouped by slot. Yields often, so a caller can spread the work."""
        self._refits += 1
        if len(pairs):
            self._refit_pooled(self._as_method_sees(pairs), iterations)
            yield
        samples = pairs if delays is None else Samples.concatenate([pairs, delays])
        if len(samples):
            yield from self._refit_slots(self._as_method_sees(samples), iterations)
        self.table = self._tabulate()

    def model(self, bias_map: BiasMap | None) -> NoiseModel:
        ids = [*self._anchors.ids.tolist(), NO_ANCHOR]
        known = self._beliefs.expectation()
        mixtures, samples, delays = {}, {}, {}
        for (row_a, row_b), slot in sorted(self._slots.items()):
            if not self._counts[slot]:
                continue
            a, b = ids[row_a], ids[row_b]
            mixture = Mixture(known.weights[slot], known.means[slot].copy(), known.sigmas[slot])
            if a == b:
                delays[a] = mixture
            else:
                mixtures[a, b], samples[a, b] = mixture, int(self._counts[slot])
        return NoiseModel(self._anchors, mixtures, samples, delays, bias_map)

    def _prior(self, mixture: Mixture, count: float) -> Belief:
        """A one-row belief whose expectation is `mixture`, worth `count` samples."""
        mixture = self._with_components(mixture)
        alpha = count * mixture.weights[None]
        beta, nu = alpha.copy(), alpha + 1
        if self._pinned and len(mixture.weights) > 1:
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
        mixtures = {**saved.mixtures, **{(i, i): m for i, m in delays.items()}}
        a, b = self._anchors.index(np.array(list(mixtures), np.int64).reshape(-1, 2)).T
        for slot, (pair, mixture) in zip(self.slots(a, b).tolist(), mixtures.items(), strict=True):
            self._saved[slot] = self._with_components(mixture)
            prior = self._beliefs[[slot]]
            self._beliefs.put([slot], prior.after_draws(self._saved[slot], SAVED_SAMPLES))
            self._counts[slot] = max(saved.samples.get(pair, 1), 1)

    def _as_method_sees(self, samples: Samples) -> Samples:
        """The baselines take the residuals to be exact."""
        if self._settings.method == "ugmm":
            return samples
        return Samples(samples.group, samples.residual, 0 * samples.uncertainty, samples.weight)

    def _refit_pooled(self, pairs: Samples, iterations: int) -> None:
        """Fit all pairs as one. A pair's order is arbitrary, so TDOA is made symmetric."""
        some = pairs[:: 1 + len(pairs) // MAX_POOLED]
        kind = self._kinds[some.group]
        sign = np.where(kind | (np.arange(len(some)) % 2), 1.0, -1.0)
        pooled = Samples(kind, sign * some.residual, some.uncertainty, some.weight)
        self._pooled = fit(pooled, self._pair_prior[[0, 0]], self._pooled, iterations)
        unheard = np.flatnonzero((self._counts == 0) & (self._kinds != DELAY))
        self._beliefs.put(unheard, self._pooled[self._kinds[unheard]])

    def _refit_slots(self, samples: Samples, iterations: int) -> Iterator[None]:
        counts = np.bincount(samples.group)
        slots = np.flatnonzero(counts)
        is_delay = self._kinds[slots] == DELAY
        pooled = self._pooled[self._kinds[slots] * ~is_delay].expectation()
        worth = POOLED_SAMPLES**2 / (POOLED_SAMPLES + counts[slots, None])
        prior = self._pair_prior.after_draws(pooled, worth)
        prior.put(is_delay, self._delay_prior)
        for row, slot in enumerate(slots.tolist()):
            if slot in self._saved:
                prior.put([row], prior[[row]].after_draws(self._saved[slot], SAVED_SAMPLES))
        group = (np.cumsum(counts > 0) - 1)[samples.group]
        samples = Samples(group, samples.residual, samples.uncertainty, samples.weight)
        belief = fit(samples, prior, self._beliefs[slots], iterations)
        yield
        if self._refits % REVIVAL_PERIOD == 1:
            belief = revive(samples, prior, belief, iterations)
            yield
        self._beliefs.put(slots, belief)
        self._counts[slots] = counts[slots]

    def _tabulate(self, beliefs: Belief | None = None) -> Floats:
        """Weights, means and variances as (3, components, slots), with the outlier component."""
        known = (beliefs or self._beliefs).expectation()
        table = np.stack([known.weights.T, known.means.T, known.sigmas.T**2])
        share = self._settings.outlier_share
        if not share or self._settings.method == "gauss":
            return table
        table[0] *= 1 - share
        outlier = np.array([share, 0.0, self._outlier_sigma**2])
        return np.concatenate([table, np.tile(outlier[:, None, None], table.shape[2])], axis=1)
