"""Sensor faults. Each takes a recording and a time span from its start."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation


def _copy(rows):
    return rows[np.arange(len(rows))]


def _during(recording, rows, start, end):
    elapsed = rows.received - recording.uwb.received[0]
    return (elapsed >= start) & (elapsed < end)


def _odometry(change):
    def fault(recording, start, end):
        odometry = _copy(recording.odometry)
        hit = _during(recording, odometry, start, end)
        later = _during(recording, odometry, end, np.inf)
        changed = change(odometry, hit, later) if hit.any() else None
        return replace(recording, odometry=odometry if changed is None else changed)

    return fault


def _uwb(change):
    def fault(recording, start, end):
        uwb = _copy(recording.uwb)
        changed = change(uwb, _during(recording, uwb, start, end))
        return replace(recording, uwb=uwb if changed is None else changed)

    return fault


def _move_frame(odometry, rows, yaw):
    rows = rows & np.isfinite(odometry.position.sum(1) + odometry.quaternion.sum(1))
    if rows.any():
        turn = Rotation.from_euler("z", yaw)
        odometry.position[rows] = turn.apply(odometry.position[rows] - odometry.position[rows][0])
        odometry.quaternion[rows] = (turn * Rotation.from_quat(odometry.quaternion[rows])).as_quat()


@_odometry
def odometry_nan(odometry, hit, later):
    odometry.position[hit] = odometry.quaternion[hit] = np.nan


@_odometry
def odometry_stops(odometry, hit, later):
    return odometry[~hit]


@_odometry
def odometry_nan_then_restart(odometry, hit, later):
    _move_frame(odometry, later, 2.0)
    odometry.position[hit] = np.nan


@_odometry
def odometry_restarts_at_once(odometry, hit, later):
    _move_frame(odometry, hit | later, -2.5)


@_odometry
def odometry_jumps(odometry, hit, later):
    odometry.position[hit | later] += [1.5, -0.7, 0.3]


def _runaway(speed):
    @_odometry
    def fault(odometry, hit, later):
        t = odometry.received
        elapsed = np.clip(t, t[hit][0], t[hit][-1]) - t[hit][0]
        odometry.position[:] += elapsed[:, None] * speed * np.array([0.8, 0.5, 0.33])

    return fault


odometry_creeps, odometry_runs_away, odometry_bolts = _runaway(0.2), _runaway(1.0), _runaway(20.0)


@_odometry
def odometry_freezes(odometry, hit, later):
    odometry.position[hit] = odometry.position[hit][0]


@_odometry
def odometry_loses_confidence(odometry, hit, later):
    odometry.pose_variance[hit] = [10, 10, 10, 0.1, 0.1, 0.1]
    odometry.position[hit] += np.random.default_rng(0).normal(0, 0.02, (hit.sum(), 3)).cumsum(0)


@_odometry
def odometry_huge_variance(odometry, hit, later):
    odometry.pose_variance[hit] = odometry.twist_variance[hit] = 1.79e308


@_uwb
def uwb_blackout(uwb, hit):
    return uwb[~hit]


@_uwb
def uwb_loses_anchors(uwb, hit):
    return uwb[~(hit & (np.isin(uwb.id_a, (1, 4)) | np.isin(uwb.id_b, (1, 4))))]


@_uwb
def uwb_garbage(uwb, hit):
    rows = np.flatnonzero(hit)
    uwb.value[rows[0::11]] = np.nan
    uwb.value[rows[1::11]] = np.inf
    uwb.value[rows[2::11]] = 150.0
    uwb.id_a[rows[3::11]] = 99
    uwb.id_a[rows[4::11]] = uwb.id_b[rows[4::11]]


@_uwb
def uwb_outliers(uwb, hit):
    rows = np.flatnonzero(hit)[::3]
    uwb.value[rows] += np.random.default_rng(0).choice([-4, -0.5, 0.5, 3, 5, 25], len(rows))


@_uwb
def uwb_duplicates(uwb, hit):
    return uwb[np.repeat(np.arange(len(uwb)), 1 + hit)]


def _both(change):
    def fault(recording, start, end):
        streams = {}
        for name in ("uwb", "odometry"):
            rows = _copy(getattr(recording, name))
            change(rows, _during(recording, rows, start, end))
            streams[name] = rows[np.argsort(rows.received, kind="stable")]
        return replace(recording, **streams)

    return fault


@_both
def late_and_out_of_order(rows, hit):
    rows.received[hit] += np.random.default_rng(len(rows)).uniform(0, 0.3, hit.sum())


@_both
def zero_stamps(rows, hit):
    rows.t[hit] = 0.0


@_both
def absurd_stamps(rows, hit):
    rows.t[np.flatnonzero(hit)[::97]] = 4e9


@_uwb
def uwb_clock_jumps_ahead(uwb, hit):
    uwb.t[hit] += 3600.0


@_uwb
def uwb_clock_jumps_back(uwb, hit):
    uwb.t[hit] -= 5.0


FAULTS = {
    name: fault
    for name, fault in dict(globals()).items()
    if callable(fault) and getattr(fault, "__name__", "") == "fault"
}
