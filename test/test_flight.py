from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ugmm_ros.errors import InputError
from ugmm_ros.evaluation import position_at
from ugmm_ros.limits import MAX_ANCHORS
from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import simulate_flight
from ugmm_ros.simulation.motion import GRAVITY_M_S2, SPEEDS_M_S
from ugmm_ros.simulation.rooms import ROOMS, Box, hall
from ugmm_ros.simulation.sensors import ImuErrors, OdometryErrors, UwbErrors

EXACT_UWB = UwbErrors(noise_m=0, antenna_bias_m=0, outlier_fraction=0)
EXACT_ODOMETRY = OdometryErrors(scale_error=0, yaw_drift_rad_s=0, walk_m_per_sqrt_m=0)
EXACT_IMU = ImuErrors(*[(0, 0)] * 4)
EMPTY_ARENA = ROOMS["empty"]


def uwb_error(flight, lever_arm=None):
    uwb, truth, anchors = flight.recording.uwb, flight.truth, flight.anchors
    offset = Rotation.from_quat(truth.quaternion).apply(lever_arm or flight.lever_arm)
    tag = position_at(replace(truth, position=truth.position + offset), uwb.t)
    a, b = (
        np.linalg.norm(tag - anchors.positions[anchors.index(ids)], axis=1)
        for ids in (uwb.id_a, uwb.id_b)
    )
    return uwb.value - (b - np.where(uwb.id_a == NO_ANCHOR, 0, a))


def test_the_seed_fixes_the_flight():
    first, again, other = (simulate_flight(seed, 5).recording for seed in (1, 1, 2))
    assert np.array_equal(first.uwb.value, again.uwb.value)
    assert np.array_equal(first.odometry.position, again.odometry.position)
    assert not np.allclose(first.uwb.value, other.uwb.value)


@pytest.mark.parametrize("room", ROOMS)
@pytest.mark.parametrize("motion", SPEEDS_M_S)
def test_it_rests_at_both_ends_and_hits_nothing(room, motion):
    position = simulate_flight(3, 120, room=room, motion=motion, uwb_hz=1).truth.position
    for rest in (position[:150], position[-150:]):
        assert np.ptp(rest, axis=0).max() < 1e-9 and rest[0, 2] < 0.1
    assert position[:, 2].max() > 0.8
    assert not any(box.depth(position[:-1], position[1:]).any() for box in ROOMS[room].obstacles)
    speed = np.linalg.norm(np.diff(position, axis=0), axis=1) * 200
    assert np.median(speed) == pytest.approx(SPEEDS_M_S[motion], rel=0.3, abs=1e-9)


def test_the_body_tilts_along_its_thrust():
    truth = simulate_flight(0, 30, motion="fast", turning=True).truth
    thrust = np.diff(truth.position, 2, axis=0) * 200**2 + (0, 0, GRAVITY_M_S2)
    up = Rotation.from_quat(truth.quaternion[1:-1]).apply((0, 0, 1))
    assert np.allclose(up, thrust / np.linalg.norm(thrust, axis=1, keepdims=True), atol=2e-3)
    assert np.degrees(np.arccos(up[:, 2].min())) > 10


@pytest.mark.parametrize(("mode", "pairs"), [("tdoa2", 8), ("tdoa3", 56), ("range", 8)])
def test_exact_uwb_is_the_geometry(mode, pairs):
    flight = simulate_flight(0, 20, room=EMPTY_ARENA, uwb_mode=mode, uwb_errors=EXACT_UWB)
    uwb = flight.recording.uwb
    assert len(uwb) == 8000 and len(set(zip(uwb.id_a, uwb.id_b, strict=True))) == pairs
    assert np.abs(uwb_error(flight)).max() < 1e-4


def test_an_obstacle_delays_only_the_anchor_behind_it():
    room = replace(EMPTY_ARENA, obstacles=(Box((2.1, 2.2, 0), (2.6, 2.8, 1.4), 0.9),))
    flight = simulate_flight(0, 60, room=room, uwb_mode="range", uwb_errors=EXACT_UWB)
    error = uwb_error(flight)
    assert error.min() > -1e-4
    assert set(flight.recording.uwb.id_b[error > 0.01]) == {2}


