"""`report.html`: whether to trust a track, what to fix, and the evidence. The estimator judges."""

from __future__ import annotations

from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.results.result_files import REPORT_FILE
from ugmm_ros.recordings.text_files.text import PathLike
from ugmm_ros.report.run import Run
from ugmm_ros.report.summary import Summary, summarise
from ugmm_ros.results import Solution, Trajectory
from ugmm_ros.settings import Settings

__all__ = ["REPORT_FILE", "report_page", "write_report"]


def write_report(
    path: PathLike,
    solution: Solution,
    anchors: Anchors,
    truth: Trajectory | None = None,
    name: str = "",
    settings: Settings | None = None,
) -> Summary:
    """Write one page that needs no other file, and return the summary that it opens with."""
    run = Run(solution, anchors, truth, settings=settings or Settings())
    summary = summarise(run)
    write_atomically(path, report_page(run, summary, name))
    return summary


def report_page(run: Run, summary: Summary, name: str) -> str:
    from ugmm_ros.report.page import render_page  # matplotlib is slow to import

    return render_page(run, summary, name)
