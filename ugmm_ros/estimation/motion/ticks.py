"""The pose at the times when one is published, between keyframes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, T
from ugmm_ros.estimation.geometry import matrix_of
from ugmm_ros.estimation.motion.hypothesis import Corrections, Drive
from ugmm_ros.measurements import Floats


class Tick(NamedTuple):
    """A time at which a pose is due, and the newest odometry then."""

    t: float
    shift: float  # timeline time minus stamp
    odometry: Floats | None  # a row of the track


class Offset(NamedTuple):
    """From a keyframe to a tick: a step in its frame, then so long at its velocity."""

    drive: Drive
    step: Floats
    coast_s: float
    frame_R_body: Floats | None  # None where nothing tells the attitude


def offset(
    frame: Keyframe, drive: Drive, corrections: Corrections, tick: Tick, planar: bool
) -> Offset:
    row = tick.odometry
    if drive is Drive.COAST or row is None or frame.odometry is None:
        return Offset(Drive.COAST, np.zeros(3), tick.t - frame.t, None)
    attitude = corrections.frame_R_body(matrix_of(row[QUATERNION]))
    if drive is Drive.SEARCH:
        return Offset(drive, np.zeros(3), tick.t - frame.t, attitude)
    step = corrections.step(row[POSITION] - frame.odometry.position, row[T] - frame.t)
    step[2] *= not planar
    return Offset(drive, step, tick.t - row[T], attitude)
