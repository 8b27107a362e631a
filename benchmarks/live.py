"""`ugmm live` as a process, with its real drivers, against stand-in devices."""

import json
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

import ugmm_ros as ugmm
from benchmarks.common import LEVER_ARM, SHARED, has_data, print_table
from scripts import stand_in_devices as devices
from ugmm_ros.estimation.replay import TICK_S
from ugmm_ros.recordings.text_files.anchors import write_anchors

ROUND_S = 0.02


def wait(condition, timeout_s=60.0, explain=str):
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(explain())
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Live:
    """`ugmm live`, recording into `folder`, until the `with` block ends."""

    def __init__(self, folder, *arguments, stdout=subprocess.DEVNULL):
        self._log = Path(folder, f"{time.monotonic_ns()}.log")
        command = [sys.executable, "-m", "ugmm_ros.cli", "live", "--out", folder, *arguments]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(list(map(str, command)), stdout=stdout, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(30)
        finally:
            self.process.kill()

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, text):
        wait(lambda: text in self.log or self.process.poll() is not None, explain=lambda: self.log)
        assert text in self.log, self.log


def _twr_log():
    folder = SHARED / "recordings/loco"
    recording = ugmm.read_recording(folder / "0607-twr-obs-log1")
    return recording, ugmm.read_anchors(folder / "anchor_const3.npz")


def _in_flight(recording, start_s, duration_s):
    start = recording.uwb.t[0] + start_s
    uwb, imu = (
        r[(r.t >= start) & (r.t < start + duration_s)] for r in (recording.uwb, recording.imu)
    )
    return ugmm.Recording(uwb, ugmm.Odometry.empty(), imu=imu)


def _crazyflie(folder, stack, duration_s):
    flight = SHARED / "flights/0425-traj4"
    recording = _in_flight(ugmm.read_recording(flight / "imu/inertial.mcap"), 10, duration_s + 5)
    robot = stack.enter_context(
        devices.Crazyflie(recording, ugmm.read_anchors(flight / "anchors.yaml"))
    )
    live = Live(folder, "--from", f"crazyflie:{robot.uri}", "--lever-arm", *LEVER_ARM)
    stack.enter_context(live)
    wait(lambda: time.time() > robot.start + duration_s, duration_s + 60, lambda: live.log)
    return {"lever_arm": LEVER_ARM}


def _dwm1001(folder, stack, duration_s):
    recording, anchors = _twr_log()
    ranges = devices.rounds(_in_flight(recording, 15, duration_s).uwb, 0.1)
    schedule = [(t, devices.lec_line(each, anchors)) for t, each in ranges]
    tag = stack.enter_context(devices.SerialDevice(folder / "tty", schedule, shell=True))
    live = stack.enter_context(Live(folder, "--from", f"dwm1001:{tag.path}"))
    wait(lambda: tag.has_ended, duration_s + 60, lambda: live.log)
    return {}


def _linktrack_and_mavlink(folder, stack, duration_s):
    flight = SHARED / "field/SquareBob"
    recording = _in_flight(ugmm.read_recording(flight / "run.mcap"), 0, duration_s)
    ranges = devices.rounds(recording.uwb[recording.uwb.tag == 8], ROUND_S)
    schedule = [(t, devices.node_frame3(t, each, 8)) for t, each in ranges]
    tag = stack.enter_context(devices.SerialDevice(folder / "tty", schedule))
    autopilot = stack.enter_context(devices.Autopilot(recording.imu))
    known = {"lever_arm": (0.0132, 0.1645, -0.1044), "initial_pose": (0.01, 0, 0.1, 0, 0, 0, 1)}
    flags = ["--anchors", flight / "anchors.yaml", "--lever-arm", *known["lever_arm"]]
    flags += ["--initial-pose", *known["initial_pose"]]
    live = stack.enter_context(
        Live(folder, "--from", f"linktrack:{tag.path}", autopilot.address, *flags)
    )
    wait(lambda: autopilot.asked, explain=lambda: live.log)
    autopilot.start = time.time()
    tag.play(autopilot.start)
    wait(lambda: tag.has_ended, duration_s + 60)
    return known


KITS = {  # each with its driver
    "Crazyflie": (_crazyflie, "cflib"),
    "DWM1001": (_dwm1001, "serial"),
    "LinkTrack and MAVLink": (_linktrack_and_mavlink, "pymavlink"),
}


