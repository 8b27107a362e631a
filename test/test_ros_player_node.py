"""player_node in another process."""

import numpy as np
from nav_msgs.msg import Odometry
from ros_helpers import bare_node, play_with_player
from rosgraph_msgs.msg import Clock

from scripts.sandbox import trajectory_of
from ugmm_ros.msg import Range
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.ros import messages
from ugmm_ros.ros.sensor import Sensors
from ugmm_ros.simulation.flight import simulate_flight


def test_a_recordings_imu_and_tags_reach_a_localizer(ros, tmp_path):
    tags = {3: (0.2, 0.0, 0.0), 14: (-0.2, 0.0, 0.0)}
    flight = simulate_flight(duration_s=3, uwb_mode="range", odometry_hz=0, imu_hz=200, tags=tags)
    write_recording(tmp_path / "flight.mcap", flight.recording)
    with bare_node({}) as node:
        sensors = Sensors(node, wake=lambda: None)
        player = ros.start("player", {"recording.file": str(tmp_path / "flight.mcap")})
        ros.wait(lambda: sensors.discover() or player.has_ended())
        imu, uwb = sensors.imu.take(node.now_s()), sensors.uwb.take(node.now_s())
        assert sensors.frames == (None, "base_link") and not sensors.odometry.problems
    assert np.array_equal(imu.rate, flight.recording.imu.rate)
    assert np.array_equal(imu.force, flight.recording.imu.force)
    assert np.array_equal(uwb.tag, flight.recording.uwb.tag) and set(uwb.tag) == {3, 14}


def test_it_plays_every_message_of_a_bag_with_its_clock(ros, tmp_path):
    recording = simulate_flight(duration_s=3, uwb_mode="range", uwb_hz=100).recording
    write_recording(tmp_path / "flight.mcap", recording)
    odometry = ros.record(Odometry, "/player/odometry")
    ranges = ros.record(Range, "/player/range")
    clock = ros.record(Clock, "/clock")
    play_with_player(ros, {"recording.file": str(tmp_path / "flight.mcap")})
    ros.wait(lambda: len(odometry) == len(recording.odometry) and len(ranges) == len(recording.uwb))

    heard = trajectory_of(odometry)
    assert np.allclose(heard.t, recording.odometry.t, rtol=0, atol=1e-6)
    assert np.array_equal(heard.position, recording.odometry.position)
    assert [(m.id, m.range) for m in ranges] == list(
        zip(recording.uwb.id_b, recording.uwb.value, strict=True)
    )
    times = [messages.seconds(tick.clock) for tick in clock]
    assert (np.diff(times) > 0).all()
    first, last = recording.odometry.received[[0, -1]]
    assert first <= times[0] < first + 0.1 and last < times[-1] < last + 0.2
