"""The decoder for a topic. Live topics and bags share these.

For each sensor there are the types that it can have, to test with `has_type`, and a function that
gives the decoder or raises `InputError`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Uwb
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.aids import (
    FLOW_TYPE,
    HEIGHT_TYPE,
    PRESSURE_TYPE,
    FlowDecoder,
    HeightDecoder,
    PressureDecoder,
)
from ugmm_ros.recordings.messages.crazyflie import (
    LOG_TYPES,
    AidLogDecoder,
    UwbLogDecoder,
    log_variables_by_topic,
)
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.imu import IMU_TYPE, PX4_IMU_TYPE, ImuDecoder, Px4ImuDecoder
from ugmm_ros.recordings.messages.mappings import has_type, mapping_of, mappings
from ugmm_ros.recordings.messages.odometry import (
    BARE_POSE_TYPES,
    ODOMETRY_TYPE,
    PX4_ODOMETRY_TYPE,
    CrazyflieOdometryDecoder,
    OdometryDecoder,
    Px4OdometryDecoder,
)
from ugmm_ros.recordings.messages.uwb import MappedDecoder
from ugmm_ros.settings.inputs import InputSettings

__all__ = [
    "AID_DECODERS",
    "LOG_TYPES",
    "ODOMETRY_TYPE",
    "POSE_TYPES",
    "Decoder",
    "OdometryDecoder",
    "aid_decoder",
    "aid_types",
    "has_type",
    "log_variables_by_topic",
    "odometry_decoder",
    "uwb_decoder",
    "uwb_types",
]

POSE_TYPES = (ODOMETRY_TYPE, *BARE_POSE_TYPES, PX4_ODOMETRY_TYPE)
AID_DECODERS: dict[str, dict[str, type[Decoder[Any]]]] = {
    "imu": {IMU_TYPE: ImuDecoder, PX4_IMU_TYPE: Px4ImuDecoder},
    "flow": {FLOW_TYPE: FlowDecoder},
    "height": {HEIGHT_TYPE: HeightDecoder},
    "barometer": {PRESSURE_TYPE: PressureDecoder},
}
"""The streams that a robot may have beside UWB and odometry, each by type, the preferred first."""


def uwb_types(inputs: InputSettings) -> tuple[str, ...]:
    """Refuses a faulty `input.uwb_mappings`."""
    return (*[name for each in mappings(inputs.uwb_mappings) for name in each.types], *LOG_TYPES)


def uwb_decoder(topic: Topic, inputs: InputSettings, log_variables: str = "") -> Decoder[Uwb]:
    """A topic of `LOG_TYPES` needs the names of its variables."""
    if mapping := mapping_of(topic.type, inputs.uwb_mappings):
        return MappedDecoder(mapping, topic.name, topic.encoding == "ros1")
    if topic.type in LOG_TYPES:
        return UwbLogDecoder(topic.type, topic.encoding == "ros1", log_variables)
    raise InputError(f"{topic.type} is no known UWB message; describe it in input.uwb_mappings")


def aid_types(stream: str) -> tuple[str, ...]:
    return (*AID_DECODERS[stream], *LOG_TYPES)


def aid_decoder(stream: str, topic: Topic, inputs: InputSettings) -> Decoder[Any]:
    """For a topic of `aid_types`."""
    if topic.type in LOG_TYPES:
        return AidLogDecoder(topic.type, topic.encoding == "ros1", stream, inputs.log_variables)
    return AID_DECODERS[stream][topic.type](topic.encoding == "ros1")


def odometry_decoder(topic: Topic, others: Iterable[Topic] = ()) -> OdometryDecoder:
    """For a topic of `POSE_TYPES`. The topics beside it tell whether it is crazyswarm2's."""
    robot, _, name = topic.name.rpartition("/")
    kind = Px4OdometryDecoder if topic.type == PX4_ODOMETRY_TYPE else OdometryDecoder
    if (name, topic.type) == ("odom", ODOMETRY_TYPE) and any(
        other.type.startswith("crazyflie_interfaces/") and other.name.rpartition("/")[0] == robot
        for other in others
        if robot
    ):
        kind = CrazyflieOdometryDecoder
    return kind(topic.type, topic.encoding == "ros1")
