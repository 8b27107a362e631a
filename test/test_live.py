"""`ugmm live` with the real pyserial, cflib and pymavlink, against stand-in devices."""

import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from bag_samples import assert_steady, steady_aids, write_ros2
from bag_samples import flight as bag_flight
from poses import UNKNOWN_YAW, estimate
from test_gate import manual

from benchmarks.live import KITS, Live, against_replay, wait
from scripts import stand_in_devices as devices
from ugmm_ros import Imu, Settings, read_anchors, read_recording, simulate_flight
from ugmm_ros.cli import main
from ugmm_ros.live.gate import Passed
from ugmm_ros.live.links import open_links
from ugmm_ros.live.links.link import Inbox
from ugmm_ros.live.recorder import Recorder
from ugmm_ros.live.session import Session
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.text_files.anchors import write_anchors

needs_cflib = pytest.mark.skipif(not find_spec("cflib"), reason="no cflib, which needs numpy 2.2")
FLIGHT = simulate_flight(duration_s=20, odometry_hz=0, imu_hz=100)
POSE = Passed(estimate(1.0, position=np.array([1.0, 2.0, 3.0])), True, 257)


@contextmanager
def started(sources, sinks=(), **settings):
    (link,) = open_links(sources, sinks, Settings().updated(settings))
    link.start(Inbox())
    try:
        yield link
    finally:
        link.close()


@contextmanager
def running(sources, out, **settings):
    """A session in a thread, and what it has logged."""
    settings, log = Settings().updated(settings), []
    session = Session(open_links(sources, [], settings), settings, log.append, out)
    thread = threading.Thread(target=session.run)
    thread.start()
    try:
        yield session, lambda: "\n".join(log)
    finally:
        session.stop()
        thread.join()


def gathered(link, stream, count):
    parts = []

    def has_enough():
        parts.extend(filter(None, [link.inbox.take().get(stream)]))
        return sum(map(len, parts)) >= count

    wait(has_enough, explain=lambda: link.problem)
    return parts[0].concatenate(parts)


def keep_sending(link, passed, until):
    wait(lambda: link.send(passed) or until(), explain=lambda: link.problem)


@needs_cflib
@pytest.mark.parametrize("has_deck", [True, False])
def test_a_crazyflie_streams_its_barometer_and_its_flow_deck_if_it_has_one(has_deck):
    aids = steady_aids(FLIGHT.recording.imu.t)
    aids = aids if has_deck else {"barometer": aids["barometer"]}
    with (
        devices.Crazyflie(replace(FLIGHT.recording, **aids), FLIGHT.anchors) as robot,
        started([f"crazyflie:{robot.uri}"]) as link,
    ):
        gathered(link, "barometer", 2)
        time.sleep(0.1)
        arrived = link.inbox.take()
    assert arrived.keys() - {"uwb", "imu"} == aids.keys()
    assert_steady({name: arrived[name] for name in aids})


def test_a_run_adds_nothing_to_its_own_inputs(tmp_path, capsys):
    write_ros2(bag := tmp_path / "bag", bag_flight())
    write_anchors(anchors := tmp_path / "anchors.yaml", FLIGHT.anchors)
    before = {path: path.read_bytes() for path in (anchors, *bag.iterdir())}
    for flags in (["--out", str(bag)], ["--to", f"json:{anchors}"]):
        assert main(["live", "--from", str(bag), "--anchors", str(anchors), *flags])
        assert "this input" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in (anchors, *bag.iterdir())}


@pytest.fixture(scope="module")
def apart(shared, tmp_path_factory):
    """For each kit, with a real recording: the live poses, and how far they are from replay's."""
    kits = {kit: tmp_path_factory.mktemp("live") for kit, (_, d) in KITS.items() if find_spec(d)}
    with ThreadPoolExecutor() as pool:
        results = pool.map(lambda kit: against_replay(kit, kits[kit], 4.0), kits)
    return dict(zip(kits, results, strict=True))


@pytest.mark.parametrize(
    "kit", [pytest.param(k, marks=[needs_cflib] * (k == "Crazyflie")) for k in KITS]
)
def test_the_live_track_is_that_of_replay_on_what_it_recorded(apart, kit):
    count, distances = apart[kit]
    assert count > 50 and len(distances) > 15 and np.quantile(distances, 0.75) < 0.02


