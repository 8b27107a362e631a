"""The paper's simulations (its sections V-A and V-B), with its literal methods and our default."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from benchmarks.common import PAPER, ROOT, half_width, in_parallel, print_table
from ugmm_ros.estimation.batch import first_guess, smoothed, track
from ugmm_ros.estimation.graph.residuals import range_covariance
from ugmm_ros.estimation.graph.state import BIAS, States
from ugmm_ros.estimation.replay import Replay
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.noise.variational import Samples
from ugmm_ros.report.drawing import FONT_SIZE, as_png, label, new_figure
from ugmm_ros.results import Residuals
from ugmm_ros.simulation.paper import LEVER_ARM, STEPS, paper_problem

SEEDS = 20
ROUNDS = 20
METHODS = ("gauss", "cgmm", "ugmm")
NAMES = ("Gauss.", "C-GMM", "U-GMM", "default", "true mixtures")
GAUSS, CGMM, UGMM, DEFAULT = range(4)
COLOURS = ("#e69f00", "#cc79a7", "#009e73", "#0072b2", "#222222")
REPORTED_GAINS = (41.1, 34.8)  # of U-GMM over Gauss. and over C-GMM in 2-D, in percent
ODOMETRY_M, LENGTHS, RATES = (0.005, 0.02, 0.05), (50, 200), (0.5, 2)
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
    solving, noise = first_guess(run, models), models.noise
    slots = noise.slots(*problem.anchors.index(np.array(list(problem.noise))).T)
    true = np.array([(m.weights, m.means, m.sigmas**2) for m in problem.noise.values()])
    noise.table, found = true[slots.argsort()].transpose(1, 2, 0), solving.posterior
    for widening_m in (0.4, 0.2, 0.1, 0.05, 0.0):
        found = solving.graph.solve(found, 6, widening_m**2)
    poses, states = track(run, solving, found)
    idle = Residuals.empty(), noise.model(None)
    return run.solution("batch", models.settings, (poses, states), idle).trajectory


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
    return [_errors_cm(each, problem) for each in tracks]


def _gain(scores, ours, other):
    """By how much one method's mean RMSE is below another's, in percent; and the half-width of
    its 95% interval, seed paired with seed."""
    ours, other = scores[..., ours, 0], scores[..., other, 0]
    ratio = ours.mean(axis=-1) / other.mean(axis=-1)
    spread = half_width(ours - ratio[..., None] * other) / other.mean(axis=-1)
    return 100 * (1 - ratio), 100 * spread


def _table(title, header, labels, scores):
    """`scores` is (cells, seeds, `NAMES`, RMSE and offset)."""
    rows = []
    for names, cell in zip(labels, scores, strict=True):
        rmse, offset = cell.mean(axis=0).T
        pairs = (UGMM, GAUSS), (UGMM, CGMM), (DEFAULT, rmse[:DEFAULT].argmin())
        gains = ("{:.0f} ± {:.0f}".format(*_gain(cell, *pair)) for pair in pairs)
        rows.append([*names, *(f"{x:.1f}" for x in rmse), f"{offset[UGMM]:.1f}", *gains])
    gains = "U-GMM over Gauss.", "over C-GMM", "default over the best literal"
    title += f": RMSE in cm and gains in percent, mean of {scores.shape[1]} seeds"
    print_table(title, [*header, *NAMES, "U-GMM's offset", *gains], rows)


def _solved(cells, seeds=SEEDS):
    jobs = [(dimensions, seed, *rest) for dimensions, *rest in cells for seed in range(seeds)]
    return np.reshape(in_parallel(_problem, jobs), (len(cells), seeds, len(NAMES), 2))


def problems():
    labels = [[f"{dimensions}-D"] for dimensions in (1, 2, 3)]
    _table("The paper's problems", ["problem"], labels, _solved([(1,), (2,), (3,)]))


def whole_map(seeds=SEEDS):
    """The 2-D problem over the numbers that the paper leaves out. Draws docs/paper.png."""
    cells = list(itertools.product(LENGTHS, RATES, ODOMETRY_M))
    scores = _solved([(2, sigma, steps, rate) for steps, rate, sigma in cells], seeds)
    labels = [[str(steps), f"{rate:g}", f"{100 * sigma:g}"] for steps, rate, sigma in cells]
    _table("The map", ["steps", "rate", "odometry"], labels, scores)
    figure, x = new_figure(5.6), np.arange(len(ODOMETRY_M))
    grid = figure.subplots(2, len(cells) // len(x), sharex=True, sharey="row").T
    columns = scores.reshape(len(grid), len(x), *scores.shape[1:])
    for (top, bottom), column, (steps, rate, _) in zip(
        grid, columns, cells[:: len(x)], strict=True
    ):
        for k, (name, colour) in enumerate(zip(NAMES, COLOURS, strict=True)):
            rmse = column[:, :, k, 0]
            style = {"fmt": "o", "ms": 4, "color": colour, "label": name}
            top.errorbar(x + 0.13 * (k - 2), rmse.mean(axis=1), half_width(rmse), **style)
        for k, reported in enumerate(REPORTED_GAINS):
            style = {"fmt": "s", "ms": 4, "color": COLOURS[k], "label": f"over {NAMES[k]}"}
            bottom.errorbar(x + 0.2 * (k - 0.5), *_gain(column, UGMM, k), **style)
            bottom.axhline(reported, color=COLOURS[k], ls="--", lw=1, label="the paper's")
        bottom.axhline(0, color="0.6", lw=0.8)
        bottom.set_xticks(x, [f"{100 * sigma:g}" for sigma in ODOMETRY_M])
        top.set_yscale("log")
        top.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
        label(top, title=f"{steps} steps, rate {rate:g}")
        label(bottom, "odometry noise (cm a step)")
    for axes, name in zip(grid[0], ("RMSE (cm)", "U-GMM's gain (%)"), strict=True):
        axes.set_ylabel(name, fontsize=FONT_SIZE)
    for axes, place in zip(grid[0], ("upper", "lower"), strict=True):
        style = {"loc": f"outside {place} center", "ncol": 5, "frameon": False}
        figure.legend(*axes.get_legend_handles_labels(), fontsize=FONT_SIZE, **style)
    (ROOT / "docs/paper.png").write_bytes(as_png(figure, dots_per_inch=110))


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
