"""The localizer's inputs over real DDS: the bridges' types, faults, and topics that are amiss."""

from dataclasses import replace
from pathlib import Path

import cf_msgs.msg
import numpy as np
import pytest
import yaml
from crazyflie_interfaces.msg import LogDataGeneric
from nav_msgs.msg import Odometry
from ros_helpers import (
    Localizer,
    from_true_start,
    odometry_messages,
    own_messages,
    play,
    real_flight,
)
from rosgraph_msgs.msg import Clock
from std_msgs.msg import String

from scripts.sandbox import trajectory_of
from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.msg import Status
from ugmm_ros.ros import messages
from ugmm_ros.simulation.flight import simulate_flight

CONFIG = Path(__file__).parents[1] / "config"


def log_messages(uwb, block):
    """What the firmware sends: each variable's newest value, or zero before the first."""
    times = np.arange(uwb.t[0] - 0.1, uwb.t[-1], 1 / block["frequency"])
    columns = []
    for variable in block["vars"]:
        id_a, id_b = map(int, variable.removeprefix("tdoa2.d").split("-"))
        pair = uwb[(uwb.id_a == id_a) & (uwb.id_b == id_b)]
        columns.append(np.append(0.0, pair.value)[np.searchsorted(pair.t, times)])
    return [
        LogDataGeneric(header=messages.header(t, ""), values=values)
        for t, values in zip(times, np.transpose(columns).tolist(), strict=True)
    ]


def crazyswarm_topics(recording):
    """The log blocks of the shipped crazyflies.yaml."""
    imu, topics = recording.imu, {}
    for robot, entry in yaml.safe_load((CONFIG / "crazyflies.yaml").read_text())["robots"].items():
        for name, block in entry["firmware_logging"]["custom_topics"].items():
            if name.startswith("tdoa"):
                topics[f"/{robot}/{name}"] = log_messages(recording.uwb, block)
            elif name == "imu" and len(imu):
                logged = {"acc": imu.force / 9.81, "gyro": np.degrees(imu.rate)}
                columns = [logged[v[:-2]][:, "xyz".index(v[-1])] for v in block["vars"]]
                topics[f"/{robot}/{name}"] = [
                    LogDataGeneric(header=messages.header(t, "world"), values=values)
                    for t, values in zip(imu.t, np.transpose(columns).tolist(), strict=True)
                ]
    return topics


def shipped_inputs(name):
    return {"input": yaml.safe_load((CONFIG / name).read_text())["/**"]["ros__parameters"]["input"]}


@pytest.fixture(params=["simulated", "real"])
def flight(request):
    if request.param == "real":
        return real_flight(request.getfixturevalue("shared") / "flights" / "0425-traj4")
    return simulate_flight(duration_s=15, uwb_hz=320)  # slower than the log, so values are held


def test_it_tracks_through_the_shipped_crazyswarm_log_blocks(ros, flight):
    topics = crazyswarm_topics(flight.recording)
    node = Localizer(ros, flight, from_true_start(flight) | shipped_inputs("onboard.yaml"))
    play(ros, topics | {"/camera/pose/sample": odometry_messages(flight.recording)})
    node.catch_up()
    node.assert_sound(rmse_m=0.15, pairs=[(0, 1), (3, 4), (0, 7)])
    values = [{pair.key: pair.value for pair in entry.values} for entry in node.reports("uwb")]
    assert np.median([float(each["rate_hz"]) for each in values if int(each["count"])]) > 100
    dropped = node.values("dropped")
    assert int(dropped["uwb held log value"]) > 0 and int(dropped["uwb zero log value"]) > 0


def test_a_stock_crazyflie_is_followed_by_its_imu_and_broadcast_as_a_body(ros):
    flight = simulate_flight(duration_s=15, uwb_hz=320, odometry_hz=0, imu_hz=100)
    own_estimate = ros.node.create_publisher(Odometry, "/cf231/odom", 1)
    node = Localizer(ros, flight, from_true_start(flight) | shipped_inputs("stock_crazyflie.yaml"))
    play(ros, crazyswarm_topics(flight.recording))
    node.catch_up()
    assert int(node.values("imu")["count"]) == len(flight.recording.imu)
    assert node.reports("odometry")[-1].message == "not used"
    assert not own_estimate.get_subscription_count()
    assert node.errors(start_s=8).rmse_m < 0.4
    (link,), last = node.tf[-1].transforms, node.odometry[-1]
    assert (link.header, link.child_frame_id) == (last.header, "base_link")
    assert link.transform.rotation == last.pose.pose.orientation


