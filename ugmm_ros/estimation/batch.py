"""The paper's bi-level optimization over a whole recording (its section IV-D)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.aids.smoothing import AidFactors
from ugmm_ros.estimation.graph.residuals import learning_samples, reported
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, TRANSLATION, PosePrior
from ugmm_ros.estimation.health import findings
from ugmm_ros.estimation.health.status import Inputs
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.hypothesis import Step
from ugmm_ros.estimation.replay import Progress, Replay, Track
from ugmm_ros.estimation.smoothing.batch_graph import BatchGraph, Posterior
from ugmm_ros.estimation.smoothing.chain import ChainFactorization
from ugmm_ros.estimation.smoothing.hindsight import with_hindsight
from ugmm_ros.estimation.smoothing.interpolation import integrities, trajectory_at
from ugmm_ros.estimation.smoothing.tether import Tether
from ugmm_ros.estimation.tracking.models import SIGMA_FACTOR, Models
from ugmm_ros.measurements import Anchors, Pile, Recording
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals, Solution
from ugmm_ros.settings import Settings

INNER_ITERATIONS = 4
OUTER_ITERATIONS = 15
MAX_SAMPLES = 200_000  # more add nothing to a mixture of three
FORWARD_SHARE = 0.5  # of the time, for the progress bar
OF_FILTER = 0.3  # of the filter's variance: what the graph leaves out of errors that last
FIRST_WIDENING_M = 0.1
# A track that discounts its measurements lags enough to correlate their residuals up to this.
APPARENT_CORRELATION = 0.35
TELLING_LOOKS = 4.0  # the extent of a track that shows it: at rest, any error seems white


@dataclass(eq=False)
class Solving:
    """A graph, with the states and covariances that its next round learns from."""

    models: Models
    graph: BatchGraph
    steps: list[Step]
    posterior: Posterior


def solve_batch(
    recording: Recording,
    anchors: Anchors,
    settings: Settings | None = None,
    noise_model: NoiseModel | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The best trajectory and noise model for a recording. `progress` gets the fraction done.

    The online estimator goes first: it screens the data, and decides between the hypotheses.
    """
    settings, report = settings or Settings(), progress or (lambda _: None)
    run = Replay(
        recording, anchors, settings, noise_model, lambda x: report(FORWARD_SHARE * x), "batch"
    )
    del recording  # which frees it, unless the caller keeps it
    return smoothed(run, report=lambda x: report(FORWARD_SHARE + (1 - FORWARD_SHARE) * x))


def smoothed(
    run: Replay, models: Models | None = None, report: Progress = lambda _: None
) -> Solution:
    """The batch solution that follows an online pass. It goes on learning `models`, which are
    that pass's own unless others are given."""
    models, name = models or run.tracker.models, run.name
    settings, losses = models.settings, list[float]()
    if len(run.records) < 2 or not any(len(record.frame.uwb) for record in run.records):
        raise EstimationError(f"{name}: it is too short; record more")
    if settings.solver.start_from == "odometry":
        models.forget_noise()
    try:
        with np.errstate(all="ignore"):
            solving = _independent_if_so(run, first_guess(run, models))
            for loss in _rounds(solving):
                losses.append(loss)
                if len(losses) > 1 and not loss < losses[-2]:
                    break
                posterior, best, factors = solving.posterior, loss, solving.graph.noise_factors
                noise_model = solving.models.noise.model(posterior.belief.bias_map)
                report(len(losses) / settings.solver.max_rounds)
            graph, solving.posterior = solving.graph, posterior
            graph.tether = None  # it is no evidence
            posterior = replace(posterior, covariances=graph.solve(posterior, 0).covariances)
    except np.linalg.LinAlgError as error:
        if not losses:
            text = f"{name}: the batch problem is singular ({error}); try `ugmm replay`"
            raise EstimationError(text) from error
    held = solving.steps[-1].hypothesis
    run.learned |= findings.learned(posterior.belief, held, run.tracker.models.has_ranges)
    if settings.odometry.learn_noise:
        run.learned[findings.NOISE_RATIOS[models.inertial]] = float(factors[TRANSLATION.start])
    residuals = Pile(Residuals.empty())
    for part, fitted in zip(solving.graph.segments, posterior.fitted, strict=True):
        residuals.add(reported(models.anchors, part.seen, posterior.states[part.rows], fitted))
    found = track(run, solving, posterior), (residuals.take(), noise_model)
    solution = run.solution("batch", settings, *found)
    return replace(solution, rounds=tuple(losses), best_round=losses.index(best))


def track(run: Replay, solving: Solving, posterior: Posterior) -> Track:
    """At the times of the online pass."""
    ticks = [tick for tick in run.ticks if tick.t >= run.records[0].frame.t]
    monitor, settings = run.tracker.monitor, solving.models.settings
    inputs = Inputs(True, True, run.health(0.0).findings, steers=False)
    kept = OF_FILTER * bool(settings.noise.correlation_length)
    integrity = integrities(run.records, solving.steps, posterior, monitor, kept)
    trajectory, states = trajectory_at(ticks, solving.steps, posterior, integrity, settings, inputs)
    return trajectory, Counter(states)


