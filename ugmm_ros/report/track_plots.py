"""Plots of the track: in the room, and over time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ugmm_ros.evaluation import moving_axes
from ugmm_ros.measurements import Anchors, Floats, Ints
from ugmm_ros.report import drawing
from ugmm_ros.report.drawing import FONT_SIZE, label, legend, new_figure
from ugmm_ros.report.run import Run
from ugmm_ros.results import Status

MAX_TRACK_POINTS = 20_000
MAX_TIME_POINTS = 600
LONG_RUN_S = 600
STATUS_COLOURS = {
    Status.STARTING: "#999999",
    Status.TRACKING: "#009e73",
    Status.UWB_ONLY: "#56b4e9",
    Status.DEAD_RECKONING: drawing.ODOMETRY,
    Status.LOST: drawing.FAULT,
}


def plot_track(run: Run) -> Figure:
    """From above and, unless the run is planar, from the side."""
    low, high = room_limits(run)
    width, depth, _ = high - low
    if moving_axes(run.solution.trajectory) == 2:
        figure = new_figure(float(np.clip(drawing.WIDTH_IN * depth / width + 1, 2.5, 6.0)))
        views = [figure.subplots()]
    elif width > 2 * depth:
        figure = new_figure(5.0)
        views = list(figure.subplots(2, 1))
    else:
        figure = new_figure(5.0)
        views = list(figure.subplots(1, 2))
    for axes, vertical in zip(views, (1, 2), strict=False):
        draw_view(axes, run, vertical)
    add_key(figure, views[0])
    return figure


def draw_view(axes: Axes, run: Run, vertical: int) -> None:
    """Tracks and anchors, with x across and this axis (1 for y, 2 for z) upwards."""
    low, high = room_limits(run)
    travel = np.abs(np.diff(run.solution.trajectory.position, axis=0)).sum()
    line_width = np.clip(3 / np.sqrt(1 + travel / max(high - low)), 0.15, 1.2)  # thin for many laps
    for name, colour, _, position in _tracks(run):
        axes.plot(*position[:, [0, vertical]].T, color=colour, lw=line_width, label=name)
    start = run.solution.trajectory.position[0]
    axes.plot(start[0], start[vertical], "o", color=drawing.ESTIMATE, mec="white", label="start")
    _draw_anchors(axes, run.anchors, vertical, (high - low)[[0, vertical]])
    axes.set(xlim=(low[0], high[0]), ylim=(low[vertical], high[vertical]))
    if vertical == 1:
        axes.set_aspect("equal")
        label(axes, "x (m)", "y (m)", "From above")
    else:
        label(axes, "x (m)", "z (m)", "From the side")


def add_key(figure: Figure, view: Axes) -> None:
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
        low, high = room_limits(run)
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


def room_limits(run: Run) -> tuple[Floats, Floats]:
    """The corners of a box around anchors and track. Odometry that runs away may leave it."""
    track = np.percentile(run.solution.trajectory.position, (0.5, 99.5), axis=0)
    points = np.vstack([run.anchors.positions, track])
    margin = 0.08 * np.maximum(np.ptp(points, axis=0), 2.0)
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _tracks(run: Run) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Name, colour, stamps and positions, thinned, in the order of drawing."""
    end = run.solution.trajectory.t[-1]
    for name, colour, trajectory in (
        ("odometry alone", drawing.ODOMETRY, run.solution.dead_reckoning),
        ("truth", drawing.TRUTH, run.truth),
        ("estimate", drawing.ESTIMATE, run.solution.trajectory),
    ):
        if trajectory is not None:
            rows = np.flatnonzero((trajectory.t >= run.start) & (trajectory.t <= end))
            rows = rows[:: len(rows) // MAX_TRACK_POINTS + 1]
            if len(rows):
                yield name, colour, trajectory.t[rows], trajectory.position[rows]


def _draw_anchors(axes: Axes, anchors: Anchors, vertical: int, extent: Floats) -> None:
    """Anchors that hide each other in this view share one label."""
    points = anchors.positions[:, [0, vertical]]
    axes.plot(*points.T, "^", color=drawing.ANCHOR, label="anchors")
    first_near = (np.abs(points[:, None] - points) < 0.07 * extent).all(axis=2).argmax(axis=1)
    for first in np.unique(first_near):
        together = first_near == first
        axes.annotate(
            ", ".join(map(str, anchors.ids[together])),
            (points[together, 0].mean(), points[together, 1].max()),
            xytext=(0, 5),
            textcoords="offset points",
            ha="center",
            color=drawing.ANCHOR,
            fontsize=FONT_SIZE,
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
