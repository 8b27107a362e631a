"""The joint covariance of the newest keyframe and the calibration, one factor at a time.

It equals that part of the inverse of the window's Hessian, for a fraction of the work. GTSAM's own
joint marginal costs as much as that inverse, and its Python module has none before 4.3.0.
"""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import identity, inverse
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, SHARED
from ugmm_ros.measurements import Floats


def linked(joint: Floats, by_before: Floats, by_after: Floats) -> Floats:
    """The same for the next keyframe, of which a link's whitened Jacobians are all that is known.

    `by_before` has the leading columns of `joint`.
    """
    rows, size = by_before.shape
    cross = by_before @ joint[:size]
    system = np.zeros((rows + OWN_SIZE, rows + OWN_SIZE))
    system[:rows, :rows] = cross[:, :size] @ by_before.T + identity(rows)
    system[:rows, rows:], system[rows:, :rows] = by_after, by_after.T
    gains = inverse(system)
    taken = gains[:, :rows] @ cross
    after = joint - cross.T @ taken[:rows]
    after[OWN] = -taken[rows:]
    after[:, OWN], after[OWN, OWN] = after[OWN].T, -gains[rows:, rows:]
    return (after + after.T) / 2


def measured(joint: Floats, jacobian: Floats) -> Floats:
    """`joint` after a factor with this whitened Jacobian."""
    cross = jacobian @ joint
    taken = inverse(np.linalg.cholesky(cross @ jacobian.T + identity(len(cross)))) @ cross
    return joint - taken.T @ taken


def projected(joint: Floats, design: Floats) -> Floats:
    """The covariance of the keyframe's tangent space."""
    cross = np.concatenate([joint[OWN], design @ joint[SHARED]])
    own = np.concatenate([cross[:, OWN], cross[:, SHARED] @ design.T], axis=1)
    return (own + own.T) / 2 + 1e-10 * identity(len(own))
