"""The paper's simulations (its sections V-A and V-B), with the literal method."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from benchmarks.common import PAPER, in_parallel, print_table
from ugmm_ros.estimation.batch import first_guess, smoothed
from ugmm_ros.estimation.graph.residuals import range_covariance
from ugmm_ros.estimation.graph.state import BIAS, States
from ugmm_ros.estimation.replay import Replay
from ugmm_ros.estimation.smoothing.interpolation import trajectory_at
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.variational import Samples
from ugmm_ros.simulation.paper import LEVER_ARM, STEPS, paper_problem

SEEDS = 20
ROUNDS = 30
METHODS = ("gauss", "cgmm", "ugmm")
REPORTED = {1: "41.1% / 34.8%", 2: "41.1% / 34.8%", 3: "32.0% / 19.9%"}
DELTAS = (1.0, 0.1, 0.5, 1.5, 1.9)


def _divergence(problem, mixtures):
    return np.mean([true.kl_divergence(mixtures[pair]) for pair, true in problem.noise.items()])


def _errors_cm(trajectory, problem):
    truth = problem.truth
    true = np.column_stack([np.interp(trajectory.t, truth.t, x) for x in truth.position.T])
    offset = np.linalg.norm((trajectory.position - true).mean(axis=0))
    return 100 * ugmm.evaluate(trajectory, truth).rmse_m, 100 * offset


def _given_the_mixtures(run, models, problem):
    """The most likely track under the true noise, reached through wider mixtures."""
    start, noise = first_guess(run, models), models.noise
    slots = noise.slots(*problem.anchors.index(np.array(list(problem.noise))).T)
    true = np.array([(m.weights, m.means, m.sigmas**2) for m in problem.noise.values()])
    noise.table, found = true[slots.argsort()].transpose(1, 2, 0), start.posterior
    for widening_m in (0.4, 0.2, 0.1, 0.05, 0.0):
        found = start.graph.solve(found, 6, widening_m**2)
    ticks = [tick for tick in run.ticks if tick.t >= run.steps[0].frame.t]
    trajectory = trajectory_at(ticks, start.steps, found, models.settings)
    return replace(trajectory, t=trajectory.t - run.stamp_shifts(ticks))


def _problem(dimensions, seed, *cell):
    """For each of `NAMES`: the RMSE in cm, and the constant offset that is part of it.

    The literal methods start from dead reckoning, so the default's online pass serves them too.
    """
    problem = paper_problem(dimensions, seed, *cell)
    default = ugmm.Settings().updated(problem.parameters)
    literal = ugmm.read_settings(PAPER).updated({**problem.parameters, "solver.max_rounds": ROUNDS})
    run = Replay(problem.recording, problem.anchors, default, None, None)

    def models(method):
        return Models(problem.anchors, literal.updated({"noise.method": method}), None)

    tracks = [smoothed(run, each).trajectory for each in (*map(models, METHODS), None)]
    tracks.append(_given_the_mixtures(run, models("ugmm"), problem))
    return [_errors_cm(track, problem) for track in tracks]


def problems():
    rows = []
    for dimensions, reported in REPORTED.items():
        scores = in_parallel(_problem, [(dimensions, seed) for seed in range(SEEDS)])
        rmse, divergence = np.mean(scores, axis=0).T
        reductions = " / ".join(f"{1 - rmse[2] / other:.1%}" for other in rmse[:2])
        columns = " / ".join(f"{x:.1f}" for x in rmse), " / ".join(f"{x:.2f}" for x in divergence)
        rows.append([f"{dimensions}-D", *columns, reductions, reported])
    header = ["problem", "RMSE in cm", "KL in nats", "our reductions", "the paper's"]
    print_table(f"Gauss. / C-GMM / U-GMM, mean of {SEEDS} seeds", header, rows)


def _level(omega, seed):
    """How much lower U-GMM's KL divergence is than C-GMM's, for each delta."""
    problem, rng = paper_problem(3, seed), np.random.default_rng([seed, omega])
    anchors, truth, uwb = problem.anchors, problem.truth, problem.recording.uwb
    sigmas = rng.uniform(0, omega * np.repeat([0.05, 0.035], 3), (STEPS, 6))
    twist, rotation = rng.normal(0, sigmas), Rotation.from_quat(truth.quaternion)
    turned = (rotation * Rotation.from_rotvec(twist[:, :3])).as_matrix()
    states = States(turned, truth.position + rotation.apply(twist[:, 3:]), np.zeros((STEPS, 3)))
    size, points = BIAS.start + len(anchors), np.tile(anchors.positions, (STEPS, 1, 1))
    tag = states.position + states.rotation @ LEVER_ARM
    distances = np.linalg.norm(tag[:, None] - anchors.positions, axis=2)
    residual = uwb.value - (distances[:, 1::2] - distances[:, ::2]).ravel()
    a, b = np.arange(0, len(anchors), 2), np.arange(1, len(anchors), 2)

    def divergence(method, delta):
        variances = np.full((STEPS, size), 1e-14)
        variances[:, :6] += delta * sigmas**2
        covariance = variances[..., None] * np.eye(size)
        shared = range_covariance(points, states, covariance, np.tile(LEVER_ARM, (STEPS, 1)))
        phi = (shared[:, a, a] + shared[:, b, b] - 2 * shared[:, a, b]).ravel()
        settings = ugmm.read_settings(PAPER).updated({"noise.method": method})
        learner = NoiseLearner(anchors, settings, None)
        slots = np.tile(learner.slots(a, b), STEPS)
        list(learner.refit(Samples(slots, residual, phi, np.ones(len(phi))), None, 60))
        return _divergence(problem, learner.model(None).mixtures)

    conventional = divergence("cgmm", 1.0)
    return [conventional, *(conventional - divergence("ugmm", delta) for delta in DELTAS)]


def sweep():
    gains = in_parallel(_level, [(omega, seed) for omega in range(11) for seed in range(SEEDS)])
    means = np.reshape(gains, (11, SEEDS, -1)).mean(axis=1)
    rows = [[str(omega), *(f"{x:.3f}" for x in row)] for omega, row in enumerate(means)]
    header = ["omega", "KL of C-GMM", *(f"gain, delta {delta:g}" for delta in DELTAS)]
    print_table(f"KL of C-GMM minus KL of U-GMM, in nats, mean of {SEEDS} seeds", header, rows)
