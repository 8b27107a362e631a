from dataclasses import replace

import numpy as np
import pytest
from bag_samples import (
    LOG,
    ODOMETRY,
    POSE,
    START_S,
    TDOA,
    TWR,
    flight,
    serialized,
    write_ros2,
)

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_PAIRS, MAX_RATE_HZ
from ugmm_ros.measurements import NO_ANCHOR, Odometry, Recording, Uwb
from ugmm_ros.recordings.checks import check_limits
from ugmm_ros.recordings.read import read_recording, read_truth
from ugmm_ros.settings import Settings

ODOMETRY_ONLY, TDOA_ONLY = flight(20)[0::2], flight(20)[1::2]


@pytest.fixture
def bag(tmp_path):
    def write(*messages, name="bag"):
        return write_ros2(tmp_path / name, sorted(messages, key=lambda message: message[2]))

    return write


def message(topic, type_name, t=START_S, received=None, **fields):
    return topic, type_name, t if received is None else received, serialized(type_name, t, **fields)


def inputs(**values):
    return Settings().updated({f"input.{name}": value for name, value in values.items()})


def test_bad_values_pass_in_order_of_arrival(bag):
    sent = [(5.0, 1, np.nan), (0.0, 99, 1.0), (4.0, 0, np.inf), (2e9, 2, 1.0)]
    path = bag(*[message("/t", TDOA, t, 10 + i, idb=b, data=v) for i, (t, b, v) in enumerate(sent)])
    recording = read_recording(path)
    uwb = recording.uwb
    np.testing.assert_array_equal(np.column_stack([uwb.t, uwb.id_b, uwb.value]), sent)
    assert uwb.received.tolist() == [10, 11, 12, 13]
    assert len(recording.odometry) == 0


def test_stamps_stand_in_for_missing_log_times(bag):
    uwb = read_recording(bag(*[message("/t", TDOA, t, received=0) for t in (7, 8)])).uwb
    assert uwb.received.tolist() == [7, 8]


def test_a_bag_without_uwb_is_refused_with_its_topics(bag):
    path = bag(*ODOMETRY_ONLY, ("/tdoa", TDOA, 0, None))
    with pytest.raises(InputError, match=r"no UWB.*/odom \(nav_msgs/msg/Odometry, 20\).*empty"):
        read_recording(path)


def test_undecodable_messages_are_counted(bag):
    recording = read_recording(bag(*TDOA_ONLY, ("/tdoa", TDOA, 1, b"?"), ("/o", ODOMETRY, 1, b"")))
    assert len(recording.uwb) == 20
    assert recording.dropped == {"uwb undecodable": 1, "odometry undecodable": 1}
    assert recording.warnings == ("topic /o has no usable message",)


def test_ambiguous_topics_must_be_named(bag):
    path = bag(*flight(20), message("/cf2/wheels", ODOMETRY), message("/cf2/uwb", TDOA))
    with pytest.raises(InputError, match=r"/cf2/uwb, /tdoa.*--uwb-topic"):
        read_recording(path)
    with pytest.raises(InputError, match=r"/cf2/wheels, /odom.*--odometry-topic"):
        read_recording(path, inputs(uwb_topics=["tdoa"]))
    recording = read_recording(path, inputs(uwb_topics=["/tdoa", "uwb"], odometry_topic="wheels"))
    assert (len(recording.uwb), len(recording.odometry)) == (21, 1)


