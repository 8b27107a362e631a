"""Turns the online estimator's steps into the batch problem, knowing how things turned out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from ugmm_ros.estimation.geometry import length, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.link_factor import Links, predict
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import ROTATION, SENSOR_TERMS, PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import at_rest, make_link, tilt_sigma
from ugmm_ros.estimation.motion.sighter import RESTING_M_S, Trail
from ugmm_ros.estimation.rivals.site import Site
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Anchors, Floats

REFLECTED_S = 3.0  # before and after the estimate was above the anchors
FREE_SIGMA = 3.0  # of a new yaw, in rad; and of the first position, in sizes of the site


@dataclass(frozen=True, eq=False)
class Problem:
    steps: list[Step]  # as they should have been
    seen: list[Sightings]
    links: Links
    states: States
    priors: list[tuple[int, PosePrior]]
    reflected: Floats  # for each keyframe, the length of the spell of reflections that it is in


def with_hindsight(steps: list[Step], models: Models, start_holds: bool) -> Problem:
    """A correction, a place or a yaw that was found late holds as far back as odometry leads."""
    settings = models.settings
    # As in the paper: the start and the odometry hold, whatever the online pass made of them.
    reckoning = settings.solver.start_from == "odometry" and steps[0].prior is not None
    priors = [(row, step.prior) for row, step in enumerate(steps) if step.prior is not None]
    priors = priors if start_holds or reckoning else []
    steps = _revised(steps, reckoning, _moves(steps, models.anchors))
    links = [
        make_link(step.frame, step.drive, replace(step.hypothesis, yaw_known=True), settings)
        for step in steps[1:]
    ]
    links.insert(0, links[0])  # so that each has the number of the keyframe that it leads to
    states = _guesses(steps, links)
    reflected = _bridge(
        steps, states, Site(models.anchors.positions[~models.anchors.strays()], settings)
    )
    if reckoning:
        states.put([0], priors[0][1].state)
        for k in range(1, len(steps)):
            if steps[k].drive is Drive.ODOMETRY:
                states.put([k], predict(links[k], states[[k - 1]], np.zeros(SENSOR_TERMS - 1)))
    for k in range(1, len(steps)):
        if steps[k].rests:
            at_rest(links[k], steps[k].frame.dt)
        relevelled = (
            steps[k].drive is Drive.COAST and k + 1 < len(steps) and steps[k + 1].drive.holds_body
        )
        if relevelled and steps[k + 1].frame.imu is not None:
            states.rotation[k] = states.rotation[k + 1] @ links[k + 1].turn[0].T
        if relevelled or (steps[k].opened and steps[k].drive is Drive.COAST):  # a new frame
            links[k].whitening[0, ROTATION, ROTATION] = np.eye(3) / FREE_SIGMA
            links[k].turn[0] = states.rotation[k - 1].T @ states.rotation[k]
    reach = FREE_SIGMA * max(float(np.ptp(models.anchors.positions, axis=0).max()), 1.0)
    tilt = 1.0 if models.inertial else tilt_sigma(steps[0].hypothesis.corrections)
    priors.append((0, PosePrior.around(states[[0]], reach, FREE_SIGMA, tilt)))
    seen: list[Sightings] = []
    trail: Trail = {}
    for step, velocity in zip(steps, states.velocity, strict=True):
        one, trail = models.sighter.sight(step.frame, step.drive, step.hypothesis, trail, velocity)
        seen.append(one)
    return Problem(steps, seen, Links.concatenate(links[1:]), states, priors, reflected)


def rest_at(problem: Problem, is_end: bool) -> None:
    """Begin or end at rest, and hold the body still for as long as its IMU is."""
    steps, rows = problem.steps, range(1, len(problem.steps))
    resting = list(
        takewhile(
            lambda k: steps[k].rests or at_rest(problem.links[k - 1 : k], steps[k].frame.dt),
            reversed(rows) if is_end else rows,
        )
    )
    if resting or not is_end:  # a recording may well stop in mid-air
        state = problem.states[[row := resting[-1] - 1 if is_end else 0]]
        state.velocity[:] = 0.0
        problem.priors.append((row, PosePrior.around(state, 1e3, 1e3, 1e3, RESTING_M_S)))


def _moves(steps: list[Step], anchors: Anchors) -> dict[int, int]:
    """For each anchor that is elsewhere, the first step of those that fit its new place better."""
    last, firsts = steps[-1].hypothesis.corrections, {}
    points = last.points(anchors, np.arange(len(anchors)))
    for row in last.moved:
        gains = np.zeros(len(steps) + 1)
        for k, step in enumerate(steps):
            uwb = step.frame.uwb
            if step.state is not None and step.credible:
                away = length(step.state.position - points)
                value = np.where(uwb.id_a < 0, uwb.value, last.sign * uwb.value + away[uwb.id_a])
                error, sides = value - away[uwb.id_b], (uwb.id_b == row) * 1.0 - (uwb.id_a == row)
                nearer = away[row] - math.dist(step.state.position[0], anchors.positions[row])
                gains[k + 1] = np.sign(np.abs(error + sides * nearer) - np.abs(error)).sum()
        firsts[row] = int(gains.cumsum().argmin())
    return firsts


def _revised(steps: list[Step], trusting: bool, moves: dict[int, int]) -> list[Step]:
    """Copies with the last corrections. All odometry that was not dropped carries the pose."""
    last, revised = steps[-1].hypothesis.corrections, []
    thrust = next((s.hypothesis.by_thrust for s in steps[::-1] if s.drive is Drive.IMU), False)
    cache: dict[int, Hypothesis] = {}
    for k, step in enumerate(steps):
        held = step.hypothesis
        if k in moves.values():
            cache.clear()
        if id(held) not in cache:
            own = held.corrections  # a creep has its time, and so may an anchor's move
            moved = {row: point for row, point in last.moved.items() if k >= moves[row]}
            faults = last.faults - {"creep"} | own.faults & {"creep"}
            corrections = replace(last, faults=faults, creep=own.creep, moved=moved)
            cache[id(held)] = replace(
                held, corrections=corrections, trusted=held.trusted or trusting, by_thrust=thrust
            )
            if step.drive.holds_body and (own.turn != last.turn).any():
                cache[id(held)] = replace(cache[id(held)], yaw_known=False)
        hypothesis = cache[id(held)]
        drive = replace(hypothesis, yaw_known=True, placed=True).drive(step.frame, first=not k)
        opened = step.opened or (
            drive is Drive.COAST and held.yaw_known < steps[k - 1].hypothesis.yaw_known
        )
        if step.opened and not steps[k - 1].hypothesis.trusted and not trusting:
            drive = Drive.COAST
        revised.append(replace(step, drive=drive, hypothesis=hypothesis, opened=opened))
    return revised


def _guesses(steps: list[Step], links: list[Links]) -> States:
    """The online estimates, but for those that a later track corrects by way of the odometry."""
    solved = [(row, step.state) for row, step in enumerate(steps) if step.state is not None]
    rows, parts = zip(*solved, strict=True)
    nearest = np.minimum(np.searchsorted(rows, np.arange(len(steps))), len(rows) - 1)
    states, carrying = States.concatenate(parts)[nearest], False
    for k in range(len(steps) - 1, 0, -1):
        carrying = (carrying or steps[k].opened) and steps[k].drive is Drive.ODOMETRY
        if steps[k].drive.holds_body:
            if not steps[k - 1].hypothesis.yaw_known or steps[k].opened:
                led_back = states.rotation[k] @ links[k].turn[0].T
                states.rotation[k - 1] = _attitude(led_back, steps[k - 1], states.rotation[k - 1])
        elif carrying:
            states.rotation[k - 1] = states.rotation[k]
            states.position[k - 1] = states.position[k] - states.rotation[k] @ links[k].step[0]
        elif (
            steps[k].drive is Drive.COAST
            and not steps[k].opened
            and steps[k - 1].drive is Drive.COAST
        ):
            states.rotation[k - 1] = states.rotation[k]
    return states


def _attitude(led_back: Floats, step: Step, found: Floats) -> Floats:
    """The yaw that the gyro leads back to, with the tilt that was `found` online."""
    if found[2] @ led_back[2] < 0:  # before the frame was known to be upside down
        found = step.hypothesis.corrections.frame_R_body(found)
    return yaw_rotation(float(yaw_of(led_back @ found.T))) @ found


def _bridge(steps: list[Step], states: States, site: Site) -> Floats:
    """Where reflections misled the estimate and no odometry ties it to a better one, start from
    the nearest that is credible. They lead above anchors that stand both high and low, and above
    the rest of the run. Returns `Problem.reflected`."""
    z, run = states.position[:, 2], np.cumsum([step.drive is not Drive.ODOMETRY for step in steps])
    heights, t = site.points[:, 2], np.array([step.frame.t for step in steps])
    ceiling = max(heights.max(), np.quantile(z, 0.8)) + np.ptp(heights) / 5
    is_high = (z > ceiling) | [step.leapt and step.drive.coasts for step in steps]
    credible = ~is_high & [step.credible for step in steps]
    known = np.bincount(run, credible)[run] > 0
    if site.is_flat or not known.any():
        return np.zeros(len(steps))
    rows, spell = np.arange(len(steps)), np.cumsum(known)
    for axis in range(3):
        bridged = np.interp(rows, rows[known], states.position[known, axis])
        states.position[~known, axis] = bridged[~known]
    states.velocity[~known] = 0.0
    high_t = t[is_high & ~known]
    is_near = high_t.searchsorted(t + REFLECTED_S) > high_t.searchsorted(t - REFLECTED_S)
    reflected = ~known & is_near
    return reflected * np.bincount(spell, reflected)[spell]
