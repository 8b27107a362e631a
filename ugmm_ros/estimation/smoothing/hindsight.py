"""Turns the online estimator's journal into the batch problem, knowing how things turned out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import yaw_of
from ugmm_ros.estimation.graph.motion_factor import Drive, Links, Plan, make_link, predict
from ugmm_ros.estimation.graph.state import HEADING, SHARED, PosePrior, States
from ugmm_ros.estimation.smoothing import doubts
from ugmm_ros.estimation.tracking.journal import Step
from ugmm_ros.estimation.tracking.odometry_use import SEARCH_YAW_SIGMA
from ugmm_ros.measurements import Bools
from ugmm_ros.settings import Settings

SETTLING_KEYFRAMES = 10
GARBLED_NOVELTY = 1e-4
FREE_SIGMA = 3.0  # of a first position or a new yaw, in m or rad


@dataclass(frozen=True, eq=False)
class Problem:
    drives: list[Drive]  # of the link into each keyframe
    novelties: list[float]
    links: Links
    states: States
    priors: list[tuple[int, PosePrior]]
    start_was_wrong: bool


def with_hindsight(steps: list[Step], settings: Settings) -> Problem:
    """A yaw found late holds from the start of its run, and a fault began before it was seen."""
    if settings.solver.start_from == "odometry" and steps[0].prior is not None:
        # As in the paper: the start and the odometry hold, whatever the online pass made of them.
        steps = [replace(s, drive=Drive.ODOMETRY, yaw_known=True, overruled=False) for s in steps]
    sound = doubts.sound_links(steps)
    plans, states, misled = _plan(steps, sound, settings)
    if (broken := doubts.broken_links(steps, sound, states.position)).any():
        plans, states, misled = _plan(steps, sound & ~broken, settings)
    priors = [(row, step.prior) for row, step in enumerate(steps) if step.prior is not None]
    overruled = [step for step in steps[priors[0][0] if priors else 0 :] if step.overruled]
    start_was_wrong = bool(priors and overruled and not overruled[0].ever_agreed)
    if start_was_wrong:
        priors = []
    links = [make_link(step.frame, plan, settings) for step, plan in zip(steps, plans, strict=True)]
    if settings.solver.start_from == "odometry":
        row, prior = priors[0] if priors else (0, None)
        states.put([row], states[row : row + 1] if prior is None else prior.state)
        states.values[:, SHARED] = 0.0
        for k in range(row + 1, len(steps)):
            if plans[k].drive is Drive.ODOMETRY:
                states.put([k], predict(links[k], states[k - 1 : k]))
    first_yaw_sigma = SEARCH_YAW_SIGMA if plans[0].drive is Drive.SEARCH else FREE_SIGMA
    priors.append((0, PosePrior.around(states[[0]], FREE_SIGMA, first_yaw_sigma)))
    drives = [plan.drive for plan in plans]
    novelties = np.minimum(
        [s.novelty for s in steps], np.where(misled, GARBLED_NOVELTY, 1)
    ).tolist()
    return Problem(drives, novelties, Links.concatenate(links)[1:], states, priors, start_was_wrong)


def _plan(steps: list[Step], sound: Bools, settings: Settings) -> tuple[list[Plan], States, Bools]:
    """How to link the keyframes, their first guesses, and which of them UWB misled."""
    misled = doubts.misled(steps, sound)
    plans, states = [Plan(Drive.COAST)] * len(steps), _nearest_states(steps, misled)
    gap_start = 0
    for first, last in doubts.runs(sound):
        kept_yaw = all(step.yaw_known for step in steps[gap_start : first + 1])
        _plan_run(steps, first, last, kept_yaw, plans, states, settings)
        gap_start = last
    return plans, states, misled


def _nearest_states(steps: list[Step], misled: Bools) -> States:
    """The online estimates, bridged where there was none, or the UWB was garbled."""
    solved = [(row, step, step.state) for row, step in enumerate(steps) if step.state is not None]
    credible = [(row, step, state) for row, step, state in solved if not misled[row]]
    rows, _, parts = zip(*(credible or solved), strict=True)
    known, everywhere = States.concatenate(parts), np.arange(len(steps))
    states = known[np.minimum(np.searchsorted(rows, everywhere), len(rows) - 1)]
    for axis in range(3):
        states.position[:, axis] = np.interp(everywhere, rows, known.position[:, axis])
    return states


def _plan_run(
    steps: list[Step],
    first: int,
    last: int,
    kept_yaw: bool,
    plans: list[Plan],
    states: States,
    settings: Settings,
) -> None:
    """Plan the keyframes `first` to `last`, which sound odometry joins.

    `kept_yaw` says whether yaw was known all the way from the run before.
    """
    doubtful = [k for k in range(first, last + 1) if steps[k].overruled or not steps[k].yaw_known]
    known = steps[last].yaw_known
    if doubtful:
        settled = min(doubtful[-1] + SETTLING_KEYFRAMES, last)
        for k in range(settled, first, -1):
            states.put([k - 1], states[k : k + 1])
            link = make_link(
                steps[k].frame, Plan(Drive.ODOMETRY if known else Drive.SEARCH), settings
            )
            states.position[k - 1] -= (
                predict(link, states[k : k + 1]).position - states.position[k]
            )[0]
    yaw = float(yaw_of(states.rotation[first]))
    plan = Plan(Drive.ODOMETRY) if known else Plan(Drive.SEARCH, yaw=(yaw, SEARCH_YAW_SIGMA))
    plans[first + 1 : last + 1] = [plan] * (last - first)
    if known:
        states.values[first : last + 1, HEADING] = 0.0
    if first == 0:
        plans[0] = plan
    elif doubtful or not kept_yaw:
        plans[first] = Plan(Drive.COAST, yaw=plan.yaw or (yaw, FREE_SIGMA))
