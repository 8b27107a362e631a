"""Lets poses and faults compete for the last seconds of data."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import core_spread, spread, wrap, yaw_of
from ugmm_ros.estimation.motion.hypothesis import Corrections, Drive
from ugmm_ros.estimation.motion.sighter import COASTING_M_S
from ugmm_ros.estimation.rivals import fit
from ugmm_ros.estimation.rivals.explanations import Explainer, Guess
from ugmm_ros.estimation.rivals.sampling import Evidence, gather
from ugmm_ros.estimation.rivals.site import Site, anchor_errors
from ugmm_ros.estimation.tracking.floor import height_after
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Bools, Floats
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE
from ugmm_ros.noise.learner import LEVEL_SIGMAS
from ugmm_ros.settings import Settings

DECISIVE = 8.0  # nats by which an explanation rules another out
PLACES = 3  # that a search of the site passes on
LEAST_LOOKS = 4.0  # before a fault is considered
MOST_SCALE, MOST_CREEP = 3.5, 0.6  # beyond these, the odometry has failed
FLOOR_NATS = 1.5  # in favour of the side of the anchors where the floor is
SAME_SIGMAS, SAME_YAW_RAD = 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Explanation:
    """A fitted candidate. `position` is the body's at the newest keyframe, `start` at the first."""

    guess: Guess
    corrections: Corrections
    is_admissible: bool  # whether it may be adopted, however well it fits
    evidence: float
    misfit: float
    core: float
    tail: float  # the sigma that the larger residuals ask for
    position: Floats
    start: Floats
    ages: Floats  # of the knots
    covariance: Floats  # of `position`
    yaw: float
    terms: Floats
    sigmas: Floats  # of the terms

    @property
    def fault(self) -> str:
        return self.guess.fault

    def at(self, age: float) -> Floats:
        """Where the body was so long ago, if no odometry led it."""
        return np.array([np.interp(age, self.ages, axis) for axis in self.guess.knots.T])

    def is_at(self, position: Floats, yaw: float | None, blur: Floats) -> bool:
        """Whether a pose is this one, within a covariance `blur` beyond its own."""
        away = position - self.position
        distance = away @ np.linalg.solve(self.covariance + blur, away)
        turned = 0.0 if yaw is None else abs(wrap(yaw - self.yaw))
        gate = max(SAME_YAW_RAD, SAME_SIGMAS * self.sigmas[fit.YAW])
        return bool(distance < SAME_SIGMAS**2 and turned < gate)


@dataclass(frozen=True, eq=False)
class Ranking:
    """`own` is the explanation that began at the estimate, if there was one."""

    ranked: list[Explanation]
    own: Explanation | None
    looks: float
    site: Site


def examine(
    steps: Sequence[Step], drive: Drive, models: Models, level: float, search: bool, accused: Bools
) -> Generator[None, None, Ranking | None]:
    """With `search`, the body is looked for all over the site. None if UWB fixes no position.

    `accused` marks the anchors that their records have misplaced.
    """
    settings, held = models.settings, steps[-1].hypothesis.corrections
    evidence = gather(steps, drive, held, settings)
    if evidence is None:
        return None
    site = Site(held.points(models.anchors, evidence.anchors), settings)
    if not site.is_fixed_by(evidence.sample, len(models.anchors)):
        return None
    contest = _Contest(evidence, site, held, models, level)
    guesses = _own_guesses(steps, evidence, site, settings)
    yaw = guesses[0].yaw if guesses else site.bearing(evidence.sample.b[0])
    yaws = yaw + np.arange(4) * (math.pi / 2)
    yaws = yaws[: 1 if evidence.path is None else 4]
    if search or not guesses:
        places = yield from contest.places()
        knots = np.ones((len(evidence.ages), 1))
        guesses += [Guess(held, knots * place, yaw, None) for place in places for yaw in yaws]
    elif not steps[-1].hypothesis.yaw_known:
        guesses += [replace(guesses[0], yaw=yaw, ranges=None) for yaw in yaws[1:]]
    ranked = yield from contest.run(guesses, 6 if len(guesses) > 3 else 4)
    own = ranked[0] if steps[-1].state is not None else None
    best = max(ranked, key=lambda explanation: explanation.evidence)
    if site.is_flat:
        guess = replace(
            best.guess,
            knots=best.guess.knots + site.mirrored(best.position) - best.position,
            height=None,
        )
        if evidence.path is None:
            guess = replace(guess, knots=site.mirrored(best.guess.knots))
        ranked += yield from contest.run([guess], 6)
    if settings.solver.watchdog and evidence.looks >= LEAST_LOOKS and own is not None:
        start, explainer = best.guess, contest.explainer
        # An anchor that is elsewhere misleads this fit more than it does the estimate.
        settled = start if search else guesses[0]
        errors = contest.anchor_errors(settled)
        guesses = [start, *explainer.anchor_faults(settled, errors, accused[evidence.anchors])]
        if any(step.node and step.node.disturbance for step in steps):
            guesses += explainer.slips(start)
        thorough = search or best.tail > 1.5 * expected_misfit(
            LEVEL_SIGMAS * settings.noise.sigma, settings
        )
        for known in (held, Corrections())[: 1 + bool(held.faults)]:
            start = replace(start, corrections=known)
            guesses += [start] * (known is not held)
            clock_s = steps[-1].frame.arrival_offset_s
            guesses += explainer.small_faults(start, clock_s)
            if thorough:
                guesses += explainer.large_faults(start, yaws)
                guesses += contest.likeliest(list(explainer.swaps(start, errors)))
        ranked += yield from contest.run(guesses, 6 if thorough else 4, best.evidence)
    ranked.sort(key=lambda explanation: -explanation.evidence)
    return Ranking(ranked, own, evidence.looks, site)


