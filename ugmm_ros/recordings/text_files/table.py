"""Tables of numbers in text, with any common separator, decimal mark, title and blank rows."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.text_files.text import parse_number

_SEPARATORS = (";", "\t", "|", ",", " ")
_MAX_TITLE_LINES = 100
_SI_UNIT = re.compile(r"[(\[](m|s)[)\]]$|[ _](m|s)$")
_NO_VALUES = re.compile(
    r"([\s,;|\"()\[\]-]|\b[ms]\b)*", re.IGNORECASE
)  # a blank row, or one of units
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but #REF! is a spreadsheet's error
_SYNONYMS = {
    **dict.fromkeys(("time", "timestamp", "stamp"), "t"),
    **dict.fromkeys(("anchor", "anchorid"), "id"),
    **{prefix + axis: axis for axis in "xyz" for prefix in ("t", "pos", "position")},
}


class _Layout(NamedTuple):
    separator: str
    width: int
    columns: dict[str, int]


def parse_table(
    text: str,
    names: Sequence[str],
    optional: Sequence[str] = (),
    *,
    padded: bool = False,
    words: Mapping[str, float] | None = None,
) -> dict[str, Floats]:
    """The columns `names`, and those of `optional` that the header lists.

    A table without a header holds exactly `names`, in order. In a `padded` one the columns
    differ in length, and a blank cell reads as NaN. `words` may stand in place of numbers.
    """
    lines = _lines(text)
    top = list(islice(lines, _MAX_TITLE_LINES))
    layout, start = _find_layout(top, names)
    keys = {name: _column_name(name) for name in (*names, *optional)}
    columns = {name: layout.columns[key] for name, key in keys.items() if key in layout.columns}
    may_hold_text = layout.width > len(columns)  # where # need not start a comment
    values = array("d")
    for number, line in chain(top[start:], lines):
        content = _COMMENT.sub("", line)
        if _NO_VALUES.fullmatch(content):
            continue
        cells = _split(line if may_hold_text else content, layout.separator)
        if len(cells) > layout.width:
            raise InputError(
                f"line {number} has {len(cells)} values, not {layout.width}; "
                "with decimal commas, separate the values by semicolons"
            )
        cells += [""] * (layout.width - len(cells))
        for name, column in columns.items():
            cell = cells[column]
            value = parse_number(cell) if cell or not padded else math.nan
            if value is None and (value := (words or {}).get(cell.lower())) is None:
                found = f"{cell!r:.40}" if cell else "nothing"
                raise InputError(f"line {number} has {found} for {name}; correct or remove it")
            values.append(value)
    if not values:
        raise InputError("the table has a header but no rows; check that it was saved whole")
    return dict(zip(columns, np.array(values).reshape(-1, len(columns)).T, strict=True))


def has_header(text: str, names: Sequence[str]) -> bool:
    """Whether a line near the top lists all these columns."""
    return any(_as_header(line, names) for _, line in islice(_lines(text), _MAX_TITLE_LINES))


def format_rows(formats: Sequence[str], rows: Sequence[Sequence[object]], separator: str) -> str:
    """One line for each row, with a %-format for each column."""
    line = separator.join(formats) + "\n"
    return "".join([line % tuple(row) for row in rows])


def _lines(text: str) -> Iterator[tuple[int, str]]:
    numbered = enumerate(text.split("\n"), 1)
    return ((number, line) for number, line in numbered if line.strip(' \t,;"'))


def _split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line, without the blank ones at its end."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_layout(top: Sequence[tuple[int, str]], names: Sequence[str]) -> tuple[_Layout, int]:
    """The layout, and the index in `top` of the first row of numbers."""
    for index, (_, line) in enumerate(top):
        if layout := _as_header(line, names):
            rows = [row for _, row in top[index + 1 :] if not row.lstrip().startswith("#")]
            separator = _row_separator(rows[0], len(names)) if rows else None
            return layout._replace(separator=separator or layout.separator), index + 1
        if separator := _row_separator(line, len(names)):
            if index and _is_other_header(top[index - 1][1], separator, names):
                raise InputError(
                    f"line {top[index - 1][0]} names the columns {top[index - 1][1]!r:.80}; "
                    f"name them {', '.join(names)}, and give metres and seconds"
                )
            return _Layout(separator, len(names), {n: i for i, n in enumerate(names)}), index
    raise InputError(f"found no rows of {', '.join(names)}; check that it is the right file")


def _column_name(cell: str) -> str:
    name = re.sub(r"[ _-]", "", _SI_UNIT.sub("", cell.lower()))
    return _SYNONYMS.get(name, name)


def _as_header(line: str, names: Sequence[str]) -> _Layout | None:
    for separator in _SEPARATORS:
        header = [_column_name(cell) for cell in _split(line.lstrip("#% "), separator)]
        if all(_column_name(name) in header for name in names):
            if twice := [name for name in names if header.count(_column_name(name)) > 1]:
                raise InputError(f"the header lists {twice[0]} twice; keep one such column")
            return _Layout(separator, len(header), {name: i for i, name in enumerate(header)})
    return None


def _is_other_header(line: str, separator: str, names: Sequence[str]) -> bool:
    """Whether the line names columns, in a unit or an order that must not be guessed at."""
    cells = _split(line.lstrip("#% "), separator)
    first_words = {_column_name(re.split(r"[ _(\[/]", cell)[0]) for cell in cells}
    return len(first_words & set(names)) >= 2


def _row_separator(line: str, width: int) -> str | None:
    """The separator that makes the line mostly numbers, so that a typo is not taken for a title."""
    counts = {
        separator: sum(
            parse_number(c) is not None for c in _split(_COMMENT.sub("", line), separator)
        )
        for separator in _SEPARATORS
    }
    enough = [separator for separator, count in counts.items() if count > width / 2]
    return min(enough, key=lambda separator: abs(counts[separator] - width), default=None)
