"""A robot's path: rest, take off, sweep the room, land, rest. On wheels it stays down."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.measurements import Bools, Floats
from ugmm_ros.simulation.rooms import Room

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

SPEEDS_M_S = {"normal": 0.7, "brisk": 1.0, "fast": 2.0, "slow": 0.2, "hover": 0.0}

GRAVITY_M_S2 = 9.81
REST_HEIGHT_M = 0.05
REST_S = 1.0
RAMP_S = 2.0  # to climb, and again to reach speed
AXIS_SPEEDS = np.array([1.0, 0.77, 0.23])  # unrelated, so that the path fills the room
TURN_RATE_RAD_S = 0.4
CORNER_M = 1.5  # about how far before a corner of the aisles the turn begins


class FlightPath:
    """A Lissajous curve, or the room's aisles. It can be evaluated at any time."""

    def __init__(
        self, rng: np.random.Generator, room: Room, speed: float, duration_s: float, turning: bool
    ) -> None:
        self._room = room
        self._duration_s = duration_s
        self._speed = speed
        self._loop = _loop(np.array(room.aisles), CORNER_M) if room.aisles else None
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

    def vibrates(self, t: Floats) -> Bools:
        """Whether the motors run."""
        return (t > REST_S) & (t < self._duration_s - REST_S)

    def _position(self, t: Floats) -> Floats:
        angles = np.outer(self._cruise_time(t), self._frequencies) + self._phases
        position = np.sin(angles) * self._room.reach
        if self._loop is not None:
            position[:, :2] = self._loop(self._speed * self._cruise_time(t))
        lift = _lift(t) * _lift(self._duration_s - t)
        cruise_height = self._room.cruise_height_m + position[:, 2]
        position[:, 2] = REST_HEIGHT_M + lift * (cruise_height - REST_HEIGHT_M)
        return position

    def _cruise_time(self, t: Floats) -> Floats:
        """A clock that starts smoothly after the climb and stops before the descent."""
        start = REST_S + RAMP_S
        stop = max(self._duration_s - start - RAMP_S, start)
        return _smooth_start(t - start) - _smooth_start(t - stop)


class WheeledPath(FlightPath):
    """A level robot that faces the way it drives: along the aisles, or a figure of eight."""

    def pose(self, t: Floats) -> tuple[Floats, Rotation]:
        from scipy.spatial.transform import Rotation

        angles = np.linspace(0, 2 * np.pi, 100, endpoint=False) + self._phases[0]
        eight = np.sin(np.outer(angles, (1, 2))) * self._room.reach[:2]
        loop = self._loop or _loop(eight, min(self._room.reach[:2]) / 4)
        driven = self._speed * self._cruise_time(t)
        x, y = (loop(driven + 0.001) - loop(driven - 0.001)).T
        position = np.column_stack([loop(driven), np.full(len(t), REST_HEIGHT_M)])
        return position, Rotation.from_rotvec(np.outer(np.arctan2(y, x), (0, 0, 1)))


ROBOTS = {"quadrotor": FlightPath, "wheeled": WheeledPath}


def _loop(corners: Floats, rounding_m: float) -> Callable[[Floats], Floats]:
    """x and y against the distance along a closed polygon whose corners are rounded."""
    from scipy.interpolate import CubicSpline
    from scipy.ndimage import gaussian_filter1d

    def closed(points: Floats) -> tuple[Floats, Floats]:
        points = np.vstack([points, points[0]])
        return np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()], points

    along, corners = closed(corners)
    even = np.linspace(0, along[-1], round(4 * along[-1] / rounding_m), endpoint=False)
    points = np.column_stack([np.interp(even, along, axis) for axis in corners.T])
    rounded = gaussian_filter1d(points, 4, axis=0, mode="wrap")
    return CubicSpline(*closed(rounded), bc_type="periodic")


def _lift(t: Floats) -> Floats:
    """Rises from 0 to 1 after the rest, with minimum jerk."""
    u = np.clip((t - REST_S) / RAMP_S, 0, 1)
    return u * u * u * (10 - 15 * u + 6 * u * u)


def _smooth_start(t: Floats) -> Floats:
    """The integral of a rate that rises from 0 to 1 over one ramp."""
    u = np.clip(t / RAMP_S, 0, 1)
    return RAMP_S * u * u * u * (1 - u / 2) + np.maximum(t - RAMP_S, 0)
