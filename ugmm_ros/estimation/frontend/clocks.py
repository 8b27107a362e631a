"""One continuous timeline from sensor stamps that may be zero, disagree or jump."""

import math
from collections import Counter

import numpy as np

from ugmm_ros.measurements import Floats
from ugmm_ros.results import Finding

SAME_CLOCK_S = 0.45  # a difference up to this is latency; beyond it, another clock
MAX_LATE_S, WILD_S = 1.0, 10.0
JUMP_MESSAGES, JUMP_S = 3, 0.2  # what it takes to tell a jump from a few stray stamps
_BUCKET_S = 0.25


class StreamClock:
    """One sensor's clock. Its stamps plus `shift` are on the timeline.

    It follows the lag, arrival minus stamp, of the promptest recent messages. A slow change, as
    from a bag played at another speed, moves nothing; a step that lasts is a jump.
    """

    def __init__(self, name: str, dropped: Counter[str]) -> None:
        self.name = name
        self.lag = math.nan
        self.shift = math.nan
        self.jumps = 0
        self.last_jump_s = 0.0
        self.zero_stamps = 0
        self.last_arrival = -math.inf
        self._dropped, self._followed = dropped, 0
        self.strays: list[tuple[float, float]] = []
        self._bucket_start, self._bucket_lag = -math.inf, math.inf

    @property
    def delay(self) -> float:
        """Arrival time minus timeline time."""
        return self.lag - self.shift

    def stamps(self, t: Floats, received: Floats) -> Floats:
        """Stamps on the clock as it runs now, NaN for those that fit no clock."""
        lags = received - t
        lags.sort()  # the quickest way to both ends of a few; NaN comes last
        low, high = lags.item(0), lags.item(-1)
        is_stamped = np.count_nonzero(t) == len(t)
        if self.lag - SAME_CLOCK_S < low and high < self.lag + SAME_CLOCK_S and is_stamped:
            self.strays.clear()
            self._follow(float(received[-1]), low)
            return t
        placed = [self._place(*row) for row in zip(t.tolist(), received.tolist(), strict=True)]
        stamps = np.array(placed) - _or_zero(self.shift)
        if math.isnan(self.shift):  # the first of them may have been overruled
            stamps[abs(received - stamps - self.lag) > WILD_S] = math.nan
        return stamps

    def _place(self, stamp: float, arrival: float) -> float:
        """One stamp on the timeline, or as it is while there is no timeline yet."""
        expected = arrival - _or_zero(self.lag)
        if stamp == 0:
            self.zero_stamps += 1
            stamp = expected
        lag = arrival - stamp
        if not abs(lag) < 1e11:
            return self._drop("stamp out of line")
        excess = lag - self.lag
        if abs(excess) >= SAME_CLOCK_S and not self._jumped(arrival, lag):
            if not 0 < excess < MAX_LATE_S:
                return self._drop("too late" if 0 < excess < WILD_S else "stamp out of line")
        else:
            self.strays.clear()
            self._follow(arrival, lag)
        return stamp + _or_zero(self.shift)

    def _drop(self, cause: str) -> float:
        self._dropped[f"{self.name} {cause}"] += 1
        return math.nan

    def _jumped(self, arrival: float, lag: float) -> bool:
        self.strays = [s for s in self.strays[-500:] if abs(s[1] - lag) < SAME_CLOCK_S]
        self.strays.append((arrival, lag))
        is_jump = self._followed > 1 or abs(lag - self.lag) < WILD_S  # one stamp is no clock yet
        if is_jump and (len(self.strays) < JUMP_MESSAGES or arrival - self.strays[0][0] < JUMP_S):
            return False
        lag = min(stray_lag for _, stray_lag in self.strays)
        self.jumps, self._followed = self.jumps + is_jump, self._followed * is_jump
        self.last_jump_s = self.lag - lag
        self.shift += lag - self.lag
        self.lag = self._bucket_lag = lag
        return True

    def _follow(self, arrival: float, lag: float) -> None:
        self.last_arrival, self._followed = arrival, self._followed + 1
        if arrival - self._bucket_start > _BUCKET_S:
            self.lag = self._bucket_lag
            self._bucket_start, self._bucket_lag = arrival, math.inf
        self._bucket_lag = min(self._bucket_lag, lag)
        self.lag = min(self.lag, lag)


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


class Timeline:
    """Seconds since the first message. The odometry's clock leads, or else the IMU's."""

    def __init__(self, dropped: Counter[str]) -> None:
        self.odometry = StreamClock("odometry", dropped)
        self.imu, self.uwb = StreamClock("imu", dropped), StreamClock("uwb", dropped)

    def place(self, clock: StreamClock, t: Floats, received: Floats) -> Floats:
        """One stream's stamps on the timeline, NaN where dropped."""
        shift, stamps = clock.shift, clock.stamps(t, received)
        other = self._motion if clock is self.uwb or math.isnan(self.uwb.shift) else self.uwb
        if math.isnan(clock.shift):
            first = min(clock.last_arrival, received.item(0))  # however the messages are batched
            delay = first if math.isnan(other.shift) else other.delay
            clock.shift = clock.lag - delay
        elif clock.shift == shift:
            if clock is self.uwb and self._have_drifted_apart():
                clock.shift = clock.lag - other.delay
            return stamps + clock.shift
        if abs(clock.shift - other.shift) < SAME_CLOCK_S:
            clock.shift = other.shift  # one clock: the stamps know better than the arrivals
        return stamps + clock.shift

    def _have_drifted_apart(self) -> bool:
        odometry, uwb = self._motion, self.uwb
        both_live = abs(odometry.last_arrival - uwb.last_arrival) < 0.1
        return both_live and abs(odometry.delay - uwb.delay) > 1.5 * SAME_CLOCK_S

    @property
    def leader(self) -> StreamClock:
        return self.uwb if math.isnan(self._motion.shift) else self._motion

    @property
    def _motion(self) -> StreamClock:
        return self.imu if math.isnan(self.odometry.shift) else self.odometry

    def now(self, arrival: float) -> float:
        """The timeline's time when the receiver's clock shows `arrival`; NaN before any message."""
        return arrival - self.leader.delay

    def findings(self) -> list[Finding]:
        found, leader = [], self.leader
        for clock in (self._motion, self.uwb):
            if clock.zero_stamps > 1:  # a clock may also start at zero
                text = f"{clock.name} messages have zero stamps, so their arrival times are used"
                found.append(Finding("clock_fault", f"{text}; stamp them at the source"))
            if clock.jumps:
                text = f"the {clock.name} clock jumped by {clock.last_jump_s:+.2f} s"
                found.append(Finding("clock_fault", f"{text}; keep it steady"))
        apart = leader.shift - self.uwb.shift
        if abs(apart) >= SAME_CLOCK_S and not (leader.strays or self.uwb.strays):
            text = (
                f"the UWB clock is {apart:+.2f} s from the {leader.name} clock, so the two are "
                "matched by arrival time; stamp both from one clock"
            )
            found.append(Finding("clock_offset", text))
        return found
