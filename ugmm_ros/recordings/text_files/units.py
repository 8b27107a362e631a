"""Units as people write them, beside a column's name or in a note above the data."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats


class Unit(NamedTuple):
    quantity: str
    per_si: float  # how many make a metre, a second or a radian

    def to_si(self, values: Floats) -> Floats:
        return values / self.per_si


_SPELLINGS = {
    Unit("length", 1.0): r"m|met(er|re)s?",
    Unit("length", 1e1): r"dm|decimet(er|re)s?",
    Unit("length", 1e2): r"cm|centimet(er|re)s?",
    Unit("length", 1e3): r"mm|millimet(er|re)s?",
    Unit("length", 1e-3): r"km|kilomet(er|re)s?",
    Unit("length", 1 / 0.0254): r"in|inch(es)?",
    Unit("length", 1 / 0.3048): r"ft|f(ee|oo)t",
    Unit("length", 1 / 0.9144): r"yds?|yards?",
    Unit("time", 1.0): r"s|sec(ond)?s?",
    Unit("time", 1e3): r"ms|msecs?|millis(ec(ond)?s?)?",
    Unit("time", 1e6): r"[uµμ]s(ecs?)?|micros(ec(ond)?s?)?",
    Unit("time", 1e9): r"ns|nsecs?|nanos(ec(ond)?s?)?",
    Unit("angle", 1.0): r"rad(ian)?s?",
    Unit("angle", 180 / math.pi): r"°|deg(ree)?s?",
}
ANY_UNIT = re.compile("|".join(_SPELLINGS.values()))
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = r"([^\W\d_]+)"
_SUBJECT = (
    r"\b(?:all|anchors|coordinates|distances|lengths|positions?|values|xyz|(?:time)?stamps?|times?)"
)
_STATED = re.compile(
    rf"(?:\bunits?\W{{1,4}}(?:is |are )?(?:in )?"
    rf"|{_SUBJECT} ?(?:(?:is |are )?(?:given )?in |[(\[](?:in )?)|(?m:^)[^\w\n]{{0,4}}in ){_WORD}"
    r"(?P<ends_line>[^\w\n]{0,9}(?m:$))?"
)
_DECLARED = re.compile(rf"(?m)^[# ]{{0,4}}units? ?[:=] ?{_WORD}[ ,;]*$")
_MENTIONED = re.compile(r"(?<!\d)(?<!\d )\b(mm|cm|ft|feet|inch(es)?|(milli|centi)met\w+)\b")
_PLAIN = ("si", "metric", "enu")
_OTHER_AXES = re.compile(r"(?<![a-z])(ned|frd|[yz][ -](is )?down|y[ -](is )?up)(?![a-z])")


def parse_unit(text: str) -> Unit | None:
    word = text.strip(" ()[]").lower()
    if ANY_UNIT.fullmatch(word):
        return next(unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word))
    return None


def check_digit_groups(cells: Iterable[str]) -> None:
    """For numbers in a small unit, where 3,100 may be 3.1 or 3100, unless another settles it."""
    doubtful, has_whole_numbers = [], False
    for cell in cells:
        if _GROUPED.fullmatch(cell):
            doubtful.append(cell)
        elif "." in cell or "," in cell:
            return
        else:
            has_whole_numbers |= bool(cell.strip("0"))
    if doubtful and (has_whole_numbers or all(len(cell.lstrip("+-")) < 7 for cell in doubtful)):
        raise InputError(
            f"{doubtful[0]} may have a decimal mark or a thousands separator; "
            "save the numbers without grouping, or in metres and seconds"
        )


@lru_cache(maxsize=16)
def unit_in_notes(notes: str, quantity: str) -> Unit | None:
    """The unit that a title or comment states. One that leaves it in doubt is refused.

    What goes on after the unit may take it back: "positions in mm, divided by 1000".
    """
    notes = notes.lower()
    stated = {
        unit
        for match in _STATED.finditer(notes)
        if (unit := parse_unit(match[1])) and (unit.per_si == 1 or match["ends_line"] is not None)
    }
    for match in _DECLARED.finditer(notes):
        if quantity == "length" and not (parse_unit(match[1]) or match[1] in _PLAIN):
            raise InputError(f"its unit {match[1]!r:.40} is unknown; give m, cm, mm, ft or in")
    units = {unit for unit in stated if unit.quantity == quantity}
    if len(units) > 1 or (quantity == "length" and not units and _MENTIONED.search(notes)):
        raise InputError(
            f"its title or comments leave the unit of {quantity} in doubt; "
            'put the unit beside each name, as in "x (mm)", or write one line like "units: m"'
        )
    return units.pop() if units else None


@lru_cache(maxsize=16)
def check_axes_in_notes(notes: str) -> None:
    """Refuse x, y and z that are said not to have z up."""
    if match := _OTHER_AXES.search(notes.lower()):
        raise InputError(
            f"its notes say {match[1]!r}, but z must be up; "
            "convert it, or name the coordinates north, east and down"
        )
