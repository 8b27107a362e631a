"""Screens odometry, and keeps its last seconds as a track without jumps."""

import math
import operator
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, SupportsInt

import numpy as np

from ugmm_ros.estimation.geometry import matrix_of, rotate, turned_quaternions, yaw_of, yaw_rotation
from ugmm_ros.limits import MAX_COORDINATE_M
from ugmm_ros.measurements import Floats, Ints, Odometry
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

KEPT_S = 2.0
PATH_STEP_S = 0.04  # of the path that a keyframe keeps
OUTAGE_S = 1.0  # a longer one is a finding
JUMP_M, JUMP_RAD, MAX_TURN_RAD_S = 0.05, 0.1, 15.0
MAX_JUMPS = 4  # more than this between two keyframes is no longer odometry
CREEP_M_S = 0.02  # odometry at rest drifts as if it moved this fast
T265_NOISE = {0.1: 2.0, 1.0: 6.0, 10.0: math.inf}  # its confidence code, and the noise factor
UNKNOWN_VARIANCE, FILLED_VARIANCE = 1e6, 0.1  # of a twist that is not given; or is an IMU's

_LEVEL = np.eye(3)
_SMALL = min(JUMP_M, math.sin(JUMP_RAD / 2))  # a change of time and pose that is surely no break

# The columns of a track.
T, POSITION, QUATERNION, NOISE, RECEIVED = 0, slice(1, 4), slice(4, 8), 8, 9
TWIST, TWIST_VARIANCE = slice(10, 16), slice(16, 22)


def as_rows(odometry: Odometry) -> Floats:
    """Messages in a track's columns, each on its own: so many can go at once.

    The noise factor is infinite where the sensor has no confidence, and NaN for no valid pose.
    """
    rows = np.empty((len(odometry), TWIST_VARIANCE.stop))
    rows[:, T], rows[:, RECEIVED], rows[:, NOISE] = odometry.t, odometry.received, 1.0
    rows[:, POSITION], rows[:, TWIST] = odometry.position, odometry.twist
    rows[:, TWIST_VARIANCE] = np.fmin(odometry.twist_variance, UNKNOWN_VARIANCE)
    code = odometry.pose_variance[:, 0]
    with np.errstate(all="ignore"):
        norm = np.hypot.reduce(odometry.quaternion, axis=1)
        rows[:, QUATERNION] = odometry.quaternion / norm[:, None]
        if np.count_nonzero(code < 0.05) < len(rows):
            is_t265 = np.abs(100 * odometry.pose_variance[:, 5] / code - 1) < 1e-3
            for variance, noise in T265_NOISE.items():
                rows[is_t265 & (np.abs(code / variance - 1) < 1e-3), NOISE] = noise
    is_near = np.abs(odometry.position).max(axis=1) < 100 * MAX_COORDINATE_M
    rows[~(is_near & (norm > 0.5) & (norm < 2)), NOISE] = np.nan
    return rows


class Missed(NamedTuple):
    """What an IMU has felt beyond the odometry."""

    turn: float  # about the vertical
    push: Floats  # a change of velocity
    is_jolt: bool  # whether that is suddenly far more than usual
    is_filled: bool  # whether the IMU has stood in for the odometry


@dataclass(frozen=True, eq=False)
class Increment:
    """The odometry between two keyframes, in the odometry frame's axes."""

    step: Floats
    axes: Floats  # columns along which the noise is independent
    variances: Floats
    yaw_sigma: float
    missed: Missed | None = None


@dataclass(frozen=True, eq=False)
class Path:
    """The last moments before a keyframe, in its frame."""

    times: Floats
    places: Floats  # (times, 3 + 3 tags) the body from the keyframe's, then each tag from the body

    def at(self, t: Floats, tag: Ints) -> tuple[Floats, Floats, Floats]:
        """At each time: the body, a tag from the body, and that tag's velocity."""
        times = self.times
        t = np.maximum(t, times[0])
        before = times[1:-1].searchsorted(t, "right")
        rates = (self.places[1:] - self.places[:-1]) / (times[1:] - times[:-1])[:, None]
        rate = rates.take(before, axis=0)
        places = self.places.take(before, axis=0) + rate * (t - times[before])[:, None]
        arm: Any = np.s_[:, 3:]
        if places.shape[1] > 6:
            arm = np.arange(len(t))[:, None], 3 + 3 * tag[:, None] + np.arange(3)
        return places[:, :3], places[arm], rate[:, :3] + rate[arm]


@dataclass(frozen=True, eq=False)
class Stretch:
    """The odometry up to one keyframe."""

    position: Floats
    odom_R_body: Floats
    increment: Increment | None  # None without sound odometry all the way from the one before
    restarted: bool  # whether the sensor began at its origin after its last gap
    path: Path


