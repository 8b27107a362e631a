"""Whether the anchors' layout is what limits a run, and which one anchor to add or move."""

from __future__ import annotations

import numpy as np

from ugmm_ros.evaluation import moving_axes
from ugmm_ros.measurements import NO_ANCHOR, Anchors
from ugmm_ros.planning.advice import advise
from ugmm_ros.planning.model import Robot
from ugmm_ros.report.run import Run
from ugmm_ros.results import Status, Verdict

TRACK_PLACES = 200
OF_THE_LAYOUT = ("anchors_in_line", "low_confidence")  # bad findings that a layout can cause


def layout_advice(run: Run) -> str:
    """Empty if it is not, or if another fault leaves nothing to go by."""
    solution, trajectory = run.solution, run.solution.trajectory
    if any(f.verdict == Verdict.BAD and f.code not in OF_THE_LAYOUT for f in solution.findings):
        return ""
    if not (heard := run.heard & ~run.anchors.strays()).any():
        return ""
    is_known = ~np.isin(trajectory.status, (Status.STARTING, Status.LOST))
    track = trajectory.position[is_known] if is_known.any() else trajectory.position
    track = track[:: len(track) // TRACK_PLACES + 1]
    anchors = Anchors(run.anchors.ids[heard], run.anchors.positions[heard])
    if (advice := advise(anchors, track, _robot(run))) is None:
        return ""
    place = ", ".join(f"{round(value, 1) + 0:.1f}" for value in advice.position)
    # "Up to": a known start or a take-off may have given what the new anchor would.
    text = (
        f"The anchors' layout limits this run. One more anchor near ({place}) could take up to "
        f"{_cut(advice.share)} off the error"
    )
    if advice.spare is not None:
        text += f", and moving anchor {advice.spare} there {_cut(advice.share_if_moved)}"
    return f"{text}. `ugmm plan` maps it."


def _robot(run: Run) -> Robot:
    solution = run.solution
    radio = "ranges" if np.mean(solution.residuals.id_a == NO_ANCHOR) > 0.5 else "tdoa"
    motion = "imu" if solution.dead_reckoning is None else "odometry"
    if run.share(Status.UWB_ONLY) > run.share(Status.TRACKING):
        motion = "none"
    is_planar = run.settings.motion.planar or moving_axes(solution.trajectory) == 2
    return Robot(radio, motion, run.settings.updated({"motion.planar": bool(is_planar)}))


def _cut(share: float) -> str:
    """To the nearest 5%, and never all of it."""
    return f"{min(5 * round(20 * (1 - share)), 95)}%"
