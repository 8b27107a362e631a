"""Screens an IMU, puts it in SI units, and preintegrates it from keyframe to keyframe."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from ugmm_ros.estimation.frontend.odometry import OUTAGE_S, Path
from ugmm_ros.estimation.geometry import GRAVITY, apply, length, skew
from ugmm_ros.measurements import Floats, Imu
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

STEP_S = 0.02  # samples are averaged over this long, then integrated
TIMEOUT_S = 0.3  # a longer silence loses the attitude
MOST_RATE, FAST_SAMPLES = 20.0, 25  # so many samples over this, in rad/s, are no robot's turn
CLIPPED_SHARE = 0.03
WEIGHTLESS, WEIGHED_SAMPLES = 0.5, 5000  # a lower mean force over so many is 1 g in no unit
ROTORS, UPRIGHT = 0.008, 0.85  # the least vibration in m/s^2 per root Hz, and share of the force
G = -float(GRAVITY[2])


class Delta(NamedTuple):
    """GTSAM's preintegrated measurement from `start` to `t`, in the body's axes at `start`."""

    start: float
    t: float
    turn: Floats
    step: Floats
    push: Floats
    rate: Floats  # the newest
    lateral: Floats  # what the accelerometer's x and y add to `push`


@dataclass(frozen=True, eq=False)
class Inertia:
    """The IMU up to one keyframe."""

    delta: Delta | None  # None after a gap
    force: Floats  # its mean, in the body's axes at the keyframe
    vibration: Floats  # noise densities of the gyro's axes and the accelerometer's, as measured
    is_usable: bool  # whether the accelerometer is; the gyro may be even so
    path: Path  # of the body, beyond what the keyframe's velocity, gravity and `force` make of it
    has_rotors: bool  # whether it shakes, with its force along z, as a multirotor does


class Units:
    """The accelerometer tells its unit by gravity. In g, it mostly comes with a gyro in deg/s."""

    def __init__(self) -> None:
        self.force = self.rate = math.nan
        self._fast, self._tilts, self._up = 0, 0, np.zeros(3)
        self._weight, self._count, self._is_weightless = np.zeros(3), 0, False

    def has_gravity(self, force: Floats) -> bool:
        """With these raw samples. Some drivers take it out, but no body falls freely for long."""
        self._count = min(self._count, WEIGHED_SAMPLES) + len(force)
        self._weight += (force - self._weight).sum(axis=0) / self._count
        least = math.sqrt(G) if self._is_weightless else WEIGHTLESS  # a push may pass for 1 g
        self._is_weightless = bool(length(self._weight) < least)
        return not self._is_weightless

    def update(self, rate: Floats, force: Floats) -> bool:
        """Look at some raw samples. Returns whether the gyro's unit has turned out otherwise."""
        mean, before = force.mean(axis=0), self.rate
        if math.isnan(self.force):
            self.force = G if length(mean) < math.sqrt(G) else 1.0
            self.rate = math.radians(1) if self.force == G else 1.0
        self._fast += int(np.count_nonzero(np.abs(rate).max(axis=1) > MOST_RATE))
        if self._fast > FAST_SAMPLES:
            self.rate = math.radians(1)
        elif self.rate != 1 and not self._fast:
            up = mean / length(mean)
            if length(up - self._up) > 0.1:  # in deg/s, such a tilt would have shown
                self._up, self._tilts = up, self._tilts + 1
            self.rate = 1.0 if self._tilts > 8 else self.rate
        return not math.isnan(before) and self.rate != before

    def findings(self) -> list[Finding]:
        if self._is_weightless:
            text = "the IMU's force holds no gravity, so it is not used; send the raw accelerometer"
            return [Finding("imu_units", text)]
        wrong = ["acceleration in g"] * (self.force == G) + ["rates in deg/s"] * (self.rate < 1)
        text = f"the IMU gives {' and '.join(wrong)}; this is converted, but send m/s^2 and rad/s"
        return [Finding("imu_units", text)] * bool(wrong)


