"""Normal equations of a chain of keyframes that share some variables, in linear time.

A batch graph of GTSAM's Python factors costs quadratic time. This one is block tridiagonal with
a dense border: a banded Cholesky factor solves it, and one backward pass gives the marginals.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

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
    def __init__(self, system: ChainSystem) -> None:
        self._shape = n, size = system.gradient.shape
        columns = np.concatenate([system.diagonal, system.below, 0 * system.below], axis=1)
        self._rows, self._columns = np.arange(2 * size)[:, None] + np.arange(size), np.arange(size)
        bands = columns[:, self._rows, self._columns].swapaxes(0, 1).reshape(2 * size, n * size)
        self._root = cholesky_banded(bands, lower=True, check_finite=False)
        border = self._divide(system.border.reshape(n * size, -1), "N")
        gradient = self._divide(system.gradient.reshape(-1, 1), "N")[:, 0]
        schur = system.corner - border.T @ border
        self.shared_covariance = np.linalg.inv(schur)
        self.log_determinant = float(2 * np.log(self._root[0]).sum() + np.linalg.slogdet(schur)[1])
        self.shared_step = self.shared_covariance @ (border.T @ gradient - system.shared_gradient)
        remainder = gradient + border @ self.shared_step
        self.step = -self._divide(remainder[:, None], "T").reshape(n, size)
        self._border = border

    def marginals(self) -> tuple[Floats, Floats, Floats]:
        """Covariances of each keyframe: with itself, the next with it, and it with the shared."""
        n, size = self._shape
        columns = np.zeros((n, 3 * size, size))
        columns[:, self._rows, self._columns] = self._root.reshape(-1, n, size).swapaxes(0, 1)
        inverse = np.linalg.inv(columns[:, :size])
        own = inverse.swapaxes(1, 2) @ inverse
        gain = columns[:, size : 2 * size] @ inverse
        with_next = np.zeros_like(own)
        for k in range(n - 2, -1, -1):
            with_next[k] = -own[k + 1] @ gain[k]
            own[k] -= gain[k].T @ with_next[k]
        influence = np.ascontiguousarray(self._divide(self._border, "T")).reshape(n, size, -1)
        with_shared = -influence @ self.shared_covariance
        own -= with_shared @ influence.swapaxes(1, 2)
        with_next[:-1] -= with_shared[1:] @ influence[:-1].swapaxes(1, 2)
        return own, with_next, with_shared

    def _divide(self, right: Floats, transpose: str) -> Floats:
        return dtbtrs(self._root, right, uplo="L", trans=transpose)[0]
