"""Refusing poses that are not one body's track."""

from __future__ import annotations

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.text_files.stamps import typical

_APART_M = 0.02
_RARE = 0.05  # of the poses
_MOST_BODIES = 8
_CURE = "keep the rows of one body and one run"


def check_one_track(t: Floats, position: Floats, names: dict[str, list[str]] | None = None) -> None:
    """`names` are the columns that may say whose pose each row is."""
    rows = np.flatnonzero(np.isfinite(t) & (np.abs(position) < 1e9).all(axis=1))
    rows = rows[position[rows].any(axis=1)]  # a motion capture's dropouts are zero
    rows = rows[np.argsort(t[rows], kind="stable")]
    t, position = t[rows], position[rows]
    for column, cells in (names or {}).items():
        named = [cells[row] for row in rows.tolist() if cells[row]]
        bodies, turns = list(dict.fromkeys(named)), sum(map(str.__ne__, named, named[1:]))
        if 1 < len(bodies) <= len(named) / 2 and turns >= max(len(bodies) + 1, _RARE * len(named)):
            listed = ", ".join(bodies[:_MOST_BODIES])
            raise InputError(
                f"its column {column!r:.40} has several bodies ({listed:.80}); {_CURE}"
            )
    first = np.searchsorted(t, t)
    if np.count_nonzero(_distance(position, position[first]) > _APART_M) > _RARE * len(t):
        raise InputError(
            "many of its poses share a stamp but not a place; "
            f"save the stamps with all their decimals, and {_CURE}"
        )
    lags = range(1, min(_MOST_BODIES, len(t) // 3) + 1)
    steps = [typical(_distance(position[lag:], position[:-lag])) for lag in lags]
    if steps and steps[0] > max(_APART_M, 4 * min(steps)):
        raise InputError(
            f"its poses jump to and fro by {steps[0]:.2f} m, as of several bodies; {_CURE}"
        )


def _distance(one: Floats, other: Floats) -> Floats:
    return np.linalg.norm(one - other, axis=1)