@pytest.mark.parametrize(
    ("uwb_mode", "pair", "convert"),
    [
        ("tdoa3", (2, 5), lambda m: cf_msgs.msg.Tdoa(ida=m.id_a, idb=m.id_b, data=m.tdoa)),
        ("range", (NO_ANCHOR, 3), lambda m: cf_msgs.msg.Twr(id=m.id, data=m.range)),
        ("range", (NO_ANCHOR, 3), lambda m: m),
    ],
    ids=["cf_msgs/Tdoa", "cf_msgs/Twr", "ugmm_ros/Range"],
)
def test_it_finds_each_type_of_measurement_and_tracks(ros, uwb_mode, pair, convert):
    flight = simulate_flight(duration_s=12, uwb_mode=uwb_mode, uwb_hz=200)
    own = own_messages(flight.recording)
    sent = [convert(message) for message in own]
    for message, original in zip(sent, own, strict=True):
        message.header = original.header
    node = Localizer(ros, flight, from_true_start(flight))
    play(ros, {"/uwb": sent, "/odom": odometry_messages(flight.recording)})
    node.catch_up()
    node.assert_sound(rmse_m=0.15, pairs=[pair])


def test_the_status_follows_sensor_faults_and_every_pose_is_finite(ros):
    flight = simulate_flight(duration_s=24, odometry_hz=30, uwb_hz=200)
    odometry, uwb = flight.recording.odometry, flight.recording.uwb
    start = odometry.t[0]
    broken = (odometry.t > start + 6) & (odometry.t < start + 10)
    odometry.position[broken] = np.nan
    recording = replace(flight.recording, uwb=uwb[(uwb.t < start + 15) | (uwb.t > start + 19)])
    as_for_nav2 = {"output.alert_limit": [3.0, 3.0]}  # the default with motion.planar
    node = Localizer(ros, flight, from_true_start(flight) | as_for_nav2)
    play(ros, {"/tdoa": own_messages(recording), "/odom": odometry_messages(recording)})
    node.catch_up()

    faults = [state for state in node.states() if state not in (Status.STARTING, Status.TRACKING)]
    assert faults == [Status.UWB_ONLY, Status.DEAD_RECKONING]
    assert node.states()[-1] == Status.TRACKING
    poses = trajectory_of(node.odometry)
    assert np.isfinite(poses.position).all() and (np.linalg.eigvalsh(poses.covariance) > 0).all()
    assert np.diff(poses.t).max() < 2
    assert str(broken.sum()) in node.values("dropped").values()
    tf_stamps = [messages.seconds(message.transforms[0].header.stamp) for message in node.tf]
    assert np.diff(tf_stamps).max() < 2  # Nav2 keeps its map while the odometry is broken


def test_the_estimators_findings_reach_the_diagnostics_and_the_log(ros):
    flight = simulate_flight(duration_s=16, odometry_hz=30, uwb_hz=200)
    uwb = flight.recording.uwb
    recording = replace(flight.recording, uwb=replace(uwb, value=-uwb.value))
    node = Localizer(ros, flight, from_true_start(flight))
    play(ros, {"/tdoa": own_messages(recording), "/odom": odometry_messages(recording)})
    node.catch_up()
    assert "sign" in node.values("findings").get("tdoa_sign", "")
    assert node.child.log.count("tdoa_sign: ") == 1


def test_it_names_a_missing_clock_and_topics_that_are_silent_absent_or_of_another_type(ros):
    inputs = {"odometry_topic": "odom", "uwb_topics": ["absent", "text"]}
    node = Localizer(ros, simulate_flight(duration_s=2), {"input": inputs})
    ros.wait(lambda: "nothing has come on /clock" in node.child.log)
    ros.node.create_publisher(Odometry, "/odom", 1)
    ros.node.create_publisher(String, "/text", 1)
    clock = ros.node.create_publisher(Clock, "/clock", 1)
    ros.node.create_timer(0.1, lambda: clock.publish(Clock(clock=messages.stamp(100))))
    for problem in ("/odom is silent", "nothing publishes /absent", "/text carries std_msgs"):
        ros.wait(lambda problem=problem: problem in node.child.log)
    node.catch_up()
    assert node.child.log.count("/odom is silent") == 1
    assert "/odom is silent" in node.reports("odometry")[-1].message


def test_a_player_that_has_not_begun_is_no_cause_for_a_warning(ros):
    ros.node.create_publisher(Clock, "/clock", 1)
    node = Localizer(ros, simulate_flight(duration_s=2))
    ros.wait(lambda: len(node.reports("uwb")) > 4)
    assert node.reports("uwb")[-1].message == "waiting for playback to begin"
    assert "[WARN]" not in node.child.log


def test_it_does_not_guess_among_odometry_topics_or_log_variables(ros):
    for topic in ("/wheels", "/camera"):
        ros.node.create_publisher(Odometry, topic, 1)
    ros.node.create_publisher(LogDataGeneric, "/cf231/log", 1)
    node = Localizer(ros, simulate_flight(duration_s=2), {"use_sim_time": False})
    ros.wait(lambda: "(/camera, /wheels)" in node.child.log and "/cf231/log" in node.child.log)
    assert "input.odometry_topic" in node.child.log and "input.log_variables" in node.child.log
