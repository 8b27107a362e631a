"""The node in closed loop, unattended, with its view, and with anchors that change."""

import json
from urllib.request import ProxyHandler, build_opener

import numpy as np
from nav_msgs.msg import Path
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from ros_helpers import HISTORY, Localizer, from_true_start

from benchmarks.closed_loop import TUBE_M
from benchmarks.live import free_port
from ugmm_ros import Anchors, simulate_flight
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.ros import messages
from ugmm_ros.simulation.closed_loop import ClosedLoopFlight


def test_a_quadrotor_flies_its_eight_on_what_the_node_lets_through(ros):
    flight, truth = ClosedLoopFlight(0), ros.record(Path, "/player/truth", HISTORY)
    Localizer(ros, flight)
    ros.wait(ros.start("player", {"player": {"closed_loop": True, "speed": 6.0}}).has_ended, 300)
    track = np.array([messages.pose_values(each.pose)[:3] for each in truth[-1].poses])
    mission = flight.autopilot.mission
    path = np.array([mission.position(t) for t in np.arange(0, mission.duration_s, 0.05)])
    apart = np.linalg.norm(track[:, None] - path, axis=2)
    assert apart.min(axis=1).max() < TUBE_M and apart.min(axis=0).max() < TUBE_M
    assert np.linalg.norm(track[-1] - track[0]) < TUBE_M


def test_it_resumes_shows_its_view_and_takes_new_anchors(ros):
    flight, port = simulate_flight(duration_s=10), free_port()
    (ros.folder / "map.pgm").write_bytes(b"P5 2 1 255 \x00\xfe")
    (floor := ros.folder / "map.yaml").write_text(
        "{image: map.pgm, resolution: 2, origin: [1, 0, 0]}"
    )
    own = {"use_sim_time": False, "output.view_port": port, "output.view_map": str(floor)}
    node = Localizer(ros, flight, own | from_true_start(flight))
    player = ros.start("player", {"player": {"duration_s": 10.0, "publish_clock": False}})
    ros.wait((ros.folder / "localizer_noise_model.pose.yaml").exists)
    node.child.process.kill()
    ros.children.remove(node.child)
    player.stop()
    node = Localizer(ros, flight, own)
    ros.wait(lambda: "the view is at" in node.child.log)
    assert "trying the last pose" in node.child.log

    def change(name, value):
        parameter = Parameter(f"anchors.{name}", value=value).to_parameter_msg()
        return ros.call(SetParameters, "/localizer/set_parameters", parameters=[parameter]).results[
            0
        ]

    def shown(key="id"):
        with build_opener(ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/events", timeout=60
        ) as events:
            states = (json.loads(line[5:]) for line in events if line.startswith(b"data:"))
            assert next(states)["background"] == [1, 0, 4, 2]
            return [each[key] for each in next(states)["anchors"]]

    assert change("ids", [*range(8), 20]).successful and shown() == [*range(8)]
    assert "until their ids and positions match" in node.child.log
    assert change(
        "positions", [*flight.anchors.positions.ravel().tolist(), 0.0, 0.0, 3.0]
    ).successful
    assert "absent.yaml" in change("file", "absent.yaml").reason and shown() == [*range(8), 20]
    write_anchors(ros.folder / "anchors.yaml", Anchors(range(6), flight.anchors.positions[:6]))
    assert change("file", str(ros.folder / "anchors.yaml")).successful and shown() == [*range(6)]
    moved = flight.anchors.positions[:6] + np.eye(6, 3)
    write_anchors(ros.folder / "anchors.yaml", Anchors(range(6), moved))
    assert change("file", str(ros.folder / "anchors.yaml")).successful
    assert shown("position") == moved.tolist()
    assert not change("ids", [1, 2, 3]).successful
