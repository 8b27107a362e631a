"""The Crazyflie's log blocks: lists of values whose names only the user knows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import (
    NO_ANCHOR,
    STREAM_NOUNS,
    Barometer,
    Floats,
    Flow,
    Height,
    Imu,
    Rows,
    Uwb,
)
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.wire import MessageCursor
from ugmm_ros.settings.inputs import NO_TOPIC, InputSettings

LOG_TYPES = ("crazyflie_interfaces/msg/LogDataGeneric", "crazyflie_driver/msg/GenericLogData")
IMU_VARIABLES = ("acc.x", "acc.y", "acc.z", "gyro.x", "gyro.y", "gyro.z")
FLOW_VARIABLES = ("motion.deltaX", "motion.deltaY")
HEIGHT_VARIABLE, BAROMETER_VARIABLE = "range.zrange", "baro.asl"
AID_VARIABLES = {
    "imu": IMU_VARIABLES,
    "flow": FLOW_VARIABLES,
    "height": (HEIGHT_VARIABLE,),
    "barometer": (BAROMETER_VARIABLE,),
}

_G_M_S2 = 9.81  # the firmware's
_FLOW_COUNTS = 4.88  # in 10 ms at 1 rad/s, by the firmware's model
_UWB_VARIABLE = re.compile(
    r"tdoa2\.d(?P<a>\d{1,3})-(?P<b>\d{1,3})|ranging\.distance(?P<id>\d{1,3})"
)
_OTHER_VARIABLE = re.compile(
    r"(?!tdoa|ranging)\w+\.\S+|tdoa2\.(?!d\d)\S+|ranging\.(?!d)\S+|(tdoa3|tdoaengine)\.\S+"
)
_Rows = TypeVar("_Rows", bound=Rows)


def crazyflie_imu(t: Floats, received: Floats, gyro: Floats, acc: Floats) -> Imu:
    """From the firmware's units, deg/s and g."""
    with np.errstate(over="ignore"):
        return Imu(t, received, np.radians(gyro), _G_M_S2 * acc)


def crazyflie_flow(t: Floats, received: Floats, counts: Floats) -> Flow:
    """From `FLOW_VARIABLES`, whose axes are the camera's."""
    return Flow(t, received, -counts[:, ::-1] / _FLOW_COUNTS)


def crazyflie_height(t: Floats, received: Floats, millimetres: Floats) -> Height:
    return Height(t, received, millimetres / 1000)


def crazyflie_barometer(t: Floats, received: Floats, metres: Floats) -> Barometer:
    return Barometer(t, received, metres)


def crazyflie_rows(stream: str, t: Floats, received: Floats, values: Floats) -> Any:
    """From the columns that `AID_VARIABLES` lists for this stream."""
    if stream == "imu":
        return crazyflie_imu(t, received, values[:, 3:], values[:, :3])
    if stream == "flow":
        return crazyflie_flow(t, received, values)
    convert = crazyflie_height if stream == "height" else crazyflie_barometer
    return convert(t, received, values[:, 0])


def topic_setting(stream: str, settings: InputSettings) -> str:
    """`input.STREAM_topic`, or else the topic of a log block that holds this stream as well."""
    if named := getattr(settings, f"{stream}_topic"):
        return str(named)
    blocks = [*log_variables_by_topic(settings).items()]
    blocks += [(_aid_topic(e, settings), e) for e in settings.log_variables if _is_aid_block(e)]
    return next((t for t, entry in blocks if t != NO_TOPIC and stream in _aids_in(entry)), "")


def log_variables_by_topic(settings: InputSettings) -> dict[str, str]:
    """Each of `input.uwb_topics` with its entry of `input.log_variables`, or "" if it has none."""
    entries = [entry for entry in settings.log_variables if not _is_aid_block(entry)]
    if any(entries[len(settings.uwb_topics) :]):
        raise InputError(
            "parameter input.log_variables has more entries than input.uwb_topics; "
            "give one entry for each topic, with its variables separated by spaces"
        )
    for entry in filter(_is_aid_block, settings.log_variables):
        if not _aid_topic(entry, settings):
            stream = _aids_in(entry)[0]
            raise InputError(
                f"parameter input.log_variables has an entry for the {STREAM_NOUNS[stream]}; name "
                f"that topic with --{stream}-topic (input.{stream}_topic), not as a UWB topic"
            )
    pairs = zip_longest(settings.uwb_topics, entries, fillvalue="")
    return {topic: variables for topic, variables in pairs if topic}


