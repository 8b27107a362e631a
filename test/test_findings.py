"""Each kind of fault that people report, on simulated runs: it is named, and misleads nobody."""

from dataclasses import replace

import numpy as np
import pytest
from runs import SOLVERS, flight, misleading_s, solved_flight, until
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from ugmm_ros import Status, Verdict
from ugmm_ros.evaluation import position_at
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.rooms import METAL_DELAY_M, ROOMS, Box
from ugmm_ros.simulation.sensors import UwbErrors

SLOW = {"odometry_hz": 50.0, "uwb_hz": 120.0}
TDOA = flight(4, 36.0, room="empty", **SLOW)
RANGES = flight(4, 36.0, room="empty", uwb_mode="range", **SLOW)
WHEELS = flight(4, 45.0, room="empty", robot="wheeled", uwb_mode="range", **SLOW)


def codes(solution):
    return {finding.code for finding in solution.findings} - {"low_confidence"}


def late_rmse(solution, simulated):
    return ugmm.evaluate(solution.trajectory[-80:], simulated.truth).rmse_m


@pytest.mark.parametrize("clean", [TDOA, RANGES, WHEELS], ids=["tdoa", "ranges", "wheels"])
def test_a_clean_run_has_no_finding(clean):
    solution = solved_flight(clean)
    assert solution.findings == () and solution.verdict is Verdict.GOOD


