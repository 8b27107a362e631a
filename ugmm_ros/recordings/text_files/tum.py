"""Trajectories as text: the TUM format, other tables of poses, and our CSV."""

from __future__ import annotations

import re

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_LOG_BYTES
from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.columns import tells_of_rotation
from ugmm_ros.recordings.text_files.table import Form, Table, format_rows, parse_table
from ugmm_ros.recordings.text_files.text import PathLike, read_text, reading
from ugmm_ros.results import Status, Trajectory, gaussian_bounds

POSE_COLUMNS = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
_POSE_FORMATS = ["%.6f"] * 4 + ["%.9f"] * 4
_COVARIANCE_COLUMNS = {
    **{f"cov_{'xyz'[i]}{'xyz'[j]}": (i, j) for i in range(3) for j in range(i, 3)},
    **{f"var_r{axis}": (i, i) for i, axis in enumerate("xyz", 3)},
}
_BOUNDS = ("bound_xy", "bound_z")
_QUATERNION, _ANGLES = POSE_COLUMNS[4:], ("roll", "pitch", "yaw")
_TABLE = Form(
    POSE_COLUMNS[:4],
    (*_QUATERNION, *_ANGLES, "nanosec", *_COVARIANCE_COLUMNS, "status", *_BOUNDS),
    unnamed=(POSE_COLUMNS, POSE_COLUMNS[:4]),
    texts=("status",),
    gaps=(POSE_COLUMNS[1:4], _QUATERNION, _ANGLES, tuple(_COVARIANCE_COLUMNS), _BOUNDS),
)
_W_FIRST = re.compile(r"w\W{0,2}q?x\W{0,2}q?y\W{0,2}q?z|(\bw|scalar|real)\W{1,2}first", re.I)
_YEAR_5000_S = 1e11  # a later stamp counts something smaller than seconds since 1970


def read_tum(path: PathLike) -> Trajectory:
    """A table of poses or of positions. What the file leaves out of the covariance is zero."""
    with reading(path):
        return _parse_trajectory(read_text(path, MAX_LOG_BYTES))


def _parse_trajectory(text: str) -> Trajectory:
    table = parse_table(text, _TABLE)
    trajectory = _unscreened(_poses(table))
    for name, (i, j) in _COVARIANCE_COLUMNS.items():
        column = table.numbers.get(name, 0.0)
        trajectory.covariance[:, i, j] = trajectory.covariance[:, j, i] = column
    for name, implied in zip(_BOUNDS, gaussian_bounds(trajectory.covariance).T, strict=True):
        getattr(trajectory, name)[:] = table.numbers.get(name, implied)
    if "status" in table.texts and "cov_xx" in table.numbers:  # other files have other statuses
        codes = {word: status for status in Status for word in (status.label, str(status.value))}
        words = [word.lower().removesuffix(".0") for word in table.texts["status"]]
        if not set(words) <= set(codes):
            labels = ", ".join(status.label for status in Status)
            raise InputError(f"the status column may hold only {labels}")
        trajectory.status[:] = [codes[word] for word in words]
    return _screened(trajectory)


def read_poses(path: PathLike) -> Odometry:
    """The rows of a TUM file as they stand, sound or not."""
    with reading(path):
        table = parse_table(read_text(path, MAX_LOG_BYTES), _TABLE)
        if not {"qw", "yaw"} & set(table.numbers):
            raise InputError("it has positions only; odometry needs qx, qy, qz and qw too")
        return _poses(table)


def as_trajectory(poses: Odometry) -> Trajectory:
    """The sound poses, at increasing stamps, with zero covariance."""
    return _screened(_unscreened(poses))


def write_tum(path: PathLike, trajectory: Trajectory) -> None:
    write_atomically(path, format_rows(_POSE_FORMATS, _pose_rows(trajectory).tolist(), " "))


