"""Plots of the noise: by sight line, by place, by pair, and by round of the bi-level loop."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ugmm_ros.measurements import Bools, Floats
from ugmm_ros.report import drawing
from ugmm_ros.report.delays import SIGNIFICANCE
from ugmm_ros.report.drawing import FONT_SIZE, label, legend, new_figure, panels
from ugmm_ros.report.run import FEW_ANCHORS, Pair, Run, box_around, pair_name
from ugmm_ros.report.sight_lines import SightLines, crossings
from ugmm_ros.report.track_plots import add_key, draw_room

MAX_MAPS, MAX_HISTOGRAMS = 8, 12
MIN_HISTOGRAM_SAMPLES = 30
STRAY_SHARE = 0.1  # of the most used pair's samples
MIN_FULL_COLOUR_M = 0.6  # so that an antenna's pattern stays pale
COLUMNS = 4
UNIT_SQUARE = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def plot_sight_lines(run: Run, lines: SightLines, wanted: Bools) -> Figure:
    """The delayed lines in two views. On a large site, those near the wanted ones."""
    low, high = run.box
    if len(run.anchors) > FEW_ANCHORS:
        ends = np.stack([lines.start, lines.end])
        low, high = box_around(ends[:, wanted].reshape(-1, 3))
        near = ((ends.max(axis=0) > low) & (ends.min(axis=0) < high)).all(axis=1)
        low, high = box_around(ends[:, near & lines.is_delayed].reshape(-1, 3))
    is_wide = (high - low)[0] > 2 * (high - low)[1]
    figure = new_figure(5.0)
    views = figure.subplots(2, 1) if is_wide else figure.subplots(1, 2)
    size, centres, delays = crossings(lines, run.delays.square_m)
    order, late = np.argsort(delays), lines[lines.is_delayed]
    late = late[np.argsort(late.delay_m)]
    shade = Normalize(0, 1.4 * delays.max(initial=1e-3))  # short of black, under which lines vanish
    colours = Normalize(0, late.delay_m.max())
    for axes, vertical in zip(views, (1, 2), strict=True):
        plane = [0, vertical]
        cells = list(centres[order][:, None, plane] + size * UNIT_SQUARE)
        axes.add_collection(PolyCollection(cells, array=delays[order], cmap="Greys", norm=shade))
        segments = list(np.stack([late.start[:, plane], late.end[:, plane]], axis=1))
        rays = LineCollection(segments, array=late.delay_m, cmap="Reds", norm=colours, lw=0.6)
        axes.add_collection(rays)
        axes.plot(*late.end[:, plane].T, ".", color=drawing.ESTIMATE, ms=4, label="the tag")
        draw_room(axes, run, vertical, low, high)
    bar = figure.colorbar(rays, ax=views, shrink=0.6, aspect=30)
    bar.set_label("the line's delay (m)", fontsize=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)
    add_key(figure, views[0])
    return figure


def mapped_anchors(run: Run) -> list[int]:
    """The columns of `run.delays` to show: those that a finding names, then the worst."""
    named, largest = run.anchors.index(np.array(run.named(), int)), run.delays.largest_m
    ranked = dict.fromkeys([*named.tolist(), *np.argsort(-largest).tolist()])
    return [column for column in ranked if largest[column] > -np.inf][:MAX_MAPS]


def plot_delay_maps(run: Run) -> Figure:
    """One floor plan for each of `mapped_anchors`."""
    shown = sorted(mapped_anchors(run))
    aspect = np.median([(high - low)[1] / (high - low)[0] for low, high in _views(run, shown)])
    columns = COLUMNS if aspect > 0.5 else COLUMNS // 2
    height_in = float(np.clip(7 / columns * aspect, 0.8, 3.0))
    figure, grid = panels(len(shown), columns, height_in, right=0.89)
    for index, (axes, column) in enumerate(zip(grid, shown, strict=True)):
        squares = draw_delay_map(axes, run, column)
        title = f"anchor {run.anchors.ids[column]}, z = {run.anchors.positions[column, 2]:.1f} m"
        is_lowest, is_leftmost = index >= len(grid) - columns, index % columns == 0
        label(axes, "x (m)" * is_lowest, "y (m)" * is_leftmost, title)
    bar = figure.colorbar(squares, figure.add_axes((0.915, 0.25, 0.012, 0.55)), extend="both")
    bar.set_label("reads too near  \N{LEFT RIGHT ARROW}  too far (m)", fontsize=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE - 1)
    return figure


def draw_delay_map(axes: Axes, run: Run, column: int) -> PolyCollection:
    """The delay of the anchor in this column of `run.delays`, from above."""
    delays = run.delays
    noise_m = SIGNIFICANCE * float(np.nanmedian(delays.standard_error_m))
    full_colour_m = max(MIN_FULL_COLOUR_M, 3 * noise_m)
    heard = np.isfinite(delays.delay_m[:, column])
    squares = PolyCollection(
        list(delays.centres[heard, None] + delays.square_m * UNIT_SQUARE),
        array=delays.delay_m[heard, column],
        cmap="RdBu_r",
        norm=Normalize(-full_colour_m, full_colour_m),
        edgecolors="#00000020",
        linewidths=0.3,
    )
    axes.add_collection(squares)
    axes.plot(*run.anchors.positions[:, :2].T, ".", color="#bbbbbb")
    axes.plot(*run.anchors.positions[column, :2], "^", color=drawing.ANCHOR, ms=8)
    ((low, high),) = _views(run, [column])
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.locator_params(nbins=4)
    return squares


def _views(run: Run, columns: list[int]) -> Iterator[tuple[Floats, Floats]]:
    """The corners of each anchor's plan: the whole room, or on a large site where it is heard."""
    for column in columns:
        heard = run.delays.centres[np.isfinite(run.delays.delay_m[:, column])]
        corners = (heard[:, None] + run.delays.square_m * UNIT_SQUARE).reshape(-1, 2)
        around = box_around(np.vstack([corners, run.anchors.positions[column, :2]]))
        yield run.box if len(run.anchors) <= FEW_ANCHORS else around