def _rounds(solving: Solving) -> Iterator[float]:
    """Outer loop, then inner loop, again and again. Yields the loss."""
    models, graph, posterior = solving.models, solving.graph, solving.posterior
    settings = models.settings
    # Errors that owe nothing to the last moment owe little to the place.
    spread = min(SIGMA_FACTOR * models.level.sigma / settings.noise.sigma, 1.0)
    expected = spread, spread if settings.noise.correlation_length else spread / 10
    models.noise.settle()
    bounds = links.IMU_BOUNDS if models.inertial else links.ODOMETRY_BOUNDS
    for index in range(settings.solver.max_rounds):
        # Dead reckoning has used no measurement, so there is none to leave out.
        fitted = index > 0 or settings.solver.start_from != "odometry"
        _refit(graph, models.noise, posterior, settings.noise.leave_one_out and fitted)
        if settings.odometry.learn_noise:
            graph.noise_factors = np.clip(posterior.noise_factors, *bounds)
        if settings.noise.learn_level and fitted:
            graph.learn_spreads(posterior, expected)
        solving.posterior = posterior = graph.solve(posterior, INNER_ITERATIONS)
        # A noise level that is free would win by shrinking, unless the states are integrated out.
        yield posterior.cost + settings.odometry.learn_noise * posterior.log_determinant / 2


def _refit(graph: BatchGraph, noise: NoiseLearner, posterior: Posterior, leaving: bool) -> None:
    pairs, delays = [], []
    every = 1 + sum(segment.seen.t.size for segment in graph.segments) // MAX_SAMPLES
    parts = zip(graph.segments, posterior.covariances, posterior.fitted, strict=True)
    for segment, covariance, fitted in parts:
        states = posterior.states[segment.rows]
        of_pairs, of_delays = learning_samples(segment.seen, states, covariance, fitted, leaving)
        pairs.append(of_pairs[np.random.default_rng(0).random(len(of_pairs)) * every < 1])
        delays += [] if of_delays is None else [of_delays]
    of_delays = Samples.concatenate(delays) if delays else None
    list(noise.refit(Samples.concatenate(pairs), of_delays, OUTER_ITERATIONS))


def first_guess(run: Replay, models: Models) -> Solving:
    """The graph over all keyframes of an online pass; solved with wide mixtures, or else by
    dead reckoning."""
    settings, prior = models.settings, models.first_belief()
    problem = with_hindsight(run, models)
    parts = problem.seen, problem.links, problem.priors, prior, settings.bias.memory
    graph, states = BatchGraph(models.factor, *parts, AidFactors(run.records)), problem.states
    problem.seen.clear()
    if models.inertial:
        graph.noise_groups = links.IMU_GROUPS
        graph.noise_factors = links.IMU_FACTORS[links.IMU_GROUPS]
    if settings.solver.start_from == "odometry":
        point = graph.linearize(states, prior.holding(graph.heard).mean, states, with_uwb=False)
        reckoned = graph.laplace(point, ChainFactorization(point.system))
        return Solving(models, graph, problem.steps, reckoned)
    learned = run.tracker.belief.holding(graph.heard)
    if settings.noise.correlation_length:  # or else the filter's model is not the graph's
        graph.tether = Tether(learned, states.position[:, 2], problem.height_variances)
    guess = [graph.linearize(states, learned.mean, states)]
    posterior = graph.solve(guess.pop(), INNER_ITERATIONS, FIRST_WIDENING_M**2)  # which frees it
    if (heights := run.tracker.heights).took_off:
        state, is_height = posterior.states[[0]], np.arange(OWN_SIZE) == HEIGHT
        variance = posterior.covariances[0][0, HEIGHT, HEIGHT]
        state.position[0, 2], variance = heights.of_take_off(state.position[0, 2], variance)
        graph.priors.append((0, PosePrior(state, np.diag(np.where(is_height, variance, 1e12)))))
    if settings.noise.blur:
        graph.blur(posterior, settings.noise.blur)
    return Solving(models, graph, problem.steps, posterior)


def _independent_if_so(run: Replay, solving: Solving) -> Solving:
    """The paper's independent errors, if a track that assumes them leaves white residuals."""
    noise = solving.models.settings.noise
    extent = np.linalg.norm(np.ptp(solving.posterior.states.position, axis=0))
    if not (noise.learn_correlation and 0 < TELLING_LOOKS * noise.correlation_length < extent):
        return solving
    apparent, error = solving.graph.correlation(solving.posterior.fitted)
    if max(apparent - error, 2 * error) > APPARENT_CORRELATION:  # or there is too little to tell
        return solving
    models = solving.models.independent()
    if noise.learn_level:
        models.noise.restart(SIGMA_FACTOR * models.level.sigma)
    other = first_guess(run, models)
    return other if other.graph.correlation(other.posterior.fitted)[0] < 2 * error else solving
