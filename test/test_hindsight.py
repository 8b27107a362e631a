"""What batch makes of faults near the start, which the online pass cannot yet judge."""

from dataclasses import replace

import numpy as np
import pytest
from runs import flight, misleading_s, rmse, settings_for, solved_flight

import ugmm_ros as ugmm
from ugmm_ros.simulation.faults import with_fault

FLIGHT = flight(1, 36.0, odometry_hz=100.0, uwb_hz=200.0)  # its yaw is found after 7.4 s
NO_START = settings_for(FLIGHT, true_start=False)


@pytest.mark.parametrize("start_s", [6.0, 8.0])
def test_odometry_that_freezes_before_yaw_is_proven_does_not_shift_the_track(start_s):
    frozen = with_fault(FLIGHT, "freeze", None, start_s, start_s + 3)
    clean, faulty = (rmse(solved_flight(each, "batch"), FLIGHT) for each in (FLIGHT, frozen))
    assert faulty < 1.5 * clean


def test_the_yaw_of_odometry_that_is_taken_back_is_not_tied_to_the_one_before():
    carried = with_fault(FLIGHT, "carried", 150, 12, 16)
    found = ugmm.solve_batch(carried.recording, FLIGHT.anchors, NO_START).trajectory
    tracking = found[found.status == ugmm.Status.TRACKING]
    true = FLIGHT.truth.quaternion[np.searchsorted(FLIGHT.truth.t, tracking.t)]
    assert tracking.t[0] < FLIGHT.truth.t[0] + 1 and tracking.t[-1] > FLIGHT.truth.t[-1] - 1
    assert np.abs((tracking.quaternion * true).sum(axis=1)).min() > np.cos(0.15 / 2)


@pytest.mark.parametrize("start_s", [12.0, 20.0])
def test_an_anchor_that_fell_counts_at_its_old_place_until_then(start_s):
    clean = flight(4, 40.0, room="empty", odometry_hz=50.0, uwb_hz=120.0)
    fallen = with_fault(clean, "fallen", None, start_s, anchors=(4,))
    solution = solved_flight(fallen, "batch")
    residuals = solution.residuals
    before = residuals[(residuals.id_b == 4) & (residuals.t < clean.truth.t[0] + start_s - 1)]
    late = before[before.t > before.t[-1] - 3]
    assert np.abs(late.value + late.bias).mean() < 0.15
    assert rmse(solution, fallen) < 0.1


def test_the_way_of_a_robot_that_was_carried_is_not_taken_from_its_odometry():
    carried = with_fault(FLIGHT, "carried", -60, 16, 22)
    assert misleading_s(ugmm.solve_batch(carried.recording, FLIGHT.anchors, NO_START), carried) < 1


def test_with_an_imu_a_landing_on_the_same_spot_ends_on_the_floor(shared):
    folder = shared / "flights/0426-traj4"
    solution = ugmm.solve_batch(
        ugmm.read_recording(folder / "imu/inertial.mcap"),
        ugmm.read_anchors(folder / "anchors.yaml"),
        ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908)),
    )
    truth = ugmm.read_truth(folder / "truth.tum")
    assert ugmm.evaluate(solution.trajectory[-12:], truth).rmse_m < 0.2


def test_reflections_on_the_floor_are_not_believed_when_odometry_fails_at_take_off(shared):
    folder = shared / "flights/0426-traj16"
    recording = ugmm.read_recording(folder / "flight.mcap")
    odometry = recording.odometry
    elapsed = odometry.received - recording.uwb.received[0]
    nan = np.where((elapsed >= 4.0) & (elapsed < 4.9), np.nan, 0.0)[:, None]
    solution = ugmm.solve_batch(
        replace(recording, odometry=replace(odometry, position=odometry.position + nan)),
        ugmm.read_anchors(folder / "anchors.yaml"),
        ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908)),
    )
    assert ugmm.evaluate(solution.trajectory, ugmm.read_truth(folder / "truth.tum")).rmse_m < 0.3


def test_a_body_that_turns_while_its_imu_is_out_has_the_right_yaw_on_both_sides():
    rates = {"odometry_hz": 0.0, "imu_hz": 200.0, "uwb_hz": 120.0}
    clean = flight(4, 40.0, room="empty", motion="fast", turning=True, **rates)
    found = solved_flight(with_fault(clean, "imu_stops", None, 17.0, 22.0), "batch").trajectory
    found = found[(found.status == ugmm.Status.TRACKING) & (found.t < clean.truth.t[-1])]
    true = clean.truth.quaternion[np.searchsorted(clean.truth.t, found.t)]
    assert found.t[0] < clean.truth.t[0] + 12 and found.t[-1] > clean.truth.t[0] + 30
    assert np.abs((found.quaternion * true).sum(axis=1)).min() > np.cos(0.4 / 2)


def test_under_four_ceiling_anchors_batch_does_not_trade_its_height_for_an_offset(shared):
    folder = shared / "elsewhere/bielefeld_m1L"
    recording = ugmm.read_recording(folder / "run.mcap")
    solution = ugmm.solve_batch(recording, ugmm.read_anchors(folder / "anchors.yaml"))
    errors = ugmm.evaluate(solution.trajectory, ugmm.read_truth(folder / "truth.tum"), start_s=5)
    assert errors.rmse_m < 0.7 and errors.coverage_95 > 0.9