def write_csv(path: PathLike, trajectory: Trajectory) -> None:
    """The rows of `write_tum`, with position covariance, rotation variances, status and bounds."""
    covariances = [trajectory.covariance[:, i, j] for i, j in _COVARIANCE_COLUMNS.values()]
    bounds = trajectory.bound_xy, trajectory.bound_z
    rows = np.column_stack([_pose_rows(trajectory), *covariances, *bounds]).tolist()
    for row, status in zip(rows, trajectory.status.tolist(), strict=True):
        row.insert(-len(bounds), Status(status).label)
    header = ",".join([*POSE_COLUMNS, *_COVARIANCE_COLUMNS, "status", *_BOUNDS])
    formats = [*_POSE_FORMATS, *["%.9g"] * len(covariances), "%s", *["%.4f"] * len(bounds)]
    write_atomically(path, f"{header}\n{format_rows(formats, rows, ',')}")


def _pose_rows(trajectory: Trajectory) -> Floats:
    return np.column_stack([trajectory.t, trajectory.position, trajectory.quaternion])


def _poses(table: Table) -> Odometry:
    position = np.column_stack([table.numbers[axis] for axis in "xyz"])
    return Odometry.from_poses(_stamps(table), position, _quaternions(table))


def _stamps(table: Table) -> Floats:
    t, nanoseconds = table.numbers["t"], table.numbers.get("nanosec")
    finite = t[np.isfinite(t)]
    typical = np.median(np.abs(finite)) if len(finite) else 0.0
    if typical < _YEAR_5000_S or table.found["t"].unit:
        is_split = nanoseconds is not None and nanoseconds.max() < 1e9 and not (finite % 1).any()
        return t + table.numbers["nanosec"] / 1e9 if is_split else t
    if not table.header:  # then it is no TUM file, and may have w first
        raise InputError(
            f"its stamps, near {typical:.3g}, are not in seconds; add a header that names the "
            "columns in their order, like t (ns), x, y, z, qw, qx, qy, qz"
        )
    return t / 1e3 ** min(3, 1 + np.log10(typical / _YEAR_5000_S) // 3)


def _quaternions(table: Table) -> Floats:
    """Zero for a table of positions only."""
    columns, hints = table.numbers, list(filter(tells_of_rotation, table.header))
    has_angles = "yaw" in columns and ("roll" in columns) == ("pitch" in columns)
    if hints and table.found["x"].is_compass:
        raise InputError(
            "with positions by the compass, the axes of its orientations are in doubt; "
            "give x, y and z with z up, or leave the orientations out"
        )
    if "qw" in columns and not table.header and _W_FIRST.search(table.notes):
        raise InputError("its title says that w comes first; add a header: t x y z qw qx qy qz")
    if set(_QUATERNION) <= set(columns):
        return np.column_stack([columns[name] for name in _QUATERNION])
    if has_angles and all(table.found[name].unit for name in _ANGLES if name in columns):
        halves = [columns.get(name, 0 * columns["yaw"]) / 2 for name in _ANGLES]
        with np.errstate(invalid="ignore"):
            (sr, sp, sy), (cr, cp, cy) = np.sin(halves), np.cos(halves)
        x, y = sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy
        z, w = cr * cp * sy - sr * sp * cy, cr * cp * cy + sr * sp * sy
        return np.column_stack([x, y, z, w])
    if hints:
        raise InputError(
            f"the columns {', '.join(hints)!r:.80} are not understood as an orientation; name them "
            "qx, qy, qz, qw, or roll, pitch, yaw with (deg) or (rad), or leave them out"
        )
    return np.zeros((len(columns["t"]), 4))


def _unscreened(poses: Odometry) -> Trajectory:
    status = np.full(len(poses), Status.TRACKING, np.int64)
    covariance = np.zeros((len(poses), 6, 6))
    return Trajectory(poses.t, poses.position, poses.quaternion, covariance, status)


def _screened(trajectory: Trajectory) -> Trajectory:
    """Without a motion capture's dropouts, which are NaN or all zero; sorted and normalised."""
    rows = _pose_rows(trajectory)
    is_blank = ~rows[:, 1:].any(axis=1) & np.nan_to_num(trajectory.quaternion).any()
    finite = np.flatnonzero(np.isfinite(rows).all(axis=1) & ~is_blank)
    if not len(finite):
        raise InputError("it holds no finite pose; check that it is the right source")
    sound = trajectory[finite[np.unique(trajectory.t[finite], return_index=True)[1]]]
    sound.quaternion[~sound.quaternion.any(axis=1), 3] = 1.0  # a source of positions only
    sound.quaternion[:] /= np.hypot.reduce(sound.quaternion, axis=1, keepdims=True)
    return sound
