"""An IMU or several tags in place of odometry."""

from dataclasses import replace

import numpy as np
import pytest
from runs import SOLVERS, assert_sound, flight, misleading_s, rmse, solved_flight, statuses, until
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from ugmm_ros import Anchors, Status, Verdict, simulate_flight
from ugmm_ros.evaluation import position_at
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.rooms import ROOMS

RATES = {"odometry_hz": 0.0, "imu_hz": 200.0, "uwb_hz": 120.0}
FLIGHT = flight(4, 30.0, room="empty", motion="fast", turning=True, **RATES)
TAGS = {3: (0.0, 0.3, 0.0), 8: (0.0, -0.3, 0.05)}


def turned_by(solution, simulated):
    """The rotation vector from the true attitude to the estimated, over the last seconds."""
    poses = solution.trajectory[-40:]
    rows = np.searchsorted(simulated.truth.t, poses.t).clip(0, len(simulated.truth) - 1)
    true = Rotation.from_quat(simulated.truth.quaternion[rows])
    return (Rotation.from_quat(poses.quaternion) * true.inv()).as_rotvec()


@pytest.mark.parametrize("mode", SOLVERS)
def test_with_no_start_it_finds_position_and_attitude(mode):
    solution = solved_flight(FLIGHT, mode)
    assert_sound(solution.trajectory)
    assert solution.verdict is Verdict.GOOD and rmse(solution, FLIGHT, 15) < 0.15
    assert statuses(solution, FLIGHT, 20, 30) == {Status.TRACKING}
    assert (np.abs(turned_by(solution, FLIGHT)).max(axis=0) < [0.035, 0.035, 0.25]).all()


@pytest.mark.parametrize("seed, motion", [(0, "normal"), (1, "slow"), (2, "fast")])
def test_a_position_is_soon_offered_and_stays_so_whatever_is_known_of_yaw(seed, motion):
    simulated = flight(seed, 15.0, motion=motion, **RATES)
    solution = solved_flight(simulated)
    assert_sound(solution.trajectory)
    assert statuses(solution, simulated, 5, 15) <= {Status.UWB_ONLY, Status.TRACKING}
    assert misleading_s(solution, simulated) == 0


def test_a_real_flight_never_returns_to_starting_nor_offers_a_wild_height(shared):
    folder = shared / "flights/0426-traj1"
    recording = until(ugmm.read_recording(folder / "imu/inertial.mcap"), 15)
    settings = ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908))
    poses = ugmm.replay(recording, ugmm.read_anchors(folder / "anchors.yaml"), settings).trajectory
    assert_sound(poses)
    offered = poses[~np.isin(poses.status, [Status.STARTING, Status.LOST])]
    error = offered.position - position_at(ugmm.read_truth(folder / "truth.tum"), offered.t)
    assert len(offered) > len(poses) / 3 and (abs(error[:, 2]) < offered.bound_z).all()


def test_yaw_stays_unknown_in_a_hover():
    hover = flight(4, 14.0, room="empty", motion="hover", **RATES)
    trajectory = solved_flight(hover).trajectory
    assert Status.TRACKING not in trajectory.status and trajectory.covariance[:, 5, 5].min() > 3


@pytest.mark.parametrize(
    "fault, code",
    [
        (("imu_units",), "imu_units"),
        (("no_gravity",), "imu_units"),
        (("imu_stops", None, 15.0), "imu_fault"),
        (("vibration", 25.0, 12.0, 18.0), "imu_fault"),
    ],
)
def test_a_faulty_imu_is_named_and_survived(fault, code):
    faulty = with_fault(FLIGHT, *fault)
    solution = solved_flight(faulty)
    assert {each.code for each in solution.findings} - {"low_confidence"} == {code}
    assert rmse(solution, faulty, 15) < 0.35 and misleading_s(solution, faulty) < 2


@pytest.mark.parametrize("size, start_s", [(2.0, 0.0), (-3.0, 2.0)])
def test_a_multirotor_whose_accelerometer_is_spoiled_flies_by_its_thrust(size, start_s):
    faulty = with_fault(FLIGHT, "rectified", size, start_s)
    solution = solved_flight(faulty)
    assert rmse(solution, faulty, 15) < 0.2 and misleading_s(solution, faulty) == 0
    assert np.abs(turned_by(solution, faulty)[:, :2]).max() < 0.06


