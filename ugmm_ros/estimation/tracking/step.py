"""What became of one keyframe."""

from __future__ import annotations

from dataclasses import dataclass

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.sighter import Trail
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Floats


@dataclass(eq=False)
class Step:
    frame: Keyframe
    drive: Drive
    hypothesis: Hypothesis
    climb: float | None = None  # above where the robot rested, once it has taken off
    state: States | None = None  # None while there is no estimate
    prior: PosePrior | None = None  # set where a track began at the user's pose
    opened: bool = False  # whether a track began here
    side_doubt: Floats | None = None  # spans the mirror image, if no odometry could rule it out
    remote_doubt: Floats | None = None  # spans the way back, if TDOA has it far outside
    to_mean: Floats | None = None  # from `state` to the mean of the rival tracks, if there are any
    rests: bool = False  # whether its link says so
    credible: bool = False  # whether the estimate was confirmed, and UWB agreed with it
    leapt: bool = False  # whether UWB had leapt to where reflections lead
    # What a track needs to go on from here. `node` is let go once the step is no longer recent.
    node: Node | None = None
    trail: Trail | None = None
    search_origin: Floats | None = None  # the odometry's position when yaw became unknown
    odom_origin: Floats | None = None  # the odometry frame's, in the world
    used_floor: bool = False
