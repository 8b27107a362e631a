"""Members of the bank made by hand, with the layout that a real tracker gives them."""

from functools import cache

import numpy as np
from runs import flight, settings_for, until

from ugmm_ros.estimation.graph.state import OWN, YAW
from ugmm_ros.estimation.motion.modes import SOUND
from ugmm_ros.estimation.replay import Replay


@cache
def tracker():
    simulated = flight(4, 4.0, room="empty", odometry_hz=50.0, uwb_hz=120.0)
    recording, settings = until(simulated.recording, 2), settings_for(simulated)
    return Replay(recording, simulated.anchors, settings, None, None).tracker


def members(positions, shares=1.0, sigma=0.1, mode=SOUND):
    """Level, with a known yaw of zero, and with every other term as before any data."""
    made = tracker().members[[tracker().leader] * len(positions)]
    made.mean[:], made.covariance[:], made.rotation[:], made.mode[:] = 0.0, 0.0, np.eye(3), mode
    made.variances[:] = made.prior
    made.variances[:, OWN] = np.reshape(sigma, (-1, 1)) ** 2
    made.position[:], made.weight[:], made.variances[:, YAW] = positions, np.log(shares), 0.05**2
    return made
