"""Reading a sqlite3 bag from the front, where `rosbags` gives up."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ugmm_ros.recordings.bags.damage import Losses
from ugmm_ros.recordings.bags.salvage import Bytes, Messages, Topic, mapped


def scan_sqlite(path: Path, losses: Losses) -> Messages:
    """See sqlite.org/fileformat.html.

    SQLite reaches rows through tree pages that are written late, so it may find none in a
    file that is cut short. This takes the rows from the leaf pages, and knows the tables of
    topics and messages by their columns.
    """
    topics: dict[int, Topic] = {}
    with mapped(path) as data:
        for row_id, values in _sqlite_rows(data, containing=b"cdr"):
            match values:
                case [None, str(name), str(type_name), "cdr"]:
                    topics[row_id] = Topic(name, type_name, "cdr")
        expected = 1
        for row_id, values in _sqlite_rows(data):
            match values:
                case [None, int(topic), int(log_time), bytes(raw)] if topic in topics:
                    if row_id != expected:
                        losses.skip()
                    expected = row_id + 1
                    yield topics[topic], log_time, raw
        if struct.unpack_from(">I", data, 28)[0] * _page_size(data) != len(data):
            losses.skip()


def _page_size(data: Bytes) -> int:
    (size,) = struct.unpack_from(">H", data, 16)
    return 65536 if size == 1 else size if size >= 512 else 4096


def _sqlite_rows(data: Bytes, containing: bytes = b"") -> Iterator[tuple[int, list[Any]]]:
    table_leaf, page_size = 13, _page_size(data)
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
