"""Choosing the topics of the IMU, the flow, the height and the barometer, in a bag or live.

Each topic that could be one of these and is not taken gets a note that says why.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import STREAM_NOUNS
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.aids import FLOW_TYPE, PRESSURE_TYPE
from ugmm_ros.recordings.messages.crazyflie import LOG_TYPES, topic_setting
from ugmm_ros.recordings.messages.decoders import AID_DECODERS, aid_types
from ugmm_ros.recordings.messages.mounts import Mounts
from ugmm_ros.recordings.messages.names import looks_down, names_a_radio
from ugmm_ros.recordings.messages.topics import named_topic, printable, topic_names, topics_of_type
from ugmm_ros.settings.inputs import NO_TOPIC, InputSettings

_MAX_TILT = math.radians(15)  # of a beam from the body's -z, at which it reads 3.5% long
_NAMES = {  # of the topics that are meant, where a type has other uses too
    FLOW_TYPE: re.compile(r"(^|/)(optical_)?flow$"),
    PRESSURE_TYPE: re.compile(r"^(?!.*(diff|pitot|airspeed|water|depth)\w*$)", re.IGNORECASE),
}
_UNREAD_TYPES = {
    "flow": ("*/OpticalFlow", "*/OpticalFlowRad", "px4_msgs/msg/*OpticalFlow"),
    "height": ("px4_msgs/msg/DistanceSensor",),
    "barometer": ("px4_msgs/msg/SensorBaro", "px4_msgs/msg/VehicleAirData"),
}


def candidates(
    stream: str, topics: Counter[Topic], inputs: InputSettings, uwb: Collection[Topic]
) -> list[Topic]:
    """The topics to listen to. Only a height may have several, for `downward` to choose among."""
    if name := topic_setting(stream, inputs):
        return [] if name == NO_TOPIC else [named_topic(topics, name, aid_types(stream))]
    found = of_stream(stream, topics, uwb)
    if len(found) > 1 and stream != "height":
        raise InputError(_several(stream, found))
    return found


def of_stream(stream: str, topics: Counter[Topic], uwb: Collection[Topic] = ()) -> list[Topic]:
    """Those that hold this stream, going by the first of its types that any has."""
    for type_name in AID_DECODERS[stream]:
        found = [topic for topic in topics_of_type(topics, [type_name]) if topic not in uwb]
        if pattern := _NAMES.get(type_name):
            found = [topic for topic in found if pattern.search(topic.name)]
        if found:
            return found
    return []


def downward(frames: Mapping[str, str], mounts: Mounts) -> tuple[str, list[str]]:
    """Of ranging sensors' topics with these frame ids: the one that looks down, and notes.

    tf decides, and else the names. Of a lone sensor that neither tells about, the estimator does.
    """
    looks = {name: _looks_down(name, frame, mounts) for name, frame in frames.items()}
    found = [name for name in looks if looks[name] or (looks[name] is None and len(looks) == 1)]
    if len(found) > 1:
        return "", [f"no height sensor is used, since {_several('height', found)}"]
    others = [name for name in looks if name not in found]
    cause = "neither tf nor the name shows a sensor that looks down"
    cure = "" if found else "; if one does, name it with --height-topic (input.height_topic)"
    return "".join(found), [left_out(others, cause + cure)] if others else []


def passed_over(
    stream: str, topics: Counter[Topic], inputs: InputSettings, taken: Collection[Topic]
) -> list[str]:
    """Notes on this stream's topics that the settings rule out, or whose type is not read."""
    notes = []
    rest = [topic for topic in of_stream(stream, topics, taken) if topic not in taken]
    if rest and (name := topic_setting(stream, inputs)):
        notes.append(left_out(rest, f"input.{stream}_topic is {name}"))
    if unread := topics_of_type(topics, _UNREAD_TYPES.get(stream, ())):
        own = next(iter(AID_DECODERS[stream]))
        notes.append(left_out(unread, f"{unread[0].type} is not read; publish it as {own}"))
    return notes


def unnamed_logs(topics: Counter[Topic], taken: Collection[Topic]) -> list[str]:
    logs = [topic for topic in topics_of_type(topics, LOG_TYPES) if topic not in taken]
    cause = "no topic setting and input.log_variables say what it holds"
    return [left_out(logs, cause)] if logs else []


def left_out(topics: Sequence[Topic | str], cause: str) -> str:
    verb = "are" if len(topics) > 1 else "is"
    return printable(f"{topic_names(topics)} {verb} not used, since {cause}")


def _looks_down(name: str, frame: str, mounts: Mounts) -> bool | None:
    if (beam := mounts.beam(frame)) is not None:
        return bool(-beam[2] > math.cos(_MAX_TILT))
    by_name = looks_down(name, frame)
    return False if by_name is None and names_a_radio(name, frame) else by_name


def _several(stream: str, found: Sequence[Topic | str]) -> str:
    noun = "an IMU" if stream == "imu" else f"the {STREAM_NOUNS[stream]}"
    return (
        f"several topics hold {noun} ({topic_names(found)}); "
        f"choose one with --{stream}-topic (input.{stream}_topic)"
    )
