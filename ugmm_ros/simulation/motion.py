"""A quadrotor's path: rest, take off, sweep the room, land, rest."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.measurements import Floats
from ugmm_ros.simulation.rooms import Room

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

SPEEDS_M_S = {"normal": 0.7, "fast": 2.0, "slow": 0.2, "hover": 0.0}

GRAVITY_M_S2 = 9.81
REST_HEIGHT_M = 0.05
REST_S = 1.0
RAMP_S = 2.0  # to climb, and again to reach speed
AXIS_SPEEDS = np.array([1.0, 0.77, 0.23])  # unrelated, so that the path fills the room
TURN_RATE_RAD_S = 0.4


class FlightPath:
    """A Lissajous curve that can be evaluated at any time from 0 to `duration_s`."""

    def __init__(
        self, rng: np.random.Generator, room: Room, speed: float, duration_s: float, turning: bool
    ) -> None:
        self._room = room
        self._duration_s = duration_s
        self._frequencies = speed * AXIS_SPEEDS / room.reach
        self._phases = rng.uniform(-np.pi, np.pi, 3)
        self._start_yaw = rng.uniform(-np.pi, np.pi)
        self._turn_rate = TURN_RATE_RAD_S if turning else 0.0

    def pose(self, t: Floats) -> tuple[Floats, Rotation]:
        """`world_T_body`. The body's z axis points along the thrust."""
        from scipy.spatial.transform import Rotation

        step = 0.01
        position = self._position(t)
        thrust = (self._position(t + step) - 2 * position + self._position(t - step)) / step**2
        thrust[:, 2] += GRAVITY_M_S2
        x, y, z = thrust.T
        tilt = Rotation.from_quat(np.column_stack([-y, x, 0 * z, z + np.sqrt(x**2 + y**2 + z**2)]))
        yaw = self._start_yaw + self._turn_rate * self._cruise_time(t)
        return position, tilt * Rotation.from_rotvec(np.outer(yaw, (0, 0, 1)))

    def _position(self, t: Floats) -> Floats:
        angles = np.outer(self._cruise_time(t), self._frequencies) + self._phases
        position = np.sin(angles) * self._room.reach
        lift = _lift(t) * _lift(self._duration_s - t)
        cruise_height = self._room.cruise_height_m + position[:, 2]
        position[:, 2] = REST_HEIGHT_M + lift * (cruise_height - REST_HEIGHT_M)
        return position

    def _cruise_time(self, t: Floats) -> Floats:
        """A clock that starts smoothly after the climb and stops before the descent."""
        start = REST_S + RAMP_S
        stop = max(self._duration_s - start - RAMP_S, start)
        return _smooth_start(t - start) - _smooth_start(t - stop)


def _lift(t: Floats) -> Floats:
    """Rises from 0 to 1 after the rest, with minimum jerk."""
    u = np.clip((t - REST_S) / RAMP_S, 0, 1)
    return u * u * u * (10 - 15 * u + 6 * u * u)


def _smooth_start(t: Floats) -> Floats:
    """The integral of a rate that rises from 0 to 1 over one ramp."""
    u = np.clip(t / RAMP_S, 0, 1)
    return RAMP_S * u * u * u * (1 - u / 2) + np.maximum(t - RAMP_S, 0)
