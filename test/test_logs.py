import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.recordings.logs.micro_sd import parse_micro_sd
from ugmm_ros.recordings.read import read_recording, read_truth
from ugmm_ros.recordings.text_files.anchors import read_anchors

pytestmark = pytest.mark.filterwarnings("error")

EVENTS = {
    0: ("estTDOA", ["idA(B)", "idB(B)", "distanceDiff(f)"]),
    2: ("estPose", [f"locSrv.{name}(f)" for name in ("x", "y", "z", "qx", "qy", "qz", "qw")]),
    3: ("estDistance", ["id(B)", "distance(f)"]),
    0xFFFF: ("fixedFrequency", []),
}
ROUNDS = 30


def micro_sd(version):
    """A log, the end of its header, and the end of each UWB record. UWB value i is i + 1."""
    data = struct.pack("<BHH", 0xBC, version, len(EVENTS))
    for number, (name, variables) in EVENTS.items():
        data += (
            struct.pack("<H", number) + name.encode() + b"\0" + struct.pack("<H", len(variables))
        )
        data += b"".join(variable.encode() + b"\0" for variable in variables)
    header_end, uwb_ends = len(data), []
    for i in range(ROUNDS):
        records = (0, 7, 0, 2 * i + 1), (2, i, 0, 0, 0, 0, 0, 1), (3, 5, 2 * i + 2), (0xFFFF,)
        for step, (number, *values) in enumerate(records):
            layout = "<H" + " IQ"[version] + "".join(v[-2] for v in EVENTS[number][1])
            milliseconds = 15_000 + 10 * i + step
            data += struct.pack(layout, number, milliseconds * 1000 ** (version - 1), *values)
            uwb_ends += [len(data)] * (number in (0, 3))
    return data + struct.pack("<I", zlib.crc32(data)), header_end, np.array(uwb_ends)


@pytest.mark.parametrize("version", [1, 2])
def test_a_micro_sd_log_gives_tdoa_ranges_and_poses(tmp_path, version):
    (tmp_path / "log00").write_bytes(micro_sd(version)[0])
    recording = read_recording(tmp_path / "log00")
    uwb = recording.uwb
    assert uwb.t[:3].tolist() == [15.0, 15.002, 15.01]
    assert (uwb.id_a[:2].tolist(), uwb.id_b[:2].tolist()) == ([7, NO_ANCHOR], [0, 5])
    assert uwb.value.tolist() == list(range(1, 2 * ROUNDS + 1))
    assert not recording.warnings and not len(recording.odometry)
    assert read_truth("estPose", tmp_path / "log00").position[:, 0].tolist() == list(range(ROUNDS))


@pytest.mark.parametrize("version", [1, 2])
def test_every_cut_keeps_exactly_the_whole_records(version):
    data, header_end, uwb_ends = micro_sd(version)
    for end in range(1, header_end):
        with pytest.raises(InputError, match="header"):
            parse_micro_sd(data[:end], "log")
    for end in [*range(header_end, header_end + 300), *range(len(data) - 30, len(data))]:
        log = parse_micro_sd(data[:end], "log")
        assert log.uwb.value.tolist() == list(range(1, (uwb_ends <= end).sum() + 1))
        assert "cut short" in log.warnings[0]


@pytest.mark.parametrize("version", [1, 2])
def test_blank_sectors_are_not_measurements(version):
    data, _, uwb_ends = micro_sd(version)
    log = parse_micro_sd(
        data[: uwb_ends[9]] + bytes(512) + data[uwb_ends[19] : -4] + bytes(512), ""
    )
    assert log.uwb.value.tolist() == [*range(1, 11), *range(21, 2 * ROUNDS + 1)]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from([1, 2]), st.floats(0, 1), st.binary(max_size=20), st.integers(0, 20))
def test_damage_is_refused_or_reported_and_costs_only_nearby_records(version, where, junk, lost):
    data, header_end, uwb_ends = micro_sd(version)
    at = 1 + int(where * (len(data) - 1))
    damaged = data[:at] + junk + data[at + lost :]
    try:
        log = parse_micro_sd(damaged, "log")
    except InputError:
        assert at < header_end
        return
    assert bool(log.warnings) == (damaged != data)
    if at >= header_end:
        spared = np.flatnonzero((uwb_ends <= at) | (uwb_ends > at + 120)) + 1
        assert set(spared) <= set(log.uwb.value)


def test_an_unknown_version_is_named():
    with pytest.raises(InputError, match="version 3"):
        parse_micro_sd(b"\xbc\3\0\0\0", "log")