def test_a_robot_on_wheels_is_not_taken_for_a_multirotor():
    wheeled = flight(2, 30.0, room="empty", motion="fast", robot="wheeled", **RATES)
    solution = solved_flight(wheeled)
    assert rmse(solution, wheeled, 15) < 0.15 and Status.TRACKING in solution.trajectory.status
    assert np.abs(turned_by(solution, wheeled)[:, 2]).max() < 0.3


@pytest.mark.parametrize("mode", SOLVERS)
def test_anchors_with_z_down_are_named_and_not_flown_on(mode):
    signs = np.array([1.0, -1.0, -1.0])
    anchors = Anchors(FLIGHT.anchors.ids, FLIGHT.anchors.positions * signs)
    truth = replace(FLIGHT.truth, position=FLIGHT.truth.position * signs)
    turned = replace(FLIGHT, anchors=anchors, truth=truth)
    solution = solved_flight(turned, mode)
    assert "axes_mismatch" in {each.code for each in solution.findings}
    assert rmse(solution, turned, 24) < 0.25
    assert (solution.trajectory.status[-1] == Status.LOST) == (mode == "replay")


@pytest.mark.parametrize("seed", range(2))
def test_it_is_not_misled_by_touching_the_plane_of_level_anchors(seed):
    room = ROOMS["tripods"]
    level = room.anchors.positions * [1, 1, 0] + [0, 0, room.cruise_height_m + room.reach[2]]
    room = replace(room, anchors=Anchors(range(len(level)), level))
    under = simulate_flight(seed, 30.0, room=room, motion="normal", uwb_mode="range", **RATES)
    solution = solved_flight(under, initial_pose=under.initial_pose)
    assert misleading_s(solution, under) == 0 and solution.trajectory.covariance[-1, 0, 0] < 0.1


def test_a_height_that_tdoa_from_four_level_anchors_lets_run_away_misleads_nobody():
    rates = RATES | {"uwb_hz": 200.0}
    open_height = flight(33, 40.0, room="tripods", motion="slow", turning=True, **rates)
    assert misleading_s(solved_flight(open_height), open_height) < 2


def test_beside_sound_odometry_an_imu_changes_little():
    both = flight(4, 8.0, room="empty", odometry_hz=50.0, imu_hz=200.0, uwb_hz=120.0)
    without = replace(both, recording=replace(both.recording, imu=both.recording.imu[:0]))
    positions = (solved_flight(each).trajectory.position for each in (both, without))
    np.testing.assert_allclose(*positions, atol=0.02)


@pytest.mark.parametrize("odometry_hz, imu_hz", [(50.0, 0.0), (0.0, 200.0), (0.0, 0.0)])
def test_two_tags_give_yaw_without_motion(odometry_hz, imu_hz):
    rates = {"odometry_hz": odometry_hz, "imu_hz": imu_hz, "uwb_hz": 160.0}
    hover = simulate_flight(
        4, 12.0, room="empty", motion="hover", uwb_mode="range", tags=TAGS, **rates
    )
    solution = solved_flight(hover)
    assert np.abs(turned_by(solution, hover)[:, 2]).mean() < 0.25
    assert solution.trajectory.covariance[-1, 5, 5] < 0.25 and rmse(solution, hover, 6) < 0.2


def test_tags_that_are_nearer_together_than_given_do_not_mislead():
    rates = {"odometry_hz": 50.0, "uwb_hz": 160.0, "uwb_mode": "range", "turning": True}
    near = simulate_flight(4, 20.0, room="empty", tags=TAGS, **rates)
    solution = solved_flight(near, tags__lever_arms=[0.0, 0.6, 0.0, 0.0, -0.6, 0.05])
    assert rmse(solution, near, 8) < 0.1 and solution.calibration["uwb_noise_level_m"] < 0.1


def test_another_robots_tag_is_dropped_and_counted():
    hover = simulate_flight(4, 4.0, uwb_mode="range", tags=TAGS, odometry_hz=50.0, uwb_hz=100.0)
    solution = solved_flight(hover, tags__ids=[3], tags__lever_arms=TAGS[3])
    assert solution.dropped["uwb from another tag"] == pytest.approx(200, rel=0.15)