class OdometryTrack:
    """The body in an odometry frame that stays put when the sensor's own frame jumps.

    A jump is spliced out. A gap cannot be, so it starts a new `epoch`.
    """

    def __init__(self, settings: Settings, dropped: Counter[str]) -> None:
        self._settings, self._dropped = settings, dropped
        self._lever_arms = np.array(settings.lever_arms())
        self._outage = ""  # why the last message that was dropped was
        self.rows: Floats = np.empty((0, TWIST_VARIANCE.stop))
        self.epoch = 0
        self.restarted = False  # whether this epoch began at the sensor's origin
        self.period = 1.0
        self.heard = self.filled = -math.inf  # the newest time of the sensor, and of a stand-in
        self.jump_times: list[float] = []
        self.jumps = 0
        self.track_R_odom: Floats = np.eye(3)
        self.track_p_odom: Floats = np.zeros(3)

    @property
    def newest(self) -> float:
        return self.rows.item(-1, T) if len(self.rows) else -math.inf

    @property
    def timeout(self) -> float:
        """The longest silence that is still only lateness."""
        return max(0.4, 2.5 * self.period)

    def add(self, rows: Floats) -> None:
        """Take messages at timeline times, NaN for those already dropped."""
        if not math.isfinite(rows[:, T].dot(rows[:, NOISE])):
            rows = self._screen(rows)
            if not len(rows):
                return
        self._outage, self.heard = "", rows.item(-1, T)
        times = [self.newest, *rows[:, T].tolist()]
        if any(map(operator.ge, times, times[1:])):
            rows = self._in_order(rows)
        while len(rows):
            rows = self._append_until_break(rows)
        if len(self.rows) < 8:
            self.measure_period()

    def fill(self, t: float, position: Floats, quaternion: Floats, twist: Floats) -> None:
        """Append a pose that stands in for the sensor's. Its next is spliced on."""
        row = np.r_[t, position, quaternion, 1.0, t, twist, [FILLED_VARIANCE] * 6]
        self.rows, self.filled = np.vstack([self.rows, row]), t

    def newest_twist(self) -> tuple[Floats, Floats]:
        """The sensor's own twist and its variance, made finite."""
        twist, variance = self.rows[-1, TWIST].copy(), self.rows[-1, TWIST_VARIANCE]
        if abs(twist).max() < 1e3 and (twist.any() or variance.any()):
            return twist, np.fmax(variance, 1e-6)
        return np.zeros(6), np.full(6, UNKNOWN_VARIANCE)

    def pose_at(self, t: float) -> tuple[Floats, Floats] | None:
        """Position and attitude at a recent time, or at the nearest that is still kept."""
        if not len(self.rows):
            return None
        row = self.rows[np.abs(self.rows[:, T] - t).argmin()]
        return row[POSITION].copy(), matrix_of(row[QUATERNION])

    def forget_before(self, t: float) -> None:
        first = self.rows[:, T].searchsorted(t - KEPT_S)
        self.rows = self.rows[max(min(first, len(self.rows) - 4), 0) :]
        self.jump_times = [time for time in self.jump_times if time > t]
        self.measure_period()

    def measure_period(self) -> None:
        if len(self.rows) > 1:
            self.period = float(self.rows[-1, T] - self.rows[0, T]) / (len(self.rows) - 1)

    def findings(self, now: float) -> list[Finding]:
        outage = now - max(self.heard, 0.0)
        if outage < self.timeout + OUTAGE_S or not (self.epoch or self._outage):
            return []
        cause = f"is {self._outage}" if self._outage else "has stopped"
        return [Finding("odometry_fault", f"the odometry {cause}; check its driver and its sensor")]

    def stretch(self, start: float, index: int) -> Stretch:
        """What leads from the time `start` to the row `index`."""
        row, rows = self.rows[index], self.rows[: index + 1]
        rows = rows[:: -max(round(PATH_STEP_S / self.period), 1)][::-1]
        if len(rows) == 1:
            rows = np.concatenate([rows, rows])
            rows[0, T] -= 1.0
        arms = [rotate(rows[:, QUATERNION], arm) for arm in self._lever_arms]
        places = [rows[:, POSITION] - row[POSITION], *arms]
        path = Path(rows[:, T].copy(), np.concatenate(places, axis=1, dtype=np.float32))
        pose = row[POSITION].copy(), matrix_of(row[QUATERNION])
        return Stretch(*pose, self._increment(start, float(row[T])), self.restarted, path)

    def _increment(self, start: float, end: float) -> Increment | None:
        first, last = self.rows[:, T].searchsorted((start, end)).tolist()
        if first >= last or self.rows[first, T] != start or len(self.jump_times) > MAX_JUMPS:
            return None
        rows, settings = self.rows[first : last + 1], self._settings
        step = rows[-1, POSITION] - rows[0, POSITION]
        if settings.motion.planar:
            step[2] = 0.0
        distance = math.sqrt(step @ step)
        if distance > settings.motion.max_speed * (end - start) + JUMP_M:
            return None
        travel = (distance + CREEP_M_S * (end - start)) * rows[:, NOISE].max() ** 2
        walk, yaw_walk = settings.odometry.walk, settings.odometry.yaw_walk
        variances, axes = travel * np.array([walk, walk, walk, yaw_walk]) ** 2, _LEVEL
        if settings.odometry.noise_from == "twist":
            intervals = rows[1:, T] - rows[:-1, T]
            given = (intervals**2 @ rows[1:, TWIST_VARIANCE])[[0, 1, 2, 5]]
            variances = np.where(given > 0, np.minimum(given, 1.0) + 1e-8, variances)
            axes = yaw_rotation(float(yaw_of(matrix_of(rows[0, QUATERNION]))))
        return Increment(step, axes, variances[:3], math.sqrt(variances[3]))

    def _screen(self, rows: Floats) -> Floats:
        placed, noise = np.isfinite(rows[:, T]), rows[:, NOISE]
        for cause, is_bad in (("not a valid pose", np.isnan), ("without confidence", np.isinf)):
            self._drop(cause, count := (placed & is_bad(noise)).sum())
            self._outage = cause if count else self._outage
        return rows[placed & np.isfinite(noise)]

    def _drop(self, cause: str, count: SupportsInt) -> None:
        if count:
            self._dropped[f"odometry {cause}"] += int(count)

    def _in_order(self, rows: Floats) -> Floats:
        """Sorted, and without those that the track has passed."""
        times, first = np.unique(rows[:, T], return_index=True)
        fresh = rows[first[~np.isin(times, self.rows[:, T])]]
        self._drop("duplicate", len(rows) - len(fresh))
        self._drop("too late", (is_late := fresh[:, T] < self.newest).sum())
        return fresh[~is_late]

    def _append_until_break(self, raw: Floats) -> Floats:
        """Append rows up to the first gap or jump, mend that, and return the rest."""
        if raw[0, T] - self.newest > self.timeout:
            self.epoch += 1
            self.restarted = bool(np.abs(raw[0, POSITION]).max() < 0.02)
            if len(self.rows) == 1:  # never two in a row: the sensor is slower than was thought
                self.period = min(float(raw[0, T]) - self.newest, 2.0)
            self.rows = self._in_track_frame(raw[:1])
            return raw[1:]
        rows = np.concatenate([self.rows, self._in_track_frame(raw)])
        poses = rows[len(self.rows) - 1 :, :NOISE].tolist()
        count = self._unbroken(poses) * (self.filled != self.newest)
        self.rows = rows[: len(self.rows) + count]
        if count:
            return raw[count:]
        self._splice(raw[0])
        return raw[1:]

    def _unbroken(self, poses: list[list[float]]) -> int:
        """How many steps lead from the first pose on with no gap or jump. They come a few at a
        time, for which a loop is quicker than arrays."""
        if max(map(math.dist, poses, poses[1:])) < _SMALL:
            return len(poses) - 1
        speed, timeout = self._settings.motion.max_speed, self.timeout
        for count, (before, after) in enumerate(pairwise(poses)):
            dt = after[T] - before[T]
            if dt > timeout or math.dist(before[POSITION], after[POSITION]) > JUMP_M + speed * dt:
                return count
            alignment = abs(sum(map(operator.mul, before[QUATERNION], after[QUATERNION])))
            if 2 * math.acos(min(alignment, 1.0)) > JUMP_RAD + MAX_TURN_RAD_S * dt:
                return count
        return len(poses) - 1

    def _splice(self, raw: Floats) -> None:
        """Move the sensor's frame so that `raw` carries on from the track at its last velocity."""
        last = self.rows[-1]
        earlier = self.rows[max(np.searchsorted(self.rows[:, T], last[T] - 0.05) - 1, 0)]
        velocity = (last[POSITION] - earlier[POSITION]) / max(last[T] - earlier[T], 1e-3)
        turn = matrix_of(last[QUATERNION]) @ matrix_of(raw[QUATERNION]).T
        self.track_R_odom = yaw_rotation(float(yaw_of(turn)))
        expected = last[POSITION] + velocity * (raw[T] - last[T])
        self.track_p_odom = expected - self.track_R_odom @ raw[POSITION]
        self.jumps += 1
        self.jump_times.append(float(raw[T]))
        self.rows = np.concatenate([self.rows, self._in_track_frame(raw[None])])

    def _in_track_frame(self, raw: Floats) -> Floats:
        if not self.jumps:
            return raw
        rows = raw.copy()
        rows[:, POSITION] = raw[:, POSITION] @ self.track_R_odom.T + self.track_p_odom
        rows[:, QUATERNION] = turned_quaternions(self.track_R_odom, raw[:, QUATERNION])
        return rows
