"""The definitions of the messages that we write, which a bag carries for its readers.

They are spelled out because the type stores of `rosbags` take longer to load than a bag to write.
"""

from __future__ import annotations

_HEADER = "std_msgs/Header header"
_XYZ = ("float64 x", "float64 y", "float64 z")
_FIELDS = {
    "builtin_interfaces/Time": ("int32 sec", "uint32 nanosec"),
    "std_msgs/Header": ("builtin_interfaces/Time stamp", "string frame_id"),
    "std_msgs/String": ("string data",),
    "geometry_msgs/Point": _XYZ,
    "geometry_msgs/Vector3": _XYZ,
    "geometry_msgs/Vector3Stamped": (_HEADER, "geometry_msgs/Vector3 vector"),
    "geometry_msgs/Quaternion": (*_XYZ, "float64 w"),
    "geometry_msgs/Pose": ("geometry_msgs/Point position", "geometry_msgs/Quaternion orientation"),
    "geometry_msgs/PoseArray": (_HEADER, "geometry_msgs/Pose[] poses"),
    "geometry_msgs/PoseStamped": (_HEADER, "geometry_msgs/Pose pose"),
    "geometry_msgs/PoseWithCovariance": ("geometry_msgs/Pose pose", "float64[36] covariance"),
    "geometry_msgs/PoseWithCovarianceStamped": (_HEADER, "geometry_msgs/PoseWithCovariance pose"),
    "geometry_msgs/Transform": (
        "geometry_msgs/Vector3 translation",
        "geometry_msgs/Quaternion rotation",
    ),
    "geometry_msgs/TransformStamped": (
        _HEADER,
        "string child_frame_id",
        "geometry_msgs/Transform transform",
    ),
    "geometry_msgs/Twist": ("geometry_msgs/Vector3 linear", "geometry_msgs/Vector3 angular"),
    "geometry_msgs/TwistWithCovariance": ("geometry_msgs/Twist twist", "float64[36] covariance"),
    "nav_msgs/Odometry": (
        _HEADER,
        "string child_frame_id",
        "geometry_msgs/PoseWithCovariance pose",
        "geometry_msgs/TwistWithCovariance twist",
    ),
    "nav_msgs/Path": (_HEADER, "geometry_msgs/PoseStamped[] poses"),
    "sensor_msgs/FluidPressure": (_HEADER, "float64 fluid_pressure", "float64 variance"),
    "sensor_msgs/Imu": (
        _HEADER,
        "geometry_msgs/Quaternion orientation",
        "float64[9] orientation_covariance",
        "geometry_msgs/Vector3 angular_velocity",
        "float64[9] angular_velocity_covariance",
        "geometry_msgs/Vector3 linear_acceleration",
        "float64[9] linear_acceleration_covariance",
    ),
    "sensor_msgs/Range": (
        _HEADER,
        "uint8 radiation_type",
        *(f"float32 {name}" for name in ("field_of_view", "min_range", "max_range", "range")),
        "float32 variance",
    ),
    # Its leading fields: the rest are the radio's own time stamps and signal powers.
    "uwb_msgs/RangeStamped": (_HEADER, "float32 range", "uint64 from_id", "uint64 to_id"),
    "tf2_msgs/TFMessage": ("geometry_msgs/TransformStamped[] transforms",),
    "ugmm_ros/Range": (_HEADER, "int32 id", "float64 range"),
    "ugmm_ros/Tdoa": (_HEADER, "int32 id_a", "int32 id_b", "float64 tdoa"),
}


def definition(type_name: str) -> str:
    """The `ros2msg` text of a type such as `nav_msgs/msg/Path`, followed by those that it uses."""
    names = [type_name.replace("/msg/", "/")]
    for name in names:  # grows as it goes
        for field in _FIELDS[name]:
            used = field.split()[0].removesuffix("[]")
            if "/" in used and used not in names:
                names.append(used)
    own, *others = ["\n".join(_FIELDS[name]) + "\n" for name in names]
    return own + "".join(
        f"{'=' * 80}\nMSG: {name}\n{text}" for name, text in zip(names[1:], others, strict=True)
    )
