"""What a hall costs beside a room with 8 anchors: the same robot, rates and duration in each."""

import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.common import ROOT, print_table
from benchmarks.speed import UGMM, side_by_side, solving

ROBOT = ["--uwb-mode", "tdoa3", "--uwb-rate", "200", "--motion", "brisk"]
SCORED_FROM_S = {"replay": 15, "batch": 0}  # there is no start pose


def _ugmm(*arguments):
    return subprocess.check_output([*UGMM, *map(str, arguments)], cwd=ROOT)


def _measure(command, folders):
    """Of each site: CPU seconds and peak megabytes of the whole process, and its errors."""
    calls = [
        solving(command, each, each / command, "--no-report", "--config", each / "parameters.yaml")
        for each in folders
    ]
    for folder, cost in zip(folders, side_by_side(*[(ROOT, call) for call in calls]), strict=True):
        scoring = ["--truth", folder / "truth.tum", "--start", SCORED_FROM_S[command], "--json"]
        errors = json.loads(_ugmm("eval", folder / command, *scoring))
        yield *cost, f"{100 * errors['rmse_m']:.1f} ({errors['coverage_95']:.0%})"


def main(duration_s=600, anchor_counts=(200, 2000)):
    sites = {"room, 8": ["--room", "arena"]}
    sites |= {f"hall, {n:,}": ["--room", "hall", "--anchor-count", n] for n in anchor_counts}
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name) / str(index) for index in range(len(sites))]
        for folder, flags in zip(folders, sites.values(), strict=True):
            _ugmm("simulate", "--out", folder, "--duration", duration_s, *ROBOT, *flags)
        for command in SCORED_FROM_S:
            measured = list(_measure(command, folders))
            (room_s, *_), (hall_s, *_) = measured[:2]
            for site, (seconds, megabytes, errors) in zip(sites, measured, strict=True):
                speed, ratios = duration_s / seconds, (seconds / room_s, seconds / hall_s)
                costs = [f"{speed:.1f}", *(f"{ratio:.2f}" for ratio in ratios), f"{megabytes:.0f}"]
                rows.append([command, site, *costs, errors])
    header = ["", "site, anchors", "times real time", "cost over the room's"]
    header += [f"over the hall's with {anchor_counts[0]}", "peak MB", "RMSE in cm (coverage)"]
    print_table(f"A hall and a room, {duration_s} s each", header, rows)
