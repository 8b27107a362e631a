import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bag_samples import store
from mcap.reader import NonSeekingReader, make_reader
from mcap.records import MessageIndex
from mcap.stream_reader import StreamReader
from mcap.writer import Writer
from rosbags.highlevel import AnyReader
from rosbags.typesys import get_types_from_msg

from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.bags.mcap_writer import write_mcap
from ugmm_ros.recordings.messages.definitions import definition
from ugmm_ros.recordings.read import read_recording, read_truth
from ugmm_ros.simulation.flight import simulate_flight


def test_a_written_recording_reads_back(tmp_path):
    flight = simulate_flight(duration_s=3.0)
    uwb = flight.recording.uwb
    uwb = replace(uwb, id_a=np.where(uwb.id_b == 3, NO_ANCHOR, uwb.id_a))
    written = replace(flight.recording, uwb=uwb, odom_frame="o", body_frame="camera")
    write_recording(tmp_path / "a.mcap", written, flight.truth)
    read = read_recording(tmp_path / "a.mcap")
    assert (read.odom_frame, read.body_frame, read.warnings) == ("o", "camera", ())
    for ours, theirs in ((read.uwb, written.uwb), (read.odometry, written.odometry)):
        for name, column in vars(theirs).items():
            np.testing.assert_array_equal(getattr(ours, name), column)
    np.testing.assert_array_equal(read_truth(tmp_path / "a.mcap").position, flight.truth.position)


def test_the_mcap_library_reads_ours_as_it_reads_its_own():
    types = {"/a": "std_msgs/msg/String", "/b": "nav_msgs/msg/Path", "/c": "std_msgs/msg/String"}
    rng = np.random.default_rng(0)
    messages = [(10**9 + 7 * k, 1 + k % 3, rng.bytes(rng.integers(5000))) for k in range(1000)]
    ours, theirs = io.BytesIO(), io.BytesIO()
    write_mcap(ours, types, messages)
    writer = Writer(theirs)
    writer.start("ros2")
    schemas = {
        name: writer.register_schema(name, "ros2msg", definition(name).encode())
        for name in dict.fromkeys(types.values())
    }
    for topic, name in types.items():
        writer.register_channel(topic, "cdr", schemas[name], {"offered_qos_profiles": ""})
    for log_time, channel, data in messages:
        writer.add_message(channel, log_time, data, log_time)
    writer.finish()

    def read(file):
        indexed = make_reader(io.BytesIO(file.getvalue()), validate_crcs=True)
        streamed = NonSeekingReader(io.BytesIO(file.getvalue()), validate_crcs=True)
        records = StreamReader(io.BytesIO(file.getvalue())).records
        return (
            indexed.get_summary().statistics,
            [(c.chunk_length, c.message_index_length) for c in indexed.get_summary().chunk_indexes],
            list(indexed.iter_messages(["/b"])),
            list(streamed.iter_messages()),
            [record for record in records if isinstance(record, MessageIndex)],
        )

    assert read(ours) == read(theirs)
    assert read(ours)[0].chunk_count == 3


def test_another_reader_gets_the_imu_and_the_tagged_ranges(tmp_path):
    tags = {8: (0.2, 0.0, 0.0), 9: (-0.2, 0.0, 0.0)}
    written = simulate_flight(0, 2, uwb_mode="range", tags=tags, odometry_hz=0, imu_hz=50).recording
    write_recording(tmp_path / "a.mcap", written)
    read = {"/imu": [], "/uwb/range": []}
    with AnyReader([tmp_path / "a.mcap"]) as bag:
        for topic, _, raw in bag.messages():
            read[topic.topic].append(bag.deserialize(raw, topic.msgtype))
    imu, uwb = written.imu, written.uwb
    for field, column in (("angular_velocity", imu.rate), ("linear_acceleration", imu.force)):
        vectors = [getattr(message, field) for message in read["/imu"]]
        np.testing.assert_array_equal([(v.x, v.y, v.z) for v in vectors], column)
    assert read["/imu"][0].orientation_covariance[0] == -1
    ranges = [(m.from_id, m.to_id, m.range) for m in read["/uwb/range"]]
    np.testing.assert_allclose(ranges, np.c_[uwb.tag, uwb.id_b, uwb.value], atol=1e-6)


@pytest.mark.parametrize(
    "type_name",
    [
        "geometry_msgs/msg/PoseArray",
        "geometry_msgs/msg/PoseWithCovarianceStamped",
        "nav_msgs/msg/Odometry",
        "nav_msgs/msg/Path",
        "sensor_msgs/msg/Imu",
        "std_msgs/msg/String",
        "tf2_msgs/msg/TFMessage",
    ],
)
def test_definitions_are_those_of_ros(type_name):
    standard, _ = store().generate_msgdef(type_name, ros_version=2)
    ours = get_types_from_msg(definition(type_name), type_name)
    assert ours == get_types_from_msg(standard, type_name)


@pytest.mark.parametrize("name", ["Tdoa", "Range"])
def test_definitions_are_those_in_msg(name):
    type_name = f"ugmm_ros/msg/{name}"
    declared = (Path(__file__).parents[1] / "msg" / f"{name}.msg").read_text()
    ours = get_types_from_msg(definition(type_name), type_name)
    assert ours[type_name] == get_types_from_msg(declared, type_name)[type_name]
