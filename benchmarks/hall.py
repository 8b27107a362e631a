"""What a hall costs beside a room with 8 anchors: the same robot, rates and duration in each."""

import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.speed import UGMM, timed_run

ROBOT = ["--uwb-mode", "tdoa3", "--uwb-rate", "200", "--motion", "brisk"]
SCORED_FROM_S = {"replay": 15, "batch": 0}  # there is no start pose


def _ugmm(*arguments):
    call = [UGMM, *map(str, arguments)]
    return subprocess.run(call, check=True, stdout=subprocess.PIPE).stdout


def _measure(command, folder):
    """Seconds and peak megabytes of the whole process, and its errors."""
    out = folder / command
    cost = timed_run(command, folder, "--config", folder / "parameters.yaml", out=out)
    scoring = ["--truth", folder / "truth.tum", "--start", SCORED_FROM_S[command], "--json"]
    errors = json.loads(_ugmm("eval", out, *scoring))
    return *cost, f"{100 * errors['rmse_m']:.1f} ({errors['coverage_95']:.0%})"


def main(duration_s=600, anchor_counts=(200, 2000)):
    sites = {"room, 8": ["--room", "arena"]}
    sites |= {f"hall, {n:,}": ["--room", "hall", "--anchor-count", n] for n in anchor_counts}
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name) / str(index) for index in range(len(sites))]
        for folder, flags in zip(folders, sites.values(), strict=True):
            _ugmm("simulate", "--out", folder, "--duration", duration_s, *ROBOT, *flags)
        _measure("replay", folders[0])  # warms the caches
        for command in SCORED_FROM_S:
            measured = [_measure(command, folder) for folder in folders]
            (room_s, *_), (hall_s, *_) = measured[:2]
            for site, (seconds, megabytes, errors) in zip(sites, measured, strict=True):
                speed, ratios = duration_s / seconds, (seconds / room_s, seconds / hall_s)
                costs = [f"{speed:.1f}", *(f"{ratio:.2f}" for ratio in ratios), f"{megabytes:.0f}"]
                rows.append([command, site, *costs, errors])
    header = ["", "site, anchors", "times real time", "cost over the room's"]
    header += [f"over the hall's with {anchor_counts[0]}", "peak MB", "RMSE in cm (coverage)"]
    print_table(f"A hall and a room, {duration_s} s each", header, rows)
