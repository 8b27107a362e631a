"""What goes into the estimator, as arrays with one row per message. Units are SI."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID, MAX_ANCHORS, MAX_COORDINATE_M

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

NO_ANCHOR = -1
"""`Uwb.id_a` of a two-way range."""

NO_TAG = -1
"""`Uwb.tag` of a message that names no tag."""

STREAM_NOUNS = {
    "odometry": "odometry",
    "imu": "IMU",
    "flow": "optical flow",
    "height": "height sensor",
    "barometer": "barometer",
    "uwb": "UWB",
}
"""Every stream, by the name of its field in `Recording`, with what a user calls it."""

_R = TypeVar("_R", bound="Rows")


class Rows:
    """Base of the dataclasses whose fields are all arrays of the same length."""

    @classmethod
    def empty(cls: type[_R]) -> _R:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(next(iter(self.__dict__.values())))

    def __getitem__(self: _R, rows: Any) -> _R:
        """The rows picked by a slice, a mask or an index array."""
        picked = object.__new__(type(self))  # a frozen class's constructor costs as much again
        columns = picked.__dict__
        for name, column in self.__dict__.items():
            columns[name] = column[rows]
        return picked

    def with_columns(self: _R, **columns: Any) -> _R:
        """As `dataclasses.replace`, in a fraction of its time."""
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__, **columns)
        return changed

    def put(self: _R, rows: Any, source: _R) -> None:
        """Overwrite some rows in place."""
        for column, values in zip(vars(self).values(), vars(source).values(), strict=True):
            column[rows] = values

    @classmethod
    def concatenate(cls: type[_R], parts: Sequence[_R]) -> _R:
        """One or more parts, end to end."""
        if len(parts) == 1:
            return parts[0]
        columns = map(np.concatenate, zip(*[vars(part).values() for part in parts], strict=True))
        return parts[0].with_columns(**dict(zip(vars(parts[0]), columns, strict=True)))


class Pile(Generic[_R]):
    """Rows that come in many parts. They grow in place, where joining would hold them all twice."""

    def __init__(self, empty: _R) -> None:
        self._kind, self._count = type(empty), 0
        self._columns = [column.copy() for column in vars(empty).values()]

    def add(self, part: _R) -> None:
        start, self._count = self._count, self._count + len(part)
        if self._count > len(self._columns[0]):
            self._resize(self._count + start // 16)
        for column, values in zip(self._columns, vars(part).values(), strict=True):
            column[start : self._count] = values

    def take(self) -> _R:
        """All rows. The pile is of no more use."""
        self._resize(self._count)
        columns, self._columns = self._columns, []
        return self._kind(*columns)

    def _resize(self, count: int) -> None:
        for column in self._columns:
            column.resize((count, *column.shape[1:]), refcheck=False)


@dataclass(frozen=True, eq=False)
class Uwb(Rows):
    """TDOA (distance to `id_b` minus distance to `id_a`) or two-way ranges (to `id_b`).

    `t` is the message's own stamp; `received` is when it arrived, on the receiver's clock.
    Rows are in order of arrival and unscreened: the estimator drops and counts the bad ones.
    `tag` is the id of the tag that measured; left out, it is `NO_TAG`.
    """

    t: Floats
    received: Floats
    id_a: Ints
    id_b: Ints
    value: Floats
    tag: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        if np.shape(self.tag) != np.shape(self.t):
            object.__setattr__(self, "tag", np.full(np.shape(self.t), NO_TAG))

    @classmethod
    def empty(cls) -> Uwb:
        none, no_ids = np.empty(0), np.empty(0, np.int64)
        return cls(none, none, no_ids, no_ids, none)


@dataclass(frozen=True, eq=False)
class Odometry(Rows):
    """`odom_T_body` in a gravity-aligned frame, z up. Stamps and order are as in `Uwb`.

    Twists and variances are (n, 6) in ROS order, linear then angular; zero means not given.
    """

    t: Floats
    received: Floats
    position: Floats
    quaternion: Floats  # x, y, z, w
    twist: Floats
    pose_variance: Floats
    twist_variance: Floats

    @classmethod
    def from_poses(cls, t: Floats, position: Floats, quaternion: Floats) -> Odometry:
        """Odometry that arrives at its stamps, with no twist or variance."""
        not_given = np.zeros((len(t), 6))
        return cls(t, t, position, quaternion, not_given, not_given, not_given)

    @classmethod
    def empty(cls) -> Odometry:
        return cls.from_poses(np.empty(0), np.empty((0, 3)), np.empty((0, 4)))


@dataclass(frozen=True, eq=False)
class Imu(Rows):
    """Angular rate and specific force, (n, 3) each, in the body frame. Stamps are as in `Uwb`.

    At rest, `force` is 9.81 m/s^2 upwards. The estimator recognises g and deg/s, and says so.
    """

    t: Floats
    received: Floats
    rate: Floats
    force: Floats

    @classmethod
    def empty(cls) -> Imu:
        return cls(np.empty(0), np.empty(0), np.empty((0, 3)), np.empty((0, 3)))


@dataclass(frozen=True, eq=False)
class Flow(Rows):
    """Optical flow from a camera that looks along the body's -z. Stamps are as in `Uwb`.

    `rate` is (n, 2), in rad/s: `vx / h - wy` and `vy / h + wx`, with the body's velocity v, its
    rates w and its distance h from the ground. The estimator learns the error of its scale.
    """

    t: Floats
    received: Floats
    rate: Floats

    @classmethod
    def empty(cls) -> Flow:
        return cls(np.empty(0), np.empty(0), np.empty((0, 2)))


@dataclass(frozen=True, eq=False)
class Height(Rows):
    """The distance to whatever is below, along the body's -z. Stamps are as in `Uwb`."""

    t: Floats
    received: Floats
    distance: Floats

    @classmethod
    def empty(cls) -> Height:
        return cls(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Barometer(Rows):
    """Pressure altitude, in m above any level. Stamps are as in `Uwb`."""

    t: Floats
    received: Floats
    altitude: Floats

    @classmethod
    def empty(cls) -> Barometer:
        return cls(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Recording:
    """The sensor data of one run. Any stream may be empty.

    `warnings` and `dropped` (counts by cause) say what the reader could not pass on, and `unused`
    which sensors it left out.
    """

    uwb: Uwb
    odometry: Odometry
    name: str = ""
    odom_frame: str = "odom"
    body_frame: str = "base_link"
    warnings: tuple[str, ...] = ()
    dropped: Counter[str] = field(default_factory=Counter)
    imu: Imu = field(default_factory=Imu.empty)
    flow: Flow = field(default_factory=Flow.empty)
    height: Height = field(default_factory=Height.empty)
    barometer: Barometer = field(default_factory=Barometer.empty)
    unused: tuple[str, ...] = ()

    def streams(self) -> dict[str, Any]:
        """Those that have rows, by name."""
        return {name: rows for name in STREAM_NOUNS if len(rows := getattr(self, name))}


class Anchors:
    """Surveyed anchors, sorted by id. Their frame is the world frame, with z up."""

    def __init__(self, ids: ArrayLike, positions: ArrayLike) -> None:
        numbers = np.asarray(ids, dtype=float).ravel()
        points = np.asarray(positions, dtype=float)
        if not 1 <= len(numbers) <= MAX_ANCHORS:
            raise InputError(f"{len(numbers)} anchors are listed; give 1 to {MAX_ANCHORS}")
        if points.shape != (len(numbers), 3):
            raise InputError(f"{len(numbers)} anchors need as many positions, each x, y and z")
        for number, point in zip(numbers, points, strict=True):
            if not (0 <= number <= MAX_ANCHOR_ID and number.is_integer()):
                raise InputError(f"anchor id {number:g} is invalid; use whole numbers from 0")
            if (numbers == number).sum() > 1:
                raise InputError(f"anchor {number:.0f} is listed twice; keep one entry")
            if not (np.abs(point) <= MAX_COORDINATE_M).all():
                raise InputError(
                    f"anchor {number:.0f} is at {point.tolist()}; "
                    f"give finite metres within {MAX_COORDINATE_M:g} of the origin"
                )
        order = np.argsort(numbers)
        self.ids: Ints = numbers[order].astype(np.int64)
        self.positions: Floats = points[order]
        self._strays: Bools | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def strays(self) -> Bools:
        """The anchors so far from all the others that their position must be mistyped."""
        if self._strays is None:
            points, self._strays = self.positions, np.zeros(len(self), bool)
            if len(points) >= 5:
                ranks = [1, len(points) // 2]
                rows = (np.linalg.norm(points - point, axis=1) for point in points)
                nearest, middle = np.array([np.partition(row, ranks)[ranks] for row in rows]).T
                self._strays = nearest > max(3 * np.sort(middle)[ranks[1]], 15.0)
        return self._strays

    def index(self, ids: Ints) -> Ints:
        """The row of each id, or -1 where there is no such anchor."""
        rows = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)
