"""A simulated flight that unfolds as it is steered: its sensors follow where the body really is."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ugmm_ros.estimation.geometry import matrix_of, quaternion_of, yaw_rotation
from ugmm_ros.measurements import (
    NO_ANCHOR,
    Anchors,
    Barometer,
    Floats,
    Flow,
    Height,
    Imu,
    Odometry,
    Uwb,
)
from ugmm_ros.results import Status, Trajectory
from ugmm_ros.simulation.aids import AIDS, IN_FOCUS_M, SITE_ALTITUDE_M, AidErrors
from ugmm_ros.simulation.flight import START_STAMP_S, SimulatedFlight, check_choice, simulate_flight
from ugmm_ros.simulation.quadrotor import STEP_S, Airframe, Autopilot, Mission
from ugmm_ros.simulation.sensors import T265_HIGH_CONFIDENCE, ImuErrors, OdometryErrors

MOTION_SENSORS = {  # the streams that each kind of robot has beside UWB
    "odometry": ("odometry",),
    "imu": ("imu",),
    "imu+barometer": ("imu", "barometer"),
    "imu+height": ("imu", "height"),
    "flow_deck": ("imu", "flow", "height"),
    "none": (),
}
FAULTS = ("", "odometry_jumps", "odometry_dies", "anchor_moves", "uwb_dark")
JUMP_M, JUMP_RAD, MOVE_M = 1.0, 0.5, 1.0
SENSOR_DELAY_S = 0.01  # from a measurement to its arrival
STRETCH_S, NEAREST = 0.5, 8  # of borrowed errors: how long each is played, and among how many
HEIGHT_WEIGHT = 3.0  # on the floor, errors are unlike those a little above it
DITHER_M = 0.001  # or a stretch that is played twice would look like a stuck radio
HEIGHT_M, KEPT_POSES = 1.5, 3000
STAND_RADIUS_M = 0.3  # a sensor that looks down sees the stand from so near
WAIT_S, OVERTIME_S = 20.0, 6.0  # for the autopilot to arm, and to land


class BorrowedErrors:
    """The UWB of another flight, real or simulated, less its truth.

    Each half second is taken from a time when that flight was near: with its pairs, its rate, its
    gaps and its errors, such as those of the floor.
    """

    def __init__(self, rng: np.random.Generator, donor: SimulatedFlight) -> None:
        truth, uwb, anchors = donor.truth, donor.recording.uwb, donor.anchors
        uwb = uwb[(uwb.t > truth.t[0]) & (uwb.t < truth.t[-1]) & (anchors.index(uwb.id_b) >= 0)]
        uwb = uwb[(uwb.id_a == NO_ANCHOR) | (anchors.index(uwb.id_a) >= 0)]
        uwb = uwb[np.argsort(uwb.t, kind="stable")]
        tags = truth.position + np.array([matrix_of(q) for q in truth.quaternion]) @ donor.lever_arm

        def tag_at(t: Floats) -> Floats:
            return np.column_stack([np.interp(t, truth.t, axis) for axis in tags.T])

        self._errors = uwb.with_columns(value=uwb.value - exact(uwb, anchors, tag_at(uwb.t)))
        self._starts = np.arange(uwb.t[0], uwb.t[-1] - STRETCH_S, 0.1)
        self._places, self._rng = tag_at(self._starts + STRETCH_S / 2), rng

    def stretch(self, t: float, tag: Floats) -> Uwb:
        """The errors from `t` on, for `STRETCH_S`."""
        away = np.linalg.norm((self._places - tag) * (1, 1, HEIGHT_WEIGHT), axis=1)
        start = self._starts[self._rng.choice(np.argsort(away)[:NEAREST])]
        rows = self._errors[slice(*self._errors.t.searchsorted([start, start + STRETCH_S]))]
        dither = self._rng.normal(0.0, DITHER_M, len(rows))
        return rows.with_columns(t=rows.t - start + t, value=rows.value + dither)


def exact(uwb: Uwb, anchors: Anchors, tag: Floats) -> Floats:
    """What each row would read with no error."""
    to_a, to_b = (
        np.linalg.norm(anchors.positions[anchors.index(ids)] - tag, axis=1)
        for ids in (uwb.id_a, uwb.id_b)
    )
    return to_b - np.where(uwb.id_a == NO_ANCHOR, 0.0, to_a)


class ClosedLoopFlight:
    """Call `until` for the measurements, and give `autopilot.send` the positions to steer by.

    It flies in the middle of the `donor`'s room, with its UWB errors, from the floor or from a
    stand. A `fault` sets in `fault_after_s` after arming, and lasts. `by_truth` sends it its true
    position, so that it needs no localizer.
    """

    def __init__(
        self,
        seed: int = 0,
        motion: str = "odometry",
        donor: SimulatedFlight | None = None,
        *,
        stand_m: float = 0.0,
        laps: float = 1.0,
        fault: str = "",
        fault_after_s: float = 10.0,
        by_truth: bool = False,
    ) -> None:
        check_choice("motion sensor", motion, tuple(MOTION_SENSORS))
        check_choice("fault", fault, FAULTS)
        donor = donor or simulate_flight(seed, odometry_hz=20.0)
        body_rng, pilot_rng, uwb_rng, self._rng = np.random.default_rng(seed).spawn(4)
        track = donor.truth.position
        pad = np.append((track.min(axis=0) + track.max(axis=0))[:2] / 2, track[0, 2] + stand_m)
        self.anchors = self._site = donor.anchors
        self.lever_arm = donor.lever_arm
        self.body = Airframe(body_rng, pad)
        self.autopilot = Autopilot(pilot_rng, Mission(pad, HEIGHT_M - stand_m, laps))
        self.initial_pose = (*pad.tolist(), *quaternion_of(self.body.rotation).tolist())
        self.start, self.t, self._steps = START_STAMP_S, START_STAMP_S, 0
        self._streams, self._fault, self._fault_after_s = (
            MOTION_SENSORS[motion],
            fault,
            fault_after_s,
        )
        self._pad, self._stand_m, self._pressure_level = pad, stand_m, SITE_ALTITUDE_M
        self._has_fault, self._by_truth = False, by_truth
        self._errors, self._stretch = BorrowedErrors(uwb_rng, donor), Uwb.empty()
        self._odom_yaw, self._odom_p_body = self._rng.uniform(-np.pi, np.pi), np.zeros(3)
        self._imu_bias = np.repeat(ImuErrors.bias, 3) * self._rng.normal(size=6)
        self._poses = deque([(self.t, *self.initial_pose)], maxlen=KEPT_POSES)
        self.recording = replace(donor.recording, name="a flight in closed loop")  # as a sample
        self.again = partial(ClosedLoopFlight, seed, motion, donor, stand_m=stand_m, laps=laps)

    @property
    def truth(self) -> Trajectory:
        """So far, at 10 Hz."""
        poses, count = np.array(self._poses), len(self._poses)
        exactly, status = np.zeros((count, 6, 6)), np.full(count, Status.TRACKING)
        return Trajectory(poses[:, 0], poses[:, 1:4], poses[:, 4:], exactly, status)

    @property
    def parameters(self) -> dict[str, Any]:
        """What the pilot knows before take-off, for `Settings.updated`."""
        return {"lever_arm": list(self.lever_arm), "initial_pose": list(self.initial_pose)}

    @property
    def fault_at(self) -> float:
        return self.autopilot.armed_at + self._fault_after_s if self._fault else math.inf

    @property
    def end(self) -> float:
        """When it is down again, or has waited in vain for a pose. It is known only by then."""
        pilot = self.autopilot
        if pilot.armed_at == math.inf:
            return self.start + WAIT_S
        done = min(pilot.armed_at + pilot.mission.duration_s, pilot.failsafe_at)
        return done + OVERTIME_S * self.body.is_flying

    def until(self, t: float) -> dict[str, Any]:
        """Fly on, and give each stream's rows that have arrived by `t`."""
        parts: dict[str, list[Any]] = defaultdict(list)
        while self.t + STEP_S + SENSOR_DELAY_S <= t:
            before = self.body.position
            if self._by_truth:
                self.autopilot.send(self.t, before)
            self.body.step(*self.autopilot.command(self.t + SENSOR_DELAY_S, self.body))
            if self.t >= self.fault_at and not self._has_fault:
                self._break()
            parts["uwb"].append(self._uwb())
            self._steps += 1
            self.t = self.start + STEP_S * self._steps
            if not self._steps % round(0.1 / STEP_S):
                self._poses.append(
                    (self.t, *self.body.position, *quaternion_of(self.body.rotation))
                )
            for name in self._streams:
                if name == "odometry":
                    parts[name].append(self._odometry(self.body.position - before))
                elif name == "imu" or not self._steps % round(1 / (AIDS[name][0] * STEP_S)):
                    parts[name].append(getattr(self, f"_{name}")())
        joined = {name: rows[0].concatenate(rows) for name, rows in parts.items()}
        return {
            name: rows.with_columns(received=rows.t + SENSOR_DELAY_S)
            for name, rows in joined.items()
            if rows
        }

    def _break(self) -> None:
        self._has_fault, way = True, yaw_rotation(self._rng.uniform(-np.pi, np.pi))[0]
        if self._fault == "odometry_jumps":
            self._odom_p_body = self._odom_p_body + JUMP_M * way
            self._odom_yaw += JUMP_RAD
        elif self._fault == "odometry_dies":
            self._streams = ()
        elif self._fault == "anchor_moves":
            positions = self._site.positions.copy()
            positions[self._rng.integers(len(positions))] += MOVE_M * way
            self._site = Anchors(self._site.ids, positions)

    def _uwb(self) -> Uwb:
        tag = self.body.position + self.body.rotation @ self.lever_arm
        if not self._steps % round(STRETCH_S / STEP_S):
            self._stretch = self._errors.stretch(self.t, tag)
        count = self._stretch.t.searchsorted(self.t + STEP_S)
        rows, self._stretch = self._stretch[:count], self._stretch[count:]
        if not count or (self._has_fault and self._fault == "uwb_dark"):
            return rows[:0]
        return rows.with_columns(value=rows.value + exact(rows, self._site, tag))

    def _odometry(self, step: Floats) -> Odometry:
        body, errors, t = self.body, OdometryErrors(), np.array([self.t])
        self._odom_yaw += errors.yaw_drift_rad_s * STEP_S
        odom_R_world, scale = yaw_rotation(self._odom_yaw), 1 + errors.scale_error
        walk = errors.walk_m_per_sqrt_m * (step @ step) ** 0.25 * self._rng.normal(size=3)
        self._odom_p_body = self._odom_p_body + scale * odom_R_world @ step + walk
        twist = np.concatenate([scale * body.velocity @ body.rotation, body.rate])
        pose = self._odom_p_body[None], quaternion_of(odom_R_world @ body.rotation)[None]
        return Odometry(t, t, *pose, twist[None], *[T265_HIGH_CONFIDENCE[None]] * 2)

    def _imu(self) -> Imu:
        body, errors, t = self.body, ImuErrors(), np.array([self.t])
        density = np.hypot(errors.noise, np.multiply(errors.vibration, body.is_flying)).repeat(3)
        error = self._imu_bias + density / STEP_S**0.5 * self._rng.normal(size=6)
        return Imu(t, t, (body.rate + error[:3])[None], (body.force + error[3:])[None])

    def _to_ground(self) -> float:
        is_over_stand = math.dist(self.body.position[:2], self._pad[:2]) < STAND_RADIUS_M
        return (
            float(self.body.position[2] - self._stand_m * is_over_stand) / self.body.rotation[2, 2]
        )

    def _flow(self) -> Flow:
        body, errors, t, distance = self.body, AidErrors(), np.array([self.t]), self._to_ground()
        rate = (body.velocity @ body.rotation)[:2] / distance + body.rate[1::-1] * (-1, 1)
        rate = self._rng.normal((1 + errors.flow_scale_error) * rate, errors.flow_noise_rad_s)
        return Flow(t, t, rate[None] * (distance > IN_FOCUS_M))

    def _height(self) -> Height:
        errors, t = AidErrors(), np.array([self.t])
        error = self._rng.normal(errors.height_offset_m, errors.height_noise_m, 1)
        return Height(t, t, np.abs(self._to_ground() + error))

    def _barometer(self) -> Barometer:
        errors, t = AidErrors(), np.array([self.t])
        self._pressure_level += self._rng.normal(
            0.0, errors.barometer_walk_m / AIDS["barometer"][0] ** 0.5
        )
        noise = self._rng.normal(0.0, errors.barometer_noise_m, 1)
        return Barometer(t, t, self._pressure_level + self.body.position[2] + noise)
