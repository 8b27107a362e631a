"""Optical flow, a height sensor, a barometer, and an IMU beside odometry."""

from dataclasses import replace

import numpy as np
import pytest
from runs import SOLVERS, flight, rmse, statuses

from ugmm_ros import Anchors, OnlineEstimator, Settings, Status, Verdict, evaluate
from ugmm_ros.measurements import Flow, Height
from ugmm_ros.simulation.aids import AidErrors
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.rooms import ROOMS

AIDS = "flow", "height", "barometer"
RING = [(-3, -3), (-3, 0), (-3, 3), (0, 3), (3, 3), (3, 0), (3, -3), (0, -3)]
CEILING = replace(ROOMS["arena"], anchors=Anchors(range(8), [(x, y, 3.0) for x, y in RING]))


def drone(aids=AIDS, **more):
    return flight(1, 24.0, odometry_hz=0, imu_hz=100, uwb_hz=100, aids=aids, **more)


def rover():
    return flight(0, 24.0, robot="wheeled", odometry_hz=25, imu_hz=50, uwb_hz=100)


def solved(simulated, mode="replay", off=(), **changes):
    changes |= simulated.parameters | {f"aids.{name}": False for name in off}
    return SOLVERS[mode](simulated.recording, simulated.anchors, Settings().updated(changes))


def height_rmse(solution, simulated):
    return evaluate(solution.trajectory, simulated.truth, start_s=5).summary()["rmse_z_m"]


def faults(solution):
    return {each.code for each in solution.findings if each.code.endswith("_fault")}


@pytest.mark.parametrize("mode", SOLVERS)
def test_sound_aids_lessen_the_error_and_their_terms_are_learned(mode):
    solution, errors = solved(drone(), mode), AidErrors()
    assert rmse(solution, drone(), 5) < 0.7 * rmse(solved(drone(), mode, AIDS), drone(), 5)
    learned = solution.calibration
    nearer = 1 + errors.height_offset_m / ROOMS["arena"].cruise_height_m  # as the sensor has it
    scale = (1 + errors.flow_scale_error) * nearer
    assert 1 + learned["flow_scale_error_ratio"] == pytest.approx(scale, abs=0.05)
    assert learned["ground_level_m"] == pytest.approx(-errors.height_offset_m, abs=0.05)
    assert not faults(solution)


def test_an_aid_that_is_off_is_said_to_be_unused_and_changes_nothing():
    solution = solved(drone(), off=AIDS)
    unused = [each for each in solution.findings if each.code == "unused_stream"]
    assert [each.verdict for each in unused] == [Verdict.GOOD] * 3
    assert np.allclose(solution.trajectory.position, solved(drone(())).trajectory.position)


def test_flow_carries_the_pose_through_a_blackout():
    simulated = with_fault(drone(), "uwb_blackout", start_s=13, end_s=18)
    without = solved(simulated, off=["flow"])
    assert rmse(solved(simulated), simulated, 13) < 0.7 * rmse(without, simulated, 13)


@pytest.mark.parametrize("mode", SOLVERS)
def test_the_height_under_level_anchors_holds_over_a_box(mode):
    simulated = with_fault(drone(("height",), room=CEILING), "box", 0.7)
    solution = solved(simulated, mode)
    assert height_rmse(solution, simulated) < 0.06
    assert not faults(solution)


def test_a_floor_that_is_not_at_zero_is_found():
    simulated, lift = drone(("height",)), np.array([0.0, 0.0, 1.0])
    anchors = Anchors(simulated.anchors.ids, simulated.anchors.positions + lift)
    solution = solved(replace(simulated, anchors=anchors))
    assert solution.calibration["ground_level_m"] == pytest.approx(1.0, abs=0.25)


@pytest.mark.parametrize(
    "fault", ["flow_lies", "flow_stops", "height_lies", "height_freezes", "barometer_lies"]
)
def test_an_aid_that_fails_is_named_and_does_little_harm(fault):
    simulated, aid = with_fault(drone(), fault), fault.split("_")[0]
    solution, without = solved(simulated), solved(drone(), off=[aid])
    assert faults(solution) == {f"{aid}_fault"}
    assert rmse(solution, simulated, 5) < 1.2 * rmse(without, simulated, 5)


def test_flow_that_is_silent_on_the_ground_is_not_at_fault():
    estimator, recording = OnlineEstimator(drone().anchors), drone().recording
    start = recording.uwb.t[0]
    resting = {name: rows[rows.t < start + 0.96] for name, rows in recording.streams().items()}
    for second in range(7):
        for name, rows in resting.items():
            if name == "flow" and second > 1:
                continue
            t = rows.t + 0.96 * second
            getattr(estimator, f"add_{name}")(replace(rows, t=t, received=t))
        estimator.update(start + 0.96 * (second + 1))
    codes = {each.code for each in estimator.health(start + 7).findings}
    assert "unused_stream" in codes and "flow_fault" not in codes


def test_flow_beside_odometry_and_a_height_on_wheels_are_said_to_be_unused():
    simulated = flight(0, 4.0, robot="wheeled", odometry_hz=25, uwb_hz=100, aids=AIDS[:2])
    texts = " ".join(each.text for each in solved(simulated).findings)
    assert "it needs an IMU" in texts and "motion.planar" in texts


@pytest.mark.parametrize("fault", ["skid", "slip"])
def test_an_imu_steadies_wheels(fault):
    simulated = with_fault(rover(), fault, 0.5 if fault == "slip" else 0.15)
    solution, without = solved(simulated), solved(simulated, off=["imu"])
    assert rmse(solution, simulated, 5) < 0.9 * rmse(without, simulated, 5)
    assert "imu_fault" not in faults(solution)
    assert "unused_stream" in {each.code for each in without.findings}


@pytest.mark.parametrize("mode", SOLVERS)
def test_an_imu_carries_the_pose_through_an_outage_of_the_odometry(mode):
    simulated = with_fault(rover(), "odometry_outage", start_s=12, end_s=17)
    solution = solved(simulated, mode)
    assert statuses(solution, simulated, 12, 19) == {Status.TRACKING}
    assert rmse(solution, simulated, 11) < 0.15
    assert faults(solution) == {"odometry_fault"}


def test_an_imu_in_other_axes_is_named_and_does_no_harm():
    simulated = with_fault(rover(), "imu_turned")
    solution, without = solved(simulated), solved(rover(), off=["imu"])
    assert "imu_fault" in faults(solution)
    assert rmse(solution, simulated, 5) < 1.1 * rmse(without, simulated, 5)


def test_readings_that_are_no_numbers_are_dropped_and_counted():
    estimator, t = OnlineEstimator(drone().anchors), np.arange(3.0)
    estimator.add_height(Height(t, t, np.array([np.inf, -1.0, 0.5])))
    estimator.add_flow(Flow(t, t, np.array([[np.nan, 0.0], [0.1, 0.2], [0.0, 0.0]])))
    health = estimator.health(2.0)
    assert health.dropped == {"height not valid": 2, "flow not valid": 1}
    assert {name: each.count for name, each in health.aids.items()} == {"height": 3, "flow": 3}
