"""Writing ROS 2 bags as bare mcap files: a recording's sensors, or a solution to look at."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ugmm_ros.measurements import (
    NO_ANCHOR,
    NO_TAG,
    Anchors,
    Floats,
    Height,
    Imu,
    Odometry,
    Recording,
    Uwb,
)
from ugmm_ros.recordings.atomic import replacing
from ugmm_ros.recordings.bags.mcap_writer import write_mcap
from ugmm_ros.recordings.messages.aids import FLOW_TYPE, HEIGHT_TYPE, PRESSURE_TYPE, pressure_at
from ugmm_ros.recordings.messages.decoders import ODOMETRY_TYPE
from ugmm_ros.recordings.messages.wire import serialize
from ugmm_ros.recordings.text_files.text import PathLike
from ugmm_ros.results import Solution, Status, Trajectory

_Stream: TypeAlias = tuple[str, Floats, Iterable[bytes]]
"""A topic's type, its log times in seconds, and its messages."""

_MAX_PATH_POSES = 5000
_MIN_REPEAT_PERIOD_S = 5.0
_MAX_REPEATS = 50
_POINTING_UP = (0.0, -math.sqrt(0.5), 0.0, math.sqrt(0.5))


def sensor_streams(recording: Recording) -> dict[str, _Stream]:
    """By topic, as `read_recording` reads them back."""
    uwb, odometry, imu = recording.uwb, recording.odometry, recording.imu
    tdoa, ranges = uwb[uwb.id_a != NO_ANCHOR], uwb[uwb.id_a == NO_ANCHOR]
    tagged, ranges = ranges[ranges.tag != NO_TAG], ranges[ranges.tag == NO_TAG]
    flow, height, barometer = recording.flow, recording.height, recording.barometer
    frames = recording.odom_frame, recording.body_frame
    return {
        "/odom": (ODOMETRY_TYPE, odometry.received, _odometry(odometry, *frames)),
        "/tdoa": ("ugmm_ros/msg/Tdoa", tdoa.received, _uwb(tdoa, tdoa.id_a, tdoa.id_b)),
        "/range": ("ugmm_ros/msg/Range", ranges.received, _uwb(ranges, ranges.id_b)),
        "/uwb/range": ("uwb_msgs/msg/RangeStamped", tagged.received, _tagged_ranges(tagged)),
        "/imu": ("sensor_msgs/msg/Imu", imu.received, _imu(imu, recording.body_frame)),
        "/optical_flow": (FLOW_TYPE, flow.received, _floats(flow.t, flow.rate)),
        "/height": (HEIGHT_TYPE, height.received, _heights(height)),
        "/pressure": (
            PRESSURE_TYPE,
            barometer.received,
            _floats(barometer.t, pressure_at(barometer.altitude)),
        ),
    }


def write_recording(path: PathLike, recording: Recording, truth: Trajectory | None = None) -> None:
    """A bag that `read_recording` reads back, with a topic for each stream that has data."""
    streams = sensor_streams(recording)
    if truth is not None:
        poses = (serialize(stamp, "map", pose) for stamp, pose in _stamped_poses(truth))
        streams["/truth"] = "geometry_msgs/msg/PoseStamped", truth.t, poses
    _write(path, streams)


def write_solution(path: PathLike, solution: Solution, world_frame: str) -> None:
    """Standard messages only, so that RViz and Foxglove need nothing of ours to play it."""
    track = solution.trajectory
    poses = (
        serialize(stamp, world_frame, pose, covariance)
        for (stamp, pose), covariance in zip(_stamped_poses(track), track.covariance, strict=True)
    )
    # A frame of its own, since the robot's body frame already has a parent in the recording.
    transforms = (
        serialize(_count(1), stamp, world_frame, "ugmm_pose", pose)
        for stamp, pose in _stamped_poses(track)
    )
    changes = track[np.diff(track.status, prepend=-1) != 0]
    labels = (serialize(Status(status).label) for status in changes.status)
    streams: dict[str, _Stream] = {
        "/ugmm/pose": ("geometry_msgs/msg/PoseWithCovarianceStamped", track.t, poses),
        "/tf": ("tf2_msgs/msg/TFMessage", track.t, transforms),
        "/ugmm/status": ("std_msgs/msg/String", changes.t, labels),
    }
    if len(track):
        # What does not change is repeated, for a viewer that starts late or seeks.
        periods = (track.t[-1] - track.t[0]) / _MIN_REPEAT_PERIOD_S
        rows = np.linspace(0, len(track), int(min(periods, _MAX_REPEATS - 1)) + 1, endpoint=False)
        times = track.t[rows.astype(int)]
        anchors = _anchor_poses(solution.noise_model.anchors, track, world_frame)
        streams["/ugmm/anchors"] = "geometry_msgs/msg/PoseArray", times, [anchors] * len(times)
        for name, shown in (("path", track), ("dead_reckoning", solution.dead_reckoning)):
            if shown is not None and len(shown):
                message = _path(shown, world_frame)
                streams[f"/ugmm/{name}"] = "nav_msgs/msg/Path", times, [message] * len(times)
    _write(path, streams)


