"""Optical flow, a height sensor and a barometer, over a flat floor at z = 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ugmm_ros.measurements import Barometer, Floats, Flow, Height
from ugmm_ros.simulation.motion import FlightPath

IN_FOCUS_M = 0.08  # any nearer to the floor, the camera sees no motion
SITE_ALTITUDE_M = 180.0


@dataclass(frozen=True)
class AidErrors:
    """The defaults are a Flow deck's, and a barometer's that is out of the rotors' wash."""

    flow_scale_error: float = -0.1
    flow_noise_rad_s: float = 0.3
    height_noise_m: float = 0.01
    height_offset_m: float = -0.02  # the sensor is below the body's origin
    barometer_noise_m: float = 0.25
    barometer_walk_m: float = 0.015  # per square root of a second


def measure_flow(rng: np.random.Generator, t: Floats, path: FlightPath, errors: AidErrors) -> Flow:
    """`t` is on the path's clock, here and below."""
    step, distance = 0.005, _distance(t, path)[:, None]
    (before, from_attitude), (after, to_attitude) = path.pose(t - step), path.pose(t + step)
    wx, wy, _ = (from_attitude.inv() * to_attitude).as_rotvec().T / (2 * step)
    velocity = path.pose(t)[1].inv().apply(after - before) / (2 * step)
    rate = (1 + errors.flow_scale_error) * (velocity[:, :2] / distance + np.column_stack([-wy, wx]))
    rate += rng.normal(0.0, errors.flow_noise_rad_s, rate.shape)
    return Flow(t, t, rate * (distance > IN_FOCUS_M))


def measure_height(
    rng: np.random.Generator, t: Floats, path: FlightPath, errors: AidErrors
) -> Height:
    error = rng.normal(errors.height_offset_m, errors.height_noise_m, len(t))
    return Height(t, t, np.abs(_distance(t, path) + error))


def measure_barometer(
    rng: np.random.Generator, t: Floats, path: FlightPath, errors: AidErrors
) -> Barometer:
    walk = rng.normal(0.0, errors.barometer_walk_m * np.sqrt(np.diff(t, prepend=0.0))).cumsum()
    noise = rng.normal(0.0, errors.barometer_noise_m, len(t))
    return Barometer(t, t, SITE_ALTITUDE_M + path.pose(t)[0][:, 2] + walk + noise)


def _distance(t: Floats, path: FlightPath) -> Floats:
    position, attitude = path.pose(t)
    return position[:, 2] / attitude.apply((0, 0, 1))[:, 2]


AIDS: dict[str, tuple[float, Callable[..., Any]]] = {  # each stream's rate in Hz, and its sensor
    "flow": (100.0, measure_flow),
    "height": (25.0, measure_height),
    "barometer": (25.0, measure_barometer),
}
