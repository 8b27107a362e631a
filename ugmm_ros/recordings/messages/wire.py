"""Serialized ROS messages: reading many of one type at once, and writing one."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ugmm_ros.measurements import Bools, Floats, Ints

_MAX_PADDING_BYTES = 7  # that a middleware may add to a message


class MessageCursor:
    """Steps through the same field of every message, in CDR or in ROS 1's serialization.

    Reading past a message's end gives arbitrary values; `intact` tells which to keep.
    """

    def __init__(self, raw: Sequence[bytes], ros1: bool = False) -> None:
        sizes = np.fromiter(map(len, raw), np.int64, len(raw))
        self._bytes = b"".join(raw)
        self._ros1 = ros1
        self._end = np.cumsum(sizes)
        self._at = self._origin = self._end - sizes
        self._known: Bools = np.ones(len(raw), bool)
        self._big_endian: Ints = np.empty(0, np.int64)
        if not ros1:
            encapsulation = self.numbers(">u2", 2)[:, 0]
            self._known = encapsulation <= 1
            self._big_endian = np.flatnonzero(encapsulation == 0)
            self._origin = self._at

    @property
    def intact(self) -> Bools:
        """Which messages held everything that has been read."""
        return self._known & (self._at <= self._end)

    @property
    def at_end(self) -> Bools:
        """Which messages hold nothing more."""
        return self._end - self._at <= (0 if self._ros1 else _MAX_PADDING_BYTES)

    def skip(self, item_size: int, count: int | NDArray[Any] = 1) -> None:
        """Step over `count` numbers of this many bytes each."""
        size = item_size * np.asarray(count, np.int64)
        self._at = np.where(size > 0, self._aligned(item_size) + size, self._at)

    def list_lengths(self, fixed: int | None, limit: int) -> Ints:
        """The length of the list that begins here. One beyond `limit` spoils its message."""
        if fixed is not None:
            return np.where(self.intact, fixed, 0)
        lengths = self.numbers("<u4")[:, 0].astype(np.int64)
        self._known = self._known & (lengths <= np.minimum(limit, self._end - self._at))
        return np.where(self.intact, lengths, 0)

    def items(self, lengths: Ints) -> Iterator[tuple[Ints, MessageCursor]]:
        """For each place in a list: the messages that have it, and a cursor to read them with."""
        self._at = self._at.copy()
        rows = np.arange(len(lengths))
        for index in range(lengths.max(initial=0)):
            rows = rows[lengths[rows] > index]
            part = copy.copy(self)
            part._at, part._origin, part._end = self._at[rows], self._origin[rows], self._end[rows]
            part._known = self._known[rows]
            if len(self._big_endian):
                part._big_endian = np.flatnonzero(np.isin(rows, self._big_endian))
            yield rows, part
            self._at[rows] = part._at

    def numbers(self, kind: str, count: int = 1) -> NDArray[Any]:
        """The next `count` values of a numpy type, one row for each message."""
        item_size = int(kind[2:])
        start, size = self._aligned(item_size), item_size * count
        self._at = start + size
        last = len(self._bytes) - size
        if last < 0:
            return np.zeros((len(start), count), kind)
        windows: NDArray[Any] = np.ndarray((last + 1,), f"V{size}", self._bytes, strides=(1,))
        values = windows[np.minimum(start, last)].view(kind).reshape(-1, count)
        if len(self._big_endian):
            values[self._big_endian] = values[self._big_endian].byteswap()
        return values

    def floats(self, kind: str, count: int = 1) -> Floats:
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            return self.numbers(kind, count).astype(float, copy=False)

    def header(self) -> tuple[Floats, tuple[Ints, Ints]]:
        """The stamp in seconds, and where the frame id is."""
        stamp = self.numbers("<u4", 3)[:, 1:] if self._ros1 else self.numbers("<i4", 2)
        return stamp[:, 0] + 1e-9 * stamp[:, 1], self.string()

    def string(self) -> tuple[Ints, Ints]:
        """Step over a string. `text` turns the result into one message's text."""
        length = self.numbers("<u4")[:, 0]
        start = self._at
        self._at = start + length
        return start, self._at

    def text(self, string: tuple[Ints, Ints], row: int) -> str:
        return self._bytes[string[0][row] : string[1][row]].rstrip(b"\0").decode(errors="replace")

    def texts(self, string: tuple[Ints, Ints]) -> list[bytes]:
        """The bytes of every message's string."""
        starts, ends = string[0].tolist(), np.minimum(string[1], self._end).tolist()
        return [self._bytes[start:end] for start, end in zip(starts, ends, strict=True)]

    def final_floats(self, count: int) -> Floats:
        """The `count` values that end each message, as float64 where there is room for that."""
        start = self._at
        wide = self.floats("<f8", count)
        is_wide, self._at = self._at <= self._end, start
        return np.where(is_wide[:, None], wide, self.floats("<f4", count))

    def _aligned(self, size: int) -> Ints:
        return self._at if self._ros1 else self._at + (self._origin - self._at) % size


def serialize(*fields: str | NDArray[Any]) -> bytes:
    """One message in little-endian CDR, from its strings and its arrays of numbers."""
    body = bytearray()
    for field in fields:
        if isinstance(field, str):
            text = field.encode(errors="replace") + b"\0"
            body += bytes(-len(body) % 4) + len(text).to_bytes(4, "little") + text
        else:
            body += bytes(-len(body) % field.itemsize) + field.tobytes()
    return b"\0\1\0\0" + body
