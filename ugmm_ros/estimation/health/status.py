"""The estimator's state and that of its inputs, for people."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from ugmm_ros.estimation.graph.state import YAW
from ugmm_ros.estimation.hypotheses.integrity import KNOWN_YAW_RAD, Integrity
from ugmm_ros.estimation.motion.hypothesis import Step
from ugmm_ros.measurements import Floats
from ugmm_ros.results import Finding, InputHealth, Status, Verdict

RATE_WINDOW_S = 3.0
WIDEST_BOUND_M, WIDEST_SHARE = 3.0, 0.5  # of a pose that is of use; or of the anchors' distance
ENTERING = 0.7  # it takes less to stay in a state than to enter it, so that none flickers


class State(NamedTuple):
    status: Status
    reason: str
    cure: str = "see the other findings"


_SPREAD = "put anchors both high and low round the robot"
WAITING = State(Status.STARTING, "starting: waiting to hear enough anchors for a position")
SEARCHING = State(Status.STARTING, "starting: other positions are not ruled out yet", _SPREAD)
SILENT = State(Status.LOST, "lost: all sensors have been silent for too long")
UNCERTAIN = State(Status.LOST, "lost: the position is too uncertain to be of use", _SPREAD)
BLIND = State(Status.LOST, "lost: no usable UWB, and no sound odometry or IMU")
ALONE = State(Status.UWB_ONLY, "UWB only: there is no odometry or IMU", "add one of them")
DROPPED = State(Status.UWB_ONLY, "UWB only: the odometry or IMU disagrees", "check it")
NO_YAW = State(Status.UWB_ONLY, "position only: yaw is unknown", "move sideways, and turn corners")
NO_HEIGHT = State(Status.UWB_ONLY, "horizontal position only: the height is unknown", _SPREAD)
RECKONING = State(Status.DEAD_RECKONING, "dead reckoning: no usable UWB", "check the radios")
TRACKING = State(Status.TRACKING, "tracking")


class Inputs(NamedTuple):
    has_uwb: bool
    has_sensor: bool
    findings: Sequence[Finding]  # the gravest first
    steers: bool = True  # whether a controller may be listening


def state_of(step: Step, integrity: Integrity, inputs: Inputs, before: State) -> State:
    """It follows from the bounds."""
    has_uwb, has_sensor, findings, steers = inputs
    if findings and findings[0].verdict is Verdict.BAD:
        return State(Status.LOST, f"lost: the input cannot be trusted ({findings[0].code})")
    if steers and step.hypothesis.wiring.up < 0:  # it would steer the wrong way
        return State(Status.LOST, "lost: the input cannot be trusted (axes_mismatch)")
    xy, z = integrity.bounds / max(WIDEST_BOUND_M, WIDEST_SHARE * integrity.reach_m)
    if not xy <= (ENTERING if before.status in (Status.STARTING, Status.LOST) else 1):
        return SEARCHING if before.status is Status.STARTING else UNCERTAIN
    if not has_sensor or step.drive.coasts:
        return BLIND if not has_uwb else DROPPED if has_sensor else ALONE
    if not has_uwb:
        return RECKONING
    limit = 1 if before in (TRACKING, RECKONING) else ENTERING
    if integrity.covariance[YAW, YAW] > (limit * KNOWN_YAW_RAD) ** 2:
        return NO_YAW
    return NO_HEIGHT if z > limit else TRACKING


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
        recent = [entry for entry in self._recent if now - RATE_WINDOW_S <= entry[0] < now]
        rate = (self._count - recent[0][1]) / (now - recent[0][0]) if recent else 0.0
        age = max(now - self._recent[-1][0], 0.0) if self._recent else None
        return InputHealth(self._count, rate, age)
