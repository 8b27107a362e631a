"""What `ugmm batch` and `ugmm replay` do: solve each recording and write its results."""

from __future__ import annotations

import argparse
import csv
import io
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ugmm_ros.cli.flags import add_problem_flags
from ugmm_ros.cli.output import (
    Progress,
    centimetres,
    format_table,
    percent,
    print_error,
    print_warning,
    progress_bar,
)
from ugmm_ros.cli.paths import distinct_names
from ugmm_ros.cli.problem import Problem, load_problems, solver
from ugmm_ros.cli.workers import Failure, attempt, run_tasks
from ugmm_ros.errors import InputError
from ugmm_ros.evaluation import evaluate
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.results.outputs import make_folder, protect_inputs
from ugmm_ros.recordings.results.result_files import RESULT_FILES, write_results
from ugmm_ros.report import REPORT_FILE, write_report
from ugmm_ros.settings.estimator import METHODS

TABLE_FILE = "summary.csv"
FIGURES = ("poses", "duration_s", "runtime_s", "rmse_m", "p95_m", "max_m", "coverage_95")


@dataclass(frozen=True)
class Outcome:
    """The little that a worker sends back; all the rest is in its folder."""

    figures: dict[str, float | None]
    warnings: tuple[str, ...]
    verdict: tuple[str, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_flags(parser)
    parser.add_argument(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help=f"where to write; several recordings get a folder each in it, and {TABLE_FILE}",
    )
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, help="how noise is learned (default: ugmm)"
    )
    parser.add_argument("--no-report", action="store_true", help=f"skip {REPORT_FILE}")


def run(args: argparse.Namespace) -> int:
    problems = load_problems(args)
    names = distinct_names(args.recordings, taken=[TABLE_FILE])
    several = len(problems) > 1
    out = args.out.absolute() if args.scheduler else args.out
    folders = [out / name for name in names] if several else [out]
    outputs = [folder / file for folder in folders for file in (*RESULT_FILES, REPORT_FILE)]
    inputs = [file for each in problems if isinstance(each, Problem) for file in each.files]
    protect_inputs(outputs + [out / TABLE_FILE] * several, [*args.recordings, *inputs])

    solve = partial(solve_and_write, args.command, not args.no_report)
    tasks = [
        problem if isinstance(problem, Failure) else partial(solve, problem, folder)
        for problem, folder in zip(problems, folders, strict=True)
    ]
    if several or args.scheduler:
        make_folder(out)
        solver(args.command)  # imported once here, not in every process
        outcomes = run_tasks(tasks, args.jobs, args.scheduler)
    else:
        with progress_bar(args.command) as progress:
            outcomes = [attempt(partial(solve, problems[0], out, progress))]

    if several:
        _print_table(names, outcomes)
        _write_table(out / TABLE_FILE, args.recordings, names, outcomes)
        print(f"Results are in {args.out}; this table is {args.out / TABLE_FILE}")
    else:
        _print_outcome(outcomes[0], args.out if args.no_report else args.out / REPORT_FILE)
    return int(any(isinstance(outcome, Failure) for outcome in outcomes))


def solve_and_write(
    mode: str, with_report: bool, problem: Problem, folder: Path, progress: Progress | None = None
) -> Outcome:
    """The whole job for one recording, wherever it runs."""
    started = time.perf_counter()
    recording, truth = problem.read_recording(), problem.read_truth()
    make_folder(folder)
    solution = problem.solve(recording, mode, progress)
    trajectory = solution.trajectory

    errors, mismatch = None, None
    try:
        errors = None if truth is None else evaluate(trajectory, truth).summary()
    except InputError as error:  # no reason to lose the solution
        truth, mismatch = None, f"{problem.truth}: {error} (the results are written without it)"
    summary = {"recording": str(problem.recording), "errors": errors}
    write_results(folder, solution, problem.settings, summary)

    (folder / REPORT_FILE).unlink(missing_ok=True)  # an earlier run's would mislead
    verdict: tuple[str, ...] = ()
    if with_report:
        name = str(problem.recording)
        verdict = write_report(folder / REPORT_FILE, solution, problem.anchors, truth, name).lines
    if mismatch:
        raise InputError(mismatch)
    figures = (errors or {}) | {
        "poses": len(trajectory),
        "duration_s": float(trajectory.t[-1] - trajectory.t[0]),
        "runtime_s": time.perf_counter() - started,
    }
    return Outcome({name: figures.get(name) for name in FIGURES}, solution.warnings, verdict)


def _print_outcome(outcome: Outcome | Failure, where: Path) -> None:
    if isinstance(outcome, Failure):
        print_error(outcome.message)
        return
    for warning in outcome.warnings:
        print_warning(warning)
    poses, length, runtime, rmse = map(outcome.figures.get, FIGURES[:4])
    print(f"Estimated {poses} poses over {length:.1f} s, which took {runtime:.1f} s.")
    if rmse is not None and not outcome.verdict:
        print(f"Against the truth, the RMSE is {centimetres(rmse)} cm.")
    print(*outcome.verdict, f"See {where}", sep="\n")


def _print_table(names: list[str], outcomes: list[Outcome | Failure]) -> None:
    rows = [["recording", "result", "length (s)", "warnings", "RMSE (cm)", "in 95% ellipsoid"]]
    scored = []
    for name, outcome in zip(names, outcomes, strict=True):
        if isinstance(outcome, Failure):
            print_error(f"[{name}] {outcome.message}")
            rows.append([name, "failed", "-", "-", "-", "-"])
            continue
        for warning in outcome.warnings:
            print_warning(f"[{name}] {warning}")
        length, rmse, coverage = map(outcome.figures.get, ("duration_s", "rmse_m", "coverage_95"))
        counts = [f"{length:.1f}", str(len(outcome.warnings))]
        rows.append([name, "solved", *counts, centimetres(rmse), percent(coverage)])
        if rmse is not None and coverage is not None:
            scored.append((rmse, coverage))
    if scored:
        rmse, coverage = (sum(column) / len(scored) for column in zip(*scored, strict=True))
        rows.append([f"mean of {len(scored)}", "", "", "", centimetres(rmse), percent(coverage)])
    print(format_table(rows if scored else [row[:4] for row in rows], left=2))


def _write_table(
    path: Path, recordings: list[Path], names: list[str], outcomes: list[Outcome | Failure]
) -> None:
    text = io.StringIO()
    columns = ("name", "recording", "result", *FIGURES, "warnings", "error")
    table = csv.DictWriter(text, columns, lineterminator="\n")
    table.writeheader()
    for recording, name, outcome in zip(recordings, names, outcomes, strict=True):
        row: dict[str, object] = {"name": name, "recording": recording}
        if isinstance(outcome, Failure):
            row |= {"result": "failed", "error": outcome.message}
        else:
            row |= {"result": "solved", "warnings": len(outcome.warnings), **outcome.figures}
        table.writerow(row)
    write_atomically(path, text.getvalue())
