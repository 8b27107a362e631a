"""The online outer loop: learns from a bounded history, a little at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from ugmm_ros.estimation.graph.residuals import learning_samples
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.graph.uwb_factor import Sightings, UwbFactor
from ugmm_ros.estimation.tracking.anchor_audit import AnchorAudit
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.noise.variational import Samples
from ugmm_ros.settings.estimator import NoiseSettings

ITERATIONS = 4  # each refit starts where the last one ended
MAX_FRESH = 128  # keyframes; a refit comes early rather than be long
MAX_CHUNKS = 200


class Refitter:
    """Refits the mixtures on a timer, in stages short enough never to hold up a pose."""

    def __init__(self, factor: UwbFactor, audit: AnchorAudit, settings: NoiseSettings) -> None:
        self._factor = factor
        self._audit = audit
        self._settings = settings
        self._fresh: list[Node] = []
        self._fresh_rows = self._rows = 0
        self._pairs: deque[Samples] = deque(maxlen=MAX_CHUNKS)
        self._delays: deque[Samples] = deque(maxlen=MAX_CHUNKS)
        self._due = settings.refit_period_s
        self._stages: Iterator[None] | None = None

    def add(self, node: Node) -> None:
        if node.fitted is not None:
            self._fresh.append(node)
            self._fresh_rows += node.seen.t.size
        # A few new samples cannot move a long history, so a slow sensor refits less often.
        due = node.t >= self._due and self._fresh_rows > self._rows / 20
        if self._stages is None and (due or len(self._fresh) >= MAX_FRESH):
            self._due = node.t + self._settings.refit_period_s
            self._rows = min(self._rows + self._fresh_rows, self._settings.history)
            self._stages, self._fresh, self._fresh_rows = self._refit(self._fresh), [], 0

    def forget_recent(self) -> None:
        """Drop what was learned while the estimate was going wrong."""
        self._fresh, self._fresh_rows, self._stages = [], 0, None
        for history in (self._pairs, self._delays):
            if history:
                history.pop()

    def step(self) -> bool:
        """Run one stage of a refit that is under way. Returns whether that finished it."""
        if self._stages is None or next(self._stages, True) is None:
            return False
        self._stages = None
        return True

    def _refit(self, nodes: list[Node]) -> Iterator[None]:
        seen = Sightings.stack([node.seen for node in nodes])
        states = States.concatenate([node.state for node in nodes])
        warm = [n.fitted.ranges for n in nodes if n.fitted and n.fitted.ranges is not None]
        fitted = self._factor.linearize(seen, states, ranges=np.concatenate(warm) if warm else None)
        self._audit.add(seen, fitted)
        yield
        covariance = np.array([node.covariance for node in nodes])
        pairs, delays = learning_samples(
            self._factor, seen, states, covariance, fitted, self._settings.leave_one_out
        )
        yield
        delays = None if delays is None else self._extended(self._delays, delays)
        yield from self._factor.noise.refit(self._extended(self._pairs, pairs), delays, ITERATIONS)

    def _extended(self, history: deque[Samples], samples: Samples) -> Samples:
        history.append(samples)
        while sum(map(len, history)) - len(history[0]) >= self._settings.history:
            history.popleft()
        return Samples.concatenate(list(history))[-self._settings.history :]
