"""The HTML of the report."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ugmm_ros import __version__
from ugmm_ros.measurements import STREAM_NOUNS
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.report import noise_plots, track_plots
from ugmm_ros.report.floor_plan import cells_in_view
from ugmm_ros.report.markup import HEAD, bullets, details, finding_item, plot, table, tag
from ugmm_ros.report.run import Run, length_text, pair_name
from ugmm_ros.report.sight_lines import sight_lines
from ugmm_ros.report.summary import HEADLINES, MAX_FIXES, Summary
from ugmm_ros.results import Status

STATUS_MEANINGS = {
    Status.STARTING: "there was no usable position yet",
    Status.UWB_ONLY: "yaw or height was unknown, or no motion sensor carried the track",
    Status.DEAD_RECKONING: "there was no usable UWB, so the track drifts",
    Status.LOST: "the estimator was lost",
}


def render_page(run: Run, summary: Summary, name: str) -> str:
    solution = run.solution
    title = f"{name or 'Recording'}: {solution.mode}, {solution.method}"
    objection = tag("strong", summary.objection) if summary.objection else ""
    parts = [
        HEAD,
        tag("title", title),
        tag("h1", title),
        f'<header class="{summary.verdict.label}{" disputed" * bool(objection)}">',
        f"{tag('h2', HEADLINES[summary.verdict])}{objection}</header>",
        *_fixes(run, summary.layout),
        tag("h2", "The evidence"),
        bullets([*summary.accuracy, *_sensors(run), *_statuses(run)]),
        *_plots(run),
        *_tables(run),
        tag("footer", f"Written by ugmm {__version__}."),
    ]
    return "\n".join(parts) + "\n</html>\n"


def _fixes(run: Run, layout: str) -> Iterator[str]:
    findings = run.solution.findings
    yield tag("h2", "What to fix")
    items = list(map(finding_item, findings))
    if items:
        yield f"<ol>{''.join(items[:MAX_FIXES])}</ol>"
    elif not layout:
        yield tag("p", "Nothing was found.")
    if rest := items[MAX_FIXES:]:
        yield details(f"{len(rest)} more", f'<ol start="{MAX_FIXES + 1}">{"".join(rest)}</ol>')
    if layout:
        yield bullets([layout])
    texts = {finding.text for finding in findings}
    if warnings := [text for text in run.solution.warnings if text not in texts]:
        caption = f"Warnings ({len(warnings)})"
        yield details(caption, bullets(warnings), is_open=len(warnings) <= MAX_FIXES)


def _sensors(run: Run) -> Iterator[str]:
    if counts := [f"{STREAM_NOUNS[name]} {n:,}" for name, n in run.solution.messages.items()]:
        yield f"Measurements read: {'; '.join(counts)}. Any that were not used are named above."


def _statuses(run: Run) -> Iterator[str]:
    if not len(run.solution.residuals):
        yield "No UWB measurement was used. See what was dropped, below."
    for status, meaning in STATUS_MEANINGS.items():
        if percent := round(100 * run.share(status)):
            yield f"For {percent}% of the run, {meaning}."


def _track_caption(run: Run) -> str:
    caption = "In the anchors' frame."
    if run.align and run.errors:
        caption += " The truth is rotated and shifted on to the track."
    if run.floor and run.floor.occupied[cells_in_view(run.floor, *run.box)].size:
        caption += " The map is taken to be in that frame: walls are dark, and unknown space pale."
    elif run.floor:
        caption += " The map lies outside this view: it has another frame, or another origin."
    return caption


def _plots(run: Run) -> Iterator[str]:
    yield plot("The track", _track_caption(run), track_plots.plot_track(run))
    yield plot(
        "Uncertainty, error and status over time",
        "The uncertainty is the longest half-axis of the 95% position ellipsoid. "
        + ("The error should stay below it." if run.errors else "Give --truth to see the error."),
        track_plots.plot_timeline(run),
    )
    lines = sight_lines(run.delays, run.anchors)
    blocked = lines.is_delayed & np.isin(lines.anchor, run.named("anchor_blocked"))
    if blocked.any():
        yield plot(
            "Where the obstacles are",
            "Each red line joins an anchor to a place where the tag heard it late, so "
            "something stands on that line. Look first where the shade is darkest: there the late "
            "lines cross, and few lines pass on time. One anchor's lines give the direction well, "
            "and the distance only roughly.",
            noise_plots.plot_sight_lines(run, lines, blocked),
        )
    if mapped := noise_plots.mapped_anchors(run):
        yield plot(
            "Each anchor's error, by where the tag was",
            "Each square is a place that the tag visited, coloured by the error of the marked "
            "anchor there, relative to the others. An obstacle shows as its red shadow. Time on "
            "the floor, starting or lost is left out, as is what all ranges share."
            + _only(len(mapped), run.heard.sum(), "anchors: those in a finding, then the worst"),
            noise_plots.plot_delay_maps(run),
        )
    if pairs := noise_plots.plotted_pairs(run):
        yield plot(
            "Residuals of each pair",
            "The filled histogram is measured minus predicted, less what the model explains as "
            "an anchor's bias or delay. The fitted mixture lies over it, its components dashed. "
            "The red outline is the whole error: in pair a-b, a tail to the right means that b is "
            "delayed, and one to the left that a is."
            + _only(len(pairs), len(run.by_pair), "pairs: those in a finding, then the most used"),
            noise_plots.plot_histograms(run, pairs),
        )
    if run.by_pair:
        yield from _mixture_tables(run)
    if run.solution.rounds:
        yield plot(
            "Rounds of the bi-level loop",
            "Each round fits the noise to the track, then the track to the noise. Lower is better.",
            noise_plots.plot_rounds(run),
        )


def _tables(run: Run) -> Iterator[str]:
    solution = run.solution
    yield tag("h3", "What was dropped, and why")
    if dropped := [(cause, f"{count:,}") for cause, count in (+solution.dropped).most_common()]:
        yield table("By cause", ("cause", "messages"), dropped)
    else:
        yield tag("p", "Nothing was dropped.")
    yield tag("h3", "Details")
    yield table("Figures", ("quantity", "value"), list(_figure_rows(run)))
    if learned := [(name, f"{value:.4g}") for name, value in solution.calibration.items()]:
        yield table("What was learned about the sensors", ("quantity", "value"), learned)
    events = [(f"{e.t - run.start:.1f}", e.status.label, e.message) for e in solution.events]
    if events:
        yield table("Events", ("time (s)", "status", "event"), events)


def _figure_rows(run: Run) -> Iterator[tuple[str, str]]:
    trajectory, errors = run.solution.trajectory, run.errors
    yield "poses", f"{len(trajectory):,} over {np.ptp(trajectory.t):.1f} s"
    yield "UWB residuals", f"{len(run.solution.residuals):,} of {len(run.by_pair)} pairs"
    miss = np.abs(run.solution.residuals.value + run.solution.residuals.bias)
    for where, rows in (("", ~run.on_floor), (", on the floor", run.on_floor)):
        if rows.any():
            yield f"median error of one raw UWB value{where}", length_text(np.median(miss[rows]))
    shares = [f"{each.label} {run.share(each):.1%}" for each in Status if run.share(each)]
    yield "status", ", ".join(shares)
    if errors is not None:
        yield f"RMSE, {'aligned' if run.align else 'not aligned'}", length_text(errors.rmse_m)
        for level, value in errors.percentiles.items():
            yield f"{level}th percentile of the error", length_text(value)
        if errors.coverage_95 is not None:
            yield "truth in the 95% ellipsoid", f"{errors.coverage_95:.1%} of the time"


def _mixture_tables(run: Run) -> Iterator[str]:
    model, columns = run.solution.noise_model, ("weights", "means (m)", "sigmas (m)")
    rows = []
    for pair, own in sorted(run.by_pair.items(), key=lambda item: -len(item[1])):
        error = own.value + own.bias
        figures = f"{len(own):,}", f"{np.median(error):.2f}", f"{np.mean(np.abs(error) > 1):.1%}"
        rows.append([pair_name(pair), *figures, *_mixture_cells(model.mixtures.get(pair))])
    header = ("pair", "samples", "median error (m)", "beyond 1 m", *columns)
    yield table("Each pair's errors and mixture, the most used first", header, rows, folded=True)
    if rows := [[str(anchor), *_mixture_cells(delay)] for anchor, delay in model.delays.items()]:
        yield table("The mixture of each anchor's delay", ("anchor", *columns), rows, folded=True)


def _mixture_cells(mixture: Mixture | None) -> list[str]:
    parts = (mixture.weights, mixture.means, mixture.sigmas) if mixture else ((), (), ())
    return [", ".join(f"{number:.2f}" for number in part) for part in parts]


def _only(limit: int, count: int, which: str) -> str:
    return f" Shown are {limit} of {count:,} {which}." if count > limit else ""
