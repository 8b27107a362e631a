"""The one live loop: measurements in, the estimator's step, and poses out through the gate."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.live.gate import Gate
from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings
from ugmm_ros.results import Estimate, Event, Status
from ugmm_ros.settings import Settings

STREAMS: dict[str, Callable[[OnlineEstimator, Any], None]] = {
    "odometry": OnlineEstimator.add_odometry,
    "imu": OnlineEstimator.add_imu,
    "flow": OnlineEstimator.add_flow,
    "height": OnlineEstimator.add_height,
    "barometer": OnlineEstimator.add_barometer,
    "uwb": OnlineEstimator.add_uwb,
}
"""How the estimator is given each stream. They are named as the fields of `Recording` are."""


class Loop:
    """It has no clock and no thread: an adapter calls `step`.

    What steers connects to `gate`. `listeners` get every pose, and whether the gate passed it.
    """

    def __init__(
        self, anchors: Anchors, settings: Settings, noise_model: NoiseModel | None = None
    ) -> None:
        self.anchors, self.settings = anchors, settings
        self.estimator = OnlineEstimator(anchors, settings, noise_model)
        self.gate = Gate(settings)
        self.listeners: list[Callable[[Estimate, bool], None]] = []
        self.newest: Estimate | None = None
        self.solve_times_s: deque[float] = deque(maxlen=1000)
        self._announced: object = (False, [])

    def step(self, now: float, arrived: Mapping[str, Any]) -> list[Event]:
        """Take each stream's new rows, and give out the pose. Returns what has changed."""
        for name, add in STREAMS.items():
            if rows := arrived.get(name):
                add(self.estimator, rows)
        self.give(self.estimator.quick_pose(now), now)
        started = time.perf_counter()
        estimate = self.estimator.update(now)
        self.solve_times_s.append(time.perf_counter() - started)
        self.give(estimate, now)
        self.gate.watch(now)
        events = self.estimator.take_events()
        if (state := (self.gate.is_open, self.gate.waits)) != self._announced:
            self._announced, status = state, self.newest.status if self.newest else Status.STARTING
            events.append(Event(now, status, f"the gate is {self.gate}"))
        return events

    def set_anchors(self, anchors: Anchors) -> None:
        self.estimator.set_anchors(anchors)
        self.anchors = anchors

    def change_anchors(self, values: Mapping[str, Any]) -> str:
        """By settings of `anchors`. Returns what came of it, or raises and changes nothing.

        Ids and positions may come one after the other. A file is read again whenever it is set.
        """
        settings = self.settings.updated(values)
        given, text = settings.anchors, "the anchors stay until their ids and positions match"
        if given.file and "anchors.file" not in values:
            raise InputError(f"the anchors come from {given.file}; set anchors.file to nothing too")
        if given.file or not given.ids or len(given.positions) == 3 * len(given.ids):
            self.set_anchors(anchors_from_settings(settings))
            text = f"there are now {len(self.anchors)} anchors"
        self.settings = settings
        return text

    def give(self, estimate: Estimate | None, now: float) -> None:
        """To the gate, and then to the listeners."""
        if estimate is not None:
            self.newest, has_passed = estimate, self.gate.offer(estimate, now)
            for listener in self.listeners:
                listener(estimate, has_passed)
