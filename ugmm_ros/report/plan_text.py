"""A plan in plain words."""

from __future__ import annotations

import numpy as np

from ugmm_ros.planning.model import ASTRAY_M
from ugmm_ros.planning.plan import Forecast, Plan, dimensions
from ugmm_ros.report.run import length_text
from ugmm_ros.results import Verdict

JUDGEMENTS = {Verdict.GOOD: "is sound", Verdict.CARE: "is weak", Verdict.BAD: "will not do"}
RADIOS = {"tdoa": "TDOA", "ranges": "ranges"}
MOTIONS = {"odometry": "odometry", "imu": "an IMU", "none": "no motion sensor"}
WEAKNESSES = {
    "uncovered": "too few anchors are in sight for a position",
    "mirrored": "the position cannot be told from its mirror image",
    "unguarded": f"one bad anchor can move the position by over {ASTRAY_M:g} m before it shows",
}
SMALLEST_SHARE = 0.005


def headline(plan: Plan) -> str:
    """The verdict, in one sentence."""
    after, count = plan.after, len(plan.added)
    subject = "The proposed layout" if count else "This layout"
    if plan.before:
        subject = f"With {count} more anchor{'s' * (count > 1)}, the layout"
    cause = ", since its anchors lie in one line" * _is_in_line(after)
    where = "over the space" if plan.site.path is None else "along the path"
    error = f"expect an RMSE of {length_text(after.met.rmse_m)} {where}"
    before = f", against {length_text(plan.before.met.rmse_m)} now" if plan.before else ""
    return f"{subject} {JUDGEMENTS[after.verdict]}{cause}: {error}{before}."


def remarks(plan: Plan) -> list[str]:
    """What the figure is made of, and what is weak."""
    after, robot, room = plan.after, plan.robot, plan.site.room
    xy, z = (length_text(np.sqrt(v.mean())) for v in (after.met.variance_xy, after.met.variance_z))
    sensors = f"{RADIOS[robot.radio]} and {MOTIONS[robot.motion]}"
    lines = [f"With {sensors}, that is {xy} sideways and {z} in height."]
    if after.took_off:
        lines.append("The path's take-off from the floor gives its height; the maps assume none.")
    whole = "space" if plan.site.path is None else "path"
    for name, share in after.shares.items():
        if share >= SMALLEST_SHARE:
            lines.append(f"In {share:.0%} of the {whole}, {WEAKNESSES[name]}.")
    if _is_in_line(after):
        lines.append("Anchors in one line cannot tell where on a circle round it the tag is.")
    if not robot.settings.heights:
        lines.append(
            f"The floor is taken to be at z = {room.low[2]:.2f} and the ceiling at "
            f"{room.high[2]:.2f}; --heights sets them."
        )
    if plan.added and plan.site.walls is None:
        lines.append(
            "The walls are taken to be the box round all that was given; --map has others."
        )
    if after.verdict != Verdict.GOOD:
        lines.append("A larger --add mends more." if plan.added else "Try --add 2.")
    return lines


def additions_table(plan: Plan) -> list[list[str]]:
    """With its header."""
    rows = [["new anchor", "x (m)", "y (m)", "z (m)", "RMSE with it", "it buys"]]
    before = plan.before.met.rmse_m if plan.before else None
    for each in plan.added:
        gain = "-" if before is None else length_text(max(before - each.rmse_m, 0.0))
        place = [f"{value:.2f}" for value in each.position]
        rows.append([str(each.id), *place, length_text(each.rmse_m), gain])
        before = each.rmse_m
    return rows


def _is_in_line(forecast: Forecast) -> bool:
    return len(forecast.anchors) > 2 and dimensions(forecast.anchors.positions) < 2
