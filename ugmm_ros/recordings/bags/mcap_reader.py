"""Reading an mcap file, whole or damaged, a chunk's messages at once.

Chunks are found by walking the file, and each stands or falls by itself. The index only saves
time, so damage to it loses nothing. The `mcap` and `rosbags` libraries take seven times as long,
and stop at the first damage.
"""

from __future__ import annotations

import mmap
import re
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import IO, TypeAlias

import numpy as np

from ugmm_ros.limits import MAX_LOG_BYTES
from ugmm_ros.measurements import Ints
from ugmm_ros.recordings.bags import mcap_records as mcap
from ugmm_ros.recordings.bags.damage import Losses
from ugmm_ros.recordings.bags.mcap_records import HEAD_BYTES, ChunkHead, string_at
from ugmm_ros.recordings.bags.salvage import Parts, Topic, data_end, decompress, ros2_name

_FOOTER_BYTES = 37  # with the magic that ends the file
_PEEK_BYTES = 64
_RUN_BYTES = 1 << 20  # of records outside chunks that are taken at once
_CHUNK_START = rb"(?s)\x06(?=.{5}\x00{3}.{28}(?:\x04\x00{3}zstd|\x03\x00{3}lz4|\x00{4}))"
_MESSAGE_START = rb"(?s)\x05(?=.{4}\x00{4})"
_NO_HINTS = np.empty(0, np.int64)

_Content: TypeAlias = tuple[bytes, Ints]
"""Some records, and where the messages among them begin."""


