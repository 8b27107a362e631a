from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bag_samples import store
from rosbags.highlevel import AnyReader
from rosbags.typesys import get_types_from_msg

from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.recordings.bags.bag_writer import write_recording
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
