"""All that is wrong now, from the front end, the judge and the tracker."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.health import findings
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.tracker import Tracker
from ugmm_ros.results import Finding, Status, Trajectory, Verdict

DROPPED = (  # the odometry, and an IMU
    Finding(
        "odometry_fault",
        "UWB contradicts the odometry, so it is dropped until it agrees again; "
        "look for slip, vibration, a covered camera, or a robot that was carried",
    ),
    Finding(
        "imu_fault",
        "UWB contradicts the IMU, so it is dropped for a while; check its axes, units and stamps",
    ),
)
AMBIGUOUS_S = 20.0  # for which rival tracks are on both sides of the anchors
MOST_MOVED = 3
OFTEN, MOSTLY = 0.1, 0.5  # of a run
_MEANINGS = {
    Status.STARTING: "position or yaw was not known yet; move sideways, or give the initial pose",
    Status.UWB_ONLY: "the track rests on UWB alone; add odometry or an IMU",
    Status.DEAD_RECKONING: "there was no usable UWB, so the track drifts; check the radios",
    Status.LOST: "the estimator was lost; see the other findings",
}


def ranked(found: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(dict.fromkeys(found), key=lambda finding: -finding.verdict))


def standing(tracker: Tracker, belief: Belief) -> list[Finding]:
    """The findings that rest on all the data so far, so that more data may overturn them."""
    corrections, judge, anchors = (
        tracker.hypothesis.corrections,
        tracker.judge,
        tracker.models.anchors,
    )
    found = [
        *findings.of_corrections(corrections, anchors, tracker.models.inertial),
        *findings.of_calibration(belief, corrections, judge, tracker.arbiter.doubt.covariance),
        *findings.of_anchors(judge, corrections, anchors),
    ]
    # With many put right, the site may have turned onto itself: all fits, at a wrong place.
    never_agreed = not (tracker.hypothesis.trusted or tracker.arbiter.has_agreed)
    if len(corrections.moved) > (0 if never_agreed else MOST_MOVED):
        text = "too many anchors are not where the file says; check all ids and positions"
        found.append(Finding("poor_fit", text, Verdict.BAD))
    doubt = tracker.arbiter.doubt.covariance * tracker.arbiter.is_stuck
    if tracker.bank is not None and tracker.bank.two_sided_s > AMBIGUOUS_S:
        doubt = doubt + tracker.bank.doubt
    if doubt.any() and (away := float(np.sqrt(3 * np.linalg.eigvalsh(doubt)[-1]))) > judge.level:
        text = (
            f"a place {away:.1f} m away fits as well, so the covariance spans both; climb, give "
            "the initial pose, or put anchors both high and low"
        )
        found.append(Finding("ambiguous_position", text))
    return found


def passing(tracker: Tracker) -> list[Finding]:
    """The findings that may end, and belong in a run's summary even so."""
    return [
        *tracker.faults.values(),
        *[DROPPED[tracker.models.inertial]] * (not tracker.hypothesis.trusted),
    ]


def of_drops(steps: Sequence[Step], inertial: bool) -> list[Finding]:
    """Whether the sensor was dropped for a cause that no later correction explains."""
    last = steps[-1].hypothesis.corrections.faults - {"creep"}
    dropped = [step.hypothesis for step in steps if not step.hypothesis.trusted]
    return [DROPPED[inertial]] * any(each.corrections.faults >= last for each in dropped)


def of_run(trajectory: Trajectory) -> list[Finding]:
    """Long spells in which the pose rested on too little."""
    found = []
    for status, meaning in _MEANINGS.items():
        share = float(np.mean(trajectory.status == status))
        if share > (MOSTLY if status is Status.STARTING else OFTEN):
            grave = share > MOSTLY and status in (Status.LOST, Status.DEAD_RECKONING)
            text = f"for {share:.0%} of the run, {meaning}"
            found.append(Finding("low_confidence", text, Verdict.BAD if grave else Verdict.CARE))
    return found
