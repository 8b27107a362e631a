"""What the header of a table of ranges or TDOA means.

A long table has a row for each value, and columns for its anchors. A wide one has a column for each
anchor or pair, which its name gives.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.columns import Column, meaning
from ugmm_ros.recordings.text_files.layout import Form
from ugmm_ros.recordings.text_files.units import parse_unit

_GAP = r"[\W_]*"
_ID = r"(0x[0-9a-f]{1,16}|dw[0-9a-f]{4}|(?=[a-f]{0,3}\d)[0-9a-f]{4}|\d{1,10})"
_MEASURED = rf"(?:(?:uwb|twr|raw|meas|measured|measurement|ranging){_GAP})*"
_RANGE = rf"{_MEASURED}(?:ranges?|distances?|dist|dis|rng|twr|d|r){_GAP}{_MEASURED}"
_TDOA = (
    rf"{_MEASURED}(?:tdoa|(?:range|distance|dist){_GAP}diff(?:erence)?|diff|ddist){_GAP}{_MEASURED}"
)
_ANCHOR = r"(?:anchor|anc|an|a|beacon|node|uwb|bs|base|station|responder)"
_NAME = rf"(?:{_GAP}(?:id|address|addr|name|nr|no|number|index))?(?:{_GAP}hex)?"
_END = rf"(?:{_ANCHOR}{_NAME}|id)"
_TAG = "(?:tag|robot|drone|mobile|hedge|from|source|src|initiator|requester)"
_CLOCK = "(?:date|elapsed|system|host|pc|rel|relative|recv|received|rx|log)"
_SPELLINGS = (  # the name of the column, with the ids in it; its rank; and how it is written
    ("t", 9, rf"(?:{_CLOCK}{_GAP})?(?:time{_GAP})?(?:time|stamp|elapsed)(?:{_GAP}{_CLOCK})?"),
    ("tag", 0, rf"{_TAG}{_NAME}"),
    ("range", 0, _RANGE),
    ("tdoa", 0, _TDOA),
    ("first", 0, rf"{_END}{_GAP}[ai]{_NAME}|ref(?:erence)?(?:{_GAP}{_ANCHOR})?{_NAME}"),
    ("second", 0, rf"{_END}{_GAP}[bj]{_NAME}"),
    ("anchor", 0, rf"(?:anchor|beacon|responder|to|dest|destination|target){_NAME}"),
    ("anchor", 1, rf"(?!a$){_ANCHOR}{_NAME}"),
    ("tdoa", 0, rf"(?:{_TDOA}|tdoa2\.d|d)?{_ANCHOR}?{_ID}[\W_]+{_ANCHOR}?{_ID}(?:{_GAP}{_TDOA})?"),
    ("range", 0, rf"{_RANGE}(?:to{_GAP})?(?:{_ANCHOR}{_GAP})?{_ID}"),
    ("range", 0, rf"(?:{_ANCHOR}{_GAP})?{_ID}{_GAP}{_RANGE}"),
    ("id", 0, rf"(?:{_ANCHOR}{_GAP})?id{_GAP}(\d{{1,3}})|{_ANCHOR}{_GAP}(\d{{1,3}}){_GAP}id"),
    ("anchor", 0, rf"(?:{_ANCHOR}{_GAP})??{_ID}"),
)


class Series(NamedTuple):
    """A column of values. Each of its anchors is a column's name, or else an id as written."""

    name: str
    anchors: tuple[str, ...]  # a range's one, or a TDOA's a and b
    is_wide: bool


LONG = Form(
    ("t", "anchor", "range"), (), (("t", "anchor", "range"),), ("anchor",), (("range",),), True
)
LONG_SERIES = [Series("range", ("anchor",), False)]


def read_header(cells: Sequence[str]) -> tuple[Form, list[Series]] | None:
    """None unless the cells name a time, and values with their anchors."""
    columns = {cell: column for cell in cells[:5000] if (column := _column(cell))}
    names = dict.fromkeys(column.name for column in columns.values())
    if "t" not in names:
        return None
    series, bare = _series(list(names)), [name for name in names if name.startswith("anchor ")]
    if not series and len(bare) > 1 and not {"range", "tdoa", "anchor"} & set(names):
        renamed = {name: name.replace("anchor", "range") for name in bare}  # as in: time, A0, A1
        columns = {
            cell: c._replace(name=renamed.get(c.name, c.name)) for cell, c in columns.items()
        }
        series = _series(list(renamed.values()))
    elif any(each.is_wide for each in series) and bare:
        cell = next(cell for cell, column in columns.items() if column.name == bare[0])
        raise InputError(
            f"its column {cell!r:.40} may hold ranges or ids; name it like range_3, or remove it"
        )
    if not series:
        return None
    ids = tuple(dict.fromkeys(name for each in series if not each.is_wide for name in each.anchors))
    values = tuple(each.name for each in series)
    gaps = tuple((name,) for name in values)
    form = Form(
        ("t", *values, *ids), ("nanosec", "tag"), (), (*ids, "tag"), gaps, True, columns.get
    )
    return form, series


def _series(names: list[str]) -> list[Series]:
    series = []
    ends = [("first", "second"), ("first", "anchor")]
    ends += [(f"{kind} {n}", f"{kind} {n + 1}") for kind in ("anchor", "id") for n in (0, 1)]
    for name in names:
        kind, *ids = name.split()
        if kind == "tdoa" and not ids:
            series += [Series(name, pair, False) for pair in ends if set(pair) <= set(names)][:1]
        elif kind == "range":  # as in: id1, range1, id2, range2
            own = [" ".join([each, *ids]) for each in ("id", "anchor")]
            if column := next((each for each in own if each in names), None):
                series.append(Series(name, (column,), False))
            elif ids:
                series.append(Series(name, tuple(ids), True))
        elif kind == "tdoa":
            series.append(Series(name, tuple(ids), True))
    return series


def _column(cell: str) -> Column | None:
    usual = meaning(cell, ("t", "nanosec", "unit"))
    if usual and usual.name in ("t", "nanosec", "unit"):
        return usual
    text, unit = cell.strip().lower()[:100], ""
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", text):
        text, unit = bracketed.groups()
        if not parse_unit(unit) and unit.isdigit():  # as in ranges[3]
            text, unit = f"{text} {unit}", ""
    elif (suffix := re.fullmatch(r"(.*?[^\W_])(?:[ _]in)?[ _./]+([^\W\d_]+)", text)) or (
        suffix := re.fullmatch(r"(range|distance|dist)([cm]?m)", text)
    ):
        text, unit = suffix.groups() if parse_unit(suffix[2]) else (text, "")
    for name, rank, pattern in _SPELLINGS:
        if match := re.fullmatch(pattern, text):
            return Column(" ".join([name, *filter(None, match.groups())]), rank, unit)
    return Column("anchor", 2 + usual.rank) if usual and usual.name == "id" and text else None
