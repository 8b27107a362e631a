"""One decoder for each message type, shared by live topics and bags.

They take serialized messages, never raise on bad bytes, and count what they leave out.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Generic, TypeVar

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR, Bools, Floats, Ints, Odometry, Uwb
from ugmm_ros.recordings.messages.wire import MessageCursor
from ugmm_ros.settings.inputs import InputSettings

ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
POSE_TYPES = (
    ODOMETRY_TYPE,
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)
_MEASUREMENT_FIELDS = {  # how many ids follow the header, and the type of the value
    "ugmm_ros/msg/Tdoa": (2, "<f8"),
    "ugmm_ros/msg/Range": (1, "<f8"),
    "cf_msgs/msg/Tdoa": (2, "<f4"),
    "cf_msgs/msg/Twr": (1, "<f4"),
}
LOG_TYPES = ("crazyflie_interfaces/msg/LogDataGeneric", "crazyflie_driver/msg/GenericLogData")
MEASUREMENT_TYPES = tuple(_MEASUREMENT_FIELDS)
UWB_TYPES = (*MEASUREMENT_TYPES, *LOG_TYPES)

_UWB_VARIABLE = re.compile(
    r"tdoa2\.d(?P<a>\d{1,3})-(?P<b>\d{1,3})|ranging\.distance(?P<id>\d{1,3})"
)
_OTHER_VARIABLE = re.compile(
    r"(?!tdoa|ranging)\w+\.\S+|tdoa2\.(?!d\d)\S+|ranging\.(?!d)\S+|(tdoa3|tdoaengine)\.\S+"
)

_Rows = TypeVar("_Rows", Odometry, Uwb)


class Decoder(Generic[_Rows]):
    """Turns the serialized messages of one topic into rows. `dropped` counts by cause."""

    def __init__(self, type_name: str, ros1: bool) -> None:
        self.dropped: Counter[str] = Counter()
        self._type_name = type_name
        self._ros1 = ros1

    def decode(self, raw: Sequence[bytes], received: Floats) -> _Rows:
        """The rows of these messages, which arrived at the times `received`."""
        return self._decode(MessageCursor(raw, self._ros1), np.asarray(received, float))

    def _decode(self, cursor: MessageCursor, received: Floats) -> _Rows:
        raise NotImplementedError

    def _keep(self, rows: _Rows, good: Bools, cause: str) -> _Rows:
        bad = len(good) - int(np.count_nonzero(good))
        if not bad:
            return rows
        self.dropped[cause] += bad
        return rows[good]


class OdometryDecoder(Decoder[Odometry]):
    """For any of `POSE_TYPES`. The frames are the newest message's, and empty until then."""

    def __init__(self, type_name: str = ODOMETRY_TYPE, ros1: bool = False) -> None:
        super().__init__(type_name, ros1)
        self.odom_frame = ""
        self.body_frame = ""

    def _decode(self, cursor: MessageCursor, received: Floats) -> Odometry:
        has_twist = self._type_name == ODOMETRY_TYPE
        t, frame = cursor.header()
        child = cursor.string() if has_twist or "Transform" in self._type_name else None
        count = 85 if has_twist else 7  # pose, its covariance, twist, its covariance
        values = cursor.floats("<f8", count)
        if has_twist:
            twist, variances = values[:, 43:49], (values[:, 7:43:7], values[:, 49::7])
        else:
            twist = np.zeros((len(t), 6))
            variances = twist, twist
        columns = (values[:, :3], values[:, 3:7], twist, *variances)
        intact = cursor.intact
        if intact.any():
            newest = int(np.flatnonzero(intact)[-1])
            self.odom_frame = cursor.text(frame, newest)
            self.body_frame = cursor.text(child, newest) if child else ""
        rows = Odometry(t, received, *[column.copy() for column in columns])
        return self._keep(rows, intact, "odometry undecodable")


class _MeasurementDecoder(Decoder[Uwb]):
    def _decode(self, cursor: MessageCursor, received: Floats) -> Uwb:
        id_count, value_kind = _MEASUREMENT_FIELDS[self._type_name]
        t, _ = cursor.header()
        ids = cursor.numbers("<i4", id_count).astype(np.int64)
        id_a = tdoa_ids(ids[:, 0]) if id_count == 2 else np.full(len(t), NO_ANCHOR)
        rows = Uwb(t, received, id_a, ids[:, -1], cursor.floats(value_kind)[:, 0])
        return self._keep(rows, cursor.intact, "uwb undecodable")


