"""What must hold for UWB that a table gives: its units, its stamps and its order."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats, Ints, Uwb
from ugmm_ros.recordings.text_files.stamps import typical
from ugmm_ros.recordings.text_files.table import Table

_SLOWEST_S = 4.0  # between two values of one pair; a thousandth of it is the fastest
_COARSE_S = 0.2
_STEP_BACK_S = 1.0
_FARTHEST_M, _FARTHEST_WHOLE_M, _NEAREST_M = 100.0, 20.0, 1e-4


def check_lengths(table: Table, name: str) -> None:
    """Refuse a column with no unit whose values are hardly metres."""
    values = table.numbers[name]
    values = values[np.isfinite(values) & (values != 0)]
    if table.found[name].unit or "unit" in table.texts or not len(values):
        return
    size = typical(values)
    if not _NEAREST_M < size < (_FARTHEST_M if (values % 1).any() else _FARTHEST_WHOLE_M):
        label = table.label(name) or name
        raise InputError(
            f"its column {label!r:.40} is typically {size:g}, which hardly is metres; "
            f'give its unit in the header, as in "{label:.40} (mm)", (cm) or (m)'
        )


def check_stamps(uwb: Uwb, table: Table, name: str) -> None:
    """Refuse stamps that are hardly seconds, too coarse, or of several runs."""
    label = table.label(name) or name
    order = np.lexsort((uwb.id_b, uwb.id_a, uwb.tag))  # by pair, and within each as in the file
    changes = np.diff([uwb.tag[order], uwb.id_a[order], uwb.id_b[order]], prepend=-9).any(axis=0)
    pair = np.cumsum(changes, dtype=np.int64)
    t = uwb.t[order]
    steps = np.diff(t[np.lexsort((t, pair))])[np.diff(pair) == 0]
    period, tick = typical(steps[steps > 0]), typical(np.diff(np.unique(t)))
    if not table.found[name].unit and period >= _SLOWEST_S and tick >= _COARSE_S:
        written = period * typical(table.numbers[name]) / typical(t)
        unit = "ms" if written < 1e3 * _SLOWEST_S else "us" if written < 1e6 * _SLOWEST_S else "ns"
        raise InputError(
            f"its stamps put {written:g} between two values of one anchor, which hardly is "
            f'seconds; give their unit in the header, as in "{label:.40} ({unit})"'
        )
    if not 0 < tick < _COARSE_S and np.count_nonzero(steps == 0) > max(len(steps) / 3, 3):
        raise InputError(
            "its stamps are too coarse to tell one anchor's values apart; "
            "save them with all their decimals"
        )
    if _covers_a_time_twice(t, pair):
        raise InputError(
            "its stamps start again part of the way through, as after a restart; "
            "split the file there, and give each part as a recording"
        )


def in_order(t: Floats) -> Ints:
    """The rows by rising stamp. A table has no other time of arrival."""
    rows = np.arange(len(t))[:: -1 if _falls(t) else 1]
    return rows[np.argsort(t[rows], kind="stable")]


def _falls(t: Floats) -> bool:
    return bool(np.count_nonzero(t[1:] < t[:-1]) > np.count_nonzero(t[1:] > t[:-1]))


def _covers_a_time_twice(t: Floats, pair: Ints) -> bool:
    """Whether a pair has two long runs of rising stamps that overlap. Shuffled rows have none."""
    steps = np.diff(t) * (-1 if _falls(t) else 1)
    ends = np.r_[0, 1 + np.flatnonzero((steps < -_STEP_BACK_S) | (np.diff(pair) != 0)), len(t)]
    is_long = np.diff(ends) >= 10
    if np.diff(ends)[is_long].sum() < len(t) / 2:
        return False
    spans = sorted(
        (pair[start], *sorted([t[start + 1], t[end - 2]]))  # a wild stamp is at a run's end
        for start, end in zip(ends[:-1][is_long], ends[1:][is_long], strict=True)
    )
    return any(a[0] == b[0] and min(a[2], b[2]) - b[1] > _STEP_BACK_S for a, b in pairwise(spans))
