"""What a survey has mended, what it could not determine, and the motion that would."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.geometry import length
from ugmm_ros.estimation.health.findings import POOR_FIT
from ugmm_ros.estimation.replay import replay
from ugmm_ros.measurements import Anchors, Bools, Floats, Ints, Recording
from ugmm_ros.noise.bias_map import RANGE_SCALE_SIGMA
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings
from ugmm_ros.survey.prior import STRAY_SIGMAS
from ugmm_ros.survey.result import Survey

# An anchor is loose beyond a share of the site's radius, within bounds that the noise level sets.
LOOSE_LEVELS, LOOSE_SHARE, USELESS_SHARE = (2.0, 5.0), 0.04, 0.2
ONE_PLACE_RAD = 0.1  # the spread of an anchor's sight lines
UNCHECKED_SHARE, UNSTEADY_SHARE = 0.7, 0.2
TILT_RAD = 0.04
LOOSE_FRAME = 3.0  # times the anchors' own uncertainty
MAX_NAMED = 12
UNCORRECTED = ("clock_offset", "axes_mismatch", "odometry_fault", "odometry_scale")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the solver saw of each anchor of a survey."""

    entry: Ints  # the id whose place in the file it has
    kept_variance: Floats  # the share of the prior's that the walk leaves
    mirrored: Floats  # its way to a rival place
    sight_spread: Floats  # in rad
    misses: Floats  # the share of its measurements that are far from fitting


def of_file(survey: Survey, evidence: Evidence) -> Iterator[Finding]:
    ids, in_file, heard = survey.anchors.ids, np.isfinite(survey.moved), survey.messages > 0
    if not in_file.any():
        return
    file_sigma, swapped = survey.learned["file_sigma_m"], evidence.entry != ids
    for anchor, other in zip(ids[swapped].tolist(), evidence.entry[swapped], strict=True):
        text = f"anchor {anchor} is where the file has anchor {other}; their ids are put right"
        yield Finding("anchor_position", text, Verdict.GOOD, (anchor,))
    stray = (survey.moved > STRAY_SIGMAS * file_sigma) & ~swapped
    for anchor, moved in zip(ids[stray].tolist(), survey.moved[stray], strict=True):
        text = f"anchor {anchor} is {moved:.2f} m from where the file says; this is corrected"
        yield Finding("anchor_position", text, Verdict.GOOD, (anchor,))
    yield from _about(ids[~in_file], "anchor_added", "not in the file, and added", Verdict.GOOD)
    cause = "not heard, and left as in the file; check the power and the id, or walk nearer"
    yield from _about(ids[~heard], "anchor_silent", cause)
    cause = "known little better than the file had it, and may still be astray; pass closer"
    unchecked = in_file & heard & (evidence.kept_variance > UNCHECKED_SHARE)
    yield from _about(ids[unchecked], "position_open", cause)
    agree = in_file & heard & ~stray & ~swapped
    if 2 * agree.sum() <= (in_file & heard).sum() or file_sigma > USELESS_SHARE * _radius(survey):
        text = (
            "most anchors are not where the file says, so its frame cannot be kept for sure; "
            "check its unit, its ids and that it is right-handed with z up, or survey without it"
        )
        yield Finding("frame_open", text, Verdict.BAD)
    elif tilt := _tilt(survey.before[agree], survey.anchors.positions[agree]):
        text = (
            f"the anchors are tilted by {np.degrees(tilt):.0f} degrees against the file, to be "
            "level with the odometry; if the file was level, mend the odometry and walk again"
        )
        yield Finding("axes_mismatch", text)


def of_doubts(survey: Survey, evidence: Evidence) -> Iterator[Finding]:
    ids, heard, radius = survey.anchors.ids, survey.messages > 0, _radius(survey)
    bounds = np.multiply(LOOSE_LEVELS, survey.learned["uwb_noise_level_m"])
    limit = np.clip(LOOSE_SHARE * radius, *bounds)
    flat = np.sqrt(np.abs(np.linalg.eigvalsh(survey.relative[:, :2, :2])[:, 1]))
    upright, rise = survey.sigma[:, 2], np.abs(evidence.mirrored[:, 2])
    sideways = length(evidence.mirrored[:, :2]) > np.maximum(rise, limit)
    over = (rise > limit) & ~sideways
    loose = heard & (flat > limit) & ~sideways
    narrow = loose & (evidence.sight_spread < ONE_PLACE_RAD)

    def size(sigma: Floats, rows: Bools) -> str:
        return f"(sigma up to {sigma[rows].max(initial=0):.2f} m)"

    cause = "on either side of the walk, which is nearly straight; add a loop or a turn"
    yield from _about(ids[sideways], "side_open", cause, Verdict.BAD)
    for rows, cause, cure in (
        (narrow, "heard from nearly one direction only", "walk past or around each"),
        (loose & ~narrow, "placed only loosely", "pass close to each, or hold a --distance"),
    ):
        verdict = Verdict.BAD if (flat[rows] > USELESS_SHARE * radius).any() else Verdict.CARE
        yield from _about(
            ids[rows], "position_open", f"{cause} {size(flat, rows)}; {cure}", verdict
        )
    cure = "raise and lower the tag near each, or hold a --height"
    cause = f"either above or below the walk, which is nearly level there; {cure}"
    yield from _about(ids[over], "side_open", cause)
    vague = heard & (upright > limit) & ~over & ~sideways
    cause = f"of uncertain height {size(upright, vague)}; {cure}"
    yield from _about(ids[vague], "height_open", cause)


