"""Flow, heights, air pressure and an IMU beside odometry: which topics are taken, and as what."""

from dataclasses import replace

import numpy as np
import pytest
from bag_samples import (
    LOG,
    START_S,
    assert_steady,
    flight,
    serialized,
    steady_aids,
    write_ros1,
    write_ros2,
)

from ugmm_ros import Finding, InputError, Settings, Verdict, read_recording, replay, simulate_flight
from ugmm_ros.cli import main
from ugmm_ros.live.playback import Playback
from ugmm_ros.live.recorder import Recorder
from ugmm_ros.memory import check_size
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.report.page import _sensors
from ugmm_ros.report.run import Run

RANGE, PRESSURE = "sensor_msgs/msg/Range", "sensor_msgs/msg/FluidPressure"
IMU, VECTOR = "sensor_msgs/msg/Imu", "geometry_msgs/msg/Vector3Stamped"
AIDS = "flow", "height", "barometer"
HALF = 0.5**0.5
DOWN, AHEAD = {"y": HALF, "w": HALF}, {"w": 1.0}


def beam(topic, frame="", distance=1.25):
    return topic, RANGE, {"frame_id": frame, "range": distance, "min_range": 0.1, "max_range": 4}


def tf(*links):
    transforms = [
        {"frame_id": parent, "child_frame_id": child, "rotation": rotation}
        for parent, child, rotation in links
    ]
    return "/tf_static", "tf2_msgs/msg/TFMessage", {"transforms": transforms}


@pytest.fixture
def read(tmp_path_factory):
    def read(*extra, ros1=False, base=None, **settings):
        messages = list(flight(5, ros1) if base is None else base)
        for i, (topic, kind, values) in enumerate(extra):
            t = START_S + i / 100
            messages.append((topic, kind, t, serialized(kind, t, ros1, **values)))
        path = tmp_path_factory.mktemp("aids") / "run.bag"
        (write_ros1 if ros1 else write_ros2)(path, messages)
        return read_recording(path, Settings().updated(settings))

    return read


def aids_of(recording):
    return {name: getattr(recording, name) for name in AIDS}


@pytest.mark.parametrize("ros1", [False, True])
def test_each_aid_is_found_by_type_and_others_of_its_type_are_not_taken_for_it(read, ros1):
    recording = read(
        ("/optical_flow", VECTOR, {"x": 0.5, "y": -0.25}),
        ("/magnetic", VECTOR, {"x": 9.0}),
        *[beam("/range", "", value) for value in (1.25, 0.05, 4.0, np.inf, -np.inf, np.nan)],
        ("/imu/static_pressure", PRESSURE, {"fluid_pressure": 90_000.0}),
        ("/imu/diff_pressure", PRESSURE, {"fluid_pressure": 3.0}),
        ros1=ros1,
    )
    assert_steady(aids_of(recording))
    assert recording.dropped == {"height outside its sensor's range": 5}
    assert len(recording.uwb) == 5 and not recording.warnings + recording.unused
    assert recording.body_frame == "camera"


@pytest.mark.parametrize(
    ("messages", "taken"),
    [
        ([beam("/sonar", distance=3)], False),
        ([beam("/range", "tofFrontLeft", 3)], False),
        ([beam("/rear/range", distance=3)], False),
        ([beam("/range", "anchor_3", 3)], False),
        ([beam("/uwb/a1", distance=3)], False),
        ([beam("/tof_1", distance=3), beam("/tof_2", distance=3)], False),
        ([beam("/height", distance=3), beam("/lidar_down", distance=3)], False),
        ([beam("/range", "tof", 3), tf(("base_link", "tof", AHEAD))], False),
        ([beam("/sonar_height"), beam("/sonar_front", distance=3)], True),
        ([beam("/left_drone/height"), beam("/left_drone/range", distance=3)], True),
        (
            [
                *(beam("/sonar_1", "s1", 3), beam("/sonar_2", "s2")),
                tf(
                    ("base_link", "s1", AHEAD), ("base_link", "plate", DOWN), ("plate", "s2", AHEAD)
                ),
            ],
            True,
        ),
    ],
)
def test_only_a_range_that_looks_down_is_a_height_and_the_rest_are_named(read, messages, taken):
    recording = read(*messages)
    assert recording.height.distance.tolist() == [1.25] * taken and not recording.warnings
    for topic, _, values in messages:
        assert (topic in " ".join(recording.unused)) == (values.get("range") == 3)


def test_a_height_that_is_named_is_taken_whatever_it_is_called(read):
    recording = read(beam("/sonar_1"), beam("/height", "", 3), **{"input.height_topic": "sonar_1"})
    assert recording.height.distance.tolist() == [1.25]
    assert recording.unused == ("/height is not used, since input.height_topic is sonar_1",)
    with pytest.raises(InputError, match="no topic absent"):
        read(**{"input.height_topic": "absent"})