@pytest.mark.parametrize(
    ("name", "cause"), [("/tdao", "no topic /tdao.*/tdoa"), ("/odom", "holds nav_msgs")]
)
def test_a_wrong_topic_is_refused(bag, name, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(bag(*flight(20)), inputs(uwb_topics=[name]))


def test_tdoa_and_ranges_of_one_tag_are_merged(bag):
    uwb = read_recording(bag(*TDOA_ONLY, message("/twr", TWR, START_S + 0.05, id=3, data=2))).uwb
    assert (uwb.id_a[5], uwb.id_b[5], uwb.value[5]) == (NO_ANCHOR, 3, 2)


def test_log_topics_need_their_variables(bag):
    path = bag(message("/cf/a", LOG, 2, values=[1, 2]), message("/cf/b", LOG, 1, values=[3]))
    with pytest.raises(InputError, match=r"/cf/a, /cf/b.*--log-variables"):
        read_recording(path)
    named = inputs(uwb_topics=["a", "b"], log_variables=["tdoa2.d7-0 tdoa2.d0-1", "tdoa2.d6-7"])
    uwb = read_recording(path, named).uwb
    assert (uwb.id_a.tolist(), uwb.value.tolist()) == ([6, 7, 0], [3, 1, 2])
    with pytest.raises(InputError, match=r"does not match input\.log_variables"):
        read_recording(path, inputs(uwb_topics=["a"], log_variables=["tdoa2.d7-0"]))


def test_odometry_comes_from_a_second_bag_even_with_another_recorder_clock(bag):
    late = [(topic, kind, log_time + 500, raw) for topic, kind, log_time, raw in ODOMETRY_ONLY]
    recording = read_recording(bag(*TDOA_ONLY), odometry=bag(*late, name="second"))
    assert recording.body_frame == "camera"
    np.testing.assert_allclose(
        recording.odometry.received, recording.uwb.received, atol=1e-5, rtol=0
    )


def test_odometry_from_a_tum_file_on_another_clock_needs_a_shift(bag, tmp_path):
    path, tum = bag(*TDOA_ONLY), tmp_path / "odometry.tum"
    tum.write_text("0 1 2 3 0 0 0 1\n0.1 nan 2 3 0 0 0 1\n")
    with pytest.raises(InputError, match=rf"odometry.tum: .*odometry_shift_s.*{START_S}"):
        read_recording(path, odometry=tum)
    odometry = read_recording(path, inputs(odometry_shift_s=START_S), tum).odometry
    assert odometry.t.tolist() == [START_S, START_S + 0.1]
    np.testing.assert_array_equal(odometry.position[:, 0], [1, np.nan])


def test_odometry_from_a_tum_file_arrives_on_the_recorders_clock(bag, tmp_path):
    path = bag(*[message("/tdoa", TDOA, t, received=t + 20) for t in range(1, 60)])
    (tmp_path / "a.tum").write_text("1 0 0 0 0 0 0 1\n59 0 0 0 0 0 0 1\n")
    assert read_recording(path, odometry=tmp_path / "a.tum").odometry.received.tolist() == [21, 79]


def test_truth_comes_from_a_topic_or_the_only_poses_beside_odometry(bag):
    path = bag(*flight(20), *[message("/vicon", POSE, t, 9, x=t, w=1) for t in (2, 1, 2)])
    assert read_truth("/vicon", path).position[:, 0].tolist() == [1, 2]
    assert read_truth(path).t.tolist() == [1, 2]
    assert len(read_truth("odom", path)) == 20
    with pytest.raises(InputError, match="no topic /mocap"):
        read_truth("/mocap", path)
    with pytest.raises(InputError, match=r"truth\.tum: no such file"):
        read_truth("truth.tum", path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "empty"), (b"\x89PNG\0\1\2\3\4", "format is unknown"), (b"hello", "no header")],
)
def test_other_files_are_refused_in_one_line(tmp_path, content, cause):
    (tmp_path / "a.mcap").write_bytes(content)
    with pytest.raises(InputError, match=rf"^{tmp_path}/a.mcap: .*{cause}.*; .*$"):
        read_recording(tmp_path / "a.mcap")


def recording_at(t):
    ids = np.zeros(len(t), np.int64)
    return Recording(Uwb(t, t, ids, ids + 1, 0 * ids), Odometry.empty())


def test_limits_refuse_what_is_beyond_them_but_not_one_absurd_stamp():
    check_limits(recording_at(np.array([0, 5, 6, 1e18, np.nan])))
    with pytest.raises(InputError, match="limit of 24 h"):
        check_limits(recording_at(np.arange(0.0, 25 * 3600, 10)))
    with pytest.raises(InputError, match=f"limit of {MAX_RATE_HZ} Hz"):
        check_limits(recording_at(np.linspace(0, 2, 3 * MAX_RATE_HZ)))
    many = recording_at(np.arange(MAX_PAIRS + 1.0))
    with pytest.raises(InputError, match=f"limit of {MAX_PAIRS}"):
        check_limits(replace(many, uwb=replace(many.uwb, id_b=np.arange(MAX_PAIRS + 1))))


def test_the_shared_flights_and_ranging_sets_read_whole(shared):
    for path in (shared / "flights/0425-traj4", shared / "ranging/labyrinth"):
        recording = read_recording(path)
        assert not recording.warnings and not recording.dropped
        assert min(len(recording.uwb), len(recording.odometry)) > 5000
    assert set(recording.uwb.id_a) == {NO_ANCHOR}


def test_the_shared_foreign_bags_are_refused_with_their_topics(shared):
    folders = [path.parent for path in shared.glob("recordings/*/*/metadata.yaml")]
    assert len(folders) == 6
    for folder in folders:
        cause = r"no UWB.*no odometry.*It holds: .*/msg/"
        if folder.parent.name == "turtlebot":  # ranges between several robots
            cause = r"several topics hold UWB \(/uwb/tof/n_"
        with pytest.raises(InputError, match=cause) as refusal:
            read_recording(folder)
        assert "damaged" not in str(refusal.value)