@pytest.mark.parametrize("in_one_event", [False, True])
def test_a_micro_sd_log_gives_its_imu_in_si_at_the_gyros_stamps(tmp_path, in_one_event):
    acc, gyro = (b"".join(b"%s.%c(f)\0" % (s, a) for a in b"xyz") for s in (b"acc", b"gyro"))
    data = b"\xbc\1\0\3\0" + b"\0\0estDistance\0\2\0id(B)\0distance(f)\0"
    if in_one_event:
        data += b"\1\0estGyroscope\0\0\0" + b"\2\0fixedFrequency\0\6\0" + acc + gyro
    else:
        data += b"\1\0estGyroscope\0\3\0" + gyro + b"\2\0estAcceleration\0\3\0" + acc
    data += struct.pack("<HIBf", 0, 1000, 1, 2.5)
    for ms in (1000, 1010, 1020, 1500):
        if in_one_event:
            data += struct.pack("<HI6f", 2, ms + 5, ms + 5, 0, 1, 0, 90, 0) * (ms < 1020)
        else:  # the accelerometer stops first
            data += struct.pack("<HI3f", 2, ms, ms, 0, 1) * (ms < 1500)
            data += struct.pack("<HI3f", 1, ms + 5, 0, 90, 0) * (ms != 1020)
    (tmp_path / "log00").write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    imu = read_recording(tmp_path / "log00").imu
    assert imu.t.tolist() == [1.005, 1.015]
    np.testing.assert_allclose(imu.force / 9.81, [[1005, 0, 1], [1015, 0, 1]])
    np.testing.assert_allclose(imu.rate, [[0, np.pi / 2, 0]] * 2)


def test_a_util_csv_gives_its_imu_in_si(tmp_path):
    header = "t_tdoa,idA,idB,tdoa_meas,t_acc,acc_x,acc_y,acc_z,t_gyro,gyro_x,gyro_y,gyro_z\n"
    (tmp_path / "a.csv").write_text(header + "0,7,0,1,0,0,0,1,0.5,180,0,0\n,,,,1,1,0,1\n")
    imu = read_recording(tmp_path / "a.csv").imu
    rows = np.column_stack([imu.t, imu.rate, imu.force])
    np.testing.assert_allclose(rows, [[0.5, np.pi, 0, 0, 4.905, 0, 9.81]])


def test_the_raw_log_gives_the_imu_of_its_converted_bag(shared):
    raw = read_recording(shared / "recordings/loco/0425-traj4")
    bag = read_recording(shared / "flights/0425-traj4/imu/inertial.mcap")
    t = raw.imu.t + (bag.uwb.t[0] - raw.uwb.t[0])
    for ours, theirs in ((raw.imu.rate, bag.imu.rate), (raw.imu.force, bag.imu.force)):
        resampled = np.column_stack([np.interp(bag.imu.t, t, axis) for axis in ours.T])
        assert np.abs(resampled - theirs).mean() < 0.15 * np.abs(theirs - theirs.mean(0)).mean()


UTIL_CSV = """\
,t_tdoa,idA,idB,tdoa_meas,t_acc,acc_x,t_pose,pose_x,pose_y,pose_z,pose_qx,pose_qy,pose_qz,pose_qw
0,0.0,7.0,0.0,-1.5,0.1,9.8,0.25,1.0,2.0,3.0,0.0,0.0,0.0,1.0
1,0.5,0.0,1.0,2.25,0.2,9.8,,,,,,,,
2,,,,,0.3,9.8,,,,,,,,
"""


@pytest.mark.parametrize(
    "saved",
    [
        UTIL_CSV.encode(),
        UTIL_CSV.upper().replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("Trial 1\n" + UTIL_CSV.replace(",", ";").replace(".", ",")).encode("utf-16"),
        UTIL_CSV.replace(".0,", ",").replace(",", "\t").encode(),
    ],
)
def test_util_csv_streams_are_read_apart(tmp_path, saved):
    (tmp_path / "trial.csv").write_bytes(saved)
    uwb = read_recording(tmp_path / "trial.csv").uwb
    rows = np.column_stack([uwb.t, uwb.id_a, uwb.id_b, uwb.value])
    assert rows.tolist() == [[0, 7, 0, -1.5], [0.5, 0, 1, 2.25]]
    truth = read_truth(tmp_path / "trial.csv")
    assert (truth.t.tolist(), truth.position.tolist()) == ([0.25], [[1, 2, 3]])


@pytest.mark.parametrize(
    ("log", "survey"), [("0425-traj4", "anchor_0425"), ("0607-twr-obs-log1", "anchor_const3")]
)
def test_the_shared_logs_agree_with_their_own_poses(shared, log, survey):
    path = shared / "recordings/loco" / log
    uwb, truth = read_recording(path).uwb, read_truth(path)
    anchors = read_anchors(path.with_name(f"{survey}.npz"))
    tag = np.column_stack([np.interp(uwb.t, truth.t, axis) for axis in truth.position.T])
    to_a, to_b = (np.linalg.norm(tag - anchors.positions[i], axis=1) for i in (uwb.id_a, uwb.id_b))
    assert np.median(np.abs(uwb.value - to_b + to_a * (uwb.id_a != NO_ANCHOR))) < 0.35
