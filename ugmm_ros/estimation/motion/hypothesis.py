"""One way of reading the sensors: what is corrected, and what carries the pose."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np

from ugmm_ros.estimation.frontend.imu import Delta
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.measurements import Anchors, Floats, Ints


class Drive(Enum):
    """What carries the pose from one keyframe to the next."""

    ODOMETRY = "odometry"
    SEARCH = "odometry, with yaw unknown"
    IMU = "an IMU"
    GYRO = "velocity, and an IMU's gyro"
    TAGS = "velocity, with yaw from the tags"
    COAST = "velocity"

    @cached_property
    def holds_body(self) -> bool:
        """Whether the keyframe's frame is the body's own."""
        return self in (Drive.IMU, Drive.GYRO, Drive.TAGS)

    @cached_property
    def coasts(self) -> bool:
        return self in (Drive.GYRO, Drive.TAGS, Drive.COAST)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Faults of the input that are too large for the graph to learn, and are taken out first."""

    faults: frozenset[str] = frozenset()  # the explanations behind these values, by name
    sign: float = 1.0  # of TDOA
    moved: dict[int, Floats] = field(default_factory=dict)  # anchors' true places, by row
    clock_s: float = 0.0  # how late UWB is stamped
    turn: Floats = field(default_factory=lambda: np.eye(3))  # levels the sensor; may mirror it
    scale: float = 1.0
    creep: Floats = field(default_factory=lambda: np.zeros(3))  # a velocity that it leaves out

    def points(self, anchors: Anchors, rows: Ints) -> Floats:
        points = anchors.positions[rows]
        for row, point in self.moved.items():
            points[rows == row] = point
        return points

    def step(self, step: Floats, seconds: Floats | float) -> Floats:
        """The motion behind what the odometry read in so many seconds."""
        if not self.faults:
            return step.astype(float)
        return self.scale * step @ self.turn.T + np.multiply.outer(seconds, self.creep)

    def climb(self, read: float) -> float | None:
        """The climb behind what the odometry read, if its vertical can be believed."""
        return None if self.turn[2, 2] < 1 or self.faults & {"flat", "creep"} else self.scale * read

    @cached_property
    def body_signs(self) -> Floats:
        """Of the body's axes: in a mirrored world, it is mirrored too."""
        return np.array([1.0, np.sign(np.linalg.det(self.turn)), 1.0])

    @cached_property
    def up(self) -> float:
        """The sign of the anchors' z axis, as an IMU has it."""
        return math.copysign(1.0, self.turn[2, 2])

    def frame_R_body(self, odom_R_body: Floats) -> Floats:
        if not self.faults:
            return odom_R_body
        return self.turn @ odom_R_body * self.body_signs


@dataclass(frozen=True, eq=False)
class Hypothesis:
    corrections: Corrections = Corrections()
    yaw_known: bool = False
    trusted: bool = True  # whether the motion's sensor is used
    placed: bool = False  # whether the position is sure enough for an accelerometer to carry it
    on_floor: bool | None = None  # whether it took off from there; None leaves that to the track
    by_thrust: bool = False  # whether a multirotor's drag stands in for the accelerometer's x and y

    def force(self, measured: Floats) -> Floats:
        """An accelerometer's reading, as far as it is believed."""
        return measured * self.corrections.body_signs * [*[not self.by_thrust] * 2, 1.0]

    def read(self, delta: Delta) -> Delta:
        """The same for a preintegrated IMU."""
        if self.by_thrust:
            step = delta.step - delta.lateral * (delta.t - delta.start) / 2
            delta = delta._replace(step=step, push=delta.push - delta.lateral)
        if (signs := self.corrections.body_signs)[1] > 0:
            return delta
        turn, moved = delta.turn * np.outer(signs, signs), (delta.step * signs, delta.push * signs)
        return Delta(delta.start, delta.t, turn, *moved, -delta.rate * signs, delta.lateral * signs)

    def drive(self, frame: Keyframe, first: bool) -> Drive:
        """Of the link into `frame`; the `first` of a track needs none."""
        if frame.tags_turn:
            return Drive.TAGS
        if self.trusted and frame.imu is not None and (first or frame.imu.delta is not None):
            return Drive.IMU if frame.imu.is_usable and self.placed else Drive.GYRO
        if self.trusted and (frame.odometry is not None if first else frame.is_linked):
            return Drive.ODOMETRY if self.yaw_known else Drive.SEARCH
        return Drive.COAST
