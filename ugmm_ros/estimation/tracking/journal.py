"""The online estimator's record of a run, for whoever solves a whole recording."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.graph.state import PosePrior, States
from ugmm_ros.estimation.tracking.anchor_audit import MOVED
from ugmm_ros.measurements import Floats
from ugmm_ros.results import Estimate


@dataclass(frozen=True, eq=False)
class Step:
    """What became of one keyframe."""

    frame: Keyframe
    drive: Drive
    novelty: float
    yaw_known: bool
    state: States | None  # None while there is no estimate
    garbled: bool = False  # whether the floor's reflections seem to have taken over
    proven: bool = False  # whether the estimate agrees with UWB, and has done so in motion
    prior: PosePrior | None = None  # set where a window began at the user's pose
    overruled: bool = False  # whether UWB moved the estimate here
    ever_agreed: bool = False  # if so, whether it had agreed with the estimate before


class Tick(NamedTuple):
    """A time at which a pose was due, and the newest odometry then."""

    t: float
    shift: float  # timeline time minus stamp
    odometry_t: float
    odometry: Floats | None  # a row of the track
    estimate: Estimate | None


@dataclass
class Journal:
    steps: list[Step] = field(default_factory=list)
    ticks: list[Tick] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)

    def note(self, warnings: dict[str, str]) -> None:
        """Keep every warning, but for a verdict on an anchor that more data has overturned."""
        kept = {key: text for key, text in self.warnings.items() if not key.startswith(MOVED)}
        self.warnings = kept | warnings
