"""How a table is laid out: its title, its header, its separator and where its rows begin.

A header is understood or refused. Neither it nor a line that looks like data passes for a title.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.columns import Column, meaning
from ugmm_ros.recordings.text_files.text import parse_number
from ugmm_ros.recordings.text_files.units import parse_unit

Line: TypeAlias = tuple[int, str]
"""A line's number and its text."""

MAX_TITLE_LINES = 100
BLANKS = ("", "-", "na", "n/a", "#n/a", "null", "none")
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but #REF! is a spreadsheet's error
_SEPARATORS = (";", "\t", "|", ",", " ")
_LEAD_IN = r"^ *[#%/]+ *(\w+: +)?"  # as in "# format: t x y z"
_PROSE = r"(?i)\b(the|of|in|for|and|by|on|at|from|with|to|\d+)\b|: "
_DATE = r"\b\d{1,4}([-./])\d\d?\1\d{2,4}(?![\d.])T?|\d\d?:\d\d(:[\d.]+)?Z?"


class Form(NamedTuple):
    """The columns of one kind of table."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    unnamed: tuple[tuple[str, ...], ...] = ()  # their order without a header; the longest first
    texts: tuple[str, ...] = ()  # those that hold no numbers
    gaps: tuple[tuple[str, ...], ...] = ()  # groups that may be blank together, and then are NaN
    is_log: bool = False  # a program wrote it row by row, so its last line may be cut short
    naming: Callable[[str], Column | None] | None = None  # in place of the usual names
    kept: str = ""  # a pattern for the names of spare columns whose cells are wanted

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, "unit")

    def column(self, cell: str) -> Column | None:
        return self.naming(cell) if self.naming else meaning(cell, self.names)


class Layout(NamedTuple):
    separator: str
    names: list[str]
    has_header: bool
    start: int  # the first line after the title and the header, as an index
    units: Sequence[str] = ()


def lines_of(text: str) -> Iterator[Line]:
    numbered = enumerate(text.split("\n"), 1)
    return (
        (number, line) for number, line in numbered if line.strip(' \t,;"') and line[:3] != "```"
    )


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line, without the blank ones at its end."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def possible_headers(text: str) -> Iterator[list[str]]:
    """The lines near the top, split in each way."""
    for _, line in islice(lines_of(text[: 1 << 16]), MAX_TITLE_LINES):
        yield from (_header_cells(line, each) for each in _SEPARATORS if each in line)


def has_header(text: str, form: Form) -> bool:
    """Whether a line near the top lists all the required columns."""
    return any(_lists_all(cells, form) for cells in possible_headers(text))


def find_layout(top: Sequence[Line], form: Form) -> Layout:
    longest = form.unnamed[0] if form.unnamed else form.required
    is_row = (_row_separator(line, len(longest)) and _looks_like_data(line) for _, line in top)
    own_names = bool(form.naming)  # which may be numbers, and look like a row
    end = next((index + own_names for index, found in enumerate(is_row) if found), None)
    headers = [(i, h) for i, (_, line) in enumerate(top[:end]) if (h := _as_header(line, form))]
    if headers:  # a title may speak of x, y and z too
        index, header = max(headers, key=lambda h: (len(_named(h[1][1], form)), h[0]))
        alike = [each for each in top[:index] if len(split(each[1], header[0])) == len(header[1])]
        _refuse_data(alike, "move it below the header")
        return _below_header(top, index, header)
    for names in reversed(form.unnamed):
        rows = [
            (index, separator, len(split(COMMENT.sub("", line), separator)))
            for index, (_, line) in enumerate(top)
            if (separator := _row_separator(line, len(names)))
        ]
        whole = rows[:-1] if form.is_log and len(rows) > 1 else rows
        if rows and (names is longest or all(width == len(names) for *_, width in whole)):
            start, separator, width = rows[0]
            _refuse_data(top[:start], "correct it", separator, width)
            _refuse_other_header(top[:start], form, separator, width)
            if 0 < width < len(names) and len({each[2] for each in whole}) == 1 < len(whole):
                raise InputError(
                    f"its rows have {width} values and no header; add one that names "
                    f"the columns in their order, like {', '.join(names)}"
                )
            return Layout(separator, list(names), False, start)
    _refuse_other_header(top, form)
    raise InputError(f"found no rows of {', '.join(longest)}; check that it is the right file")


def notes_above(top: Sequence[Line], layout: Layout) -> str:
    """The title, the comments above the first row, and the frame that this row may name."""
    notes = [line for _, line in top[: layout.start - layout.has_header - bool(layout.units)]]
    for _, line in top[layout.start :]:
        if not line.lstrip().startswith("#"):
            cells = zip(layout.names, split(line, layout.separator), strict=False)
            notes += [cell for name, cell in cells if "frame" in name.lower()]
            break
        notes.append(line)
    return "\n".join(notes)


def _header_cells(line: str, separator: str) -> list[str]:
    """Between spaces, a unit belongs to the name before it."""
    cells: list[str] = []
    for cell in split(re.sub(_LEAD_IN, "", line, count=1), separator):
        is_unit = cell.startswith(("(", "[")) or (len(cell) > 1 and parse_unit(cell))
        if separator == " " and cells and is_unit and not re.match("n?sec|nano", cell.lower()):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _named(cells: Sequence[str], form: Form) -> set[str]:
    return {column.name for cell in cells[:5000] if cell and (column := form.column(cell))}


def _lists_all(cells: Sequence[str], form: Form) -> bool:
    return len(cells) >= len(form.required) and _named(cells, form) >= set(form.required)


def _as_header(line: str, form: Form) -> tuple[str, list[str]] | None:
    ways = ((separator, _header_cells(line, separator)) for separator in _SEPARATORS)
    return next((way for way in ways if _lists_all(way[1], form)), None)


def _below_header(top: Sequence[Line], index: int, header: tuple[str, list[str]]) -> Layout:
    """The rows may have another separator than the header, and begin with one of units."""
    separator, names = header
    start, units = index + 1, []
    if start < len(top):
        cells = split(top[start][1].lstrip("#% "), separator)
        if any(map(parse_unit, cells)) and all(parse_number(cell) is None for cell in cells):
            start, units = start + 1, cells
            if separator == " ":  # blank cells leave no trace, and an id has no unit
                units = [""] * (len(names) - len(cells)) * (names[0].lower() == "id") + cells
    rows = [line for _, line in top[start:] if not line.lstrip().startswith("#")]
    if rows and len(split(rows[0], separator)) != len(names):
        separator = _row_separator(rows[0], len(names)) or separator
    return Layout(separator, names, True, start, units)


def _looks_like_data(line: str) -> bool:
    """Whether it has more numbers, mistyped or not, than words. A count or a date is a title."""
    text = re.sub(_DATE, " ", COMMENT.sub("", line)).lower()
    items = [item for item in re.split(r"[\s,;|\"']+", text) if item not in BLANKS]
    numbers = sum(
        bool(re.search(r"\d", item) and not re.search("[a-z]{3}", item)) for item in items
    )
    words = sum(
        bool(re.search(r"[^\W\d]{2}", item) and not re.search(r"\d", item)) for item in items
    )
    return numbers > words and not re.fullmatch(r"[\s,;]*[a-z]?\d+\s*", text)


def _refuse_data(title: Sequence[Line], cure: str, separator: str = "", width: int = 0) -> None:
    """A line that begins with a number and is as wide as the rows is one too, whatever follows."""
    for number, line in title:
        cells = split(line, separator) if separator else []
        is_as_wide = len(cells) == width > 0 and parse_number(cells[0]) is not None
        if not line.lstrip().startswith(("#", "%", "//")) and (
            is_as_wide or _looks_like_data(line)
        ):
            raise InputError(
                f"line {number}, {line.strip()!r:.60}, looks like a row but cannot be read as one; "
                f"{cure}, or begin it with # if it is a title"
            )


def _refuse_other_header(
    title: Sequence[Line], form: Form, separator: str = "", width: int = 0
) -> None:
    """A line is no title if it names some of the columns, or has a name for every value."""
    for number, line in title:
        shown = line.strip("#% \t,;")
        for each in _SEPARATORS:
            cells = _header_cells(line, each)
            named = _named(cells, form) & set(form.names)
            is_prose = re.search(_PROSE, shown) or not re.search(r"[^\W\d]", shown)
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


def _row_separator(line: str, width: int) -> str | None:
    """The separator that makes the line mostly numbers, so that a typo is not taken for a title."""
    content = COMMENT.sub("", line)
    counts = {
        separator: sum(parse_number(cell) is not None for cell in split(content, separator))
        for separator in _SEPARATORS
        if separator in content
    }
    enough = [separator for separator, count in counts.items() if count > width / 2]
    return min(enough, key=lambda separator: abs(counts[separator] - width), default=None)
