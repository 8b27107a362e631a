"""The variables of the graph.

A keyframe's frame sits at the body, and its motion source says how the body is turned in it. With
odometry it has the odometry frame's axes, so an increment is a pure translation; with an IMU it is
the body's own. Whatever the body did between keyframes is part of a measurement's lever arm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import apply, exp_rotations, vee
from ugmm_ros.measurements import Floats, Rows

# The tangent space of one keyframe. Rotation and translation are in its own axes, as in GTSAM.
ROTATION, TRANSLATION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
POSE, OWN, OWN_SIZE = slice(0, 6), slice(0, 9), 9
YAW, HEIGHT = 2, 5
# It goes on with the calibration as it applies there: seven terms of the motion source, the time
# offset, and the bias of each path.
MOTION, TIME_OFFSET, BIAS = slice(9, 16), 16, slice(17, None)
SHARED, SENSOR_TERMS = slice(9, None), 8


@dataclass(frozen=True, eq=False)
class States(Rows):
    """Keyframe states. The velocity is in the world's axes."""

    rotation: Floats
    position: Floats
    velocity: Floats

    @classmethod
    def at(cls, rotation: Floats, position: Floats) -> States:
        """One keyframe at rest."""
        return cls(rotation[None], position[None], np.zeros((1, 3)))

    def retracted(self, step: Floats) -> States:
        """Moved by `step` (n, OWN_SIZE)."""
        rotation = self.rotation @ exp_rotations(step[:, ROTATION])
        position = self.position + apply(self.rotation, step[:, TRANSLATION])
        return States(rotation, position, self.velocity + step[:, VELOCITY])

    def minus(self, other: States) -> Floats:
        """The step that leads from `other` to these, to first order in the rotation."""
        back = other.rotation.swapaxes(1, 2)
        moved = apply(back, self.position - other.position)
        return np.hstack([vee(back @ self.rotation), moved, self.velocity - other.velocity])


@dataclass(frozen=True, eq=False)
class PosePrior:
    """A Gaussian on one keyframe's own variables."""

    state: States
    covariance: Floats

    @classmethod
    def around(cls, state: States, position: float, yaw: float, tilt: float) -> PosePrior:
        """With these sigmas, and 1 m/s. Yaw is about the world's vertical."""
        covariance = np.diag(np.repeat([tilt, position, 1.0], 3) ** 2)
        up = state.rotation[0, 2]
        covariance[ROTATION, ROTATION] += (yaw**2 - tilt**2) * np.outer(up, up)
        return cls(state, covariance)
