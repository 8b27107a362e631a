"""An IMU beside odometry. It tells what the odometry has missed, and fills its short outages."""

from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.frontend.imu import Delta, ImuTrack
from ugmm_ros.estimation.frontend.odometry import Missed, OdometryTrack, Stretch
from ugmm_ros.estimation.geometry import GRAVITY, exp_rotations, length, quaternion_of, vee
from ugmm_ros.measurements import Floats
from ugmm_ros.results import Finding, Verdict

LATE_S, SLOWEST_S, LONGEST_S = 0.3, 0.12, 10.0  # outages that are filled, and in what odometry
MEMORY_S = np.array([[60.0], [10.0]])  # of the biases; this and the next for rate and acceleration
TELLING = np.array([0.05, 0.2])  # a smaller motion says nothing of the IMU's axes
STILL_RAD_S, STILL_M_S, MOST_BIAS_M_S2 = 0.02, 0.2, 3.0
AGREEMENT_S, JOLT_SIGMAS = 8.0, 5.0
AT_ODDS = "the IMU disagrees with the odometry; give it that body's axes, and damp its mount"


class SpareImu:
    def __init__(self, track: OdometryTrack, imu: ImuTrack, is_on: bool) -> None:
        self._track, self._imu, self.is_on, self._t = track, imu, is_on, -np.inf
        self._last: Stretch | None = None
        self._bias, self._weights = np.zeros((2, 3)), np.zeros((2, 1))
        self._velocity: Floats | None = None  # at the last keyframe
        self._products, self._scatter = np.zeros((2, 2)), TELLING[1] ** 2

    @property
    def agrees(self) -> bool:
        """Whether the odometry has lately shown at least half of what the IMU has felt."""
        (felt, shared), is_level = self._products, length(self._bias[1]) < MOST_BIAS_M_S2
        return bool(is_level and ((felt < TELLING**2) | (shared > felt / 2)).all())

    def compare(self, t: float, stretch: Stretch | None) -> Stretch | None:
        """The stretch up to the keyframe at `t`, with what it has missed."""
        imu, last, before, start = self._imu, self._last, self._velocity, self._t
        self._last, self._velocity, self._t = stretch, None, t
        imu.advance(t - 1e-3)
        inertia = imu.cut() if imu.newest > -np.inf and imu.reached > imu.start else None
        if not (inertia and inertia.delta and last and stretch and stretch.increment):
            return stretch
        delta, dt, axes = inertia.delta, t - start, last.odom_R_body
        seconds, mean = delta.t - delta.start, stretch.increment.step / dt
        if abs(seconds - dt) > dt / 2 or not (inertia.is_usable and self.is_on):
            return stretch
        _, moved, pushed = self._motion(delta, axes)
        self._velocity = mean + pushed - moved / seconds
        if before is None:
            return stretch
        is_filled = self._track.filled > start
        told = np.vstack([vee(axes.T @ stretch.odom_R_body), (self._velocity - before) @ axes]) / dt
        felt = np.vstack([vee(delta.turn) / seconds - self._bias[0], pushed @ axes / dt])
        missed = (felt - told) * (not is_filled)
        is_jolt = self.agrees and missed[1] @ missed[1] > JOLT_SIGMAS**2 * self._scatter
        if not is_filled:
            self._learn(felt, told, float(length(mean)), dt)
        turn, push = missed @ axes.T * dt
        found = Missed(float(turn[2]), push, bool(is_jolt), is_filled)
        return replace(stretch, increment=replace(stretch.increment, missed=found))

    def fill(self, now: float, due: float) -> None:
        """While the odometry is silent, go on with its track up to the keyframe that is `due`."""
        track, imu, last, start = self._track, self._imu, self._last, self._velocity
        if last is None or start is None or not LATE_S < now - track.heard < LONGEST_S:
            return
        if track.period < SLOWEST_S and self.agrees:
            imu.advance(due - 1e-3)
            if (delta := imu.delta) is not None and delta.t > track.newest:
                attitude, moved, pushed = self._motion(delta, last.odom_R_body)
                position = last.position + start * (delta.t - self._t) + moved
                twist = np.r_[(start + pushed) @ attitude, delta.rate - self._bias[0]]
                track.fill(delta.t, position, quaternion_of(attitude), twist)

    def findings(self, is_odometry_sound: bool) -> list[Finding]:
        if self._track.epoch and self._imu.newest > -np.inf and not self.is_on:
            return [Finding("unused_stream", "the IMU is not used: aids.imu is off", Verdict.GOOD)]
        return [Finding("imu_fault", AT_ODDS)] * (is_odometry_sound and not self.agrees)

    def _motion(self, delta: Delta, axes: Floats) -> tuple[Floats, Floats, Floats]:
        """The attitude after it, and what it adds to the position and the velocity."""
        seconds, unfelt = delta.t - delta.start, GRAVITY - axes @ self._bias[1]
        attitude = axes @ delta.turn @ exp_rotations(-seconds * self._bias[:1])[0]
        moved = axes @ delta.step + unfelt * seconds**2 / 2
        return attitude, moved, axes @ delta.push + unfelt * seconds

    def _learn(self, felt: Floats, told: Floats, speed: float, dt: float) -> None:
        """The gyro's bias shows best at rest, where wheels cannot be wrong."""
        stillness = 1 / (1 + told[0] @ told[0] / STILL_RAD_S**2 + (speed / STILL_M_S) ** 2)
        if self._weights.all():
            products = np.array([felt * felt, felt * told]).sum(axis=2)
            self._products += (products - self._products) * min(dt / AGREEMENT_S, 1.0)
            self._scatter += (np.sum((felt - told)[1] ** 2) - self._scatter) / 8
        weights = np.array([[stillness], [1.0]])
        self._weights = self._weights * np.exp(-dt / MEMORY_S) + weights
        self._bias += (felt - told) * weights / self._weights
