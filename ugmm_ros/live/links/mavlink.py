"""PX4 or ArduPilot over MAVLink 2: its IMU and its aids in, our odometry out."""

from __future__ import annotations

import math
import socket
import threading
from contextlib import suppress
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as dialect

from ugmm_ros.live.frames import in_ned, sampled_at
from ugmm_ros.live.gate import AUTOPILOT, Passed
from ugmm_ros.live.links.link import SILENT_S, Link, LinkError, host_and_port, port_and_baud
from ugmm_ros.live.links.serial_kits import POLL_S, SerialPort
from ugmm_ros.live.worker import Worker
from ugmm_ros.measurements import Barometer, Floats, Flow, Height, Imu
from ugmm_ros.recordings.messages.aids import pressure_altitude
from ugmm_ros.recordings.messages.odometry import FRD_TO_FLU
from ugmm_ros.settings import Settings

BAUD = 921_600
IMU_PERIOD_US = 10_000
AID_PERIODS_US = {"DISTANCE_SENSOR": 50_000, "OPTICAL_FLOW_RAD": 20_000, "SCALED_PRESSURE": 100_000}
HEARTBEAT_S = 1.0
MILLI_G = 9.80665e-3
DIAGONAL = [0, 6, 11, 15, 18, 20]  # of a 6 x 6 covariance, in its upper triangle


class Udp:
    """It sends to the address, or listens there and answers the first that it hears."""

    def __init__(self, address: tuple[str, int], listens: bool) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.settimeout(POLL_S)
        self._has_peer = not listens
        try:
            (self._socket.bind if listens else self._socket.connect)(address)
        except OSError:
            self.close()
            raise

    def read(self) -> bytes:
        with suppress(TimeoutError, ConnectionRefusedError):
            data, peer = self._socket.recvfrom(65535)
            if not self._has_peer:
                self._socket.connect(peer)
                self._has_peer = True
            return data
        return b""

    def write(self, data: bytes) -> None:
        if self._has_peer:
            with suppress(ConnectionRefusedError):
                self._socket.send(data)

    def close(self) -> None:
        self._socket.close()


