"""Time and memory of whole `ugmm` processes on one core, and of the U-GMM fit."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.common import FLIGHTS, RANGING, load, print_table
from ugmm_ros.noise import variational
from ugmm_ros.noise.mixture import Mixture

UGMM = Path(sys.executable).with_name("ugmm")
LIBRSF_S = {"M3500-heavy-tailed": 31, "M3500-multimodal": 32, "M3500-skewed": 39, "labyrinth": 105}


def timed_run(command, folder, *flags, out=None):
    """Wall seconds and peak megabytes of one process, pinned to one core, with bytecode cached."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    core = min(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as scratch:
        inputs = [next(folder.glob("*.mcap")), "--anchors", folder / "anchors.yaml"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [UGMM, command, *inputs, "--out", out or scratch, "--no-report", *flags],
            stdout=subprocess.DEVNULL,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, {core}),
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"ugmm {command} failed on {folder}")
        return time.perf_counter() - start, usage.ru_maxrss / 1024


def whole_process():
    if not common.has_data():
        return
    lever_arm = ["--lever-arm", *map(str, common.LEVER_ARM)]
    durations = np.array([np.ptp(load(folder)[0].odometry.t) for folder in FLIGHTS])
    rows = []
    for command in ("replay", "batch"):
        timed_run(command, FLIGHTS[0])  # warms the caches
        seconds = np.array([timed_run(command, folder, *lever_arm)[0] for folder in FLIGHTS])
        speeds = durations.sum() / seconds.sum(), (durations / seconds).min()
        rows.append([command, f"{seconds.mean():.2f}", *(f"{speed:.1f}" for speed in speeds)])
    header = ["flights", "mean s", "times real time", "on the slowest flight"]
    print_table("Whole process", header, rows)
    rows = []
    for folder in RANGING:
        seconds, theirs = (
            timed_run("replay", folder, "--config", common.GROUND_ROBOT)[0],
            LIBRSF_S[folder.name],
        )
        rows.append([folder.name, f"{seconds:.1f}", str(theirs), f"{theirs / seconds:.1f}"])
    print_table("Whole process", ["set", "replay, s", "libRSF, s", "times faster"], rows)


def scaling():
    measured = {}
    for minutes in (6, 60):
        with tempfile.TemporaryDirectory() as name:
            simulate = [UGMM, "simulate", "--duration", str(60 * minutes), "--out", name]
            subprocess.run(simulate, check=True, stdout=subprocess.DEVNULL)
            for command in ("replay", "batch"):
                measured[command, minutes] = timed_run(
                    command, Path(name), "--lever-arm", "0", "0", "0.09"
                )
    rows = []
    for command in ("replay", "batch"):
        (short, _), (long, megabytes) = measured[command, 6], measured[command, 60]
        rows.append(
            [command, f"{short:.1f}", f"{long:.1f}", f"{long / short:.1f}", f"{megabytes:.0f}"]
        )
    print_table("Ten times the flight", ["", "6 min, s", "60 min, s", "ratio", "peak MB"], rows)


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
