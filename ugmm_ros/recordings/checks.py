"""What must hold for a recording as a whole: the limits, its tags, and one clock."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_DURATION_S, MAX_PAIRS, MAX_RATE_HZ
from ugmm_ros.measurements import NO_TAG, STREAM_NOUNS, Anchors, Floats, Odometry, Recording, Uwb
from ugmm_ros.settings import Settings

_CLOCK_JUMP_S = 3600.0
_DELAY_SAMPLES = 25
_LONG_LEVER_ARM_M = 2.0
_MAX_TAGS_SHOWN = 16


def check_limits(recording: Recording) -> None:
    """Refuse a recording that is too long, too fast, or has too many anchor pairs."""
    for stream, rows in recording.streams().items():
        name = STREAM_NOUNS[stream]
        durations = running_time_s(rows.t), running_time_s(rows.received)
        if min(durations) > MAX_DURATION_S:
            raise InputError(
                f"its {name} lasts {min(durations) / 3600:.1f} h, over the limit of "
                f"{MAX_DURATION_S / 3600:g} h; split it, or check that stamps are in seconds"
            )
        if len(rows) > MAX_RATE_HZ * max(1.0, *durations):
            raise InputError(
                f"its {len(rows)} {name} values come within {max(durations):.3g} s, over the "
                f"limit of {MAX_RATE_HZ} Hz; check that stamps advance, and are in seconds"
            )
    low, high = np.sort([recording.uwb.id_a, recording.uwb.id_b], axis=0)
    if (pairs := 1 + np.count_nonzero(np.diff(np.sort(low * 2**32 + high)))) > MAX_PAIRS:
        raise InputError(
            f"it has {pairs} anchor pairs, over the limit of {MAX_PAIRS}; check the anchor ids"
        )


def tag_warnings(uwb: Uwb, settings: Settings) -> tuple[str, ...]:
    """Where the tags that were heard are not those of the settings. If none is, that is refused."""
    heard, given = sorted(set(uwb.tag.tolist())), settings.tags.ids
    named = [tag for tag in heard if tag > NO_TAG]
    warnings = []
    if given and NO_TAG not in heard and not set(given) & set(heard):
        raise InputError(
            f"its UWB is from the tags {_listed(named)}; give those to --tag (tags.ids)"
        )
    if given and named and (silent := sorted(set(given) - set(heard))):
        warnings.append(f"the tags {_listed(silent)} were never heard; check --tag (tags.ids)")
    if not given and len(named) > 1:
        warnings.append(
            f"the tags {_listed(named)} are all taken to be at the one lever arm; "
            "give each of this robot's with --tag ID X Y Z (tags.ids, tags.lever_arms)"
        )
    return (*warnings, *lever_arm_warnings(settings))


def lever_arm_warnings(settings: Settings) -> tuple[str, ...]:
    if (length := _longest_lever_arm_m(settings)) > _LONG_LEVER_ARM_M:
        return (f"a lever arm is {length:.3g} m long; check that it is in metres",)
    return ()


def check_lever_arms(settings: Settings, anchors: Anchors) -> None:
    """Refuse a robot that would not fit among its anchors: its lever arm is in centimetres."""
    length, across = (
        _longest_lever_arm_m(settings),
        np.linalg.norm(np.ptp(anchors.positions, axis=0)),
    )
    if length > _LONG_LEVER_ARM_M and length > across / 2 > _LONG_LEVER_ARM_M:
        raise InputError(
            f"a lever arm is {length:.3g} m long, among anchors that span {across:.3g} m; "
            "give it in metres, not centimetres (lever_arm, tags.lever_arms)"
        )


def _longest_lever_arm_m(settings: Settings) -> float:
    arms = np.reshape(settings.tags.lever_arms or settings.lever_arm, (-1, 3))
    return float(np.linalg.norm(arms, axis=1).max())


def _listed(tags: list[int]) -> str:
    return ", ".join(map(str, tags[:_MAX_TAGS_SHOWN])) + ", ..." * (len(tags) > _MAX_TAGS_SHOWN)


def running_time_s(t: Floats) -> float:
    """The time that the stamps cover, not counting absurd ones or a clock that was set."""
    steps = np.diff(np.sort(t[np.isfinite(t)]))
    return float(steps[steps < _CLOCK_JUMP_S].sum())


def on_clock_of(uwb: Uwb, odometry: Odometry, shift_s: float) -> Odometry:
    """Odometry from another file, shifted, and arriving on the same clock as the UWB."""
    odometry = replace(odometry, t=odometry.t + shift_s, received=odometry.received + shift_s)
    has_log_times = [not np.array_equal(r.received, r.t, equal_nan=True) for r in (uwb, odometry)]
    arrivals_overlap = _overlap(uwb.received, odometry.received)
    if _overlap(uwb.t, odometry.t) and not (all(has_log_times) and arrivals_overlap):
        return replace(odometry, received=odometry.received + _delay(uwb) - _delay(odometry))
    if arrivals_overlap:
        return odometry
    (start, end), (uwb_start, uwb_end) = _span(odometry.t), _span(uwb.t)
    raise InputError(
        f"its stamps ({start:.1f} to {end:.1f} s) do not overlap the UWB's ({uwb_start:.1f} to "
        f"{uwb_end:.1f} s); set input.odometry_shift_s to the difference of the clocks "
        f"({uwb_start - start + shift_s:.1f} if both started together)"
    )


def _delay(rows: Uwb | Odometry) -> float:
    """From stamp to arrival. Only the start counts, so that what follows changes nothing."""
    delays = (rows.received - rows.t)[np.isfinite(rows.t)]
    return float(np.median(delays[:_DELAY_SAMPLES]))


def _span(t: Floats) -> tuple[float, float]:
    """From first to last, without the few stamps that may be absurd."""
    t = np.sort(t[np.isfinite(t)])
    return (t[len(t) // 1000], t[-1 - len(t) // 1000]) if len(t) else (np.nan, np.nan)


def _overlap(one: Floats, other: Floats) -> bool:
    (start, end), (other_start, other_end) = _span(one), _span(other)
    return bool(start <= other_end and other_start <= end)
