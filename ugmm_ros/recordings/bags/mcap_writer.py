"""Writing an indexed mcap file of ROS 2 messages. See mcap.dev/spec.

The `mcap` library takes longer to import than a flight's results take to write.
"""

from __future__ import annotations

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from struct import pack
from typing import IO

from ugmm_ros.recordings.bags import mcap_records as mcap
from ugmm_ros.recordings.messages.definitions import definition

_CHUNK_BYTES = 1 << 20


def write_mcap(
    file: IO[bytes], types: Mapping[str, str], messages: Iterable[tuple[int, int, bytes]]
) -> None:
    """`types` has each topic's. A message is its log time in nanoseconds, the number of its topic
    from 1, and its bytes."""
    schemas = list(dict.fromkeys(types.values()))
    plain = _sized("cdr") + _sized(_sized("offered_qos_profiles") + _sized(""))
    summary = {
        mcap.SCHEMA: b"".join(
            _record(
                mcap.SCHEMA, pack("<H", number), *map(_sized, (name, "ros2msg", definition(name)))
            )
            for number, name in enumerate(schemas, 1)
        ),
        mcap.CHANNEL: b"".join(
            _record(
                mcap.CHANNEL, pack("<2H", number, schemas.index(name) + 1), _sized(topic), plain
            )
            for number, (topic, name) in enumerate(types.items(), 1)
        ),
    }
    file.write(mcap.MAGIC + _record(mcap.HEADER, _sized("ros2"), _sized("ugmm_ros")))
    chunks = _Chunks(file, b"".join(summary.values()))
    for message in messages:
        chunks.add(*message)
    chunks.close()
    file.write(_record(mcap.DATA_END, bytes(4)))
    counts = chunks.counts.total(), len(schemas), len(types), 0, 0, len(chunks.index)
    span = min(chunks.ends, default=0), max(chunks.ends, default=0)
    summary[mcap.STATISTICS] = _record(
        mcap.STATISTICS, pack("<QH4I2Q", *counts, *span), _map(chunks.counts)
    )
    summary[mcap.CHUNK_INDEX] = b"".join(chunks.index)
    start, offsets = file.tell(), b""
    for opcode, records in summary.items():
        offsets += _record(mcap.SUMMARY_OFFSET, pack("<B2Q", opcode, file.tell(), len(records)))
        file.write(records)
    footer = _record(mcap.FOOTER, pack("<2QI", start, file.tell(), 0))[:-4]
    crc = zlib.crc32(b"".join([*summary.values(), offsets, footer]))
    file.write(offsets + footer + pack("<I", crc) + mcap.MAGIC)


class _Chunks:
    """Compresses messages, and notes where they went. The first chunk begins with `preamble`."""

    def __init__(self, file: IO[bytes], preamble: bytes) -> None:
        self.index: list[bytes] = []
        self.ends: list[int] = []  # each chunk's first and last time
        self.counts: Counter[int] = Counter()
        self._file, self._content = file, bytearray(preamble)
        self._places: dict[int, list[int]] = defaultdict(list)  # times and offsets in turn

    def add(self, log_time: int, channel: int, data: bytes) -> None:
        self._places[channel] += log_time, len(self._content)
        self._content += _record(mcap.MESSAGE, pack("<HI2Q", channel, 0, log_time, log_time), data)
        if len(self._content) > _CHUNK_BYTES:
            self.close()

    def close(self) -> None:
        """End the chunk that is open."""
        import zstandard

        if not self._places:
            return
        file, content, offsets = self._file, self._content, {}
        times = [time for places in self._places.values() for time in places[::2]]
        span, packed, start = (min(times), max(times)), zstandard.compress(content), file.tell()
        head = pack("<3QI", *span, len(content), zlib.crc32(content))
        size = file.write(
            _record(mcap.CHUNK, head, _sized("zstd"), pack("<Q", len(packed)), packed)
        )
        for channel, places in self._places.items():
            offsets[channel], entries = file.tell(), pack(f"<{len(places)}Q", *places)
            file.write(_record(mcap.MESSAGE_INDEX, pack("<H", channel), _sized(entries)))
            self.counts[channel] += len(places) // 2
        where = (
            pack("<4Q", *span, start, size),
            _map(offsets),
            pack("<Q", file.tell() - start - size),
        )
        sizes = pack("<2Q", len(packed), len(content))
        self.index.append(_record(mcap.CHUNK_INDEX, *where, _sized("zstd"), sizes))
        self.ends += span
        self._content = bytearray()
        self._places.clear()


def _record(opcode: int, *fields: bytes) -> bytes:
    body = b"".join(fields)
    return pack("<BQ", opcode, len(body)) + body


def _sized(field: str | bytes) -> bytes:
    data = field.encode() if isinstance(field, str) else field
    return pack("<I", len(data)) + data


def _map(by_channel: Mapping[int, int]) -> bytes:
    return _sized(b"".join(pack("<HQ", *entry) for entry in by_channel.items()))
