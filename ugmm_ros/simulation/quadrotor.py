"""A quadrotor as a rigid body, and an autopilot that knows where it is only by what it is sent."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ugmm_ros.estimation.geometry import GRAVITY, exp_rotations, skew, vee, yaw_rotation
from ugmm_ros.measurements import Floats

STEP_S = 0.005
ROTOR_DRAG_PER_S = np.array([0.3, 0.3, 0.0])  # along the body's axes
MOTOR_LAG_S = 0.03
GUST_M_S2, GUST_S = 0.05, 2.0

LINK_DELAY_S = 0.04  # from the gate to the autopilot, which does not make up for it
ARMING_S, FAILSAFE_S = 1.0, 0.5  # of a steady stream; of silence
FILTER_RAD_S, POSITION_RAD_S, ATTITUDE_RAD_S = 1.5, 2.5, 16.0  # each loop's bandwidth
FORCE_BIAS_M_S2, HEADING_ERROR_RAD = 0.05, 0.05  # of the autopilot's own sensors
MAX_PUSH_M_S2 = 4.0

REACH_M, LAP_S = (1.5, 0.75), 14.0
CLIMB_S, HOVER_S, RAMP_S = 3.0, 4.0, 2.0
SINK_M_S = 0.4  # at the end of a landing, and in a failsafe


class Airframe:
    """It stands at `position` until its thrust lifts it, and at that height it lands again."""

    def __init__(self, rng: np.random.Generator, position: Floats) -> None:
        self.position, self.velocity = position.copy(), np.zeros(3)
        self.rotation, self.rate = yaw_rotation(rng.uniform(-np.pi, np.pi)), np.zeros(3)
        self.force = -GRAVITY  # specific, in the body frame
        self.is_flying = False
        self._rng, self._ground, self._thrust, self._gust = rng, position[2], 0.0, np.zeros(3)

    def step(self, thrust: float, turning: Floats, dt: float = STEP_S) -> None:
        """`thrust` is in m/s^2, and `turning` is the torque over the inertia, in rad/s^2."""
        self._thrust += (max(thrust, 0.0) - self._thrust) * dt / MOTOR_LAG_S
        kick = GUST_M_S2 * math.sqrt(2 * dt / GUST_S) * self._rng.normal(size=3)
        self._gust += kick - self._gust * dt / GUST_S
        force = self._gust @ self.rotation - ROTOR_DRAG_PER_S * (self.velocity @ self.rotation)
        force[2] += self._thrust
        push = self.rotation @ force + GRAVITY
        self.is_flying = self.position[2] > self._ground or push[2] > 0
        if self.is_flying:
            self.rate = self.rate + turning * dt
        else:  # its legs stop it within a few steps
            push, self.rate = -self.velocity / (4 * dt), np.zeros(3)
        self.force = (push - GRAVITY) @ self.rotation
        self.position = self.position + (self.velocity + push * dt / 2) * dt
        self.velocity = self.velocity + push * dt
        self.rotation = self.rotation @ exp_rotations(self.rate[None] * dt)[0]


class Mission:
    """Take off from `pad`, climb, hover, fly `laps` of a figure of eight, and land there."""

    def __init__(self, pad: Floats, climb_m: float, laps: float = 1.0) -> None:
        self._pad, self._climb_m, self._cruise_s = pad, climb_m, laps * LAP_S
        self.hover_s = CLIMB_S + 1.0, CLIMB_S + HOVER_S
        self.descent_s = CLIMB_S + HOVER_S + self._cruise_s + RAMP_S
        self.duration_s = self.descent_s + CLIMB_S

    def position(self, t: float) -> Floats:
        """At `t` after arming. It ends below the pad, so that the landing does not depend on z."""
        cruise = t - CLIMB_S - HOVER_S
        angle = 2 * math.pi / LAP_S * (_ramped(cruise) - _ramped(cruise - self._cruise_s))
        lift = _eased(t / CLIMB_S) - _eased((t - self.descent_s) / CLIMB_S)
        z = self._climb_m * lift - SINK_M_S * _ramped(t - self.duration_s + 1.0)
        return self._pad + np.array(
            [REACH_M[0] * math.sin(angle), REACH_M[1] * math.sin(2 * angle), z]
        )

    def setpoint(self, t: float) -> tuple[Floats, Floats, Floats]:
        """Position, velocity and acceleration."""
        before, now, after = (self.position(t + step) for step in (-0.01, 0.0, 0.01))
        return now, (after - before) / 0.02, (before - 2 * now + after) / 0.01**2


class Autopilot:
    """It filters the positions that it is sent with its own accelerometer, and flies the mission.

    It arms once they come steadily. If they stop, it comes down level, for good.
    """

    def __init__(self, rng: np.random.Generator, mission: Mission) -> None:
        self.mission = mission
        self.armed_at = self.failsafe_at = math.inf
        self._link: deque[tuple[float, Floats, int]] = deque()
        self._heard_at = self._steady_since = -math.inf
        self._resets, self._yaw = 0, np.eye(3)
        self._state = np.zeros((3, 3))  # position, velocity, and the accelerometer's bias
        self._bias = rng.normal(0.0, FORCE_BIAS_M_S2, 3)
        self._believed_R_world = yaw_rotation(rng.normal(0.0, HEADING_ERROR_RAD))

    def send(self, t: float, position: Floats, resets: int = 0) -> None:
        self._link.append((t + LINK_DELAY_S, position, resets))

    def command(self, t: float, body: Airframe) -> tuple[float, Floats]:
        """Thrust and turning. Of `body` it reads only what the autopilot's own sensors give."""
        rotation = self._believed_R_world @ body.rotation
        self._filter(t, rotation @ (body.force + self._bias) + GRAVITY)
        is_silent = t - self._heard_at > FAILSAFE_S
        if t < self.armed_at:
            if not is_silent and t - self._steady_since >= ARMING_S:
                self.armed_at, self._yaw = t, rotation
            return 0.0, np.zeros(3)
        is_landing = t - self.armed_at > self.mission.descent_s or t > self.failsafe_at
        if is_landing and not body.is_flying:
            return 0.0, np.zeros(3)
        if is_silent:
            self.failsafe_at = min(self.failsafe_at, t)
        position, velocity, _ = self._state
        goal, speed, push = self.mission.setpoint(t - self.armed_at)
        if t >= self.failsafe_at:  # it sinks by its barometer
            velocity = np.append(velocity[:2], body.velocity[2])
            goal, speed, push = position, np.array([0.0, 0.0, -SINK_M_S]), np.zeros(3)
        push = push + POSITION_RAD_S * (
            POSITION_RAD_S * (goal - position) + 1.6 * (speed - velocity)
        )
        force = push.clip(-MAX_PUSH_M_S2, MAX_PUSH_M_S2) - GRAVITY
        up = force / np.linalg.norm(force)
        left = skew(up) @ self._yaw[:, 0]
        left /= np.linalg.norm(left)
        error = vee(rotation.T @ np.array([skew(left) @ up, left, up]).T)[0]
        turning = ATTITUDE_RAD_S * (ATTITUDE_RAD_S * error - 1.6 * body.rate)
        return float(force @ rotation[:, 2]), turning

    def _filter(self, t: float, acceleration: Floats) -> None:
        """A complementary filter of third order, which starts afresh after a reset or a break."""
        state = self._state
        state[0] += state[1] * STEP_S
        state[1] += (acceleration + state[2]) * STEP_S
        while self._link and self._link[0][0] <= t:
            _, position, resets = self._link.popleft()
            if (gap_s := t - self._heard_at) > FAILSAFE_S:
                state[0], state[1:], self._steady_since = position, 0.0, t
            elif resets != self._resets:
                state[0] = position
            else:
                gains = np.array([3.0, 3.0, 1.0]) * FILTER_RAD_S ** np.arange(1, 4)
                state += np.outer(gains * min(gap_s, 0.1), position - state[0])
            self._heard_at, self._resets = t, resets


def _eased(u: float) -> float:
    """From 0 to 1, with minimum jerk."""
    u = min(max(u, 0.0), 1.0)
    return u**3 * (10 - 15 * u + 6 * u * u)


def _ramped(t: float) -> float:
    """A clock that starts smoothly at 0."""
    u = min(max(t / RAMP_S, 0.0), 1.0)
    return RAMP_S * u**3 * (1 - u / 2) + max(t - RAMP_S, 0.0)