def test_among_ranges_to_anchors_a_height_is_no_anchor_and_no_anchor_is_a_height(read):
    anchors = [beam(f"/uwb_drone/anchor{i}", "", 2 + i / 4) for i in range(3)]
    recording = read(*anchors, beam("/uwb_drone/height"), base=())
    assert recording.uwb.value.tolist() == [2, 2.25, 2.5]
    assert recording.height.distance.tolist() == [1.25]
    assert not len(read(*anchors, base=()).height)


def test_what_is_switched_off_unreadable_or_ambiguous_is_said_to_be_unused(read):
    recording = read(
        *[(topic, IMU, {"z": 1.0}) for topic in ("/imu_a", "/imu_b")],
        ("/flow", VECTOR, {}),
        ("/baro", PRESSURE, {"fluid_pressure": 1013.0}),
        ("/cf/log", LOG, {"values": [1.0]}),
        **{"input.flow_topic": "none"},
    )
    assert recording.streams().keys() == {"odometry", "uwb"} and not recording.warnings
    for note, word in zip(
        recording.unused, ("/imu_a, /imu_b", "none", "/cf/log", "Pa"), strict=True
    ):
        assert word in note


def test_an_imu_beside_odometry_is_turned_into_its_body_unless_it_is_switched_off(read):
    imu = "/imu", IMU, {"frame_id": "chip", "angular_velocity": {"x": 1.0}}
    mounts = tf(("base_link", "chip", DOWN), ("base_link", "camera", {"x": 1.0}))
    assert np.allclose(read(imu, mounts).imu.rate, [(0, 0, 1)])
    assert np.allclose(read(imu).imu.rate, [(1, 0, 0)])
    off = read(imu, **{"aids.imu": False})
    assert not len(off.imu) and off.unused == ("/imu is not used, since aids.imu is false",)
    assert len(read(imu, **{"aids.imu": False, "input.odometry_topic": "none"}).imu)


def test_log_blocks_give_all_the_aids_that_they_hold_from_their_first_value_on(read):
    deck = [("/cf/deck", LOG, {"values": v}) for v in ([0, 0, 0], [1250, 1.22, -2.44])]
    settings = {
        "input.uwb_topics": ["/cf/uwb"],
        "input.log_variables": ["range.zrange motion.deltaX motion.deltaY", "tdoa2.d0-1 baro.asl"],
    }
    messages = *deck, ("/cf/uwb", LOG, {"values": [0.5, 988.5]})
    recording = read(*messages, **settings, **{"input.flow_topic": "/cf/deck"})
    assert_steady(aids_of(recording))
    assert recording.uwb.value.tolist() == [0.5] and not recording.unused
    with pytest.raises(InputError, match="--flow-topic"):
        read(*messages, **settings)


def test_utils_csv_gives_its_aids(tmp_path):
    header = "t_tdoa,idA,idB,tdoa_meas,t_tof,tof,t_flow,deltaX,deltaY,t_baro,baro\n"
    rows = [f"{t},0,1,0.5,{t},1.25,{t},1.22,-2.44,{t},988.5\n" for t in (0.1, 0.2, 0.3)]
    (tmp_path / "log.csv").write_text("".join([header, *rows]))
    assert_steady(aids_of(read_recording(tmp_path / "log.csv")))


def test_a_flow_decks_log_keeps_its_aids_beside_a_second_files_odometry(shared):
    log = next((shared / "decks" / "0425-traj1").iterdir())
    truth = shared / "flights" / "0425-traj1" / "truth.tum"
    assert len(read_recording(log, odometry=truth).streams()) == 6
    off = read_recording(log, Settings().updated({"input.height_topic": "none"}))
    assert not len(off.height) and "height sensor" in off.unused[0]


def test_the_aids_survive_the_writer_and_the_recorder_and_are_shown(tmp_path, capsys):
    simulated = simulate_flight(duration_s=3, odometry_hz=20, uwb_hz=100)
    recording = replace(simulated.recording, **steady_aids(simulated.recording.odometry.t))
    write_recording(tmp_path / "written.mcap", recording)
    recorder = Recorder(tmp_path, print)
    recorder.add(Playback(recording).until(np.inf))
    recorder.close(None)
    for path in (tmp_path / "written.mcap", recorder.path):
        assert_steady(aids_of(again := read_recording(path)))
        assert np.allclose(again.height.t, recording.height.t, rtol=0, atol=1e-6)

    assert main(["inspect", str(recorder.path), "--flow-topic", "none"]) == 0
    shown = capsys.readouterr().out
    assert "distances from 1.25 to 1.25 m" in shown and "/optical_flow is not used" in shown

    solution = replay(replace(recording, unused=("/sonar is not used",)), simulated.anchors)
    assert Finding("unused_stream", "/sonar is not used", Verdict.GOOD) in solution.findings
    assert f"barometer {len(recording.barometer)}" in next(
        _sensors(Run(solution, simulated.anchors))
    )


@pytest.mark.parametrize("aid", AIDS)
def test_each_aid_counts_towards_the_memory(aid):
    with pytest.raises(InputError, match="GB of memory"):
        check_size("read", {aid: 10**9})
