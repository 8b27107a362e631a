"""One way of reading the sensors: what is corrected, and what carries the pose."""

import math
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.imu import Delta
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.motion.modes import MODES, SOUND, Mode, Source
from ugmm_ros.measurements import Anchors, Floats, Ints

SIGN_NATS, FRAME_NATS, SWAP_NATS, MOVED_NATS = 6.0, 6.0, 8.0, 6.0
FRAMES = {  # how the anchors' axes may differ from the motion sensor's, but for a yaw
    "": np.eye(3),
    "mirror": np.diag([1.0, -1.0, 1.0]),
    "upside down": np.diag([1.0, -1.0, -1.0]),
    "z down": np.diag([1.0, 1.0, -1.0]),
}


class Drive(Enum):
    """What carries the pose from one keyframe to the next."""

    ODOMETRY = "odometry"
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


@dataclass(frozen=True)
class Wiring:
    """The faults of an installation that no linear term can stand for."""

    sign: float = 1.0  # of TDOA
    frame: str = ""  # a key of `FRAMES`
    moved: tuple[tuple[int, tuple[float, ...]], ...] = ()  # anchors' rows and their true places
    is_swap: bool = False

    def points(self, anchors: Anchors, rows: Ints) -> Floats:
        points = anchors.positions[rows]
        for row, point in self.moved:
            points[rows == row] = point
        return points

    @cached_property
    def log_prior(self) -> float:
        moved = SWAP_NATS if self.is_swap else MOVED_NATS * len(self.moved)
        return -(SIGN_NATS * (self.sign < 0) + FRAME_NATS * bool(self.frame) + moved)

    @cached_property
    def up(self) -> float:
        """The sign of the anchors' z axis."""
        return float(FRAMES[self.frame][2, 2])

    @cached_property
    def body_signs(self) -> Floats:
        """Of the body's axes: in a mirrored world, it is mirrored too."""
        return np.array([1.0, math.prod(FRAMES[self.frame].diagonal()), 1.0])


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """What the graph takes as given at one keyframe. Its own terms refine these values."""

    wiring: Wiring = Wiring()
    mode: Mode = MODES[SOUND]
    clock_s: float = 0.0  # how late UWB is stamped
    turn: Floats = field(default_factory=lambda: np.eye(3))  # levels the odometry; may mirror it
    scale: float = 1.0
    creep: Floats = field(default_factory=lambda: np.zeros(3))  # a velocity that it leaves out

    def step(self, step: Floats, seconds: Floats | float) -> Floats:
        """The motion behind what the odometry read in so many seconds."""
        return self.scale * step @ self.turn.T + np.multiply.outer(seconds, self.creep)

    def frame_R_body(self, odom_R_body: Floats) -> Floats:
        return self.turn @ odom_R_body * self.wiring.body_signs

    def force(self, measured: Floats) -> Floats:
        """An accelerometer's reading, as far as it is believed."""
        return measured * self.wiring.body_signs * [*[not self.mode.by_thrust] * 2, 1.0]

    def read(self, delta: Delta) -> Delta:
        """The same for a preintegrated IMU."""
        if self.mode.by_thrust:
            step = delta.step - delta.lateral * (delta.t - delta.start) / 2
            delta = delta._replace(step=step, push=delta.push - delta.lateral)
        if (signs := self.wiring.body_signs)[1] > 0:
            return delta
        turn, moved = delta.turn * np.outer(signs, signs), (delta.step * signs, delta.push * signs)
        return Delta(delta.start, delta.t, turn, *moved, -delta.rate * signs, delta.lateral * signs)

    def drive(self, frame: Keyframe, first: bool = False) -> Drive:
        """Of the link into `frame`; the `first` of a track needs none."""
        if frame.tags_turn:
            return Drive.TAGS
        if frame.imu is not None and (first or frame.imu.delta is not None):
            is_used = frame.imu.is_usable and self.mode.source is Source.IMU
            return Drive.IMU if is_used else Drive.GYRO
        is_led = frame.odometry is not None if first else frame.is_linked
        return Drive.ODOMETRY if is_led and self.mode.source is Source.ODOMETRY else Drive.COAST


class Step(NamedTuple):
    """One member at one keyframe, in the graph's conventions."""

    frame: Keyframe
    drive: Drive
    hypothesis: Hypothesis
    state: States
    terms: Floats  # the graph's `SENSOR_TERMS`, beyond what `hypothesis` corrects
