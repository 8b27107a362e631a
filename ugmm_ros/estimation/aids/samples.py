"""Holds the aids' messages until their keyframe is cut, as rows of a time and the values."""

from collections import Counter

import numpy as np

from ugmm_ros.estimation.frontend.clocks import SAME_CLOCK_S, StreamClock
from ugmm_ros.measurements import Floats, Rows

MOST_WAITING, LARGEST = 4000, 1e5


class AidSamples(dict[str, Floats]):
    def add(self, name: str, messages: Rows, leader: StreamClock, dropped: Counter[str]) -> None:
        """A stamp from another clock than the `leader` gives way to the time of arrival."""
        stamp, received, values = vars(messages).values()
        t, arrival = stamp + leader.shift, received - leader.delay
        rows = np.column_stack([np.where(abs(t - arrival) < SAME_CLOCK_S, t, arrival), values])
        least = 0.0 if name == "height" else -LARGEST
        is_valid = ((rows[:, 1:] >= least) & (rows[:, 1:] < LARGEST)).all(axis=1)
        dropped.update([f"{name} not valid"] * np.count_nonzero(~is_valid))
        self[name] = np.concatenate([self.get(name, rows[:0]), rows[is_valid]])[-MOST_WAITING:]

    def cut(self, t: float, dt: float) -> dict[str, Floats]:
        """Those of the keyframe at `t`, with their times counted from it."""
        found = {}
        for name, rows in self.items():
            since = rows[:, 0] - t
            self[name], found[name] = rows[since > 0], rows[(since > -dt) & (since <= 0)]
            found[name][:, 0] -= t
        return found
