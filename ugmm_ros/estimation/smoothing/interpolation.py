"""The batch trajectory between its keyframes."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import quaternion_of
from ugmm_ros.estimation.motion.carry import carry
from ugmm_ros.estimation.motion.hypothesis import Drive
from ugmm_ros.estimation.motion.ticks import Tick, offset
from ugmm_ros.estimation.rivals.ruling import YAW_FOUND_RAD
from ugmm_ros.estimation.smoothing.batch_graph import Posterior, carried_part
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Bools, Floats, Ints
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, Status, Trajectory
from ugmm_ros.settings import Settings

UWB_GAP_S = 1.0


def trajectory_at(
    ticks: list[Tick], steps: list[Step], posterior: Posterior, settings: Settings
) -> Trajectory:
    """A pose for each tick: the keyframes on either side, carried to it and blended."""
    times, t = np.array([step.frame.t for step in steps]), np.array([tick.t for tick in ticks])
    before = np.searchsorted(times, t, side="right") - 1
    after = np.minimum(before + 1, len(times) - 1)
    share = (t - times[before]) / np.maximum(times[after] - times[before], 1e-9) * (after > before)
    states, covariances = posterior.states, carried_part(posterior.covariances)
    position, covariance = np.zeros((len(t), 3)), np.zeros((len(t), 6, 6))
    terms, planar = posterior.belief.sensors, settings.motion.planar
    # An IMU is integrated onwards only, and leaves no gap at the next keyframe worth blending.
    share *= [tick.imu is None for tick in ticks]
    for keyframes, weight in ((after, share), (before, 1 - share)):
        ways = [
            offset(steps[k].frame, steps[j].drive, steps[j].hypothesis, terms, tick, planar)
            for k, j, tick in zip(keyframes.tolist(), after.tolist(), ticks, strict=True)
        ]
        drives, moved, coast_s, fall = (np.array([way[k] for way in ways]) for k in (0, 1, 2, 4))
        for drive in set(drives):
            rows = np.flatnonzero(drives == drive)
            known = states[keyframes[rows]], terms, covariances[keyframes[rows]]
            carried = carry(*known, drive, moved[rows], coast_s[rows], fall[rows], settings)
            position[rows] += weight[rows, None] * carried[0]
            covariance[rows] += weight[rows, None, None] * carried[1]
    quaternions = [np.array([0.0, 0.0, 0.0, 1.0])]
    for way, rotation in zip(ways, states.rotation[before], strict=True):
        held = way.frame_R_body is None
        quaternions.append(quaternions[-1] if held else quaternion_of(rotation @ way.frame_R_body))
    no_yaw = _yaw_was_never_found(steps)[after] | (covariance[:, 5, 5] > (3 * YAW_FOUND_RAD) ** 2)
    too_sure = no_yaw & (covariance[:, 5, 5] < UNKNOWN_ANGLE_VARIANCE)
    covariance[too_sure, 5, 5] += UNKNOWN_ANGLE_VARIANCE
    heard = times[[len(step.frame.uwb) > 0 for step in steps]]
    status = _status(t, heard, np.array([drive.coasts for drive in drives]), no_yaw)
    return Trajectory(t, position, np.array(quaternions[1:]), covariance, status)


def _yaw_was_never_found(steps: list[Step]) -> Bools:
    """Of each keyframe: whether the online pass left the yaw of its stretch of odometry open."""
    stretch = np.cumsum([step.drive is Drive.COAST for step in steps])
    return np.bincount(stretch, [step.hypothesis.yaw_known for step in steps])[stretch] == 0


def _status(t: Floats, heard: Floats, coasting: Bools, no_yaw: Bools) -> Ints:
    gap = max(UWB_GAP_S, 2 * float(np.median(np.diff(heard, prepend=heard[0]))))
    heard = np.r_[-np.inf, heard, np.inf]
    later = np.searchsorted(heard, t)
    has_uwb = np.minimum(heard[later] - t, t - heard[later - 1]) < gap
    carried = np.where(has_uwb, Status.TRACKING, Status.DEAD_RECKONING)
    without = np.where(has_uwb, Status.UWB_ONLY, Status.LOST)
    return np.select([coasting, no_yaw], [without, Status.STARTING], carried)
