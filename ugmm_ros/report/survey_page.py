"""`survey.html`: whether to trust a survey, what would settle it, and the anchors."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ugmm_ros import __version__
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.results import Verdict
from ugmm_ros.survey.result import Survey

FILE = "survey.html"
HEADLINES = {
    Verdict.GOOD: "The survey looks sound.",
    Verdict.CARE: "Use this survey with care.",
    Verdict.BAD: "Do not trust this survey.",
}
FRAMES = {
    "file": "The frame is that of the anchors that were given.",
    "odometry": "The frame is the odometry's at the start.",
    "initial_pose": "The frame is the one in which the walk starts at the initial pose.",
    "anchors": "The frame is named by anchors.",
    "known": "The frame is that of the known anchors.",
}


def anchor_table(survey: Survey) -> list[list[str]]:
    """With its header. Sigmas are the relative ones."""
    columns = {f"{axis} (m)": survey.anchors.positions[:, k] for k, axis in enumerate("xyz")}
    columns |= {f"sigma {axis}": survey.sigma[:, k] for k, axis in enumerate("xyz")}
    if np.isfinite(survey.moved).any():
        columns["moved"] = survey.moved
    rows = [
        [
            str(anchor),
            *(f"{round(x, 2) + 0:.2f}".replace("nan", "new") for x in numbers),
            str(count),
        ]
        for anchor, count, *numbers in zip(
            survey.anchors.ids, survey.messages, *columns.values(), strict=True
        )
    ]
    header = ["anchor", *columns, "messages"]
    if survey.misfits:
        header += ["misfit xy", "misfit z"]
        for row, anchor in zip(rows, survey.anchors.ids.tolist(), strict=True):
            misfit = survey.misfits.get(anchor)
            sizes = [] if misfit is None else [np.hypot(*misfit[:2]), abs(misfit[2])]
            row += [f"{size:.2f}" for size in sizes] or ["-", "-"]
    return [header, *rows]


def write_page(path: Path, survey: Survey, names: Sequence[str]) -> None:
    """One page that needs no other file."""
    from ugmm_ros.report import markup, survey_plots  # matplotlib is slow to import

    title, (header, *rows) = f"Survey from {', '.join(names)}", anchor_table(survey)
    items = "".join(map(markup.finding_item, survey.findings))
    learned = [(name, f"{value:.4g}") for name, value in survey.learned.items()]
    dropped = [(cause, f"{count:,}") for cause, count in survey.dropped.most_common()]
    parts = [
        markup.HEAD,
        markup.tag("title", title),
        markup.tag("h1", title),
        f'<header class="{survey.verdict.label}">',
        f"{markup.tag('h2', HEADLINES[survey.verdict])}</header>",
        markup.tag("h2", "What was mended, and what is still open"),
        f"<ol>{items}</ol>" if items else markup.tag("p", "Nothing was found."),
        markup.plot(
            "The anchors and the walk",
            f"{FRAMES[survey.frame]} Each outline is a 95% ellipsoid. Like the sigmas below, it "
            "leaves out a shift or a turn of all anchors together, which does a track no harm.",
            survey_plots.plot_survey(survey),
        ),
        markup.table("Anchors", header, rows),
        markup.table("What was learned", ("quantity", "value"), learned),
        markup.table("What was dropped", ("cause", "messages"), dropped) if dropped else "",
        markup.tag("footer", f"Written by ugmm {__version__}."),
    ]
    write_atomically(path, "\n".join(parts) + "\n</html>\n")