def plotted_pairs(run: Run) -> list[Pair]:
    """Those of the anchors that a finding names, then the most used. Stray pairs are left out."""
    counts, named = {pair: len(own) for pair, own in run.by_pair.items()}, set(run.named())
    least = max(MIN_HISTOGRAM_SAMPLES, STRAY_SHARE * max(counts.values(), default=0))
    pairs = [pair for pair, count in counts.items() if count >= least]
    pairs.sort(key=lambda pair: (named.isdisjoint(pair), -counts[pair]))
    return sorted(pairs[:MAX_HISTOGRAMS])


def plot_histograms(run: Run, pairs: list[Pair]) -> Figure:
    """One for each pair, on one scale."""
    residuals = run.solution.residuals
    typical, large = np.percentile(np.abs(residuals.value + residuals.bias), (50, 95))
    limit = max(min(1.3 * large, 6 * typical), 0.05)
    figure, grid = panels(len(pairs), COLUMNS, 1.0)
    for index, (axes, pair) in enumerate(zip(grid, pairs, strict=True)):
        draw_histogram(axes, run, pair, limit)
        title = f"{pair_name(pair)}  (n = {len(run.by_pair[pair]):,})"
        label(axes, "residual (m)" * (index >= len(grid) - COLUMNS), title=title)
    return figure


def draw_histogram(axes: Axes, run: Run, pair: Pair, limit_m: float) -> None:
    """A pair's residuals under its mixture. Those beyond the limit count towards the density."""
    own = run.by_pair[pair]
    edges = np.linspace(-limit_m, limit_m, int(np.clip(3 * np.sqrt(len(own)), 15, 80)))
    left, whole = (
        np.histogram(values, edges)[0] / (len(own) * np.diff(edges))
        for values in (own.value, own.value + own.bias)
    )
    axes.stairs(left, edges, fill=True, color="#b9d7ea", label="residual")
    if own.bias.any():
        axes.stairs(whole, edges, color=drawing.FAULT, lw=0.8, label="whole error")
    if mixture := run.solution.noise_model.mixtures.get(pair):
        x = np.linspace(-limit_m, limit_m, 300)
        z = (x[:, None] - mixture.means) / mixture.sigmas
        components = mixture.weights / (mixture.sigmas * np.sqrt(2 * np.pi)) * np.exp(-(z**2) / 2)
        axes.plot(x, components, color=drawing.TRUTH, lw=0.5, ls="--")
        axes.plot(x, components.sum(axis=1), color=drawing.TRUTH, lw=1.1, label="mixture")
    axes.set(xlim=(-limit_m, limit_m), yticks=[])
    axes.locator_params(axis="x", nbins=4)
    axes.spines["left"].set_visible(False)


def plot_rounds(run: Run) -> Figure:
    rounds, best = run.solution.rounds, run.solution.best_round
    figure = new_figure(2.4)
    axes = figure.subplots()
    axes.plot(range(1, len(rounds) + 1), rounds, ".-", color=drawing.ESTIMATE, label="each round")
    if best is not None:
        axes.plot(best + 1, rounds[best], "o", ms=11, mfc="none", color=drawing.FAULT, label="kept")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(y=0.12)
    label(axes, "round", "negative log-likelihood")
    legend(axes)
    return figure
