"""The records of the motion and of each anchor, kept from normalised innovations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.rivals.challenge import LOOKS_PER_S, Rival
from ugmm_ros.estimation.rivals.fit import spread
from ugmm_ros.estimation.rivals.sampling import LOOK_M, looks_at
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.track import path_variance
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

MOMENT_ROWS, MOMENT_S = 24, 4.0  # a moment goes back until it has this many rows, or this far
DOUBTFUL_RATIO = 1.5  # of the innovations' spread to what is predicted
LEVEL_LOOKS = 30.0  # over which the noise level rises; it falls faster
ALLOWANCE = 1.0  # nats of gain for each axis, which any free position has by chance
SUSPECT, OVERRULED = 2.0, 10.0  # nats that the rival has gathered
FORGETTING_S = 5.0
DELAYED_SIGMAS = 2.5
ANCHOR_LOOKS = 400.0  # the memory of an anchor's record


def moment(steps: Sequence[Step]) -> list[Step]:
    """The newest steps of the present track that have UWB, enough of them to judge by."""
    found: list[Step] = []
    rows = 0
    for step in reversed(steps):
        if step.node is None or rows >= MOMENT_ROWS or steps[-1].frame.t - step.frame.t > MOMENT_S:
            break
        found += [step] * bool(len(step.frame.uwb))
        rows += len(step.frame.uwb)
        if step.opened:
            break
    return found[::-1]


class Judge:
    """`level` is the spread of a measurement's error, biases aside, as learned.

    The motion's record is `score`: the log-likelihood that the rival "UWB alone" has gained on the
    estimate. It rises within a second, and takes several to fade.
    """

    def __init__(self, settings: Settings, anchors: int) -> None:
        self.level = 1.5 * settings.noise.sigma
        self.ratio = 1.0  # of the newest innovations
        self.noise = 0.0  # the variance beyond `level` that no position explains
        self.score = 0.0
        self.rival: Rival | None = None
        self.anchors = np.zeros((3, anchors))  # looks; those with a delay; and the delays' sum
        self._settings = settings
        self._looks = self._predicted = 0.0

    @property
    def is_suspect(self) -> bool:
        return self.score > SUSPECT

    @property
    def is_overruled(self) -> bool:
        return self.score > OVERRULED

    def forget(self) -> None:
        """The estimate is a new one."""
        self.score, self.rival = 0.0, None

    def observe(self, steps: Sequence[Step]) -> bool:
        """Normalise a moment's innovations. Returns whether they call for a rival."""
        nodes = [step.node for step in steps if step.node and step.node.predicted]
        innovations = np.concatenate([n.predicted.innovation[0] for n in nodes if n.predicted])
        node, sides = nodes[-1], 1 + (nodes[-1].seen.a.min() >= 0)
        self._predicted = self.level**2 + sides * min(path_variance(node), self.level**2)
        self.ratio = float(spread(innovations)) / math.sqrt(self._predicted)
        return len(innovations) >= MOMENT_ROWS / 4 and (self.ratio > DOUBTFUL_RATIO or self.score > 0)

    def weigh(self, step: Step, rival: Rival | None) -> None:
        """Enter the newest step, and its rival if one was called for."""
        settings, dt = self._settings, step.frame.dt
        looks = looks_at(step.frame, step.drive, step.hypothesis.corrections, settings)
        self.score *= math.exp(-dt / FORGETTING_S)
        ratio = self.ratio
        if rival is not None:
            # Errors last while the robot rests, and it may be the rival that moves.
            moved = math.dist(rival.position, self.rival.position) if self.rival else 0.0
            moved = min(moved / (settings.noise.correlation_length or LOOK_M), LOOKS_PER_S * dt)
            gain = rival.gain - ALLOWANCE * (2 if settings.motion.planar else 3)
            counted = min(max(looks, moved * (rival.misfit < self.level)), LOOKS_PER_S * dt, 1.0)
            self.score = max(self.score + gain * counted, 0.0)
            ratio = min(ratio, 1.3 * rival.misfit / math.sqrt(self._predicted))
        self.rival = rival
        self.noise = max(ratio**2 - DOUBTFUL_RATIO**2, 0.0) * self._predicted
        self._looks = min(self._looks + looks, LEVEL_LOOKS)
        change = math.log(min(max(ratio, 0.5), 2.0)) * looks / (self._looks + 2)
        self.level *= math.exp(change * (1 if change > 0 else 2))
        if not (self.noise or self.is_suspect):
            self._enter_anchors(step)

    def doubt(self, step: Step, confirmed: bool) -> Floats:
        """A position covariance to add, beyond what the graph knows."""
        carried = confirmed and step.drive is not Drive.COAST
        doubt = np.eye(3) * (0.0 if carried else 2 * self.noise)
        if self.rival is not None and self.score > 0 and step.state is not None:
            away = self.rival.position - step.state.position[0]
            share = min(self.score / SUSPECT, 1.0) / 3
            doubt += share * (np.outer(away, away) + away @ away / 4 * np.eye(3))
        if self._settings.motion.planar:
            doubt[2] = doubt[:, 2] = 0.0
        return doubt

    def _enter_anchors(self, step: Step) -> None:
        node = step.node
        if node is None or node.fitted is None:
            return
        seen, m = node.seen, node.seen.t.shape[1]
        delay = node.fitted.residual[0, m:]
        if not len(delay):  # no delays are solved for, so a path has its pairs' mean
            incidence = seen.incidence()[0]
            delay = node.fitted.innovation[0] @ incidence / np.abs(incidence).sum(axis=0)
        rows, looks = seen.anchor[0], seen.novelty[0]
        delayed = looks * (delay > DELAYED_SIGMAS * self.level)
        self.anchors[:, rows] *= np.exp(-looks / ANCHOR_LOOKS)
        np.add.at(self.anchors.T, rows, np.stack([looks, delayed, delayed * delay], axis=1))
