"""Simulated flights and their solutions, made once for all the estimator's tests."""

import hashlib
import pickle
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from ugmm_ros import Settings, Status, evaluate, simulate_flight
from ugmm_ros.estimation.batch import smoothed
from ugmm_ros.estimation.replay import Replay, as_published
from ugmm_ros.evaluation import position_at

CONFIG = Path(__file__).resolve().parents[1] / "config"
flight = cache(simulate_flight)
_solutions, _last_pass = {}, {}


def _solve(mode, recording, anchors, settings):
    """As `ugmm.replay` or `ugmm.solve_batch`, but no problem is solved twice, and batch goes on
    from replay's pass if that was the last."""
    columns = [vars(x) if hasattr(x, "received") else x for x in vars(recording).values()]
    key = hashlib.sha1(pickle.dumps((columns, anchors.ids, anchors.positions, settings))).digest()
    if (key, mode) not in _solutions:
        run = _last_pass.pop(key, None) or Replay(recording, anchors, settings, None, None)
        _last_pass.clear()
        if (key, "replay") not in _solutions:
            _solutions[key, "replay"] = deepcopy(as_published(run))
        if mode == "batch":
            _solutions[key, mode] = smoothed(run)
        else:
            _last_pass[key] = run
    return _solutions[key, mode]


SOLVERS = {mode: partial(_solve, mode) for mode in ("replay", "batch")}


def settings_for(simulated, true_start=True, **changes):
    pose = simulated.initial_pose if true_start else ()
    values = {name.replace("__", "."): value for name, value in changes.items()}
    return Settings().updated({"lever_arm": simulated.lever_arm, "initial_pose": pose, **values})


def rmse(solution, simulated, start_s=0.0):
    return evaluate(solution.trajectory, simulated.truth, start_s=start_s).rmse_m


def statuses(solution, simulated, start_s, end_s):
    elapsed = solution.trajectory.t - simulated.truth.t[0]
    return set(solution.trajectory.status[(elapsed > start_s) & (elapsed < end_s)].tolist())


def until(recording, seconds):
    end = recording.uwb.received[0] + seconds
    streams = {name: rows for name, rows in vars(recording).items() if hasattr(rows, "received")}
    return replace(recording, **{name: rows[rows.received < end] for name, rows in streams.items()})


def assert_sound(trajectory):
    assert all(np.isfinite(column).all() for column in vars(trajectory).values())
    assert (np.diff(trajectory.t) > 0).all()
    assert np.linalg.eigvalsh(trajectory.covariance).min() > 0
    np.testing.assert_allclose(np.linalg.norm(trajectory.quaternion, axis=1), 1)
    assert (np.diff((trajectory.status == Status.STARTING).astype(int)) <= 0).all()  # no way back


def solved_flight(simulated, mode="replay", **changes):
    """With no start pose."""
    values = {name.replace("__", "."): value for name, value in changes.items()}
    settings = Settings().updated({**simulated.parameters, **values})
    return SOLVERS[mode](simulated.recording, simulated.anchors, settings)


def misleading_s(solution, simulated):
    """How long a pose was offered for use while 0.5 m off and outside its 99.9% ellipsoid."""
    poses = solution.trajectory
    error = poses.position - position_at(simulated.truth, poses.t)
    distance = np.einsum("ni,nij,nj->n", error, np.linalg.inv(poses.covariance[:, :3, :3]), error)
    offered = ~np.isin(poses.status, [Status.STARTING, Status.LOST])
    wrong = offered & (np.linalg.norm(error, axis=1) > 0.5) & (distance > 16.27)
    return np.diff(poses.t, append=poses.t[-1])[wrong].sum()
