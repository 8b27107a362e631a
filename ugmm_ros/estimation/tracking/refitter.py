"""The online outer loop: smooths the leader's track, and learns from a bounded history of its
residuals, a little at a time."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from ugmm_ros.estimation.geometry import identity
from ugmm_ros.estimation.graph import link_factor
from ugmm_ros.estimation.graph.link_factor import Links, loosened
from ugmm_ros.estimation.graph.residuals import learning_samples, reported
from ugmm_ros.estimation.graph.sightings import Sightings, padded
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, SENSOR_TERMS, States
from ugmm_ros.estimation.motion.hypothesis import Step
from ugmm_ros.estimation.motion.links import IMU_FACTORS, IMU_GROUPS, make_link
from ugmm_ros.estimation.tracking.models import SIGMA_FACTOR, Models
from ugmm_ros.estimation.tracking.radio import Observation
from ugmm_ros.estimation.tracking.step import Record, lineage
from ugmm_ros.estimation.tracking.window import Window
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals

ITERATIONS = 4  # each refit starts where the last one ended
MAX_FRESH = 128  # keyframes; a refit comes early rather than be long
MAX_CHUNKS = 200
SLIP = 100.0  # a link's squared error, from which on it counts for less

Fresh = list[tuple[Record, Observation]]


class Refitter:
    """Refits the mixtures on a timer, in stages short enough never to hold up a pose."""

    def __init__(self, models: Models) -> None:
        self._models, self._settings = models, models.settings.noise
        self.report: Callable[[Residuals], None] = lambda _: None  # is given every residual, once
        self.refits = self._rows = 0
        self.restart()

    def restart(self) -> None:
        self._window, self._due = Window(self._models.settings.solver.window_s), 0.0
        self._history: deque[tuple[Samples, Samples | None]] = deque(maxlen=MAX_CHUNKS)
        self._before: States | None = None
        self._stages: Iterator[None] | None = None
        self._fresh, self._fresh_rows = Fresh(), 0

    def add(self, record: Record, observation: Observation) -> None:
        self._due = self._due or record.frame.t + self._settings.refit_period_s
        self._fresh.append((record, observation))
        self._fresh_rows += len(record.frame.uwb)

    def step(self, leader: int) -> None:
        """Begin a refit if one is due, or go on with it. `leader` is a row of the newest record."""
        if self._stages is None and self._fresh:
            # A few new samples cannot move a long history, so a slow sensor refits less often.
            is_due = self._fresh[-1][0].frame.t >= self._due and self._fresh_rows > self._rows / 20
            if is_due or len(self._fresh) >= MAX_FRESH:
                self._rows = min(self._rows + self._fresh_rows, self._settings.history)
                self._stages = self._refit(self._take(), leader)
        if self._stages is not None and next(self._stages, True):
            self._stages, self.refits = None, self.refits + 1

    def finish(self, leader: int) -> None:
        """Report the residuals that are still waiting."""
        for stages in (self._stages or (), self._smooth(self._take(), leader)):
            deque(stages, 0)
        self._stages = None

    def _take(self) -> Fresh:
        fresh, self._fresh, self._fresh_rows, self._due = self._fresh, [], 0, 0.0
        return fresh

    def _refit(self, fresh: Fresh, leader: int) -> Iterator[None]:
        yield from self._smooth(fresh, leader)
        history, most, noise = self._history, self._settings.history, self._models.noise
        if not history:
            return
        while sum(len(pairs) for pairs, _ in history) - len(history[0][0]) >= most:
            history.popleft()
        pairs = Samples.concatenate([pairs for pairs, _ in history])[-most:]
        delays = [delays for _, delays in history if delays is not None]
        if self._settings.learn_level:
            noise.expect(SIGMA_FACTOR * self._models.level.sigma)
        yield from noise.refit(pairs, Samples.concatenate(delays) if delays else None, ITERATIONS)

    def _smooth(self, fresh: Fresh, leader: int) -> Iterator[None]:
        """Take the keyframes through the window, with the biases held at the filter's values: a
        bias is off by the same in sample after sample, which adds nothing to their scatter."""
        if not any(len(record.frame.uwb) for record, _ in fresh):
            self._before = None
            return
        models, (records, observed) = self._models, zip(*fresh, strict=True)
        won = list(zip(records, observed, lineage(records, leader), strict=True))
        steps = [record.step(row) for record, _, row in won]
        states = States.concatenate([step.state for step in steps])
        links = self._links(steps, states, [record.members.jumped[row] for record, _, row in won])
        yield
        seen = Sightings.stack([each.seen for each in observed])
        biases = padded([each.biases[[row]] for _, each, row in won])
        shared = np.hstack([np.zeros((len(won), SENSOR_TERMS)), biases])
        fitted = models.factor.linearize(seen, states, shared)
        uwb = np.concatenate([fitted.root[..., OWN], fitted.whitened[..., None]], axis=2)
        yield
        moved, own = self._window.add(np.array([step.frame.t for step in steps]), uwb, links)
        self._before, states = states[-1:], states.retracted(moved)
        yield
        fitted = models.factor.linearize(seen, states, shared, 0.0, (fitted.ranges, fitted.aligned))
        self.report(reported(models.anchors, seen, states, fitted))
        covariance = np.tile(1e-8 * identity(OWN_SIZE + shared.shape[1]), (len(own), 1, 1))
        covariance[:, OWN, OWN] += own
        trust = padded([each.trust[[row]] for _, each, row in won])
        seen, leaving = seen.trusted(trust, self._settings), self._settings.leave_one_out
        self._history.append(learning_samples(seen, states, covariance, fitted, leaving))
        yield

    def _links(self, steps: list[Step], states: States, jumped: list[bool]) -> Floats:
        settings, factors = self._models.settings, IMU_FACTORS[IMU_GROUPS] ** self._models.inertial
        links = Links.concatenate([make_link(*step[:3], settings) for step in steps])
        before = States.concatenate([self._before or states[:1], states[:-1]])
        about = before, states, steps[-1].terms[:-1]
        error, jacobian = link_factor.linearize(loosened(links, factors), *about)
        weights = ~np.array(jumped) / np.sqrt(1 + (error**2).sum(axis=1) / SLIP)
        weights[0] *= self._before is not None
        return np.dstack([jacobian[..., : 2 * OWN_SIZE], error]) * weights[:, None, None]
