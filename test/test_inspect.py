import re
import shlex
from dataclasses import replace

import pytest
from bag_samples import LOG, ODOMETRY, START_S, flight, serialized, write_ros2

from ugmm_ros.cli import main
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.read import read_recording
from ugmm_ros.simulation.flight import simulate_flight


@pytest.fixture
def inspect(capsys):
    def run(*words):
        assert main(["inspect", *map(str, words)]) == 0
        return capsys.readouterr().out

    return run


def test_it_shows_rates_gaps_clocks_pairs_and_missing_ids(tmp_path, inspect):
    recording = read_recording(write_ros2(tmp_path / "bag", flight()))
    uwb = recording.uwb[(recording.uwb.value < 25) | (recording.uwb.value >= 49.75)]
    bag, anchors = tmp_path / "my flight.mcap", tmp_path / "anchors.csv"
    write_recording(bag, replace(recording, uwb=replace(uwb, t=uwb.t - 100)))
    anchors.write_text("0,0,0,0\n1,3,4,0\n2,3,4,0.1\n9,0,4,0\n")
    shown = inspect(bag, "--anchors", anchors)
    assert re.search(r"/odom +nav_msgs/msg/Odometry +400 +4.0 +100.0 +0 ", shown)
    assert re.search(r"/tdoa .* 301 .* 1 +1.00 s at 1.0 s", shown)
    assert "differ by 100.002 s" in shown
    assert re.search(r"0-1 +38 +9.5 +5.00 +92%", shown)
    assert "one plane" in shown and "Anchors 1 and 2 are at nearly the same place" in shown
    assert "missing from the anchor file: 3, 4, 5, 6, 7." in shown and "never heard: 9." in shown
    command = ["ugmm", "batch", str(bag), "--anchors", str(anchors), "--out", "my flight-result"]
    assert shlex.split(shown.splitlines()[-1]) == command


def test_the_command_settles_an_ambiguous_topic(tmp_path, inspect):
    other = "/wheels", ODOMETRY, START_S, serialized(ODOMETRY, START_S)
    shown = inspect(write_ros2(tmp_path / "bag", [other, *flight(20)]))
    assert "--anchors ANCHOR_FILE --odometry-topic /odom" in shown.splitlines()[-1]


def test_it_shows_the_imu_and_asks_for_each_tags_place(tmp_path, inspect):
    tags = {8: (0.2, 0.0, 0.0), 9: (-0.2, 0.0, 0.0)}
    flight = simulate_flight(0, 2, uwb_mode="range", tags=tags, odometry_hz=0, imu_hz=50)
    write_recording(tmp_path / "a.mcap", flight.recording)
    shown = inspect(tmp_path / "a.mcap")
    assert "samples at 50.0 Hz" in shown and "as gravity gives" in shown
    assert "--tag 8 X Y Z --tag 9 X Y Z" in shown.splitlines()[-1]
    shown = inspect(tmp_path / "a.mcap", "--tag", "0x8", 0.2, 0, -1)
    assert re.search(r"8 +\d+ +8 +0.2 0 -1\n +9 +\d+ +8 +dropped", shown)
    assert "--tag 0x8 0.2 0 -1 --out" in shown.splitlines()[-1]


def test_log_topics_are_asked_for_their_variables(tmp_path, inspect):
    bag = write_ros2(tmp_path / "bag", [("/cf/a", LOG, 1, serialized(LOG, 1, values=[2]))])
    assert "--uwb-topic /cf/a --log-variables VARIABLES" in inspect(bag).splitlines()[-1]
    assert "range to 3" in inspect(bag, "--uwb-topic", "a", "--log-variables", "ranging.distance3")


def test_a_bag_without_uwb_is_described_and_gets_no_command(tmp_path, inspect):
    odd = [("/odom\x1b[2J", *message[1:]) for message in flight(20)[::2]]
    shown = inspect(write_ros2(tmp_path / "bag", odd))
    assert "/odom?[2J" in shown and "no UWB" in shown and "ugmm batch" not in shown


def test_every_shared_recording_is_described(shared, inspect):
    for path in [*shared.glob("recordings/*/*/metadata.yaml"), *shared.glob("recordings/loco/06*")]:
        last_line = inspect(path).splitlines()[-1]
        assert last_line.startswith(
            "It cannot be solved" if path.parts[-3] == "rosbag2" else "ugmm batch"
        )
