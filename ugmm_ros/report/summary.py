"""The estimator's verdict and findings in plain words, beside what the truth says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ugmm_ros.evaluation import CHI_SQUARE_95, moving_axes
from ugmm_ros.report.run import Run, length_text
from ugmm_ros.results import Finding, Status, Verdict

MAX_FIXES = 5
FAR_OUTSIDE = 3.0  # times the 95% ellipsoid
BRIEF_S = 3.0

HEADLINES = {
    Verdict.GOOD: "The track looks sound.",
    Verdict.CARE: "Use this track with care.",
    Verdict.BAD: "Do not trust this track.",
}


@dataclass(frozen=True)
class Summary:
    """What the report opens with. `objection` is empty unless the truth contradicts the verdict."""

    verdict: Verdict
    objection: str
    findings: tuple[Finding, ...]
    accuracy: tuple[str, ...]
    layout: str = ""  # which anchor to add or move, if the layout limits the run

    @property
    def lines(self) -> tuple[str, ...]:
        """For a terminal or a log."""
        fixes = [f"{rank}. {f.text} [{f.code}]" for rank, f in enumerate(self.findings, 1)]
        if len(fixes) > MAX_FIXES:
            fixes[MAX_FIXES:] = [f"The report has {len(fixes) - MAX_FIXES} more."]
        lines = HEADLINES[self.verdict], self.objection, *fixes, self.layout, *self.accuracy
        return tuple(filter(None, lines))


def summarise(run: Run, with_layout: bool = True) -> Summary:
    solution, layout = run.solution, ""
    if with_layout:
        from ugmm_ros.report.layout_advice import layout_advice  # other runs are spared its imports

        layout = layout_advice(run)
    accuracy = tuple(_accuracy(run))
    return Summary(solution.verdict, _objection(run), solution.findings, accuracy, layout)


def _objection(run: Run) -> str:
    """Poses that say that they are starting or lost promise nothing, so they do not count."""
    errors, trajectory = run.errors, run.solution.trajectory
    if errors is None or errors.nees is None or run.solution.verdict == Verdict.BAD:
        return ""
    claimed = ~np.isin(run.status_at(errors.t), (Status.STARTING, Status.LOST))
    ellipsoids = np.sqrt(errors.nees / CHI_SQUARE_95[errors.dimensions])
    outside, far = claimed & (ellipsoids > 1), claimed & (ellipsoids > FAR_OUTSIDE)
    far_s = far.mean() * np.ptp(errors.t)
    if outside.sum() > claimed.sum() / 2:
        how = f"outside its 95% ellipsoid for {outside.sum() / claimed.sum():.0%} of the time"
        off = f"typically {length_text(np.median(errors.distance_m[outside]))}"
    elif far_s > BRIEF_S:
        first_s = errors.t[far][0] - trajectory.t[0]
        how = f"far outside its 95% ellipsoid for {far_s:.0f} s, first at {first_s:.0f} s"
        off = f"up to {length_text(errors.distance_m[far].max())}"
    else:
        return ""
    other = "clock" if run.align else "frame (see --align) or clock"
    return (
        f"But the truth contradicts the track: it is {how}, and {off} away. "
        f"Unless the truth has another {other}, the track is worse than it claims."
    )


def _accuracy(run: Run) -> Iterator[str]:
    radius = length_text(np.sort(run.radius_m)[len(run.radius_m) // 2])
    poses = run.solution.trajectory
    bounds = _apart(run, float(np.median(poses.bound_xy)), float(np.median(poses.bound_z)))
    yield (
        f"By its own estimate, a typical position is within {radius} (95%). "
        f"The 99.9% bound is {bounds}."
    )
    if run.errors is not None:
        coverage = run.errors.coverage_95
        held = f", and the 95% ellipsoid holds it {coverage or 0:.0%} of the time"
        xy, z = (run.errors.summary()[name] or 0.0 for name in ("rmse_xy_m", "rmse_z_m"))
        rmse = f"{length_text(run.errors.rmse_m)}{_once_started(run)}, {_apart(run, xy, z)}"
        truth = "truth, once aligned" if run.align else "truth"
        yield f"Against the {truth}, the RMSE is {rmse}{held * (coverage is not None)}."


def _apart(run: Run, xy: float, z: float) -> str:
    has_height = moving_axes(run.solution.trajectory) == 3
    return f"{length_text(xy)} horizontally" + f" and {length_text(z)} vertically" * has_height


def _once_started(run: Run) -> str:
    """The online estimator's first poses can be metres off, and hide how well the rest went."""
    trajectory = run.solution.trajectory
    started = trajectory.t[np.argmax(trajectory.status != Status.STARTING)]
    if run.errors is None or not run.errors.t[0] < started < run.errors.t[-1]:
        return ""
    rmse = np.sqrt(np.mean(run.errors.distance_m[run.errors.t >= started] ** 2))
    if rmse > 0.8 * run.errors.rmse_m:
        return ""
    return f" ({length_text(rmse)} after the {started - run.start:.1f} s that it took to start)"