def expected_misfit(level: float, settings: Settings) -> float:
    """Of a right explanation, which knows nothing of the anchors' biases."""
    return math.hypot(level, 1.4 * settings.bias.offset_sigma, 1.4 * settings.bias.map_sigma)


def _own_guesses(
    steps: Sequence[Step], evidence: Evidence, site: Site, settings: Settings
) -> list[Guess]:
    """The estimate; and it with true ranges, or taken off from the floor."""
    newest = steps[-1]
    if newest.state is None or newest.node is None:
        return []
    held, belief = newest.hypothesis, newest.node.belief
    knots = np.tile(newest.state.position, (len(evidence.ages), 1))
    if evidence.path is None or newest.drive is Drive.ODOMETRY:
        solved = [(newest.frame.t - s.frame.t, *s.state.position[0]) for s in steps if s.state]
        age, *axes = np.array(solved[::-1]).T
        knots = np.stack([np.interp(evidence.ages, age, axis) for axis in axes], axis=1)
        if evidence.path is not None:
            knots -= (
                held.corrections.step(evidence.path, -evidence.ages) @ newest.state.rotation[0].T
            )
    ranges = [belief.term(belief.layout.first_weight + k)[0] for k in (RANGE_OFFSET, RANGE_SCALE)]
    own = Guess(held.corrections, knots, float(yaw_of(newest.state.rotation[0])), np.array(ranges))
    guesses = [own]
    if (evidence.sample.a < 0).any():
        guesses.append(replace(own, ranges=None))
    climb = newest.climb and held.corrections.climb(newest.climb)
    if newest.used_floor:
        height = knots[0, 2], 2 * math.sqrt(newest.node.position_covariance()[2, 2])
        guesses.insert(0, replace(own, height=height))
    elif climb and evidence.path is not None and held.on_floor is None:
        height = height_after(climb, settings)
        guesses.append(
            replace(own, knots=knots + np.array([0, 0, height[0] - knots[0, 2]]), height=height)
        )
    return guesses


