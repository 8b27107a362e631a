"""The estimator's state and that of its inputs, for people."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Floats
from ugmm_ros.results import Finding, InputHealth, Status, Verdict

RATE_WINDOW_S = 3.0


def status_of(
    step: Step,
    confirmed: bool,
    overruled: bool,
    has_uwb: bool,
    has_sensor: bool,
    findings: Sequence[Finding],
) -> tuple[Status, str]:
    """The status of an estimate, and the same in plain words."""
    if findings and findings[0].verdict is Verdict.BAD:
        return Status.LOST, f"lost: the input cannot be trusted ({findings[0].code})"
    if step.hypothesis.corrections.up < 0:  # a controller would steer the wrong way
        return Status.LOST, "lost: the input cannot be trusted (axes_mismatch)"
    if has_uwb and overruled:
        return Status.LOST, "lost: UWB contradicts the estimate"
    if step.drive.coasts or not has_sensor:
        sensor = "IMU" if step.node and step.node.belief.layout.inertial else "odometry"
        if not has_uwb:
            return Status.LOST, f"lost: no usable UWB and no sound {sensor}"
        if not confirmed:
            return Status.STARTING, "starting: other positions are not ruled out yet"
        cause = (
            f"there is no sound {sensor}" if step.hypothesis.trusted else f"the {sensor} disagrees"
        )
        turned = step.drive.holds_body and step.hypothesis.yaw_known
        return Status.UWB_ONLY, f"UWB only: {cause}" + ", so orientation is unknown" * (not turned)
    if not step.hypothesis.yaw_known:
        return Status.STARTING, "starting: yaw is unknown until the robot has moved sideways"
    if not has_uwb:
        return Status.DEAD_RECKONING, "dead reckoning: no usable UWB"
    return Status.TRACKING, "tracking"


class InputMeter:
    """Count, rate and age of one input."""

    def __init__(self) -> None:
        self._count = 0
        self._recent: deque[tuple[float, int]] = deque(maxlen=2000)  # arrival, and count by then

    def add(self, received: Floats) -> None:
        arrival = float(received[-1])
        if self._recent and arrival < self._recent[-1][0] - RATE_WINDOW_S:
            self._recent.clear()
        self._count += len(received)
        arrival = max(arrival, self._recent[-1][0]) if self._recent else arrival  # several topics
        self._recent.append((arrival, self._count))
        while self._recent[0][0] < arrival - RATE_WINDOW_S:
            self._recent.popleft()

    def health(self, now: float) -> InputHealth:
        if not self._recent:
            return InputHealth(0, 0.0, None)
        recent = [entry for entry in self._recent if now - RATE_WINDOW_S <= entry[0] < now]
        rate = (self._count - recent[0][1]) / (now - recent[0][0]) if recent else 0.0
        return InputHealth(self._count, rate, max(now - self._recent[-1][0], 0.0))
