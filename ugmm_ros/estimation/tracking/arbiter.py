"""When rivals are heard, on which data, and what follows from their ranking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import Literal

import numpy as np

from ugmm_ros.estimation.geometry import yaw_of
from ugmm_ros.estimation.health.judge import GOOD_FIT, Judge
from ugmm_ros.estimation.health.suspicion import Suspicion, suspect
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.sighter import RESTING_M_S
from ugmm_ros.estimation.rivals.examination import (
    DECISIVE,
    LEAST_LOOKS,
    Explanation,
    Ranking,
    expected_misfit,
)
from ugmm_ros.estimation.rivals.explanations import BROKE, TURNS, WIDE
from ugmm_ros.estimation.rivals.ruling import LIKELY, pins_yaw, winner
from ugmm_ros.estimation.rivals.sampling import looks_at
from ugmm_ros.estimation.tracking.doubt import Doubt
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Floats
from ugmm_ros.settings import Settings

OFFSET_LEVELS = 3.0  # an error of the ranges that may hide in the position, in noise levels
COASTING_S = 6.0  # of data that is examined where no odometry joins it
PROBATION_S = 3.0  # doubles each time that the sensor is dropped
STRIKES_S, RESTART_S = 8.0, 1.5  # of an IMU
LEAST_GAP, FOLLOW_UP_GAP, MOST_GAP = 1.5, 20.0, 40.0  # looks between examinations


class Decision(Enum):
    DROP = "go on without the motion's sensor"


Adoption = tuple[Explanation, Step, Hypothesis]


class Arbiter:
    """An estimate is confirmed once every other pose has been ruled out. Until then, `doubt`
    spans those that are alive, and examinations are frequent."""

    def __init__(self, judge: Judge, settings: Settings) -> None:
        self._settings = settings
        self.is_confirmed = False
        self.doubt, self.suspicion = Doubt(), Suspicion()
        self._judge, self._inertial = judge, False
        self._has_hint = self._changed_height = False
        self._has_spare, self._follows_up = True, False
        self._proven = 0.0  # looks in which odometry and UWB have agreed
        self._looks, self._gap = 0.0, LEAST_GAP
        self._struck_at = -math.inf
        self._dropped_at, self._probation_s = -math.inf, PROBATION_S / 2

    @property
    def is_stuck(self) -> bool:
        """Whether much data has failed to rule the other poses out."""
        return self._gap >= MOST_GAP and self._is_wide and not self._is_settled

    @property
    def is_unsettled(self) -> bool:
        """Whether `doubt` holds for all of the run so far."""
        never_knew = self.doubt.is_two_sided and not self.doubt.knew_side
        return self.is_stuck or not self.is_confirmed or never_knew

    @property
    def _is_settled(self) -> bool:
        return self.is_confirmed and self.doubt.knows_side

    @property
    def _is_wide(self) -> bool:
        return bool(np.trace(self.doubt.covariance) > 9 * self._judge.level**2)

    @property
    def _blur(self) -> Floats:
        return self._judge.level**2 * np.eye(3)

    @property
    def has_agreed(self) -> bool:
        """Whether the motion's sensor and UWB have ever agreed for long."""
        return self._proven > LEAST_LOOKS

    @property
    def is_sure(self) -> bool:
        return self.is_confirmed and not self._is_wide

    def height_doubt(self, step: Step, position: Floats) -> Floats:
        """There is none where odometry leads from a known height."""
        is_tied = step.drive is Drive.ODOMETRY and (self._has_hint or step.used_floor)
        offset_m = OFFSET_LEVELS * self._judge.level * (not is_tied)
        return self.doubt.of_height(position, self._judge.range_m, offset_m)

    @property
    def unchecked(self) -> float:
        """A variance in all directions. With no anchor to spare, some place fits any errors, and
        only a long way with a motion's sensor shows them."""
        is_checked = self._has_spare or self._has_hint or self._proven > 4 * LEAST_LOOKS
        return 0.0 if is_checked else (OFFSET_LEVELS * self._judge.level) ** 2

    def hands_side_over(self) -> bool:
        """Whether the side of a flat site is in doubt, and is from now on left to an IMU."""
        if not (self._inertial and self.doubt.flat_site) or self.doubt.knows_side:
            return False
        self.doubt.settle_side()
        return True

    def retries_imu(self, step: Step) -> bool:
        """Nothing short of using it shows whether an IMU is sound again."""
        has_served = step.frame.t > self._dropped_at + 2 * self._probation_s
        return has_served and step.frame.imu is not None and not step.hypothesis.trusted

    def begin(self, ranking: Ranking) -> Explanation:
        best = next(each for each in ranking.ranked if not each.fault)
        self.doubt.span(ranking, best, self._blur, self.is_confirmed, self._inertial)
        return best

    def trust_hint(self) -> None:
        self.is_confirmed = self._has_hint = True
        self.doubt.settle_side()

    def switched(self) -> None:
        self._looks, self._gap, self.suspicion = 0.0, 3 * LEAST_GAP, Suspicion()
        self.doubt.knows_side &= not (self._inertial and self.doubt.flat_site)

    def follow(self, step: Step) -> None:
        """Weigh the faults that the newest step's graph can tell of."""
        self.suspicion = Suspicion()
        if step.drive is Drive.ODOMETRY and step.node and self._settings.solver.watchdog:
            has_failed = self._dropped_at > -math.inf
            self.suspicion = suspect(step.node.belief, step.hypothesis.corrections, has_failed)
            step.to_mean = self.suspicion.shift + self._judge.pull(step)

    def is_due(self, step: Step) -> bool:
        """Called once for each keyframe."""
        settings, self._inertial = self._settings, step.drive is Drive.IMU
        looks = looks_at(step, step.drive, step.hypothesis.corrections, settings)
        self._looks += looks
        moves = step.state is not None and math.hypot(*step.state.velocity[0]) > RESTING_M_S
        self._proven += (
            moves
            * looks
            * (
                step.hypothesis.yaw_known
                and not step.drive.coasts
                and self._judge.rival is None
                and self._dropped_at < 0
            )
        )
        self._looks += step.frame.dt / 2 * bool(self._is_wide and self._gap < MOST_GAP)
        searching = step.frame.is_linked and not step.hypothesis.yaw_known
        if not (settings.solver.watchdog or searching):
            return False
        troubled = searching or self._judge.is_suspect or self._is_wide
        troubled |= self._judge.anchors.is_troubled or not self.is_confirmed
        troubled |= max(self.suspicion.nats.values(), default=0.0) > LIKELY
        eager = step.drive is Drive.SEARCH or (step.drive is Drive.GYRO and not self.is_confirmed)
        gap = min(self._gap, LEAST_GAP * (1 if eager else 4)) if troubled else self._gap
        # A fault that has just set in shows only once it fills the examined stretch.
        self._follows_up |= self._judge.is_suspect or self._judge.anchors.is_troubled
        gap = min(gap, FOLLOW_UP_GAP) if self._follows_up else gap
        if self._looks >= FOLLOW_UP_GAP:
            self._follows_up = False
        return self._judge.is_overruled or self._looks >= gap

    @property
    def must_search(self) -> bool:
        return self._judge.is_suspect or not self.is_confirmed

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
        waiting = not newest.hypothesis.trusted and (
            span < self._probation_s or self._judge.is_overruled
        )
        if newest.frame.odometry is None or waiting or (first == len(steps) - 1 and first):
            span = COASTING_S / (4 if self._judge.is_overruled else 1 if self.is_confirmed else 2)
            return [step for step in steps if newest.frame.t - step.frame.t <= span], Drive.COAST
        return steps[first:], Drive.ODOMETRY

    def decide(
        self, ranking: Ranking | None, steps: Sequence[Step], drive: Drive
    ) -> Adoption | Literal[Decision.DROP] | None:
        self._looks, self._gap = 0.0, min(2 * self._gap, MOST_GAP * (4 if self.is_sure else 1))
        newest = steps[-1]
        held, node, by_odometry = newest.hypothesis, newest.node, drive is Drive.ODOMETRY
        if ranking is None or (own := ranking.own) is None or node is None:
            return None
        ranking, site = self._discounted(ranking), ranking.site
        self._has_spare = len(site.points) > site.axes + (not self._judge.has_ranges)
        best, position = winner(ranking, own, self._is_settled), node.state.position[0]
        if (first := ranking.ranked[0]).fault and first.is_admissible:  # it may soon be decisive
            self._gap = min(self._gap, 4 * LEAST_GAP)
        yaw = float(yaw_of(node.state.rotation[0])) if by_odometry and held.yaw_known else None
        blur = self._blur + node.position_covariance()
        elsewhere = not best.is_at(position, yaw, blur)
        yaw_found = by_odometry and pins_yaw(ranking, best)
        if by_odometry and not held.trusted:
            return (
                self._take_back(best, steps[0])
                if yaw_found and ranking.ranked[0].fault != BROKE
                else None
            )
        imu_failed = (
            self._inertial and elsewhere and self._judge.is_overruled and self._strike(newest)
        )
        # A scale that is overruled before it has ever fitted was a runaway.
        ran_away = "scale" in held.corrections.faults and not self.has_agreed
        ran_away &= self._judge.is_overruled and best.corrections is held.corrections
        # Only its odometry can have led an estimate away that had long been right.
        slipped = elsewhere and not (best.fault or site.is_flat)
        slipped &= self._proven > 2 * LEAST_LOOKS and self._judge.is_suspect
        slipped = slipped and self._may_move(ranking, best, own)
        if (imu_failed and self._fits(best)) or (
            by_odometry and (ran_away or slipped or self._has_broken(ranking, best, elsewhere))
        ):
            self._dropped_at, self._probation_s = newest.frame.t, 2 * self._probation_s
            self.doubt.clear()
            return Decision.DROP
        alive = self.doubt.span(ranking, best, self._blur, self.is_confirmed, self._inertial)
        self.is_confirmed |= not alive and self._is_plain(ranking, best)
        if not (self._fits(best) or self.has_agreed or self._has_hint):
            self.doubt.covariance += best.misfit**2 * np.diag(site.free)
        on_floor = self._on_floor(ranking, best, newest, elsewhere)
        corrects = best.corrections is not held.corrections
        corrects |= best.evidence - own.evidence > DECISIVE and best.core < own.core / 2  # ranges
        learns = yaw_found > held.yaw_known or bool(on_floor) > bool(
            held.on_floor or newest.used_floor
        )
        if newest.drive.holds_body and newest.frame.imu is not None:
            return self._restart_imu(ranking, best, own, steps, corrects or elsewhere)
        # A track that has shut UWB out never comes back, however near it is.
        stuck = by_odometry and self._judge.is_overruled and node.disturbance and self._fits(best)
        if corrects or learns or ((elsewhere or stuck) and self._may_move(ranking, best, own)):
            risen = abs(best.position[2] - position[2]) * (not site.is_flat)
            self._changed_height |= elsewhere and risen > 3 * self._judge.level
            yaw_known = yaw_found or (held.yaw_known and not (elsewhere or corrects))
            return (
                best,
                steps[0],
                Hypothesis(best.corrections, yaw_known, held.trusted, on_floor=on_floor),
            )
        away = own.position - position
        if away @ np.linalg.solve(blur, away) > 16:
            self.doubt.add(away)
        self._judge.score /= 1 + self._judge.is_overruled
        return None

    def _is_plain(self, ranking: Ranking, best: Explanation) -> bool:
        """Whether a pose that has no rival has enough behind it. Reflections on the floor lead
        above anchors that stand both high and low, so there it takes more."""
        site = ranking.site
        is_beyond = not site.is_flat and site.height_beyond(best.position) > 2 * self._judge.level
        return ranking.looks >= LEAST_LOOKS * (3 if is_beyond else 1) and self._fits(best)

    def _strike(self, step: Step) -> bool:
        """Whether the IMU has now led the estimate astray twice in a short time."""
        before, self._struck_at = self._struck_at, step.frame.t
        return step.frame.t - before < STRIKES_S and self._proven > 0

    def _restart_imu(
        self,
        ranking: Ranking,
        best: Explanation,
        own: Explanation,
        steps: Sequence[Step],
        differs: bool,
    ) -> Adoption | None:
        """A wrong place would pass for a bias, so the accelerometer waits until it is confirmed."""
        held = steps[-1].hypothesis
        moves = differs and (
            best.corrections is not held.corrections or self._may_move(ranking, best, own)
        )
        if moves and not self._proven:
            self.is_confirmed = self.is_confirmed and not held.placed
        if not moves and (held.placed or not self.is_confirmed):
            self._judge.score /= 1 + self._judge.is_overruled
            return None
        first = next(step for step in steps if steps[-1].frame.t - step.frame.t < RESTART_S)
        yaw_known = held.yaw_known and bool(self._proven) and not best.fault
        hypothesis = Hypothesis(
            best.corrections, yaw_known, placed=self.is_confirmed, by_thrust=held.by_thrust
        )
        return replace(best, start=best.at(steps[-1].frame.t - first.frame.t)), first, hypothesis

    def _take_back(self, best: Explanation, first: Step) -> Adoption | None:
        if best.misfit > 1.1 * GOOD_FIT * self._judge.level:
            return None
        self._dropped_at = first.frame.t
        return best, first, Hypothesis(best.corrections, True, on_floor=False)

    def _on_floor(
        self, ranking: Ranking, best: Explanation, newest: Step, elsewhere: bool
    ) -> bool | None:
        held = newest.hypothesis
        if best.guess.height and best.corrections is held.corrections:
            return True if ranking.looks >= 2 * LEAST_LOOKS else held.on_floor
        return False if newest.used_floor and elsewhere else held.on_floor

    def _may_move(self, ranking: Ranking, best: Explanation, own: Explanation) -> bool:
        """Whether the estimate gives way to a better pose. The surer it is, the more that takes."""
        site = ranking.site
        if (
            self._proven
            and not site.is_flat
            and site.height_beyond(best.position) > 2 * self._judge.level
        ):
            return False  # that is where the floor's reflections lead
        if (
            self._inertial
            and site.is_flat
            and best.is_at(site.mirrored(own.position), None, self._blur)
        ):
            return False  # that is for the IMU to say
        if not self.is_confirmed or (site.is_flat and not self.doubt.knows_side):
            return True
        if ranking.looks < LEAST_LOOKS:
            return self._judge.is_overruled and not self._has_hint
        clear = (best is own or best.evidence - own.evidence > DECISIVE) and self._fits(best)
        doubted = self._judge.is_suspect or (self._proven < 4 * LEAST_LOOKS and not self._has_hint)
        return self._judge.is_overruled or (clear and doubted)

    def spoils_calibration(self, best: Explanation, held: Hypothesis) -> bool:
        """Whether what the old track learned rests on a mistake."""
        changed = best.corrections is not held.corrections or best.core < self._judge.core / 3
        return (
            (changed and held.trusted)
            or not self._proven
            or (held.yaw_known and held.trusted and self._proven < 8 * LEAST_LOOKS)
        )

    def contradicts_hint(self, best: Explanation, step: Step | None) -> bool:
        if not self._has_hint or step is None or step.state is None:
            return False
        self._has_hint = False
        return best.corrections is step.hypothesis.corrections and step.hypothesis.yaw_known

    def _discounted(self, ranking: Ranking) -> Ranking:
        """A fault must explain all of the data. Once the odometry has long agreed with UWB, one
        of wiring does not set in, nor does one of calibration all of a sudden."""
        odds = min(self._proven / 2, 3 * DECISIVE)
        if self._dropped_at >= 0 and self._proven > 2 * LEAST_LOOKS:
            odds = math.inf
        sudden = self._judge.is_suspect or self._dropped_at > -math.inf
        lasting = {*TURNS, "sign", "swap", *[fault for fault in WIDE if sudden]}
        plain = max(each.evidence for each in ranking.ranked if not each.fault)

        def evidence(each: Explanation) -> float:
            """The graph knows the noise better than the fit, so it may tell a fault sooner."""
            told = plain + self.suspicion.nats.get(each.fault, -math.inf)
            if each.guess.is_accused and (each.fault != "flat" or self._changed_height):
                told = plain + DECISIVE
            is_backed = told > plain + LIKELY and each.evidence > plain - DECISIVE
            return max(each.evidence, told) if is_backed else each.evidence

        ranked = [
            replace(each, evidence=evidence(each) - (odds if each.fault in lasting else 0.0))
            for each in ranking.ranked
            if each.fault in ("", BROKE) or self._fits(each)
        ]
        return replace(ranking, ranked=sorted(ranked, key=lambda each: -each.evidence))

    def _has_broken(self, ranking: Ranking, best: Explanation, elsewhere: bool) -> bool:
        """Whether the odometry has failed, rather than the estimate gone astray."""
        broke = next((each for each in ranking.ranked if each.fault == BROKE), None)
        others = next(each for each in ranking.ranked if each.fault != BROKE and each.is_admissible)
        needed = LIKELY if self._judge.is_suspect and self.has_agreed else DECISIVE
        if broke is not None and broke.evidence - others.evidence > needed:
            return True
        rival, untried = self._judge.rival, self._has_hint and self._proven < LEAST_LOOKS
        if not (self._judge.is_overruled and self.is_confirmed and rival and not untried):
            return False
        explained = not self._proven or best.is_at(rival.position, None, 2 * self._blur)
        return not (
            explained and self._fits(best) and (elsewhere or best.fault or not self._proven)
        )

    def _fits(self, best: Explanation) -> bool:
        return best.misfit < GOOD_FIT * expected_misfit(self._judge.level, self._settings)
