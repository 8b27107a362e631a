"""The records of an mcap file, and the messages in a chunk. See mcap.dev/spec."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ugmm_ros.measurements import Ints

MAGIC = b"\x89MCAP0\r\n"
HEADER, FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, MESSAGE_INDEX, CHUNK_INDEX = range(1, 9)
STATISTICS, SUMMARY_OFFSET, DATA_END = 11, 14, 15
HEAD_BYTES = 9  # of any record: its opcode and its size
MESSAGE_HEAD = np.dtype(
    [("op", "u1"), ("size", "<u8"), ("channel", "<u2"), ("", "<u4"), ("time", "<u8"), ("", "<u8")]
)
COMPRESSION_AT = 37  # in a chunk's record


class ChunkHead(NamedTuple):
    first_time: int
    last_time: int
    content_size: int
    crc: int
    compression: str
    data_at: int  # from the record's start
    size: int  # of the whole record


def chunk_head(head: bytes) -> ChunkHead | None:
    """If these bytes begin a chunk. Its two sizes must agree, which damage or chance never do."""
    if len(head) < COMPRESSION_AT + 12:
        return None
    size, first, last, content_size, crc = struct.unpack_from("<x4QI", head)
    compression, end = string_at(head, COMPRESSION_AT)
    if end + 8 > len(head) or not re.fullmatch("[a-z0-9]*", compression):
        return None
    if HEAD_BYTES + size != end + 8 + struct.unpack_from("<Q", head, end)[0]:
        return None
    return ChunkHead(first, last, content_size, crc, compression, end + 8, HEAD_BYTES + size)


def records(data: bytes, at: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The opcode, start and end of each record, for as long as they are whole."""
    while at + HEAD_BYTES <= end and data[at]:
        opcode, size = struct.unpack_from("<BQ", data, at)
        stop = at + HEAD_BYTES + size
        if stop > end or (opcode == MESSAGE and stop - at < MESSAGE_HEAD.itemsize):
            return
        yield opcode, at, stop
        at = stop


def split_chunk(content: bytes, hints: Ints) -> tuple[Ints, list[tuple[int, bytes]], bool]:
    """Where its messages begin, its other records, and whether it is records to its end.

    `hints` are the places that the index gives. They spare a walk from record to record, where
    they lead from one message to the next; what lies between them is walked.
    """
    hints = np.sort(hints[(hints >= 0) & (hints <= len(content) - MESSAGE_HEAD.itemsize)])
    heads = message_heads(content, hints)
    ends = hints + HEAD_BYTES + np.minimum(heads["size"], len(content)).astype(np.int64)
    starts, stops = np.r_[0, ends], np.r_[hints, len(content)]
    is_whole = bool(((heads["op"] == MESSAGE) & (ends - hints >= MESSAGE_HEAD.itemsize)).all())
    found, others = [], []
    for at, stop in np.column_stack([starts, stops])[starts != stops].tolist():
        reached = at
        for opcode, start, reached in records(content, at, stop):
            if opcode == MESSAGE:
                found.append(start)
            else:
                others.append((opcode, content[start + HEAD_BYTES : reached]))
        is_whole &= reached == stop
    if len(hints) and not is_whole:
        return split_chunk(content, hints[:0])
    return np.sort(np.r_[hints, np.array(found, np.int64)]), others, is_whole


def message_heads(content: bytes, offsets: Ints) -> np.ndarray:
    size = MESSAGE_HEAD.itemsize
    count = max(len(content) - size + 1, 0)
    windows: np.ndarray = np.ndarray((count,), f"V{size}", content, strides=(1,))
    return windows[offsets].view(MESSAGE_HEAD)


def string_at(body: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + int.from_bytes(body[at : at + 4], "little")
    return body[at + 4 : end].decode(errors="replace"), end


def by_channel(body: bytes, at: int) -> dict[int, int]:
    (size,) = struct.unpack_from("<I", body, at)
    return dict(struct.iter_unpack("<HQ", body[at + 4 : at + 4 + size]))
