"""The decoder for a topic. Live topics and bags share these.

For each sensor there are the types that it can have, to test with `has_type`, and a function that
gives the decoder or raises `InputError`.
"""

from __future__ import annotations

from collections.abc import Iterable

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Imu, Uwb
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.crazyflie import (
    LOG_TYPES,
    ImuLogDecoder,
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
    "IMU_TYPES",
    "LOG_TYPES",
    "ODOMETRY_TYPE",
    "POSE_TYPES",
    "Decoder",
    "OdometryDecoder",
    "has_type",
    "imu_decoder",
    "log_variables_by_topic",
    "odometry_decoder",
    "uwb_decoder",
    "uwb_types",
]

POSE_TYPES = (ODOMETRY_TYPE, *BARE_POSE_TYPES, PX4_ODOMETRY_TYPE)
IMU_TYPES = (IMU_TYPE, PX4_IMU_TYPE, *LOG_TYPES)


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


def imu_decoder(topic: Topic, inputs: InputSettings) -> Decoder[Imu]:
    """For a topic of `IMU_TYPES`."""
    if topic.type in LOG_TYPES:
        return ImuLogDecoder(topic.type, topic.encoding == "ros1", inputs)
    return (Px4ImuDecoder if topic.type == PX4_IMU_TYPE else ImuDecoder)(topic.encoding == "ros1")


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
