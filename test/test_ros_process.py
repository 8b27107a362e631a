"""How a node starts and stops: its parameters, its errors and signals."""

import signal
import sys

import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter
from ros_helpers import Localizer

from ugmm_ros.cli import main
from ugmm_ros.ros.player_node import room_parameters
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import simulate_flight

FLIGHT = simulate_flight(duration_s=2)


def start_player(ros, file):
    command = ["-m", "ugmm_ros.ros", "player_node", "--ros-args", "--params-file", str(file)]
    return ros.run([sys.executable, *command])


@pytest.mark.parametrize(
    ("node", "parameters", "named"),
    [
        ("localizer", {"output.rate_hs": 30.0}, "did you mean output.rate_hz"),
        ("localizer", {"output.rate_hz": -1.0}, "output.rate_hz is -1"),
        ("localizer", {"lever_arm": [0.0, 0.1]}, "lever_arm has 2 values"),
        ("localizer", {"lever_arm": [0.0, 0.0, 9.0]}, "not centimetres"),
        ("localizer", {"lever_arm": [0, 0, "up"]}, "lists of one type"),
        ("localizer", {"input.odometry_topic": "two words"}, "input.odometry_topic"),
        (
            "localizer",
            {"input": {"uwb_topics": ["a"], "log_variables": ["tdoa2.d70"]}},
            "tdoa2.d70",
        ),
        ("localizer", {"noise.model_file": "absent.yaml"}, "absent.yaml"),
        ("batch", {}, "recording.file"),
        ("player", {"recording.file": "absent.mcap"}, "absent.mcap"),
    ],
)
def test_bad_input_is_one_line_that_names_it(ros, node, parameters, named):
    child = ros.start(node, room_parameters(FLIGHT) | parameters)
    ros.wait(child.has_ended)
    assert child.process.returncode == 1
    *before, error = child.log.splitlines()
    assert error.startswith(f"{node}_node: error: ") and named in error
    assert all("[rcl]" in line for line in before)  # ROS has its own say on a file it cannot parse


def test_a_lever_arm_that_may_be_in_centimetres_gets_a_warning(ros):
    tags = {"ids": [1, 2], "lever_arms": [0.0, 0.0, 4.0, 0.0, 0.0, 0.0]}
    assert (
        "4 m long; check that it is in metres" in Localizer(ros, FLIGHT, {"tags": tags}).child.log
    )


def test_every_setting_is_a_described_read_only_parameter(ros):
    Localizer(ros, FLIGHT, {"output.rate_hz": 30})
    specs = {name: spec for name, _, spec in Settings().parameters()}
    described = ros.call(DescribeParameters, "/localizer/describe_parameters", names=list(specs))
    assert [each.description for each in described.descriptors] == [
        spec.description for spec in specs.values()
    ]
    change = Parameter("output.rate_hz", value=10.0).to_parameter_msg()
    answer = ros.call(SetParameters, "/localizer/set_parameters", parameters=[change])
    assert not answer.results[0].successful
    values = ros.call(GetParameters, "/localizer/get_parameters", names=list(specs)).values
    assert dict(zip(specs, values, strict=True))["output.rate_hz"].double_value == 30.0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_parameters_file_may_be_typed_and_saved_as_people_do(ros, encoding):
    lines = ["/**:", "  ros__parameters:", "    Lever_Arm: [0, -1, 0.09]", "    initial_pose: []"]
    lines += ["    anchors.ids: !!python/tuple [1]"]  # as launch writes lists
    file = ros.folder / "typed.yaml"
    file.write_text("\r\n".join(lines), encoding=encoding)
    start_player(ros, file)
    answer = ros.call(GetParameters, "/player/get_parameters", names=["lever_arm"])
    assert list(answer.values[0].double_array_value) == [0.0, -1.0, 0.09]


def test_a_node_takes_the_file_that_ugmm_config_prints(ros, capsys):
    main(["config"])
    file = ros.folder / "defaults.yaml"
    file.write_text(capsys.readouterr().out)
    child = start_player(ros, file)
    ros.wait(lambda: "playing" in child.log)


@pytest.mark.parametrize("stop_signal", [signal.SIGINT, signal.SIGTERM])
def test_it_stops_cleanly_while_waiting_for_the_clock(ros, stop_signal):
    child = Localizer(ros, FLIGHT).child
    assert child.stop(stop_signal) == 0
    assert "Traceback" not in child.log
    assert not list(ros.folder.glob("*noise_model*"))
