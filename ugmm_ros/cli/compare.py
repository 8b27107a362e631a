"""Print the paper's table for your recordings: the RMSE of odometry, Gauss., C-GMM and U-GMM.

All methods get the same settings. The odometry is dead reckoning from the start pose.

examples:
  ugmm compare flight.mcap --anchors anchors.yaml --lever-arm 0 0 0.09 --truth truth.tum
  ugmm compare flights/*/flight.mcap --anchors '{dir}/anchors.yaml' \\
      --truth '{dir}/truth.tum' --true-start
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from statistics import fmean

import numpy as np

from ugmm_ros.cli.flags import add_problem_flags
from ugmm_ros.cli.output import Failure, centimetres, format_table, print_error
from ugmm_ros.cli.paths import distinct_names
from ugmm_ros.cli.problem import Problem, load_problems, solver
from ugmm_ros.cli.workers import run_tasks
from ugmm_ros.errors import InputError
from ugmm_ros.evaluation import evaluate
from ugmm_ros.measurements import Recording
from ugmm_ros.memory import Mode
from ugmm_ros.results import Trajectory

METHOD_LABELS = {"gauss": "Gauss.", "cgmm": "C-GMM", "ugmm": "U-GMM"}
TRUE_START_TOLERANCE_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_flags(parser, needs_truth=True)
    add = parser.add_argument
    add("--mode", choices=("batch", "replay"), default="batch", help="estimator (default: batch)")
    add("--true-start", action="store_true", help="start from the truth's pose, as the paper does")


def run(args: argparse.Namespace) -> int:
    if args.true_start and args.initial_pose:
        raise InputError("--true-start and --initial-pose both set the start; give one of them")
    tasks = [
        each if isinstance(each, Failure) else partial(_score, each, m, args.mode, args.true_start)
        for each in load_problems(args)
        for m in METHOD_LABELS
    ]
    solver(args.mode)  # imported once here, not in every process
    scores = run_tasks(tasks, args.jobs, args.scheduler)

    table: dict[str, list[float | None]] = {}
    results = iter(scores)
    for name in distinct_names(args.recordings):
        own = [next(results) for _ in METHOD_LABELS]
        for failure in dict.fromkeys(score for score in own if isinstance(score, Failure)):
            print_error(f"[{name}] {failure.message}")
        odometry, rmse = zip(
            *[(None, None) if isinstance(s, Failure) else s for s in own], strict=True
        )
        table[name] = [odometry[-1], *rmse]
    if not all(isinstance(score, Failure) for score in scores):
        _print_table(table)
    return int(any(isinstance(score, Failure) for score in scores))


def _score(
    problem: Problem, method: str, mode: Mode, true_start: bool
) -> tuple[float | None, float]:
    """The RMSE of dead reckoning, if there is odometry, and of this method."""
    recording, truth = problem.read_recording(mode), problem.read_truth()
    if truth is None:
        raise InputError("--truth is empty; give a file or a topic")
    changes: dict[str, object] = {"noise.method": method}
    if true_start:
        changes["initial_pose"] = _true_start(recording, truth)
    solution = replace(problem, settings=problem.settings.updated(changes)).solve([recording], mode)
    odometry = solution.dead_reckoning
    return (
        None if odometry is None else evaluate(odometry, truth).rmse_m,
        evaluate(solution.trajectory, truth).rmse_m,
    )


def _true_start(recording: Recording, truth: Trajectory) -> list[float]:
    first = next(s.t[0] for s in (recording.odometry, recording.imu, recording.uwb) if len(s))
    nearest = np.abs(truth.t - first).argmin()
    if not abs(truth.t[nearest] - first) <= TRUE_START_TOLERANCE_S:
        raise InputError("the truth has no pose where the recording starts; leave out --true-start")
    if not truth.quaternion[:, :3].any():
        raise InputError("the truth has positions but no orientation; leave out --true-start")
    return [*truth.position[nearest], *truth.quaternion[nearest]]


def _print_table(table: dict[str, list[float | None]]) -> None:
    """The mean is over the recordings that all methods solved, to compare like with like."""
    rows = list(table.items())
    solved = [row for row in table.values() if None not in row[1:]]
    if len(table) > 1 and solved:
        columns = zip(*solved, strict=True)
        rows.append((f"mean of {len(solved)}", [None if None in c else fmean(c) for c in columns]))
    header = ["RMSE (cm)", "odometry", *METHOD_LABELS.values()]
    print(format_table([header, *([name, *map(centimetres, row)] for name, row in rows)]))
