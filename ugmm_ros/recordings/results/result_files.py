"""The folder that a solved recording is written to."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros import __version__
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.bags.bag_files import RESULT_BAG
from ugmm_ros.recordings.bags.bag_writer import write_solution
from ugmm_ros.recordings.results.noise_file import write_noise_model
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.text_files.text import PathLike
from ugmm_ros.recordings.text_files.tum import read_tum, write_csv, write_tum
from ugmm_ros.results import Solution, Status, Trajectory
from ugmm_ros.settings import Settings

SUMMARY_FORMAT_VERSION = 1
_CSV = "trajectory.csv"
RESULT_FILES = ("trajectory.tum", _CSV, "noise_model.yaml", RESULT_BAG, "summary.json")
REPORT_FILE = "report.html"
RESULTS = "results"
"""The writer of these files, whichever command or program it is."""


def results_output(folder: Path, with_report: bool, force: bool = False) -> Output:
    report = (REPORT_FILE,)
    names, outdated = (RESULT_FILES + report, ()) if with_report else (RESULT_FILES, report)
    return Output(folder, RESULTS, names, outdated, force)


def write_results(
    folder: PathLike,
    solution: Solution,
    settings: Settings,
    extra_summary: Mapping[str, Any] | None = None,
) -> None:
    """Write `RESULT_FILES`, all or none, in place of any files of those names."""
    with results_output(Path(folder), with_report=False, force=True).writing() as scratch:
        write_result_files(scratch, solution, settings, extra_summary)


def write_result_files(
    scratch: Path,
    solution: Solution,
    settings: Settings,
    extra_summary: Mapping[str, Any] | None = None,
) -> None:
    """Write `RESULT_FILES` to the scratch folder of an `Output`."""
    summary = _plain(_summary(solution, settings) | dict(extra_summary or {}))
    tum, csv, noise_model, bag, summary_file = [scratch / name for name in RESULT_FILES]
    write_tum(tum, solution.trajectory)
    write_csv(csv, solution.trajectory)
    write_noise_model(noise_model, solution.noise_model)
    write_solution(bag, solution, settings.output.world_frame)
    write_atomically(summary_file, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def read_trajectory(path: PathLike) -> Trajectory:
    """The trajectory in a folder of results, or in a CSV or TUM file."""
    return read_tum(Path(path, _CSV) if Path(path).is_dir() else path)


def _summary(solution: Solution, settings: Settings) -> dict[str, Any]:
    t, statuses = solution.trajectory.t, solution.trajectory.status
    start, end = (t[0], t[-1]) if len(t) else (math.nan, math.nan)
    model = solution.noise_model
    return {
        "format_version": SUMMARY_FORMAT_VERSION,
        "ugmm_version": __version__,
        "mode": solution.mode,
        "method": solution.method,
        "verdict": solution.verdict.label,
        "findings": [
            {"code": f.code, "anchors": f.anchors, "text": f.text, "verdict": f.verdict.label}
            for f in solution.findings
        ],
        "poses": len(t),
        "start_s": start,
        "duration_s": end - start,
        "status_shares": {s.label: np.sum(statuses == s) / max(len(t), 1) for s in Status},
        "median_bound_xy_m": np.median(solution.trajectory.bound_xy) if len(t) else math.nan,
        "median_bound_z_m": np.median(solution.trajectory.bound_z) if len(t) else math.nan,
        "learned": solution.calibration,
        "dropped": dict((+solution.dropped).most_common()),
        "warnings": solution.warnings,
        "events": [
            {"t": event.t, "status": event.status.label, "message": event.message}
            for event in solution.events
        ],
        "rounds": solution.rounds,
        "best_round": solution.best_round,
        "pairs": [
            {
                "anchors": [anchor for anchor in pair if anchor >= 0],
                "samples": model.samples.get(pair, 0),
                "mean_m": mixture.mean,
                "std_m": mixture.std,
                "total_std_m": solution.noise_model.total_std(pair),
            }
            for pair, mixture in sorted(model.mixtures.items())
        ],
        "parameters": {name: value for name, value, _ in settings.parameters()},
    }


def _plain(value: Any) -> Any:
    """In the types of strict JSON, which has null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