class _LogDecoder(Decoder[_Rows]):
    def __init__(self, type_name: str, ros1: bool, count: int) -> None:
        super().__init__(ros1)
        self._has_own_clock = type_name == LOG_TYPES[0]
        self._length = count

    def rows(self, t: Floats, received: Floats, blocks: Floats) -> _Rows:
        """From each block's values, whether they came in a message or straight from the radio."""
        raise NotImplementedError

    def _decode(self, cursor: MessageCursor, received: Floats) -> _Rows:
        (t, _), sensor = cursor.header(), self.kind.__name__.lower()
        if self._has_own_clock:
            cursor.skip(4)  # the on-board clock, which other sensors do not share
        count = cursor.numbers("<u4")[:, 0]
        mismatches = cursor.intact & (count != self._length)
        values = cursor.final_floats(self._length)
        good = cursor.intact & ~mismatches
        self._count(mismatches, f"{sensor} log block does not match input.log_variables")
        self._count(~good & ~mismatches, f"{sensor} undecodable")
        return self.rows(t[good], received[good], values[good])


class UwbLogDecoder(_LogDecoder[Uwb]):
    """A variable is zero until it is measured, then repeats until the next time."""

    kind = Uwb

    def __init__(self, type_name: str, ros1: bool, log_variables: str) -> None:
        variables = _split(log_variables)
        super().__init__(type_name, ros1, len(variables))
        pairs = {column: pair for column, v in enumerate(variables) if (pair := _log_pair(v))}
        if not pairs:
            raise InputError(
                f"{type_name} carries no variable names; name its topic in input.uwb_topics and "
                "its variables (tdoa2.dA-B or ranging.distanceN) in input.log_variables"
            )
        self._columns = list(pairs)
        self._id_a, self._id_b = np.array(list(pairs.values()), np.int64).T
        self._last = np.zeros((1, len(pairs)))

    def rows(self, t: Floats, received: Floats, blocks: Floats) -> Uwb:
        history = np.concatenate([self._last, blocks[:, self._columns]])
        self._last = history[-1:]
        values, previous = history[1:].ravel(), history[:-1].ravel()
        message, column = np.divmod(np.arange(len(values)), len(self._columns))
        rows = Uwb(t[message], received[message], self._id_a[column], self._id_b[column], values)
        rows = self._keep(rows, (values != previous) | (values == 0), "uwb held log value")
        return self._keep(rows, rows.value != 0, "uwb zero log value")


class AidLogDecoder(_LogDecoder[Any]):
    """Its variables are those of the entry that lists the stream's `AID_VARIABLES`.

    They are zero until they are first measured, and so for ever on a robot that lacks the deck.
    """

    def __init__(self, type_name: str, ros1: bool, stream: str, entries: Sequence[str]) -> None:
        wanted, entries = AID_VARIABLES[stream], [e for e in entries if stream in _aids_in(e)]
        if len(entries) != 1:
            raise InputError(
                f"{type_name} carries no variable names; give those of input.{stream}_topic once, "
                f'in their order, as --log-variables "{" ".join(wanted)}" (input.log_variables)'
            )
        variables = _split(entries[0].lower())
        super().__init__(type_name, ros1, len(variables))
        self._stream, self._has_begun = stream, False
        self._columns = [variables.index(name.lower()) for name in wanted]
        self.kind = type(self.rows(np.empty(0), np.empty(0), np.empty((0, len(variables)))))

    def rows(self, t: Floats, received: Floats, blocks: Floats) -> Any:
        values = blocks[:, self._columns]
        has_begun = np.logical_or.accumulate(values.any(axis=1)) | self._has_begun
        self._has_begun |= bool(has_begun.any())
        rows = crazyflie_rows(self._stream, t, received, values)
        return self._keep(rows, has_begun, f"{self._stream} zero log value")


def _split(entry: str) -> list[str]:
    return entry.replace(",", " ").split()


def _aids_in(entry: str) -> list[str]:
    variables = set(_split(entry.lower()))
    return [aid for aid, names in AID_VARIABLES.items() if set(map(str.lower, names)) <= variables]


def _is_aid_block(entry: str) -> bool:
    return bool(_aids_in(entry)) and not any(map(_UWB_VARIABLE.fullmatch, _split(entry.lower())))


def _aid_topic(entry: str, settings: InputSettings) -> str:
    """What the settings name for the streams of this block: a topic if any, else none or ""."""
    named = [getattr(settings, f"{stream}_topic") for stream in _aids_in(entry)]
    return str(min(filter(None, named), key=NO_TOPIC.__eq__, default=""))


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
