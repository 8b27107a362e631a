"""localizer_node in another process, fed by player_node over real DDS."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path as PathMessage
from ros_helpers import HISTORY, SPEED, Localizer, from_true_start, play_with_player, real_flight
from scipy.spatial.transform import Rotation
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from scripts.sandbox import sandbox, trajectory_of
from ugmm_ros.evaluation import evaluate
from ugmm_ros.msg import Status
from ugmm_ros.recordings.results.noise_file import read_noise_model
from ugmm_ros.ros import messages
from ugmm_ros.simulation.flight import simulate_flight

RING = [(0, 7), *((anchor, anchor + 1) for anchor in range(7))]
MAVROS = "/mavros/vision_pose/pose_cov"
MANUAL = Path(__file__).parents[1] / "docs" / "ros.md"


@pytest.fixture(scope="module")
def flown():
    """A simulated flight with no start pose, then a save, then Ctrl-C."""
    flight = simulate_flight(duration_s=20)
    with sandbox() as ros:
        run = SimpleNamespace(
            poses=ros.record(PoseWithCovarianceStamped, "/localizer/pose"),
            mavros=ros.record(PoseWithCovarianceStamped, MAVROS),
            paths=ros.record(PathMessage, "/localizer/path"),
            markers=ros.record(MarkerArray, "/localizer/markers", HISTORY),
        )
        run.node = Localizer(ros, flight, {"output.mavros_topic": MAVROS, "output.path_poses": 40})
        run.early_save = ros.call(Trigger, "/localizer/save_noise_model")
        play_with_player(ros, {"player.duration_s": 20.0, "player.speed": 2.0})
        run.node.catch_up()
        run.interface = dict(
            ros.node.get_publisher_names_and_types_by_node("localizer", "/")
            + ros.node.get_subscriber_names_and_types_by_node("localizer", "/")
            + ros.node.get_service_names_and_types_by_node("localizer", "/")
        )

        file = Path(ros.call(Trigger, "/localizer/save_noise_model").message)
        run.saved_name = file.name
        run.saved = read_noise_model(file, flight.anchors)
        file.unlink()
        run.exit_status, run.log = run.node.child.stop(), run.node.child.log
        run.saved_at_shutdown = read_noise_model(file, flight.anchors)
    return run


def test_it_finds_and_tracks_a_simulated_flight(flown):
    flown.node.assert_sound(rmse_m=0.2, pairs=RING, start_s=10)
    assert [s for s in flown.node.states() if s != Status.UWB_ONLY] == [
        Status.STARTING,
        Status.TRACKING,
    ]


def test_poses_come_at_the_set_rate(ros):
    """In slow motion, so that a busy machine keeps up."""
    flight = simulate_flight(duration_s=2)
    node = Localizer(ros, flight, from_true_start(flight))
    play_with_player(ros, {"player.duration_s": 2.0, "player.speed": 0.3})
    assert np.median(np.diff(trajectory_of(node.odometry).t)) == pytest.approx(0.02, abs=0.006)


def test_poses_are_of_the_odometrys_body_frame(flown):
    last = flown.node.odometry[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "camera_pose_frame")
    assert (flown.poses[-1].header, flown.poses[-1].pose) == (last.header, last.pose)


def test_diagnostics_give_the_rate_and_age_of_each_input(flown):
    assert flown.node.values("estimator")["state"] == "tracking"
    for part, topic, rate_hz in (
        ("odometry", "/player/odometry", 200),
        ("uwb", "/player/tdoa", 400),
    ):
        reports = [
            entry for entry in flown.node.reports(part) if entry.level == DiagnosticStatus.OK
        ]
        values = [{pair.key: pair.value for pair in entry.values} for entry in reports]
        rates = [float(each[f"{topic} rate_hz"]) for each in values]
        assert np.median(rates) == pytest.approx(rate_hz, rel=0.1)
        assert np.median([float(each[f"{topic} age_s"]) for each in values]) < 0.1
    assert int(flown.node.values("uwb")["count"]) == len(flown.node.flight.recording.uwb)


def test_mavros_and_tf_get_poses_only_through_the_gate(flown):
    stamps = [messages.seconds(pose.header.stamp) for pose in flown.mavros]
    assert (np.diff(stamps) > 0).all() and flown.mavros[-1] == flown.poses[-1]
    assert stamps[0] > messages.seconds(flown.poses[0].header.stamp) + 0.9
    gates = [entry.message for entry in flown.node.reports("gate")]
    assert gates[0].startswith("closed") and gates[-1] == "open"
    turned = next(pose for pose in flown.poses if pose.pose.covariance[35] < 0.25)
    first_link = flown.node.tf[0].transforms[0]
    assert flown.poses[0].pose.covariance[35] > 1
    assert messages.seconds(first_link.header.stamp) > messages.seconds(turned.header.stamp)


def test_the_path_is_bounded(flown):
    assert max(len(path.poses) for path in flown.paths) == 40


def test_markers_show_the_anchors_and_the_pairs(flown):
    anchors, pairs, *labels = flown.markers[-1].markers
    assert np.allclose(
        [(p.x, p.y, p.z) for p in anchors.points], flown.node.flight.anchors.positions
    )
    assert [label.text for label in labels] == list("01234567")
    assert [delay.id for delay in flown.node.models[-1].delays] == list(range(8))
    assert len(pairs.points) == len(pairs.colors) == 2 * len(RING)


def test_the_noise_model_is_saved_on_request_and_at_shutdown(flown):
    assert not flown.early_save.success
    assert flown.saved.mixtures.keys() == flown.saved_at_shutdown.mixtures.keys() == set(RING)


def test_what_is_learned_on_a_simulated_clock_is_not_saved_as_the_robots(flown):
    assert flown.saved_name == "localizer_sim_time_noise_model.yaml"


def test_ctrl_c_exits_cleanly_and_a_change_of_state_is_logged_once(flown):
    assert flown.exit_status == 0
    assert "Traceback" not in flown.log
    assert flown.log.count("[localizer]: tracking") == 1


def test_the_manual_lists_every_topic_and_service(flown):
    section = MANUAL.read_text().split("## localizer_node")[1].split("\n## ")[0]
    listed = dict(re.findall(r"^\| `([~/\w]+)` \| `(\w+/\w+)`", section, re.MULTILINE))
    real = {
        name.replace("/localizer", "~"): re.sub("/(msg|srv)/", "/", kind)
        for name, (kind,) in flown.interface.items()
        if not re.match("rcl_interfaces|type_description|rosgraph", kind)
        and not name.startswith(("/player", MAVROS))
    }
    real["initialpose"] = real.pop("/initialpose")
    assert listed == real


def test_it_tracks_a_real_flight(ros, shared):
    folder = shared / "flights" / "0425-traj4"
    flight = real_flight(folder)
    node = Localizer(ros, flight, from_true_start(flight))
    play_with_player(ros, {"recording.file": str(folder / "flight.mcap")})
    node.catch_up()
    node.assert_sound(rmse_m=0.15, pairs=RING)  # the odometry alone is off by 15.2 cm


def test_two_localizers_keep_to_their_namespaces_and_frames_on_the_wall_clock(ros):
    nodes, players = [], []
    for seed, robot in enumerate(("red", "blue")):
        flight = simulate_flight(seed, duration_s=10)
        flight = replace(flight, recording=replace(flight.recording, odom_frame=f"{robot}/odom"))
        own = {"use_sim_time": False, "output.world_frame": f"{robot}/map"}
        nodes.append(Localizer(ros, flight, from_true_start(flight) | own, f"/{robot}"))
    for seed, robot in enumerate(("red", "blue")):
        player = {"seed": seed, "duration_s": 10.0, "publish_clock": False}
        frames = {"odom_frame": f"{robot}/odom", "body_frame": f"{robot}/body"}
        players.append(ros.start("player", {"player": player, "output": frames}, f"__ns:=/{robot}"))
    ros.wait(lambda: all(player.has_ended() for player in players))
    for node, robot in zip(nodes, ("red", "blue"), strict=True):
        node.catch_up()
        node.assert_sound(rmse_m=0.2, pairs=RING)
        assert {(m.header.frame_id, m.child_frame_id) for m in node.odometry} == {
            (f"{robot}/map", f"{robot}/body")
        }


def test_it_starts_again_when_the_recording_loops(ros):
    flight = simulate_flight(duration_s=14)
    node = Localizer(ros, flight)
    ros.start("player", {"player": {"duration_s": 14.0, "loop": True, "speed": SPEED}})

    def laps():
        stamps = [messages.seconds(message.header.stamp) for message in node.odometry]
        return np.flatnonzero(np.diff(stamps) < 0) + 1

    ros.wait(lambda: len(laps()))
    end = messages.seconds(node.odometry[laps()[0] - 1].header.stamp) - 0.5
    ros.wait(lambda: len(laps()) > 1 or messages.seconds(node.odometry[-1].header.stamp) > end)
    second_lap = trajectory_of(node.odometry[slice(*[*laps(), None][:2])])
    assert np.ptp(second_lap.t) > 10
    assert evaluate(second_lap, flight.truth, start_s=8).rmse_m < 0.3


def test_reset_finds_the_pose_again_and_initialpose_sets_the_yaw(ros):
    flight = simulate_flight(duration_s=120)
    node = Localizer(ros, flight, from_true_start(flight))
    hints = ros.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    ros.start("player", {"player": {"duration_s": 120.0, "speed": SPEED}})
    ros.wait(lambda: len(node.odometry) > 200)

    before = len(node.states())
    assert ros.call(Trigger, "/localizer/reset").success
    ros.wait(
        lambda: Status.STARTING in node.states()[before:] and node.states()[-1] == Status.TRACKING
    )
    ros.spin(1.0)
    assert node.errors().distance_m[-1] < 0.4

    hint = PoseWithCovarianceStamped(header=messages.header(0, "elsewhere"))
    hints.publish(hint)
    ros.wait(lambda: "initial pose ignored: it is in the frame elsewhere" in node.child.log)
    hint.header.frame_id, hint.pose.pose.position.x = "map", np.nan
    hints.publish(hint)
    ros.wait(lambda: node.child.log.count("initial pose ignored") == 2)

    def yaw(message):
        return Rotation.from_quat(messages.pose_values(message.pose.pose)[3:]).as_euler("zyx")[0]

    last, before = node.odometry[-1], len(node.odometry)
    turned = yaw(last) + 2.0
    hint.pose.pose = messages.pose(
        messages.pose_values(last.pose.pose)[:3] * (1, 1, 0),
        Rotation.from_euler("z", turned).as_quat(),
    )
    hints.publish(hint)
    ros.wait(lambda: any(np.cos(yaw(m) - turned) > 0.8 for m in node.odometry[before:]), 20)
