"""The survey on simulated walks: what it finds, and what it admits that it cannot."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.survey import WALKS, fitted_errors, in_start_frame, inside, roughened
from ugmm_ros import EstimationError, InputError, Settings, simulate_flight
from ugmm_ros.limits import MAX_SURVEY_S
from ugmm_ros.measurements import Anchors
from ugmm_ros.results import Verdict
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.rooms import ROOMS
from ugmm_ros.survey.findings import of_replay
from ugmm_ros.survey.frame import Frame, relative_covariance
from ugmm_ros.survey.prior import Held
from ugmm_ros.survey.solve import Request, survey

GOOD = WALKS["good"]
TRUE = GOOD.anchors
QUICK = {"solver.max_rounds": 1, "solver.keyframe_period_s": 0.5}


@cache
def walk(mode="range", seed=0, duration_s=32.0, room=GOOD, **options):
    options = {"motion": "brisk", "uwb_hz": 64.0, "odometry_hz": 20.0} | options
    return simulate_flight(seed, duration_s, room=room, uwb_mode=mode, **options)


def surveyed(*flights, **request):
    settings = Settings().updated(flights[0].parameters | QUICK)
    return survey([each.recording for each in flights], settings, Request(**request))


def named(found, code):
    return {anchor for each in found.findings if each.code == code for anchor in each.anchors}


def rms(errors):
    return np.sqrt((errors**2).sum(axis=1).mean())


def test_ranges_with_an_offset_need_no_guess_and_keep_the_odometrys_frame():
    flight = with_fault(walk(), "range_offset", 0.8)
    odometry, true = flight.recording.odometry, in_start_frame(flight)
    gapped = odometry[np.abs(odometry.t - odometry.t[0] - 15) > 0.5]
    found = surveyed(replace(flight, recording=replace(flight.recording, odometry=gapped)))
    assert len(found.tracks) == 1
    assert found.frame == "odometry" and found.verdict < Verdict.BAD
    assert rms(fitted_errors(found.anchors.positions, true)) < 0.25
    assert inside(found.anchors.positions - true, found.covariance).all()
    assert found.learned["range_offset_m"] == pytest.approx(0.8, abs=0.15)
    assert found.sigma.max() < 0.35


def test_tdoa_needs_no_guess_and_anchors_can_name_the_frame():
    held = Held({0: 0.2}, {(0, 2): float(np.linalg.norm(TRUE.positions[0] - TRUE.positions[2]))})
    found = surveyed(walk("tdoa2"), origin=0, x_axis=3, held=held)
    points, true = found.anchors.positions, TRUE.positions - [*TRUE.positions[0, :2], 0]
    assert points[0].tolist() == [0, 0, 0.2] and points[3, 1] == 0
    assert np.linalg.norm(points[2] - points[0]) == pytest.approx(held.distances[0, 2], abs=0.01)
    assert rms(fitted_errors(points, true)) < 0.25 and rms(points - true) < 0.4
    assert np.abs(found.covariance[0]).max() < 1e-9 < found.covariance[3, 0, 0]


BUILDING = TRUE.positions[:, [1, 0, 2]] * [1, -1, 1] + [120.0, -40.0, 7.0]


@pytest.mark.parametrize(("rows", "rough"), [([0, 6], None), ([0, 1, 6], roughened(TRUE, 1)[0])])
def test_known_anchors_put_the_result_in_their_frame(rows, rough):
    found = surveyed(walk(), known=Anchors(rows, BUILDING[rows]), rough=rough)
    errors = found.anchors.positions - BUILDING
    assert found.frame == "known" and found.verdict < Verdict.BAD
    assert np.abs(errors[rows]).max() < 0.01 and rms(errors) < 0.25
    assert np.abs(found.tracks[0].mean(axis=0) - BUILDING.mean(axis=0)).max() < 2
    assert list(found.misfits) == rows and 0.01 < np.abs([*found.misfits.values()]).max() < 0.3
    assert rough is None or found.moved.max() < 2


def test_a_known_anchor_that_is_wrong_shows_in_its_misfit():
    rows, points = [0, 1, 2, 3], BUILDING[:4].copy()
    points[2, 0] += 2.0
    found = surveyed(walk(), known=Anchors(rows, points))
    assert found.verdict is Verdict.BAD and "held_conflict" in [f.code for f in found.findings]
    assert max(rows, key=lambda row: np.linalg.norm(found.misfits[row])) == 2


def test_a_walk_whose_odometry_fails_is_not_told_to_add_odometry():
    flight = with_fault(walk(duration_s=20.0), "runaway")
    found = list(of_replay(flight.recording, flight.anchors, Settings(), []))
    (advice,) = [each.text for each in found if each.code == "low_confidence"]
    assert "check the odometry" in advice and "add " not in advice


def test_a_rough_file_is_mended_in_its_own_frame():
    shift = np.array([500.0, -70.0, 30.0])
    points = TRUE.positions + shift + np.random.default_rng(0).normal(0, 0.15, (8, 3))
    points[[0, 1]] = points[[1, 0]]
    points[4, 0] -= 25.0
    rough = Anchors([0, 1, 2, 3, 4, 5, 6, 20], [*points[:7], shift + 5])  # 7 is missing
    found = surveyed(walk("tdoa3", uwb_hz=100.0), rough=rough)
    errors = found.anchors.positions[:8] - TRUE.positions - shift
    assert rms(errors) < 0.25 and inside(errors, found.covariance[:8]).all()
    assert named(found, "anchor_position") == {0, 1, 4} and named(found, "anchor_added") == {7}
    assert named(found, "anchor_silent") == {20}
    assert found.anchors.positions[8] == pytest.approx(shift + 5, abs=1e-3)


def test_recordings_add_up_though_each_hears_only_some_anchors():
    def hearing(flight, ids):
        uwb = flight.recording.uwb
        return replace(flight, recording=replace(flight.recording, uwb=uwb[np.isin(uwb.id_b, ids)]))

    flights = hearing(walk(), range(6)), hearing(walk(seed=1), range(2, 8))
    found = surveyed(*flights)
    errors = found.anchors.positions - in_start_frame(flights[0])
    assert len(found.tracks) == 2 and inside(errors, found.covariance).all()
    assert rms(fitted_errors(found.anchors.positions, TRUE.positions)) < 0.25


def test_a_level_walk_leaves_the_side_open_until_heights_are_held():
    flight = walk(room=WALKS["level, under the ceiling"], robot="wheeled")
    true = flight.anchors.positions
    found = surveyed(flight)
    assert named(found, "side_open") == set(range(8)) and found.verdict > Verdict.GOOD
    assert (np.sqrt(found.covariance[:, 2, 2]) > 2.0).all()  # the other side is 6 m away
    found = surveyed(flight, held=Held(dict.fromkeys(range(8), 3.0)))
    assert found.verdict is Verdict.GOOD
    assert rms(fitted_errors(found.anchors.positions, true)) < 0.15


def test_hovering_is_no_survey():
    flight = walk(motion="hover", duration_s=10.0)
    found = surveyed(flight)
    assert found.verdict is Verdict.BAD
    assert named(found, "side_open") | named(found, "position_open") == set(range(8))


def test_obstacles_widen_the_ellipsoids():
    flight = walk("tdoa2", room=ROOMS["arena"])
    found = surveyed(flight)
    errors = fitted_errors(found.anchors.positions, in_start_frame(flight))
    assert found.verdict > Verdict.GOOD and inside(errors, found.relative).mean() >= 0.75


def test_a_wrong_length_is_not_held_in_silence():
    found = surveyed(walk(), held=Held({0: 0.2, 1: 0.9}))
    assert found.verdict is Verdict.BAD and found.findings[0].code == "held_conflict"


def test_a_left_handed_file_is_not_mended_in_silence():
    found = surveyed(walk(), rough=Anchors(TRUE.ids, TRUE.positions * [1, -1, 1]))
    assert found.verdict is Verdict.BAD and "frame_open" in [f.code for f in found.findings]


def test_without_odometry_a_rough_file_is_needed_and_improved():
    flight, (rough, _) = walk(odometry_hz=0.0, duration_s=16.0), roughened(TRUE, 1)
    with pytest.raises(InputError, match="no odometry"):
        surveyed(flight)
    errors = surveyed(flight, rough=rough).anchors.positions - TRUE.positions
    assert rms(errors) < 0.8 * rms(rough.positions - TRUE.positions)


def test_too_little_and_too_much_are_refused():
    flight = walk()
    uwb = flight.recording.uwb
    long = replace(uwb, received=np.arange(len(uwb)) * 1.0)
    with pytest.raises(InputError, match="minutes"):
        many = [replace(flight.recording, uwb=long)] * (MAX_SURVEY_S // len(uwb) + 1)
        survey(many, Settings())
    with pytest.raises(EstimationError, match="longer walk"):
        survey([replace(flight.recording, uwb=uwb[:20])], Settings())
    with pytest.raises(EstimationError, match="fewer than three"):
        survey([replace(flight.recording, uwb=uwb[uwb.id_b < 2])], Settings().updated(QUICK))


def test_a_shift_or_a_turn_of_all_anchors_is_no_relative_uncertainty():
    points = TRUE.positions
    motion = (np.cross([0, 0, 0.1], points) + np.array([1.0, 2.0, 3.0])).ravel()
    assert np.abs(relative_covariance(points, np.outer(motion, motion))).max() < 1e-9
    in_frame = Frame(0, 3, {0: 0.0}).covariance(points, np.outer(motion, motion))
    assert np.abs(in_frame).max() < 1e-3
