"""Small bags, serialized and stored by `rosbags`, so that they owe nothing to our own writer."""

from functools import cache

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ugmm_ros import Barometer, Flow, Height

ODOMETRY = "nav_msgs/msg/Odometry"
POSE = "geometry_msgs/msg/PoseStamped"
TDOA = "cf_msgs/msg/Tdoa"
TWR = "cf_msgs/msg/Twr"
LOG = "crazyflie_interfaces/msg/LogDataGeneric"
OLD_LOG = "old_interfaces/msg/LogDataGeneric"
ROS1_LOG = "crazyflie_driver/msg/GenericLogData"
START_S = 1_700_000_000

_FIELDS_AFTER_HEADER = {
    TDOA: "int32 ida\nint32 idb\nfloat32 data",
    TWR: "int32 id\nfloat32 data",
    LOG: "uint32 timestamp\nfloat32[] values",
    OLD_LOG: "uint32 timestamp\nfloat64[] values",
    ROS1_LOG: "float64[] values",
    "ugmm_ros/msg/Tdoa": "int32 id_a\nint32 id_b\nfloat64 tdoa",
    "ugmm_ros/msg/Range": "int32 id\nfloat64 range",
}


@cache
def store(ros1=False):
    types = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for name, fields in _FIELDS_AFTER_HEADER.items():
        types.register(get_types_from_msg(f"std_msgs/Header header\n{fields}", name))
    return types


@cache
def register(type_name, fields, ros1=False):
    """Make a type known by its fields, separated by semicolons."""
    text = "\n".join(field.strip() for field in fields.split(";"))
    store(ros1).register(get_types_from_msg(text, type_name))


def serialized(type_name, t, ros1=False, little_endian=True, **values):
    """A message with these leaf fields set wherever they occur, and the rest zero.

    A dict sets those of one inner message, and a list of dicts those of each in a list.
    """
    types = store(ros1)

    values |= {"sec": int(t), "nanosec": round(t % 1 * 1e9)}

    def build(name, values=values):
        fields = {}
        for field, (kind, detail) in types.fielddefs[name][1]:
            given = values.get(field)
            if kind == Nodetype.NAME:
                fields[field] = build(detail, given if isinstance(given, dict) else values)
            elif kind == Nodetype.BASE:
                fields[field] = values.get(field, "" if detail[0] == "string" else 0)
            elif detail[0][0] == Nodetype.NAME:
                fields[field] = [build(detail[0][1], item) for item in given or []]
            elif detail[0][1][0] == "string":
                fields[field] = given or []
            else:
                fields[field] = np.array(values.get(field, [0] * detail[1]), detail[0][1][0])
        return types.types[name](**fields)

    if ros1:
        return bytes(types.serialize_ros1(build(type_name), type_name))
    return bytes(types.serialize_cdr(build(type_name), type_name, little_endian=little_endian))


@cache
def flight(count=400, ros1=False):
    """(topic, type, log time, bytes) at 100 Hz. Odometry i has x = i, and TDOA i is i / 4."""
    frames = {"frame_id": "odom_frame", "child_frame_id": "camera"}
    messages = []
    for i in range(count):
        t = START_S + i / 100
        pose = serialized(ODOMETRY, t, ros1, x=i, y=np.sin(i), w=1, **frames)
        tdoa = serialized(TDOA, t, ros1, ida=i % 8, idb=(i + 1) % 8, data=i / 4)
        messages += [("/odom", ODOMETRY, t + 0.002, pose), ("/tdoa", TDOA, t + 0.004, tdoa)]
    return tuple(messages)


def steady_aids(t):
    """Each aid with values that tell its axes and its units apart."""
    ones = np.ones(len(t))
    return {
        "flow": Flow(t, t, np.outer(ones, (0.5, -0.25))),
        "height": Height(t, t, 1.25 * ones),
        "barometer": Barometer(t, t, 988.5 * ones),
    }


def assert_steady(streams):
    for name, rows in streams.items():
        *_, values = vars(rows).values()
        *_, expected = vars(steady_aids(rows.t)[name]).values()
        assert len(rows) and np.allclose(values, expected, rtol=1e-4), name


def write_ros2(folder, messages, storage="mcap", compression=None):
    """Returns the file inside the folder."""
    writer = rosbag2.Writer(
        folder, version=9, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
    )
    if compression:
        mode = rosbag2.CompressionMode[compression.upper()]
        writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    _write(writer, messages, store(False))
    return next(path for path in folder.iterdir() if path.name != "metadata.yaml")


def write_ros1(path, messages, compression=None, chunk_bytes=150_000):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = chunk_bytes
    if compression:
        writer.set_compression(writer.CompressionFormat[compression.upper()])
    _write(writer, messages, store(True))
    return path


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])


def _write(writer, messages, types):
    connections = {}
    with writer:
        for topic, type_name, log_time, raw in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, type_name, typestore=types)
            if raw is not None:  # None leaves the topic empty
                writer.write(connections[topic], round(log_time * 1e6) * 1000, raw)
