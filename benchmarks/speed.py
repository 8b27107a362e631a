"""Time and memory of whole `ugmm` processes on one core, and of the U-GMM fit."""

import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.common import FLIGHTS, RANGING, ROOT, load, print_table
from ugmm_ros.noise import variational
from ugmm_ros.noise.mixture import Mixture

UGMM = [sys.executable, "-m", "ugmm_ros.cli"]
RELEASE = "8de6b6f"
LIBRSF_S = {"M3500-heavy-tailed": 31, "M3500-multimodal": 32, "M3500-skewed": 39, "labyrinth": 105}
LEVER_ARM = ["--lever-arm", *common.LEVER_ARM]


def side_by_side(*calls):
    """CPU seconds and peak megabytes of each of some `ugmm` commands, as (checkout, arguments).

    They take turns on one core, so that a machine whose speed drifts is the same to all.
    """
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    core = min(os.sched_getaffinity(0))
    processes = [
        subprocess.Popen(
            [*UGMM, *map(str, arguments)],
            cwd=checkout,
            stdout=subprocess.DEVNULL,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, {core}),
        )
        for checkout, arguments in calls
    ]
    ends = [os.wait4(process.pid, 0) for process in processes]
    if any(status for _, status, _ in ends):
        raise RuntimeError(f"ugmm failed in one of {calls}")
    return np.array([(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024) for *_, used in ends])


def solving(command, folder, out, *flags):
    inputs = [next(folder.glob("*.mcap")), "--anchors", folder / "anchors.yaml"]
    return [command, *inputs, "--out", out, *flags]


def whole_process():
    """Beside the release, which is taken from git."""
    if not common.has_data():
        return
    with tempfile.TemporaryDirectory() as name:
        old, rows = Path(name), []
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], cwd=old, input=archive, check=True)

        def both(command, folder, *flags):
            calls = [
                (checkout, solving(command, folder, old / f"out{k}", "--no-report", *flags))
                for k, checkout in enumerate((ROOT, old))
            ]
            return side_by_side(*calls)[:, 0]

        def add_row(title, ours, theirs, duration_s, librsf_s=None):
            cells = [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}"]
            librsf = f"{librsf_s / ours:.1f}" if librsf_s else ""
            rows.append([title, *cells, f"{duration_s / ours:.0f}", librsf])

        duration_s = np.mean([np.ptp(load(folder)[0].odometry.t) for folder in FLIGHTS])
        for command in ("replay", "batch"):
            both(command, FLIGHTS[0])  # compiles both, and warms the caches
            seconds = np.mean([both(command, folder, *LEVER_ARM) for folder in FLIGHTS], axis=0)
            add_row(f"a flight, {command}", *seconds, duration_s)
        for folder in RANGING:
            seconds = both("replay", folder, "--config", "config/ground_robot.yaml")
            duration_s = np.ptp(load(folder)[0].odometry.t)
            add_row(f"`{folder.name}`, replay", *seconds, duration_s, LIBRSF_S[folder.name])
    header = ["", "CPU s", f"{RELEASE}, s", "times as fast", "times real time", "times libRSF"]
    print_table("Whole process", header, rows)


def scaling():
    """With the report, which takes memory too."""
    commands, measured = ("replay", "batch"), []
    for minutes in (6, 60):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            side_by_side((ROOT, ["simulate", "--duration", 60 * minutes, "--out", folder]))
            flags = "--config", folder / "parameters.yaml"
            calls = [(ROOT, solving(each, folder, folder / each, *flags)) for each in commands]
            measured.append(side_by_side(*calls))
    rows = [
        [command, f"{short:.1f}", f"{long:.1f}", f"{little:.0f}", f"{much:.0f}"]
        for command, (short, little), (long, much) in zip(commands, *measured, strict=True)
    ]
    header = ["", "6 min, CPU s", "60 min, CPU s", "6 min, peak MB", "60 min, peak MB"]
    print_table("Ten times the flight", header, rows)


def fit():
    from sklearn.mixture import BayesianGaussianMixture

    iterations, rows, ones = 50, [], np.ones((1, 3))
    mixture = Mixture(np.array([0.7, 0.3]), np.array([0.0, 0.4]), np.array([0.05, 0.2]))
    prior = variational.Belief(ones, ones, 0 * ones, ones, 0.01 * ones)
    start = prior.after(100 * ones, np.array([[-0.1, 0.1, 0.5]]), 0.01 * ones)
    theirs = BayesianGaussianMixture(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        max_iter=iterations,
        tol=0.0,
        init_params="random",
    )
    warnings.filterwarnings("ignore", module="sklearn")
    for count in (1000, 10_000, 100_000):
        x = mixture.sample(np.random.default_rng(0), count)
        samples = variational.Samples(np.zeros(count, int), x, np.full(count, 1e-3), np.ones(count))
        calls = (
            lambda samples=samples: variational.fit(samples, prior, start, iterations),
            lambda x=x: theirs.fit(x[:, None]),
        )
        rows.append([str(count), *(f"{1e3 * min(timeit.repeat(c, number=1)):.0f}" for c in calls)])
    print_table(
        f"{iterations} iterations, K = 3, in ms", ["samples", "U-GMM", "scikit-learn"], rows
    )
