"""Decides which poses go to something that steers, and how each receiver learns of a jump.

A receiver takes up a stream by resetting itself to the first pose, however uncertain that claims to
be. So it is sent less than the estimator knows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, Estimate, Status
from ugmm_ros.settings import Settings

ALERT_LIMIT_M, PLANAR_ALERT_LIMIT_M = (1.0, 1.5), (3.0, 3.0)  # horizontal, vertical
OPENING_SHARE = 0.9  # of the alert limit, so that a bound close to it does not flicker
SETTLE_S = 1.0  # of fit poses with no jump, before the gate opens
RELAPSE_S, WARY_S = 30.0, 8.0  # if it closes twice within the one, it settles for the other
DROPOUT_S = 0.35  # a shorter silence is no break: PX4 stops fusing after 0.4 s
RESTART_S = 1.2  # PX4 takes up a yaw again only 1 s after it last fused one
STALE_S = 2.0  # with no pose at all; the slowest output rate is 1 Hz
COASTING_S = 1.5  # on UWB alone the pose lags, and a position loop that is tuned for more swings
HEADING_FOUND_RAD, HEADING_LOST_RAD = 0.35, 0.5  # sigmas of yaw


@dataclass(frozen=True)
class Receiver:
    """What one kind of receiver needs of a stream of poses."""

    name: str
    needs_heading: bool = False
    bridges_odometry: bool = False  # it keeps the last heading while the odometry is unsound
    restart_s: float = 0.0  # the least that a break in the stream must last
    pauses: bool = False  # it has no reset counter, so a jump must be a break
    flies: bool = False  # it must not go on by UWB alone, once it has had better


# In FRD only our yaw ties the anchors' axes to the autopilot's, which forgets that tie in a break
# or a reboot, and neither is seen from here. So every message must carry the yaw.
AUTOPILOT = {
    "frd": Receiver("autopilot", needs_heading=True, restart_s=RESTART_S, flies=True),
    "ned": Receiver("autopilot", restart_s=RESTART_S, flies=True),
}
MAVROS = {frame: replace(each, name="MAVROS", pauses=True) for frame, each in AUTOPILOT.items()}
TF = Receiver("tf", needs_heading=True, bridges_odometry=True)
CRAZYFLIE = Receiver("Crazyflie", flies=True)  # it has no reset either, but drifts in a pause


@dataclass(frozen=True)
class Passed:
    """A pose that may steer. `resets` rises with each jump, and after each break in the stream."""

    estimate: Estimate
    has_heading: bool
    resets: int


class Outlet:
    """The stream to one receiver. `waits` says why it gets nothing though the gate is open."""

    def __init__(self, receiver: Receiver, send: Callable[[Passed], None]) -> None:
        self.receiver, self.waits, self._send = receiver, "", send
        self._sent_at, self._jumps, self._breaks = -math.inf, 0, 0

    def offer(self, estimate: Estimate, now: float, gate: Gate) -> None:
        receiver, silent_s, has_heading = self.receiver, abs(now - self._sent_at), gate.has_heading
        is_bridged = gate.had_heading and receiver.bridges_odometry
        is_break = silent_s > DROPOUT_S or (receiver.pauses and estimate.resets != self._jumps)
        if receiver.flies and now - gate.carried_at > COASTING_S:
            self.waits = f"{receiver.name} waits for the odometry or IMU to return"
        elif receiver.needs_heading > (has_heading or is_bridged):
            self.waits = f"{receiver.name} waits for the heading"
        elif is_break and silent_s < receiver.restart_s:
            self.waits = f"{receiver.name} gets a pause, to start afresh"
        else:
            self._breaks += is_break and silent_s < math.inf
            self.waits, self._sent_at, self._jumps = "", now, estimate.resets
            self._send(Passed(estimate, has_heading, estimate.resets + self._breaks))


class Gate:
    """No pose passes while starting or lost, or with a protection level over the alert limit."""

    def __init__(self, settings: Settings) -> None:
        usual = PLANAR_ALERT_LIMIT_M if settings.motion.planar else ALERT_LIMIT_M
        self.alert_limit = settings.output.alert_limit or usual
        self.is_open = self.has_heading = False
        self.cause = "there is no pose yet"  # of its being closed
        self._outlets: list[Outlet] = []
        self.had_heading = False  # whether the last that passed with sound odometry still holds
        self.carried_at = math.inf  # when a pose last passed that a motion sensor had carried
        self._offered_at = self._fit_at = -math.inf
        self._unfit_at, self._resets = math.inf, 0
        self._closed_at, self._settle_s = -math.inf, SETTLE_S

    def connect(self, receiver: Receiver, send: Callable[[Passed], None]) -> None:
        self._outlets.append(Outlet(receiver, send))

    @property
    def waits(self) -> list[str]:
        """Why some receivers get nothing though the gate is open."""
        return sorted({each.waits for each in self._outlets if each.waits and self.is_open})

    def __str__(self) -> str:
        return "; ".join(["open" if self.is_open else f"closed: {self.cause}", *self.waits])

    def offer(self, estimate: Estimate, now: float) -> bool:
        """Pass the pose to each receiver that can use it, or to none. Returns if it was fit to."""
        self.watch(now)
        self._offered_at = now
        self._follow_heading(estimate)
        is_placed = estimate.status not in (Status.STARTING, Status.LOST)
        cause = self._excess(estimate) if is_placed else f"the status is {estimate.status.label}"
        if cause or estimate.resets != self._resets or now < self._unfit_at:
            self._unfit_at, self._resets = now, estimate.resets
        if cause:
            self.cause = cause
            if self.is_open and not (is_placed and now - self._fit_at <= DROPOUT_S):
                self._settle_s = WARY_S if abs(now - self._closed_at) < RELAPSE_S else SETTLE_S
                self.is_open, self._closed_at = False, now
            return False
        self.is_open |= now - self._unfit_at >= self._settle_s
        if not self.is_open:
            self.cause = "the pose is settling"
            return False
        self._fit_at = now
        self.had_heading |= self.has_heading and estimate.world_T_odom is not None
        if estimate.covariance[3, 3] < UNKNOWN_ANGLE_VARIANCE:  # such a sensor tells the roll
            self.carried_at = now
        for outlet in self._outlets:
            outlet.offer(estimate, now, self)
        return True

    def watch(self, now: float) -> None:
        """Close if no pose has been offered for a while, or if the clock went back."""
        if abs(now - self._offered_at) > STALE_S:
            self.cause = "no pose comes" if self._offered_at > -math.inf else self.cause
            self.is_open = self.has_heading = self.had_heading = False
            self._unfit_at = math.inf

    def _excess(self, estimate: Estimate) -> str:
        share, bounds = (
            1.0 if self.is_open else OPENING_SHARE,
            (estimate.bound_xy, estimate.bound_z),
        )
        axes = zip(("horizontal", "vertical"), bounds, self.alert_limit, strict=True)
        for axis, bound, limit in axes:
            if not bound <= share * limit:
                return f"the {axis} bound is {bound:.2f} m, and output.alert_limit is {limit:g} m"
        return ""

    def _follow_heading(self, estimate: Estimate) -> None:
        most = HEADING_LOST_RAD if self.has_heading else HEADING_FOUND_RAD
        self.has_heading = bool(estimate.covariance[5, 5] < most**2)
        is_outdated = estimate.resets != self._resets or not self.has_heading
        if estimate.status is Status.STARTING or (
            is_outdated and estimate.world_T_odom is not None
        ):
            self.had_heading = False
