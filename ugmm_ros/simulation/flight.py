"""A simulated flight: a quadrotor with a UWB tag and a tracking camera in a cluttered room."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_DURATION_S, MAX_RATE_HZ
from ugmm_ros.measurements import Anchors, Recording
from ugmm_ros.results import Status, Trajectory
from ugmm_ros.simulation.motion import SPEEDS_M_S, FlightPath
from ugmm_ros.simulation.rooms import ROOMS, Room
from ugmm_ros.simulation.sensors import (
    UWB_MODES,
    OdometryErrors,
    UwbErrors,
    measure_odometry,
    measure_uwb,
)

START_STAMP_S = 1_700_000_000.0
MAX_MESSAGES = 20_000_000


@dataclass(frozen=True, eq=False)
class SimulatedFlight:
    """`truth` is `world_T_body` at the instant of each odometry message."""

    recording: Recording
    anchors: Anchors
    truth: Trajectory
    lever_arm: tuple[float, ...]

    @property
    def initial_pose(self) -> tuple[float, ...]:
        """The true value of the setting of this name."""
        return (*self.truth.position[0].tolist(), *self.truth.quaternion[0].tolist())


def simulate_flight(
    seed: int = 0,
    duration_s: float = 60.0,
    *,
    room: str | Room = "arena",
    motion: str = "normal",
    uwb_mode: str = "tdoa2",
    turning: bool = False,
    odometry_hz: float = 200.0,
    uwb_hz: float = 400.0,
    lever_arm: tuple[float, ...] = (0.0, 0.0, 0.09),
    uwb_errors: UwbErrors | None = None,
    odometry_errors: OdometryErrors | None = None,
) -> SimulatedFlight:
    """Fly once. The same arguments give the same flight.

    `room` is one of `ROOMS` or your own, `motion` one of `SPEEDS_M_S`, and `uwb_mode` one of
    `UWB_MODES`. With `turning`, the quadrotor yaws as it cruises.
    """
    if isinstance(room, str):
        _check_choice("room", room, ROOMS)
        room = ROOMS[room]
    _check_choice("motion", motion, SPEEDS_M_S)
    _check_choice("UWB mode", uwb_mode, UWB_MODES)
    _check_range("seed", seed, 0, 2**32 - 1)
    _check_range("duration in s", duration_s, 2, MAX_DURATION_S)
    _check_range("odometry rate in Hz", odometry_hz, 1, MAX_RATE_HZ)
    _check_range("UWB rate in Hz", uwb_hz, 1, MAX_RATE_HZ)
    _check_range("number of messages", duration_s * (odometry_hz + uwb_hz), 0, MAX_MESSAGES)

    path_rng, uwb_rng, odometry_rng = map(
        np.random.default_rng, np.random.SeedSequence(seed).spawn(3)
    )
    path = FlightPath(path_rng, room, SPEEDS_M_S[motion], duration_s, turning)

    t = (np.arange(round(duration_s * uwb_hz)) + 0.5) / uwb_hz
    position, attitude = path.pose(t)
    tag = position + attitude.apply(np.array(lever_arm))
    uwb = measure_uwb(uwb_rng, START_STAMP_S + t, tag, room, uwb_mode, uwb_errors or UwbErrors())

    t = np.arange(round(duration_s * odometry_hz)) / odometry_hz
    position, attitude = path.pose(t)
    stamps = START_STAMP_S + t
    odometry = measure_odometry(
        odometry_rng, stamps, position, attitude, odometry_errors or OdometryErrors()
    )
    exact = np.broadcast_to(0.0, (len(t), 6, 6))
    truth = Trajectory(
        stamps, position, attitude.as_quat(), exact, np.full(len(t), Status.TRACKING)
    )
    recording = Recording(uwb, odometry, "simulated flight", "odom_frame", "camera_pose_frame")
    return SimulatedFlight(recording, room.anchors, truth, lever_arm)


def _check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"cannot simulate the {name} {value!r}; give one of {', '.join(choices)}")


def _check_range(name: str, value: float, low: int, high: int) -> None:
    if not low <= value <= high:
        raise InputError(f"cannot simulate with {value:g} as the {name}; give {low} to {high}")