def test_depth_is_the_length_inside_the_box():
    start = np.array([[-1, 0.5, 0.5], [-1, 2, 0.5], [-1, -1, -1], [0.25, 0.5, 0.5]])
    end = np.array([[3, 0.5, 0.5], [3, 2, 0.5], [2, 2, 2], [0.5, 0.5, 0.5]])
    assert Box((0, 0, 0), (1, 1, 1), 1).depth(start, end) == pytest.approx([1, 0, 3**0.5, 0.25])


def test_uwb_noise_has_a_narrow_core_and_rare_large_outliers():
    error = np.abs(uwb_error(simulate_flight(0, 60, room=EMPTY_ARENA)))
    assert 0.05 < np.median(error) < 0.1
    assert 0.003 < np.mean(error > 1) < 0.02


def test_exact_odometry_is_the_truth_in_a_frame_of_its_own():
    flight = simulate_flight(4, 30, turning=True, odometry_errors=EXACT_ODOMETRY)
    odometry, truth = flight.recording.odometry, flight.truth
    attitude = Rotation.from_quat(odometry.quaternion)
    world_R_odom = Rotation.from_quat(truth.quaternion[0]) * attitude[0].inv()
    assert world_R_odom.magnitude() > 0.1 and np.allclose(world_R_odom.as_rotvec()[:2], 0)
    assert np.allclose(world_R_odom.apply(odometry.position) + truth.position[0], truth.position)
    travel = np.cumsum(attitude.apply(odometry.twist[:, :3]), axis=0) / 200
    assert np.allclose(travel, odometry.position, atol=0.01)
    assert odometry.twist[3000, 5] == pytest.approx(0.4, abs=0.01)


def test_odometry_has_the_scale_and_time_offset_asked_for():
    errors = replace(EXACT_ODOMETRY, scale_error=0.05, time_offset_s=0.04)
    flight = simulate_flight(0, 20, odometry_errors=errors)
    odometry, truth = flight.recording.odometry, flight.truth
    assert np.ptp(odometry.position[:, 2]) == pytest.approx(1.05 * np.ptp(truth.position[:, 2]))
    assert np.allclose(odometry.t - truth.t, 0.04, atol=1e-6)


@pytest.mark.parametrize("options", [{"turning": True}, {"robot": "wheeled"}, {"room": "hall"}])
def test_an_exact_imu_integrates_to_the_path(options):
    flight = simulate_flight(2, 12, motion="brisk", imu_hz=200, imu_errors=EXACT_IMU, **options)
    imu, truth = flight.recording.imu, flight.truth
    attitudes = [Rotation.from_quat(truth.quaternion[0])]
    for turn in Rotation.from_rotvec((imu.rate[1:] + imu.rate[:-1]) / 400):
        attitudes.append(attitudes[-1] * turn)
    attitude = Rotation.concatenate(attitudes)
    assert (attitude.inv() * Rotation.from_quat(truth.quaternion)).magnitude().max() < 0.002
    acceleration = attitude.apply(imu.force) - (0, 0, GRAVITY_M_S2)
    position = truth.position[0] + acceleration.cumsum(0).cumsum(0) / 200**2
    assert np.ptp(truth.position[:, :2], axis=0).max() > 1
    assert np.abs(position - truth.position).max() < 0.1


def test_the_imu_is_biased_and_shaken_by_the_rotors_and_changes_nothing_else():
    noisy, exact = (
        simulate_flight(0, 10, imu_hz=1000, imu_errors=errors).recording
        for errors in (None, EXACT_IMU)
    )
    error = noisy.imu.force - exact.imu.force
    assert error[:1000].std(axis=0) == pytest.approx(0.002 * 1000**0.5, rel=0.1)
    assert error[2000:8000].std(axis=0) == pytest.approx(0.015 * 1000**0.5, rel=0.1)
    assert 0.02 < np.linalg.norm(error[:1000].mean(axis=0)) < 0.2
    alone = simulate_flight(0, 10, odometry_hz=0)
    assert len(alone.recording.odometry) == len(alone.recording.imu) == 0 and len(alone.truth)
    assert np.array_equal(alone.recording.uwb.value, noisy.uwb.value)


