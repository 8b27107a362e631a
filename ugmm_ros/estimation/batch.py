"""The paper's bi-level optimization over a whole recording (its section IV-D)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.graph.residuals import learning_samples, reported
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, TRANSLATION, PosePrior
from ugmm_ros.estimation.health import findings
from ugmm_ros.estimation.replay import Progress, Replay
from ugmm_ros.estimation.smoothing.batch_graph import BatchGraph, Posterior, carried_part
from ugmm_ros.estimation.smoothing.chain import ChainFactorization
from ugmm_ros.estimation.smoothing.hindsight import rest_at, with_hindsight
from ugmm_ros.estimation.smoothing.interpolation import trajectory_at
from ugmm_ros.estimation.tracking.floor import CLIMB_M, REST_SIGMA_M, TakeOff, stood_on_floor
from ugmm_ros.estimation.tracking.map_spread import with_spreads
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Anchors, Floats, Pile, Recording
from ugmm_ros.noise.learner import LEVEL_SIGMAS, NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals, Solution, Status, Trajectory, Verdict
from ugmm_ros.settings import Settings

INNER_ITERATIONS = 4
OUTER_ITERATIONS = 15
RISEN_KEYFRAMES = 15  # after a take-off, that tell from which height it was
MAX_SAMPLES = 200_000  # more add nothing to a mixture of three
FORWARD_SHARE = 0.5  # of the time, for the progress bar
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


@dataclass(frozen=True, eq=False)
class Round:
    posterior: Posterior
    noise_model: NoiseModel
    noise_factors: Floats
    loss: float


def solve_batch(
    recording: Recording,
    anchors: Anchors,
    settings: Settings | None = None,
    noise_model: NoiseModel | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The best trajectory and noise model for a recording. `progress` gets the fraction done.

    The online estimator goes first: it screens the data, finds the start and notices faults.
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
    tracker, models = run.tracker, models or run.tracker.models
    settings = models.settings
    name, anchors = run.recording.name or "the recording", models.anchors
    if len(run.steps) < 2 or not any(len(step.frame.uwb) for step in run.steps):
        raise EstimationError(f"{name}: it is too short; record more")
    if settings.solver.start_from == "odometry":
        models.forget_noise()
    losses: list[float] = []
    try:
        with np.errstate(all="ignore"):
            solving = _independent_if_so(run, first_guess(run, models))
            _add_floor(run, solving)
            for found in _rounds(run, solving):
                losses.append(found.loss)
                if len(losses) > 1 and not found.loss < losses[-2]:
                    break
                best = found
                report(len(losses) / settings.solver.max_rounds)
    except np.linalg.LinAlgError as error:
        if not losses:
            raise EstimationError(
                f"{name}: the batch problem is singular ({error}); try `ugmm replay`"
            ) from error
    posterior = best.posterior
    ticks = [tick for tick in run.ticks if tick.t >= run.steps[0].frame.t]
    trajectory = trajectory_at(ticks, solving.steps, posterior, settings)
    _inherit_doubts(trajectory, run)
    has_ranges = tracker.judge.has_ranges
    run.learned |= findings.learned(posterior.belief, tracker.hypothesis.corrections, has_ranges)
    if settings.odometry.learn_noise:
        run.learned["imu_noise_ratio" if models.inertial else "odometry_noise_ratio"] = float(
            best.noise_factors[TRANSLATION.start]
        )
    residuals = Pile(Residuals.empty())
    for segment, fitted in zip(solving.graph.segments, posterior.fitted, strict=True):
        residuals.add(reported(anchors, segment.seen, posterior.states[segment.rows], fitted))
    return run.solution(
        trajectory,
        ticks,
        posterior.belief,
        mode="batch",
        method=settings.noise.method,
        noise_model=best.noise_model,
        residuals=residuals.take(),
        rounds=tuple(losses),
        best_round=losses.index(best.loss),
        calibration=run.learned,
    )


def _rounds(run: Replay, solving: Solving) -> Iterator[Round]:
    """Outer loop, then inner loop, again and again."""
    models, graph, posterior = solving.models, solving.graph, solving.posterior
    settings, noise = models.settings, models.noise
    # Errors that owe nothing to the last moment owe little to the place.
    spread = min(run.tracker.judge.core / (LEVEL_SIGMAS * settings.noise.sigma), 1.0)
    expected = spread, spread if settings.noise.correlation_length else spread / 10
    for index in range(settings.solver.max_rounds):
        # Dead reckoning has used no measurement, so there is none to leave out.
        fitted = index > 0 or settings.solver.start_from != "odometry"
        _refit(graph, noise, posterior, settings.noise.leave_one_out and fitted)
        if settings.odometry.learn_noise:
            graph.noise_factors = np.clip(posterior.noise_factors, *models.motion_noise.how.bounds)
        if settings.noise.learn_level and fitted:
            graph.learn_spreads(posterior, expected)
        solving.posterior = posterior = graph.solve(posterior, INNER_ITERATIONS)
        # A noise level that is free would win by shrinking, unless the states are integrated out.
        loss = posterior.cost + settings.odometry.learn_noise * posterior.log_determinant / 2
        yield Round(posterior, noise.model(posterior.belief.bias_map), graph.noise_factors, loss)


def _refit(
    graph: BatchGraph, noise: NoiseLearner, posterior: Posterior, leave_one_out: bool
) -> None:
    pairs, delays = [], []
    every = 1 + sum(segment.seen.t.size for segment in graph.segments) // MAX_SAMPLES
    parts = zip(graph.segments, posterior.covariances, posterior.fitted, strict=True)
    for segment, covariance, fitted in parts:
        states = posterior.states[segment.rows]
        of_pairs, of_delays = learning_samples(
            segment.seen, states, covariance, fitted, leave_one_out
        )
        pairs.append(of_pairs[np.random.default_rng(0).random(len(of_pairs)) * every < 1])
        delays += [] if of_delays is None else [of_delays]
    samples = Samples.concatenate(pairs), Samples.concatenate(delays) if delays else None
    for _ in noise.refit(*samples, OUTER_ITERATIONS):
        pass


def first_guess(run: Replay, models: Models) -> Solving:
    """The graph over all keyframes of an online pass; solved with wide mixtures, or else by
    dead reckoning."""
    tracker, settings, prior = run.tracker, models.settings, models.first_belief()
    problem = with_hindsight(run.steps, models, "initial_pose" not in tracker.faults)
    known = tracker.belief
    if (spreads := prior.layout.bias_map.spreads) is not None:
        known = with_spreads(known, spreads)
    parts = problem.seen, problem.links, problem.priors, prior, settings.bias.memory
    graph, states = BatchGraph(models.factor, *parts, known.opening), problem.states
    problem.seen.clear()
    if models.inertial:
        graph.noise_groups = models.motion_noise.how.rows
        graph.noise_factors = models.motion_noise.factors()
    if settings.solver.start_from == "odometry":
        point = graph.linearize(states, graph.mean_of(prior), states, with_uwb=False)
        reckoned = graph.laplace(point, ChainFactorization(point.system))
        return Solving(models, graph, problem.steps, reckoned)
    mean, level = graph.mean_of(known), tracker.judge.level
    guess = [graph.linearize(states, mean, states)]  # in a list, so that `solve` can free it
    graph.widen(guess[0].fitted, level, problem.reflected * settings.noise.learn_level)
    posterior = graph.solve(guess.pop(), INNER_ITERATIONS, level**2 / 4)
    if settings.noise.learn_level:  # only now, or a poor first guess would pass for poor UWB
        graph.widen(posterior.fitted, level, 1.0 * (problem.reflected == 0))
        widening = np.concatenate([segment.widening for segment in graph.segments])
        at_start, at_end = widening[:3].any(), widening[-3:].any()
        if tracker.models.inertial and (at_start or at_end):  # garbled, as on the floor
            if at_start:
                rest_at(problem, is_end=False)
            if at_end:
                rest_at(problem, is_end=True)
            posterior = graph.solve(posterior, INNER_ITERATIONS, level**2 / 4)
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
        models.noise.restart(run.tracker.judge.core / LEVEL_SIGMAS)
    other = first_guess(run, models)
    return other if other.graph.correlation(other.posterior.fitted)[0] < 2 * error else solving


def _add_floor(run: Replay, solving: Solving) -> None:
    """Hold the start on the floor, if the robot took off and UWB agrees; and the end, if it has
    landed on the same spot."""
    run.learned.pop("start_on_floor_height_m", None)
    settings, states = solving.models.settings, solving.posterior.states
    take_off = TakeOff(solving.models.anchors, settings)
    took_off = any(step.climb for step in run.steps)
    if solving.models.inertial:
        took_off = take_off.is_shown_by(states)
    if settings.solver.start_from == "odometry" or not took_off:
        return
    first = next(k for k, step in enumerate(run.steps) if step.frame.odometry or step.frame.imu)
    ends = [first, len(states) - 1]
    variances = carried_part(solving.posterior.covariances)[ends, HEIGHT, HEIGHT]
    heights, scale = states.position[ends, 2], run.tracker.hypothesis.corrections.climb(1.0)
    # Reflections on the floor may still bend the track's first part; not so once it is up.
    rests = [
        z - scale * s.climb
        for z, s in zip(states.position[:, 2], run.steps, strict=True)
        if s.climb and scale
    ]
    heights[0] = np.median(rests[:RISEN_KEYFRAMES]) if rests else heights[0]
    stood, landed = map(stood_on_floor, heights, variances, [settings] * 2)
    if not ((stood and scale) or run.steps[-1].used_floor):
        return
    landed &= math.dist(*states.position[ends, :2]) < CLIMB_M and take_off.is_shown_by(states[::-1])
    height = run.learned["start_on_floor_height_m"] = settings.start.rest_height
    covariance = np.diag(np.where(np.arange(OWN_SIZE) == HEIGHT, REST_SIGMA_M**2, 1e12))
    for row in ends[: 1 + landed]:
        resting = states[[row]]
        resting.position[0, 2] = height
        solving.graph.priors.append((row, PosePrior(resting, covariance)))


def _inherit_doubts(trajectory: Trajectory, run: Replay) -> None:
    """What the online pass could not settle by the end holds for the whole track, and a side of
    the anchors that was in doubt stays so."""
    trajectory.covariance[:, :3, :3] += run.tracker.unsettled_doubt()
    rows = np.searchsorted([step.frame.t for step in run.steps], trajectory.t, "right") - 1
    arbiter, last = run.tracker.arbiter, run.steps[-1]
    for k, row in enumerate(rows.tolist()):
        if (doubt := run.steps[row].side_doubt) is not None:
            trajectory.covariance[k, :3, :3] += doubt
        elif arbiter.doubt.flat_site:
            trajectory.covariance[k, :3, :3] += arbiter.height_doubt(last, trajectory.position[k])
    if run.health(0.0).verdict is Verdict.BAD:
        trajectory.status[:] = Status.LOST