class ImuTrack:
    def __init__(self, settings: Settings, dropped: Counter[str]) -> None:
        self.newest = self._clipped_at = -math.inf
        self._dropped, self._units = dropped, Units()
        self._arms = np.array(settings.lever_arms()).T
        self._acceleration = settings.motion.acceleration
        parameters = gtsam.PreintegrationParams.MakeSharedU(G)
        self._integrator = gtsam.PreintegratedImuMeasurements(parameters)
        self._deltas: list[Delta] = []  # since the last keyframe, which is the first of them
        self._sample = np.zeros(6)
        self._samples: list[Floats] = []
        self._waiting, self._is_linked = np.empty((0, 8)), False  # time, duration, and sample

    @property
    def delta(self) -> Delta | None:
        """From the last keyframe to the newest sample."""
        return self._deltas[-1] if self._is_linked else None

    @property
    def start(self) -> float:
        return self._deltas[0].t

    @property
    def reached(self) -> float:
        return self._deltas[-1].t

    def add(self, t: Floats, imu: Imu) -> None:
        """Take messages at timeline times `t`, NaN for those already dropped."""
        samples = np.concatenate([imu.rate, imu.force], axis=1)
        valid = (np.abs(samples).max(axis=1) < 1e5) & imu.force.any(axis=1)
        is_new = (samples != np.vstack([self._sample, samples[:-1]])).any(axis=1)
        if not is_new.all():  # noise never repeats
            self._dropped["imu repeated"] += int((valid & ~is_new).sum())
            t = np.where(is_new, t, np.nan)
        self._sample = samples[-1].copy()
        fresh = t > np.fmax.accumulate(np.r_[self.newest, np.where(valid, t, np.nan)[:-1]])
        if not (valid & fresh).all():
            placed = np.isfinite(t)
            self._dropped["imu not valid"] += int((placed & ~valid).sum())
            self._dropped["imu out of order"] += int((placed & valid & ~fresh).sum())
            t, samples = t[valid & fresh], samples[valid & fresh]
            if not len(t):
                return
        if not self._units.has_gravity(samples[:, 3:]):
            self._dropped["imu without gravity"] += len(t)
            return
        changed = self._units.update(samples[:, :3], samples[:, 3:])
        samples *= np.repeat([self._units.rate, self._units.force], 3)
        dt = np.diff(t, prepend=self.newest)
        if changed or dt.max() > TIMEOUT_S:
            first = int(np.flatnonzero(np.r_[True, dt[1:] > TIMEOUT_S])[-1])
            t, samples, dt = t[first:], samples[first:], np.r_[1e-4, dt[first + 1 :]]
            self._begin(float(t[0]) - 1e-4, samples[0, :3], is_linked=False)
            self._waiting = self._waiting[:0]
        self._waiting = np.concatenate([self._waiting, np.column_stack([t, dt, samples])])
        self.newest = float(t[-1])

    def advance(self, end: float) -> bool:
        """Integrate up to the first sample at `end` or later. Returns whether that has come."""
        count = self._waiting[:, 0].searchsorted(end) + 1
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        if len(taken):
            self._integrate(taken[:, 0], taken[:, 1], taken[:, 2:])
        return len(taken) == count

    def cut(self) -> Inertia:
        """End a keyframe at the sample that has been reached."""
        _, times, turns, steps, *_ = map(np.array, zip(*self._deltas, strict=True))
        last, samples = self._deltas[-1], np.concatenate(self._samples)
        span, back, before = last.t - last.start, last.turn.T, (last.t - times)[:, None]
        force = back @ last.push / span
        body = (steps - last.step + before * last.push) @ back.T - force * before**2 / 2
        arms = (back @ turns @ self._arms).swapaxes(1, 2).reshape(len(times), -1)
        rough = (np.diff(samples, axis=0) ** 2).sum(axis=0) / max(2 * len(samples) - 2, 1)
        vibration = np.sqrt(rough * span / len(samples))
        if clips := _clips(samples):
            self._clipped_at = last.t
        usable = not clips and vibration[3:].max() < self._acceleration / 2
        path = Path(times, np.hstack([body, arms]))
        rotors = vibration[3:5].max() > ROTORS and abs(force[2]) > UPRIGHT * length(force)
        inertia = Inertia(self.delta, force, vibration, bool(usable), path, bool(rotors))
        self._begin(last.t, last.rate, is_linked=True)
        return inertia

    def findings(self, now: float) -> list[Finding]:
        found = self._units.findings()
        if now - self.newest > TIMEOUT_S + OUTAGE_S and math.isfinite(self.newest):
            text = "the IMU has stopped, or repeats itself; check its driver"
            found.append(Finding("imu_fault", text))
        if now - self._clipped_at < 2 * OUTAGE_S:
            text = "the IMU clips, so it is not used meanwhile; damp its mount, or widen its range"
            found.append(Finding("imu_fault", text))
        return found

    def _begin(self, t: float, rate: Floats, is_linked: bool) -> None:
        self._integrator.resetIntegration()
        self._deltas = [Delta(t, t, np.eye(3), np.zeros(3), np.zeros(3), rate, np.zeros(3))]
        self._samples, self._is_linked = [], is_linked

    def _integrate(self, t: Floats, dt: Floats, samples: Floats) -> None:
        self._samples.append(samples)
        starts = np.flatnonzero(np.diff((t - t[0]) // STEP_S, prepend=-1))
        seconds = np.add.reduceat(dt, starts)[:, None]
        means = np.add.reduceat(samples * dt[:, None], starts) / seconds
        rates, integrator, last = means[:, :3], self._integrator, self._deltas[-1]
        # GTSAM takes the force to act at the attitude with which its step begins.
        forces = means[:, 3:] + apply(skew(rates), means[:, 3:]) * seconds / 2
        sideways = means[:, 3:] * [1.0, 1.0, 0.0] * seconds
        for rate, force, side, (step,) in zip(rates, forces, sideways, seconds, strict=True):
            integrator.integrateMeasurement(force, rate, step)
            moved = np.array(integrator.deltaPij()), np.array(integrator.deltaVij())
            turn, lateral = integrator.deltaRij().matrix(), last.lateral + last.turn @ side
            last = Delta(last.start, last.t + float(step), turn, *moved, rate, lateral)
            self._deltas.append(last)
        self._deltas[-1] = self._deltas[-1]._replace(t=float(t[-1]))


def _clips(samples: Floats) -> bool:
    """Whether several samples stand at one extreme, which no robot reaches at its ease."""
    sizes = np.abs(samples)
    peaks = sizes.max(axis=0)
    at_peak = (sizes > 0.9999 * peaks).sum(axis=0)
    extreme = peaks > np.repeat([4.0, 1.9 * G], 3)
    return bool((extreme & (at_peak > max(2, CLIPPED_SHARE * len(samples)))).any())
