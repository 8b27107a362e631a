"""A message on `initialpose`, taken as AMCL takes it."""

from __future__ import annotations

import math

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from ugmm_ros.errors import InputError
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.measurements import Odometry
from ugmm_ros.ros import messages

OLDEST_STAMP_S = 10.0  # as long as tf remembers; an older stamp is from another clock


def start_again(
    estimator: OnlineEstimator,
    message: PoseWithCovarianceStamped,
    world_frame: str,
    odometry: Odometry | None,
) -> None:
    """Raises `InputError` for a message that is of no use. `odometry` is the newest, if any."""
    frame = message.header.frame_id
    if frame.lstrip("/") not in ("", world_frame):
        raise InputError(f"it is in the frame {frame}; give it in {world_frame}")
    x, y, z, qx, qy, qz, qw = pose = messages.pose_values(message.pose.pose).tolist()
    if not z == qx == qy == 0:  # RViz's arrow on the ground says nothing of height or tilt
        estimator.reset(pose)
        return
    covariance = np.reshape(message.pose.covariance, (6, 6))
    if not np.isfinite(covariance).all() or covariance.diagonal()[[0, 1, 5]].min() < 0:
        raise InputError("its covariance is negative or not finite; give variances, or zeros")
    estimator.reset_planar(
        x,
        y,
        2 * math.atan2(qz, qw),
        position_sigma=math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1]) or None,
        yaw_sigma=math.sqrt(covariance[5, 5]) or None,
        stamp=_on_odometry_clock(messages.seconds(message.header.stamp), odometry),
    )


def _on_odometry_clock(stamp: float, odometry: Odometry | None) -> float | None:
    """A sender uses the node's clock, which the odometry's driver need not. None means now."""
    if stamp and odometry is not None:
        newest = float(odometry.t[-1])
        for present in (newest, float(odometry.received[-1])):
            if 0 <= present - stamp < OLDEST_STAMP_S:
                return newest - (present - stamp)
    return None
