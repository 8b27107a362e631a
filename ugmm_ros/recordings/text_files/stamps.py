"""The times in a table: dates, clock times, and numbers in any unit."""

from __future__ import annotations

import re
from datetime import datetime, timezone
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.text_files.hints import check_remarks
from ugmm_ros.recordings.text_files.units import Unit

if TYPE_CHECKING:
    from ugmm_ros.recordings.text_files.table import Table

YEAR_5000_S = 1e11  # a later stamp counts something smaller than seconds since 1970
_YEAR_2001_S = 1e9
_FASTEST_S = 2e-4  # from row to row
_DAY_S = 86400
_CLOCK = (
    r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T ])?(\d\d?):([0-5]\d):([0-6]\d(?:[.,]\d+)?)"
    r"(?: ?(?:Z|UTC|([-+])(\d\d):?(\d\d)))?"
)


def parse_clock(text: str) -> float | None:
    """Seconds since 1970 of an ISO date with a time, UTC unless it says; or since midnight."""
    if not (match := re.fullmatch(_CLOCK, text, re.IGNORECASE)):
        return None
    year, month, day, hour, minute, second, sign, *zone = match.groups()
    try:
        date = datetime(int(year or 1970), int(month or 1), int(day or 1), tzinfo=timezone.utc)
    except ValueError:
        return None
    ahead = int(sign + "1") * (3600 * int(zone[0]) + 60 * int(zone[1])) if sign else 0
    whole = date.timestamp() + 3600 * int(hour) + 60 * int(minute) - ahead
    return whole + float(second.replace(",", "."))


def past_midnight(t: Floats) -> Floats:
    """Clock times, which begin again each day, counted on."""
    t, known = t.copy(), np.isfinite(t)
    if (t[known] < _DAY_S).all():
        t[known] = np.unwrap(t[known], period=_DAY_S)
    return t


def typical(values: Floats) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.sort(finite)[len(finite) // 2]) if len(finite) else 0.0


def stamps(table: Table, name: str = "t") -> Floats:
    """In seconds. With no unit, those too large for seconds since 1970 are ms, us or ns."""
    t, nanoseconds = table.numbers[name], table.numbers.get("nanosec")
    finite, size = t[np.isfinite(t)], typical(t)
    if unit := table.found[name].unit:
        is_too_fast = 0 < typical(np.diff(finite)) < _FASTEST_S
        if unit.per_si == 1e3 and is_too_fast and 1 < size * unit.per_si / _YEAR_2001_S < 4:
            raise InputError(
                f"its column {table.label(name)!r:.40} seems to hold seconds since 1970; "
                "correct its unit"
            )
    else:
        if size >= YEAR_5000_S:
            return t / 1e3 ** min(3, 1 + np.log10(size / YEAR_5000_S) // 3)
        if size < _YEAR_2001_S and len(finite):
            remarks = [*table.notes.split("\n"), *table.remarks]
            check_remarks(remarks, [Unit("time", 1.0)], float(np.ptp(finite)))
    if nanoseconds is not None and nanoseconds.max() < 1e9 and not (finite % 1).any():
        return t + nanoseconds / 1e9
    return t
