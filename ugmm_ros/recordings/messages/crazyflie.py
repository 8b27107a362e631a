"""The Crazyflie's log blocks: lists of values whose names only the user knows."""

from __future__ import annotations

import re
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR, Barometer, Floats, Flow, Height, Imu, Uwb
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.wire import MessageCursor
from ugmm_ros.settings.inputs import InputSettings

LOG_TYPES = ("crazyflie_interfaces/msg/LogDataGeneric", "crazyflie_driver/msg/GenericLogData")
IMU_VARIABLES = ("acc.x", "acc.y", "acc.z", "gyro.x", "gyro.y", "gyro.z")
FLOW_VARIABLES = ("motion.deltaX", "motion.deltaY")
HEIGHT_VARIABLE, BAROMETER_VARIABLE = "range.zrange", "baro.asl"

_G_M_S2 = 9.81  # the firmware's
_FLOW_COUNTS = 4.88  # in 10 ms at 1 rad/s, by the firmware's model
_UWB_VARIABLE = re.compile(
    r"tdoa2\.d(?P<a>\d{1,3})-(?P<b>\d{1,3})|ranging\.distance(?P<id>\d{1,3})"
)
_OTHER_VARIABLE = re.compile(
    r"(?!tdoa|ranging)\w+\.\S+|tdoa2\.(?!d\d)\S+|ranging\.(?!d)\S+|(tdoa3|tdoaengine)\.\S+"
)
_Rows = TypeVar("_Rows", Imu, Uwb)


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


def log_variables_by_topic(settings: InputSettings) -> dict[str, str]:
    """Each of `input.uwb_topics` with its entry of `input.log_variables`, or "" if it has none."""
    entries = [entry for entry in settings.log_variables if not _is_imu_block(entry)]
    if any(entries[len(settings.uwb_topics) :]):
        raise InputError(
            "parameter input.log_variables has more entries than input.uwb_topics; "
            "give one entry for each topic, with its variables separated by spaces"
        )
    if len(entries) < len(settings.log_variables) and not settings.imu_topic:
        raise InputError(
            "parameter input.log_variables has an entry for an IMU; "
            "name that topic with --imu-topic (input.imu_topic), not as a UWB topic"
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


class ImuLogDecoder(_LogDecoder[Imu]):
    """Its variables are the entry of `input.log_variables` that lists `IMU_VARIABLES`."""

    kind = Imu

    def __init__(self, type_name: str, ros1: bool, settings: InputSettings) -> None:
        entries = list(filter(_is_imu_block, settings.log_variables))
        if len(entries) != 1:
            raise InputError(
                f"{type_name} carries no variable names; give those of input.imu_topic once, in "
                f'their order, as --log-variables "{" ".join(IMU_VARIABLES)}" (input.log_variables)'
            )
        variables = _split(entries[0].lower())
        super().__init__(type_name, ros1, len(variables))
        self._columns = [variables.index(name) for name in IMU_VARIABLES]

    def rows(self, t: Floats, received: Floats, blocks: Floats) -> Imu:
        values = blocks[:, self._columns]
        return crazyflie_imu(t, received, values[:, 3:], values[:, :3])


def _split(entry: str) -> list[str]:
    return entry.replace(",", " ").split()


def _is_imu_block(entry: str) -> bool:
    variables = _split(entry.lower())
    return set(IMU_VARIABLES) <= set(variables) and not any(map(_UWB_VARIABLE.fullmatch, variables))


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
