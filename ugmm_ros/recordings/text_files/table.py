"""Tables in text, with any common separator, decimal mark, title and blank rows."""

from __future__ import annotations

import math
import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.text_files.columns import find_columns, quantity_of
from ugmm_ros.recordings.text_files.hints import check_remarks
from ugmm_ros.recordings.text_files.layout import (
    BLANKS,
    COMMENT,
    MAX_TITLE_LINES,
    Form,
    Layout,
    Line,
    find_layout,
    lines_of,
    notes_above,
    split,
)
from ugmm_ros.recordings.text_files.stamps import parse_clock, past_midnight
from ugmm_ros.recordings.text_files.text import parse_number
from ugmm_ros.recordings.text_files.units import METRE, Unit, check_digit_groups, parse_unit

_NO_VALUES = r"(?i)([\s,;:|\"()\[\]-]|\b[ms]\b)*"  # blank, a rule, or units
_MAX_REMARKS = 10_000


class Table:
    """`numbers` are in SI where a unit was given, with z up.

    `notes` stand above the rows. `remarks` are the comments among them, and the text in spare
    columns. `cut_line` is the number of a last line that was cut short and left out, or 0.
    """

    def __init__(self, text: str, form: Form) -> None:
        lines = lines_of(text)
        top = list(islice(lines, MAX_TITLE_LINES))
        self._form, self._layout = form, (layout := find_layout(top, form))
        self.header = layout.names if layout.has_header else []
        self.notes = notes_above(top, layout)
        self.found = find_columns(layout.names, form.names, layout.units, self.notes, form.naming)
        self.texts: dict[str, list[str]] = {n: [] for n in (*form.texts, "unit") if n in self.found}
        self._places = {
            name: self.found[name].place
            for name in form.names
            if name in self.found and name not in self.texts
        }
        used = {each.place for each in self.found.values()}
        self._spare = {place: cell for place, cell in enumerate(self.header) if place not in used}
        self.unused = list(self._spare.values())
        self.kept: dict[str, list[str]] = {
            cell: [] for cell in self.unused if form.kept and re.fullmatch(form.kept, cell)
        }
        self.lines, self.cut_line = array("q"), 0
        self._comments: set[str] = set()
        self._spare_texts: set[str] = set()
        self._clocks: set[str] = set()

        values = self._read(chain(top[layout.start :], lines), text)
        if not values:
            raise InputError("the table has a header but no rows; check that it was saved whole")
        self.remarks = sorted(self._comments | self._spare_texts)
        columns = dict(
            zip(self._places, np.array(values).reshape(len(self.lines), -1).T, strict=True)
        )
        self._check_unit_of_lengths(columns)
        self.numbers = {name: self._in_si(name, column) for name, column in columns.items()}

    def label(self, name: str) -> str:
        """What the header and the row of units say of a column."""
        place = self.found[name].place
        return " ".join([*self.header[place : place + 1], *self._layout.units[place : place + 1]])

    def cut_warnings(self, name: str) -> list[str]:
        return [f"{name} is cut short; its line {self.cut_line} is left out"] * bool(self.cut_line)

    def _read(self, lines: Iterable[Line], text: str) -> array[float]:
        separator, width, values = self._layout.separator, len(self._layout.names), array("d")
        places, no_values = list(self._places.values()), re.compile(_NO_VALUES).fullmatch
        texts = [(self.found[name].place, column) for name, column in self.texts.items()]
        texts += [(self.header.index(name), column) for name, column in self.kept.items()]
        in_small_units, before = self._in_small_units(), ""
        unended = text.count("\n") + 1 if self._form.is_log else 0
        for number, line in lines:
            content = line
            if "#" in line and (comment := COMMENT.search(line)):
                content = line[: comment.start()]
                if len(self._comments) < _MAX_REMARKS:
                    self._comments.add(comment[0])
            if no_values(content):
                continue
            cells = split(line if self._spare else content, separator)  # where # may be text
            if len(cells) > width:
                raise InputError(_too_wide(number, line, len(cells), self._layout))
            cells += [""] * (width - len(cells))
            try:
                row = self._numbers(number, cells, places, "_" not in line)
                if number == unended and _is_shorter(line, before, separator):
                    raise InputError("cut short")
            except InputError:
                if number != unended or not values:
                    raise
                self.cut_line = number
                break
            values.extend(row)
            for place, column in texts:
                column.append(sys.intern(cells[place]))
            for place in self._spare if len(self._spare_texts) < _MAX_REMARKS else ():
                if cells[place][-1:] not in "0123456789":
                    self._spare_texts.add(cells[place])
            for own_places, seen in in_small_units:
                seen += [cells[place] for place in own_places]
            self.lines.append(number)
            before = line
        for _, seen in in_small_units:
            check_digit_groups(seen)
        return values

    def _numbers(
        self, number: int, cells: list[str], places: list[int], is_plain: bool
    ) -> list[float]:
        try:
            if is_plain:  # Python would take 1_0 for ten
                return [float(cells[place]) for place in places]
        except ValueError:
            pass
        return [self._number(number, name, cells) for name in self._places]

    def _number(self, number: int, name: str, cells: list[str]) -> float:
        cell = cells[self._places[name]]
        if (value := parse_number(cell)) is not None:
            return value
        if quantity_of(name) == "time" and (value := parse_clock(cell)) is not None:
            self._clocks.add(name)
            return value
        group = next((group for group in self._form.gaps if name in group), ())
        own = [cells[self._places[each]] for each in group if each in self._places]
        if own and all(each.lower() in BLANKS for each in own):
            return math.nan
        shown = f"{cell!r:.40}" if cell else "nothing"
        raise InputError(f"line {number} has {shown} for {name}; correct or remove it")

    def _in_small_units(self) -> list[tuple[list[int], list[str]]]:
        """The columns of each unit such as mm, and an empty list for their cells."""
        by_unit = defaultdict(list)
        for name, place in self._places.items():
            unit = self.found[name].unit
            if unit and unit.per_si >= 100:
                by_unit[unit].append(place)
        return [(own_places, []) for own_places in by_unit.values()]

    def _check_unit_of_lengths(self, columns: dict[str, Floats]) -> None:
        names = [name for name in columns if quantity_of(name) == "length"]
        stated = {unit for name in names if (unit := self.found[name].unit)}
        stated |= {*filter(None, map(parse_unit, set(self.texts.get("unit", ()))))}
        remarks = self._comments - set(self.notes.split("\n"))
        if not stated:  # else spare columns may well have units of their own
            remarks |= {
                *self.notes.split("\n"),
                *self._spare_texts,
                *filter(parse_unit, self.unused),
            }
            remarks -= {"in"} if "out" in remarks else set()
        sizes = [np.abs(columns[name][np.isfinite(columns[name])]).max(initial=0) for name in names]
        lengths = {unit for unit in stated if unit.quantity == "length"}
        check_remarks(sorted(remarks), lengths or [METRE], max(sizes, default=0.0))

    def _in_si(self, name: str, values: Floats) -> Floats:
        """A column called `unit` gives that of each row's lengths."""
        found = self.found[name]
        if name in self._clocks:
            self.found[name] = found._replace(unit=Unit("time", 1.0))
            return past_midnight(values)
        if found.unit or quantity_of(name) != "length" or "unit" not in self.texts:
            return found.sign * (found.unit.to_si(values) if found.unit else values)
        sizes = []
        for number, text in zip(self.lines, self.texts["unit"], strict=True):
            if not (unit := parse_unit(text)) or unit.quantity != "length":
                raise InputError(f"line {number} has {text!r:.40} for the unit; give m, mm or ft")
            sizes.append(unit.per_si)
        return found.sign * values / sizes


def format_rows(formats: Sequence[str], rows: Sequence[Sequence[object]], separator: str) -> str:
    """One line for each row, with a %-format for each column."""
    line = separator.join(formats) + "\n"
    return "".join([line % tuple(row) for row in rows])


def _is_shorter(line: str, other: str, separator: str) -> bool:
    if separator == " ":
        return len(line.split()) < len(other.split())
    return len(split(line + "?", separator)) < len(split(other + "?", separator))


def _too_wide(number: int, line: str, count: int, layout: Layout) -> str:
    cure = "name each column in the header" if layout.has_header else "add a header that names them"
    if layout.separator == "," and "." not in line and count > len(layout.names) + 1:
        cure += ", or with decimal commas, separate the values by semicolons"
    return f"line {number} has {count} values, not {len(layout.names)}; {cure}"