@pytest.mark.parametrize(
    "clean, fault, code, within_m",
    [
        (RANGES, ("range_offset", -0.5), "range_calibration", 0.15),
        (RANGES, ("range_offset", 1.5), "range_calibration", 0.15),
        (RANGES, ("range_scale", 0.88), "range_calibration", 0.15),
        (RANGES, ("range_scale", 1.04), "range_calibration", 0.15),
        (RANGES, ("uwb_stuck", None, 20.0, 26.0), "uwb_stuck", 0.15),
        (TDOA, ("clock_offset", -0.3), "clock_offset", 0.15),
        (TDOA, ("odometry_scale", 0.5), "odometry_scale", 0.15),
        (TDOA, ("odometry_scale", 2.0), "odometry_scale", 0.15),
        (TDOA, ("odometry_tilt", -25.0), "axes_mismatch", 0.2),
        (TDOA, ("odometry_tilt", 12.0), "axes_mismatch", 0.2),
        (TDOA, ("no_height",), "odometry_fault", 0.3),
        (TDOA, ("creep", -0.3), "odometry_fault", 0.3),
        (TDOA, ("freeze",), "odometry_fault", 0.3),
        (TDOA, ("runaway", -0.5), "odometry_fault", 0.3),
        (TDOA, ("carried", -70.0), "odometry_fault", 0.2),
        (TDOA, ("invalid_quaternion",), "odometry_fault", 0.3),
        (WHEELS, ("slip", 0.5), "odometry_fault", 0.2),
        (WHEELS, ("slip", -0.2), "odometry_fault", 0.2),
        (WHEELS, ("carried", 200.0), "odometry_fault", 0.2),
    ],
    ids=lambda value: " ".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_a_fault_is_named_and_survived(clean, fault, code, within_m):
    faulty = with_fault(clean, *fault)
    solution = solved_flight(faulty)
    assert codes(solution) == {code}
    assert misleading_s(solution, faulty) < 2 and late_rmse(solution, faulty) < within_m


@pytest.mark.parametrize(
    "fault, anchors, code",
    [
        (("swapped",), (1, 6), "anchor_position"),
        (("missurveyed", -1.5), (3,), "anchor_position"),
        (("missurveyed", 1.0), (0,), "anchor_position anchor_blocked"),  # it only ever reads long
        (("fallen", None, 10.0), (4,), "anchor_position"),
        (("anchor_silent",), (2,), "anchor_silent"),
    ],
    ids=lambda value: " ".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_the_anchors_at_fault_are_named_and_no_others(fault, anchors, code):
    faulty = with_fault(TDOA, *fault, anchors=anchors)
    solution = solved_flight(faulty)
    assert len(codes(solution)) == 1 and codes(solution) <= set(code.split())
    assert {i for each in solution.findings for i in each.anchors} == set(anchors)
    assert misleading_s(solution, faulty) < 2 and late_rmse(solution, faulty) < 0.2


@pytest.mark.parametrize("mode", SOLVERS)
@pytest.mark.parametrize(
    "fault, code",
    [("tdoa_sign", "tdoa_sign"), ("z_down", "axes_mismatch"), ("left_handed", "axes_mismatch")],
)
def test_a_fault_of_wiring_lowers_the_verdict_and_the_status(fault, code, mode):
    solution = solved_flight(with_fault(TDOA, fault), mode)
    assert solution.findings[0].code == code and solution.verdict is Verdict.BAD
    assert solution.trajectory.status[-1] == Status.LOST


@pytest.mark.parametrize("fault", [("rate_falls", 0.03), ("second_robot", 0.3)])
def test_few_or_foreign_values_accuse_nothing(fault):
    faulty = with_fault(TDOA, *fault)
    solution = solved_flight(faulty)
    assert not codes(solution) and late_rmse(solution, faulty) < 0.2


def test_stuck_values_stay_out_when_the_robot_is_back_where_they_stuck():
    stuck = with_fault(WHEELS, "uwb_stuck", None, 12.0)
    odometry, turn_t = stuck.recording.odometry, stuck.truth.t[0] + 20
    there_and_back = odometry[np.searchsorted(odometry.t, turn_t - abs(odometry.t - turn_t))]
    odometry = replace(there_and_back, t=odometry.t, received=odometry.received)
    recording = until(replace(stuck.recording, odometry=odometry), 35.0)
    solution = solved_flight(replace(stuck, recording=recording))
    assert solution.residuals.t.max() < stuck.truth.t[0] + 13


@pytest.mark.parametrize("mode", SOLVERS)
def test_uwb_alone_does_not_follow_reflections_far_above_the_anchors(mode):
    alone = flight(4, 30.0, room="empty", odometry_hz=0.0, uwb_hz=120.0)
    uwb, points = alone.recording.uwb, alone.anchors.positions
    tag, is_late = position_at(alone.truth, uwb.t), uwb.t > alone.truth.t[0] + 22

    def ideal(place):
        a, b = (np.linalg.norm(place - points[ids], axis=1) for ids in (uwb.id_a, uwb.id_b))
        return b - a

    image = tag + np.array([0.5, 0.5, 7.0])
    uwb = replace(uwb, value=uwb.value + is_late * (ideal(image) - ideal(tag)))
    solution = solved_flight(replace(alone, recording=replace(alone.recording, uwb=uwb)), mode)
    assert misleading_s(solution, alone) < 1


def test_an_anchor_that_was_only_blocked_for_long_is_not_left_accused():
    clean = flight(4, 60.0, room="empty", **SLOW)
    uwb = clean.recording.uwb
    delay = 1.5 * (uwb.t < clean.truth.t[0] + 22) * ((uwb.id_b == 4) * 1.0 - (uwb.id_a == 4))
    recording = replace(clean.recording, uwb=replace(uwb, value=uwb.value + delay))
    solution = solved_flight(replace(clean, recording=recording))
    assert "anchor_position" not in codes(solution) and late_rmse(solution, clean) < 0.15


def test_an_anchor_that_is_blocked_for_half_of_the_way_is_not_said_to_have_moved():
    cluttered = flight(2, 70.0, room="cafeteria", motion="fast", turning=True, odometry_hz=50.0)
    solution = solved_flight(cluttered)
    assert codes(solution) == {"anchor_blocked"}
    assert not any("seems about" in event.message for event in solution.events)


def test_mixed_up_anchors_are_not_trusted():
    mixed = ugmm.Anchors([2, 5, 0, 3, 1, 7, 6, 4], TDOA.anchors.positions)
    assert solved_flight(replace(TDOA, anchors=mixed)).verdict is Verdict.BAD


@pytest.mark.parametrize("clean", [TDOA, RANGES], ids=["tdoa", "ranges"])
def test_a_swap_that_mends_only_some_mixed_up_anchors_gains_no_support(clean):
    mixed = ugmm.Anchors([2, 4, 3, 6, 5, 0, 1, 7], clean.anchors.positions)
    solution = solved_flight(replace(clean, anchors=mixed))
    assert solution.verdict is Verdict.BAD and misleading_s(solution, clean) < 1


def test_a_blocked_anchor_is_named_but_does_not_lower_the_verdict():
    cabinet = Box((2.1, 2.2, 0), (2.6, 2.8, 1.4), METAL_DELAY_M)
    room = replace(ROOMS["arena"], obstacles=(cabinet,))
    solution = solved_flight(ugmm.simulate_flight(0, 40.0, room=room, **SLOW))
    assert [(each.code, each.anchors) for each in solution.findings] == [("anchor_blocked", (2,))]
    assert solution.verdict is Verdict.GOOD


@pytest.mark.parametrize("noise_m", [0.02, 0.8])
def test_the_noise_level_is_learned(noise_m):
    errors = UwbErrors(noise_m=noise_m, antenna_bias_m=0.01)
    simulated = flight(4, 40.0, room="outdoors", uwb_mode="range", uwb_errors=errors, **SLOW)
    solution = solved_flight(simulated)
    assert solution.calibration["uwb_noise_level_m"] == pytest.approx(noise_m, rel=0.4)
    assert not codes(solution) and misleading_s(solution, simulated) < 2


@pytest.mark.parametrize("mode", SOLVERS)
def test_one_anchor_with_a_large_bias_is_learned_beside_precise_ones(mode):
    errors = UwbErrors(noise_m=0.02, antenna_bias_m=0.005)
    clean = flight(4, 36.0, room="empty", uwb_mode="range", uwb_errors=errors, **SLOW)
    uwb = clean.recording.uwb
    uwb = replace(uwb, value=uwb.value + 0.12 * (uwb.id_b == 5))
    solution = solved_flight(replace(clean, recording=replace(clean.recording, uwb=uwb)), mode)
    late = solution.residuals[-400:]
    extra = late.bias[late.id_b == 5].mean() - late.bias[late.id_b != 5].mean()
    assert extra == pytest.approx(0.12, abs=0.04)


@pytest.mark.parametrize("room", ["ceiling", "tripods"])
def test_level_anchors_leave_no_pose_on_the_wrong_side(room):
    simulated = flight(4, 30.0, room=room, uwb_mode="range", **SLOW)
    solution = solved_flight(simulated, start__on_floor=False)
    assert misleading_s(solution, simulated) == 0 and late_rmse(solution, simulated) < 0.3


def test_a_side_that_nothing_can_tell_is_spanned_by_the_covariance():
    simulated = flight(4, 30.0, room="ceiling", uwb_mode="range", odometry_hz=0.0, uwb_hz=120.0)
    solution = solved_flight(simulated, start__on_floor=False)
    below = simulated.anchors.positions[0, 2] - simulated.truth.position[:, 2].max()
    assert "ambiguous_position" in codes(solution)
    assert np.median(solution.trajectory.covariance[:, 2, 2]) > below**2


@pytest.mark.parametrize("mode", SOLVERS)
@pytest.mark.parametrize("uwb_mode", ["range", "tdoa2"])
def test_under_ceiling_anchors_it_is_not_tracking_until_the_height_is_known(mode, uwb_mode):
    simulated = flight(4, 16.0, room="ceiling", uwb_mode=uwb_mode, **SLOW)
    poses = solved_flight(simulated, mode, start__on_floor=False).trajectory
    tracking = poses[poses.status == Status.TRACKING]
    error = tracking.position - position_at(simulated.truth, tracking.t)
    assert (tracking.covariance[:, 2, 2] < 1).all() and (abs(error[:, 2]) < tracking.bound_z).all()
    assert poses.status[-1] in (Status.UWB_ONLY, Status.TRACKING)


def level_flight(height_m):
    """In mid-air and at one height above level anchors, so that odometry tells no side."""
    room = ROOMS["tripods"]
    level = room.anchors.positions * [1, 1, 0] + [0, 0, 3.0 - height_m]
    room = replace(room, anchors=ugmm.Anchors(range(len(level)), level), cruise_height_m=3.0)
    room = replace(room, reach=(*room.reach[:2], 0.01))
    simulated = ugmm.simulate_flight(4, 40.0, room=room, uwb_mode="range", **SLOW)
    late = with_fault(simulated, "late_start", 10.0)
    return replace(late, recording=until(late.recording, 22.0))


@pytest.mark.parametrize("mode", SOLVERS)
@pytest.mark.parametrize("height_m", [0.8, 1.4])
def test_odometry_that_stays_level_leaves_the_side_in_doubt(mode, height_m):
    simulated = level_flight(height_m)
    solution = solved_flight(simulated, mode)
    assert misleading_s(solution, simulated) == 0 and codes(solution) <= {"ambiguous_position"}
    assert solution.trajectory.covariance[:, 2, 2].min() > (2 * height_m / 4) ** 2


@pytest.mark.parametrize(
    "room, seed, renumbers",
    [
        ("cafeteria", 0, False),
        ("cafeteria", 2, False),
        *[("arena", seed, True) for seed in range(2)],
        ("cafeteria", 2, True),
    ],
)
def test_shifting_turning_and_renumbering_the_site_changes_nothing(room, seed, renumbers):
    rng, simulated = np.random.default_rng(seed), flight(1, 16.0, room=room, **SLOW)
    turn = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi))
    shift = np.r_[rng.uniform(-5000, 5000, 2), 0.0]
    ids = rng.permutation(8) * 3 if renumbers else np.arange(8)
    uwb, old = simulated.recording.uwb, simulated.anchors
    uwb = replace(uwb, id_a=ids[old.index(uwb.id_a)], id_b=ids[old.index(uwb.id_b)])
    other = replace(
        simulated,
        anchors=ugmm.Anchors(ids, turn.apply(old.positions) + shift),
        recording=replace(simulated.recording, uwb=uwb),
    )
    plain, moved = solved_flight(simulated).trajectory, solved_flight(other).trajectory
    np.testing.assert_array_equal(plain.status, moved.status)
    tracking = plain.status == Status.TRACKING
    back = turn.inv().apply(moved.position - shift)
    assert tracking.any() and np.abs(back - plain.position)[tracking].max() < 0.02


@pytest.mark.parametrize("mode", SOLVERS)
def test_a_hall_is_tracked_with_only_the_anchors_in_earshot(mode):
    simulated = flight(0, 40.0, room="hall", motion="brisk", uwb_mode="tdoa3", **SLOW)
    solution = solved_flight(simulated, mode)
    assert not codes(solution) - {"anchor_blocked"} and late_rmse(solution, simulated) < 0.3
    assert len(solution.noise_model.bias_map.held) < len(simulated.anchors) / 4
