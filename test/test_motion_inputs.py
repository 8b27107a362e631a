"""Which of odometry and an IMU a recording gives, in which axes and units."""

import numpy as np
import pytest
from bag_samples import LOG, ODOMETRY, START_S, TDOA, register, serialized, write_ros2
from scipy.spatial.transform import Rotation

from ugmm_ros import InputError, Settings, read_recording

pytestmark = pytest.mark.filterwarnings("error")

IMU, COMBINED = "sensor_msgs/msg/Imu", "px4_msgs/msg/SensorCombined"
VEHICLE, STATUS = "px4_msgs/msg/VehicleOdometry", "ugmm_ros/msg/Status"
FIELDS = {
    COMBINED: "uint64 timestamp; float32[3] gyro_rad; uint32 gyro_integral_dt;"
    "int32 accelerometer_timestamp_relative; float32[3] accelerometer_m_s2;"
    "uint32 accelerometer_integral_dt; uint8[4] counts",
    VEHICLE: "uint64 timestamp; uint64 timestamp_sample; uint8 pose_frame; float32[3] position;"
    "float32[4] q; uint8 velocity_frame; float32[3] velocity; float32[3] angular_velocity;"
    "float32[3] position_variance; float32[3] orientation_variance; float32[3] velocity_variance;"
    "uint8 reset_counter; int8 quality",
    STATUS: "uint8 state",
}
UWB = "/tdoa", TDOA, {"data": 1}
CF_UWB = "/cf231/ranges", LOG, {"values": [2]}
CF_INPUTS = {"uwb_topics": ["ranges"], "log_variables": ["ranging.distance0"]}
SENSED = {"angular_velocity": {"x": 1, "z": 90}, "linear_acceleration": {"y": 0.5, "z": 1}}


@pytest.fixture
def read(tmp_path_factory):
    """Reads a bag of (topic, type, fields), with these `input` settings."""
    for name, fields in FIELDS.items():
        register(name, fields)

    def run(*messages, **inputs):
        written = [
            (topic, kind, START_S + row, serialized(kind, START_S, **fields))
            for row, (topic, kind, fields) in enumerate(messages)
        ]
        settings = Settings().updated({f"input.{name}": v for name, v in inputs.items()})
        return read_recording(write_ros2(tmp_path_factory.mktemp("a") / "bag", written), settings)

    return run


def test_an_imu_is_found_by_type_and_passes_unchanged(read):
    absent = {"angular_velocity_covariance": [-1] + [0] * 8, "frame_id": "imu_link"}
    recording = read(UWB, ("/imu", IMU, SENSED | {"frame_id": "imu_link"}), ("/imu", IMU, absent))
    assert recording.imu.rate.tolist() == [[1, 0, 90]]
    assert recording.imu.force.tolist() == [[0, 0.5, 1]]
    assert (recording.imu.t[0], recording.imu.received[0]) == (START_S, START_S + 1)
    assert recording.dropped == {"imu without rate or acceleration": 1}
    assert recording.body_frame == "imu_link"


def test_odometry_and_an_imu_are_both_read_unless_they_are_declined(read):
    messages = UWB, ("/imu", IMU, SENSED), ("/odom", ODOMETRY, {})

    def lengths(**inputs):
        recording = read(*messages, **inputs)
        return len(recording.odometry), len(recording.imu), len(recording.warnings)

    assert lengths() == lengths(imu_topic="imu") == (1, 1, 0)
    assert lengths(imu_topic="none") == (1, 0, 0)
    assert lengths(odometry_topic="none") == (0, 1, 0)
    assert lengths(odometry_topic="none", imu_topic="none") == (0, 0, 0)


def test_among_several_imus_none_is_guessed(read):
    messages = UWB, ("/imu", IMU, SENSED), ("/camera/imu", IMU, {})
    recording = read(*messages)
    assert not len(recording.imu) and "/camera/imu, /imu" in recording.warnings[0]
    assert read(*messages, imu_topic="/imu").imu.rate[0, 2] == 90
    with pytest.raises(InputError, match="no topic /gyro"):
        read(*messages, imu_topic="/gyro")


def test_a_crazyflie_log_block_is_converted_in_the_order_of_its_variables(read):
    messages = CF_UWB, ("/cf231/imu", LOG, {"values": [90, 0, -180, 0, 0.5, 1]})
    variables = ["gyro.x gyro.y gyro.z acc.x acc.y acc.z", "ranging.distance0"]
    imu = read(*messages, **CF_INPUTS | {"imu_topic": "imu", "log_variables": variables}).imu
    np.testing.assert_allclose(imu.rate, [[np.pi / 2, 0, -np.pi]])
    np.testing.assert_allclose(imu.force, [[0, 4.905, 9.81]])
    with pytest.raises(InputError, match=r'--log-variables "acc\.x'):
        read(*messages, **CF_INPUTS, imu_topic="imu")
    with pytest.raises(InputError, match="--imu-topic"):
        read(*messages, uwb_topics=["imu", "ranges"], log_variables=variables)


