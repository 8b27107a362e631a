"""The localizer finds the aids over real DDS, and says which topics it leaves out."""

from dataclasses import replace

import numpy as np
from bag_samples import steady_aids
from crazyflie_interfaces.msg import LogDataGeneric
from ros_helpers import HISTORY, Localizer, play_with_player
from sensor_msgs.msg import Range
from test_ros_sensor import shipped_inputs
from tf2_msgs.msg import TFMessage

from ugmm_ros import simulate_flight
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.ros import messages

FLIGHT = simulate_flight(duration_s=2, odometry_hz=20, uwb_hz=100, imu_hz=50)


def test_the_player_carries_every_stream_to_the_localizer(ros, tmp_path):
    recording = replace(FLIGHT.recording, **steady_aids(FLIGHT.recording.odometry.t))
    write_recording(tmp_path / "run.mcap", recording)
    node = Localizer(ros, FLIGHT)
    play_with_player(ros, {"recording.file": str(tmp_path / "run.mcap")})
    node.catch_up()
    for stream, rows in recording.streams().items():
        assert int(node.values(stream)["count"]) == len(rows), stream


def test_tf_tells_the_height_from_a_sonar_and_a_log_block_feeds_its_other_aids(ros):
    inputs = shipped_inputs("flow_deck.yaml")["input"]
    inputs["log_variables"][-1] = "motion.deltaX motion.deltaY baro.asl"
    node = Localizer(ros, FLIGHT, {"use_sim_time": False, "input": inputs})
    static = ros.node.create_publisher(TFMessage, "/tf_static", HISTORY)
    links = [
        messages.transform(messages.header(0, "base_link"), frame, np.r_[0.0, 0, 0, turn])
        for frame, turn in (("s1", (0, 0, 0, 1)), ("s2", (0, 0.5**0.5, 0, 0.5**0.5)))
    ]
    static.publish(TFMessage(transforms=[each.transforms[0] for each in links]))
    sent = {f"/sonar_{i}": Range(header=messages.header(1, f"s{i}"), range=1.0) for i in (1, 2)}
    sent["/cf231/aids"] = LogDataGeneric(values=[1.0, 2.0, 100.0])
    for topic, message in sent.items():
        publisher = ros.node.create_publisher(type(message), topic, 10)
        ros.node.create_timer(0.05, lambda p=publisher, m=message: p.publish(m))
    ros.wait(lambda: "/sonar_1 is not used" in node.child.log)
    node.catch_up()
    assert node.reports("height")[-1].message.startswith("/sonar_2; /sonar_1 is not used")
    height = node.values("height")
    assert 0 < int(height["count"]) <= int(height["/sonar_2 count"])
    assert int(node.values("flow")["count"]) and int(node.values("barometer")["count"])
