"""What comes out of the estimator."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.measurements import Floats, Ints, Rows

if TYPE_CHECKING:
    from ugmm_ros.noise.model import NoiseModel

UNKNOWN_ANGLE_VARIANCE = 3.29
"""The variance of an angle that could be anything: pi^2 / 3, in rad^2."""

BOUND_SIGMAS = np.array([3.72, 3.29])
"""What a Gaussian error exceeds 0.1% of the time: in a plane, and along one axis."""


def axis_variances(covariance: Floats) -> Floats:
    """(..., 2): the largest horizontal variance of a position, and its vertical one."""
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    return np.stack([(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy), covariance[..., 2, 2]], axis=-1)


def gaussian_bounds(covariance: Floats) -> Floats:
    """(..., 2): the protection levels of an error that is Gaussian."""
    return BOUND_SIGMAS * np.sqrt(np.abs(axis_variances(covariance)))


class Status(IntEnum):
    """What a pose is good for, by its bounds. Files and messages store these numbers or `label`."""

    STARTING = 0  # no usable position yet; only a reset brings it back
    TRACKING = 1  # position and yaw are known, from UWB and a motion sensor
    UWB_ONLY = 2  # a usable position, but yaw or height is unknown, or no motion sensor carries it
    DEAD_RECKONING = 3  # no usable UWB, so the bounds grow
    LOST = 4  # the position is useless, or a finding is bad

    @property
    def label(self) -> str:
        return self.name.lower()


class Verdict(IntEnum):
    """How far a track can be trusted. Files and messages store `label`."""

    GOOD = 0
    CARE = 1
    BAD = 2

    @property
    def label(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Finding:
    """Something that is wrong with the sensors or the site. docs/troubleshooting.md has the codes.

    `text` gives the size and the cure. `verdict` is the best that a track with this finding gets.
    """

    code: str
    text: str
    verdict: Verdict = Verdict.CARE
    anchors: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    """`world_T_body` at one instant, finite, with a positive definite covariance.

    The covariance is in ROS order (position, rotation) about the world's axes. `bound_xy` and
    `bound_z` are the protection levels: errors in m that are to be exceeded under 0.1% of the time.
    Left out, they are those of the covariance.
    """

    t: float
    position: Floats
    quaternion: Floats  # x, y, z, w
    covariance: Floats
    status: Status
    twist: Floats  # linear and angular, in the body frame
    twist_variance: Floats
    world_T_odom: Floats | None  # x, y, z, qx, qy, qz, qw; None without sound odometry
    resets: int = 0  # rises whenever the pose jumps to another solution rather than moves
    bound_xy: float = math.nan
    bound_z: float = math.nan

    def __post_init__(self) -> None:
        if math.isnan(self.bound_xy + self.bound_z):
            xy, z = gaussian_bounds(self.covariance).tolist()
            vars(self).update(bound_xy=xy, bound_z=z)


@dataclass(frozen=True, eq=False)
class Trajectory(Rows):
    """Poses at increasing stamps; the fields are those of `Estimate`, one row each."""

    t: Floats
    position: Floats
    quaternion: Floats
    covariance: Floats
    status: Ints
    bound_xy: Floats = field(default_factory=lambda: np.empty(0))
    bound_z: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if np.shape(self.bound_xy) != np.shape(self.t):
            xy, z = gaussian_bounds(self.covariance).T
            vars(self).update(bound_xy=xy, bound_z=z)


@dataclass(frozen=True, eq=False)
class Residuals(Rows):
    """Measured minus predicted, with `id_a < id_b`, and where the tag was.

    `value` is what the pair's mixture describes. `bias` is the learned bias that was
    taken off first, so `value + bias` is the whole error of the measurement.
    """

    t: Floats
    id_a: Ints
    id_b: Ints
    value: Floats
    bias: Floats
    position: Floats

    @classmethod
    def empty(cls) -> Residuals:
        nothing, no_ids = np.empty(0), np.empty(0, np.int64)
        return cls(nothing, no_ids, no_ids, nothing, nothing, np.empty((0, 3)))


@dataclass(frozen=True)
class Event:
    """A change of status, or a fault that was noticed."""

    t: float
    status: Status
    message: str


@dataclass(frozen=True)
class InputHealth:
    count: int
    rate_hz: float
    age_s: float | None  # None before the first message


@dataclass(frozen=True)
class AnchorHealth:
    id: int
    rate_hz: float
    age_s: float | None  # None before it is first heard
    residual_m: float  # how much too far it has lately read
    trust: float  # from 0 to 1
    state: str  # "sound", "blocked", "faulty" or "silent"


@dataclass(frozen=True)
class Health:
    """The online estimator's view of itself."""

    status: Status
    reason: str  # the status in plain words
    odometry: InputHealth
    uwb: InputHealth
    dropped: Counter[str]  # messages by cause, since the start
    warnings: tuple[str, ...]  # what to fix now: a moved anchor, a flipped sign, clocks
    calibration: dict[str, float]  # what was learned; each name ends in its unit
    findings: tuple[Finding, ...] = ()  # those that hold now, the gravest first
    imu: InputHealth = InputHealth(0, 0.0, None)
    bound_xy: float = math.inf  # of the newest pose
    bound_z: float = math.inf
    anchors: tuple[AnchorHealth, ...] = ()
    aids: dict[str, InputHealth] = field(default_factory=dict)  # flow, height, barometer: if heard

    @property
    def inputs(self) -> dict[str, InputHealth]:
        """By stream."""
        return {"odometry": self.odometry, "imu": self.imu, **self.aids, "uwb": self.uwb}

    @property
    def verdict(self) -> Verdict:
        return max((finding.verdict for finding in self.findings), default=Verdict.GOOD)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved recording."""

    mode: str  # "batch" or "replay"
    method: str
    trajectory: Trajectory
    dead_reckoning: Trajectory | None  # the odometry alone, in the world frame
    noise_model: NoiseModel
    residuals: Residuals
    rounds: tuple[float, ...]  # negative log-likelihood of each bi-level round; none in replay
    best_round: int | None  # index of the round that was kept
    calibration: dict[str, float]
    dropped: Counter[str]  # includes the recording's own
    warnings: tuple[str, ...]  # includes the recording's own
    events: tuple[Event, ...]
    findings: tuple[Finding, ...] = ()  # the gravest first
    messages: dict[str, int] = field(default_factory=dict)  # of each stream that the recording had

    @property
    def verdict(self) -> Verdict:
        return max((finding.verdict for finding in self.findings), default=Verdict.GOOD)
