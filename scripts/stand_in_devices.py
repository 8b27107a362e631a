"""Devices that are not here, at the wire: on a pseudo-terminal or on loopback, playing a recording.

They speak as the makers' sources say. The real pyserial, cflib and pymavlink talk to them.
"""

from __future__ import annotations

import os
import select
import socket
import struct
import threading
import time
import tty
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros.measurements import NO_ANCHOR, Anchors, Imu, Recording, Uwb

Schedule = Sequence[tuple[float, bytes]]


class Device:
    """Runs `step` in a thread, inside a `with` block."""

    _thread: threading.Thread
    _is_on = False

    def __enter__(self) -> Any:
        self._is_on, self._thread = True, threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_on = False
        self._thread.join()
        self.close()

    def step(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _run(self) -> None:
        while self._is_on:
            self.step()


class SerialDevice(Device):
    """Appears as `path`, and sends each piece at its time once `play` is called.

    With a `shell`, that is when it is asked as a DWM1001 is. `sent` has when each piece left.
    """

    def __init__(self, path: Path, schedule: Schedule = (), shell: bool = False) -> None:
        self.path, self.sent, self.typed = path, list[float](), b""
        self._schedule, self._shell, self._start = schedule, shell, np.inf
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        path.symlink_to(os.ttyname(self._slave))

    @property
    def has_ended(self) -> bool:
        return len(self.sent) == len(self._schedule)

    def play(self, start: float | None = None) -> None:
        self._start = time.time() if start is None else start

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # with no reader, bytes are lost
            os.write(self._master, data)

    def step(self) -> None:
        due = np.inf if self.has_ended else self._start + self._schedule[len(self.sent)][0]
        if select.select([self._master], [], [], min(max(due - time.time(), 0), 0.02))[0]:
            self.typed += os.read(self._master, 1024)
            if self._shell and self.typed.endswith(b"\r\r"):
                self.write(b"\r\nDWM1001 TWR Real Time Location System\r\ndwm> ")
            elif self._shell and self.typed.endswith(b"\r\rlec\r"):
                self.write(b"lec\r\ndwm> ")
                self.play()
        if time.time() >= due:
            self.sent.append(time.time())
            self.write(self._schedule[len(self.sent) - 1][1])

    def close(self) -> None:
        self.path.unlink()
        os.close(self._master)
        os.close(self._slave)


def rounds(uwb: Uwb, period_s: float) -> Iterator[tuple[float, dict[int, float]]]:
    """For each period from the first stamp: its end, and the newest range to each anchor in it."""
    slots = ((uwb.t - uwb.t[0]) / period_s).astype(int)
    for slot in np.unique(slots).tolist():
        rows = uwb[slots == slot]
        yield (slot + 1) * period_s, dict(zip(rows.id_b.tolist(), rows.value.tolist(), strict=True))


def lec_line(ranges: dict[int, float], anchors: Anchors) -> bytes:
    parts = [f"DIST,{len(ranges)}"]
    for number, (anchor, value) in enumerate(ranges.items()):
        (place,) = anchors.positions[anchors.ids == anchor]
        parts += [f"AN{number}", f"{anchor:04X}", *(f"{x:.2f}" for x in (*place, value))]
    return ",".join([*parts, "POS,0.00,0.00,0.00,50\r\n"]).encode()


def arduino_line(anchor: int, value: float) -> bytes:
    return f"from: {anchor:X}\t Range: {value:.2f} m\t RX power: -81.20 dBm\r\n".encode()


def node_frame3(device_s: float, ranges: dict[int, float], tag: int = 0) -> bytes:
    nodes = b"".join(
        bytes([1, anchor]) + round(1000 * value).to_bytes(3, "little", signed=True) + b"\xa0\xa0"
        for anchor, value in ranges.items()
    )
    fields = 22 + len(nodes), 2, tag, round(1000 * device_s), 0, 5000, len(ranges)
    frame = b"\x55\x05" + struct.pack("<HBBII4xHB", *fields) + nodes
    return frame + bytes([sum(frame) % 256])


class UdpDevice(Device):
    """Answers whoever last spoke to `port`. With `is_silent` it is as if out of range."""

    def __init__(self, port: int = 0) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", port))
        self._socket.settimeout(0.002)
        self.port, self.is_silent = self._socket.getsockname()[1], False
        self._peer: Any = None

    def read(self) -> bytes:
        with suppress(TimeoutError):
            data, self._peer = self._socket.recvfrom(2048)
            return data
        return b""

    def write(self, data: bytes) -> None:
        if self._peer and not self.is_silent:
            self._socket.sendto(data, self._peer)

    def close(self) -> None:
        self._socket.close()


class Crazyflie(UdpDevice):
    """With a Loco deck, for cflib's udp://. It plays from when UWB is first logged.

    `ports` has every CRTP port that was spoken to, and `changes` each parameter that was set.
    """

    def __init__(
        self, recording: Recording, anchors: Anchors, is_old: bool = False, port: int = 0
    ) -> None:
        super().__init__(port)
        self.uri, self.start = f"udp://127.0.0.1:{self.port}", np.inf
        self.ports, self.positions = set[int](), list[tuple[float, ...]]()
        self.changes: list[tuple[str, float]] = []
        self.parameters = {"locSrv.extPosStdDev": 0.01, "tdoa2.stddev": 0.15}
        self.parameters |= {} if is_old else {"loco.fwdToEstimator": 1}
        uwb, imu, self._anchors = recording.uwb, recording.imu, anchors
        self.mode = 1 if (uwb.id_a == NO_ANCHOR).all() else 2
        self._first_stamp, self._booted = uwb.t[0], time.time()
        self._series = {"loco.mode": (uwb.t[:0], uwb.t[:0])}
        for b in range(8):
            for name, a in (f"tdoa2.d{(b - 1) % 8}-{b}", (b - 1) % 8), (f"ranging.distance{b}", -1):
                rows = uwb[(uwb.id_a == a) & (uwb.id_b == b)]
                self._series[name] = rows.t, rows.value
        for column, axis in enumerate("xyz"):
            self._series[f"acc.{axis}"] = imu.t, imu.force[:, column] / 9.81
            self._series[f"gyro.{axis}"] = imu.t, np.degrees(imu.rate[:, column])
        flow, height, barometer = recording.flow, recording.height, recording.barometer
        self._series |= {
            "motion.deltaX": (flow.t, -4.88 * flow.rate[:, 1]),
            "motion.deltaY": (flow.t, -4.88 * flow.rate[:, 0]),
            "range.zrange": (height.t, 1000 * height.distance),
            "baro.asl": (barometer.t, barometer.altitude),
        }
        self._blocks: dict[int, list[str]] = {}
        self._due: dict[int, list[float]] = {}  # each running block's next time, and its period

    def step(self) -> None:
        if data := self.read():
            self.ports.add(data[0] >> 4)
            if (answer := self._answer(data[0] >> 4, data[0] & 3, data[1:])) is not None:
                self.write(data[:1] + answer)
        for block, times in self._due.items():
            if time.time() >= (t := times[0]):
                times[0] += times[1]
                values = [self._value(name, t) for name in self._blocks[block]]
                stamp = round(1000 * (t - self._booted)).to_bytes(3, "little")
                self.write(bytes([0x52, block]) + stamp + struct.pack(f"<{len(values)}f", *values))

    def _value(self, name: str, t: float) -> float:
        stamps, values = self._series[name]
        row = stamps.searchsorted(max(t - self.start, 0) + self._first_stamp, "right")
        return self.mode if name == "loco.mode" else values[max(row - 1, 0)] if len(values) else 0.0

    def _answer(self, port: int, channel: int, data: bytes) -> bytes | None:
        if (port, channel) == (6, 0):
            self.positions.append(struct.unpack("<3f", data))
            return None
        handlers: dict[tuple[int, int], Callable[[], bytes]] = {
            (15, 0): lambda: data,
            (15, 1): lambda: b"Bitcraze Crazyflie",
            (13, 1): lambda: bytes([0, 12]),
            (5, 0): lambda: _table(data, dict.fromkeys(self._series, 7)),
            (5, 1): lambda: self._log(data),
            (2, 0): lambda: _table(data, {n: 8 if "fwd" in n else 6 for n in self.parameters}),
            (2, 1): lambda: data[:2] + b"\0" + self._parameter(data[:2]),
            (2, 2): lambda: data[:2] + self._parameter(data),
            (4, 0): lambda: b"\1\1" if data[0] == 1 else struct.pack("<3BI8x", 2, 0, 0x13, 1 << 16),
            (4, 1): lambda: data[:5] + b"\0" + self._memory(*struct.unpack("<xIB", data)),
        }
        return handlers[port, channel]() if (port, channel) in handlers else None

    def _log(self, data: bytes) -> bytes:
        if data[0] == 5:
            self._due.clear()
        elif data[0] == 6:
            names = list(self._series)
            self._blocks[data[1]] = [names[i] for _, i in struct.iter_unpack("<BH", data[2:])]
        elif data[0] == 3:
            self._due[data[1]] = [time.time(), data[2] / 100]
            if self._blocks[data[1]][0].startswith(("tdoa2", "ranging")):
                self.start = min(self.start, time.time())
        return data[:2].ljust(2, b"\0") + b"\0"

    def _parameter(self, data: bytes) -> bytes:
        name = list(self.parameters)[int.from_bytes(data[:2], "little")]
        kind = "<B" if "fwd" in name else "<f"
        if data[2:]:
            self.parameters[name] = round(struct.unpack(kind, data[2:])[0], 4)
            self.changes.append((name, self.parameters[name]))
        return struct.pack(kind, self.parameters[name])

    def _memory(self, address: int, size: int) -> bytes:
        ids = self._anchors.ids.tolist()
        if address < 0x2000:
            return bytes([len(ids), *ids]).ljust(size, b"\0")
        return struct.pack("<3f?", *self._anchors.positions[ids.index(address // 256 - 32)], True)


def _table(request: bytes, types: dict[str, int]) -> bytes:
    if request[0] == 3:
        return struct.pack("<BHI", 3, len(types), zlib.crc32(repr(types).encode()))
    name = list(types)[int.from_bytes(request[1:3], "little")]
    return request[:3] + bytes([types[name]]) + name.replace(".", "\0").encode() + b"\0"


class Autopilot(UdpDevice):
    """PX4 or ArduPilot, for mavlink:udpout. It sends its IMU and its aids only once asked to.

    `heard` has the messages that it was sent, by type.
    """

    def __init__(self, imu: Imu, is_ardupilot: bool = False) -> None:
        from pymavlink.dialects.v20 import common

        super().__init__()
        self.address, self.start = f"mavlink:udpout:127.0.0.1:{self.port}", np.inf
        self.heard: dict[str, list[Any]] = {}
        self._imu, self._is_ardupilot, self._row = imu, is_ardupilot, 0
        self._codec, self._beat_at = common.MAVLink(self, 7, 1), 0.0
        self.reboot(uptime_s=100.0)

    def reboot(self, uptime_s: float = 0.0) -> None:
        self._booted, self.asked = time.time() - uptime_s, set[int]()

    def step(self) -> None:
        for message in self._codec.parse_buffer(self.read()) or []:
            self.heard.setdefault(message.get_type(), []).append(message)
            if message.get_type() == "COMMAND_LONG" and message.command == 511:
                self.asked.add(round(message.param1))
        now, t = time.time(), self._imu.t
        if now - self._beat_at > 0.25:
            self._beat_at = now
            self._codec.heartbeat_send(2, 3 if self._is_ardupilot else 12, 0, 0, 3)
            self._codec.timesync_send(0, round(1e9 * (now - self._booted)))
        while self._row < len(t) and (due := self.start + t[self._row] - t[0]) <= now:
            self._send_sensors(max(due - self._booted, 0.0))
            self._row += 1

    def _send_sensors(self, uptime_s: float) -> None:
        force, rate = (each[self._row] * (1, -1, -1) for each in (self._imu.force, self._imu.rate))
        if self._is_ardupilot and 27 in self.asked:
            counts = np.r_[force / 9.80665, rate] * 1000
            self._codec.raw_imu_send(round(1e6 * uptime_s), *map(round, counts), 0, 0, 0)
        elif not self._is_ardupilot and 105 in self.asked:
            self._codec.highres_imu_send(round(1e6 * uptime_s), *force, *rate, *[0.0] * 7, 63)
        if 106 in self.asked and not self._row % 2:  # forwards and to the right, or with no texture
            for angles, quality in ((-0.005, 0.01), 200), ((1.0, 1.0), 0):
                self._codec.optical_flow_rad_send(0, 0, 20_000, *angles, 0, 0, 0, 0, quality, 0, -1)
        if 29 in self.asked and not self._row % 10:
            self._codec.scaled_pressure_send(round(1e3 * uptime_s), 900.0, 0.0, 2000)
        if 132 in self.asked and not self._row % 5:
            for centimetres, orientation in (120, 25), (300, 0):  # down, and forward
                self._codec.distance_sensor_send(
                    round(1e3 * uptime_s), 5, 800, centimetres, 0, 0, orientation, 255
                )
