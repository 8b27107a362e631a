"""The paper's bi-level optimization over a whole recording (its section IV-D)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.graph.motion_factor import NOISE_FACTOR_RANGE, Drive
from ugmm_ros.estimation.graph.residuals import learning_samples, reported
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, PosePrior
from ugmm_ros.estimation.graph.uwb_factor import UwbFactor
from ugmm_ros.estimation.replay import Progress, Replay
from ugmm_ros.estimation.smoothing.batch_graph import BatchGraph, Posterior
from ugmm_ros.estimation.smoothing.chain import ChainFactorization
from ugmm_ros.estimation.smoothing.hindsight import Problem, with_hindsight
from ugmm_ros.estimation.smoothing.interpolation import trajectory_at
from ugmm_ros.estimation.tracking.anchor_audit import AnchorAudit
from ugmm_ros.estimation.tracking.floor import REST_SIGMA_M
from ugmm_ros.measurements import Anchors, Recording
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals, Solution
from ugmm_ros.settings import Settings

INNER_ITERATIONS = 4
OUTER_ITERATIONS = 15
MAX_SAMPLES = 200_000  # more add nothing to a mixture of three
FORWARD_SHARE = 0.5  # of the time, for the progress bar


@dataclass(frozen=True, eq=False)
class Round:
    posterior: Posterior
    noise_model: NoiseModel
    noise_factor: float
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
    run = Replay(recording, anchors, settings, noise_model, lambda x: report(FORWARD_SHARE * x))
    steps = run.journal.steps
    if len(steps) < 2:
        raise EstimationError(f"{recording.name or 'the recording'}: it is too short; record more")
    problem = with_hindsight(steps, settings)
    factor = run.tracker.factor
    if settings.solver.start_from == "odometry":
        factor.noise = NoiseLearner(anchors, settings, noise_model)
    seen = [
        step.frame.sightings(drive is not Drive.COAST, novelty, settings)
        for step, drive, novelty in zip(steps, problem.drives, problem.novelties, strict=True)
    ]
    graph = BatchGraph(
        factor,
        seen,
        problem.links,
        problem.priors,
        run.tracker.first_calibration,
        settings.motion.planar,
        settings.bias.memory,
    )
    losses: list[float] = []
    try:
        with np.errstate(all="ignore"):
            start = _first_guess(run, graph, problem)
            for found in _rounds(graph, factor, start, settings):
                losses.append(found.loss)
                if len(losses) > 1 and not found.loss < losses[-2]:
                    break
                best = found
                report(
                    FORWARD_SHARE + (1 - FORWARD_SHARE) * len(losses) / settings.solver.max_rounds
                )
    except np.linalg.LinAlgError as error:
        if not losses:
            raise EstimationError(
                f"{recording.name or 'the recording'}: the batch problem is singular ({error}); "
                "try `ugmm replay`"
            ) from error
    learned = best.posterior.calibration.summary() | run.tracker.floor.summary()
    if settings.odometry.learn_noise:
        learned["odometry_noise_ratio"] = best.noise_factor
    residuals = _review(run, graph, best.posterior, problem)
    ticks, trajectory = trajectory_at(run.journal, problem.drives, best.posterior, settings)
    return run.solution(
        trajectory,
        ticks,
        mode="batch",
        noise_model=best.noise_model,
        residuals=residuals,
        rounds=tuple(losses),
        best_round=losses.index(best.loss),
        calibration=learned,
    )


def _rounds(
    graph: BatchGraph, factor: UwbFactor, posterior: Posterior, settings: Settings
) -> Iterator[Round]:
    """Outer loop, then inner loop, again and again."""
    for index in range(settings.solver.max_rounds):
        # Dead reckoning has used no measurement, so there is none to leave out.
        fitted = index > 0 or settings.solver.start_from != "odometry"
        _refit(graph, factor, posterior, settings.noise.leave_one_out and fitted)
        if settings.odometry.learn_noise:
            graph.noise_factor = float(np.clip(posterior.noise_factor, *NOISE_FACTOR_RANGE))
        posterior = graph.solve(posterior, INNER_ITERATIONS)
        # A noise level that is free would win by shrinking, unless the states are integrated out.
        loss = posterior.cost + settings.odometry.learn_noise * posterior.log_determinant / 2
        model = factor.noise.model(posterior.calibration.bias_map)
        yield Round(posterior, model, graph.noise_factor, loss)


def _refit(graph: BatchGraph, factor: UwbFactor, posterior: Posterior, leave_one_out: bool) -> None:
    pairs, delays = [], []
    for rows, seen, fitted in zip(graph.blocks, graph.seen, posterior.fitted, strict=True):
        states, covariance = posterior.states[rows], posterior.covariance[rows]
        of_pairs, of_delays = learning_samples(
            factor, seen, states, covariance, fitted, leave_one_out
        )
        pairs.append(of_pairs)
        delays += [] if of_delays is None else [of_delays]
    samples = Samples.concatenate(pairs)
    if len(samples) > MAX_SAMPLES:
        samples = samples[np.random.default_rng(0).integers(len(samples), size=MAX_SAMPLES)]
    for _ in factor.noise.refit(
        samples, Samples.concatenate(delays) if delays else None, OUTER_ITERATIONS
    ):
        pass


def _first_guess(run: Replay, graph: BatchGraph, problem: Problem) -> Posterior:
    """The states and covariances that the first round learns from. Adds the floor's clue."""
    states, tracker = problem.states, run.tracker
    if run.settings.solver.start_from == "odometry":
        point = graph.linearize(states, tracker.first_calibration, states, with_uwb=False)
        return graph.laplace(point, ChainFactorization(point.system))
    start = graph.linearize(states, tracker.calibration, states)
    posterior = graph.solve(start, INNER_ITERATIONS, widening=run.settings.noise.sigma**2 / 2)
    steps, floor = run.journal.steps, tracker.floor
    row = next((k for k, step in enumerate(steps) if step.frame.position is not None), 0)
    floor.was_used = floor.took_off and floor.agrees(posterior.states.position[row, 2])
    if floor.was_used:
        resting, sigmas = posterior.states[[row]], np.full(OWN_SIZE, np.inf)
        resting.position[0, 2], sigmas[HEIGHT] = floor.rest_height, REST_SIGMA_M
        graph.priors.append((row, PosePrior(resting, sigmas)))
    return posterior


def _review(run: Replay, graph: BatchGraph, posterior: Posterior, problem: Problem) -> Residuals:
    """Judge the anchors by the final trajectory rather than the online one; gather residuals."""
    anchors = run.tracker.factor.anchors
    audit, residuals = AnchorAudit(anchors, 3 * run.settings.noise.sigma), []
    for rows, seen, fitted in zip(graph.blocks, graph.seen, posterior.fitted, strict=True):
        audit.add(seen, fitted)
        residuals.append(reported(anchors, seen, posterior.states[rows], fitted))
    run.journal.note(audit.warnings)
    if problem.start_was_wrong:
        run.journal.warnings["start"] = (
            "UWB contradicts the initial pose, so it was not used; check it"
        )
    return Residuals.concatenate(residuals)
