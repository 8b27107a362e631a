"""The table of the motion sensors' modes: how each carries the pose, and how often it sets in."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class Source(Enum):
    """What a mode takes the motion from."""

    NONE = "velocity"
    ODOMETRY = "odometry"
    IMU = "IMU"


@dataclass(frozen=True)
class Mode:
    """A `walk` is a sigma after 1 s. A `step` is the sigma of a jump as the mode sets in."""

    name: str
    source: Source
    rate_hz: float  # at which it sets in, from any other mode
    first: float  # its probability at the start, among those of its source
    is_fault: bool = False  # whether it says that the robot's best sensor has failed
    noise: float = 1.0  # a factor on the odometry's own
    acceleration: tuple[float, float] = (1.0, 0.6)  # sideways and up, in `motion.acceleration`
    position_walk: tuple[float, float] = (0.0, 0.0)  # sideways and up, beyond the sensor's own
    yaw_walk: float = 0.0
    creep_step: float = 0.0  # of a velocity that the odometry leaves out; other modes have none
    creep_walk: float = 0.0
    drift_step: float = 0.0  # of the yaw's drift, or of the gyro's bias
    force_step: float = 0.0  # of the accelerometer's bias
    force_walk: float = 0.0
    by_thrust: bool = False  # whether a multirotor's drag replaces the accelerometer's x and y
    by_gyro: bool = False  # whether an IMU beside the odometry turns it


MODES = (
    Mode("agile", Source.NONE, 0.003, 0.01, True, acceleration=(1.2, 0.7), yaw_walk=1.0),
    Mode("calm", Source.NONE, 0.003, 0.0, True, acceleration=(0.4, 0.15), yaw_walk=1.0),
    Mode("sound", Source.ODOMETRY, 0.2, 1.0, noise=0.85),
    Mode(
        "creeping",
        Source.ODOMETRY,
        0.003,
        0.0,
        True,
        position_walk=(0.03, 0.03),
        yaw_walk=0.02,
        creep_step=0.15,
        creep_walk=0.03,
        drift_step=0.02,
    ),
    Mode("loose", Source.ODOMETRY, 0.01, 0.0, noise=3.0, yaw_walk=0.01),
    Mode("flat", Source.ODOMETRY, 0.05, 0.0, True, position_walk=(0.0, 0.35)),
    Mode("inertial", Source.IMU, 0.05, 0.5, force_walk=0.003),
    Mode("thrust", Source.IMU, 0.05, 0.5, force_walk=0.003, by_thrust=True),
    Mode("biased", Source.IMU, 0.005, 0.0, drift_step=0.03, force_step=0.6, force_walk=0.1),
    Mode("steered", Source.ODOMETRY, 0.1, 0, noise=0.85, by_gyro=True),
    Mode("carried", Source.ODOMETRY, 0.01, 0, True, creep_step=0.05, creep_walk=0.04, by_gyro=True),
    Mode("filled", Source.ODOMETRY, 0.0, 0, yaw_walk=0.01, creep_step=0.05, creep_walk=0.15),
)
AGILE, CALM, SOUND, CREEPING, LOOSE, FLAT, INERTIAL, THRUST, BIASED = range(9)
STEERED, CARRIED, FILLED = range(9, len(MODES))  # with an IMU beside the odometry
MANOEUVRE_HZ = 0.1  # at which the two modes without a sensor take turns
RECOVERY_HZ = 0.4  # at which a sensor that is at fault becomes sound again


def column(name: str) -> np.ndarray:
    return np.array([getattr(mode, name) for mode in MODES])


USES = {source: column("source") == source for source in Source}
IS_FAULT = column("is_fault")
