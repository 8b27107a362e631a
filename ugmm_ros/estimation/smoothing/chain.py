"""Normal equations of a chain of keyframes that share some variables, in linear time.

A batch graph of GTSAM's Python factors costs quadratic time. This one is block tridiagonal with
a dense border: block elimination solves it, and one backward pass gives the marginals.
"""

from __future__ import annotations

import numpy as np

from ugmm_ros.measurements import Floats


class ChainSystem:
    """The Hessian and the gradient of a cost, for callers to add to."""

    def __init__(self, keyframes: int, size: int, shared: int) -> None:
        self.diagonal = np.zeros((keyframes, size, size))
        self.below = np.zeros((keyframes, size, size))  # keyframe k + 1 by keyframe k
        self.border = np.zeros((keyframes, size, shared))
        self.corner = np.zeros((shared, shared))
        self.gradient = np.zeros((keyframes, size))
        self.shared_gradient = np.zeros(shared)


class ChainFactorization:
    """Eliminates the keyframes in order, then the shared variables. `step` is the Newton step."""

    def __init__(self, system: ChainSystem) -> None:
        pivots = system.diagonal.copy()
        right = np.concatenate([system.border, system.gradient[..., None]], axis=2)
        self._inverses, self._gains = np.empty_like(pivots), np.zeros_like(pivots)
        for k in range(len(pivots)):
            self._inverses[k] = inverse = np.linalg.inv(pivots[k])
            if k + 1 < len(pivots):
                self._gains[k] = gain = system.below[k] @ inverse
                pivots[k + 1] -= gain @ system.below[k].T
                right[k + 1] -= gain @ right[k]
        solved = self._inverses @ right
        size = right.shape[2]
        absorbed = right.reshape(-1, size).T @ solved.reshape(-1, size)
        schur = system.corner - absorbed[:-1, :-1]
        for k in range(len(pivots) - 2, -1, -1):
            solved[k] -= self._gains[k].T @ solved[k + 1]
        self._influence = solved[..., :-1]
        self.shared_covariance = np.linalg.inv(schur)
        self.shared_step = self.shared_covariance @ (absorbed[:-1, -1] - system.shared_gradient)
        self.step = -solved[..., -1] - self._influence @ self.shared_step
        # Cholesky raises LinAlgError unless the problem is well posed.
        roots = (np.einsum("...ii->...i", np.linalg.cholesky(x)) for x in (pivots, schur))
        self.log_determinant = float(sum(2 * np.log(root).sum() for root in roots))

    def marginals(self, shared_covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """Covariances of each keyframe: with itself, the next with it, and it with the shared."""
        own, with_next = self._inverses.copy(), np.zeros_like(self._inverses)
        for k in range(len(own) - 2, -1, -1):
            with_next[k] = -own[k + 1] @ self._gains[k]
            own[k] -= self._gains[k].T @ with_next[k]
        with_shared = -self._influence @ shared_covariance
        own -= with_shared @ self._influence.swapaxes(1, 2)
        with_next[:-1] -= with_shared[1:] @ self._influence[:-1].swapaxes(1, 2)
        return own, with_next, with_shared
