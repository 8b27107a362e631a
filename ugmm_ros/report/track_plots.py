"""Plots of the track: in the room, and over time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation
from numpy.typing import NDArray

from ugmm_ros.evaluation import moving_axes
from ugmm_ros.measurements import Anchors, Floats, Ints
from ugmm_ros.report import drawing
from ugmm_ros.report.drawing import label, legend, new_figure
from ugmm_ros.report.floor_plan import draw_floor_plan
from ugmm_ros.report.run import FEW_ANCHORS, Run
from ugmm_ros.results import Status

MAX_TRACK_POINTS = 20_000
MAX_TIME_POINTS = 600
LONG_RUN_S = 600
MAX_LABELS = 250
UNHEARD = "#999999"
ANCHOR_KINDS = {UNHEARD: "not used", drawing.ANCHOR: "anchors", drawing.FAULT: "named in a finding"}
STATUS_COLOURS = {
    Status.STARTING: "#999999",
    Status.TRACKING: "#009e73",
    Status.UWB_ONLY: "#56b4e9",
    Status.DEAD_RECKONING: drawing.ODOMETRY,
    Status.LOST: drawing.FAULT,
}


def plot_track(run: Run) -> Figure:
    """From above and, unless the run is planar, from the side."""
    low, high = run.box
    width, depth, _ = high - low
    if moving_axes(run.solution.trajectory) == 2:
        figure = new_figure(float(np.clip(drawing.WIDTH_IN * depth / width + 1, 2.5, 6.0)))
        views = [figure.subplots()]
    elif width > 2 * depth or run.heard.sum() > FEW_ANCHORS:
        heights = float(np.clip(drawing.WIDTH_IN * depth / width, 1.5, 8.0)), 1.8
        figure = new_figure(sum(heights) + 1.2)
        views = list(figure.subplots(2, 1, height_ratios=heights))
    else:
        figure = new_figure(5.0)
        views = list(figure.subplots(1, 2))
    for axes, vertical in zip(views, (1, 2), strict=False):
        draw_view(axes, run, vertical)
    add_key(figure, views[0])
    return figure


def draw_view(axes: Axes, run: Run, vertical: int) -> None:
    """Tracks and anchors, with x across and this axis (1 for y, 2 for z) upwards."""
    low, high = run.box
    travel = np.abs(np.diff(run.solution.trajectory.position, axis=0)).sum()
    line_width = np.clip(3 / np.sqrt(1 + travel / max(high - low)), 0.15, 1.2)  # thin for many laps
    for name, colour, _, position in _tracks(run):
        axes.plot(*position[:, [0, vertical]].T, color=colour, lw=line_width, label=name)
    start = run.solution.trajectory.position[0]
    axes.plot(start[0], start[vertical], "o", color=drawing.ESTIMATE, mec="white", label="start")
    draw_room(axes, run, vertical, low, high)


def draw_room(axes: Axes, run: Run, vertical: int, low: Floats, high: Floats) -> None:
    """The anchors between two corners, in a view of that box."""
    if run.floor and vertical == 1:
        draw_floor_plan(axes, run.floor, low, high)
    axes.set(xlim=(low[0], high[0]), ylim=(low[vertical], high[vertical]))
    _draw_anchors(axes, run, vertical, (run.anchors.positions - low) / (high - low))
    if vertical == 1:
        axes.set_aspect("equal")
        label(axes, "x (m)", "y (m)", "From above")
    else:
        label(axes, "x (m)", "z (m)", "From the side")


def add_key(figure: Figure, view: Axes) -> None:
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.1)  # a view to scale needs slack
    handles, names = view.get_legend_handles_labels()
    key = figure.legend(handles, names, loc="outside lower center", ncol=len(names), frameon=False)
    for line in key.get_lines():
        line.set_linewidth(2)


def plot_timeline(run: Run) -> Figure:
    """Height, uncertainty with error, and status, on one time axis."""
    trajectory = run.solution.trajectory
    unit, unit_s = ("min", 60) if np.ptp(trajectory.t) > LONG_RUN_S else ("s", 1)
    heights = [2.0] * (moving_axes(trajectory) - 1) + [1.0]
    figure = new_figure(sum(heights) + 0.4)
    *upper, error_axes, status_axes = figure.subplots(
        len(heights), 1, sharex=True, height_ratios=heights
    )
    time = (trajectory.t - run.start) / unit_s
    for axes in upper:
        for name, colour, t, position in _tracks(run):
            axes.plot((t - run.start) / unit_s, position[:, 2], color=colour, lw=0.8, label=name)
        low, high = run.box
        axes.set_ylim(low[2], high[2])
        label(axes, y="height (m)")
        legend(axes)

    _draw_series(error_axes, time, run.radius_m, drawing.ESTIMATE, "uncertainty (95%)")
    typical = np.percentile(run.radius_m, 75)
    if run.errors is not None:
        distance = run.errors.distance_m
        _draw_series(
            error_axes, (run.errors.t - run.start) / unit_s, distance, drawing.FAULT, "error"
        )
        typical = max(typical, np.percentile(distance, 75))
    if error_axes.get_ylim()[1] > 8 * typical:  # a start far off must not flatten the rest
        error_axes.set_yscale("log")
        error_axes.yaxis.set_major_formatter("{x:g}")
    error_axes.set_ylim(bottom=typical / 20 if error_axes.get_yscale() == "log" else 0)
    error_axes.grid(axis="y", alpha=0.3)
    label(error_axes, y="distance (m)")
    legend(error_axes)

    _draw_status(status_axes, time, trajectory.status)
    label(status_axes, x=f"time since the first pose ({unit})")
    status_axes.set_xlim(0, max(time[-1], 1e-3))
    return figure


def _tracks(run: Run) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Name, colour, stamps and positions, thinned, in the order of drawing."""
    end = run.solution.trajectory.t[-1]
    for name, colour, trajectory in (
        ("odometry alone", drawing.ODOMETRY, run.solution.dead_reckoning),
        ("truth", drawing.TRUTH, run.drawn_truth),
        ("estimate", drawing.ESTIMATE, run.solution.trajectory),
    ):
        if trajectory is not None:
            rows = np.flatnonzero((trajectory.t >= run.start) & (trajectory.t <= end))
            rows = rows[:: len(rows) // MAX_TRACK_POINTS + 1]
            if len(rows):
                yield name, colour, trajectory.t[rows], trajectory.position[rows]


def _draw_anchors(axes: Axes, run: Run, vertical: int, in_box: Floats) -> None:
    """`in_box` has each anchor's coordinates, from 0 to 1 within the view."""
    inside, places = ((in_box >= 0) & (in_box <= 1)).all(axis=1), in_box[:, [0, vertical]]
    named = np.isin(run.anchors.ids, run.named())
    is_crowded = inside.sum() > FEW_ANCHORS
    colours = np.where(named, drawing.FAULT, np.where(run.heard, drawing.ANCHOR, UNHEARD))
    for colour, name in ANCHOR_KINDS.items():
        if len(own := run.anchors.positions[inside & (colours == colour)]):
            size = 3 if is_crowded and colour != drawing.FAULT else 6
            axes.plot(own[:, 0], own[:, vertical], "^", color=colour, ms=size, label=name)

    is_legible = inside.sum() <= (MAX_LABELS if vertical == 1 else FEW_ANCHORS)
    rows = np.flatnonzero(inside & (is_legible | (named & (named.sum() <= FEW_ANCHORS))))
    near, font_size = ((0.02, 0.02), 6) if is_crowded and is_legible else ((0.12, 0.08), 8)
    while len(rows):
        together = (np.abs(places[rows] - places[rows[0]]) < near).all(axis=1)
        _label_anchors(axes, run.anchors, rows[together], vertical, colours, font_size)
        rows = rows[~together]


def _label_anchors(
    axes: Axes, anchors: Anchors, rows: Ints, vertical: int, colours: NDArray[np.str_], size: int
) -> None:
    """Anchors that hide each other get a line each, with the coordinate that tells them apart."""
    depth, points = 3 - vertical, anchors.positions[:, [0, vertical]]
    middle, is_stack = points[rows].mean(axis=0), len(rows) > 1
    inwards = np.where(middle < np.mean([axes.get_xlim(), axes.get_ylim()], axis=1), 1, -1)
    for line, row in enumerate(sorted(rows, key=lambda row: inwards[1] * points[row, 1])):
        text, offset, side, leader = (
            str(anchors.ids[row]),
            np.array([0, 3 + 0.7 * size]),
            "center",
            None,
        )
        if is_stack:
            text += f" ({'xyz'[depth]} = {anchors.positions[row, depth]:.1f})"
            offset, side = inwards * (20, 1.4 * size * line), "left" if inwards[0] > 0 else "right"
            leader = {"arrowstyle": "-", "color": colours[row], "lw": 0.4, "shrinkA": 0}
            leader["relpos"] = (inwards[0] < 0, 0.5)
        shift = ScaledTranslation(offset[0] / 72, offset[1] / 72, axes.figure.dpi_scale_trans)
        axes.annotate(
            text,
            tuple(points[row]),
            tuple(middle),
            textcoords=axes.transData + shift,
            arrowprops=leader,
            ha=side,
            va="center",
            color=colours[row],
            fontsize=size,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.3},
        )


def _draw_series(axes: Axes, t: Floats, values: Floats, colour: str, name: str) -> None:
    """The mean of each short stretch, in a band from its least to its largest value."""
    starts = np.arange(0, len(t), len(t) // MAX_TIME_POINTS + 1)
    mean = np.add.reduceat(values, starts) / np.diff(starts, append=len(t))
    least, largest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    axes.fill_between(t[starts], least, largest, color=colour, alpha=0.25, lw=0)
    axes.plot(t[starts], mean, color=colour, lw=1, label=name)


def _draw_status(axes: Axes, t: Floats, status: Ints) -> None:
    """One row for each status that occurs. The outline keeps the briefest visible."""
    starts = np.flatnonzero(np.diff(status, prepend=-1))
    spans = np.column_stack([t[starts], np.diff(t[starts], append=t[-1])])
    present = [each for each in Status if each in status[starts]]
    for row, each in enumerate(present):
        own = spans[status[starts] == each].tolist()
        axes.broken_barh(own, (row - 0.35, 0.7), color=STATUS_COLOURS[each], lw=0.8)
    axes.set_yticks(range(len(present)), [each.label.replace("_", " ") for each in present])
    axes.set_ylim(len(present) - 0.4, -0.6)
