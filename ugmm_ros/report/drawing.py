"""What the plots share. They use no pyplot and no global style, so any thread may draw."""

from __future__ import annotations

import io
import math

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

WIDTH_IN = 10.0
DOTS_PER_INCH = 140
FONT_SIZE = 9

ESTIMATE, ODOMETRY, TRUTH, ANCHOR, FAULT = "#0072b2", "#e69f00", "#222222", "#6a3d9a", "#d55e00"


def new_figure(height_in: float) -> Figure:
    return Figure((WIDTH_IN, height_in), layout="constrained")


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, fontsize=FONT_SIZE)
    axes.set_ylabel(y, fontsize=FONT_SIZE)
    axes.set_title(title, fontsize=FONT_SIZE + 1, y=1.0)
    axes.tick_params(labelsize=FONT_SIZE - 1)
    axes.spines[["top", "right"]].set_visible(False)


def legend(axes: Axes) -> None:
    """In one row above the plot, where it hides nothing."""
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncol=6,
        frameon=False,
        fontsize=FONT_SIZE,
        borderpad=0,
    )


def panels(
    count: int, columns: int, panel_height_in: float, right: float = 0.98
) -> tuple[Figure, list[Axes]]:
    """A grid of small plots. Its margins are fixed, since fitting them is slow for many."""
    rows = math.ceil(count / columns)
    gap_in, top_in, bottom_in = 0.6, 0.3, 0.5
    height = rows * panel_height_in + (rows - 1) * gap_in + top_in + bottom_in
    figure = Figure((WIDTH_IN, height))
    margins = {
        "left": 0.06,
        "right": right,
        "top": 1 - top_in / height,
        "bottom": bottom_in / height,
    }
    grid = figure.add_gridspec(
        rows, columns, hspace=gap_in / panel_height_in, wspace=0.25, **margins
    )
    return figure, [figure.add_subplot(grid[index]) for index in range(count)]


def as_png(figure: Figure, dots_per_inch: int = DOTS_PER_INCH) -> bytes:
    """With a palette of 256 colours, which keeps the file small."""
    figure.set_dpi(dots_per_inch)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    file = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png")
    return file.getvalue()