class Mavlink(Link):
    """It talks to the first autopilot whose heartbeat it hears."""

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        self.receiver = AUTOPILOT[settings.output.px4_frame]
        way, _, rest = self.address.partition(":")
        self._open: Any = SerialPort, *port_and_baud(self.address, BAUD)
        if way in ("udpin", "udpout"):
            self._open = Udp, host_and_port(rest, "127.0.0.1"), way == "udpin"
        self._autopilot: Any = None  # its heartbeat, while it is heard
        self._lock, self._sender = threading.Lock(), Worker(self._send, backlog=1)

    def send(self, passed: Passed) -> None:
        self._sender.put(passed)

    def close(self) -> None:
        self._sender.close()
        super().close()

    def serve(self) -> None:
        port = self._open[0](*self._open[1:])
        self._codec = dialect.MAVLink(port, 1, dialect.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._codec.robust_parsing = True
        self._heard_at = self._imu_at = self.inbox.now()
        beat_at = asked_at = -math.inf
        try:
            while not self.closing.is_set():
                data, now = port.read(), self.inbox.now()
                for message in self._codec.parse_buffer(data) or []:
                    self._take(message, now)
                if now - self._heard_at > SILENT_S:
                    raise LinkError(
                        "no autopilot's heartbeat comes; check the address or baud rate"
                    )
                if now - beat_at > HEARTBEAT_S:
                    beat_at, kind = now, dialect.MAV_TYPE_ONBOARD_CONTROLLER
                    self._write("heartbeat", kind, dialect.MAV_AUTOPILOT_INVALID, 0, 0, 0)
                if self._autopilot is None:
                    continue
                silent_s = (now - self._imu_at) * self.is_source
                self.report("it sends no IMU, though it is asked to" if silent_s > SILENT_S else "")
                is_due = asked_at == -math.inf or min(silent_s, now - asked_at) > HEARTBEAT_S
                if self.is_source and is_due:  # also after its reboot
                    asked_at = now
                    self._ask_for_sensors()
        finally:
            self._autopilot = None
            port.close()

    @property
    def _imu_message(self) -> str:
        return "RAW_IMU" if _is_ardupilot(self._autopilot) else "HIGHRES_IMU"

    def _ask_for_sensors(self) -> None:
        for name, period in {self._imu_message: IMU_PERIOD_US, **AID_PERIODS_US}.items():
            command = dialect.MAV_CMD_SET_MESSAGE_INTERVAL, 0
            values = getattr(dialect, f"MAVLINK_MSG_ID_{name}"), period, 0, 0, 0, 0, 0
            self._write("command_long", *_sender(self._autopilot), *command, *values)

    def _take(self, message: Any, now: float) -> None:
        kind = message.get_type()
        is_beat = kind == "HEARTBEAT" and message.autopilot != dialect.MAV_AUTOPILOT_INVALID
        if is_beat and self._autopilot is None:
            self._autopilot, self._codec.srcSystem = message, message.get_srcSystem()
        if self._autopilot is None or _sender(message) != _sender(self._autopilot):
            return
        self._heard_at = now
        if kind == "TIMESYNC" and not message.tc1:
            self._write("timesync", round(self.inbox.now() * 1e9), message.ts1)
        elif self.is_source and kind == self._imu_message and not message.id:
            self._imu_at, scales = now, (1e-3, MILLI_G) if kind == "RAW_IMU" else (1.0, 1.0)
            rate = np.array([[message.xgyro, message.ygyro, message.zgyro]]) * scales[0]
            force = np.array([[message.xacc, message.yacc, message.zacc]]) * scales[1]
            t, received = np.array([[self.stamp(message.time_usec * 1e-6, now)], [now]])
            self.inbox.put("imu", Imu(t, received, rate * FRD_TO_FLU, force * FRD_TO_FLU))
        elif self.is_source and kind in AID_PERIODS_US:
            self._take_aid(kind, message, np.array([now]))

    def _take_aid(self, kind: str, message: Any, t: Floats) -> None:
        """By its arrival: the stamps of these are those of sampling or of sending, by firmware."""
        if kind == "DISTANCE_SENSOR" and _sees_ground(message):
            self.inbox.put("height", Height(t, t, np.array([message.current_distance / 100])))
        elif kind == "OPTICAL_FLOW_RAD" and message.quality and message.integration_time_us:
            # Angles about FRD's axes: motion along x shows about y, and to the left about x.
            angles = np.array([[message.integrated_y, message.integrated_x]])
            span_s = message.integration_time_us * 1e-6
            self.inbox.put("flow", Flow(t - span_s / 2, t, angles / span_s))
        elif kind == "SCALED_PRESSURE" and message.press_abs > 0:
            altitude = pressure_altitude(np.array([100.0 * message.press_abs]))
            self.inbox.put("barometer", Barometer(t, t, altitude))

    def _send(self, poses: list[Passed]) -> None:
        if (autopilot := self._autopilot) is None:
            return
        passed, ned = poses[-1], in_ned(poses[-1])
        pose, twist = np.zeros((2, 21))
        pose[DIAGONAL] = *ned["position_variance"], *ned["orientation_variance"]
        twist[DIAGONAL] = *ned["velocity_variance"], *[math.nan] * 3
        # ArduPilot drops every frame but FRD, and takes that for NED.
        is_ned = self.settings.output.px4_frame == "ned" and not _is_ardupilot(autopilot)
        with suppress(OSError):  # which the reader meets too
            self._write(
                "odometry",
                round(sampled_at(passed.estimate, self.inbox.now()) * 1e6),
                dialect.MAV_FRAME_LOCAL_NED if is_ned else dialect.MAV_FRAME_LOCAL_FRD,
                dialect.MAV_FRAME_BODY_FRD,
                *(*ned["position"], ned["q"], *ned["velocity"], *ned["angular_velocity"]),
                *(pose, twist, passed.resets % 256, dialect.MAV_ESTIMATOR_TYPE_VISION),
            )

    def _write(self, name: str, *fields: Any) -> None:
        with self._lock:
            getattr(self._codec, f"{name}_send")(*fields)


def _sender(message: Any) -> tuple[int, int]:
    return message.get_srcSystem(), message.get_srcComponent()


def _is_ardupilot(heartbeat: Any) -> bool:
    return bool(heartbeat.autopilot == dialect.MAV_AUTOPILOT_ARDUPILOTMEGA)


def _sees_ground(message: Any) -> bool:
    is_valid = message.min_distance < message.current_distance < message.max_distance
    return bool(is_valid and message.orientation == dialect.MAV_SENSOR_ROTATION_PITCH_270)
