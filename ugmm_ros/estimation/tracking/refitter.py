"""The online outer loop: learns from a bounded history, a little at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from ugmm_ros.estimation.graph.residuals import given_biases, learning_samples
from ugmm_ros.estimation.graph.sightings import Sightings, padded
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.noise.learner import LEVEL_SIGMAS
from ugmm_ros.noise.variational import Samples

ITERATIONS = 4  # each refit starts where the last one ended
MAX_FRESH = 128  # keyframes; a refit comes early rather than be long
MAX_CHUNKS = 200


class Refitter:
    """Refits the mixtures on a timer, in stages short enough never to hold up a pose."""

    def __init__(self, models: Models) -> None:
        self._models, self._settings = models, models.settings.noise
        self._fresh: list[Node] = []
        self._rows = self._fresh_rows = 0
        self._history: deque[tuple[float, Samples, Samples | None]] = deque(maxlen=MAX_CHUNKS)
        self._due = self._settings.refit_period_s
        self._stages: Iterator[None] | None = None

    def add(self, node: Node, level: float) -> None:
        if node.fitted is not None:
            self._fresh.append(node)
            self._fresh_rows += node.seen.t.size
        # A few new samples cannot move a long history, so a slow sensor refits less often.
        rows = self._fresh_rows if node.t >= self._due else 0
        if self._stages is None and (rows > self._rows / 20 or len(self._fresh) >= MAX_FRESH):
            if self._settings.learn_level:
                self._models.noise.expect(level / LEVEL_SIGMAS)
            self._due = node.t + self._settings.refit_period_s
            self._rows = min(self._rows + rows, self._settings.history)
            self._stages, self._fresh, self._fresh_rows = self._refit(self._fresh), [], 0

    def rewind(self, t: float, nodes: list[Node]) -> None:
        """Put `nodes` in place of what was learned from `t` on."""
        self._fresh = [node for node in self._fresh if node.t < t]
        self._fresh += [node for node in nodes if node.fitted is not None]
        self._stages, self._fresh_rows = None, sum(node.seen.t.size for node in self._fresh)
        while self._history and self._history[-1][0] >= t:
            self._history.pop()

    def step(self) -> bool:
        """Run one stage of a refit that is under way. Returns whether that finished it."""
        if self._stages is None or next(self._stages, True) is None:
            return False
        self._stages = None
        return True

    def _refit(self, nodes: list[Node]) -> Iterator[None]:
        seen = Sightings.stack([node.seen for node in nodes])
        states = States.concatenate([node.state for node in nodes])
        shared = padded([node.shared for node in nodes])
        warm = [n.fitted.ranges for n in nodes if n.fitted and n.fitted.ranges is not None]
        ranges = padded(warm) if warm else None
        fitted = self._models.factor.linearize(seen, states, shared, ranges=ranges)
        yield
        covariance = given_biases(padded([node.covariance[None] for node in nodes]))
        samples = learning_samples(seen, states, covariance, fitted, self._settings.leave_one_out)
        history, most = self._history, self._settings.history
        history.append((nodes[-1].t, *samples))
        while sum(len(pairs) for _, pairs, _ in history) - len(history[0][1]) >= most:
            history.popleft()
        yield
        pairs = Samples.concatenate([pairs for _, pairs, _ in history])[-most:]
        delays = [delays for *_, delays in history if delays is not None]
        yield from self._models.noise.refit(
            pairs, Samples.concatenate(delays) if delays else None, ITERATIONS
        )
