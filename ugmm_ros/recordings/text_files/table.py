"""Tables in text, with any common separator, decimal mark, title and blank rows.

A header is understood or refused, and never passed over as a title.
"""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.text_files.columns import Found, find_columns, meaning
from ugmm_ros.recordings.text_files.text import parse_number
from ugmm_ros.recordings.text_files.units import check_digit_groups, parse_unit

_Line: TypeAlias = tuple[int, str]
"""A line's number and its text."""

_SEPARATORS = (";", "\t", "|", ",", " ")
_MAX_TITLE_LINES = 100
_NO_VALUES = re.compile(r"([\s,;:|\"()\[\]-]|\b[ms]\b)*", re.IGNORECASE)  # blank, a rule, or units
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but #REF! is a spreadsheet's error
_LEAD_IN = re.compile(r"^ *[#%/]+ *(\w+: +)?")  # as in "# format: t x y z"
_BLANKS = ("", "-", "na", "n/a", "#n/a", "null", "none")
_PROSE = re.compile(r"\b(the|of|in|for|and|by|on|at|from|with|to|\d+)\b|: ", re.IGNORECASE)


@dataclass(frozen=True)
class Form:
    """The columns of one kind of table."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    unnamed: tuple[tuple[str, ...], ...] = ()  # their order without a header; the longest first
    texts: tuple[str, ...] = ()  # those that hold no numbers
    gaps: tuple[tuple[str, ...], ...] = ()  # groups that may be blank together, and then are NaN

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, "unit")


@dataclass
class Table:
    """`numbers` are in SI where a unit was given, with z up."""

    found: dict[str, Found]
    header: list[str]  # empty if there is none
    notes: str
    numbers: dict[str, Floats] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    lines: array[int] = field(default_factory=lambda: array("q"))

    @property
    def unused(self) -> list[str]:
        """The names of the columns that were not read."""
        places = {each.place for each in self.found.values()}
        return [cell for place, cell in enumerate(self.header) if place not in places]


class _Layout(NamedTuple):
    separator: str
    names: list[str]
    has_header: bool
    start: int  # the first line after the title and the header, as an index
    units: Sequence[str] = ()


def parse_table(text: str, form: Form) -> Table:
    lines = _lines(text)
    top = list(islice(lines, _MAX_TITLE_LINES))
    layout = _find_layout(top, form)
    notes = _notes(top, layout)
    found = find_columns(layout.names, form.names, layout.units, notes)
    table = Table(found, layout.names if layout.has_header else [], notes)
    table.texts = {name: [] for name in (*form.texts, "unit") if name in table.found}
    places = {
        name: table.found[name].place
        for name in form.names
        if name in table.found and name not in table.texts
    }
    width, may_hold_text = len(layout.names), bool(table.unused)  # where # starts no comment
    values = array("d")
    in_small_units = _in_small_units(table, places)
    for number, line in chain(top[layout.start :], lines):
        content = _COMMENT.sub("", line)
        if _NO_VALUES.fullmatch(content):
            continue
        cells = _split(line if may_hold_text else content, layout.separator)
        if len(cells) > width:
            raise InputError(
                f"line {number} has {len(cells)} values, not {width}; "
                "with decimal commas, separate the values by semicolons"
            )
        cells += [""] * (width - len(cells))
        for name, place in places.items():
            value = parse_number(cells[place])
            if value is None and not _is_gap(name, cells, places, form):
                cell = f"{cells[place]!r:.40}" if cells[place] else "nothing"
                raise InputError(f"line {number} has {cell} for {name}; correct or remove it")
            values.append(math.nan if value is None else value)
        for name, column in table.texts.items():
            column.append(cells[table.found[name].place])
        for own_places, seen in in_small_units:
            seen += [cells[place] for place in own_places]
        table.lines.append(number)
    for _, seen in in_small_units:
        check_digit_groups(seen)
    if not values:
        raise InputError("the table has a header but no rows; check that it was saved whole")
    for name, numbers in zip(places, np.array(values).reshape(-1, len(places)).T, strict=True):
        table.numbers[name] = _in_si(name, numbers, table)
    return table


def has_header(text: str, form: Form) -> bool:
    """Whether a line near the top lists all the required columns."""
    return any(_as_header(line, form) for _, line in islice(_lines(text), _MAX_TITLE_LINES))


def format_rows(formats: Sequence[str], rows: Sequence[Sequence[object]], separator: str) -> str:
    """One line for each row, with a %-format for each column."""
    line = separator.join(formats) + "\n"
    return "".join([line % tuple(row) for row in rows])


def _in_small_units(table: Table, places: dict[str, int]) -> list[tuple[list[int], list[str]]]:
    """The columns of each unit such as mm, and an empty list for their cells."""
    by_unit = defaultdict(list)
    for name, place in places.items():
        unit = table.found[name].unit
        if unit and unit.per_si >= 100:
            by_unit[unit].append(place)
    return [(own_places, []) for own_places in by_unit.values()]


def _is_gap(name: str, cells: list[str], places: dict[str, int], form: Form) -> bool:
    group = next((group for group in form.gaps if name in group), None)
    return group is not None and all(
        cells[places[each]].lower() in _BLANKS for each in group if each in places
    )


def _in_si(name: str, values: Floats, table: Table) -> Floats:
    """A column called `unit` gives that of each row's x, y and z."""
    found = table.found[name]
    if found.unit or name not in ("x", "y", "z") or "unit" not in table.texts:
        return found.sign * (found.unit.to_si(values) if found.unit else values)
    sizes = []
    for number, text in zip(table.lines, table.texts["unit"], strict=True):
        if not (unit := parse_unit(text)) or unit.quantity != "length":
            raise InputError(f"line {number} has {text!r:.40} for the unit; give m, mm or ft")
        sizes.append(unit.per_si)
    return found.sign * values / sizes


