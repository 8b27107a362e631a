"""Turns the online pass into the batch problem, knowing which hypothesis won in the end."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import length
from ugmm_ros.estimation.graph.link_factor import Links
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import HEIGHT, OWN_SIZE, ROTATION, PosePrior, States
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis, Step
from ugmm_ros.estimation.motion.links import TILT_SIGMA_RAD, make_link
from ugmm_ros.estimation.motion.sighter import Trail
from ugmm_ros.estimation.replay import Replay
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import lineage
from ugmm_ros.measurements import Floats, Uwb

FREE_SIGMA = 3.0  # of a new yaw, in rad; and of a new position, in sizes of the site
SIGMA_M, FAVOUR = 0.25, 0.1  # of UWB, and the nats by which each keyframe favours a later reading
ALIGNED = 2.8  # the trace of a turn of 25 degrees; with more, a given pose was rejected
DOUBTED = 0.3  # the trust in what was heard while it led the filter to a wrong place
UNSEEN = 0.005  # what is left of the hold that a link has on a turn
LEAST_TRUST, JUMP_NATS = 0.01, 10.0  # in a path; and the price of a jump in the track


@dataclass(frozen=True, eq=False)
class Problem:
    steps: list[Step]  # as they should have been
    seen: list[Sightings]
    links: Links
    states: States
    priors: list[tuple[int, PosePrior]]
    height_variances: Floats  # the filter's


def with_hindsight(run: Replay, models: Models) -> Problem:
    records, start = run.records, run.start
    settings, won = models.settings, [*zip(records, lineage(records, -1), strict=True)]
    steps = [record.step(row) for record, row in won]
    jumped = [bool(record.members.jumped[row]) for record, row in won]
    trust = [record.trust[[row]] for record, row in won]
    last = steps[-1].hypothesis
    for k, (_, _, held, *_) in enumerate(steps):  # the sensors' constants never changed
        turn = last.turn if held.wiring.frame == last.wiring.frame else held.turn
        held = replace(held, clock_s=last.clock_s, scale=last.scale, turn=turn)
        steps[k] = steps[k]._replace(hypothesis=held)
    if settings.solver.start_from == "odometry" and start is not None:
        steps, jumped = _reckoned(steps, start), [False] * len(steps)
        trust = [np.ones_like(each) for each in trust]
    for k in range(len(steps) - 1, 0, -1):
        before, after = steps[k - 1].hypothesis, steps[k].hypothesis
        if jumped[k] or before.wiring != after.wiring or before.mode.is_fault > after.mode.is_fault:
            has_jumped = jumped[k]
            for j in _lead_back(steps, k, jumped, run, models):
                trust[j][:] = DOUBTED if has_jumped else 1.0
                if has_jumped:  # the jump goes back with it
                    jumped[j], jumped[j + 1] = True, False
    states = States.concatenate([step.state for step in steps])
    links = Links.concatenate([make_link(*step[:3], settings) for step in steps[1:]])
    links.whitening[jumped[1:], :OWN_SIZE] = 0.0
    if models.inertial:  # the body turns unseen while its IMU is out
        links.whitening[[step.drive is Drive.COAST for step in steps[1:]], ROTATION] *= UNSEEN
    reach = FREE_SIGMA * max(float(np.ptp(models.anchors.positions, axis=0).max()), 1.0)
    tilt = 1.0 if models.inertial else TILT_SIGMA_RAD
    firsts = np.flatnonzero([True, *jumped[1:]]).tolist()
    priors = [(k, PosePrior.around(states[[k]], reach, FREE_SIGMA, tilt)) for k in firsts]
    if start is not None and math.dist(states.position[0], *start.state.position) < 0.5:
        priors += [(0, start)] * int((states.rotation[0] * start.state.rotation).sum() > ALIGNED)
    seen, trail = [], Trail()
    for step, record, trusted in zip(steps, records, trust, strict=True):
        one, trail = models.sighter.sight(*step[:3], trail, record.travel)
        seen.append(one.trusted(np.maximum(trusted, LEAST_TRUST), settings.noise))
    variances = np.array([record.members.covariance[row, HEIGHT] for record, row in won])
    return Problem(steps, seen, links, states, priors, variances)


def _reckoned(steps: list[Step], start: PosePrior) -> list[Step]:
    """As in the paper: the start and the odometry hold, whatever the online pass made of them."""
    state, held, found = start.state, Hypothesis(), []
    for k, step in enumerate(steps):
        if k and step.frame.odometry and step.frame.odometry.increment:
            moved = state.rotation @ step.frame.odometry.increment.step
            state = replace(state, position=state.position + moved)
        elif k:
            state = step.state
        reckoned = Step(step.frame, held.drive(step.frame, not k), held, state, 0 * step.terms)
        found.append(reckoned if step.frame.odometry else step)
    return found


def _lead_back(steps: list[Step], k: int, jumped: list[bool], run: Replay, models: Models) -> range:
    """A place, a yaw, a wiring or a sensor that proved right late holds as far back as UWB agrees.
    Revises the steps before `k`, and returns their rows."""
    later, others, gain, best, count = steps[k], [], 0.0, 0.0, 0
    has_jumped, is_rewired = jumped[k], later.hypothesis.wiring != steps[k - 1].hypothesis.wiring
    calibrated = run.tracker.belief.bias_map.calibrated  # or long ranges would pass for height
    for row in range(k - 1, -1, -1):
        own, uwb = steps[row], calibrated(steps[row].frame.uwb)
        look = min(run.records[row].travel / models.look_m, 1.0)
        held, state, frame = later.hypothesis, later.state, later.frame
        if is_rewired and not has_jumped:  # the track stays as it was
            held = replace(own.hypothesis, wiring=held.wiring)
        drive = held.drive(frame)
        if not has_jumped and held.mode is own.hypothesis.mode:
            state = own.state
        elif drive is Drive.ODOMETRY and frame.odometry and frame.odometry.increment:
            moved = state.rotation @ held.step(frame.odometry.increment.step, frame.dt)
            state = replace(state, position=state.position - moved)
        else:
            place, rotation = own.state.position, (own.state if models.inertial else state).rotation
            if frame.imu and frame.imu.delta:
                rotation = state.rotation @ held.read(frame.imu.delta).turn.T
            if has_jumped:
                place = _fitted(uwb, own.frame.dt, held, state.position[0], models)[None]
            state = States(rotation, place, own.state.velocity * (not has_jumped))
        later = Step(own.frame, held.drive(own.frame), held, state, later.terms)
        others.append(later)
        better = FAVOUR + _misfit(uwb, own, models) - _misfit(uwb, later, models)
        gain += look * better + JUMP_NATS * (has_jumped and jumped[row])
        if gain > best:
            best, count = gain, len(others)
        elif gain < best - 10:
            break
    steps[k - count : k] = others[:count][::-1]
    return range(k - 1, k - 1 - count, -1)


def _errors(uwb: Uwb, held: Hypothesis, position: Floats, models: Models) -> tuple[Floats, Floats]:
    is_tdoa = uwb.id_a >= 0
    a, b = (position - held.wiring.points(models.anchors, rows) for rows in (uwb.id_a, uwb.id_b))
    errors = uwb.value * held.wiring.sign**is_tdoa - length(b) + length(a) * is_tdoa
    return errors, b / length(b)[:, None] - a * (is_tdoa / length(a))[:, None]


def _fitted(uwb: Uwb, dt: float, held: Hypothesis, position: Floats, models: Models) -> Floats:
    errors, slope = _errors(uwb, held, position, models)
    weights = 8 / max(len(errors), 8) / (4 * SIGMA_M**2 + errors**2)
    weighted = slope.T * models.free[:, None] * weights
    hessian = weighted @ slope + np.diag([1, 1, 4]) / dt
    return position + np.linalg.solve(hessian, weighted @ errors)


def _misfit(uwb: Uwb, step: Step, models: Models) -> float:
    errors, _ = _errors(uwb, step.hypothesis, step.state.position[0], models)
    return float(np.log1p((errors / SIGMA_M) ** 2).sum() / max(len(errors), 1))
