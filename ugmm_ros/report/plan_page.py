"""`plan.html`: the verdict on a layout, its error maps, and the anchors to add."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ugmm_ros import __version__
from ugmm_ros.planning.plan import Plan
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.report import markup
from ugmm_ros.report.plan_plots import plot_plan
from ugmm_ros.report.plan_text import additions_table, headline, remarks

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap


def write_page(path: Path, plan: Plan, name: str, floor_plan: OccupancyMap | None) -> None:
    """One page that needs no other file."""
    title, (header, *rows) = f"Plan for {name or 'a new site'}", additions_table(plan)
    parts = [
        markup.HEAD,
        markup.tag("title", title),
        markup.tag("h1", title),
        f'<header class="{plan.after.verdict.label}">',
        f"{markup.tag('h2', headline(plan))}</header>",
        markup.bullets(remarks(plan)),
        markup.table("Anchors to add, each after those above it", header, rows) if rows else "",
        markup.plot(
            "The error to expect",
            "Each cell has the RMSE over all that lies behind it, and is hatched if a quarter of "
            "that is weak. This is a forecast for a moving robot with DW1000 radios, once the "
            "estimator has settled. Furniture, people and a poor survey add to it.",
            plot_plan(plan, floor_plan),
        ),
        markup.tag("footer", f"Written by ugmm {__version__}."),
    ]
    write_atomically(path, "\n".join(parts) + "\n</html>\n")