def _lines(text: str) -> Iterator[_Line]:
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


def _header_cells(line: str, separator: str) -> list[str]:
    """Between spaces, a unit belongs to the name before it."""
    cells: list[str] = []
    for cell in _split(_LEAD_IN.sub("", line, 1), separator):
        is_unit = cell.startswith(("(", "[")) or (len(cell) > 1 and parse_unit(cell))
        if separator == " " and cells and is_unit and not re.match("n?sec|nano", cell.lower()):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _named(cells: Sequence[str], form: Form) -> set[str]:
    return {column.name for cell in cells[:1000] if cell and (column := meaning(cell, form.names))}


def _as_header(line: str, form: Form) -> tuple[str, list[str]] | None:
    for separator in _SEPARATORS:
        cells = _header_cells(line, separator)
        if len(cells) >= len(form.required) and _named(cells, form) >= set(form.required):
            return separator, cells
    return None


def _find_layout(top: Sequence[_Line], form: Form) -> _Layout:
    longest = form.unnamed[0] if form.unnamed else form.required
    end = next((i for i, (_, line) in enumerate(top) if _row_separator(line, len(longest))), None)
    headers = [(i, h) for i, (_, line) in enumerate(top[:end]) if (h := _as_header(line, form))]
    if headers:  # a title may speak of x, y and z too
        return _below_header(top, *max(headers, key=lambda h: (len(_named(h[1][1], form)), h[0])))
    for names in reversed(form.unnamed):
        rows = [
            (index, separator, len(_split(_COMMENT.sub("", line), separator)))
            for index, (_, line) in enumerate(top)
            if (separator := _row_separator(line, len(names)))
        ]
        if rows and (names is longest or all(width == len(names) for *_, width in rows)):
            _refuse_other_header(top[: rows[0][0]], form, *rows[0][1:])
            return _Layout(rows[0][1], list(names), False, rows[0][0])
    _refuse_other_header(top, form)
    raise InputError(f"found no rows of {', '.join(longest)}; check that it is the right file")


def _below_header(top: Sequence[_Line], index: int, header: tuple[str, list[str]]) -> _Layout:
    """The rows may have another separator than the header, and begin with one of units."""
    separator, names = header
    start, units = index + 1, []
    if start < len(top):
        cells = _split(top[start][1].lstrip("#% "), separator)
        if any(map(parse_unit, cells)) and all(parse_number(cell) is None for cell in cells):
            start, units = start + 1, cells
            if separator == " ":  # blank cells leave no trace, and an id has no unit
                units = [""] * (len(names) - len(cells)) * (names[0].lower() == "id") + cells
    rows = [line for _, line in top[start:] if not line.lstrip().startswith("#")]
    if rows and len(_split(rows[0], separator)) != len(names):
        separator = _row_separator(rows[0], len(names)) or separator
    return _Layout(separator, names, True, start, units)


def _refuse_other_header(
    title: Sequence[_Line], form: Form, separator: str = "", width: int = 0
) -> None:
    """A line is no title if it names some of the columns, or has a name for every value."""
    for number, line in title:
        shown = line.strip("#% \t,;")
        for each in _SEPARATORS:
            cells = _header_cells(line, each)
            named = _named(cells, form) & set(form.names)
            is_prose = _PROSE.search(shown) or not re.search(r"[^\W\d]", shown)
            fits = each == separator and len(cells) == width and not is_prose
            if each == separator != " " and not line.lstrip().startswith("#"):
                fits = len(cells) >= width
            if fits or (len(named - {"id", "unit"}) >= 2 and (each != " " or not is_prose)):
                missing = [name for name in form.required if name not in named]
                raise InputError(
                    f"line {number} names the columns {shown!r:.80}, "
                    f"of which none is understood as {' or '.join(missing)}; "
                    f"name them {', '.join((form.unnamed or [form.required])[0])}"
                )


def _notes(top: Sequence[_Line], layout: _Layout) -> str:
    """The title, the comments above the first row, and the frame that this row may name."""
    notes = [line for _, line in top[: layout.start - layout.has_header - bool(layout.units)]]
    for _, line in top[layout.start :]:
        if not line.lstrip().startswith("#"):
            cells = zip(layout.names, _split(line, layout.separator), strict=False)
            notes += [cell for name, cell in cells if "frame" in name.lower()]
            break
        notes.append(line)
    return "\n".join(notes)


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
