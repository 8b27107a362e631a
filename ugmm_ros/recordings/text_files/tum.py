"""Trajectories as text: the TUM format, and our CSV with covariance and status."""

from __future__ import annotations

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_LOG_BYTES
from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.table import format_rows, parse_table
from ugmm_ros.recordings.text_files.text import PathLike, read_text, reading
from ugmm_ros.results import Status, Trajectory

POSE_COLUMNS = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
_POSE_FORMATS = ["%.6f"] * 4 + ["%.9f"] * 4
_COVARIANCE_COLUMNS = {
    **{f"cov_{'xyz'[i]}{'xyz'[j]}": (i, j) for i in range(3) for j in range(i, 3)},
    **{f"var_r{axis}": (i, i) for i, axis in enumerate("xyz", 3)},
}


def read_tum(path: PathLike) -> Trajectory:
    """A TUM file or a `trajectory.csv`. What the file leaves out of the covariance is zero."""
    with reading(path):
        return _parse_trajectory(read_text(path, MAX_LOG_BYTES))


def _parse_trajectory(text: str) -> Trajectory:
    labels = {status.label: status.value for status in Status}
    columns = parse_table(text, POSE_COLUMNS, (*_COVARIANCE_COLUMNS, "status"), words=labels)
    trajectory = _unscreened(_poses(columns))
    for name, (i, j) in _COVARIANCE_COLUMNS.items():
        trajectory.covariance[:, i, j] = trajectory.covariance[:, j, i] = columns.get(name, 0.0)
    if "status" in columns:
        if not np.isin(columns["status"], list(Status)).all():
            raise InputError(f"the status column may hold only {', '.join(labels)}")
        trajectory.status[:] = columns["status"]
    return _screened(trajectory)


def read_poses(path: PathLike) -> Odometry:
    """The rows of a TUM file as they stand, sound or not."""
    with reading(path):
        return _poses(parse_table(read_text(path, MAX_LOG_BYTES), POSE_COLUMNS))


def as_trajectory(poses: Odometry) -> Trajectory:
    """The sound poses, at increasing stamps, with zero covariance."""
    return _screened(_unscreened(poses))


def write_tum(path: PathLike, trajectory: Trajectory) -> None:
    write_atomically(path, format_rows(_POSE_FORMATS, _pose_rows(trajectory).tolist(), " "))


def write_csv(path: PathLike, trajectory: Trajectory) -> None:
    """The rows of `write_tum`, with position covariance, rotation variances and status."""
    covariances = [trajectory.covariance[:, i, j] for i, j in _COVARIANCE_COLUMNS.values()]
    rows = np.column_stack([_pose_rows(trajectory), *covariances]).tolist()
    for row, status in zip(rows, trajectory.status.tolist(), strict=True):
        row.append(Status(status).label)
    header = ",".join([*POSE_COLUMNS, *_COVARIANCE_COLUMNS, "status"])
    formats = [*_POSE_FORMATS, *["%.9g"] * len(covariances), "%s"]
    write_atomically(path, f"{header}\n{format_rows(formats, rows, ',')}")


def _pose_rows(trajectory: Trajectory) -> Floats:
    return np.column_stack([trajectory.t, trajectory.position, trajectory.quaternion])


def _poses(columns: dict[str, Floats]) -> Odometry:
    rows = np.column_stack([columns[name] for name in POSE_COLUMNS])
    return Odometry.from_poses(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def _unscreened(poses: Odometry) -> Trajectory:
    status = np.full(len(poses), Status.TRACKING, np.int64)
    covariance = np.zeros((len(poses), 6, 6))
    return Trajectory(poses.t, poses.position, poses.quaternion, covariance, status)


def _screened(trajectory: Trajectory) -> Trajectory:
    """Without the NaN rows of a motion-capture dropout, sorted, and with unit quaternions."""
    finite = np.flatnonzero(np.isfinite(_pose_rows(trajectory)).all(axis=1))
    if not len(finite):
        raise InputError("it holds no finite pose; check that it is the right source")
    sound = trajectory[finite[np.unique(trajectory.t[finite], return_index=True)[1]]]
    sound.quaternion[~sound.quaternion.any(axis=1), 3] = 1.0  # a source of positions only
    sound.quaternion[:] /= np.hypot.reduce(sound.quaternion, axis=1, keepdims=True)
    return sound
