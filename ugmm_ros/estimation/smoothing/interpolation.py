"""The batch trajectory between its keyframes, with its integrity."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ugmm_ros.estimation.aids.aid import ON
from ugmm_ros.estimation.geometry import identity, quaternion_of
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, ROTATION, TRANSLATION
from ugmm_ros.estimation.health import status
from ugmm_ros.estimation.hypotheses.integrity import Integrity, Monitor
from ugmm_ros.estimation.motion.hypothesis import Drive, Step
from ugmm_ros.estimation.poses import Due, Tick, offset, trajectory_of
from ugmm_ros.estimation.smoothing.batch_graph import Posterior, carried_part
from ugmm_ros.estimation.tracking.step import Record, lineage
from ugmm_ros.results import Trajectory
from ugmm_ros.settings import Settings

UWB_GAP_S = 1.0
FORGETTING = 3.0  # nats a second, by which a later proof fades backwards without odometry


def integrities(
    records: list[Record], steps: list[Step], posterior: Posterior, monitor: Monitor, kept: float
) -> list[Integrity]:
    """The graph's covariance, among all hypotheses whose descendants were never ruled out.
    `kept` is the share of the filter's variance that is added."""
    axes = np.tile(identity(OWN_SIZE), (len(records), 1, 1))
    axes[:, ROTATION, ROTATION] = axes[:, TRANSLATION, TRANSLATION] = posterior.states.rotation
    covariances = axes @ carried_part(posterior.covariances)[:, OWN, OWN] @ axes.swapaxes(1, 2)
    found, shares, unexplained = [], np.zeros(0), 1.0
    keyframes = zip(records, lineage(records, -1), covariances, steps, strict=True)
    for record, row, covariance, step in reversed([*keyframes]):
        members = record.members
        if not shares.any():
            shares, unexplained = np.exp(members.weight), 1.0
        shares = np.append(shares, np.zeros(len(members) - len(shares)))
        unexplained = min(unexplained, record.unexplained)
        of_filter = kept * record.inflation * np.diag(members.covariance[row, TRANSLATION])
        of_filter *= members.aids[row, 1] < ON  # flow parts the track from the errors that last
        covariance[TRANSLATION, TRANSLATION] += of_filter + monitor.lags(members)[row]
        mixture = shares, members.offsets(row), np.tile(covariance, (len(members), 1, 1))
        found.append(monitor.combined(mixture, row, (unexplained, record.reach_m)))
        unexplained *= math.exp(FORGETTING * step.frame.dt * (step.drive is not Drive.ODOMETRY))
        shares = np.bincount(members.parent + 1, shares)[1:].astype(float)
    return found[::-1]


def trajectory_at(
    ticks: list[Tick],
    steps: list[Step],
    posterior: Posterior,
    integrity: list[Integrity],
    settings: Settings,
    inputs: status.Inputs,
) -> tuple[Trajectory, list[status.State]]:
    """A pose for each tick: the keyframes on either side, carried to it and blended."""
    times, t = np.array([step.frame.t for step in steps]), np.array([tick.t for tick in ticks])
    before = np.maximum(times.searchsorted(t, side="right") - 1, 0)
    after = np.minimum(times.searchsorted(t), len(times) - 1)
    share = (t - times[before]) / np.maximum(times[after] - times[before], 1e-9) * (after > before)
    # An IMU is integrated onwards only, and leaves no gap at the next keyframe worth blending.
    share *= [not steps[k].drive.holds_body or not steps[k].frame.imu for k in after]
    heard = times[[len(step.frame.uwb) > 0 for step in steps]]
    gap = max(UWB_GAP_S, 2 * float(np.median(np.diff(heard, prepend=heard[0]))))
    has_uwb = (heard.searchsorted(times + gap) > heard.searchsorted(times - gap)).tolist()
    states = [status.TRACKING]
    for step, own, hears in zip(steps, integrity, has_uwb, strict=True):
        now = inputs._replace(has_uwb=hears, has_sensor=bool(step.frame.odometry or step.frame.imu))
        states.append(status.state_of(step, own, now, states[-1]))
    is_sensed = np.array([bool(step.frame.odometry or step.frame.imu) for step in steps])
    of_ticks = [states[k + 1] for k in np.where(is_sensed[before], after, before)]

    def dues(keyframes: Sequence[int]) -> Iterator[Due]:
        quaternion, terms = np.array([0.0, 0.0, 0.0, 1.0]), posterior.belief.sensors
        for k, j, own, tick in zip(keyframes, after.tolist(), of_ticks, ticks, strict=True):
            state = posterior.states[k : k + 1]
            way = offset(steps[j]._replace(frame=steps[k].frame, terms=terms), tick, settings)
            if way.frame_R_body is not None:
                quaternion = quaternion_of(state.rotation[0] @ way.frame_R_body)
            yield Due(tick.t, state, integrity[k], way, quaternion, own.status)

    early, late = (trajectory_of([*dues(rows.tolist())], settings) for rows in (before, after))
    for name in ("position", "covariance", "bound_xy", "bound_z"):
        vars(early)[name].T[:] += share * (vars(late)[name] - vars(early)[name]).T
    return early, of_ticks
