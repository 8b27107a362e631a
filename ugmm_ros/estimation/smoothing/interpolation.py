"""The batch trajectory between its keyframes."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION
from ugmm_ros.estimation.geometry import matrix_of, quaternion_of
from ugmm_ros.estimation.graph.carry import carry
from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.smoothing.batch_graph import Posterior
from ugmm_ros.estimation.tracking.journal import Journal, Tick
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.results import Status, Trajectory
from ugmm_ros.settings import Settings

UWB_GAP_S = 1.0


def trajectory_at(
    journal: Journal, drives: list[Drive], posterior: Posterior, settings: Settings
) -> tuple[list[Tick], Trajectory]:
    """A pose for each tick: the keyframes on either side, carried to it and blended."""
    frames = [step.frame for step in journal.steps]
    times = np.array([frame.t for frame in frames])
    ticks = [tick for tick in journal.ticks if tick.t >= times[0]]
    t = np.array([tick.t for tick in ticks])
    before = np.searchsorted(times, t, side="right") - 1
    after = np.minimum(before + 1, len(times) - 1)
    share = (t - times[before]) / np.maximum(times[after] - times[before], 1e-9) * (after > before)
    origins = np.array([np.zeros(3) if f.position is None else f.position for f in frames])
    tick_drives = np.array(drives)[after]
    tick_drives[[tick.odometry is None for tick in ticks]] = Drive.COAST

    position, covariance = np.zeros((len(t), 3)), np.zeros((len(t), 6, 6))
    for drive in set(tick_drives):
        rows = np.flatnonzero(tick_drives == drive)
        for keyframes, weight in ((before[rows], 1 - share[rows]), (after[rows], share[rows])):
            step, since = np.zeros((len(rows), 3)), times[keyframes]
            if drive is not Drive.COAST:
                step = (
                    np.array([ticks[row].odometry for row in rows])[:, POSITION]
                    - origins[keyframes]
                )
                step[:, 2] *= not settings.motion.planar
                since = np.array([ticks[row].odometry_t for row in rows])
            states, covariances = posterior.states[keyframes], posterior.covariance[keyframes]
            carried = carry(states, covariances, drive, step, t[rows] - since, settings)
            position[rows] += weight[:, None] * carried[0]
            covariance[rows] += weight[:, None, None] * carried[1]

    quaternions = [np.array([0.0, 0.0, 0.0, 1.0])]
    for tick, drive, rotation in zip(
        ticks, tick_drives, posterior.states.rotation[before], strict=True
    ):
        if drive is Drive.COAST or tick.odometry is None:
            quaternions.append(quaternions[-1])
        else:
            quaternions.append(quaternion_of(rotation @ matrix_of(tick.odometry[QUATERNION])))
    heard = times[[len(frame.uwb) > 0 for frame in frames]]
    status = _status(t, heard, tick_drives)
    return ticks, Trajectory(t, position, np.array(quaternions[1:]), covariance, status)


def _status(t: Floats, heard: Floats, drives: np.ndarray) -> Ints:
    heard = np.r_[-np.inf, heard, np.inf]
    later = np.searchsorted(heard, t)
    has_uwb = np.minimum(heard[later] - t, t - heard[later - 1]) < UWB_GAP_S
    with_odometry = np.where(has_uwb, Status.TRACKING, Status.DEAD_RECKONING)
    without = np.where(has_uwb, Status.UWB_ONLY, Status.LOST)
    return np.select(
        [drives == Drive.COAST, drives == Drive.SEARCH], [without, Status.STARTING], with_odometry
    )
