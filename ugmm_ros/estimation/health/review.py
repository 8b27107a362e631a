"""All that the tracker has learned, and all that it finds wrong."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ugmm_ros.estimation.aids.aid import ON
from ugmm_ros.estimation.graph.state import SENSOR_TERMS
from ugmm_ros.estimation.health import findings
from ugmm_ros.estimation.health.status import State
from ugmm_ros.estimation.hypotheses.integrity import EARLY_M
from ugmm_ros.estimation.motion.hypothesis import Hypothesis
from ugmm_ros.estimation.tracking.members import GIVEN, ON_FLOOR
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.measurements import Uwb
from ugmm_ros.results import AnchorHealth, Finding, Status, Verdict

UNPROVEN_S, FAILING_S = 20.0, (1.2, 8.0)  # at fault for so long: from the start; or else, by sensor
AMBIGUOUS_S, HEARD_S = 20.0, 2.0
MOST_MOVED = 3  # with more put right, the site may have turned onto itself
NAMING = 5.0  # nats of proof, from which an anchor is accused
OFTEN, MOSTLY = 0.1, 0.5  # of a run


def ranked(found: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(dict.fromkeys(found), key=lambda finding: -finding.verdict))


def learned(tracker: Tracker) -> dict[str, float]:
    """What the leader has learned, by name."""
    models, step, belief = tracker.models, tracker.step, tracker.learned()
    if step is not None:
        belief.mean[:SENSOR_TERMS] = step.terms / (belief.layout.sigmas[:SENSOR_TERMS] + 1e-30)
    found = findings.learned(belief, step.hypothesis if step else Hypothesis(), models.has_ranges)
    found["uwb_noise_level_m"] = models.level.sigma
    if step is not None and models.settings.odometry.learn_noise:
        found[findings.NOISE_RATIOS[models.inertial]] = step.hypothesis.mode.noise
    for aid in tracker.aiding.aids:
        if tracker.members is not None and tracker.members.aids[tracker.leader, aid.column] >= ON:
            found[aid.learned] = tracker.members.mean.item(tracker.leader, aid.term)
    if tracker.members is not None and tracker.members.origin[tracker.leader] == ON_FLOOR:
        found["start_on_floor_height_m"] = tracker.heights.rest_height
    return found


def standing(tracker: Tracker, ever: bool = False) -> Iterator[Finding]:
    """The findings that rest on all the data so far, so that more data may overturn them.
    With `ever`, also a fault of the motion's sensor that has ended."""
    models, members, row, monitor = tracker.models, tracker.members, tracker.leader, tracker.monitor
    wiring, records, level = tracker.wiring, tracker.anchors, models.level.sigma

    def is_identified(anchor: int) -> bool:
        move = records.move(anchor, models.free, level)
        return monitor.proof > NAMING and (wiring.is_swap or bool(move and move.is_identified))

    named = {k: np.array(point) for k, point in wiring.moved if is_identified(k)}
    yield from tracker.aiding.unused()
    yield from findings.of_wiring(wiring, models.inertial)
    yield from findings.of_moves(named, models.anchors)
    yield from findings.of_anchors(records, set(named), models.anchors, level)
    if len(wiring.moved) > MOST_MOVED:
        text = "too many anchors are not where the file says; check all ids and positions"
        yield Finding("poor_fit", text, Verdict.BAD)
    if models.has_ranges:
        yield from findings.of_ranges(tracker.learned(), level, monitor.reach_m)
    if monitor.ambiguous_s > AMBIGUOUS_S:
        text = (
            f"a place {monitor.other_place_m:.1f} m away fits as well, so the bounds span both; "
            "climb, give the initial pose or the heights, or put anchors both high and low"
        )
        yield Finding("ambiguous_position", text)
    if members is not None:
        yield from (causes := [*findings.of_signatures(members.mean[row], members.variances[row])])
        _, unproven_s, failing_s = members.sensor_s[row]
        is_due = unproven_s > UNPROVEN_S or failing_s > FAILING_S[models.inertial]
        if is_due and not causes and (ever or not members.is_sound[row]):
            yield findings.SENSOR_FAULTS[models.inertial]


def is_confirmed(tracker: Tracker) -> bool:
    """Whether UWB has hardly ever contradicted the motion's sensor."""
    seconds = [0.0] if tracker.members is None else tracker.members.sensor_s[tracker.leader]
    return bool(seconds[0] > (1 - OFTEN) * sum(seconds))


def passing(tracker: Tracker) -> Iterator[Finding]:
    """The findings that may end, and belong in a run's summary even so."""
    hint, frame, members = tracker.hint, tracker.began, tracker.members
    yield from (each for aid in tracker.aiding.aids for each in aid.faults(tracker.aiding.t))
    if tracker.failures:
        text = "the solver failed, and the search began anew; please report it, with the recording"
        yield Finding("solver_failure", text)
    if hint is None or not hint.is_sure or frame is None or members is None:
        return
    if hint.contradicts_gravity(frame):
        text = (
            "the initial pose and the odometry or IMU disagree on which way is up; check "
            "the quaternion's order (x y z w), and that their frames have z up"
        )
        yield Finding("axes_mismatch", text)
    if members.origin[tracker.leader] != GIVEN and tracker.monitor.way_m < EARLY_M:
        text = "UWB contradicts the initial pose, so it is not used; check it"
        yield Finding("initial_pose", text)


def of_run(states: Counter[State]) -> Iterator[Finding]:
    """Long spells in which the pose rested on too little. `states` counts the poses."""
    for status in sorted({state.status for state in states} - {Status.TRACKING}):
        own = Counter({state: n for state, n in states.items() if state.status is status})
        share, ((state, _),) = own.total() / states.total(), own.most_common(1)
        if share > (OFTEN if status in (Status.LOST, Status.DEAD_RECKONING) else MOSTLY):
            text = f"for {share:.0%} of the run, {state.reason}; {state.cure}"
            is_bad = share > MOSTLY and status is not Status.UWB_ONLY
            yield Finding("low_confidence", text, Verdict.BAD if is_bad else Verdict.CARE)


def of_each_anchor(tracker: Tracker, t: float, found: Iterable[Finding]) -> Iterator[AnchorHealth]:
    """At the timeline's `t`."""
    faulty = {k for each in found if each.code == "anchor_position" for k in each.anchors}
    uwb, records = Uwb.concatenate([Uwb.empty(), *(f.uwb for f in tracker.recent)]), tracker.anchors
    for row, anchor in enumerate(tracker.models.anchors.ids.tolist()):
        ages = t - uwb.t[(uwb.id_a == row) | (uwb.id_b == row)]
        rate, trust = np.count_nonzero(ages < HEARD_S) / HEARD_S, 1 - records.unsound.item(row)
        age, residual = float(ages.min()) if len(ages) else None, records.residuals.item(row)
        state = "sound" if trust > 0.5 else "blocked" if residual > 0 else "faulty"
        state = "silent" if not rate else "faulty" if anchor in faulty else state
        yield AnchorHealth(anchor, rate, age, residual, trust * bool(rate), state)
