"""Holds the aids' messages until their keyframe is cut."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ugmm_ros.estimation.frontend.clocks import SAME_CLOCK_S, Timeline
from ugmm_ros.measurements import Barometer, Floats, Flow, Height

MOST_WAITING, LARGEST = 4000, 1e5


class AidSamples:
    """Of each aid, rows of a time on the timeline and the values."""

    def __init__(self, timeline: Timeline, dropped: Counter[str]) -> None:
        self._timeline, self._dropped = timeline, dropped
        self._waiting: dict[str, Floats] = {}

    def add(self, name: str, messages: Flow | Height | Barometer) -> None:
        """A stamp from another clock gives way to the time of arrival."""
        stamp, received, values = vars(messages).values()
        t, arrival = stamp + self._timeline.leader.shift, received - self._timeline.leader.delay
        rows = np.column_stack([np.where(abs(t - arrival) < SAME_CLOCK_S, t, arrival), values])
        is_valid = (np.abs(rows[:, 1:]) < LARGEST).all(axis=1)
        self._dropped.update([f"{name} not valid"] * np.count_nonzero(~is_valid))
        rows = np.concatenate([self._waiting.get(name, rows[:0]), rows[is_valid]])
        self._waiting[name] = rows[-MOST_WAITING:]

    def cut(self, start: float, end: float) -> dict[str, Floats]:
        waiting = self._waiting.items()
        self._waiting = {name: rows[rows[:, 0] > end] for name, rows in waiting}
        return {name: rows[(rows[:, 0] > start) & (rows[:, 0] <= end)] for name, rows in waiting}
