from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bag_samples import store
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


@pytest.mark.parametrize(
    "type_name",
    [
        "geometry_msgs/msg/PoseArray",
        "geometry_msgs/msg/PoseWithCovarianceStamped",
        "nav_msgs/msg/Odometry",
        "nav_msgs/msg/Path",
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