def test_each_tag_ranges_from_its_own_place_with_its_own_delay():
    tags = {3: (0.4, 0.0, 0.0), 9: (0.0, -0.3, 0.1)}
    flight = simulate_flight(
        0, 10, room="empty", uwb_mode="range", turning=True, tags=tags, uwb_errors=EXACT_UWB
    )
    uwb = flight.recording.uwb
    first, second = (uwb_error(flight, arm)[uwb.tag == tag] for tag, arm in tags.items())
    assert max(np.ptp(first), np.ptp(second)) < 1e-3 < abs(first[0] - second[0])
    assert len(set(zip(uwb.tag, uwb.id_b, strict=True))) == 16
    assert Settings().updated(flight.parameters).tags.ids == (3, 9)


@pytest.mark.parametrize("room", ["arena", "corridor", "hall"])
def test_a_wheeled_robot_stays_level_and_drives_forwards(room):
    flight = simulate_flight(1, 60, room=room, robot="wheeled", uwb_hz=1)
    odometry, position = flight.recording.odometry, flight.truth.position
    motion = Settings().updated(flight.parameters).motion
    assert motion.planar and (position[:, 2] == motion.height).all()
    assert not odometry.position[:, 2].any() and not odometry.quaternion[:, :2].any()
    assert np.abs(odometry.twist[:, 1]).max() < 0.01
    assert np.median(odometry.twist[:, 0]) == pytest.approx(0.7, rel=0.05)
    assert not any(box.depth(position[:-1], position[1:]).any() for box in ROOMS[room].obstacles)


def test_a_flight_passes_through_the_plane_of_the_tripods_and_stays_under_the_ceiling():
    for room, crossings in (("tripods", range(4, 99)), ("ceiling", [0])):
        flight = simulate_flight(0, 60, room=room, uwb_hz=1)
        (height,) = set(flight.anchors.positions[:, 2])
        assert np.diff(flight.truth.position[:, 2] > height).sum() in crossings


@pytest.mark.parametrize("mode", ["tdoa2", "tdoa3", "range"])
def test_in_the_hall_only_near_anchors_are_heard_however_many_there_are(mode):
    options = {"motion": "fast", "uwb_mode": mode, "uwb_hz": 20, "odometry_hz": 20}
    flight, larger = (
        simulate_flight(0, 600, room=hall(count), uwb_errors=EXACT_UWB, **options)
        for count in (200, min(MAX_ANCHORS, 2000))
    )
    uwb = flight.recording.uwb
    assert np.ptp(flight.anchors.positions, axis=0) == pytest.approx((133, 63, 4.1))
    assert len(uwb) == 12000 and len(set(uwb.id_b)) == 200 and (uwb.id_a != uwb.id_b).all()
    away = position_at(flight.truth, uwb.t) - flight.anchors.positions[uwb.id_b]
    assert 12.8 < np.linalg.norm(away, axis=1).max() < 13.1
    assert np.abs(uwb_error(flight)).max() < 0.01
    assert len(larger.anchors) > 200 and np.array_equal(larger.recording.uwb.value, uwb.value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"room": "garden"}, "arena, cafeteria, corridor"),
        ({"duration_s": float("nan")}, "duration"),
        ({"seed": -1}, "seed"),
        ({"imu_hz": -1}, "IMU rate"),
        ({"tags": {1: (0, 0, 0)}}, "names no tag"),
        ({"tags": {1: (0, 45, 0)}, "uwb_mode": "range"}, "lever arm"),
        ({"duration_s": 80_000, "uwb_hz": 10_000}, "number of messages"),
    ],
)
def test_impossible_flights_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate_flight(**arguments)