def _write(path: PathLike, streams: Mapping[str, _Stream]) -> None:
    types: dict[str, str] = {}
    timelines = []
    for topic, (type_name, times, messages) in streams.items():
        if len(times):
            types[topic] = type_name
            log_times = (_stamps(np.maximum(times, 0)) @ np.array([10**9, 1])).tolist()
            timelines.append(zip(log_times, [len(types)] * len(times), messages, strict=True))
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_mcap(file, types, heapq.merge(*timelines, key=itemgetter(0)))


def _stamps(t: Floats) -> NDArray[np.int32]:
    """Seconds and nanoseconds. A time that a ROS stamp cannot hold becomes zero, for unknown."""
    t = np.where(np.abs(t) < 2**31 - 1, t, 0.0)
    seconds = np.floor(t)
    nanoseconds = np.minimum(np.round((t - seconds) * 1e9), 1e9 - 1)
    return np.column_stack([seconds, nanoseconds]).astype("<i4")


def _count(length: int) -> NDArray[np.uint32]:
    return np.array(length, "<u4")


def _stamped_poses(rows: Trajectory | Odometry) -> Iterator[tuple[NDArray[np.int32], Floats]]:
    poses = np.column_stack([rows.position, rows.quaternion]).astype("<f8")
    return zip(_stamps(rows.t), poses, strict=True)


def _odometry(rows: Odometry, odom_frame: str, body_frame: str) -> Iterator[bytes]:
    rest = np.zeros(78)  # the pose's covariance, the twist, and its covariance
    for row, (stamp, pose) in enumerate(_stamped_poses(rows)):
        rest[:36:7], rest[42::7] = rows.pose_variance[row], rows.twist_variance[row]
        rest[36:42] = rows.twist[row]
        yield serialize(stamp, odom_frame, body_frame, pose, rest)


def _uwb(rows: Uwb, *id_columns: NDArray[np.int64]) -> Iterator[bytes]:
    ids, values = np.column_stack(id_columns).astype("<i4"), rows.value.astype("<f8")[:, None]
    for stamp, own_ids, value in zip(_stamps(rows.t), ids, values, strict=True):
        yield serialize(stamp, "", own_ids, value)


def _tagged_ranges(rows: Uwb) -> Iterator[bytes]:
    ids, values = np.column_stack([rows.tag, rows.id_b]).astype("<u8"), rows.value.astype("<f4")
    for stamp, value, own_ids in zip(_stamps(rows.t), values[:, None], ids, strict=True):
        yield serialize(stamp, "", value, own_ids)


def _imu(rows: Imu, body_frame: str) -> Iterator[bytes]:
    numbers = np.zeros(37)  # the orientation, the rate and the force, each with a covariance
    numbers[3:5] = 1, -1  # a covariance that begins with -1 says that there is no orientation
    for stamp, rate, force in zip(_stamps(rows.t), rows.rate, rows.force, strict=True):
        numbers[13:16], numbers[25:28] = rate, force
        yield serialize(stamp, body_frame, numbers)


def _floats(t: Floats, values: Floats) -> Iterator[bytes]:
    """A header, these values and a zero, which is a vector's z or an unknown variance."""
    numbers = np.column_stack([values, np.zeros(len(t))]).astype("<f8")
    for stamp, own in zip(_stamps(t), numbers, strict=True):
        yield serialize(stamp, "", own)


def _heights(rows: Height) -> Iterator[bytes]:
    # The field of view, the limits, the range, and the variance that Jazzy's type ends with.
    infrared, numbers = np.ones(1, "<u1"), np.array([0, 0, np.inf, 0, 0], "<f4")
    for stamp, distance in zip(_stamps(rows.t), rows.distance, strict=True):
        numbers[3] = distance
        yield serialize(stamp, "", infrared, numbers)


def _path(track: Trajectory, frame: str) -> bytes:
    shown = track[:: math.ceil(len(track) / _MAX_PATH_POSES)]
    poses = [field for stamp, pose in _stamped_poses(shown) for field in (stamp, frame, pose)]
    return serialize(_stamps(track.t[:1]), frame, _count(len(shown)), *poses)


def _anchor_poses(anchors: Anchors, track: Trajectory, frame: str) -> bytes:
    poses = np.column_stack([anchors.positions, np.tile(_POINTING_UP, (len(anchors), 1))])
    return serialize(_stamps(track.t[:1]), frame, _count(len(anchors)), poses)
