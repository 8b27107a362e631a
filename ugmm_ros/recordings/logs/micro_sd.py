"""The event logs of the Crazyflie's micro-SD deck."""

from __future__ import annotations

import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR, Floats, Uwb
from ugmm_ros.recordings.bags.damage import damage_warning
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.ids import as_ids
from ugmm_ros.recordings.logs.log import Log, imu_rows, pose_rows, tdoa_rows
from ugmm_ros.recordings.messages.crazyflie import (
    BAROMETER_VARIABLE,
    FLOW_VARIABLES,
    HEIGHT_VARIABLE,
    IMU_VARIABLES,
    crazyflie_barometer,
    crazyflie_flow,
    crazyflie_height,
)
from ugmm_ros.recordings.text_files.tum import POSE_COLUMNS

MICRO_SD_MAGIC = b"\xbc"
_STAMP_BY_VERSION = {1: ("I", 1e3), 2: ("Q", 1e6)}  # struct letter, ticks per second
_MAX_RECORD_GAP_S = 10.0
_MIN_RUN = 4  # records in a row that show where damage ends
_MAX_DAMAGED_BYTES = 1 << 20


def parse_micro_sd(data: bytes, name: str) -> Log:
    """A log of the micro-SD deck. Of a damaged one, every record that still makes sense."""
    log = _MicroSdLog(data)
    tdoa = tdoa_rows(log.values("estTDOA", ("idA", "idB", "distanceDiff")))
    t, ids, distance = log.values("estDistance", ("id", "distance")).T
    ranges = Uwb(t, t, np.full(len(t), NO_ANCHOR), as_ids(ids), distance)
    uwb = Uwb.concatenate([tdoa, ranges])
    if len(tdoa) and len(ranges):
        uwb = uwb[np.argsort(uwb.received, kind="stable")]
    stamps = {
        Topic(event.name, "micro-SD event", ""): log.records(event)[:, 0]
        for event in log.events.values()
        if event.offsets
    }
    poses = pose_rows(log.values("estPose", POSE_COLUMNS[1:]))
    imu = imu_rows(
        log.values("estGyroscope", IMU_VARIABLES[3:], or_any_event=True),
        log.values("estAcceleration", IMU_VARIABLES[:3], or_any_event=True),
    )
    flow = log.values("estFlow", FLOW_VARIABLES, or_any_event=True)
    height = log.values("estTOF", (HEIGHT_VARIABLE,), or_any_event=True)
    barometer = log.values("estBarometer", (BAROMETER_VARIABLE,), or_any_event=True)
    return Log(
        uwb,
        imu,
        poses,
        stamps,
        [] if log.is_whole else [damage_warning(name)],
        flow=crazyflie_flow(flow[:, 0], flow[:, 0], flow[:, 1:]),
        height=crazyflie_height(height[:, 0], height[:, 0], height[:, 1]),
        barometer=crazyflie_barometer(barometer[:, 0], barometer[:, 0], barometer[:, 1]),
    )


@dataclass(frozen=True)
class _Event:
    name: str
    variables: list[str]
    record: struct.Struct  # id, stamp, variables
    offsets: list[int] = field(default_factory=list)


class _MicroSdLog:
    """A header that declares the events, their records in order of time, and a CRC-32."""

    def __init__(self, data: bytes) -> None:
        self.is_whole = zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
        self._data = data[:-4] if self.is_whole else data
        self.events: dict[int, _Event] = {}
        self._at = len(MICRO_SD_MAGIC)
        try:
            self._read_header()
        except (struct.error, ValueError):
            raise InputError(
                "the header of this micro-SD log is cut short or damaged; copy it again"
            ) from None
        self._find_records()

    def values(self, name: str, variables: tuple[str, ...], or_any_event: bool = False) -> Floats:
        """The stamp in seconds and these variables, for each record of an event.

        A variable's group, as in locSrv.x, may be left out.
        """
        for event in sorted(self.events.values(), key=lambda event: event.name != name):
            places = {
                known_as: place
                for place, variable in reversed(list(enumerate(event.variables, 1)))
                for known_as in (variable, variable.rpartition(".")[2])
            }
            if (or_any_event or event.name == name) and event.offsets and {*variables} <= {*places}:
                return self.records(event)[:, [0, *[places[v] for v in variables]]]
        return np.empty((0, 1 + len(variables)))

    def records(self, event: _Event) -> Floats:
        """The stamp in seconds and all variables."""
        letters = event.record.format[1:].replace("l", "i").replace("L", "I")  # 4 bytes here
        layout = np.dtype([("", f"<{letter}") for letter in letters])
        count = len(self._data) - layout.itemsize + 1
        windows: Any = np.ndarray((count,), f"V{layout.itemsize}", self._data, strides=(1,))
        rows = windows[event.offsets].view(layout)
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            records = np.column_stack([rows[name].astype(float) for name in rows.dtype.names[1:]])
        records[:, 0] /= self._ticks_per_s
        return records

    def _read_header(self) -> None:
        version = self._next_count()
        if version not in _STAMP_BY_VERSION:
            raise InputError(f"micro-SD log version {version} is unknown; give version 1 or 2")
        stamp_letter, self._ticks_per_s = _STAMP_BY_VERSION[version]
        self._id_and_stamp = struct.Struct(f"<H{stamp_letter}")
        for _ in range(self._next_count()):
            number, name = self._next_count(), self._next_text()
            variables = [self._next_text() for _ in range(self._next_count())]
            if not all(re.fullmatch(r".*\([bBhHiIlLqQefd?]\)", v) for v in variables):
                raise ValueError("a variable has no type")
            record = struct.Struct(f"<H{stamp_letter}" + "".join(v[-2] for v in variables))
            self.events[number] = _Event(name, [v[:-3] for v in variables], record)

    def _next_count(self) -> int:
        self._at += 2
        return int(struct.unpack_from("<H", self._data, self._at - 2)[0])

    def _next_text(self) -> str:
        start, self._at = self._at, self._data.index(0, self._at) + 1
        return self._data[start : self._at - 1].decode(errors="replace")

    def _find_records(self) -> None:
        """Where the CRC fails, each record must be close in time to the one before it."""
        at = self._at
        while at < len(self._data):
            for event, start in self._run(at):
                event.offsets.append(start)
                at = start + event.record.size
            if at < len(self._data):
                self.is_whole = False
                places = range(at, min(len(self._data), at + _MAX_DAMAGED_BYTES))
                at = next(filter(self._starts_run, places), len(self._data))

    def _run(self, at: int) -> Iterator[tuple[_Event, int]]:
        """The event and place of each record from here on, until one makes no sense."""
        max_gap = math.inf if self.is_whole else _MAX_RECORD_GAP_S * self._ticks_per_s
        event, stamp = self._record(at)
        last_stamp = stamp
        while event and abs(stamp - last_stamp) <= max_gap:
            yield event, at
            at, last_stamp = at + event.record.size, stamp
            event, stamp = self._record(at)

    def _starts_run(self, at: int) -> bool:
        return len(list(islice(self._run(at), _MIN_RUN))) == _MIN_RUN

    def _record(self, at: int) -> tuple[_Event | None, int]:
        """The event and stamp of a record that starts here, is whole, and is not blank space."""
        if at + self._id_and_stamp.size > len(self._data):
            return None, 0
        number, stamp = self._id_and_stamp.unpack_from(self._data, at)
        if event := self.events.get(number):
            record = self._data[at : at + event.record.size]
            if len(record) == event.record.size and record.strip(record[:1]):
                return event, stamp
        return None, 0