def against_replay(kit, folder, duration_s):
    """How many live poses there were, and their distances from replay's on the recording.

    These are taken at replay's stamps, but not across a stall of the live loop. The pose steps at
    each keyframe, which one of the two may take in a tick sooner. So the live track is carried to
    the stamp from the poses before it and from those after, and the nearer counts.
    """
    with ExitStack() as stack:
        known = KITS[kit][0](folder, stack, duration_s)
    anchors = ugmm.read_anchors(folder / "live-001.anchors.yaml")
    recording = ugmm.read_recording(folder / "live-001.mcap")
    replayed = ugmm.replay(recording, anchors, ugmm.Settings().updated(known)).trajectory
    poses = [json.loads(line) for line in (folder / "live-001.jsonl").read_text().splitlines()]
    t, position = (np.array([pose[name] for pose in poses]) for name in ("t", "position"))
    gaps = np.diff(t, prepend=-np.inf, append=np.inf)[t.searchsorted(replayed.t)]
    replayed = replayed[gaps < TICK_S]
    distances = []
    for offset in (-2, 1):
        k = (t.searchsorted(replayed.t) + offset).clip(0, len(t) - 2)
        share = ((replayed.t - t[k]) / (t[k + 1] - t[k]))[:, None]
        live = position[k] + share * (position[k + 1] - position[k])
        distances.append(np.linalg.norm(live - replayed.position, axis=1))
    return len(t), np.min(distances, axis=0)


def agreement(duration_s=15.0):
    if not has_data():
        return
    rows = []
    for kit in (kit for kit, (_, driver) in KITS.items() if find_spec(driver)):
        with tempfile.TemporaryDirectory() as folder:
            count, distances = against_replay(kit, Path(folder), duration_s)
        figures = np.median(distances), np.sqrt(np.mean(distances**2))
        rows.append([kit, str(count), *(f"{100 * each:.1f}" for each in figures)])
    header = ["source", "poses", "median apart, cm", "RMS apart, cm"]
    print_table("Live, and replay of what it recorded", header, rows)


def _watch(port):
    """Take all that the view sends, as an open page does."""
    with socket.create_connection(("127.0.0.1", port)) as page:
        page.sendall(b"GET /events HTTP/1.0\r\nHost: localhost\r\n\r\n")
        while page.recv(1 << 16):
            pass


def _with_view(stack, folder, *arguments, **options):
    port = free_port()
    live = stack.enter_context(Live(folder, "--view", port, *arguments, **options))
    live.wait_for("the view is at")
    threading.Thread(target=_watch, args=(port,), daemon=True).start()
    return live


def _latencies_ms(room, duration_s):
    """From each frame's writing until the first pose that is no older has been read."""
    flight = ugmm.simulate_flight(0, duration_s, room=room, uwb_mode="range", odometry_hz=0)
    ranges = devices.rounds(flight.recording.uwb, ROUND_S)
    schedule, poses = [(t, devices.node_frame3(t, each)) for t, each in ranges], []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        write_anchors(Path(folder, "anchors.yaml"), flight.anchors)
        tag = stack.enter_context(devices.SerialDevice(Path(folder, "tty"), schedule))
        flags = "--anchors", Path(folder, "anchors.yaml"), "--alert-limit", 100, 100, "--to", "json"
        live = _with_view(
            stack, folder, "--from", f"linktrack:{tag.path}", *flags, stdout=subprocess.PIPE
        )
        lines = ((time.time(), json.loads(line)["t"]) for line in live.process.stdout)
        threading.Thread(target=poses.extend, args=(lines,), daemon=True).start()
        tag.play(time.time() + 1)
        wait(lambda: tag.has_ended, duration_s + 60)
    (read_at, stamps), sent = np.array(poses).T, np.array(tag.sent)
    sent = sent[(sent > stamps[0]) & (sent < stamps[-1])]
    return 1e3 * (read_at[stamps.searchsorted(sent)] - sent)


def latency(duration_s=60.0):
    rows = []
    for room in ("arena", "hall"):
        times = _latencies_ms(room, duration_s)
        rows.append(
            [room, str(len(times)), *(f"{x:.1f}" for x in np.percentile(times, [50, 99, 100]))]
        )
    header = ["room", "frames", "median, ms", "99%, ms", "longest, ms"]
    print_table("From a LinkTrack frame's last byte to JSON, with the view open", header, rows)


def memory(duration_s=3600.0, speed=4.0):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        config = Path(folder, "speed.yaml")
        config.write_text(f"/**: {{ros__parameters: {{player: {{speed: {speed}}}}}}}")
        live = _with_view(stack, folder, "--from", "sim", "--to", "json", "--config", config)
        sizes = []
        for _ in range(6):
            time.sleep(duration_s / speed / 6)
            sizes.append(f"{psutil.Process(live.process.pid).memory_info().rss / 2**20:.1f}")
    header = [f"{duration_s / 360 * part:.0f} min" for part in range(1, 7)]
    print_table(
        f"MB of ugmm live, recording and watched, at {speed:g} times real time", header, [sizes]
    )
