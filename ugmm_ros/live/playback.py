"""A recording, handed out in the order and at the times of its arrival."""

from __future__ import annotations

from typing import Any

import numpy as np

from ugmm_ros.measurements import Recording


class Playback:
    """`start` and `end` are the first and the last arrival."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        streams = recording.streams()
        self._due = {name: np.maximum.accumulate(r.received) for name, r in streams.items()}
        self._played = dict.fromkeys(self._due, 0)
        self.start = min(float(due[0]) for due in self._due.values())
        self.end = max(float(due[-1]) for due in self._due.values())

    def again(self) -> Playback:
        return Playback(self.recording)

    def until(self, t: float) -> dict[str, Any]:
        """Each stream's rows that have arrived by `t` and were not handed out before."""
        arrived = {}
        for name, due in self._due.items():
            first, self._played[name] = self._played[name], int(due.searchsorted(t, "right"))
            if self._played[name] > first:
                arrived[name] = getattr(self.recording, name)[first : self._played[name]]
        return arrived
