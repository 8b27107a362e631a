"""The online estimator over one simulated flight of 8 hours in the hall, an hour at a time."""

import multiprocessing
import os
import tempfile
import time
from dataclasses import fields
from pathlib import Path

import numpy as np

import ugmm_ros as ugmm
from benchmarks.common import print_table
from ugmm_ros.estimation.replay import TICK_S
from ugmm_ros.evaluation import position_at
from ugmm_ros.simulation.flight import START_STAMP_S

HOURS, HOUR_S = 8, 3600.0
REPORT_TICKS = 400
ROBOT = {"room": "hall", "uwb_mode": "tdoa3", "uwb_hz": 200.0, "motion": "brisk"}


def _write_hours(folder: Path):
    """In a process of its own, so that the flight's memory is not counted as the estimator's."""
    flight = ugmm.simulate_flight(0, HOURS * HOUR_S, odometry_hz=50.0, **ROBOT)
    for hour in range(HOURS):
        ticks = START_STAMP_S + HOUR_S * hour + np.arange(0, HOUR_S, TICK_S)
        arrays = {"ticks": ticks, "truth": position_at(flight.truth, ticks)}
        for name in ("odometry", "uwb"):
            rows = getattr(flight.recording, name)
            rows = rows[(rows.received > ticks[0] - TICK_S) & (rows.received <= ticks[-1])]
            arrays |= {f"{name}.{field}": column for field, column in vars(rows).items()}
        for key, array in arrays.items():
            np.save(folder / f"{hour}.{key}.npy", array)


def _fly_hour(estimator, folder: Path, hour: int):
    def mapped(key):
        """Not on the heap, which would keep the pages of each hour's input."""
        return np.asarray(np.load(folder / f"{hour}.{key}.npy", mmap_mode="r"))

    ticks, truth = mapped("ticks"), mapped("truth")
    odometry, uwb = (
        kind(*(mapped(f"{name}.{field.name}") for field in fields(kind)))
        for kind, name in ((ugmm.Odometry, "odometry"), (ugmm.Uwb, "uwb"))
    )
    ends = [np.r_[0, np.searchsorted(rows.received, ticks, "right")] for rows in (odometry, uwb)]
    seconds, errors, nees = np.zeros((3, len(ticks)))
    for k, now in enumerate(ticks.tolist()):
        new_odometry = odometry[np.arange(*ends[0][k : k + 2])]  # copies, as a node would make
        new_uwb = uwb[np.arange(*ends[1][k : k + 2])]
        start = time.thread_time()
        estimator.add_odometry(new_odometry)
        estimator.add_uwb(new_uwb)
        estimate = estimator.update(now)
        seconds[k] = time.thread_time() - start
        if k % REPORT_TICKS == 0:  # what else a node asks for
            estimator.health(now), estimator.take_events(), estimator.noise_model
        if estimate is not None:
            error = estimate.position - truth[k]
            errors[k], nees[k] = (
                error @ error,
                error @ np.linalg.solve(estimate.covariance[:3, :3], error),
            )
    times = (f"{1e3 * x:.2f}" for x in (seconds.mean(), np.percentile(seconds, 99)))
    return [*times, f"{100 * np.sqrt(errors.mean()):.1f} ({(nees < 7.815).mean():.0%})"]


def main():
    short = ugmm.simulate_flight(0, 10.0, **ROBOT)
    estimator = ugmm.OnlineEstimator(short.anchors, ugmm.Settings(lever_arm=short.lever_arm))
    rows = []
    with tempfile.TemporaryDirectory() as name:
        writer = multiprocessing.Process(target=_write_hours, args=(Path(name),))
        writer.start()
        writer.join()
        for hour in range(HOURS):
            cells = _fly_hour(estimator, Path(name), hour)
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            model = estimator.noise_model
            narrowest = (
                f"{100 * min(mixture.sigmas.min() for mixture in mixtures.values()):.1f}"
                for mixtures in (model.mixtures, model.delays)
            )
            megabytes = f"{pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.0f}"
            rows.append([str(hour + 1), megabytes, *cells, " / ".join(narrowest)])
    header = ["hour", "MB", "CPU of an update, mean ms", "99%, ms", "RMSE in cm (coverage)"]
    print_table("Endurance", [*header, "narrowest pair / delay sigma, cm"], rows)
