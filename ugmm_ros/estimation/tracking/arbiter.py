"""When rivals are heard, on which data, and what follows from their ranking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import Literal

import numpy as np

from ugmm_ros.estimation.geometry import wrap, yaw_of
from ugmm_ros.estimation.health.judge import Judge
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.rivals import fit
from ugmm_ros.estimation.rivals.examination import (
    DECISIVE,
    LEAST_LOOKS,
    SAME_YAW_RAD,
    Explanation,
    Ranking,
)
from ugmm_ros.estimation.rivals.explanations import BROKE
from ugmm_ros.estimation.rivals.sampling import looks_at
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.settings import Settings

YAW_FOUND_RAD = 0.15
COASTING_S = 6.0  # of data that is examined where no odometry joins it
PROBATION_S = 3.0  # doubles each time that the sensor is dropped
LEAST_GAP, MOST_GAP = 1.5, 40.0  # looks between examinations
GOOD_FIT = 1.3  # times the noise level


class Decision(Enum):
    DROP = "go on without the motion's sensor"


Adoption = tuple[Explanation, Step, Hypothesis]


class Arbiter:
    """An estimate is confirmed once every other pose has been ruled out. Until then, `doubt`
    spans those that are alive, and examinations are frequent."""

    def __init__(self, judge: Judge) -> None:
        self.is_confirmed = False
        self.doubt = np.zeros((3, 3))
        self._judge = judge
        self._has_hint = False
        self._looks, self._gap = 0.0, LEAST_GAP
        self._dropped_at, self._probation_s = -math.inf, PROBATION_S / 2

    @property
    def is_stuck(self) -> bool:
        """Whether much data has failed to rule the other poses out."""
        return self._gap >= MOST_GAP

    def begin(self, ranking: Ranking) -> Explanation:
        best = next(each for each in ranking.ranked if not each.fault)
        self._span(ranking, best)
        return best

    def trust_hint(self) -> None:
        self.is_confirmed = self._has_hint = True
        self.doubt = np.zeros((3, 3))

    def switched(self) -> None:
        self._looks, self._gap = 0.0, LEAST_GAP

    def is_due(self, step: Step, settings: Settings) -> bool:
        """Called once for each keyframe."""
        self._looks += looks_at(step.frame, step.drive, step.hypothesis.corrections, settings)
        searching = step.frame.is_linked and not step.hypothesis.yaw_known
        if not (settings.solver.watchdog or searching):
            return False
        troubled = searching or self._judge.is_suspect or self.doubt.any()
        gap = min(self._gap, LEAST_GAP * (1 if searching else 3)) if troubled else self._gap
        return self._judge.is_overruled or self._looks >= gap

    def must_search(self, step: Step) -> bool:
        searching = step.frame.is_linked and not step.hypothesis.yaw_known
        return searching or self._judge.is_suspect or not self.is_confirmed

    def stretch(self, steps: Sequence[Step]) -> tuple[Sequence[Step], Drive]:
        """The steps to examine, and whether by their odometry."""
        newest, first = steps[-1], len(steps) - 1
        since = -math.inf
        if not newest.hypothesis.trusted:
            since = max(self._dropped_at, newest.frame.t - 2 * self._probation_s)
        elif self._dropped_at > -math.inf:
            since = self._dropped_at
        while first and steps[first].frame.is_linked and steps[first - 1].frame.t >= since:
            first -= 1
        span = newest.frame.t - steps[first].frame.t
        waiting = not newest.hypothesis.trusted and (span < self._probation_s or self._judge.is_overruled)
        if newest.frame.odometry is None or waiting or (first == len(steps) - 1 and first):
            span = COASTING_S / (4 if self._judge.is_overruled else 1)
            return [step for step in steps if newest.frame.t - step.frame.t <= span], Drive.COAST
        return steps[first:], Drive.ODOMETRY

    def decide(
        self, ranking: Ranking | None, steps: Sequence[Step], drive: Drive
    ) -> Adoption | Literal[Decision.DROP] | None:
        self._looks, self._gap = 0.0, min(2 * self._gap, MOST_GAP)
        newest, judge = steps[-1], self._judge
        held, state = newest.hypothesis, newest.state
        if ranking is None or ranking.own is None or state is None:
            return None
        best = self._winner(ranking)
        TRACE(self, ranking, best, steps, drive)
        by_odometry = drive is Drive.ODOMETRY
        yaw = float(yaw_of(state.rotation[0])) if by_odometry and held.yaw_known else None
        elsewhere = not best.is_at(state.position[0], yaw, judge.level)
        if by_odometry and held.trusted and self._has_broken(ranking, best, elsewhere):
            self._dropped_at, self._probation_s = newest.frame.t, 2 * self._probation_s
            self.doubt = np.zeros((3, 3))
            return Decision.DROP
        yaw_found = by_odometry and self._pins_yaw(ranking, best)
        if by_odometry and not held.trusted:
            fits = best.misfit < GOOD_FIT * judge.level and ranking.ranked[0].fault != BROKE
            if not (yaw_found and fits):
                return None
            self._dropped_at = steps[0].frame.t
            return best, steps[0], Hypothesis(best.corrections, True)
        alive = self._span(ranking, best)
        self.is_confirmed |= not alive and ranking.looks >= LEAST_LOOKS
        changed = best.corrections is not held.corrections
        if changed or (yaw_found and not held.yaw_known) or (elsewhere and self._may_move(best, ranking)):
            yaw_known = yaw_found or (held.yaw_known and not (elsewhere or changed))
            return best, steps[0], Hypothesis(best.corrections, yaw_known, held.trusted)
        if judge.is_overruled:
            judge.score /= 2
        return None

    def spoils_calibration(self, best: Explanation, held: Hypothesis) -> bool:
        """Whether what the old track learned rests on a mistake."""
        return best.corrections is not held.corrections or (held.yaw_known and held.trusted)

    def contradicts_hint(self, best: Explanation, step: Step | None) -> bool:
        if not self._has_hint or step is None or step.state is None:
            return False
        self._has_hint = False
        return best.corrections is step.hypothesis.corrections and step.hypothesis.yaw_known

    def _winner(self, ranking: Ranking) -> Explanation:
        """The estimate's own, unless another pose is better, or one fault is clearly the best."""
        own = ranking.own
        assert own is not None
        plain = next(each for each in ranking.ranked if each.corrections is own.corrections and not each.fault)
        if plain.evidence - own.evidence < (DECISIVE if self.is_confirmed and own.sigmas[fit.YAW] < 0 else 1.0):
            plain = own
        first, *others = [each for each in ranking.ranked if each.fault != BROKE]
        lead = first.evidence - plain.evidence
        rival = next((each for each in others if _differ(each, first)), plain)
        if lead > DECISIVE and first.evidence - rival.evidence > min(DECISIVE / 2, 200 / lead):
            return first
        return plain

    def _may_move(self, best: Explanation, ranking: Ranking) -> bool:
        assert ranking.own is not None
        lead = best.evidence - ranking.own.evidence
        return not self.is_confirmed or self._judge.is_overruled or lead > DECISIVE

    def _has_broken(self, ranking: Ranking, best: Explanation, elsewhere: bool) -> bool:
        """Whether the odometry has failed, rather than the estimate gone astray."""
        broke = next((each for each in ranking.ranked if each.fault == BROKE), None)
        others = next(each for each in ranking.ranked if each.fault != BROKE)
        if broke is not None and broke.evidence - others.evidence > DECISIVE:
            return True
        rival = self._judge.rival
        if not (self._judge.is_overruled and self.is_confirmed and rival):
            return False
        explained = best.is_at(rival.position, None, 1.5 * self._judge.level)
        return not (explained and best.misfit < GOOD_FIT * self._judge.level and (elsewhere or best.fault))

    def _pins_yaw(self, ranking: Ranking, best: Explanation) -> bool:
        alive = [e for e in ranking.ranked if e.evidence > best.evidence - DECISIVE]
        turned = [abs(wrap(e.yaw - best.yaw)) for e in alive if not _differ(e, best)]
        return bool(best.sigmas[fit.YAW] < YAW_FOUND_RAD and max(turned) < SAME_YAW_RAD)

    def _span(self, ranking: Ranking, best: Explanation) -> bool:
        """Let `doubt` span the other poses that are alive, and say whether there are any."""
        bar = best.evidence + (DECISIVE / 2 if self.is_confirmed else -DECISIVE)
        self.doubt = np.zeros((3, 3))
        for each in ranking.ranked:
            if each.evidence > bar and not best.is_at(each.position, None, self._judge.level):
                away = each.position - best.position
                if away @ np.linalg.solve(self.doubt + 1e-6 * np.eye(3), away) > 4:
                    self.doubt = self.doubt + np.outer(away, away) / 3
        return bool(self.doubt.any())


def _differ(one: Explanation, other: Explanation) -> bool:
    """Whether they name other faults."""
    a, b = one.corrections, other.corrections
    return (a.faults, a.moved.keys(), one.fault == BROKE) != (b.faults, b.moved.keys(), other.fault == BROKE)


def TRACE(*a):
    pass
