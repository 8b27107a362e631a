"""A simulated run: a robot with UWB tags, odometry, an IMU and aids, in a room."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID, MAX_DURATION_S, MAX_RATE_HZ
from ugmm_ros.measurements import Anchors, Imu, Odometry, Recording
from ugmm_ros.results import Status, Trajectory
from ugmm_ros.simulation.aids import AIDS, AidErrors
from ugmm_ros.simulation.motion import REST_HEIGHT_M, ROBOTS, SPEEDS_M_S
from ugmm_ros.simulation.rooms import ROOMS, Point, Room
from ugmm_ros.simulation.sensors import (
    UWB_MODES,
    ImuErrors,
    OdometryErrors,
    UwbErrors,
    as_wheels,
    measure_imu,
    measure_odometry,
    measure_uwb,
)

START_STAMP_S = 1_700_000_000.0
MAX_MESSAGES = 20_000_000
MAX_LEVER_ARM_M = 10
TRUTH_HZ = 200.0  # where there is no odometry


@dataclass(frozen=True, eq=False)
class SimulatedFlight:
    """`truth` is `world_T_body` at the instant of each odometry message, or else at `TRUTH_HZ`.

    `anchors` are as the user's file has them. `true_anchors` differs after a fault of the survey.
    """

    recording: Recording
    anchors: Anchors
    truth: Trajectory
    lever_arm: tuple[float, ...]
    tags: Mapping[int, Point] = field(default_factory=dict)
    planar: bool = False
    site: Anchors | None = None  # where the anchors were at the start, if not as in the file

    @property
    def true_anchors(self) -> Anchors:
        return self.site or self.anchors

    @property
    def initial_pose(self) -> tuple[float, ...]:
        """The true value of the setting of this name."""
        return (*self.truth.position[0].tolist(), *self.truth.quaternion[0].tolist())

    @property
    def parameters(self) -> dict[str, Any]:
        """What the robot's owner knows of it, for `Settings.updated`."""
        known: dict[str, Any] = {"lever_arm": list(self.lever_arm)}
        if self.tags:
            arms = [float(value) for arm in self.tags.values() for value in arm]
            known = {"tags.ids": list(self.tags), "tags.lever_arms": arms}
        if self.planar:
            known |= {"motion.planar": True, "motion.height": REST_HEIGHT_M}
        return known


