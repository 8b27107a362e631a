"""One run of the node benchmark: a simulated flight in real time, stamped by the wall clock."""

from __future__ import annotations

import struct
import sys
import time
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu

import ugmm_ros as ugmm
from benchmarks.endurance import ROBOT
from scripts.sandbox import Child, sandbox
from ugmm_ros.measurements import Floats, Recording
from ugmm_ros.msg import NoiseModel, Tdoa
from ugmm_ros.recordings.messages.decoders import OdometryDecoder
from ugmm_ros.ros import messages
from ugmm_ros.ros.inbox import SENSOR_QOS, Shutter, drain
from ugmm_ros.ros.player_node import room_parameters
from ugmm_ros.simulation.flight import simulate_flight

DURATION_S = 60.0  # all poses wait in DDS until the end, and SENSOR_QOS holds 80 s of them
LAP_S = 1100.0
SETTLE_S = 2.5  # for DDS to connect, and for the last diagnostics to come


def measure(motion: str, motion_hz: int, uwb_hz: int, room: str) -> dict[str, str]:
    """With "odometry" or an "IMU", no start pose, and a listener on the path, as RViz is.

    In the hall it begins with the noise model of a whole lap, as it would have after an hour.
    """
    odometry_hz, imu_hz = (0, motion_hz) if motion == "IMU" else (motion_hz, 0)
    robot = ROBOT if room == "hall" else {"room": room, "uwb_hz": uwb_hz}
    flight = simulate_flight(0, DURATION_S, odometry_hz=odometry_hz, imu_hz=imu_hz, **robot)
    parameters = room_parameters(flight)
    with TemporaryDirectory() as folder, sandbox() as ros:
        if room == "hall":
            lap = simulate_flight(0, LAP_S, odometry_hz=20.0, **robot)
            settings = ugmm.Settings().updated(lap.parameters)
            parameters["noise.model_file"] = file = f"{folder}/noise_model.yaml"
            ugmm.write_noise_model(
                file, ugmm.replay(lap.recording, lap.anchors, settings).noise_model
            )
        publishers = [
            ros.node.create_publisher(Imu if imu_hz else Odometry, "/motion", 100),
            ros.node.create_publisher(Tdoa, "/tdoa", 100),
        ]
        poses = ros.node.create_subscription(
            Odometry, "/localizer/odometry", print, SENSOR_QOS, callback_group=Shutter(), raw=True
        )
        models: list[bytes] = []
        ros.node.create_subscription(
            NoiseModel, "/localizer/noise_model", models.append, 100, raw=True
        )
        diagnostics = ros.record(DiagnosticArray, "/diagnostics")
        ros.node.create_subscription(Path, "/localizer/path", lambda _: None, 1, raw=True)
        schedule = _schedule(flight.recording, publishers)
        nodes = [
            ros.start("localizer", parameters),
            ros.run([sys.executable, "-m", "benchmarks.node_idle", motion]),
        ]
        ros.wait(lambda: all(p.get_subscription_count() == len(nodes) for p in publishers))
        ros.spin(SETTLE_S)

        cpu_before = _cpu_s(nodes)
        stamps, sent = _send(schedule, publishers[0])
        cpu = 100 * (_cpu_s(nodes) - cpu_before) / DURATION_S
        ros.spin(SETTLE_S)
        heard = OdometryDecoder().decode(*drain(poses))

    # A pose has the stamp of the newest motion in it. After the last, it rests on UWB alone.
    heard = heard[heard.t <= stamps[-1] + 1e-6]
    latency_ms = 1e3 * (heard.received - sent[np.searchsorted(stamps, heard.t + 1e-6) - 1])
    # Most of those are superseded before a pose is due, so they also wait for that.
    covering = np.searchsorted(heard.t, stamps - 1e-6)
    covered = (covering > 0) & (covering < len(heard))
    wait_ms = 1e3 * (heard.received[covering[covered]] - sent[covered])
    values = [value for entry in diagnostics[-1].status for value in entry.values]
    counted = sum(int(value.value) for value in values if value.key.endswith(" count"))
    return {
        "CPU of localizer_node (% of a core)": f"{cpu[0]:.1f}",
        "CPU of empty callbacks (% of a core)": f"{cpu[1]:.1f}",
        "newest odometry or IMU in to pose out, median (ms)": f"{np.median(latency_ms):.1f}",
        "the same, 99% (ms)": f"{np.percentile(latency_ms, 99):.1f}",
        "the same, longest (ms)": f"{latency_ms.max():.1f}",
        "any odometry or IMU in to the next pose, 99% (ms)": f"{np.percentile(wait_ms, 99):.1f}",
        "longest time between poses (ms)": f"{1e3 * np.diff(heard.received).max():.1f}",
        "poses a second": f"{(len(heard) - 1) / np.ptp(heard.received):.1f}",
        "noise models published": str(len(models)),
        "messages lost / sent": f"{len(schedule) - counted} / {len(schedule)}",
    }


def _schedule(recording: Recording, publishers: list[Any]) -> list[tuple[float, Any, bytes]]:
    """When to send what, and where. Serialized beforehand, so that sending takes little CPU."""
    motion = (recording.odometry.t, messages.recorded_odometry)
    if len(recording.imu):
        motion = (recording.imu.t, messages.recorded_imu)
    streams = (motion, (recording.uwb.t, messages.recorded_uwb))
    schedule = [
        (t - motion[0][0], publisher, serialize_message(convert(recording, row)))
        for (stamps, convert), publisher in zip(streams, publishers, strict=True)
        for row, t in enumerate(stamps.tolist())
    ]
    return sorted(schedule, key=lambda entry: entry[0])


def _send(schedule: list[tuple[float, Any, bytes]], motion: Any) -> tuple[Floats, Floats]:
    """The stamp of each message of `motion`, and the time just before it was published."""
    start, log = time.time(), []
    for offset_s, publisher, raw in schedule:
        due = start + offset_s
        stamp = struct.pack("<iI", int(due), int(due % 1 * 1e9))  # follows the 4-byte CDR preamble
        time.sleep(max(due - time.time(), 0))
        if publisher is motion:
            log.append((due, time.time()))
        publisher.publish(raw[:4] + stamp + raw[12:])
    stamps, sent = np.array(log).T
    return stamps, sent


def _cpu_s(children: list[Child]) -> Floats:
    """User and system time, of all threads."""
    return np.array([sum(psutil.Process(c.process.pid).cpu_times()[:2]) for c in children])
