"""A plan's error maps from above and from the side, before and after."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ugmm_ros.measurements import Bools, Floats
from ugmm_ros.planning.plan import Forecast, Plan
from ugmm_ros.planning.site import Grid
from ugmm_ros.report import drawing
from ugmm_ros.report.floor_plan import draw_floor_plan
from ugmm_ros.report.run import box_around, length_text

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap

STEPS_CM = (5, 8, 12, 20, 35, 50, 70, 100)
BLUES = ["#4393c3", "#74add1", "#abd9e9", "#d6ecf4"]  # up to 20 cm
COLOURS = [*BLUES, "#ffffcc", "#fee090", "#fdae61", "#f46d43", "#d73027"]
SHADES, STEPS = ListedColormap(COLOURS), BoundaryNorm(STEPS_CM, len(COLOURS), extend="both")
HATCHES = {"is_mirrored": ("//", "mirror side untold"), "is_unguarded": (".", "bad anchor untold")}
HATCHED_SHARE, HATCH_COLOUR = 0.25, "#555555"
MAX_LABELS = 24
THINNEST_M = 0.1  # of a space, as it is drawn
GIVEN: dict[str, Any] = {"marker": "^", "color": drawing.ANCHOR, "ls": "", "mec": "white"}
ADDED: dict[str, Any] = GIVEN | {"marker": "o", "color": "#009e73"}


def plot_plan(plan: Plan, floor_plan: OccupancyMap | None = None) -> Figure:
    """A column for each layout, or on a long site one under the other."""
    shown = {"Now: ": plan.before, "After: ": plan.after} if plan.before else {"": plan.after}
    corners = plan.site.space.corners()
    low, high = box_around(np.vstack([corners, _near(plan.after.anchors.positions, corners)]))
    width, depth, _ = high - low
    columns = 1 if width > 2 * depth else len(shown)
    heights = [float(np.clip(8.5 / columns * depth / width, 1.2, 5.5)), 1.5]
    heights *= len(shown) // columns
    figure = drawing.new_figure(sum(heights) + 0.6 * len(heights) + 0.4)
    views = figure.subplots(len(heights), columns, height_ratios=heights, squeeze=False)
    for pair, (name, forecast) in zip(views.T.reshape(-1, 2), shown.items(), strict=True):
        for axes, vertical in zip(pair, (1, 2), strict=True):
            if floor_plan and vertical == 1:
                draw_floor_plan(axes, floor_plan, low, high)
            _draw_errors(axes, plan.grid, forecast, vertical)
            _draw_layout(axes, plan, forecast, vertical)
            axes.set(xlim=(low[0], high[0]), ylim=(low[vertical], high[vertical]))
        title = f"{name}{length_text(forecast.met.rmse_m)}, from above"
        drawing.label(pair[0], "x (m)", "y (m)", title)
        drawing.label(pair[1], "x (m)", "z (m)", "From the side")
        pair[0].set_aspect("equal")
    bar = figure.colorbar(
        ScalarMappable(STEPS, SHADES), ax=views, shrink=0.7, aspect=30, label="RMSE (cm)"
    )
    bar.ax.tick_params(labelsize=drawing.FONT_SIZE - 1)
    _add_key(figure, plan)
    return figure


def _near(points: Floats, corners: Floats) -> Floats:
    """Anchors far from a small space would leave nothing of it to see."""
    reach = 2 * np.ptp(corners, axis=0).max()
    return points[np.linalg.norm(points - corners.mean(axis=0), axis=1) < reach]


def _seen(grid: Grid, values: Floats | Bools, vertical: int) -> Floats:
    """The mean along the line of view, as an image. NaN where there is no place."""
    cells = np.zeros((*grid.used.shape, len(grid.edges[2]) - 1))
    cells[grid.used] = values.reshape(-1, cells.shape[2])
    counts = np.broadcast_to(grid.used[..., None], cells.shape).sum(axis=3 - vertical)
    return (cells.sum(axis=3 - vertical) / np.where(counts, counts, np.nan)).T


def _draw_errors(axes: Axes, grid: Grid, forecast: Forecast, vertical: int) -> None:
    across, up = grid.edges[0], grid.edges[vertical]
    if np.ptp(up) < THINNEST_M:
        up = up.mean() + np.linspace(-0.5, 0.5, len(up)) * THINNEST_M
    errors = 100 * np.sqrt(_seen(grid, forecast.mapped.variance, vertical))
    axes.pcolormesh(across, up, errors, cmap=SHADES, norm=STEPS, zorder=-1)
    centres = [np.r_[e[0], (e[1:] + e[:-1]) / 2, e[-1]] for e in (across, up)]
    for name, (hatch, _) in HATCHES.items():
        shares = np.nan_to_num(_seen(grid, getattr(forecast.mapped, name), vertical))
        if shares.max() > HATCHED_SHARE:
            shares, levels = np.pad(shares, 1, "edge"), [HATCHED_SHARE, 2]
            area = axes.contourf(*centres, shares, levels, colors="none", hatches=[hatch])
            area.set(edgecolor=HATCH_COLOUR, linewidth=0)


def _draw_layout(axes: Axes, plan: Plan, forecast: Forecast, vertical: int) -> None:
    if plan.site.path is not None:
        axes.plot(*plan.site.path[:, [0, vertical]].T, color=drawing.TRUTH, lw=0.6)
    ids, points = forecast.anchors.ids, forecast.anchors.positions[:, [0, vertical]]
    is_new = np.isin(ids, [each.id for each in plan.added])
    size = 9 if len(ids) <= MAX_LABELS else 5
    axes.plot(*points[~is_new].T, ms=size, **GIVEN)
    axes.plot(*points[is_new].T, ms=size, **ADDED)
    labelled = is_new | (len(ids) <= MAX_LABELS)
    names: dict[tuple[float, float], list[str]] = {}  # anchors behind each other share a label
    cell = np.ptp(points, axis=0) / 30 + 1e-6
    for anchor, point in list(zip(ids[labelled], points[labelled], strict=True))[:MAX_LABELS]:
        near = next((at for at in names if (abs(point - at) <= cell).all()), (point[0], point[1]))
        names.setdefault(near, []).append(str(anchor))
    for at, own in names.items():
        text = ", ".join(own)
        axes.annotate(text, at, (5, 4), textcoords="offset points", size=drawing.FONT_SIZE)


def _add_key(figure: Figure, plan: Plan) -> None:
    keys: list[Line2D | Patch] = []
    if len(plan.added) < len(plan.after.anchors):
        keys.append(Line2D([], [], ms=9, label="anchors", **GIVEN))
    if plan.added:
        keys.append(Line2D([], [], ms=9, label="proposed", **ADDED))
    if plan.site.path is not None:
        keys.append(Line2D([], [], color=drawing.TRUTH, label="the path"))
    keys += [Patch(fc="white", hatch=2 * hatch, label=name) for hatch, name in HATCHES.values()]
    figure.legend(handles=keys, loc="outside lower center", ncol=len(keys), frameon=False)
