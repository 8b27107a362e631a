"""Normal equations of a chain of keyframes that share some variables, in linear time.

A batch graph of GTSAM's Python factors costs quadratic time. This one is block tridiagonal with a
border. It is cut into segments, each of which meets only the shared variables of the anchors in
earshot. All segments are eliminated at once, which leaves a small dense system over their first
keyframes and the shared variables.
"""

import numpy as np

from ugmm_ros.estimation.geometry import apply, inverse
from ugmm_ros.measurements import Floats, Ints


class ChainSystem:
    """The Hessian and the gradient of a cost, for callers to add to.

    `columns` (segments, local) lists the shared variables that each segment's `border` stands for.
    """

    def __init__(self, keyframes: int, size: int, shared: int, columns: Ints, segment: int) -> None:
        self.keyframes, self.columns, count = keyframes, columns, len(columns) * segment
        self.diagonal = np.zeros((count, size, size))
        self.diagonal[keyframes:] = np.eye(size)  # these only fill up the last segment
        self.below = np.zeros((count, size, size))  # keyframe k + 1 by keyframe k
        self.border = np.zeros((count, size, columns.shape[1]))
        self.corner = np.zeros((shared, shared))
        self.gradient = np.zeros((count, size))
        self.shared_gradient = np.zeros(shared)


class ChainFactorization:
    """`step` and `shared_step` are the Newton step. Raises LinAlgError unless it is well posed."""

    def __init__(self, system: ChainSystem, consume: bool = False) -> None:
        (segments, local), size = system.columns.shape, system.gradient.shape[1]
        self._keyframes, self._shared, self._local = system.keyframes, len(system.corner), local
        parts = system.diagonal.copy(), system.below, system.border, system.gradient
        pivots, below, border, gradient = (x.reshape(segments, -1, *x.shape[1:]) for x in parts)
        # A segment's own border goes on with its first keyframe, the next one's, and the gradient.
        first, following = slice(local, local + size), slice(local + size, -1)
        right = np.zeros((segments, pivots.shape[1] + 1, size, local + 2 * size + 1))
        right[:, 1:-1, :, :local], right[:, 1:-1, :, -1] = border[:, 1:], gradient[:, 1:]
        right[:, 1, :, first], right[:, -2, :, following] = below[:, 0], below[:, -1].swapaxes(1, 2)
        absorbed = self._eliminate(pivots, below, right)
        right[:, 0, :, first] = right[:, -1, :, following] = -np.eye(size)
        self._influence = right[..., :-1]

        absorbed[:, first, first] -= pivots[:, 0]
        absorbed[:, first, :local] -= border[:, 0]
        absorbed[:, :local, first] -= border[:, 0].swapaxes(1, 2)
        absorbed[:, first, -1] -= gradient[:, 0]
        ends = self._shared + size * np.arange(segments)[:, None] + np.arange(2 * size)
        self._index = index = np.hstack([system.columns, ends])
        schur, pull = np.eye(index.max() + 1), np.zeros(index.max() + 1)
        schur[:-size, :-size] = 0.0
        schur[: self._shared, : self._shared] = system.corner
        pull[: self._shared] = system.shared_gradient
        np.subtract.at(schur, (index[:, :, None], index[:, None]), absorbed[:, :-1, :-1])
        np.subtract.at(pull, index, absorbed[:, :-1, -1])
        self._schur, step = schur, -np.linalg.solve(schur, pull).astype(float)
        self.shared_step = step[: self._shared]
        self.step = -self._flat(right[..., -1] + apply(self._influence, step[index][:, None]))
        roots = (np.einsum("...ii->...i", np.linalg.cholesky(x)) for x in (pivots[:, 1:], schur))
        self.log_determinant = float(sum(2 * np.log(root).sum() for root in roots))
        if consume:  # to make room
            del system.diagonal, system.below, system.border, system.corner

    def marginals(self, excess: float = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """Covariances of each keyframe with itself, of the next with it, and of it with its
        segment's shared variables; and that of all those, first widened by 1 + `excess`."""
        joint, shared = inverse(self._schur), slice(self._shared)
        if excess:
            joint += excess * joint[:, shared] @ inverse(joint[shared, shared]) @ joint[shared]
        own, with_next = self._inverses.copy(), np.zeros_like(self._inverses)
        for k in range(own.shape[1] - 3, 0, -1):
            with_next[:, k] = -own[:, k + 1] @ self._gains[:, k]
            own[:, k] -= self._gains[:, k].swapaxes(1, 2) @ with_next[:, k]
        local = joint[self._index[:, :, None], self._index[:, None]]
        with_shared = np.empty((*own[:, :-1].shape[:3], self._local))
        for row, influence in enumerate(self._influence):
            across, transposed = influence @ -local[row], influence.swapaxes(1, 2)
            own[row] -= across @ transposed
            with_next[row, :-1] -= across[1:] @ transposed[:-1]
            with_shared[row] = across[:-1, :, : self._local]
        with_shared = with_shared.reshape(-1, *with_shared.shape[2:])[: self._keyframes]
        of_shared = (joint[shared, shared] + joint[shared, shared].T) / 2
        return self._flat(own), self._flat(with_next), with_shared, of_shared

    def _eliminate(self, pivots: Floats, below: Floats, right: Floats) -> Floats:
        """Solve the segments' insides for `right`, in place. Returns what the rest loses."""
        shape, count = (*right.shape[:3], right.shape[2]), pivots.shape[1]
        self._inverses, self._gains = np.zeros(shape), np.zeros(shape)
        for k in range(1, count):
            self._inverses[:, k] = inverse(pivots[:, k])
            if k + 1 < count:
                self._gains[:, k] = gain = below[:, k] @ self._inverses[:, k]
                pivots[:, k + 1] -= gain @ below[:, k].swapaxes(1, 2)
                right[:, k + 1] -= gain @ right[:, k]
        absorbed = np.empty((len(right), right.shape[3], right.shape[3]))
        for row, (inverses, part) in enumerate(zip(self._inverses, right, strict=True)):
            solved = inverses @ part
            absorbed[row] = part.reshape(-1, part.shape[2]).T @ solved.reshape(-1, part.shape[2])
            part[:] = solved
        for k in range(count - 2, 0, -1):
            right[:, k] -= self._gains[:, k].swapaxes(1, 2) @ right[:, k + 1]
        return absorbed

    def _flat(self, segments: Floats) -> Floats:
        return segments[:, :-1].reshape(-1, *segments.shape[2:])[: self._keyframes]
