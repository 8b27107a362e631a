"""Reading a ROS 1 bag without its index, where `rosbags` gives up.

See wiki.ros.org/Bags/Format/2.0. Chunks are searched for, so each stands or falls by itself.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from ugmm_ros.recordings.bags.damage import Losses
from ugmm_ros.recordings.bags.salvage import Bytes, Messages, Topic, decompress, mapped, ros2_name

_Record: TypeAlias = tuple[dict[bytes, bytes], int, int]  # its header, and the span of its data
_MESSAGE, _INDEX, _CHUNK, _CONNECTION = b"\2", b"\4", b"\5", b"\7"
_MAX_HEADER_BYTES = 1 << 16


def scan_ros1(path: Path, losses: Losses) -> Messages:
    topics: dict[bytes, Topic] = {}
    with mapped(path) as data:
        chunks = list(_search(data, _CHUNK))
        index = list(_search(data, _CONNECTION, chunks[-1][1][2] if chunks else 0))
        for _, (header, start, end) in index:  # the chunk that defined a topic may be lost
            _define(topics, header, data[start:end])
        expected = next((end for *_, end in _records(data, len(b"#ROSBAG V2.0\n"))), 0)
        for at, chunk in chunks:
            if at != expected:
                losses.skip()
            yield from _messages(data, chunk, topics, losses)
            expected = chunk[2]
            for header, _, end in _records(data, expected):
                if header[b"op"] != _INDEX:
                    break
                expected = end
        if not index or index[0][0] != expected:
            losses.skip()


def _messages(data: Bytes, chunk: _Record, topics: dict[bytes, Topic], losses: Losses) -> Messages:
    """With no compression whose checksum could fail, what comes before any damage stands."""
    header, start, end = chunk
    is_open = end == start or end > len(data)  # the recorder had not closed it
    compression = header.get(b"compression", b"").decode(errors="replace")
    content, is_sound = decompress(data[start : None if is_open else end], compression)
    records = [record for record in _records(content, 0) if record[2] <= len(content)]
    is_sound &= bool(records) and records[-1][2] == len(content)
    usable = len(records) if is_sound or is_open else (len(records) - 1) * (compression == "none")
    for number, (header, start, end) in enumerate(records):
        if header[b"op"] == _CONNECTION:
            _define(topics, header, content[start:end])
        elif header[b"op"] == _MESSAGE and number < usable:
            if header.get(b"conn") in topics and len(header.get(b"time", b"")) == 8:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield topics[header[b"conn"]], seconds * 10**9 + nanoseconds, content[start:end]
            else:
                losses.skip()
    if not is_sound:
        losses.skip()


def _define(topics: dict[bytes, Topic], header: dict[bytes, bytes], body: bytes) -> None:
    with suppress(KeyError, ValueError, struct.error):
        type_name = ros2_name(_fields(body)[b"type"].decode())
        topics.setdefault(header[b"conn"], Topic(header[b"topic"].decode(), type_name, "ros1"))


def _records(data: Bytes, at: int) -> Iterator[_Record]:
    """For as long as their headers are sound."""
    with suppress(struct.error):
        while (size := struct.unpack_from("<I", data, at)[0]) < _MAX_HEADER_BYTES:
            header, start = _fields(data[at + 4 : at + 4 + size]), at + size + 8
            at = start + struct.unpack_from("<I", data, start - 4)[0]
            if b"op" not in header:
                return
            yield header, start, at


def _search(data: Bytes, op: bytes, at: int = 0) -> Iterator[tuple[int, _Record]]:
    """The records of one kind, and where each begins. Any of its fields may come first."""
    field = b"\4\0\0\0op=" + op
    first_field = re.compile(rb"(?s)(?=..\0\0..\0\0(?:op|compression|size|conn|topic)=)")
    while (found := data.find(field, at)) >= 0:
        before, at = max(found - 300, at), found + len(field)
        for match in first_field.finditer(data[before:at]):
            record = next(_records(data, start := before + match.start()), None)
            if record and record[0][b"op"] == op and record[1] > found and len(record[0]) == 3:
                yield start, record
                break


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(data) and (size := struct.unpack_from("<I", data, at)[0]):
        name, _, value = data[at + 4 : at + 4 + size].partition(b"=")
        fields[name] = value
        at += 4 + size
    return fields
