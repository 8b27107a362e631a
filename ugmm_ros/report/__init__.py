"""`report.html`: what happened in a run, whether to trust it, and what to fix."""

from __future__ import annotations

from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.text import PathLike
from ugmm_ros.report.run import Run
from ugmm_ros.report.verdict import Verdict, judge
from ugmm_ros.results import Solution, Trajectory

REPORT_FILE = "report.html"


def write_report(
    path: PathLike,
    solution: Solution,
    anchors: Anchors,
    truth: Trajectory | None = None,
    name: str = "",
) -> Verdict:
    """Write one page that needs no other file, and return the verdict that it opens with."""
    from ugmm_ros.report.page import render_page  # matplotlib is slow to import

    run = Run(solution, anchors, truth)
    verdict = judge(run)
    write_atomically(path, render_page(run, verdict, name))
    return verdict
