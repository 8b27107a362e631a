"""The poses that are published: the newest keyframe, carried to a tick."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.motion.carry import CARRIED, carry
from ugmm_ros.estimation.motion.ticks import Offset
from ugmm_ros.measurements import Floats
from ugmm_ros.results import Status
from ugmm_ros.settings import Settings


class Due(NamedTuple):
    """All that is known at a tick. Nothing later changes its pose, so many can go at once."""

    belief: Belief
    covariance: Floats  # of the keyframe's tangent space
    way: Offset
    doubt: Floats  # a position covariance to add
    yaw_doubt: float
    quaternion: Floats
    status: Status


def carried(dues: Sequence[Due], settings: Settings) -> tuple[Floats, Floats]:
    """The positions and the covariances of ticks that have one drive."""
    beliefs, covariances, ways, doubts, yaw_doubts, *_ = zip(*dues, strict=True)
    drives, steps, coast_s, _, falls, _ = zip(*ways, strict=True)
    position, covariance = carry(
        States.concatenate([belief.state for belief in beliefs]),
        np.array([belief.sensors for belief in beliefs]),
        np.array([covariance[CARRIED, CARRIED] for covariance in covariances]),
        drives[0],
        np.array(steps),
        np.array(coast_s),
        np.array(falls),
        settings,
    )
    covariance[:, :3, :3] += doubts
    covariance[:, 5, 5] += yaw_doubts
    return position, covariance