def simulate_flight(
    seed: int = 0,
    duration_s: float = 60.0,
    *,
    room: str | Room = "arena",
    robot: str = "quadrotor",
    motion: str = "normal",
    uwb_mode: str = "tdoa2",
    turning: bool = False,
    odometry_hz: float = 200.0,
    uwb_hz: float = 400.0,
    imu_hz: float = 0.0,
    lever_arm: tuple[float, ...] = (0.0, 0.0, 0.09),
    tags: Mapping[int, Point] | None = None,
    uwb_errors: UwbErrors | None = None,
    odometry_errors: OdometryErrors | None = None,
    imu_errors: ImuErrors | None = None,
    aids: Collection[str] = (),
    aid_errors: AidErrors | None = None,
) -> SimulatedFlight:
    """Fly once. The same arguments give the same flight.

    `room` is one of `ROOMS` or your own, `robot` one of `ROBOTS`, `motion` one of `SPEEDS_M_S`,
    and `uwb_mode` one of `UWB_MODES`. With `turning`, the quadrotor yaws as it cruises.
    A rate of 0 leaves the odometry or the IMU out. `tags` gives a lever arm for each tag id, in
    place of `lever_arm`; they share the ranges of `uwb_hz`. `aids` are some of `AIDS`.
    """
    if isinstance(room, str):
        check_choice("room", room, ROOMS)
        room = ROOMS[room]
    check_choice("robot", robot, ROBOTS)
    check_choice("motion", motion, SPEEDS_M_S)
    check_choice("UWB mode", uwb_mode, UWB_MODES)
    for aid in aids:
        check_choice("aid", aid, AIDS)
    check_range("seed", seed, 0, 2**32 - 1)
    check_range("duration in s", duration_s, 2, MAX_DURATION_S)
    check_range("odometry rate in Hz", odometry_hz or 1, 1, MAX_RATE_HZ)
    check_range("IMU rate in Hz", imu_hz or 1, 1, MAX_RATE_HZ)
    check_range("UWB rate in Hz", uwb_hz, 1, MAX_RATE_HZ)
    truth_hz = odometry_hz or TRUTH_HZ
    check_range("number of messages", duration_s * (truth_hz + uwb_hz + imu_hz), 0, MAX_MESSAGES)
    tags = dict(tags or {})
    _check_tags(tags, uwb_mode)

    path_rng, uwb_rng, odometry_rng, imu_rng, tag_rng, *aid_rngs = map(
        np.random.default_rng, np.random.SeedSequence(seed).spawn(5 + len(AIDS))
    )
    path = ROBOTS[robot](path_rng, room, SPEEDS_M_S[motion], duration_s, turning)
    planar, uwb_errors = robot == "wheeled", uwb_errors or UwbErrors()

    t = (np.arange(round(duration_s * uwb_hz)) + 0.5) / uwb_hz
    position, attitude = path.pose(t)
    arms, stamps = np.array([*tags.values()] if tags else [lever_arm]), START_STAMP_S + t
    speaker = tag_rng.integers(len(arms), size=len(t))
    tag = position + attitude.apply(arms[speaker])
    uwb = measure_uwb(uwb_rng, stamps, tag, room, uwb_mode, uwb_errors)
    if tags:
        speaker = speaker[np.searchsorted(stamps, uwb.t)]
        delays = tag_rng.normal(0.0, uwb_errors.tag_delay_m, len(tags))
        uwb = replace(uwb, value=uwb.value + delays[speaker], tag=np.array(list(tags))[speaker])

    imu = Imu.empty()
    if imu_hz:
        t = np.arange(round(duration_s * imu_hz)) / imu_hz
        imu = measure_imu(imu_rng, t, imu_hz, path, imu_errors or ImuErrors())
        imu = replace(imu, t=START_STAMP_S + t, received=START_STAMP_S + t)

    t = np.arange(round(duration_s * truth_hz)) / truth_hz
    position, attitude = path.pose(t)
    stamps, odometry = START_STAMP_S + t, Odometry.empty()
    if odometry_hz:
        errors = odometry_errors or OdometryErrors()
        odometry = measure_odometry(odometry_rng, stamps, position, attitude, errors)
        odometry = as_wheels(odometry) if planar else odometry
    exact = np.broadcast_to(0.0, (len(t), 6, 6))
    truth = Trajectory(
        stamps, position, attitude.as_quat(), exact, np.full(len(t), Status.TRACKING)
    )
    has_camera = odometry_hz and not planar
    frames = ("odom_frame", "camera_pose_frame") if has_camera else ("odom", "base_link")
    recording = Recording(uwb, odometry, "simulated flight", *frames, imu=imu)
    for (aid, (rate_hz, measure)), rng in zip(AIDS.items(), aid_rngs, strict=True):
        if aid in aids:
            t = (np.arange(round(duration_s * rate_hz)) + 0.5) / rate_hz
            rows, stamps = measure(rng, t, path, aid_errors or AidErrors()), START_STAMP_S + t
            recording = replace(recording, **{aid: replace(rows, t=stamps, received=stamps)})
    return SimulatedFlight(recording, room.anchors, truth, lever_arm, tags, planar)


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"cannot simulate the {name} {value!r}; give one of {', '.join(choices)}")


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(
            f"cannot simulate with {value:g} as the {name}; give {low:.10g} to {high:.10g}"
        )


def _check_tags(tags: Mapping[int, Point], uwb_mode: str) -> None:
    if tags and uwb_mode != "range":
        raise InputError("cannot simulate tags with TDOA, which names no tag; use the mode 'range'")
    for number, arm in tags.items():
        check_range("tag's id", number, 0, MAX_ANCHOR_ID)
        for value in arm:
            check_range("lever arm in m", value, -MAX_LEVER_ARM_M, MAX_LEVER_ARM_M)
