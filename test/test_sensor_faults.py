"""The faults that users of these sensors report, in replay and in batch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from runs import SOLVERS, assert_sound, flight, rmse, settings_for, solved_flight, statuses, until

import ugmm_ros as ugmm
from ugmm_ros import Status
from ugmm_ros.simulation.faults import with_fault

FLIGHT = flight(1, 36.0, odometry_hz=100.0, uwb_hz=200.0)
START, END = 12.0, 17.0
both = pytest.mark.parametrize("mode", SOLVERS)


def during(name, size=None, anchors=()):
    return lambda flight, start, end: with_fault(flight, name, size, start, end, anchors)


def for_good(name, size=None):
    return lambda flight, start, _: with_fault(flight, name, size, start)


def nan_then_restart(flight, start, end):
    restarted = with_fault(flight, "odometry_restarts", None, end)
    return with_fault(restarted, "odometry_nan", None, start, end)


def two_anchors_silent(flight, *times):
    return with_fault(
        with_fault(flight, "anchor_silent", None, *times, [1]), "anchor_silent", None, *times, [4]
    )


# In the order in which they can be laid over each other.
FAULTS = {
    "odometry_creeps": during("creep", 0.2),
    "odometry_runs_away": during("creep", 1.0),
    "odometry_bolts": during("creep", 20.0),
    "odometry_freezes": during("freeze"),
    "odometry_jumps": for_good("odometry_jumps"),
    "odometry_restarts_at_once": for_good("odometry_restarts", -143.0),
    "odometry_nan_then_restart": nan_then_restart,
    "odometry_nan": during("odometry_nan"),
    "odometry_stops": during("odometry_outage"),
    "odometry_loses_confidence": during("odometry_unsure"),
    "odometry_huge_variance": during("huge_variance"),
    "uwb_blackout": during("uwb_blackout"),
    "uwb_loses_anchors": two_anchors_silent,
    "uwb_garbage": during("uwb_garbage"),
    "uwb_outliers": during("uwb_outliers"),
    "uwb_duplicates": during("uwb_duplicates"),
    "uwb_clock_jumps_ahead": during("clock_offset", 3600.0),
    "uwb_clock_jumps_back": during("clock_offset", -5.0),
    "late_and_out_of_order": during("late_messages"),
    "zero_stamps": during("zero_stamps"),
    "absurd_stamps": during("absurd_stamps"),
}


def spoilt(*schedule, seconds=np.inf):
    """The first `seconds` of the recording, with each fault from its start to its end."""
    faulty = FLIGHT
    for fault, start, end in sorted(schedule, key=lambda each: list(FAULTS).index(each[0])):
        faulty = FAULTS[fault](faulty, start, end)
    return until(faulty.recording, seconds)


def solve(recording, mode="replay", true_start=True, anchors=FLIGHT.anchors, **changes):
    return SOLVERS[mode](recording, anchors, settings_for(FLIGHT, true_start, **changes))


@cache
def solved(fault=None, mode="replay"):
    return solve(spoilt((fault, START, END)) if fault else FLIGHT.recording, mode)


def warned(solution, words):
    return [warning for warning in solution.warnings if words in warning]


def with_values(scale):
    uwb = FLIGHT.recording.uwb
    return replace(FLIGHT.recording, uwb=replace(uwb, value=scale * uwb.value))


@both
@pytest.mark.parametrize("fault", FAULTS)
def test_ten_seconds_after_a_fault_the_error_is_back(fault, mode):
    solution = solved(fault, mode)
    assert_sound(solution.trajectory)
    assert rmse(solution, FLIGHT, END + 10) < 1.5 * rmse(solved(None, mode), FLIGHT, END + 10)
    assert statuses(solution, FLIGHT, END + 10, np.inf) == {Status.TRACKING}
    assert np.diff(solution.trajectory.t).max() < 0.35
    assert not warned(solution, "solver")


def test_a_sound_flight_raises_no_alarm():
    assert [event.message for event in solved().events] == ["tracking"]
    assert not solved().warnings


@both
@pytest.mark.parametrize(
    "fault", ["odometry_nan", "odometry_stops", "odometry_loses_confidence", "odometry_bolts"]
)
def test_without_sound_odometry_it_goes_on_with_uwb_and_says_so(fault, mode):
    solution = solved(fault, mode)
    assert statuses(solution, FLIGHT, START + 1, END) == {Status.UWB_ONLY}
    alone = solution.trajectory[solution.trajectory.status == Status.UWB_ONLY]
    assert ugmm.evaluate(alone, FLIGHT.truth).rmse_m < 0.35
    meanwhile = alone[alone.t < FLIGHT.truth.t[0] + END]  # later, the attitude is being found again
    assert (np.einsum("nii->ni", meanwhile.covariance)[:, 3:] > 3).all()


def test_each_change_of_state_is_one_event():
    solution = solved("odometry_nan_then_restart")
    faults = [event for event in solution.events if event.message in solution.warnings]
    found = [event.status for event in solution.events if event not in faults]
    assert len(faults) == 1
    assert found == [Status.TRACKING, Status.UWB_ONLY, Status.TRACKING]


@pytest.mark.parametrize(
    "fault", ["odometry_jumps", "odometry_restarts_at_once", "late_and_out_of_order"]
)
def test_a_jump_or_a_late_message_costs_nothing(fault):
    assert rmse(solved(fault), FLIGHT) < 1.1 * rmse(solved(), FLIGHT)
    assert "uwb too late" not in solved(fault).dropped


def test_runaway_odometry_is_overruled():
    assert statuses(solved("odometry_runs_away"), FLIGHT, START + 3, END) == {Status.UWB_ONLY}


@both
def test_in_a_blackout_the_covariance_grows_and_the_status_says_dead_reckoning(mode):
    solution = solve(spoilt(("uwb_blackout", 10, 20)), mode)
    assert statuses(solution, FLIGHT, 12, 18.5) == {Status.DEAD_RECKONING}
    t = solution.trajectory.t - FLIGHT.truth.t[0]
    before, within = np.interp([8, 16], t, solution.trajectory.covariance[:, 0, 0])
    assert within > 1.5 * before


@pytest.mark.parametrize(
    "fault, counts",
    [
        ("odometry_nan", {"odometry not a valid pose": 500}),
        ("odometry_loses_confidence", {"odometry without confidence": 500}),
        ("uwb_duplicates", {"uwb duplicate": 1000}),
        (
            "uwb_garbage",
            {
                "uwb not finite": 182,
                "uwb unknown anchor": 91,
                "uwb pair of an anchor with itself": 91,
            },
        ),
    ],
)
def test_what_is_dropped_is_counted_by_cause(fault, counts):
    for cause, count in counts.items():
        assert solved(fault).dropped[cause] == pytest.approx(count, rel=0.03)


@pytest.mark.parametrize(
    "fault, words",
    [
        ("zero_stamps", "zero stamps"),
        ("uwb_clock_jumps_ahead", "+3600.00 s from the odometry clock"),
        ("uwb_clock_jumps_back", "uwb clock jumped by -5.00"),
        ("uwb_garbage", "ids 99"),
    ],
)
def test_a_fault_is_named(fault, words):
    assert warned(solved(fault), words)


@both
def test_anchors_that_start_late_are_waited_for(mode):
    uwb = FLIGHT.recording.uwb
    heard = (uwb.t > uwb.t[0] + 8) | (np.maximum(uwb.id_a, uwb.id_b) < 3)
    solution = solve(replace(FLIGHT.recording, uwb=uwb[heard]), mode, true_start=False)
    assert solution.trajectory.t[0] - uwb.t[0] == pytest.approx(
        8.2 if mode == "replay" else 0, abs=0.4
    )
    assert rmse(solution, FLIGHT, 15 if mode == "replay" else 0) < 0.2
    assert warned(solution, "anchor 5 has been silent")


@both
def test_a_recording_without_odometry_is_solved(mode):
    solution = solve(
        replace(until(FLIGHT.recording, 15), odometry=ugmm.Odometry.empty()), mode, False
    )
    assert statuses(solution, FLIGHT, 0, 4) <= {Status.STARTING, Status.UWB_ONLY}
    assert statuses(solution, FLIGHT, 4, 15) == {Status.UWB_ONLY}
    assert rmse(solution, FLIGHT) < 0.3


@both
@pytest.mark.parametrize(
    "error", [[2, -1, 0.5, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1, 0]], ids=["place", "yaw"]
)
def test_it_recovers_from_a_wrong_initial_pose(mode, error):
    pose = np.r_[np.add(FLIGHT.initial_pose[:3], error[:3]), error[3:]]
    assert rmse(solve(FLIGHT.recording, mode, initial_pose=pose), FLIGHT, 20) < 0.2


@both
def test_a_moved_anchor_is_named_and_survived(mode):
    positions = FLIGHT.anchors.positions.copy()
    positions[3] += [1.0, -1.0, 0.0]
    solution = solve(FLIGHT.recording, mode, anchors=ugmm.Anchors(FLIGHT.anchors.ids, positions))
    assert [warning[:9] for warning in warned(solution, "moved or mistyped")] == ["anchor 3 "]
    assert rmse(solution, FLIGHT) < 0.2


def test_a_flipped_sign_is_named():
    assert warned(solve(with_values(-1), true_start=False), "sign flipped")


@pytest.mark.parametrize("scale, unit", [(100, "centimetres"), (1000, "millimetres")])
def test_a_wrong_unit_is_named(scale, unit):
    assert warned(solve(until(with_values(scale), 6)), unit)


def test_a_recording_that_gives_no_position_is_an_error_with_the_cause():
    others = ugmm.Anchors(FLIGHT.anchors.ids + 50, FLIGHT.anchors.positions)
    with pytest.raises(ugmm.EstimationError, match="heard but not surveyed"):
        solve(until(FLIGHT.recording, 5), "batch", False, others)


@both
def test_an_absurd_arrival_time_makes_no_keyframes(mode):
    recording = until(FLIGHT.recording, 6)
    for row in (100, -1):
        recording.uwb.t[row] = recording.uwb.received[row] = 4e9
    assert len(solve(recording, mode).trajectory) < 300


def _drawn(seed):
    """Up to four faults, with their starts and lengths. Hypothesis would draw other ones whenever
    a constant in the source changes."""
    rng = np.random.default_rng(seed)
    names = rng.choice(sorted(FAULTS), rng.integers(1, 5)).tolist()
    schedule = [(name, rng.uniform(0, 9), rng.uniform(0.05, 5)) for name in names]
    return schedule, seed % 4 < 2, sorted(SOLVERS)[seed % 2]


RUNAWAY_UNHEARD = [
    ("odometry_bolts", 0.0, 3.0155),
    ("odometry_runs_away", 7.6239, 3.6019),
    ("uwb_clock_jumps_ahead", 0.0, 0.4113),
    ("uwb_blackout", 5.439, 4.9158),
]


@pytest.mark.parametrize(
    "schedule, true_start, mode",
    [
        *(
            pytest.param(*_drawn(k), id=str(k), marks=[pytest.mark.sweep] * (k >= 12))
            for k in range(30)
        ),
        pytest.param(RUNAWAY_UNHEARD, False, "replay", id="runaway unheard"),
    ],
)
def test_no_schedule_of_faults_breaks_the_estimator(schedule, true_start, mode):
    recording = spoilt(*[(name, at, at + length) for name, at, length in schedule], seconds=26)
    solution = solve(recording, mode, true_start)
    assert_sound(solution.trajectory)
    assert ugmm.evaluate(solution.trajectory[-20:], FLIGHT.truth).rmse_m < 0.5
    uwb_drops = sum(n for cause, n in solution.dropped.items() if cause.startswith("uwb"))
    if mode == "batch":
        assert len(solution.residuals) + uwb_drops == len(recording.uwb)


def test_a_freeze_before_yaw_is_known_is_recovered_from():
    frozen = spoilt(("odometry_freezes", 2.0, 5.33), seconds=26)
    assert rmse(solve(frozen, true_start=False), FLIGHT, 14) < 0.3


def test_odometry_is_taken_back_however_often_it_has_failed():
    often = flight(1, 56.0, room="empty", odometry_hz=50.0, uwb_hz=120.0)
    for start in range(6, 46, 8):
        often = with_fault(often, "creep", 1.5, start, start + 2)
    solution = solved_flight(often)
    assert statuses(solution, often, 48, 52) == {Status.TRACKING}
    assert rmse(solution, often, 48) < 0.2


@both
@pytest.mark.parametrize("stream, wild", [("odometry", 1.0), ("odometry", 2e9), ("uwb", 2e9)])
def test_one_wild_first_stamp_costs_nothing(mode, stream, wild):
    sound = until(FLIGHT.recording, 8)
    rows = getattr(sound, stream)
    found = solve(replace(sound, **{stream: replace(rows, t=np.r_[wild, rows.t[1:]])}), mode)
    assert rmse(found, FLIGHT) < 1.1 * rmse(solve(sound, mode), FLIGHT) and not found.warnings


def test_a_slip_that_is_over_is_not_taken_for_a_scale():
    solution = solve(spoilt(("odometry_runs_away", 7.5, 9.0), seconds=26))
    assert not warned(solution, "calibrate it") and rmse(solution, FLIGHT, 16) < 0.25


def test_without_odometry_the_mixtures_are_still_refitted():
    recording = replace(until(FLIGHT.recording, 10), odometry=ugmm.Odometry.empty())
    assert len(solve(recording, true_start=False).noise_model.mixtures) == 8


def test_an_anchor_with_a_lost_decimal_point_is_named_and_not_used():
    positions = FLIGHT.anchors.positions.copy()
    positions[3, 0] *= 100
    solution = solve(FLIGHT.recording, "replay", False, ugmm.Anchors(FLIGHT.anchors.ids, positions))
    assert [warning[:17] for warning in solution.warnings] == ["anchor 3 lies far"]
    assert rmse(solution, FLIGHT, 15) < 0.3


def test_the_initial_pose_is_not_applied_to_odometry_that_turns_sound_later():
    solution = solve(spoilt(("odometry_nan", 0, 12), seconds=16))
    assert ugmm.evaluate(solution.trajectory, FLIGHT.truth).distance_m.max() < 0.8


def test_zero_stamps_are_recognised_on_a_clock_that_starts_at_zero():
    recording, t0 = until(FLIGHT.recording, 6), FLIGHT.truth.t[0]
    uwb, odometry = (
        replace(rows, t=0 * rows.t, received=rows.received - t0)
        for rows in (recording.uwb, recording.odometry)
    )
    solution = solve(replace(recording, uwb=uwb, odometry=odometry))
    assert len(warned(solution, "zero stamps")) == 2 and len(solution.trajectory) > 70


def test_anchors_on_one_line_are_named():
    in_line = ugmm.Anchors(FLIGHT.anchors.ids, FLIGHT.anchors.ids[:, None] * [1.0, 0.5, 0.2])
    assert warned(solve(until(FLIGHT.recording, 3), anchors=in_line), "on one line")


def test_a_noise_model_from_another_site_is_refused():
    others = ugmm.Anchors(FLIGHT.anchors.ids, FLIGHT.anchors.positions + 1.0)
    with pytest.raises(ugmm.InputError, match="learned with anchors"):
        ugmm.OnlineEstimator(others, noise_model=solved().noise_model)
