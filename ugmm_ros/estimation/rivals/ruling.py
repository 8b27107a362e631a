"""What a ranking says by itself: which explanation has won, and whether it fixes the yaw."""

from __future__ import annotations

from ugmm_ros.estimation.geometry import wrap
from ugmm_ros.estimation.rivals import fit
from ugmm_ros.estimation.rivals.examination import (
    DECISIVE,
    LEAST_LOOKS,
    SAME_YAW_RAD,
    Explanation,
    Ranking,
)
from ugmm_ros.estimation.rivals.explanations import BROKE

LIKELY = 3.0  # nats by which a fault must lead
YAW_FOUND_RAD = 0.25


def winner(ranking: Ranking, own: Explanation, is_settled: bool) -> Explanation:
    """The estimate's own, unless another pose is better, or one fault is clearly the best."""
    plain = next(e for e in ranking.ranked if e.corrections is own.corrections and not e.fault)
    first = next(each for each in ranking.ranked if each.is_admissible)
    lead = first.evidence - plain.evidence
    margin = DECISIVE / (1 if own.guess.height or is_settled else 4)
    if plain.evidence - own.evidence < margin and not plain.guess.height:
        plain = own
    # One that may not be adopted, such as an anchor that is only blocked, is still a rival.
    rival = next((e for e in ranking.ranked if _differ(e, first) and not _adds_to(e, first)), plain)
    needed = LIKELY + max(4 * LEAST_LOOKS - ranking.looks, 0.0) / 2
    is_clear = lead > needed and first.evidence - rival.evidence > min(LIKELY, 100 / lead)
    return first if is_clear and first.fault != BROKE else plain


def pins_yaw(ranking: Ranking, best: Explanation) -> bool:
    alive = [each for each in ranking.ranked if each.evidence > best.evidence - DECISIVE]
    turned = [abs(wrap(each.yaw - best.yaw)) for each in alive if not _differ(each, best)]
    return bool(best.sigmas[fit.YAW] < YAW_FOUND_RAD and max(turned) < SAME_YAW_RAD)


def _differ(one: Explanation, other: Explanation) -> bool:
    """Whether they name other faults."""
    a, b = (
        (each.corrections.faults, each.corrections.moved.keys(), each.fault == BROKE)
        for each in (one, other)
    )
    return a != b


def _adds_to(one: Explanation, other: Explanation) -> bool:
    """Whether it is the other, with one more fault."""
    return bool(one.fault) and not other.fault and one.guess.corrections is other.corrections
