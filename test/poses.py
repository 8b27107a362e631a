"""Estimates made by hand, for the gate and for what lies behind it."""

import numpy as np

from ugmm_ros.results import Estimate, Status

UNKNOWN_YAW = 1.8


def estimate(t, status=Status.TRACKING, yaw_sigma=0.01, **fields):
    """Level and at rest at the origin, with no twist given, unless `fields` say otherwise."""
    at_rest = {
        "position": np.zeros(3),
        "quaternion": np.array([0.0, 0.0, 0.0, 1.0]),
        "covariance": np.diag([0.01] * 5 + [yaw_sigma**2]),
        "twist": np.zeros(6),
        "twist_variance": np.full(6, 1e6),
        "world_T_odom": None,
    }
    return Estimate(t=t, status=status, **at_rest | fields)


def stream(start, end, period_s=0.25, **fields):
    return [estimate(t, **fields) for t in np.arange(start, end, period_s).tolist()]
