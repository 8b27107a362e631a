"""The HTML of the report. All text passes through `_tag`, which escapes it."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from ugmm_ros import __version__
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.report import noise_plots, track_plots
from ugmm_ros.report.drawing import as_png
from ugmm_ros.report.run import Run, length_text, pair_name
from ugmm_ros.report.verdict import Verdict
from ugmm_ros.results import Status

MAX_EVENTS = 200
OPEN_TABLE_ROWS = 12
HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1000px;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.3rem }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .3rem }
p, footer { color: #555; margin: .3rem 0 .8rem }
footer { margin-top: 2rem }
img { width: 100% }
header { border-left: .5rem solid; border-radius: .3rem; padding: .8rem 1.2rem }
header h2, header ul { margin: .2rem 0 }
.good { border-color: #009e73; background: #edf8f4 }
.care { border-color: #e69f00; background: #fdf6e6 }
.bad { border-color: #d55e00; background: #fceee6 }
details { overflow-x: auto; margin: .5rem 0 }
summary { cursor: pointer; font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word }
th, td { text-align: left; padding: .15rem 1.5rem .15rem 0; border-bottom: 1px solid #ddd }
</style>"""


def render_page(run: Run, verdict: Verdict, name: str) -> str:
    solution = run.solution
    title = f"{name or 'Recording'}: {solution.mode}, {solution.method}"
    headline, *findings = verdict.lines
    points = [*(f"Warning: {warning}" for warning in solution.warnings), *findings]
    parts = [
        HEAD,
        _tag("title", title),
        _tag("h1", title),
        f'<header class="{verdict.trust.name.lower()}">{_tag("h2", headline)}',
        f"<ul>{''.join(_tag('li', point) for point in points)}</ul></header>",
        *_plots(run),
        *_tables(run),
        _tag("footer", f"Written by ugmm {__version__}."),
    ]
    return "\n".join(parts) + "\n</html>\n"


def _plots(run: Run) -> Iterator[str]:
    yield _plot("The track", "In the anchors' frame.", track_plots.plot_track(run))
    yield _plot(
        "Uncertainty, error and status over time",
        "The uncertainty is the longest half-axis of the 95% position ellipsoid. "
        + ("The error should stay below it." if run.errors else "Give --truth to see the error."),
        track_plots.plot_timeline(run),
    )
    if np.isfinite(run.delays.delay_m).any():
        yield _plot(
            "Where each anchor's errors are large",
            "Each square is a place that the tag visited, coloured by the error of the marked "
            "anchor there, relative to the others. Red means that something stands between the "
            "two. Time on the floor, and time with an unusually uncertain track, is left out."
            + _only(noise_plots.MAX_MAPS, len(run.anchors), "worst anchors"),
            noise_plots.plot_delay_maps(run),
        )
    if run.by_pair:
        yield _plot(
            "Residuals of each pair",
            "The filled histogram is measured minus predicted, less what the model explains as "
            "an anchor's bias or delay. The fitted mixture lies over it, its components dashed. "
            "The red outline is the whole error: in pair a-b, a tail to the right means that b is "
            "delayed, and one to the left that a is."
            + _only(noise_plots.MAX_HISTOGRAMS, len(run.by_pair), "most used pairs"),
            noise_plots.plot_histograms(run),
        )
        yield from _mixture_tables(run)
    if run.solution.rounds:
        yield _plot(
            "Rounds of the bi-level loop",
            "Each round fits the noise to the track, then the track to the noise. Lower is better.",
            noise_plots.plot_rounds(run),
        )


def _tables(run: Run) -> Iterator[str]:
    solution = run.solution
    yield _tag("h2", "What was dropped, and why")
    if dropped := [(cause, f"{count:,}") for cause, count in (+solution.dropped).most_common()]:
        yield _table("By cause", ("cause", "messages"), dropped)
    else:
        yield _tag("p", "Nothing was dropped.")
    yield _tag("h2", "Details")
    yield _table("Figures", ("quantity", "value"), list(_figure_rows(run)))
    if learned := [(name, f"{value:.4g}") for name, value in solution.calibration.items()]:
        yield _table("What was learned about the sensors", ("quantity", "value"), learned)
    events = [(f"{e.t - run.start:.1f}", e.status.label, e.message) for e in solution.events]
    if events:
        caption = "Events." + _only(MAX_EVENTS, len(events), "first")
        yield _table(caption.rstrip("."), ("time (s)", "status", "event"), events[:MAX_EVENTS])


def _figure_rows(run: Run) -> Iterator[tuple[str, str]]:
    trajectory, errors = run.solution.trajectory, run.errors
    yield "poses", f"{len(trajectory):,} over {np.ptp(trajectory.t):.1f} s"
    yield "UWB residuals", f"{len(run.solution.residuals):,} of {len(run.by_pair)} pairs"
    shares = [f"{each.label} {run.share(each):.1%}" for each in Status if run.share(each)]
    yield "status", ", ".join(shares)
    if errors is not None:
        yield "RMSE, not aligned", length_text(errors.rmse_m)
        for level, value in errors.percentiles.items():
            yield f"{level}th percentile of the error", length_text(value)
        if errors.coverage_95 is not None:
            yield "truth in the 95% ellipsoid", f"{errors.coverage_95:.1%} of the time"


def _mixture_tables(run: Run) -> Iterator[str]:
    model, columns = run.solution.noise_model, ("weights", "means (m)", "sigmas (m)")
    rows = []
    for pair, own in run.by_pair.items():
        error = own.value + own.bias
        figures = f"{len(own):,}", f"{np.median(error):.2f}", f"{np.mean(np.abs(error) > 1):.1%}"
        rows.append([pair_name(pair), *figures, *_mixture_cells(model.mixtures.get(pair))])
    header = ("pair", "samples", "median error (m)", "beyond 1 m", *columns)
    yield _table("Each pair's errors and mixture", header, rows, folded=True)
    if rows := [[str(anchor), *_mixture_cells(delay)] for anchor, delay in model.delays.items()]:
        yield _table("The mixture of each anchor's delay", ("anchor", *columns), rows, folded=True)


def _mixture_cells(mixture: Mixture | None) -> list[str]:
    parts = (mixture.weights, mixture.means, mixture.sigmas) if mixture else ((), (), ())
    return [", ".join(f"{number:.2f}" for number in part) for part in parts]


def _only(limit: int, count: int, which: str) -> str:
    return f" Only the {limit} {which} of {count} are shown." if count > limit else ""


def _plot(heading: str, caption: str, figure: Figure) -> str:
    data = base64.b64encode(as_png(figure)).decode()
    image = f'<img alt="{html.escape(heading)}" src="data:image/png;base64,{data}">'
    return _tag("h2", heading) + _tag("p", caption) + image


def _table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], folded: bool = False
) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    state = "" if folded or len(rows) > OPEN_TABLE_ROWS else " open"
    return f"<details{state}>{_tag('summary', caption)}<table>{body}</table></details>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