def of_fit(survey: Survey, evidence: Evidence) -> Iterator[Finding]:
    worst, level = evidence.misses.max(), survey.learned["uwb_noise_level_m"]
    # In TDOA, an anchor's partners get up to half of its misses.
    unsteady = evidence.misses > max(UNSTEADY_SHARE, 0.7 * worst)
    cause = f"far from fitting for up to {worst:.0%} of the way; keep anchors still, and in sight"
    verdict = Verdict.BAD if worst > 0.5 else Verdict.CARE
    yield from _about(survey.anchors.ids[unsteady], "anchor_unsteady", cause, verdict)
    if level > POOR_FIT * _radius(survey):
        text = (
            f"UWB misses the surveyed anchors by {level:.2f} m, too much for a site of this size; "
            "check the odometry, the clocks, and the measurements' sign and unit"
        )
        yield Finding("poor_fit", text, Verdict.BAD)
    if abs(scale := survey.learned.get("range_scale_error_ratio", 0.0)) > 4 * RANGE_SCALE_SIGMA:
        text = (
            f"the ranges would have a scale error of {scale:+.0%}, which no radio has; "
            "check that ranges, odometry and all given lengths are in metres"
        )
        yield Finding("poor_fit", text, Verdict.BAD)


def of_known(survey: Survey) -> Iterator[Finding]:
    if not survey.misfits:
        return
    misfits = np.array([*survey.misfits.values()])
    flat, upright = length(misfits[:, :2]), np.abs(misfits[:, 2])
    text = (
        f"the walk alone misses the known anchors by up to {flat.max():.2f} m in x and y "
        f"(anchor {list(survey.misfits)[flat.argmax()]}) and {upright.max():.2f} m in z; "
        "they are held where they are known to be"
    )
    yield Finding("known_misfit", text, Verdict.GOOD, tuple(survey.misfits))
    in_frame, own = (
        np.sqrt(each[:, 0, 0] + each[:, 1, 1]).max()
        for each in (survey.covariance, survey.relative)
    )
    if in_frame > LOOSE_FRAME * own:
        text = (
            f"the known anchors turn the frame only loosely (sigma up to {in_frame:.2f} m); "
            "give two that are far apart"
        )
        yield Finding("frame_open", text)


def of_unplaced(ids: Iterable[int]) -> Iterator[Finding]:
    cause = "heard too little to be placed, and left out; walk nearer"
    return _about(ids, "anchor_unplaced", cause)


def of_replay(
    recording: Recording, anchors: Anchors, settings: Settings, known: list[Finding]
) -> Iterator[Finding]:
    """The survey takes its input as it comes. The online estimator's judge knows its faults."""
    name = recording.name or "the recording"
    try:
        found = replay(recording, anchors, settings.updated({"initial_pose": []})).findings
    except EstimationError:
        text = f"{name} cannot be tracked among these anchors; walk where more of them are heard"
        found = (Finding("poor_fit", text, Verdict.BAD),)
    for each in [each for each in found if each not in known]:
        if each.code == "anchor_position":
            cause = f"at odds with the surveyed place in {name}; keep anchors still, and in sight"
            named = {a for old in known if old.code == "anchor_unsteady" for a in old.anchors}
            yield from _about(sorted(set(each.anchors) - named), "anchor_unsteady", cause)
        elif each.code in UNCORRECTED:
            cause, cure = each.text.split(";")[0], "a survey does not correct this, so walk again"
            text = f"in {name}, among these anchors, {cause}; {cure} once it is mended"
            yield Finding(
                each.code, text, each.verdict if each.code == "clock_offset" else Verdict.BAD
            )
        elif each.code == "low_confidence" and len(recording.odometry):  # its cures are a flight's
            cause = each.text.split(";")[0]
            text = f"in {name}, {cause}; check the odometry and the radios, and walk again"
            yield replace(each, text=text)
        elif each.code not in ("anchor_silent", "anchor_unknown", "range_calibration"):
            yield replace(each, text=each.text if name in each.text else f"in {name}, {each.text}")


def _tilt(before: Floats, after: Floats) -> float:
    """The slope of the changes of height, or 0 unless it is large and more than chance."""
    plan, rise = before[:, :2] - before[:, :2].mean(axis=0), (after - before)[:, 2]
    slope = np.linalg.lstsq(plan, rise - rise.mean(), rcond=None)[0]
    explained, left = np.var(plan @ slope), np.var(rise - plan @ slope)
    is_real = explained * (len(rise) - 3) > STRAY_SIGMAS**2 * left
    return float(np.arctan(length(slope))) if is_real and length(slope) > TILT_RAD else 0.0


def _radius(survey: Survey) -> float:
    """Of the site, which one far anchor does not change."""
    points = survey.anchors.positions
    return float(np.median(length(points - np.median(points, axis=0))))


def _about(
    ids: Iterable[int], code: str, cause: str, verdict: Verdict = Verdict.CARE
) -> Iterator[Finding]:
    if anchors := tuple(map(int, ids)):
        names = ", ".join(map(str, anchors[:MAX_NAMED]))
        names += f" and {len(anchors) - MAX_NAMED} more" * (len(anchors) > MAX_NAMED)
        subject = f"anchors {names} are" if len(anchors) > 1 else f"anchor {names} is"
        yield Finding(code, f"{subject} {cause}", verdict, anchors)