def test_a_recording_plays_to_json_and_is_recorded_whole_beside_earlier_runs(tmp_path):
    flight = simulate_flight(duration_s=5)
    write_recording(tmp_path / "flight.mcap", flight.recording)
    write_anchors(tmp_path / "anchors.yaml", flight.anchors)
    (tmp_path / "fast.yaml").write_text("/**: {ros__parameters: {player: {speed: 4.0}}}")
    (tmp_path / "live-001.txt").write_text("mine")
    flags = ["--from", tmp_path / "flight.mcap", "--anchors", tmp_path / "anchors.yaml"]
    flags += ["--config", tmp_path / "fast.yaml", "--initial-pose", *flight.initial_pose]
    with Live(
        tmp_path, *flags, "--lever-arm", *flight.lever_arm, "--to", f"json:{tmp_path}/poses"
    ) as live:
        assert live.process.wait(60) == 0
    gated, every = (
        [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
        for name in ("poses", "live-002.jsonl")
    )
    assert [p["t"] for p in gated] == [p["t"] for p in every if p["passed"]]
    assert gated[0]["t"] > every[0]["t"] + 0.9 and gated[-1]["version"] == 1
    assert np.linalg.norm(gated[-1]["position"] - flight.truth.position[-1]) < 0.3
    recorded = read_recording(tmp_path / "live-002.mcap")
    assert np.array_equal(recorded.uwb.value, flight.recording.uwb.value) and not recorded.warnings
    assert np.array_equal(recorded.odometry.position, flight.recording.odometry.position)


def test_sim_needs_nothing_else_and_its_recording_survives_a_pulled_plug(tmp_path):
    bag = tmp_path / "live-001.mcap"
    with Live(tmp_path, "--from", "sim") as live:
        wait(lambda: bag.exists() and bag.stat().st_size > 70_000, explain=lambda: live.log)
        live.process.kill()
    os.truncate(bag, bag.stat().st_size - 100)
    recording = read_recording(bag)
    assert np.ptp(recording.uwb.t) > 1 and np.diff(recording.uwb.t).max() < 0.01
    anchors = tmp_path / "live-001.anchors.yaml"
    assert (
        main(
            [
                "replay",
                str(bag),
                "--anchors",
                str(anchors),
                "--no-report",
                "--out",
                str(tmp_path / "r"),
            ]
        )
        == 0
    )


def test_a_disk_that_fills_is_told_once_and_keeps_what_was_written(tmp_path):
    said, uwb = [], FLIGHT.recording.uwb
    recorder = Recorder(tmp_path, said.append)
    recorder.add({"uwb": uwb[:100]})
    wait(lambda: recorder.path.stat().st_size > 500)
    with open("/dev/full", "wb") as full:
        os.dup2(full.fileno(), recorder._bag.fileno())
    recorder.add({"uwb": uwb[100:]})
    recorder.close(None)
    assert len(said) == 1 and "No space left" in said[0]
    assert np.array_equal(read_recording(recorder.path).uwb.value, uwb.value[:100])


def test_an_unplugged_cable_garbage_and_a_restarted_clock_lose_no_range(tmp_path):
    port, sent = tmp_path / "tty", []

    def plug_in(session, first_s):
        with devices.SerialDevice(port) as tag:
            wait(
                lambda: (
                    tag.write(devices.node_frame3(first_s, {9: 1.0}))
                    or not session.links[0].problem
                )
            )
            for k in range(20):
                sent.append(1 + len(sent) / 8)
                frame = devices.node_frame3(first_s + k / 100, {1: sent[-1]})
                tag.write(b"\xff\x55\x05junk" + frame[:9] + frame if k == 5 else frame)
                time.sleep(0.01)
            time.sleep(0.3)

    with running([f"linktrack:{port}"], tmp_path) as (session, log):
        for first_s in (5000.0, 0.0):
            wait(lambda: "cannot open it (No such file" in session.links[0].problem)
            plug_in(session, first_s)
    for told in (
        "it was unplugged; trying again",
        "it works again",
        "clock has started again",
        "skipped",
    ):
        assert told in log()
    uwb = read_recording(tmp_path / "live-001.mcap").uwb
    assert uwb.value[uwb.id_b == 1].tolist() == sent
    assert (np.diff(uwb.t) > -1e-6).all() and np.abs(uwb.received - uwb.t).max() < 2


def test_a_dwm1001_is_asked_for_ranges_and_a_garbled_position_moves_no_anchor(tmp_path):
    line = devices.lec_line({0: 4.0, 1: 5.0, 2: 6.0, 3: 7.0}, FLIGHT.anchors)
    lines = [*[line] * 4, line.replace(b"-3.35", b"-9.35", 1), *[line] * 4]
    schedule = [(k / 20, each) for k, each in enumerate(lines)]
    with (
        devices.SerialDevice(tmp_path / "tty", schedule, shell=True) as tag,
        running([f"dwm1001:{tag.path}"], tmp_path) as (session, log),
    ):
        wait(lambda: tag.has_ended and session.loop)
    assert tag.typed == b"\r\rlec\r" and log().count("using the positions of 4 anchors") == 1
    stored = read_anchors(tmp_path / "live-001.anchors.yaml")
    assert np.allclose(stored.positions, FLIGHT.anchors.positions[:4])


@needs_cflib
@pytest.mark.parametrize("is_old", [False, True])
def test_a_crazyflie_gives_up_its_own_uwb_only_while_it_is_fed_and_never_gets_a_setpoint(is_old):
    with devices.Crazyflie(FLIGHT.recording, FLIGHT.anchors, is_old) as robot:
        with started([f"crazyflie:{robot.uri}"], ["crazyflie"]) as link:
            uwb = gathered(link, "uwb", 16)
            wait(lambda: len(link.inbox.positions) == 8 and len(robot.changes) == 2)
            imu = gathered(link, "imu", 5)
            keep_sending(link, POSE, lambda: len(robot.changes) == 3)
            while_fed = dict(robot.changes)
            wait(lambda: len(robot.changes) == 4)
            if not is_old:  # out of range, and back
                robot.is_silent = True
                wait(lambda: "it does not answer" in link.problem)
                robot.is_silent = False
            keep_sending(link, POSE, lambda: dict(robot.changes) == while_fed)
        time.sleep(0.1)
    assert not robot.ports & {3, 7, 8}  # those of the commanders
    assert robot.parameters["tdoa2.stddev"] == 0.15 and robot.parameters.get(
        "loco.fwdToEstimator", 1
    )
    assert (
        while_fed["tdoa2.stddev"] == 100
        if is_old
        else while_fed.items() <= manual("Crazyflie").items()
    )
    assert set(robot.positions) == {(1, 2, 3)} and ((uwb.id_a + 1) % 8 == uwb.id_b).all()
    assert np.allclose(list(link.inbox.positions.values()), FLIGHT.anchors.positions)
    assert np.allclose(imu.force.mean(axis=0), [0, 0, 9.81], atol=1)


@pytest.mark.parametrize(
    ("is_ardupilot", "frame", "number"), [(False, "frd", 20), (False, "ned", 1), (True, "ned", 20)]
)
def test_an_autopilot_gives_its_imu_and_height_and_gets_odometry(is_ardupilot, frame, number):
    t = np.arange(6000) / 100
    imu = Imu(t, t, np.tile([0.1, 0.2, 0.3], (len(t), 1)), np.tile([1.0, 2.0, 9.5], (len(t), 1)))
    with devices.Autopilot(imu, is_ardupilot) as autopilot:
        autopilot.start, heard = time.time(), autopilot.heard
        with started([autopilot.address], ["mavlink"], **{"output.px4_frame": frame}) as link:
            heights, rows = gathered(link, "height", 2), gathered(link, "imu", 5)
            flow, barometer = gathered(link, "flow", 2), gathered(link, "barometer", 1)
            keep_sending(link, POSE, lambda: "ODOMETRY" in heard and "TIMESYNC" in heard)
            no_yaw = Passed(estimate(1.0, yaw_sigma=UNKNOWN_YAW), False, 0)
            keep_sending(link, no_yaw, lambda: np.isnan(heard["ODOMETRY"][-1].q).all())
            if is_ardupilot:
                autopilot.reboot()
                wait(lambda: "clock has started again" in " ".join(link.inbox.notices))
    assert np.allclose(rows.rate, imu.rate[0], atol=1e-3) and np.allclose(
        rows.force, imu.force[0], atol=0.01
    )
    assert set(heights.distance) == {1.2} and abs(heard["TIMESYNC"][0].tc1 / 1e9 - time.time()) < 60
    assert np.allclose(flow.rate, (0.5, -0.25)) and np.allclose(barometer.altitude, 988.5, atol=0.1)
    sent = heard["ODOMETRY"][0]
    assert (sent.frame_id, sent.child_frame_id, sent.reset_counter, sent.estimator_type) == (
        number,
        12,
        1,
        2,
    )
    assert (
        (sent.x, sent.y, sent.z) == (2, 1, -3) and np.isnan(sent.vx) and sent.get_srcSystem() == 7
    )
    assert np.allclose(np.abs(sent.q), [0.5**0.5, 0, 0, 0.5**0.5]) and sent.q[0] * sent.q[3] > 0
    assert np.allclose(np.take(sent.pose_covariance, [0, 6, 11, 15, 18, 20]), [0.01] * 5 + [1e-4])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--from /dev/ttyUSB0", "lacks its kind"),
        ("--from serial:x,fast", "no baud rate"),
        ("--from linktrack:x", "no anchors are given"),
        ("--from absent.mcap", "absent.mcap"),
        ("--from sim serial:x", "give it alone"),
        ("--from sim --to udp", "is no sink"),
        ("--from sim --to mavlink", "lacks its address"),
        ("--from sim --to json:/absent/poses", "cannot write it"),
        ("--from sim --view 99999", "is no address"),
        ("--from sim --alert-limit 0 1", "output.alert_limit is 0"),
    ],
)
def test_bad_usage_is_one_line(capsys, flags, cause):
    assert main(["live", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_missing_driver_says_how_to_get_it(capsys, monkeypatch):
    monkeypatch.setattr("ugmm_ros.live.links.find_spec", lambda name: None)
    assert main(["live", "--from", "radio://0/80/2M"]) == 1
    assert 'pip install ".[crazyflie]"' in capsys.readouterr().err
