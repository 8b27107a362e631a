"""Each fault does what its name says, at the size and the time asked for, and nothing else."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_flight import EXACT_ODOMETRY, EXACT_UWB, uwb_error

from ugmm_ros import read_anchors, read_recording, read_settings, simulate_flight
from ugmm_ros.cli import main
from ugmm_ros.measurements import Anchors
from ugmm_ros.simulation.aids import AIDS
from ugmm_ros.simulation.faults import FAULTS, plan_fault, with_fault
from ugmm_ros.simulation.flight import START_STAMP_S

EXACT = {"uwb_errors": EXACT_UWB, "odometry_errors": EXACT_ODOMETRY}
SENSORS = {"imu_hz": 100, "aids": AIDS}
TDOA, RANGES = (
    simulate_flight(1, 20, room="empty", uwb_mode=mode, turning=True, **SENSORS, **EXACT)
    for mode in ("tdoa2", "range")
)


def between(rows, start, end=np.inf):
    return (rows.received >= START_STAMP_S + start) & (rows.received < START_STAMP_S + end)


def columns(flight, end_s=np.inf):
    streams = [getattr(flight.recording, name) for name in ("uwb", "odometry", "imu", *AIDS)]
    early = [column for rows in streams for column in vars(rows[between(rows, 0, end_s)]).values()]
    return [flight.anchors.positions, *early]


def same(first, second):
    pairs = zip(first, second, strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, 0, 1e-9, equal_nan=True) for a, b in pairs)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_changes_a_copy_and_only_from_its_start(name):
    flight = RANGES if name == "range_offset" else TDOA
    before = deepcopy(columns(flight))
    assert not same(columns(with_fault(flight, name)), before)
    assert same(columns(with_fault(flight, name)), columns(with_fault(flight, name)))
    if FAULTS[name].start is not None:
        spoilt = with_fault(flight, name, start_s=9, end_s=12)
        assert same(columns(spoilt, 9), columns(flight, 9))
        assert not same(columns(spoilt, 10), columns(flight, 10))
    assert same(columns(flight), before)


def test_a_wrong_survey_is_only_in_the_file():
    spoilt = with_fault(with_fault(TDOA, "swapped", anchors=(2, 3)), "missurveyed", -2, anchors=[5])
    expected = TDOA.anchors.positions[[0, 1, 3, 2, 4, 5, 6, 7]]
    expected[5, 0] -= 2
    assert np.array_equal(spoilt.anchors.positions, expected)
    assert spoilt.true_anchors is TDOA.anchors and spoilt.recording is TDOA.recording


def test_a_left_handed_survey_fits_its_own_truth():
    spoilt = with_fault(TDOA, "left_handed")
    assert np.abs(uwb_error(spoilt)).max() < 1e-4
    volumes = [
        np.linalg.det(np.diff(f.anchors.positions[:5], axis=0)[[0, 1, 3]]) for f in (TDOA, spoilt)
    ]
    assert volumes[0] == pytest.approx(-volumes[1]) and abs(volumes[0]) > 1


def test_a_fallen_anchor_is_measured_where_it_lies():
    spoilt = with_fault(TDOA, "fallen", 2, start_s=8)
    assert str(plan_fault(TDOA, "fallen")) == "fallen:1=3@8"
    places = TDOA.anchors.positions.copy()
    places[1] -= [*(1.2 * places[1, :2] / np.hypot(*places[1, :2])), 1.6]
    error = uwb_error(replace(spoilt, anchors=Anchors(range(8), places)))
    assert np.abs(error[between(spoilt.recording.uwb, 8)]).max() < 1e-3


def test_the_radios_faults_have_their_size():
    clean = RANGES.recording.uwb

    def spoilt(name, size=None, **options):
        return with_fault(RANGES, name, size, 8, **options).recording.uwb

    later = between(clean, 8)
    assert np.allclose(spoilt("range_offset", -0.4).value, clean.value - 0.4 * later)
    assert np.allclose(spoilt("range_scale", 0.9).value, clean.value * (1 - 0.1 * later))
    assert np.allclose(spoilt("clock_offset", -0.3).t - clean.t, -0.3 * later, atol=1e-6)
    assert len(set(spoilt("uwb_stuck").value[later])) == 8
    assert between(spoilt("rate_falls", 0.3), 8).sum() == pytest.approx(0.3 * 4800, rel=0.1)
    assert len(spoilt("uwb_blackout")) == len(clean) - 1200
    theirs = np.abs(spoilt("second_robot", 0.4).value - clean.value) > 1e-9
    assert theirs[later].mean() == pytest.approx(0.4, abs=0.03)
    for name, new in (("anchor_silent", set()), ("anchor_renamed", {8})):
        uwb = spoilt(name, anchors=[4])
        assert set(uwb.id_b[between(uwb, 8)]) == {0, 1, 2, 3, 5, 6, 7} | new


@pytest.mark.parametrize(
    ("name", "size", "gain", "extra"),
    [
        ("odometry_scale", 1.6, 1.6, 0),
        ("no_height", None, (1, 1, 0), 0),
        ("freeze", None, 0, 0),
        ("creep", -0.2, 1, (-0.8, 0, 0)),
        ("runaway", 0.5, 1, (4, 0, 0)),
    ],
)
def test_the_odometry_misreads_for_a_while_and_its_twist_agrees(name, size, gain, extra):
    clean, spoilt = (f.recording.odometry for f in (TDOA, with_fault(TDOA, name, size, 6, 10)))
    way = clean.position[1999] - clean.position[1199]
    assert spoilt.position[-1] - clean.position[-1] == pytest.approx(
        way * gain + extra - way, abs=0.01
    )
    travel = Rotation.from_quat(spoilt.quaternion).apply(spoilt.twist[:, :3]).cumsum(0) / 200
    assert np.allclose(travel, spoilt.position, atol=0.02)


def test_wheels_slip_forwards():
    flight = simulate_flight(0, 20, robot="wheeled")
    clean, spoilt = (f.recording.odometry for f in (flight, with_fault(flight, "slip", -0.2, 6)))
    expected = np.outer(between(clean, 6, 11), (-0.2, 0, 0, 0, 0, 0))
    assert np.allclose(spoilt.twist - clean.twist, expected)


def test_carried_odometry_is_held_and_goes_on_turned():
    clean, spoilt = (f.recording.odometry for f in (TDOA, with_fault(TDOA, "carried", -90, 6, 9)))
    assert np.ptp(np.c_[spoilt.position, spoilt.quaternion][1200:1800], axis=0).max() == 0
    assert np.linalg.norm(np.diff(spoilt.position, axis=0), axis=1).max() < 0.02
    x, y, z = clean.position[-1] - clean.position[1800]
    assert spoilt.position[-1] - spoilt.position[1800] == pytest.approx((y, -x, z))


@pytest.mark.parametrize(
    ("name", "size", "degrees"), [("z_down", None, 180), ("odometry_tilt", -20, 20)]
)
def test_the_odometry_s_frame_is_turned_off_level(name, size, degrees):
    clean, spoilt = (f.recording.odometry for f in (TDOA, with_fault(TDOA, name, size)))
    turn, misfit = Rotation.align_vectors(spoilt.position, clean.position)
    assert misfit < 1e-4 and turn.as_matrix()[2, 2] == pytest.approx(np.cos(np.radians(degrees)))
    travel = Rotation.from_quat(spoilt.quaternion).apply(spoilt.twist[:, :3]).cumsum(0) / 200
    assert np.allclose(travel, spoilt.position, atol=0.02)


def test_the_imu_s_faults_have_their_size():
    clean = TDOA.recording.imu
    units, biased, shaken, stopped = (
        with_fault(TDOA, *fault).recording.imu
        for fault in (["imu_units"], ["gyro_bias", -3], ["vibration"], ["imu_stops", None, 5])
    )
    assert units.force[:100, 2].mean() == pytest.approx(1, abs=0.02)
    assert np.allclose(np.radians(units.rate), clean.rate)
    assert np.allclose(np.degrees(biased.rate - clean.rate), (-3, 3, -3))
    assert shaken.force.max() == -shaken.force.min() == pytest.approx(19.62)
    assert len(stopped) == 500


def test_odometry_jumps_and_restarts_with_its_way_unchanged():
    clean, jumped, restarted = (
        f.recording.odometry
        for f in (TDOA, *(with_fault(TDOA, f"odometry_{k}", 90, 6) for k in ("jumps", "restarts")))
    )
    jump = np.linalg.norm(jumped.position - clean.position, axis=1)
    assert np.allclose(jump, 90 * between(clean, 6))
    x, y, z = clean.position[-1] - clean.position[1200]
    assert restarted.position[-1] == pytest.approx((-y, x, z))


def test_late_messages_keep_their_stamps():
    uwb = with_fault(TDOA, "late_messages", 0.2).recording.uwb
    assert np.array_equal(np.sort(uwb.t), TDOA.recording.uwb.t) and (np.diff(uwb.t) < 0).any()
    assert (uwb.received - uwb.t).max() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("name", [name for name, kind in FAULTS.items() if kind.lasts_s == 5])
def test_the_command_can_write_spoilt_messages(name, tmp_path):
    assert main(["simulate", "--out", str(tmp_path), "--duration", "2", "--fault", name]) == 0
    assert len(read_recording(tmp_path / "flight.mcap").uwb) > 300


def test_a_late_start_is_in_the_air():
    late = with_fault(TDOA, "late_start", 7)
    assert late.initial_pose[2] > 0.8 and late.recording.imu.t[0] == late.truth.t[0]
    assert len(late.recording.uwb) == 13 * 400 and len(late.recording.odometry) == 13 * 200


def test_the_command_writes_the_faults_and_the_robot(tmp_path, capsys):
    flags = "--duration 5 --robot wheeled --fault missurveyed:5=-.5 --fault uwb_blackout@1-2.5"
    assert main(["simulate", "--out", str(tmp_path), *flags.split()]) == 0
    assert "Fault: missurveyed:5=-0.5\nFault: uwb_blackout@1-2.5\n" in capsys.readouterr().out
    moved = read_anchors(tmp_path / "anchors.yaml").positions - TDOA.anchors.positions
    assert moved[5, 0] == pytest.approx(-0.5) == moved.sum()
    assert len(read_recording(tmp_path / "flight.mcap").uwb) == 3.5 * 400
    assert read_settings(tmp_path / "parameters.yaml").motion.planar


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--fault gremlins", "give one of swapped, "),
        ("--fault creep=fast", "NAME[:ID"),
        ("--fault creep=1e999", "size of creep"),
        ("--fault creep@9", "start of creep"),
        ("--fault creep@2-1", "end after"),
        ("--fault creep:1", "no anchors"),
        ("--fault swapped=1", "no size"),
        ("--fault swapped@1", "no times"),
        ("--fault swapped:1,1", "takes 2"),
        ("--fault fallen:8", "0 to 7"),
        ("--fault rate_falls=10", "0 to 1"),
        ("--fault range_offset", "without two-way ranges"),
        ("--fault imu_stops", "without an IMU"),
        ("--fault invalid_quaternion --fault creep", "without valid odometry"),
        ("--fault late_start", "size of late_start"),
        ("--anchor-count 300", "only the hall"),
        ("--room hall --anchor-count 8", "200 to 2000"),
        ("--uwb-mode range --tag 1 0 0 0 --tag 1 0 0 1", "of its own"),
    ],
)
def test_the_command_refuses_with_the_cause(flags, cause, tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path / "a"), "--duration", "3", *flags.split()])
    assert cause in capsys.readouterr().err and not (tmp_path / "a").exists()
