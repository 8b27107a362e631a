"""Reading a whole mcap file by its index, a chunk's messages at once. See mcap.dev/spec.

The libraries take several times as long. Whatever is amiss
raises, and leaves the file to `salvage`.
"""

from __future__ import annotations

import mmap
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from typing import IO

import numpy as np

from ugmm_ros.limits import MAX_LOG_BYTES
from ugmm_ros.measurements import Ints
from ugmm_ros.recordings.bags.salvage import (
    DamagedFileError,
    McapChannels,
    Topic,
    decompress,
    mcap_records,
    mcap_string,
)

_FOOTER, _MESSAGE, _CHUNK_INDEX, _STATISTICS = 2, 5, 8, 11
_FOOTER_BYTES = 37  # with the magic that ends the file
_MESSAGE_HEAD = np.dtype("u1, <u8, <u2, <u4, <u8, <u8")  # opcode, size, channel, number, times


class McapIndex:
    """`counts` has the number of messages of each topic."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._topics = McapChannels()
        self._chunks: list[tuple[int, int, dict[int, int]]] = []
        self.counts: Counter[Topic] = Counter()
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            opcode, _, summary = struct.unpack_from("<BQQ", data, len(data) - _FOOTER_BYTES)
            if opcode != _FOOTER or not summary:
                raise DamagedFileError
            records = [(opcode, body) for opcode, body, _ in mcap_records(data, summary)]
        counts: dict[int, int] = {}
        for opcode, body in sorted(records, key=lambda record: record[0]):
            self._topics.enter(opcode, body)
            if opcode == _CHUNK_INDEX:
                start, size = struct.unpack_from("<2Q", body, 16)
                self._chunks.append((start, size, _by_channel(body, 32)))
            elif opcode == _STATISTICS:
                counts = _by_channel(body, 42)
        for channel, topic in self._topics.items():
            self.counts[topic] += counts.pop(channel, 0)
        if counts:
            raise DamagedFileError
        self._chunks.sort(key=lambda chunk: chunk[0])

    def batches(self, topics: Collection[Topic]) -> Iterator[tuple[Topic, list[bytes], list[int]]]:
        """Each chunk's messages on each of these topics, and their log times in nanoseconds."""
        for start, size, indices in self._chunks:
            wanted = {c: at for c, at in indices.items() if self._topics[c] in topics}
            content = self._content(start, size) if wanted else b""
            for channel, at in wanted.items():
                (length,) = struct.unpack("<11xI", self._read(at, 15))
                offsets = np.frombuffer(self._read(at + 15, length), "<i8")[1::2]
                if len(offsets):
                    yield self._topics[channel], *_messages(content, np.sort(offsets), channel)

    def _content(self, start: int, size: int) -> bytes:
        record = self._read(start, size)
        length, crc = struct.unpack_from("<QI", record, 25)
        compression, end = mcap_string(record, 37)
        content = decompress(record[end + 8 :], compression)
        if len(content) != length or (crc and crc != zlib.crc32(content)):
            raise DamagedFileError
        return content

    def _read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(min(size, MAX_LOG_BYTES))


def _by_channel(body: bytes, at: int) -> dict[int, int]:
    (size,) = struct.unpack_from("<I", body, at)
    return dict(struct.iter_unpack("<HQ", body[at + 4 : at + 4 + size]))


def _messages(content: bytes, offsets: Ints, channel: int) -> tuple[list[bytes], list[int]]:
    size = _MESSAGE_HEAD.itemsize
    windows: np.ndarray = np.ndarray((len(content) - size + 1,), f"V{size}", content, strides=(1,))
    heads = windows[offsets].view(_MESSAGE_HEAD)
    starts, ends = offsets + size, offsets + 9 + heads["f1"].astype(np.int64)
    is_sound = (heads["f0"] == _MESSAGE) & (heads["f2"] == channel) & (ends <= len(content))
    if not (is_sound & (starts <= ends)).all():
        raise DamagedFileError
    raw = [content[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    return raw, heads["f4"].tolist()
