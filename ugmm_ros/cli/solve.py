"""What `ugmm batch` and `ugmm replay` do: solve each recording and write its results."""

from __future__ import annotations

import argparse
import csv
import io
import re
import time
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path

from ugmm_ros.cli.flags import add_output_flags, add_problem_flags
from ugmm_ros.cli.output import (
    Failure,
    Progress,
    attempt,
    centimetres,
    format_table,
    percent,
    print_error,
    print_warning,
    progress_bar,
)
from ugmm_ros.cli.paths import distinct_names
from ugmm_ros.cli.problem import Problem, load_problems, solver
from ugmm_ros.errors import InputError
from ugmm_ros.memory import Mode
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.messages.topics import printable
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.results.result_files import results_output, write_result_files
from ugmm_ros.report import REPORT_FILE, report_page
from ugmm_ros.report.run import Run
from ugmm_ros.report.summary import HEADLINES, Summary, summarise
from ugmm_ros.settings.estimator import METHODS

TABLE_FILE = "summary.csv"
FIGURES = ("poses", "duration_s", "runtime_s", "rmse_m", "p95_m", "max_m", "coverage_95")


@dataclass(frozen=True)
class Outcome:
    """The little that a worker sends back; all the rest is in its folder."""

    figures: dict[str, float | None]
    warnings: tuple[str, ...]  # those that no finding repeats
    summary: Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_flags(parser)
    add_output_flags(
        parser, f"where to write; several recordings get a folder each in it, and {TABLE_FILE}"
    )
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, help="how noise is learned (default: ugmm)"
    )
    add = parser.add_argument
    add(
        "--align",
        action="store_true",
        help="the truth has its own frame: first fit it to the track",
    )
    add("--map", metavar="FILE", help="a Nav2 map's YAML file, to draw under the track")
    add("--no-report", action="store_true", help=f"skip {REPORT_FILE}")


def run(args: argparse.Namespace) -> int:
    if args.align and not args.truth:
        raise InputError("--align fits the track to a truth; give one with --truth")
    problems = load_problems(args)
    names = distinct_names(args.recordings, taken=[TABLE_FILE])
    several = len(problems) > 1
    out = args.out.absolute() if args.scheduler else args.out
    folders = [out / name for name in names] if several else [out]
    outputs = [results_output(folder, not args.no_report, args.force) for folder in folders]
    table = Output(out, "table", (TABLE_FILE,), force=args.force) if several else None
    inputs = [file for each in problems if isinstance(each, Problem) for file in each.files]
    for output in [*outputs, table] if table else outputs:
        output.check([*args.recordings, *inputs])

    solve = partial(solve_and_write, args.command, table)
    tasks = [
        problem if isinstance(problem, Failure) else partial(solve, problem, output)
        for problem, output in zip(problems, outputs, strict=True)
    ]
    if several or args.scheduler:
        from ugmm_ros.cli.workers import run_tasks  # one recording is spared its imports

        solver(args.command)  # imported once here, not in every process; and so is this
        if not args.no_report:
            import_module("ugmm_ros.report.page")
        outcomes = run_tasks(tasks, args.jobs, args.scheduler)
    else:
        with progress_bar(args.command) as progress:
            outcomes = [attempt(partial(solve, problems[0], outputs[0], progress))]

    if table:
        _print_table(names, outcomes)
        with table.writing() as scratch:
            _write_table(scratch / TABLE_FILE, args.recordings, names, outcomes)
        print(f"Results are in {args.out}; this table is {args.out / TABLE_FILE}")
    else:
        _print_outcome(outcomes[0], args.out if args.no_report else args.out / REPORT_FILE)
    return int(any(isinstance(outcome, Failure) for outcome in outcomes))


