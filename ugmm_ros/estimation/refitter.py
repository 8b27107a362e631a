"""The online outer loop: learns from a bounded history, a little at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from ugmm_ros.estimation.anchor_audit import AnchorAudit
from ugmm_ros.estimation.motion_factor import Links, predict
from ugmm_ros.estimation.residuals import learning_samples
from ugmm_ros.estimation.state import TRANSLATION, States
from ugmm_ros.estimation.uwb_factor import Sightings, UwbFactor
from ugmm_ros.estimation.window import Node
from ugmm_ros.noise.variational import Samples
from ugmm_ros.settings.estimator import NoiseSettings

ITERATIONS = 4  # each refit starts where the last one ended
MAX_FRESH = 64  # keyframes; a refit comes early rather than be long
MAX_CHUNKS = 200
NOISE_FACTOR_RANGE = (0.4, 10.0)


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
        if self._stages is None and self._fresh:
            # A few new samples cannot move a long history, so a slow sensor refits less often.
            if (node.t >= self._due and self._fresh_rows >= self._rows / 20) or len(
                self._fresh
            ) >= MAX_FRESH:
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


class OdometryNoise:
    """Learns a factor on the odometry's noise from the corrections that UWB makes.

    Over a stretch of flight they should add up to the variance that they removed.
    """

    STRETCH_S = 3.0
    GAIN = 0.08
    MEMORY = 0.95  # where UWB cannot tell, the factor returns to 1

    def __init__(self) -> None:
        self.factor = 1.0
        self._correction, self._expected, self._duration = np.zeros(3), 0.0, 0.0

    def add(self, link: Links, before: States, node: Node) -> None:
        if node.fitted is None:
            return
        after = node.covariance
        prior = np.linalg.solve(np.eye(len(after)) - after @ node.fitted.hessian[0], after)
        self._expected += float(np.trace((prior - after)[TRANSLATION, TRANSLATION]))
        self._correction += node.state.position[0] - predict(link, before).position[0]
        self._duration += float(link.dt[0])
        if self._duration >= self.STRETCH_S and self._expected > 0:
            surprise = min(self._correction @ self._correction / self._expected, 8.0)
            factor = self.factor**self.MEMORY * np.exp(self.GAIN * (surprise - 1))
            self.factor = float(np.clip(factor, *NOISE_FACTOR_RANGE))
            self._correction, self._expected, self._duration = np.zeros(3), 0.0, 0.0
