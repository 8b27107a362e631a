"""Recordings that are not bags: Crazyflie micro-SD logs and UTIL's CSV."""

from __future__ import annotations

import math
import re
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID
from ugmm_ros.measurements import NO_ANCHOR, Floats, Ints, Odometry, Uwb
from ugmm_ros.recordings.bags.salvage import Topic, damage_warning
from ugmm_ros.recordings.messages.decoders import tdoa_ids
from ugmm_ros.recordings.text_files.table import parse_table
from ugmm_ros.recordings.text_files.tum import POSE_COLUMNS

MICRO_SD_MAGIC = b"\xbc"
UTIL_TDOA_COLUMNS = ("t_tdoa", "ida", "idb", "tdoa_meas")
_UTIL_POSE_COLUMNS = ("t_pose", *[f"pose_{name}" for name in POSE_COLUMNS[1:]])
_STAMP_BY_VERSION = {1: ("I", 1e3), 2: ("Q", 1e6)}  # struct letter, ticks per second
_MAX_RECORD_GAP_S = 10.0
_MIN_RUN = 4  # records in a row that show where damage ends
_MAX_DAMAGED_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class Log:
    """A file of named streams. `poses` are those of a motion capture, not odometry."""

    uwb: Uwb
    poses: Odometry
    stamps: dict[Topic, Floats]
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    @property
    def topics(self) -> Counter[Topic]:
        return Counter({topic: len(t) for topic, t in self.stamps.items()})

    def arrivals(self) -> dict[Topic, Floats]:
        return self.stamps


def parse_util_csv(text: str) -> Log:
    """The streams stand side by side, padded with blanks, so each has rows of its own."""
    columns = parse_table(text, UTIL_TDOA_COLUMNS, _UTIL_POSE_COLUMNS, padded=True)

    def stream(names: tuple[str, ...]) -> Floats:
        if not set(names) <= set(columns):
            return np.empty((0, len(names)))
        rows = np.column_stack([columns[name] for name in names])
        return rows[~np.isnan(rows).all(axis=1)]

    tdoa, poses = stream(UTIL_TDOA_COLUMNS), stream(_UTIL_POSE_COLUMNS)
    stamped = np.isfinite(tdoa[:, 0])
    dropped = +Counter({"uwb undecodable": int((~stamped).sum())})
    stamps = {
        Topic("tdoa", "CSV columns", ""): tdoa[:, 0],
        Topic("pose", "CSV columns", ""): poses[:, 0],
    }
    return Log(_tdoa(tdoa[stamped]), _poses(poses), stamps, dropped=dropped)


def parse_micro_sd(data: bytes, name: str) -> Log:
    """A log of the micro-SD deck. Of a damaged one, every record that still makes sense."""
    log = _MicroSdLog(data)
    tdoa = _tdoa(log.values("estTDOA", ("idA", "idB", "distanceDiff")))
    t, ids, distance = log.values("estDistance", ("id", "distance")).T
    ranges = Uwb(t, t, np.full(len(t), NO_ANCHOR), _ids(ids), distance)
    uwb = Uwb.concatenate([tdoa, ranges])
    if len(tdoa) and len(ranges):
        uwb = uwb[np.argsort(uwb.received, kind="stable")]
    stamps = {
        Topic(event.name, "micro-SD event", ""): log.values(event.name, ())[:, 0]
        for event in log.events.values()
        if event.offsets
    }
    poses = _poses(log.values("estPose", POSE_COLUMNS[1:]))
    return Log(uwb, poses, stamps, [] if log.is_whole else [damage_warning(name)])


@dataclass(frozen=True)
class _Event:
    name: str
    variables: list[str]  # without their group: "x" for locSrv.x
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

    def values(self, name: str, variables: tuple[str, ...]) -> Floats:
        """The stamp in seconds and these variables, one row for each record of an event."""
        for event in self.events.values():
            if event.name == name and event.offsets and set(variables) <= set(event.variables):
                records = np.array(
                    [event.record.unpack_from(self._data, at) for at in event.offsets], float
                )
                records[:, 1] /= self._ticks_per_s
                return records[:, [1, *[2 + event.variables.index(v) for v in variables]]]
        return np.empty((0, 1 + len(variables)))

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
            self.events[number] = _Event(
                name, [v[:-3].rpartition(".")[2] for v in variables], record
            )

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


def _tdoa(rows: Floats) -> Uwb:
    t, id_a, id_b, value = rows.T
    return Uwb(t, t, tdoa_ids(_ids(id_a)), _ids(id_b), value)


def _poses(rows: Floats) -> Odometry:
    return Odometry.from_poses(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def _ids(values: Floats) -> Ints:
    """What is no whole number becomes an id that no anchor has."""
    whole = (np.abs(values) <= MAX_ANCHOR_ID) & (values == np.floor(values))
    return np.where(whole, values, NO_ANCHOR - 1).astype(np.int64)
