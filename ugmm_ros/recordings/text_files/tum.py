"""Trajectories as text: the TUM format, other tables of poses, and our CSV."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_LOG_BYTES
from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.columns import tells_of_rotation
from ugmm_ros.recordings.text_files.layout import Form
from ugmm_ros.recordings.text_files.one_track import check_one_track
from ugmm_ros.recordings.text_files.stamps import YEAR_5000_S, stamps, typical
from ugmm_ros.recordings.text_files.table import Table, format_rows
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
    is_log=True,
    kept=r"(?i).*(name|label|id|body|subject|object|frame|tag|marker|robot|drone|vehicle|topic)s?",
)
_ORIENTATIONS = "qx, qy, qz, qw, or roll, pitch, yaw with (deg) or (rad)"
_WITH_A_SPARE = _TABLE._replace(unnamed=((*POSE_COLUMNS, "spare"),))
_W_FIRST = r"(?i)w\W{0,2}q?x\W{0,2}q?y\W{0,2}q?z|(\bw|scalar|real)\W{1,2}first"


def read_tum(path: PathLike) -> Trajectory:
    """A table of poses or of positions. What the file leaves out of the covariance is zero."""
    with reading(path):
        return _parse_trajectory(read_text(path, MAX_LOG_BYTES))


def _parse_trajectory(text: str) -> Trajectory:
    table = _table(text)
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


def read_poses(path: PathLike, warnings: list[str] | None = None) -> Odometry:
    """The rows of a TUM file as they stand, sound or not."""
    with reading(path):
        table = _table(read_text(path, MAX_LOG_BYTES))
        poses = _poses(table)
        if not ({"qw", "yaw"} & set(table.numbers) and poses.quaternion.any()):
            raise InputError(f"it has positions only; odometry needs {_ORIENTATIONS}")
        if warnings is not None:
            warnings += table.cut_warnings(str(path))
        return poses[::-1] if (np.diff(poses.t) < 0).sum() > len(poses) / 2 else poses


def as_trajectory(poses: Odometry) -> Trajectory:
    """The sound poses, at increasing stamps, with zero covariance."""
    check_one_track(poses.t, poses.position)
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


def _table(text: str) -> Table:
    """With no header, a ninth column is spare if the four before it are a quaternion."""
    try:
        return Table(text, _TABLE)
    except InputError as error:
        if "has 9 values, not 8" in str(error):
            with suppress(InputError):
                table = Table(text, _WITH_A_SPARE)
                if abs(typical(np.linalg.norm(_quaternions(table), axis=1)) - 1) < 1e-3:
                    return table
        raise


def _poses(table: Table) -> Odometry:
    if not table.header and (size := typical(table.numbers["t"])) >= YEAR_5000_S:
        raise InputError(  # it is no TUM file, and may have w first
            f"its stamps, near {size:.3g}, are not in seconds; add a header that names the "
            "columns in their order, like t (ns), x, y, z, qw, qx, qy, qz"
        )
    t, position = stamps(table), np.column_stack([table.numbers[axis] for axis in "xyz"])
    check_one_track(t, position, table.kept)
    return Odometry.from_poses(t, position, _quaternions(table))


def _quaternions(table: Table) -> Floats:
    """Zero for a table of positions only. A lone angle that is not understood is a spare."""
    columns, hints = table.numbers, list(filter(tells_of_rotation, table.header))
    has_angles = "yaw" in columns and ("roll" in columns) == ("pitch" in columns)
    if hints and table.found["x"].is_compass:
        if len(hints) == 1:
            return np.zeros((len(columns["t"]), 4))
        raise InputError(
            "with positions by the compass, the axes of its orientations are in doubt; "
            "give x, y and z with z up, or leave the orientations out"
        )
    if "qw" in columns and not table.header and re.search(_W_FIRST, table.notes):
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
    if len(hints) > 1:
        raise InputError(
            f"the columns {', '.join(hints)!r:.80} are not understood as an orientation; name them "
            f"{_ORIENTATIONS}, or leave them out"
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
