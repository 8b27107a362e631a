"""The records of the motion and of each anchor, kept from normalised innovations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ugmm_ros.estimation.geometry import core_spread, identity, spanning, spread
from ugmm_ros.estimation.health.anchor_record import AnchorRecord
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.sighter import COASTING_M_S, LOOK_M
from ugmm_ros.estimation.rivals.challenge import LOOKS_PER_S, Rival
from ugmm_ros.estimation.rivals.examination import expected_misfit
from ugmm_ros.estimation.rivals.sampling import looks_at
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.learner import LEVEL_SIGMAS
from ugmm_ros.settings import Settings

MOMENT_ROWS, MOMENT_S = 24, 4.0  # a moment goes back until it has this many rows, or this far
DOUBTFUL_RATIO = 1.5  # of the innovations' spread to what is predicted
FALSE_ALARMS, BAR_STEP = 0.03, 0.01  # noise that passes this more often than so raises it by steps
LEVEL_LOOKS = 30.0  # over which the noise level rises; it falls faster
ALLOWANCE = 1.0  # nats of gain for each axis, which any free position has by chance
SUSPECT, OVERRULED = 2.0, 10.0  # nats that the rival has gathered
MOST_DEBT, AGREED_LOOKS = 60.0, 2.0
FORGETTING_S = 5.0
GOOD_FIT = 1.3  # times the noise level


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
    """`level` is the spread of a measurement's error, biases aside, as learned, and `core`
    that of the good ones.

    The motion's record is `score`: the log-likelihood that the rival "UWB alone" has gained on the
    estimate. It rises within a second, and takes several to fade.
    """

    def __init__(self, settings: Settings, anchors: int) -> None:
        self.level = self.core = LEVEL_SIGMAS * settings.noise.sigma
        self.ratio = 1.0  # of the newest innovations
        self.noise = 0.0  # the variance beyond `level` that no position explains
        self.score = 0.0
        self.range_m = 0.0  # a typical two-way range, if there are any
        self.rival: Rival | None = None
        self.away = 0.0  # how far off it is, if it has been gaining
        self.leap: tuple[Floats, Floats] | None = None  # from where, to where reflections lead
        self.anchors = AnchorRecord(anchors)
        self._settings = settings
        self._looks = self._spread = self._core_share = self._predicted = self._debt = (
            self._agreed
        ) = 0.0
        self._weighed_at, self._bar = -math.inf, DOUBTFUL_RATIO

    @property
    def expected(self) -> float:
        """The spread of the newest innovations, as the noise and the covariance predict it."""
        return math.sqrt(self.level**2 + self._predicted)

    @property
    def has_ranges(self) -> bool:
        return self.range_m > 0

    @property
    def is_suspect(self) -> bool:
        return self.score > SUSPECT

    @property
    def is_overruled(self) -> bool:
        return self.score > OVERRULED

    def forget(self) -> None:
        """The estimate is a new one."""
        self.score = self.away = self._debt = self._agreed = 0.0
        self.rival = None
        self.anchors.forget_places()

    def observe(self, steps: Sequence[Step]) -> bool:
        """Normalise a moment's innovations. Returns whether they call for a rival."""
        nodes = [step.node for step in steps if step.node]
        innovations = np.concatenate([node.innovation for node in nodes])
        node, sides = nodes[-1], 1 + (nodes[-1].seen.a.min() >= 0)
        if sides == 1:
            self.range_m += (node.seen.value.item(0) - self.range_m) / (30 if self.range_m else 1)
        self._spread, self._predicted = float(spread(innovations)), sides * node.path_variance
        self._core_share = min(float(core_spread(innovations)) / (self._spread + 1e-9), 1.0)
        self.ratio = self._spread / self.expected
        return len(innovations) >= MOMENT_ROWS / 4 and (self.ratio > self._bar or self.score > 0)

    def weigh(self, step: Step, rival: Rival | None) -> None:
        """Enter the newest step, and its rival if one was called for."""
        settings, dt = self._settings, step.frame.dt
        looks = looks_at(step, step.drive, step.hypothesis.corrections, settings)
        kept = math.exp(-dt / FORGETTING_S)
        self.score, self._debt = kept * self.score, kept * self._debt
        misfit, self.away = self._spread, 0.0
        if rival is not None:
            self._enter_rival(step, rival, looks)
            misfit = (
                min(misfit, max(GOOD_FIT * rival.misfit, self.level)) if rival.gain > 0 else misfit
            )
        else:
            self._agreed += looks
        if self.leap is not None and step.state is not None:
            place = step.state.position[0] if rival is None else rival.position
            back, on = (math.dist(place, end) for end in self.leap)
            if back < on / 2 and misfit < 3 * self.level:
                self.leap = None
        self.rival, self._weighed_at = rival, step.frame.t
        in_vain = rival is not None and rival.gain < ALLOWANCE and not self.score
        self._bar = max(
            self._bar * (1 + BAR_STEP * looks * (in_vain - FALSE_ALARMS)), DOUBTFUL_RATIO
        )
        self.noise = max(misfit**2 - (DOUBTFUL_RATIO * self.expected) ** 2, 0.0)
        self._looks = min(self._looks + looks, LEVEL_LOOKS)
        misfit *= self.level / min(self.expected, GOOD_FIT * self.level)
        self.level = _towards(self.level, misfit, looks / (self._looks + 2))
        self.core = _towards(self.core, misfit * self._core_share, looks / (self._looks + 2))
        if step.node and step.node.fitted and not (self.noise or self.is_suspect):
            self.anchors.enter(step.node, self.level, expected_misfit(self.level, settings))

    def pull(self, step: Step) -> Floats:
        """The way towards a rival that is gaining: all of it, once the estimate is overruled."""
        is_heard = self.is_suspect and self._agreed > AGREED_LOOKS
        if not is_heard or self.rival is None or self.rival.is_beyond or step.state is None:
            return np.zeros(3)
        share = min((self.score - SUSPECT) / (OVERRULED - SUSPECT), 1.0)
        return share * (self.rival.position - step.state.position[0])

    def doubt(self, step: Step, confirmed: bool) -> Floats:
        """A position covariance to add, beyond what the graph knows."""
        assert step.state is not None
        position = step.state.position[0]
        carried = confirmed and self._agreed > 0 and not step.drive.coasts
        doubt = identity(3) * (0.0 if carried else 2 * self.noise)
        if self.rival is not None and self.score:
            doubt += min(self.score / SUSPECT, 1.0) * spanning(self.rival.position - position)
        if self.leap is not None and step.drive is not Drive.ODOMETRY:  # nothing holds it back
            doubt += spanning(self.leap[0] - position)
        if self._settings.motion.planar:
            doubt[2] = doubt[:, 2] = 0.0
        return doubt

    def _enter_rival(self, step: Step, rival: Rival, looks: float) -> None:
        """Errors last while the robot rests, but it may be the rival that moves.

        One that leaps away from an estimate that was right follows reflections, not a robot. It
        must work off a debt before it scores.
        """
        assert step.state is not None
        settings, dt = self._settings, min(step.frame.t - self._weighed_at, 1e3)
        before = self.rival.position if self.rival else step.state.position[0]
        moved = math.dist(rival.position, before)
        speed = 3 * COASTING_M_S + 2 * math.hypot(*step.state.velocity[0])
        leap = moved / (4 * self.level + speed * dt)
        if leap > 1 and self._agreed > AGREED_LOOKS and self.score < SUSPECT:
            self._debt = min(self._debt + 4 * leap**2, MOST_DEBT)
            if rival.is_beyond and self.leap is None:
                self.leap = step.state.position[0], rival.position
        moved *= (
            bool(self.rival)
            * (rival.misfit < GOOD_FIT * self.level)
            / (settings.noise.correlation_length or LOOK_M)
        )
        counted = min(max(looks, moved), LOOKS_PER_S * dt, rival.fresh, 1.0)
        gain = (rival.gain - ALLOWANCE * (2 if settings.motion.planar else 3)) * counted
        gain = min(gain, 0.0) if step.rests else gain
        paid = min(max(gain, 0.0), self._debt)
        self.score, self._debt = max(self.score + gain - paid, 0.0), self._debt - paid
        self.away = math.dist(rival.position, step.state.position[0]) * min(
            self.score / SUSPECT, 1.0
        )


def _towards(level: float, seen: float, rate: float) -> float:
    ratio = min(max(seen / level, 0.5), 2.0)
    return level * ratio ** (rate if ratio > 1 else 2 * rate)
