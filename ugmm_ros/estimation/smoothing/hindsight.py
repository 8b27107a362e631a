"""Turns the online estimator's journal into the batch problem, knowing how things turned out."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import yaw_of
from ugmm_ros.estimation.graph.motion_factor import Drive, Links, Plan, make_link, predict
from ugmm_ros.estimation.graph.state import HEADING, SHARED, PosePrior, States
from ugmm_ros.estimation.tracking.journal import Step
from ugmm_ros.estimation.tracking.odometry_use import SEARCH_YAW_SIGMA
from ugmm_ros.settings import Settings

SUSPECT_S = 3.0  # odometry that was blamed had been going wrong for up to this long
SETTLING_KEYFRAMES = 10
FREE_SIGMA = 3.0  # of a first position or a new yaw, in m or rad


@dataclass(frozen=True, eq=False)
class Problem:
    drives: list[Drive]  # of the link into each keyframe
    links: Links
    states: States
    priors: list[tuple[int, PosePrior]]
    start_was_wrong: bool


def with_hindsight(steps: list[Step], settings: Settings) -> Problem:
    """A yaw found late holds from the start of its run, and a fault began before it was seen."""
    sound = _sound_links(steps)
    states = _nearest_states(steps)
    plans = [Plan(Drive.COAST)] * len(steps)
    for is_sound, group in itertools.groupby(range(len(steps)), key=sound.__getitem__):
        if is_sound:
            run = list(group)
            _plan_run(steps, run[0] - 1, run[-1], plans, states, settings)
    priors = [(row, step.prior) for row, step in enumerate(steps) if step.prior is not None]
    overruled = [step for step in steps if step.overruled]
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
    return Problem(drives, Links.concatenate(links)[1:], states, priors, start_was_wrong)


def _sound_links(steps: list[Step]) -> list[bool]:
    sound, blamed_at = [], np.inf
    for step in reversed(steps):
        if step.overruled and step.drive is Drive.COAST:
            blamed_at = step.frame.t
        usable = step.frame.increment is not None and step.drive is not Drive.COAST
        sound.append(usable and step.frame.t < blamed_at - SUSPECT_S)
    return [False, *sound[-2::-1]]


def _nearest_states(steps: list[Step]) -> States:
    """The online estimates, with the next one standing in where there was none."""
    rows = [row for row, step in enumerate(steps) if step.state is not None]
    solved = States.concatenate([step.state for step in steps if step.state is not None])
    return solved[np.minimum(np.searchsorted(rows, np.arange(len(steps))), len(rows) - 1)]


def _plan_run(
    steps: list[Step], first: int, last: int, plans: list[Plan], states: States, settings: Settings
) -> None:
    """Plan the keyframes `first` to `last`, which sound odometry joins."""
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
    elif doubtful or not steps[first - 1].yaw_known:
        plans[first] = Plan(Drive.COAST, yaw=plan.yaw or (yaw, FREE_SIGMA))
