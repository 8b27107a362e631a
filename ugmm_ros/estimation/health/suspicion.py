"""What the track's own graph says of faults that it takes to be small.

The odometry's scale, tilt and creep and the clock offset each have a narrow prior. How far the data
have moved a term within it tells how a wide prior would have fared (Savage and Dickey's ratio), and
where the body would be then. So these rivals are followed at every keyframe, with no fit.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import OWN_SIZE, SENSOR_TERMS, TRANSLATION
from ugmm_ros.estimation.motion.hypothesis import Corrections
from ugmm_ros.estimation.motion.links import DORMANT
from ugmm_ros.estimation.rivals.explanations import CREEP_SIGMA, PENALTIES, WIDE
from ugmm_ros.measurements import Floats

_OF_TERMS = ("scale", "", *["creep"] * 3, "tilt", "tilt", "clock")  # the odometry's, in order
_FAULTS = ("scale", "creep", "tilt", "clock")
_GROUPS = np.array([[fault == each for each in _OF_TERMS] for fault in _FAULTS], float)
_WIDE = np.array([WIDE["scale"][1], CREEP_SIGMA / DORMANT, WIDE["tilt"][1], WIDE["clock"][1]])
_TERMS = slice(OWN_SIZE, OWN_SIZE + SENSOR_TERMS)


@dataclass(frozen=True, eq=False)
class Suspicion:
    nats: dict[str, float] = field(default_factory=dict)  # for each fault, with its penalty
    shift: Floats = field(default_factory=lambda: np.zeros(3))  # from the track to the mean of all
    doubt: Floats = field(default_factory=lambda: np.zeros((3, 3)))


def suspect(belief: Belief, held: Corrections, has_failed: bool) -> Suspicion:
    """Of a track that odometry carries. One that `has_failed` before may well creep."""
    known = held.faults | {"tilt"} if "flat" in held.faults else held.faults
    is_open = np.array([fault not in known for fault in _FAULTS])
    narrow, wide = belief.layout.sigmas[:SENSOR_TERMS], (is_open * _WIDE) @ _GROUPS
    kept = np.where((narrow > 0) & (narrow < wide), narrow / np.maximum(wide, 1e-9), 1.0) ** 2
    mean, variance = belief.mean[:SENSOR_TERMS], belief.covariance.diagonal()[_TERMS]
    left = 1 - (1 - kept) * np.minimum(variance, 1.0)
    gain = (1 - kept) / left
    nats = _GROUPS @ (np.log(kept / left) + gain * mean**2) / 2
    nats -= [PENALTIES[fault] * (not has_failed or fault != "creep") for fault in _FAULTS]
    chances = np.exp(nats - np.logaddexp.reduce(nats, initial=0.0))
    follows = belief.state.rotation[0] @ belief.covariance[TRANSLATION, _TERMS]
    shifts = follows * (gain * mean) @ _GROUPS.T
    doubt = follows * (gain * (chances @ _GROUPS)) @ follows.T + shifts * chances @ shifts.T
    return Suspicion(dict(zip(_FAULTS, nats.tolist(), strict=True)), shifts @ chances, doubt)
