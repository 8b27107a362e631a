"""The paper's simulations (its sections V-A and V-B), with the literal method."""

import numpy as np
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from benchmarks.common import PAPER, in_parallel, print_table
from ugmm_ros.estimation.graph.residuals import range_covariance
from ugmm_ros.estimation.graph.state import BIAS, States
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.variational import Samples
from ugmm_ros.simulation.paper import LEVER_ARM, STEPS, paper_problem

SEEDS = 20
ROUNDS = 30
METHODS = [{"noise.method": "gauss"}, {"noise.method": "cgmm"}, {}]
REPORTED = {1: "41.1% / 34.8%", 2: "41.1% / 34.8%", 3: "32.0% / 19.9%"}
DELTAS = (1.0, 0.1, 0.5, 1.5, 1.9)


def _divergence(problem, mixtures):
    return np.mean([true.kl_divergence(mixtures[pair]) for pair, true in problem.noise.items()])


def _problem(dimensions, seed):
    problem, scores = paper_problem(dimensions, seed), []
    settings = ugmm.read_settings(PAPER).updated(
        {**problem.parameters, "solver.max_rounds": ROUNDS}
    )
    for method in METHODS:
        chosen = settings.updated(method)
        solution = ugmm.solve_batch(problem.recording, problem.anchors, chosen)
        rmse = ugmm.evaluate(solution.trajectory, problem.truth).rmse_m
        scores.append((100 * rmse, _divergence(problem, solution.noise_model.mixtures)))
    return scores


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
