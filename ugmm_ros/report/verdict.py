"""The run in plain words: whether to trust the track, and which anchor to move."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ugmm_ros.report.blame import LARGE_DELAY_M, MOSTLY, OFTEN, Suspect, find_suspects
from ugmm_ros.report.run import Run, length_text
from ugmm_ros.results import Status

EVERYWHERE = 0.85  # of the run
NOTICEABLE = 0.02
LARGE_MISS = 0.04  # of the anchors' extent, which sets the scale of a wrong survey's errors
FAR_OFF_M = 1.0
LOW_COVERAGE = 0.8
MAX_DESCRIBED = 3  # anchors
MAX_LISTED = 12
GRAVE_WARNINGS = (
    "sign flipped",
    "wrong unit",
    "on one line",
)  # the track may fit well, in a mirror or to scale


class Trust(IntEnum):
    GOOD = 0
    CARE = 1
    BAD = 2


HEADLINES = {
    Trust.GOOD: "The track looks sound.",
    Trust.CARE: "Use this track with care.",
    Trust.BAD: "Do not trust this track.",
}
STATUS_MEANINGS = {
    Status.STARTING: "position or yaw was not known yet",
    Status.UWB_ONLY: "there was no sound odometry, so the track rests on UWB alone",
    Status.DEAD_RECKONING: "there was no usable UWB, so the track drifts with the odometry",
    Status.LOST: "the estimator was lost",
}
Finding = tuple[Trust, str]


@dataclass(frozen=True)
class Verdict:
    trust: Trust
    findings: tuple[str, ...]

    @property
    def lines(self) -> tuple[str, ...]:
        return (HEADLINES[self.trust], *self.findings)


def judge(run: Run) -> Verdict:
    """The worst finding sets the trust. The solution's own warnings count, but are not repeated."""
    findings = [*_accuracy(run), *_agreement(run), *_statuses(run)]
    trust = max([*(level for level, _ in findings), *map(_trust_after, run.solution.warnings)])
    if trust < Trust.BAD:  # along a wrong track, the residuals blame the innocent
        findings += [(Trust.GOOD, text) for text in (*_anchors(run), *_surroundings(run))]
    return Verdict(trust, tuple(text for _, text in sorted(findings, key=lambda f: -f[0])))


def _trust_after(warning: str) -> Trust:
    return Trust.BAD if any(words in warning for words in GRAVE_WARNINGS) else Trust.CARE


def _accuracy(run: Run) -> Iterator[Finding]:
    radius = float(np.median(run.radius_m))
    yield (
        Trust.CARE if radius > FAR_OFF_M else Trust.GOOD,
        f"By its own estimate, a typical position is within {length_text(radius)} (95%).",
    )
    if run.errors is None:
        return
    rmse, coverage = run.errors.rmse_m, run.errors.coverage_95
    trust = Trust.CARE if rmse > FAR_OFF_M / 2 else Trust.GOOD
    if run.errors.percentiles[50] > max(FAR_OFF_M, radius):
        trust = Trust.BAD
    yield trust, f"Against the truth, the RMSE is {length_text(rmse)}{_once_started(run)}."
    if coverage is not None and coverage < LOW_COVERAGE:
        yield (
            Trust.CARE,
            f"The covariance is too small: it holds the truth {coverage:.0%} of the time.",
        )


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


def _agreement(run: Run) -> Iterator[Finding]:
    residuals = run.solution.residuals
    if not len(residuals):
        yield Trust.BAD, "No UWB measurement was used. See what was dropped, below."
        return
    miss = float(np.median(np.abs(residuals.value + residuals.bias)[~run.on_floor]))
    extent = float(np.linalg.norm(np.ptp(run.anchors.positions, axis=0)))
    if miss > max(2 * LARGE_DELAY_M, LARGE_MISS * extent):
        yield (
            Trust.BAD,
            f"Half of the UWB measurements miss the track by more than {length_text(miss)}. "
            "Check the anchors' ids and positions, and the measurements' sign and unit.",
        )


def _statuses(run: Run) -> Iterator[Finding]:
    for status, meaning in STATUS_MEANINGS.items():
        share = run.share(status)
        if share < NOTICEABLE:
            continue
        tolerated = MOSTLY if status == Status.STARTING else OFTEN
        trust = Trust.CARE if share > tolerated else Trust.GOOD
        if status in (Status.LOST, Status.DEAD_RECKONING) and share > MOSTLY:
            trust = Trust.BAD
        yield trust, f"For {share:.0%} of the run, {meaning}."


def _anchors(run: Run) -> Iterator[str]:
    suspects = find_suspects(run.delays, run.anchors)
    yield from map(_describe, suspects[:MAX_DESCRIBED])
    if others := [suspect.anchor for suspect in suspects[MAX_DESCRIBED:]]:
        yield f"There are smaller errors of this kind from {_listed(others)}."
    if any(suspect.delay_m > 0 for suspect in suspects):
        yield (
            "Move or raise a blocked anchor, or clear its line of sight. "
            "If that is clear already, look for metal or a wall that reflects it."
        )
    if not np.isfinite(run.delays.delay_m).any():
        yield "There are too few measurements to tell whether an anchor is blocked."
    elif not suspects:
        yield "No anchor stands out as blocked."


def _describe(suspect: Suspect) -> str:
    place = "near x = {:g}, y = {:g}".format(*suspect.place)
    size = length_text(abs(suspect.delay_m))
    if suspect.delay_m < 0:
        return (
            f"Anchor {suspect.anchor} is probably not where the anchor file says: it reads {size} "
            f"too near, most of all {place}. Obstacles only delay a signal, so survey it again."
        )
    if suspect.share > EVERYWHERE:
        return (
            f"Anchor {suspect.anchor} is blocked almost all the time, or wrongly surveyed: "
            f"it reads {size} too far, most of all {place}."
        )
    return (
        f"Anchor {suspect.anchor} is often blocked {place}: "
        f"it reads {size} too far for {suspect.share:.0%} of the run."
    )


def _listed(anchors: list[int]) -> str:
    more = f" and {len(anchors) - MAX_LISTED} more" if len(anchors) > MAX_LISTED else ""
    return f"anchor{'s' * (len(anchors) > 1)} {', '.join(map(str, anchors[:MAX_LISTED]))}{more}"


def _surroundings(run: Run) -> Iterator[str]:
    residuals = run.solution.residuals
    heard = {anchor for pair in run.by_pair for anchor in pair}
    if silent := [anchor for anchor in run.anchors.ids.tolist() if anchor not in heard]:
        yield f"Nothing was used from {_listed(silent)}. Check power and ids."
    on_floor = run.on_floor
    if on_floor.mean() > NOTICEABLE:
        miss = np.abs(residuals.value + residuals.bias)
        low, aloft = np.median(miss[on_floor]), np.median(miss[~on_floor])
        if low > max(LARGE_DELAY_M, 2 * aloft):
            yield (
                f"UWB is poor on the floor, where a typical error is {length_text(low)} "
                f"({length_text(aloft)} in the air). Taking off from a stand would help; "
                "give its height as start.rest_height."
            )