class _Contest:
    def __init__(
        self, evidence: Evidence, site: Site, held: Corrections, models: Models, level: float
    ) -> None:
        self.explainer = Explainer(evidence, site, held, models.anchors, models.settings)
        self._evidence, self._site, self._held, self._level = evidence, site, held, level
        bias = math.hypot(models.settings.bias.offset_sigma, models.settings.bias.map_sigma)
        self._fitter = fit.Fitter(
            evidence.sample, evidence.ages, 0.7 * level, len(site.points), bias + fit.FIXED
        )
        self._expected = expected_misfit(level, models.settings)
        self._start = models.settings.start

    def places(self) -> Generator[None, None, list[Floats]]:
        """Where the newest rows put a body that stands still: the best few, and a mirror image."""
        site, sample = self._site, self._evidence.sample
        count = max(int((sample.age < 1.0).sum()), 4 * len(site.points))
        rows = sample[-min(count, 48) :]
        found = site.candidates(site.seeds()[:, None])
        found.sign[:] = self._held.sign
        rows = replace(rows, body=rows.body * [0, 0, 1], arm=rows.arm * [0, 0, 1])  # at any yaw
        fits = yield from fit.Fitter(rows, np.zeros(1), self._level).fit(found, 7)
        places: list[Floats] = []
        for place in found.knots[np.argsort(-fits.evidence), 0]:
            if all(math.dist(place, other) > 5 * self._level for other in places):
                places.append(place)
        mirrored = site.mirrored(places[0])
        is_new = all(math.dist(mirrored, other) > 5 * self._level for other in places[:PLACES])
        return places[:PLACES] + [mirrored] * is_new

    def anchor_errors(self, guess: Guess) -> Floats:
        """How much too far each anchor has lately read, for a body where `guess` has it."""
        found, sample = self.explainer.candidates([guess]), self._evidence.sample
        later = slice(len(sample) // 3, None)
        residual = self._fitter.residuals(found)[0]
        return anchor_errors(sample[later], residual[later], len(self._site.points))

    def likeliest(self, guesses: list[Guess]) -> list[Guess]:
        """Of swaps, the few that fit best with no fitting."""
        if not guesses:
            return []
        found = self.explainer.candidates([replace(guesses[0], fault="")])[
            np.zeros(len(guesses), int)
        ]
        for points, guess in zip(found.points, guesses, strict=True):
            points[list(guess.anchors)] = points[list(guess.anchors[::-1])]
        residual = self._fitter.residuals(found)
        losses = fit.loss(residual, self._evidence.sample.weight, float(spread(residual).min()))
        return [guesses[row] for row in np.argsort(losses)[:PLACES].tolist()]

    def run(
        self, guesses: list[Guess], iterations: int, bar: float = -math.inf
    ) -> Generator[None, None, list[Explanation]]:
        """Halfway, all but the first are given up that trail far behind the best, or `bar`."""
        if not guesses:
            return []
        found = self.explainer.candidates(guesses)
        true_ranges, sigmas = [guess.ranges is None for guess in guesses], found.sigmas.copy()
        found.sigmas[true_ranges, fit.RANGE_OFFSET :] = fit.FIXED  # until the pose has settled
        fits = yield from self._fitter.fit(found, iterations // 2)
        found.sigmas[:] = sigmas
        behind = max(bar, fits.evidence.max()) - fits.evidence - found.penalty + found.penalty.min()
        kept = np.flatnonzero((behind < 3 * DECISIVE) | (np.arange(len(found)) == 0))
        found, guesses = found[kept], [guesses[row] for row in kept.tolist()]
        fits = yield from self._fitter.fit(found, iterations - iterations // 2)
        return [self._read(guess, found[k : k + 1], fits[k]) for k, guess in enumerate(guesses)]

    def _has_moved(self, anchor: int, found: fit.Candidates, residual: Floats) -> bool:
        """An anchor that is elsewhere disagrees by much, wherever it was lately heard from.

        If it reads too far it may be only blocked, but then its errors scatter.
        """
        sample, unmoved, count = self._evidence.sample, found[[0]], len(self._site.points)
        unmoved.points[0, anchor] -= found.terms[0, fit.SHIFT]
        unmoved.biases[:] = 0.0
        before, later = (
            self._fitter.residuals(unmoved)[0],
            np.arange(len(sample))[len(sample) // 3 :],
        )
        errors = [
            anchor_errors(sample[k], before[k], count)[anchor] for k in np.array_split(later, 2)
        ]
        sizes, own = np.abs(errors) / self._expected, (sample.a == anchor) | (sample.b == anchor)
        if self._evidence.looks < 4 * LEAST_LOOKS or sizes.min() < 1 or sizes.mean() < 2:
            return False
        if self._evidence.path is None and sizes.min() < 5:  # a free track bends to any anchor
            return False
        mine, others = (residual[later][rows[later]] for rows in (own, ~own))
        if not (len(mine) and len(others)):
            return False
        return bool(min(errors) < 0 or spread(mine) < 1.4 * spread(others) or sizes.min() > 6)

    def _read(self, guess: Guess, found: fit.Candidates, fits: fit.Fits) -> Explanation:
        corrections, yaw = self.explainer.corrections(guess, found)
        (knots,), (terms,), path = found.knots, found.terms, self._evidence.path
        first = knots[-1] - terms[fit.CREEP] * self._evidence.ages[-1]
        first = first if path is None else first + found.matrix[0] @ path[-1]
        above = abs(first[2] - self._start.rest_height) / self._site.radius
        odds = FLOOR_NATS * math.tanh(above) * self._start.on_floor
        if guess.fault == "anchor":
            is_admissible = guess.is_accused and self._evidence.path is not None
            is_admissible |= self._has_moved(guess.anchors[0], found, fits.residual)
        else:
            is_slow = math.hypot(*corrections.creep) < MOST_CREEP * COASTING_M_S
            is_admissible = is_slow and 1 / MOST_SCALE < corrections.scale < MOST_SCALE
        return Explanation(
            replace(guess, knots=knots, yaw=yaw, ranges=terms[fit.RANGE_OFFSET :]),
            corrections,
            is_admissible,
            float(fits.evidence) - odds,
            float(fits.misfit),
            float(core_spread(fits.residual)),
            float(np.sort(np.abs(fits.residual))[4 * len(fits.residual) // 5]) / 1.28,
            knots[0],
            first,
            self._evidence.ages,
            fits.covariance[fit.NOW, fit.NOW],
            yaw,
            terms,
            np.sqrt(fits.covariance.diagonal()[: fit.TERMS]),
        )
