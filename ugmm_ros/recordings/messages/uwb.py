"""The one decoder of ranges and TDOA, which follows a `Mapping`."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID, MAX_LIST_ITEMS
from ugmm_ros.measurements import NO_ANCHOR, NO_TAG, Bools, Floats, Ints, Uwb
from ugmm_ros.recordings.ids import INVALID_ID, as_ids, parse_id
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.mappings import Field, Mapping, Repeat
from ugmm_ros.recordings.messages.names import id_in_frame, id_in_topic
from ugmm_ros.recordings.messages.wire import MessageCursor

_Columns: TypeAlias = dict[str, NDArray[Any]]
"""Values by role. "valid" holds the outcome of the fields' tests."""

HELD = "uwb held message"
ANTENNA_STEP = 1000
"""A radio's second antenna is a tag of its own, whose id is this much higher."""


class MappedDecoder(Decoder[Uwb]):
    """A message without a stamp takes its time of arrival."""

    kind = Uwb

    def __init__(self, mapping: Mapping, topic: str, ros1: bool) -> None:
        super().__init__(ros1)
        self._mapping, self._topic = mapping, topic
        self._of_topic = {
            role: _checked(number)
            for role in ("anchor", "tag")
            if (number := id_in_topic(mapping, topic, role)) is not None
        }
        self._anchor_is_a_name = mapping.anchor_is_a_name
        if self._anchor_is_a_name and "anchor" not in (*self._of_topic, *mapping.roles):
            raise InputError(
                f"the name {topic} holds no anchor id; "
                "say where it is with topic= in input.uwb_mappings"
            )
        self._id = lru_cache(maxsize=4096)(self._parse_id)
        self._last = b""
        self._layouts = [(Field("header"), *mapping.fields)] * mapping.may_have_header
        self._layouts.append(mapping.fields)

    def decode(self, raw: Sequence[bytes], received: Floats) -> Uwb:
        if self._mapping.is_held and len(raw):
            held = np.array([a == b != b"" for a, b in zip([self._last, *raw], raw, strict=False)])
            self._last = raw[-1]
            if self._count(held, HELD):
                raw = [message for message, is_held in zip(raw, held, strict=True) if not is_held]
                received = np.asarray(received)[~held]
        return super().decode(raw, received)

    def _decode(self, cursor: MessageCursor, received: Floats) -> Uwb:
        tried = []
        for fields in self._layouts:  # the one that served last comes first
            columns: _Columns = {"received": received}
            lists, good, fits = self._read_all(copy.copy(cursor), fields, columns)
            tried.append((np.count_nonzero(good & fits), fields, columns, lists, good, fits))
            if tried[-1][0] == len(received):
                break
        _, fields, columns, lists, good, fits = max(tried, key=itemgetter(0))
        self._layouts.sort(key=lambda each: each is not fields)
        if not (is_sound := (good & fits).all()):
            self._count(~good, "uwb undecodable")
            self._count(good & ~fits, "uwb message does not match its mapping (input.uwb_mappings)")
            good = good & fits
        columns |= {role: np.full(len(good), number) for role, number in self._of_topic.items()}
        if lists:
            columns = _one_row_per_item(columns, lists, good)
        elif not is_sound:
            columns = _picked(columns, good)
        return self._measurements(columns) if len(columns["received"]) else Uwb.empty()

    def _read_all(
        self, cursor: MessageCursor, fields: Sequence[Field | Repeat], columns: _Columns
    ) -> tuple[list[tuple[Ints, _Columns]], Bools, Bools]:
        """The lists, the messages that hold all fields, and those that hold nothing else."""
        lists = []
        for field in fields:
            if isinstance(field, Field):
                self._read(cursor, field, columns)
            elif listed := self._read_list(cursor, field):
                lists.append(listed)
        fits = cursor.at_end if self._mapping.is_whole else cursor.intact
        for counts, _ in lists[1:]:  # lists side by side, such as one of ids and one of ranges
            fits = fits & (counts == lists[0][0])
        return lists, cursor.intact, fits

    def _measurements(self, columns: _Columns) -> Uwb:
        if "anchor" not in columns:  # a list with a place for each id, and zero where it is unused
            columns = _picked(columns | {"anchor": columns["index"]}, columns["range"] != 0)
        received = columns["received"]
        value = columns["range" if "range" in columns else "tdoa"]
        tag = columns["tag"] if "tag" in columns else np.full(len(value), NO_TAG)
        if "antenna" in columns:
            tag = np.maximum(tag, 0) + ANTENNA_STEP * (columns["antenna"] % 16)
        id_a = columns["anchor_a"] if "tdoa" in columns else np.full(len(value), NO_ANCHOR)
        rows = Uwb(columns.get("stamp", received), received, id_a, columns["anchor"], value, tag)
        valid = columns.get("valid")
        if "min" in columns or "max" in columns:  # limits that leave no room were not set
            low, high = columns.get("min", 0.0), columns.get("max", np.inf)
            valid = columns.get("valid", True) & ((low >= high) | (low <= value) & (value <= high))
        if valid is not None:
            rows = self._keep(rows, valid, "uwb marked invalid by its driver")
        if self._anchor_is_a_name:
            cause = "uwb with no single anchor id in its frame id or topic"
            return self._keep(rows, rows.id_b != INVALID_ID, cause)
        return rows

    def _read(self, cursor: MessageCursor, field: Field, columns: _Columns) -> None:
        if field.kind in ("header", "string"):
            if field.kind == "header":
                columns["stamp"], text = cursor.header()
            else:
                text = cursor.string()
            if field.role:
                texts = cursor.texts(text)
                ids = {each: self._id(each, field.kind, field.role) for each in set(texts)}
                columns[field.role] = np.array([ids[each] for each in texts], np.int64)
        elif field.test:
            operator, operand = field.test
            passes = (cursor.floats(field.kind)[:, 0] == operand) == (operator == "==")
            columns["valid"] = passes & columns.get("valid", True)
        elif field.role in ("anchor", "anchor_a", "tag", "antenna"):
            read = cursor.floats if "f" in field.kind else cursor.numbers
            columns[field.role] = as_ids(read(field.kind)[:, 0])
        elif field.role:
            columns[field.role] = field.scale * cursor.floats(field.kind)[:, 0]
        else:
            count = cursor.numbers("<u4")[:, 0] if field.count is None else field.count
            cursor.skip(int(field.kind[2:]), count)

    def _read_list(self, cursor: MessageCursor, repeat: Repeat) -> tuple[Ints, _Columns] | None:
        """How many items each message has, and their columns; None if no field has a use."""
        counts = cursor.list_lengths(repeat.count, MAX_LIST_ITEMS)
        parts = defaultdict(list)
        for index, (messages, items) in enumerate(cursor.items(counts)):
            columns: _Columns = {"message": messages, "index": np.full(len(messages), index)}
            for field in repeat.fields:
                self._read(items, field, columns)
            for role, values in columns.items():
                parts[role].append(values)
        if not any(field.role or field.test for field in repeat.fields):
            return None
        return counts, {role: np.concatenate(values) for role, values in parts.items()}

    def _parse_id(self, raw: bytes, kind: str, role: str) -> int:
        text = raw.rstrip(b"\0").decode(errors="replace")[:256]
        if kind == "header":
            number = id_in_frame(self._mapping, self._topic, text, role)
        else:
            number = parse_id(text, self._mapping.is_hex)
        if number is None:
            return NO_TAG if role == "tag" else INVALID_ID
        return _checked(number)


def _checked(number: int) -> int:
    return number if number <= MAX_ANCHOR_ID else INVALID_ID


def _picked(columns: _Columns, rows: NDArray[Any]) -> _Columns:
    return {role: values[rows] for role, values in columns.items()}


def _one_row_per_item(
    of_messages: _Columns, lists: list[tuple[Ints, _Columns]], good: Bools
) -> _Columns:
    """The items of the good messages in order, each with the columns of its message."""
    columns = _picked(of_messages, np.repeat(np.flatnonzero(good), lists[0][0][good]))
    if not len(columns["received"]):
        return columns
    for _, items in lists:
        order = np.argsort(items["message"], kind="stable")
        items = _picked(items, order[good[items["message"][order]]])
        valid = columns.get("valid", True) & items.get("valid", np.ones(len(items["index"]), bool))
        columns |= items | {"valid": valid}
    return columns