class McapReader:
    """`counts` has the number of messages of each topic, if there is an index to be trusted."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._end = file, data_end(file)
        self._types: dict[bytes, str] = {}
        self._topics: dict[int, Topic] = {}
        self._listed: dict[int, Collection[int]] = {}  # the channels of the chunk at each place
        self._defined: set[int] = set()
        self._is_chunked = False
        self.counts: Counter[Topic] = Counter()
        with suppress(struct.error, KeyError):
            self._read_summary()

    def parts(self, topics: Collection[Topic] | None, losses: Losses) -> Parts:
        """The messages of these topics, or of all."""
        wanted = None
        if topics is not None and self.counts:
            wanted = {channel for channel, topic in self._topics.items() if topic in topics}
        for content, offsets in self._contents(wanted, losses):
            heads = mcap.message_heads(content, offsets)
            starts = offsets + mcap.MESSAGE_HEAD.itemsize
            ends = offsets + HEAD_BYTES + heads["size"].astype(np.int64)
            channels = heads["channel"]
            for channel in np.flatnonzero(np.bincount(channels)).tolist():
                if (topic := self._topics.get(channel)) is None:
                    losses.skip()
                elif topics is None or topic in topics:
                    own = channels == channel
                    places = zip(starts[own].tolist(), ends[own].tolist(), strict=True)
                    yield topic, [content[a:b] for a, b in places], heads["time"][own].tolist()
            if len(heads) and int(channels[0]) in self._topics:
                losses.read(int(heads["time"][0]), int(heads["time"].max()))
        if self._read(self._end - len(mcap.MAGIC), len(mcap.MAGIC)) != mcap.MAGIC:
            losses.is_damaged = True

    def _read_summary(self) -> None:
        footer = self._read(max(self._end - _FOOTER_BYTES, 0), _FOOTER_BYTES)
        opcode, _, start, _, crc = struct.unpack_from("<B3QI", footer)
        if opcode != mcap.FOOTER or not 0 < start < self._end:
            return
        summary = self._read(start, self._end - start - len(mcap.MAGIC) - 4)
        if crc and crc != zlib.crc32(summary):
            return
        counts, total = {}, -1
        for opcode, at, end in sorted(mcap.records(summary, 0, len(summary))):
            self._define(opcode, body := summary[at + HEAD_BYTES : end])
            if opcode == mcap.CHUNK_INDEX:
                self._listed[struct.unpack_from("<16xQ", body)[0]] = mcap.by_channel(body, 32)
            elif opcode == mcap.STATISTICS:
                total, counts = struct.unpack_from("<Q", body)[0], mcap.by_channel(body, 42)
        self._is_chunked = bool(self._listed)
        used = {channel for channel, count in counts.items() if count}
        is_sound = sum(counts.values()) == total and used <= set(self._topics)
        if is_sound and (crc or self._agrees_with_the_data(used)):
            for channel, topic in self._topics.items():
                self.counts[topic] += counts.get(channel, 0)

    def _agrees_with_the_data(self, channels: set[int]) -> bool:
        """A summary with no checksum is checked against the channels' first definitions."""
        listed, self._defined = dict(self._topics), set()
        for _ in self._contents(channels, Losses()):
            channels -= self._defined
            if not channels:
                break
        return all(self._topics[channel] == topic for channel, topic in listed.items())

    def _define(self, opcode: int, body: bytes, is_sound: bool = True) -> None:
        """What comes from a damaged chunk serves only where nothing better is known."""
        if opcode == mcap.SCHEMA and (is_sound or body[:2] not in self._types):
            self._types[body[:2]] = ros2_name(string_at(body, 2)[0])
        channel = int.from_bytes(body[:2], "little")
        if opcode == mcap.CHANNEL and (is_sound or channel not in self._topics):
            name, end = string_at(body, 4)
            topic = Topic(name, self._types.get(body[2:4], ""), string_at(body, end)[0])
            if not self.counts or channel not in self._topics:
                self._topics[channel] = topic
            self._defined.add(channel)

    def _contents(self, wanted: set[int] | None, losses: Losses) -> Iterator[_Content]:
        """Of each chunk that may hold the wanted channels, and of the records between chunks."""
        at = resume = len(mcap.MAGIC)
        while at < self._end:
            head = self._read(at, _PEEK_BYTES)
            if chunk := mcap.chunk_head(head):
                self._is_chunked, resume = True, at + 1
                indices, after = self._message_indices(at + chunk.size)
                channels = {*indices, *self._listed.get(at, ())}
                if wanted is None or not indices or channels & wanted:
                    hints = np.concatenate([_NO_HINTS, *indices.values()])
                    yield from self._chunk(at, chunk, hints, losses)
                else:
                    losses.read(chunk.first_time, chunk.last_time)
                at = after
            elif _ends_the_data(head):
                return
            elif run := self._run(at):
                content, offsets, size = run
                resume = at + int(offsets[-1]) + 1 if len(offsets) else resume
                yield content, offsets
                at += size
            else:
                losses.skip()
                at = self._next_start(resume)
                resume = at + 1
        losses.skip()

    def _message_indices(self, at: int) -> tuple[dict[int, Ints], int]:
        """The places that the records after a chunk give for each channel, and where they end."""
        indices = {}
        while len(head := self._read(at, 15)) == 15:
            size, channel, length = struct.unpack("<xQHI", head)
            if size != length + 6 or length % 16:  # an opcode can turn into a message's by one bit
                break
            if len(entries := self._read(at + 15, length)) == length:
                indices[channel] = np.frombuffer(entries, "<i8")[1::2]
            at += HEAD_BYTES + size
        return indices, at

    def _chunk(self, at: int, head: ChunkHead, hints: Ints, losses: Losses) -> Iterator[_Content]:
        data = self._read(at + head.data_at, head.size - head.data_at)
        content, is_sound = decompress(data, head.compression)
        is_sound &= len(content) == head.content_size
        is_sound &= not head.crc or head.crc == zlib.crc32(content)
        offsets, others, is_whole = mcap.split_chunk(content, hints if is_sound else _NO_HINTS)
        is_cut = at + head.size > self._end
        for opcode, body in others:
            self._define(opcode, body, is_sound and is_whole)
        if not (is_cut or (is_sound and is_whole)):
            # With no checksum or compression to fail, what comes before the damage stands.
            if not (head.crc or head.compression):
                yield content, offsets[:-1]
            losses.skip()
            return
        if len(hints) and not np.array_equal(np.sort(hints), offsets):
            losses.is_damaged = True
        yield content, offsets

    def _run(self, at: int) -> tuple[bytes, Ints, int] | None:
        """Records that are in no chunk, and their size. A sound head must follow a message."""
        if (size := self._size(self._read(at, _PEEK_BYTES))) is None or at + size > self._end:
            return None
        ahead = 0 if self._is_chunked else _RUN_BYTES
        if not mcap.SCHEMA <= self._read(at, 1)[0] <= mcap.MESSAGE:
            return b"", _NO_HINTS, size
        content, offsets, reached = self._read(at, size + ahead + _PEEK_BYTES), [], 0
        for opcode, start, end in mcap.records(content, 0, min(len(content), size + ahead)):
            following = content[end : end + _PEEK_BYTES]
            is_last = len(following) < _PEEK_BYTES
            is_vouched = is_last or opcode != mcap.MESSAGE or self._size(following)
            if not (mcap.SCHEMA <= opcode <= mcap.MESSAGE and is_vouched):
                break
            if opcode == mcap.MESSAGE:
                offsets.append(start)
            else:
                self._define(opcode, content[start + HEAD_BYTES : end])
            reached = end
        return (content, np.array(offsets, np.int64), reached) if reached else None

    def _size(self, head: bytes) -> int | None:
        """Of the record that begins so, unless none can."""
        size = int.from_bytes(head[1:HEAD_BYTES], "little")
        is_known = len(head) >= HEAD_BYTES and (0 < head[0] <= mcap.DATA_END or head[0] >= 0x80)
        if not is_known or size >> 40 or (head[0] == mcap.CHUNK and not mcap.chunk_head(head)):
            return None
        return HEAD_BYTES + size

    def _next_start(self, at: int) -> int:
        """After damage: the next chunk or, in a file that has none, the next of some messages."""
        with mmap.mmap(self._file.fileno(), self._end, access=mmap.ACCESS_READ) as data:
            place = at
            while match := re.compile(_CHUNK_START).search(data, place):
                if mcap.chunk_head(data[match.start() : match.start() + _PEEK_BYTES]):
                    return match.start()
                place = match.end()
            while not self._is_chunked and (match := re.compile(_MESSAGE_START).search(data, at)):
                start, at = match.span()
                channel = int.from_bytes(data[at + 8 : at + 10], "little")
                if channel in self._topics and (run := self._run(start)) and len(run[1]) > 2:
                    return start
        return self._end

    def _read(self, at: int, size: int) -> bytes:
        if not 0 <= at < self._end:
            return b""
        self._file.seek(at)
        return self._file.read(min(size, self._end - at, MAX_LOG_BYTES))


def _ends_the_data(head: bytes) -> bool:
    ends = struct.pack("<BQ", mcap.DATA_END, 4), struct.pack("<BQ", mcap.FOOTER, 20)
    return head.startswith(ends)
