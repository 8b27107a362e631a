"""Reading bag files from the front without their index, which a power loss leaves unwritten.

Each scanner yields every message that it can, then raises if the file was cut short or damaged.
"""

from __future__ import annotations

import bz2
import io
import mmap
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from ugmm_ros.limits import MAX_LOG_BYTES

_BLOCK_BYTES = 1 << 16
_MIN_BLANK_BYTES = 1024  # more zeros than end any message of ours


class Topic(NamedTuple):
    name: str
    type: str
    encoding: str  # "cdr", "ros1", or one that we cannot decode


Messages: TypeAlias = Iterator[tuple[Topic, int, bytes]]
"""Each message's topic, log time in nanoseconds, and serialized bytes."""

_Bytes: TypeAlias = bytes | mmap.mmap


class DamagedFileError(Exception):
    """Part of the file could not be read."""


def damage_warning(file_name: str) -> str:
    return f"{file_name} is cut short or damaged; all that is readable was used"


def decompressed_blocks(file: IO[bytes], compression: str) -> Iterator[bytes]:
    """The content of a compressed stream, as far as it is whole."""
    import lz4.frame
    import zstandard

    stream: Any
    if compression == "zstd":
        stream = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    else:
        stream = (lz4.frame.open if compression == "lz4" else bz2.open)(file, "rb")
    with suppress(EOFError, OSError, RuntimeError, zstandard.ZstdError):
        while block := stream.read1(_BLOCK_BYTES):
            yield block


def decompress(data: bytes, compression: str) -> bytes:
    """As much of a chunk as can be had."""
    if compression in ("", "none"):
        return data
    blocks, size = [], 0
    for block in decompressed_blocks(io.BytesIO(data), compression):
        blocks.append(block)
        if (size := size + len(block)) > MAX_LOG_BYTES:
            break
    return b"".join(blocks)


@contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    """The file, less the blank space that a power loss can leave where data was to go."""
    with path.open("rb") as file:
        size = end = path.stat().st_size
        while end:
            start = file.seek(max(0, end - _BLOCK_BYTES))
            end = start + len(file.read(end - start).rstrip(b"\0"))
            if end > start:
                break
        length = end if size - end >= _MIN_BLANK_BYTES else size
        with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ) as data:
            yield data


def ros2_name(type_name: str) -> str:
    return type_name.replace("/", "/msg/") if type_name.count("/") == 1 else type_name


class McapChannels(dict[int, Topic]):
    """The topics of an mcap file by channel, as far as its records have been entered."""

    def __init__(self) -> None:
        self._types: dict[bytes, str] = {}

    def enter(self, opcode: int, body: bytes) -> None:
        schema, channel = 3, 4
        if opcode == schema:
            self._types[body[:2]] = ros2_name(mcap_string(body, 2)[0])
        elif opcode == channel:
            name, end = mcap_string(body, 4)
            topic = Topic(name, self._types.get(body[2:4], ""), mcap_string(body, end)[0])
            self[int.from_bytes(body[:2], "little")] = topic


def scan_mcap(path: Path) -> Messages:
    """See mcap.dev/spec. Unlike the `mcap` library, this reads into a chunk that is cut off."""
    message, topics, orphans = 5, McapChannels(), False
    with _mapped(path) as data:
        for opcode, body in _mcap_unchunked(data):
            if opcode != message:
                topics.enter(opcode, body)
                continue
            number, _, log_time = struct.unpack_from("<HIQ", body)
            if number in topics:
                yield topics[number], log_time, body[22:]
            else:
                orphans = True
        if orphans:
            raise DamagedFileError


def _mcap_unchunked(data: _Bytes) -> Iterator[tuple[int, bytes]]:
    """The whole records of a file, with those in chunks in their place."""
    footer, chunk = 2, 6
    damaged, opcode = False, 0
    for opcode, body, whole in mcap_records(data, 8):
        if opcode == chunk:
            size, crc = struct.unpack_from("<QI", body, 16)
            compression, end = mcap_string(body, 28)
            content = decompress(body[end + 8 :], compression)
            damaged |= len(content) != size
            if len(content) == size and crc and crc != zlib.crc32(content):
                damaged = True
                continue
            yield from ((op, inner) for op, inner, ok in mcap_records(content, 0) if ok)
        elif opcode == footer:
            break
        elif whole:
            yield opcode, body
    if damaged or opcode != footer:
        raise DamagedFileError