class _LogDecoder(Decoder[Uwb]):
    """A Crazyflie log variable is zero until it is measured, then repeats until the next time."""

    def __init__(self, type_name: str, ros1: bool, variables: Sequence[str]) -> None:
        super().__init__(type_name, ros1)
        pairs = {column: pair for column, v in enumerate(variables) if (pair := _log_pair(v))}
        if not pairs:
            raise InputError(
                f"{type_name} carries no variable names; name its topic in input.uwb_topics and "
                "its variables (tdoa2.dA-B or ranging.distanceN) in input.log_variables"
            )
        self._count = len(variables)
        self._columns = list(pairs)
        self._id_a, self._id_b = np.array(list(pairs.values()), np.int64).T
        self._last = np.zeros((1, len(pairs)))

    def _decode(self, cursor: MessageCursor, received: Floats) -> Uwb:
        t, _ = cursor.header()
        if self._type_name == LOG_TYPES[0]:
            cursor.numbers("<u4")  # the on-board clock, which the odometry does not share
        count = cursor.numbers("<u4")[:, 0]
        matches = cursor.intact & (count == self._count)
        mismatches = cursor.intact & ~matches
        values = cursor.final_floats(self._count)[:, self._columns]
        good = matches & cursor.intact
        self.dropped += {
            "uwb log block does not match input.log_variables": int(mismatches.sum()),
            "uwb undecodable": int((~good & ~mismatches).sum()),
        }
        history = np.concatenate([self._last, values[good]])
        self._last = history[-1:]
        values, previous = history[1:].ravel(), history[:-1].ravel()
        message, column = np.divmod(np.arange(len(values)), len(self._columns))
        rows = Uwb(
            t[good][message],
            received[good][message],
            self._id_a[column],
            self._id_b[column],
            values,
        )
        rows = self._keep(rows, (values != previous) | (values == 0), "uwb held log value")
        return self._keep(rows, rows.value != 0, "uwb zero log value")


def uwb_decoder(type_name: str, log_variables: str = "", ros1: bool = False) -> Decoder[Uwb]:
    """A decoder for one of `UWB_TYPES`. Those in `LOG_TYPES` need their variables' names."""
    if type_name in LOG_TYPES:
        return _LogDecoder(type_name, ros1, log_variables.replace(",", " ").split())
    if type_name not in UWB_TYPES:
        raise InputError(f"{type_name} is not a UWB message; use one of {', '.join(UWB_TYPES)}")
    return _MeasurementDecoder(type_name, ros1)


def log_variables_by_topic(settings: InputSettings) -> dict[str, str]:
    """Each of `input.uwb_topics` with its entry of `input.log_variables`, or "" if it has none."""
    if any(settings.log_variables[len(settings.uwb_topics) :]):
        raise InputError(
            "parameter input.log_variables has more entries than input.uwb_topics; "
            "give one entry for each topic, with its variables separated by spaces"
        )
    pairs = zip_longest(settings.uwb_topics, settings.log_variables, fillvalue="")
    return {topic: variables for topic, variables in pairs if topic}


def tdoa_ids(id_a: Ints) -> Ints:
    """A TDOA from the id `NO_ANCHOR` must stay an unknown anchor, not pass for a range."""
    return np.where(id_a == NO_ANCHOR, NO_ANCHOR - 1, id_a)


def _log_pair(variable: str) -> tuple[int, int] | None:
    """The anchors of a log variable, or None if it is not a UWB measurement."""
    if match := _UWB_VARIABLE.fullmatch(variable.lower()):
        return (NO_ANCHOR, int(match["id"])) if match["id"] else (int(match["a"]), int(match["b"]))
    if not _OTHER_VARIABLE.fullmatch(variable.lower()):
        raise InputError(
            f"parameter input.log_variables has {variable!r:.60}; "
            "write names like tdoa2.d7-0 or ranging.distance0"
        )
    return None
