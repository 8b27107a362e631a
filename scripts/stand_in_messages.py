"""Write, into the folder given, the message packages of other projects that this ROS lacks.

tf2_msgs has no wheel, and the tests speak the types of radios and autopilots. A type is its name
and its fields, so these are interchangeable with the originals.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

HEADER = "std_msgs/Header header"
PACKAGES = {
    "tf2_msgs": {"TFMessage": ["geometry_msgs/TransformStamped[] transforms"]},
    "crazyflie_interfaces": {"LogDataGeneric": [HEADER, "uint32 timestamp", "float32[] values"]},
    "cf_msgs": {
        "Tdoa": [HEADER, "int32 ida", "int32 idb", "float32 data"],
        "Twr": [HEADER, "int32 id", "float32 data"],
    },
    "motion_capture_tracking_interfaces": {
        "NamedPose": ["string name", "geometry_msgs/Pose pose"],
        "NamedPoseArray": [HEADER, "NamedPose[] poses"],
    },
    "nlink_parser_ros2_interfaces": {
        "LinktrackNode2": [
            *("uint8 role", "uint8 id"),
            *("float32 dis", "float32 fp_rssi", "float32 rx_rssi"),
        ],
        "LinktrackNodeframe3": [
            *("uint8 role", "uint8 id", "uint32 local_time", "uint32 system_time"),
            *("float32 voltage", "LinktrackNode2[] nodes"),
        ],
    },
    "px4_msgs": {
        "SensorCombined": [
            *("uint64 timestamp", "float32[3] gyro_rad", "uint32 gyro_integral_dt"),
            *("int32 accelerometer_timestamp_relative", "float32[3] accelerometer_m_s2"),
            *("uint32 accelerometer_integral_dt", "uint8 accelerometer_clipping"),
            *("uint8 gyro_clipping", "uint8 accel_calibration_count"),
            "uint8 gyro_calibration_count",
        ],
        "VehicleOdometry": [
            *("uint64 timestamp", "uint64 timestamp_sample"),
            *("uint8 pose_frame", "float32[3] position", "float32[4] q"),
            *("uint8 velocity_frame", "float32[3] velocity", "float32[3] angular_velocity"),
            *("float32[3] position_variance", "float32[3] orientation_variance"),
            *("float32[3] velocity_variance", "uint8 reset_counter", "int8 quality"),
        ],
    },
}

MANIFEST = """<package format="3">
  <name>{package}</name>
  <version>0.0.0</version>
  <description>Stand-in messages</description>
  <maintainer email="maintainers@example.invalid">The ugmm_ros contributors</maintainer>
  <license>MIT</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

BUILD = """cmake_minimum_required(VERSION 3.16)
project({package})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
rosidl_generate_interfaces({package} {files} DEPENDENCIES geometry_msgs std_msgs)
ament_package()
"""


def write_package(folder: Path, messages: dict[str, list[str]]) -> None:
    files = {f"msg/{name}.msg": "\n".join(fields) + "\n" for name, fields in messages.items()}
    files["CMakeLists.txt"] = BUILD.format(package=folder.name, files=" ".join(files))
    files["package.xml"] = MANIFEST.format(package=folder.name)
    (folder / "msg").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        path = folder / name
        if not path.exists() or path.read_text() != text:  # a new date would cause a rebuild
            path.write_text(text)


if __name__ == "__main__":
    for package, messages in PACKAGES.items():
        if find_spec(package) is None:
            write_package(Path(sys.argv[1]) / package, messages)