def mcap_records(data: _Bytes, at: int) -> Iterator[tuple[int, bytes, bool]]:
    while at + 9 <= len(data) and data[at]:
        opcode, size = struct.unpack_from("<BQ", data, at)
        at += 9 + size
        yield opcode, data[at - size : min(at, at - size + MAX_LOG_BYTES)], at <= len(data)


def mcap_string(body: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + struct.unpack_from("<I", body, at)[0]
    return body[at + 4 : end].decode(errors="replace"), end


def scan_ros1(path: Path) -> Messages:
    """See wiki.ros.org/Bags/Format/2.0. `rosbags` reads every whole ROS 1 bag; this the rest."""
    message, connection = b"\x02", b"\x07"
    topics: dict[bytes, Topic] = {}
    with _mapped(path) as data:
        for header, body in _ros1_records(data, len(b"#ROSBAG V2.0\n")):
            if header[b"op"] == connection:
                type_name = ros2_name(_ros1_fields(body)[b"type"].decode())
                topics[header[b"conn"]] = Topic(header[b"topic"].decode(), type_name, "ros1")
            elif header[b"op"] == message and header[b"conn"] in topics:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield topics[header[b"conn"]], seconds * 10**9 + nanoseconds, body
    raise DamagedFileError


def _ros1_records(data: _Bytes, at: int) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """The whole records, with those in chunks in their place."""
    with suppress(struct.error, KeyError):
        while at < len(data):
            header_end = at + 4 + struct.unpack_from("<I", data, at)[0]
            (size,) = struct.unpack_from("<I", data, header_end)
            header = _ros1_fields(data[at + 4 : header_end])
            start = header_end + 4
            at = start + size
            if header[b"op"] == b"\x05":
                at = at if size else len(data)  # the recorder had not closed this chunk
                content = decompress(data[start:at], header[b"compression"].decode())
                yield from _ros1_records(content, 0)
            elif at <= len(data):
                yield header, data[start:at]


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(data) and (size := struct.unpack_from("<I", data, at)[0]):
        name, _, value = data[at + 4 : at + 4 + size].partition(b"=")
        fields[name] = value
        at += 4 + size
    return fields


def scan_sqlite(path: Path) -> Messages:
    """See sqlite.org/fileformat.html.

    SQLite reaches rows through tree pages that are written late, so it may find none in a
    file that is cut short. This takes the rows from the leaf pages, and knows the tables of
    topics and messages by their columns.
    """
    topics: dict[int, Topic] = {}
    with _mapped(path) as data:
        for row_id, values in _sqlite_rows(data, containing=b"cdr"):
            match values:
                case [None, str(name), str(type_name), "cdr"]:
                    topics[row_id] = Topic(name, type_name, "cdr")
        for _, values in _sqlite_rows(data):
            match values:
                case [None, int(topic), int(log_time), bytes(raw)] if topic in topics:
                    yield topics[topic], log_time, raw
    raise DamagedFileError


def _sqlite_rows(data: _Bytes, containing: bytes = b"") -> Iterator[tuple[int, list[Any]]]:
    table_leaf = 13
    (size,) = struct.unpack_from(">H", data, 16)
    page_size = size if size >= 512 else 65536
    for start in range(page_size, len(data) - page_size + 1, page_size):
        page = data[start : start + page_size]
        if page[0] == table_leaf and containing in page:
            with suppress(struct.error):
                (count,) = struct.unpack_from(">H", page, 3)
                for at in struct.unpack_from(f">{count}H", page, 8):
                    with suppress(IndexError):
                        yield _sqlite_row(page, at)


def _sqlite_row(page: bytes, at: int) -> tuple[int, list[Any]]:
    """The row's id and first four values. Only long ones, which we never use, leave the page."""
    _, at = _varint(page, at)
    row_id, start = _varint(page, at)
    header_size, at = _varint(page, start)
    header_end = value_at = start + header_size
    values: list[Any] = []
    while at < header_end and len(values) < 4:
        kind, at = _varint(page, at)
        size = (kind - 12) // 2 if kind >= 12 else (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)[kind]
        raw = page[value_at : value_at + size]
        value_at += size
        if kind >= 12:
            values.append(raw.decode(errors="replace") if kind % 2 else raw)
        else:
            values.append({0: None, 9: 1}.get(kind, int.from_bytes(raw, "big", signed=True)))
    return row_id, values


def _varint(page: bytes, at: int) -> tuple[int, int]:
    value = 0
    while page[at] >= 128:
        value = value << 7 | page[at] & 127
        at += 1
    return value << 7 | page[at], at + 1
