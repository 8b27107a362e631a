"""The online estimator over one simulated flight of 8 hours, an hour at a time."""

import multiprocessing
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import ugmm_ros as ugmm
from benchmarks.common import print_table
from ugmm_ros.estimation.replay import TICK_S
from ugmm_ros.evaluation import position_at
from ugmm_ros.simulation.flight import START_STAMP_S

HOURS = 8


def _write_hours(folder: Path):
    """In a process of its own, so that the flight's memory is not counted as the estimator's."""
    flight = ugmm.simulate_flight(0, HOURS * 3600.0, turning=True)
    for hour in range(HOURS):
        ticks = START_STAMP_S + 3600 * hour + np.arange(0, 3600, TICK_S)
        arrays = {"ticks": ticks, "truth": position_at(flight.truth, ticks)}
        for name in ("odometry", "uwb"):
            rows = getattr(flight.recording, name)
            rows = rows[(rows.received > ticks[0] - TICK_S) & (rows.received <= ticks[-1])]
            arrays |= {f"{name}.{field}": column for field, column in vars(rows).items()}
        np.savez(folder / f"{hour}.npz", **arrays)


def _fly_hour(estimator, path: Path):
    with np.load(path) as arrays:
        ticks, truth = arrays["ticks"], arrays["truth"]
        odometry, uwb = (
            kind(*(arrays[key] for key in arrays if key.startswith(f"{name}.")))
            for kind, name in ((ugmm.Odometry, "odometry"), (ugmm.Uwb, "uwb"))
        )
    ends = [np.r_[0, np.searchsorted(rows.received, ticks, "right")] for rows in (odometry, uwb)]
    seconds, errors, nees = np.zeros((3, len(ticks)))
    for k, now in enumerate(ticks.tolist()):
        start = time.perf_counter()
        estimator.add_odometry(odometry[ends[0][k] : ends[0][k + 1]])
        estimator.add_uwb(uwb[ends[1][k] : ends[1][k + 1]])
        estimate = estimator.update(now)
        seconds[k] = time.perf_counter() - start
        if estimate is not None:
            error = estimate.position - truth[k]
            errors[k], nees[k] = (
                error @ error,
                error @ np.linalg.solve(estimate.covariance[:3, :3], error),
            )
    times = (f"{1e3 * x:.2f}" for x in (seconds.mean(), np.percentile(seconds, 99)))
    return [*times, f"{100 * np.sqrt(errors.mean()):.1f} ({(nees < 7.815).mean():.0%})"]


def main():
    short = ugmm.simulate_flight(0, 10.0)
    estimator = ugmm.OnlineEstimator(short.anchors, ugmm.Settings(lever_arm=short.lever_arm))
    rows = []
    with tempfile.TemporaryDirectory() as name:
        writer = multiprocessing.Process(target=_write_hours, args=(Path(name),))
        writer.start()
        writer.join()
        for hour in range(HOURS):
            cells = _fly_hour(estimator, Path(name) / f"{hour}.npz")
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            model = estimator.noise_model
            narrowest = (
                f"{100 * min(mixture.sigmas.min() for mixture in mixtures.values()):.1f}"
                for mixtures in (model.mixtures, model.delays)
            )
            megabytes = f"{pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.0f}"
            rows.append([str(hour + 1), megabytes, *cells, " / ".join(narrowest)])
    header = ["hour", "MB", "mean update, ms", "99%, ms", "RMSE in cm (coverage)"]
    print_table("Endurance", [*header, "narrowest pair / delay sigma, cm"], rows)
