"""The anchors before and after a survey, their ellipsoids, and the walk."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ugmm_ros.report import drawing
from ugmm_ros.survey.result import SIGMAS_95, Survey

MAX_LABELS = 40  # beyond, only the anchors of a finding get their id


def plot_survey(survey: Survey) -> Figure:
    """From above, then from the side along each axis."""
    figure = drawing.new_figure(9.0)
    views = figure.subplot_mosaic([["xy", "xy"], ["xz", "yz"]], height_ratios=(2.1, 1))
    for name, axes in views.items():
        across, up = name[0], name[1]
        _view(axes, survey, ["xyz".index(across), "xyz".index(up)])
        drawing.label(axes, f"{across} (m)", f"{up} (m)")
    views["xy"].set_aspect("equal", adjustable="datalim")
    drawing.legend(views["xy"])
    return figure


def _view(axes: Axes, survey: Survey, columns: list[int]) -> None:
    ids, after, before = (
        survey.anchors.ids,
        survey.anchors.positions[:, columns],
        survey.before[:, columns],
    )
    for number, track in enumerate(survey.tracks):
        name = None if number else "the walk"
        axes.plot(*track[:, columns].T, color=drawing.ESTIMATE, lw=0.7, alpha=0.7, label=name)
    if (given := np.isfinite(survey.moved)).any():
        ways = list(np.stack([before, after], axis=1)[given])
        axes.add_collection(LineCollection(ways, colors="#888888", lw=0.8))
        axes.plot(*before.T, "x", color=drawing.TRUTH, ms=5, label="before")
    named = np.isin(ids, [id_ for each in survey.findings if each.verdict for id_ in each.anchors])
    variances, directions = np.linalg.eigh(survey.relative[:, columns][:, :, columns])
    angles = np.linspace(0, 2 * np.pi, 48)
    circle = SIGMAS_95 * np.column_stack([np.cos(angles), np.sin(angles)])
    outlines = after[:, None] + circle * np.sqrt(np.abs(variances))[:, None] @ directions.swapaxes(
        1, 2
    )
    for rows, colour, name in (
        (~named, drawing.ANCHOR, "surveyed"),
        (named, drawing.FAULT, "in doubt"),
    ):
        if rows.any():
            shades = PolyCollection(list(outlines[rows]), color=colour, alpha=0.25, lw=0.8)
            axes.add_collection(shades)
            axes.plot(*after[rows].T, "o", color=colour, ms=4, label=name)
    labelled = (
        np.ones_like(named) if len(ids) <= MAX_LABELS else named & (named.cumsum() <= MAX_LABELS)
    )
    apart = np.linalg.norm(after[:, None] - after, axis=2) + np.diag(np.full(len(ids), np.inf))
    for row in np.flatnonzero(labelled):  # each id goes on the side away from the nearest anchor
        nearest = apart[row].argmin()
        is_above = (after[row, 1], row) > (after[nearest, 1], nearest)
        name, offset = str(ids[row]), (4, 4 if is_above else -11)
        axes.annotate(name, after[row], offset, textcoords="offset points", size=drawing.FONT_SIZE)
    axes.autoscale_view()
