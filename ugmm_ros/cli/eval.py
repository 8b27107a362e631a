"""Measure the position error of a trajectory, and whether its covariance is honest.

Nothing is aligned unless you ask: the trajectory and the truth share the anchors' frame.

examples:
  ugmm eval result --truth truth.tum
  ugmm eval result/trajectory.csv --truth /vicon/pose --recording flight.mcap --start 15
  ugmm eval other.tum --truth truth.tum --align --json
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from ugmm_ros.cli.output import centimetres, format_table, percent
from ugmm_ros.errors import InputError
from ugmm_ros.evaluation import PERCENTILES, evaluate
from ugmm_ros.recordings.read import read_truth
from ugmm_ros.recordings.results.result_files import read_trajectory

DISTANCES = {
    "rmse_m": "RMSE",
    "rmse_xy_m": "RMSE, horizontal",
    "rmse_z_m": "RMSE, vertical",
    **{f"p{level}_m": f"{level}th percentile" for level in PERCENTILES},
    "max_m": "largest error",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "trajectory",
        type=Path,
        metavar="TRAJECTORY",
        help="a result folder, its trajectory.csv, or a TUM file (which has no covariance)",
    )
    add("--truth", required=True, metavar="FILE|TOPIC", help="the true poses")
    add("--recording", type=Path, metavar="RECORDING", help="the bag that holds a --truth topic")
    add("--align", action="store_true", help="first rotate and shift the trajectory to fit best")
    add("--start", type=float, default=0.0, metavar="SECONDS", help="skip this much at the start")
    add("--json", action="store_true", help="print JSON, in metres")


def run(args: argparse.Namespace) -> int:
    path = args.trajectory
    if not (args.recording or Path(args.truth).exists()):
        raise InputError(
            f"{args.truth}: no such file; check it, or add --recording if it is a topic"
        )
    trajectory, truth = read_trajectory(path), read_truth(args.truth, args.recording)
    length = trajectory.t[-1] - trajectory.t[0]
    if not 0 <= args.start <= length:
        raise InputError(f"{path}: --start is {args.start:g}; give 0 to {length:.1f} s, its length")
    try:
        figures = evaluate(trajectory, truth, args.align, args.start).summary()
    except InputError as error:
        raise InputError(f"{args.truth}: {error}") from None
    if args.json:
        print(json.dumps(figures, indent=2))
        return 0
    rows = [["poses compared", str(figures["poses"]), "aligned" if args.align else "not aligned"]]
    rows += [[label, centimetres(figures[name]), "cm"] for name, label in DISTANCES.items()]
    if figures["coverage_95"] is not None:
        rows.append(["truth in the 95% ellipsoid", percent(figures["coverage_95"]), "ideal: 95%"])
        rows.append(["NEES per axis", f"{figures['nees_per_axis']:.2f}", "ideal: 1"])
    for name, axis in (("over_bound_xy", "horizontal"), ("over_bound_z", "vertical")):
        if figures[name] is not None:
            rows.append([f"over the {axis} bound", f"{figures[name]:.1%}", "at most 0.1%"])
    lines = format_table([row[:2] for row in rows]).splitlines()
    print(*(f"{line}  {row[2]}" for line, row in zip(lines, rows, strict=True)), sep="\n")
    return 0
