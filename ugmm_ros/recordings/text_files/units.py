"""Units as people write them, and numbers that may have their digits grouped."""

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


METRE = Unit("length", 1.0)
_SPELLINGS = {
    METRE: r"m|met(er|re)s?",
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


@lru_cache(maxsize=256)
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
