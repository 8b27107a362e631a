"""The estimator's state and that of its inputs, for people."""

from __future__ import annotations

from collections import deque

from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.measurements import Floats
from ugmm_ros.results import InputHealth, Status

UWB_TIMEOUT_S = 0.5  # beyond two of its usual intervals
RATE_WINDOW_S = 3.0


def status_of(
    tracker: Tracker, uwb_age: float, has_odometry: bool, t: float = 0.0
) -> tuple[Status, str]:
    """The status, and the same in plain words."""
    if tracker.node is None or tracker.step is None:
        if tracker.is_lost:
            return Status.LOST, "lost: both sensors have been silent for too long"
        return Status.STARTING, "starting: waiting to hear enough anchors for a position"
    has_uwb = uwb_age < UWB_TIMEOUT_S
    if has_uwb and tracker.watchdog.contradicted(t) and tracker.watchdog.confirmed:
        return Status.LOST, "lost: UWB contradicts the estimate"
    if tracker.step.drive is Drive.COAST or not has_odometry:
        if not has_uwb:
            return Status.LOST, "lost: no usable UWB and no sound odometry"
        cause = "there is no sound odometry" if tracker.use.trusted else "the odometry disagrees"
        return Status.UWB_ONLY, f"UWB only: {cause}, so orientation is unknown"
    if tracker.step.drive is Drive.SEARCH:
        return Status.STARTING, "starting: yaw is unknown until the robot has moved sideways"
    if not has_uwb and t > 2 * UWB_TIMEOUT_S:
        return Status.DEAD_RECKONING, "dead reckoning: no usable UWB"
    return Status.TRACKING, "tracking"


class InputMeter:
    """Count, rate and age of one input."""

    def __init__(self) -> None:
        self._count = 0
        self._recent: deque[tuple[float, int]] = deque(maxlen=2000)  # arrival, and count by then

    def add(self, received: Floats) -> None:
        arrival = float(received[-1])
        if self._recent and arrival < self._recent[-1][0]:
            self._recent.clear()
        self._count += len(received)
        self._recent.append((arrival, self._count))
        while self._recent[0][0] < arrival - RATE_WINDOW_S:
            self._recent.popleft()

    def health(self, now: float) -> InputHealth:
        if not self._recent:
            return InputHealth(0, 0.0, None)
        recent = [entry for entry in self._recent if now - RATE_WINDOW_S <= entry[0] < now]
        rate = (self._count - recent[0][1]) / (now - recent[0][0]) if recent else 0.0
        return InputHealth(self._count, rate, max(now - self._recent[-1][0], 0.0))