def solve_and_write(
    mode: Mode,
    table: Output | None,
    problem: Problem,
    output: Output,
    progress: Progress | None = None,
) -> Outcome:
    """The whole job for one recording, wherever it runs. `table` lists it among others."""
    started = time.perf_counter()
    held, truth = [problem.read_recording(mode)], problem.read_truth()
    floor = problem.read_map() if REPORT_FILE in output.names else None
    solution = problem.solve(held, mode, progress)
    trajectory, name = solution.trajectory, str(problem.recording)

    run = Run(solution, problem.anchors, truth, problem.align, floor, problem.settings)
    errors, failure = None, None  # neither a wrong truth nor a plot is a reason to lose a solution
    try:
        errors = run.errors.summary() if run.errors else None
    except InputError as error:
        run = replace(run, truth=None)
        failure = f"{problem.truth}: {error} (the results are written without it)"
    extra = {"recording": name, "errors": errors, "errors_aligned": problem.align}
    summary = summarise(run, with_layout=False)
    with output.writing() as scratch:
        write_result_files(scratch, solution, problem.settings, extra)
        if REPORT_FILE in output.names:
            report = attempt(partial(_report, run, name))
            if isinstance(report, Failure):
                failure = f"{report.message} (the results are written without {REPORT_FILE})"
            else:
                summary, page = report
                write_atomically(scratch / REPORT_FILE, page)
        if table:  # an earlier run's no longer holds, even if this run never gets to write its own
            table.remove()
    if failure:
        raise InputError(failure)
    figures = (errors or {}) | {
        "poses": len(trajectory),
        "duration_s": float(trajectory.t[-1] - trajectory.t[0]),
        "runtime_s": time.perf_counter() - started,
    }
    found = {finding.text for finding in solution.findings}
    warnings = tuple(warning for warning in solution.warnings if warning not in found)
    return Outcome({figure: figures.get(figure) for figure in FIGURES}, warnings, summary)


def _report(run: Run, name: str) -> tuple[Summary, str]:
    summary = summarise(run)
    return summary, report_page(run, summary, name)


def _print_outcome(outcome: Outcome | Failure, where: Path) -> None:
    if isinstance(outcome, Failure):
        print_error(outcome.message)
        return
    for warning in outcome.warnings:
        print_warning(warning)
    poses, length, runtime = map(outcome.figures.get, FIGURES[:3])
    summary = outcome.summary
    print(f"Estimated {poses} poses over {length:.1f} s, which took {runtime:.1f} s.")
    print(f"{HEADLINES[summary.verdict]} [{summary.verdict.label}]")
    print(*_faults(summary), *summary.accuracy, f"See {where}", sep="\n")


def _faults(summary: Summary) -> list[str]:
    findings = [f"{rank}. {f.text} [{f.code}]" for rank, f in enumerate(summary.findings, 1)]
    return list(filter(None, (summary.objection, *findings, summary.layout)))


def _print_table(names: list[str], outcomes: list[Outcome | Failure]) -> None:
    columns = ["recording", "result", "verdict", "length (s)", "findings", "warnings"]
    rows = [[*columns, "RMSE (cm)", "in 95% ellipsoid"]]
    scored = []
    for name, outcome in zip(map(printable, names), outcomes, strict=True):
        if isinstance(outcome, Failure):
            print_error(f"[{name}] {outcome.message}")
            rows.append([name, "failed", *["-"] * 6])
            continue
        for warning in outcome.warnings:
            print_warning(f"[{name}] {warning}")
        for fault in _faults(outcome.summary):
            print(f"[{name}] {fault}")
        length, rmse, coverage = map(outcome.figures.get, ("duration_s", "rmse_m", "coverage_95"))
        counts = [f"{length:.1f}", str(len(outcome.summary.findings)), str(len(outcome.warnings))]
        verdict = outcome.summary.verdict.label
        rows.append([name, "solved", verdict, *counts, centimetres(rmse), percent(coverage)])
        if rmse is not None and coverage is not None:
            scored.append((rmse, coverage))
    if scored:
        rmse, coverage = (sum(column) / len(scored) for column in zip(*scored, strict=True))
        rows.append([f"mean of {len(scored)}", *[""] * 5, centimetres(rmse), percent(coverage)])
    print(format_table(rows if scored else [row[: len(columns)] for row in rows], left=3))


def _write_table(
    path: Path, recordings: list[Path], names: list[str], outcomes: list[Outcome | Failure]
) -> None:
    text = io.StringIO()
    columns = ("name", "recording", "result", *FIGURES, "warnings", "error", "verdict", "findings")
    table = csv.DictWriter(text, columns, lineterminator="\n")
    table.writeheader()
    for recording, name, outcome in zip(recordings, names, outcomes, strict=True):
        row: dict[str, object] = {"name": name, "recording": recording}
        if isinstance(outcome, Failure):
            row |= {"result": "failed", "error": outcome.message}
        else:
            row |= {"result": "solved", "warnings": len(outcome.warnings), **outcome.figures}
            codes = dict.fromkeys(finding.code for finding in outcome.summary.findings)
            row |= {"verdict": outcome.summary.verdict.label, "findings": " ".join(codes)}
        table.writerow({column: _as_text(value) for column, value in row.items()})
    write_atomically(path, text.getvalue())


def _as_text(value: object) -> object:
    """Marks text that a spreadsheet would run as a formula, also where it splits at semicolons."""
    if not isinstance(value, str | Path):
        return value
    return re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", printable(str(value)))