def test_px4s_imu_turns_from_frd_to_flu(read):
    fields = {"timestamp": 2_500_000, "gyro_rad": [1, 2, 3], "accelerometer_m_s2": [4, 5, -9.75]}
    invalid = {"accelerometer_timestamp_relative": 2**31 - 1}
    imu = read(UWB, *[("/fmu/out/sensor_combined", COMBINED, f) for f in (fields, invalid)]).imu
    assert np.column_stack([imu.t, imu.rate, imu.force]).tolist() == [[2.5, 1, -2, -3, 4, -5, 9.75]]


@pytest.mark.parametrize("body_velocity", [False, True])
@pytest.mark.parametrize(
    ("frame", "ours_R_theirs"),
    [(1, [[0, 1, 0], [1, 0, 0], [0, 0, -1]]), (2, np.diag([1, -1, -1]))],
    ids=["NED", "FRD"],
)
def test_px4s_odometry_gets_z_up(read, frame, ours_R_theirs, body_velocity):
    turn = Rotation.from_euler("ZYX", [70, 20, -10], degrees=True)
    fields = {
        "timestamp": 9_000_000,
        "timestamp_sample": 2_500_000,
        "pose_frame": frame,
        "position": [1, 2, -3],
        "q": np.roll(turn.as_quat(), 1),
        "velocity_frame": 3 if body_velocity else frame,
        "velocity": [4, 5, 6] if body_velocity else turn.apply([4, 5, 6]),
        "angular_velocity": [np.nan, 8, 9],
        "position_variance": [1, 2, 3],
    }
    messages = UWB, ("/vio", VEHICLE, fields), ("/vio", VEHICLE, {"pose_frame": 0})
    assert not len(read(*messages).odometry)  # it may hold what the autopilot was fed
    recording = read(*messages, odometry_topic="vio")
    rows = recording.odometry
    assert rows.t.tolist() == [2.5] and recording.dropped == {"odometry in an unknown frame": 1}
    np.testing.assert_allclose(rows.position[0], np.dot(ours_R_theirs, [1, 2, -3]))
    expected = ours_R_theirs @ turn.as_matrix() @ np.diag([1, -1, -1])
    np.testing.assert_allclose(
        Rotation.from_quat(rows.quaternion[0]).as_matrix(), expected, 0, 1e-6
    )
    np.testing.assert_allclose(rows.twist[0], [4, -5, -6, 0, -8, -9], atol=1e-5)
    np.testing.assert_allclose(rows.pose_variance[0, :3], np.abs(ours_R_theirs) @ [1, 2, 3])


@pytest.mark.parametrize(
    ("child", "twist"), [("", [0, -1, 0, 0, 0, 90]), ("cf231", [1, 0, 0, 0, 0, np.pi / 2])]
)
def test_crazyswarms_twist_comes_in_the_body_frame_and_in_si(read, child, twist):
    fields = {
        "child_frame_id": child,
        "orientation": {"z": 0.5**0.5, "w": 0.5**0.5},
        "linear": {"x": 1},
        "angular": {"z": 90},
    }
    odometry = read(UWB, CF_UWB, ("/cf231/odom", ODOMETRY, fields)).odometry
    np.testing.assert_allclose(odometry.twist, [twist], atol=1e-12)
    other = read(UWB, CF_UWB, ("/rover/odom", ODOMETRY, fields)).odometry
    assert other.twist.tolist() == [[1, 0, 0, 0, 0, 90]]


@pytest.mark.parametrize(
    ("topic", "cause"),
    [
        ("/cf231/odom", "Crazyflie's own estimate"),
        ("/localizer/odometry", "localizer's output"),
        ("/mavros/local_position/odom", "autopilot's estimate"),
    ],
)
def test_odometry_that_already_contains_the_uwb_is_not_used(read, topic, cause):
    fed = "/mavros/vision_pose/pose_cov", "geometry_msgs/msg/PoseWithCovarianceStamped", {}
    messages = CF_UWB, ("/localizer/status", STATUS, {}), fed, (topic, ODOMETRY, {})
    recording = read(*messages, **CF_INPUTS)
    assert not len(recording.odometry) and cause in recording.warnings[0]
    beside = read(*messages, ("/camera", ODOMETRY, {"x": 5}), **CF_INPUTS)
    assert beside.odometry.position[:, 0].tolist() == [5] and not beside.warnings
    with pytest.raises(InputError, match=cause):
        read(*messages, **CF_INPUTS, odometry_topic=topic)
