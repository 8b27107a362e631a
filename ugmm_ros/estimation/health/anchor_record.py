"""Each anchor's record: how often, and by how much, it has disagreed with the others."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.tracking.window import Node

DELAYED_SIGMAS = 2.5
MEMORY_LOOKS = np.array([400.0, 10.0, 30.0])  # of the delays, and of each of the shares
WITNESSES = 6  # anchors that must be heard, for their median to hold against one
TELLING_SHARES = np.array([0.5, 0.4])


class AnchorRecord:
    def __init__(self, anchors: int) -> None:
        self.delays = np.zeros((3, anchors))  # looks; those with a delay; and the delays' sum
        self.is_troubled = False  # whether one in earshot has lately been far off
        self.misplaced = np.zeros(anchors, bool)  # often short, which no obstacle explains
        self._shares = np.zeros((2, anchors))  # of the looks: far off, and too short

    def forget_places(self) -> None:
        self._shares[1:], self.misplaced[:] = 0.0, False

    def enter(self, node: Node, level: float, tolerance: float) -> None:
        """`tolerance` is what noise and bias together may come to."""
        assert node.fitted is not None
        seen, m = node.seen, node.seen.t.shape[1]
        delay = node.fitted.residual[0, m:]
        if not len(delay):  # no delays are solved for, so a path has its pairs' mean
            incidence = seen.incidence()[0]
            delay = node.fitted.innovation[0] @ incidence / np.abs(incidence).sum(axis=0)
        rows, looks = seen.anchor[0], seen.novelty[0]
        error = delay + node.shared[0, -len(rows) :]
        error = (error - np.sort(error)[len(rows) // 2]) * (len(set(rows.tolist())) >= WITNESSES)
        now = [np.abs(delay) > DELAYED_SIGMAS * level, error < -tolerance]
        shares = self._shares[:, rows]
        self._shares[:, rows] = shares = shares + (now - shares) * looks / MEMORY_LOOKS[1:, None]
        usual = np.sort(shares)[:, (len(rows) - 1) // 2, None]  # of wild noise, say
        is_off, is_short = shares - 2 * usual > TELLING_SHARES[:, None]
        self.misplaced[:] = False
        self.misplaced[rows] = is_short
        self.is_troubled = bool((is_off | is_short).any())
        delayed = looks * (delay > DELAYED_SIGMAS * level)
        self.delays[:, rows] *= np.exp(-looks / MEMORY_LOOKS[0])
        np.add.at(self.delays.T, rows, np.array([looks, delayed, delayed * delay]).T)
