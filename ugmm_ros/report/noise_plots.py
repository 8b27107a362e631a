"""Plots of the noise: by place, by pair, and by round of the bi-level loop."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ugmm_ros.report import drawing
from ugmm_ros.report.blame import LARGE_DELAY_M, SIGNIFICANCE
from ugmm_ros.report.drawing import FONT_SIZE, label, legend, new_figure, panels
from ugmm_ros.report.run import Pair, Run, pair_name
from ugmm_ros.report.track_plots import room_limits

MAX_MAPS = 24
MAX_HISTOGRAMS = 48
COLUMNS = 4
UNIT_SQUARE = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def plot_delay_maps(run: Run) -> Figure:
    """One floor plan for each anchor; of very many, those with the largest delays."""
    delays = run.delays
    harm = delays.samples @ np.nan_to_num(np.abs(delays.delay_m))
    shown = np.sort(np.argsort(-harm)[:MAX_MAPS])
    low, high = room_limits(run)
    aspect = (high - low)[1] / (high - low)[0]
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
    full_colour_m = 3 * max(LARGE_DELAY_M, noise_m)
    squares = PolyCollection(
        list(delays.centres[:, None] + delays.square_m * UNIT_SQUARE),
        array=delays.delay_m[:, column],
        cmap="RdBu_r",
        norm=Normalize(-full_colour_m, full_colour_m),
        edgecolors="#00000020",
        linewidths=0.3,
    )
    axes.add_collection(squares)
    axes.plot(*run.anchors.positions[:, :2].T, ".", color="#bbbbbb")
    axes.plot(*run.anchors.positions[column, :2], "^", color=drawing.ANCHOR, ms=8)
    low, high = room_limits(run)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.locator_params(nbins=4)
    return squares


def plot_histograms(run: Run) -> Figure:
    """One for each pair, on one scale; of very many, those with the most samples."""
    pairs = sorted(sorted(run.by_pair, key=lambda p: -len(run.by_pair[p]))[:MAX_HISTOGRAMS])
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
