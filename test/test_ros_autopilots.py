"""What PX4 and MAVROS are sent, over real DDS, in the types of their definitions."""

import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from px4_msgs.msg import VehicleOdometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from ros_helpers import Localizer, bare_node, connect, estimate, from_true_start, play_with_player
from scipy.spatial.transform import Rotation
from std_srvs.srv import Trigger

from ugmm_ros.results import Status
from ugmm_ros.ros import messages
from ugmm_ros.ros.pose_output import PoseOutput
from ugmm_ros.simulation.flight import simulate_flight

PX4 = "/fmu/in/vehicle_visual_odometry"
VISION_POSE, MAVROS_ODOMETRY = "/mavros/vision_pose/pose_cov", "/mavros/odometry/out"
AS_PX4_SUBSCRIBES = QoSProfile(depth=10_000, reliability=ReliabilityPolicy.BEST_EFFORT)
UNKNOWN_YAW = 1.8


def sent(ros, kind, topic, parameters, estimates, *remaps):
    heard = ros.record(kind, topic, AS_PX4_SUBSCRIBES if topic == PX4 else 1000)
    with bare_node(parameters, *remaps) as node:
        output = PoseOutput(node)
        connect(ros, node, topic)
        for each in estimates() if callable(estimates) else estimates:
            output.publish(each, "odom_frame", "camera_pose_frame")
            ros.spin(0.01)
        ros.spin(0.5)
    return heard


def to_px4(ros, estimates, frame="frd"):
    parameters = {"output.px4_topic": PX4, "output.px4_frame": frame}
    return sent(ros, VehicleOdometry, PX4, parameters, estimates)


def heading_pitch_roll(message):
    return Rotation.from_quat(np.roll(message.q, -1)).as_euler("ZYX", degrees=True)


def stamps(heard):
    return [round(messages.seconds(message.header.stamp), 2) for message in heard]


def test_a_known_motion_arrives_with_px4s_signs(ros):
    # Facing 30 degrees left of east, nose 10 down, left side 20 up; moving forward, left and up.
    attitude = Rotation.from_euler("ZYX", [30, 10, 20], degrees=True)
    covariance = np.diag([0.01, 0.02, 0.03, 0, 0, 0])
    covariance[3:, 3:] = attitude.as_matrix() @ np.diag([1e-3, 2e-3, 3e-3]) @ attitude.as_matrix().T
    state = {
        "position": np.array([1.0, 2.0, 3.0]),
        "quaternion": attitude.as_quat(),
        "covariance": covariance,
        "twist": np.array([0.4, 0.5, 0.6, 0.1, 0.2, 0.3]),
        "twist_variance": np.array([4.0, 5.0, 6.0, 1.0, 1.0, 1.0]),
    }
    (message,) = to_px4(ros, lambda: [estimate(time.time() - 0.05, **state)])
    assert (message.pose_frame, message.velocity_frame) == (2, 3)  # FRD, and the body's FRD
    assert np.allclose(message.position, [2, 1, -3])
    assert np.allclose(heading_pitch_roll(message), [60, -10, 20], atol=1e-3)
    assert abs(np.linalg.norm(message.q) - 1) < 1e-6  # PX4 ignores one that is off by 1e-5
    assert np.allclose(message.velocity, [0.4, -0.5, -0.6])
    assert np.allclose(message.angular_velocity, [0.1, -0.2, -0.3])
    assert np.allclose(message.position_variance, [0.02, 0.01, 0.03])
    assert np.allclose(message.orientation_variance, [1e-3, 2e-3, 3e-3])
    assert np.allclose(message.velocity_variance, [4, 5, 6])
    assert message.timestamp - message.timestamp_sample >= 50_000


def test_the_reset_counter_wraps_and_a_stamp_from_another_clock_becomes_now(ros):
    heard = to_px4(ros, [estimate(5.0, resets=resets) for resets in (0, 0, 1, 255, 256)])
    assert [message.reset_counter for message in heard] == [0, 0, 1, 255, 0]
    assert all(message.timestamp_sample == message.timestamp > 1e15 for message in heard)
    assert np.isnan(heard[0].velocity).all()  # the odometry gave none


@pytest.mark.parametrize(
    ("frame", "number", "expected"), [("frd", 2, [2, 3]), ("ned", 1, [1, 2, 3])]
)
def test_px4_gets_a_position_without_yaw_only_once_it_can_place_it(ros, frame, number, expected):
    states = [
        (Status.STARTING, UNKNOWN_YAW),
        (Status.UWB_ONLY, UNKNOWN_YAW),
        (Status.TRACKING, 0.01),
        (Status.UWB_ONLY, UNKNOWN_YAW),
        (Status.LOST, 0.01),
    ]
    heard = to_px4(ros, [estimate(1.0, *each, resets=k) for k, each in enumerate(states)], frame)
    assert [message.reset_counter for message in heard] == expected
    assert [m.reset_counter for m in heard if np.isfinite(m.q).any()] == [2]
    assert all(np.isfinite(m.position).all() and m.pose_frame == number for m in heard)


def test_mavros_is_told_of_a_jump_by_a_pause_that_outlasts_px4s_fusion(ros):
    estimates = [estimate(k / 4, resets=int(k > 2)) for k in range(1, 8)]
    parameters = {"output.mavros_topic": VISION_POSE}
    heard = sent(ros, PoseWithCovarianceStamped, VISION_POSE, parameters, estimates)
    assert stamps(heard) == [0.25, 0.5, 1.25, 1.5, 1.75]


@pytest.mark.parametrize("remapped", [False, True])
def test_mavros_odometry_has_its_frames_and_never_begins_without_yaw(ros, remapped):
    no_yaw = (Status.UWB_ONLY, UNKNOWN_YAW)
    estimates = [estimate(0.1, Status.STARTING), estimate(0.2, *no_yaw), estimate(0.3)]
    estimates += [estimate(0.4, *no_yaw), estimate(0.5, Status.LOST), estimate(2.0, *no_yaw)]
    parameters = {} if remapped else {"output.mavros_topic": MAVROS_ODOMETRY}
    remaps = [f"~/odometry:={MAVROS_ODOMETRY}"] if remapped else []
    heard = sent(ros, Odometry, MAVROS_ODOMETRY, parameters, estimates, *remaps)
    assert stamps(heard) == [0.3, 0.4]
    assert {(m.header.frame_id, m.child_frame_id) for m in heard} == {("map", "base_link")}


def test_finding_the_pose_again_changes_px4s_reset_counter(ros):
    flight = simulate_flight(duration_s=120)
    heard = ros.record(VehicleOdometry, PX4, AS_PX4_SUBSCRIBES)
    Localizer(ros, flight, from_true_start(flight) | {"output.px4_topic": PX4})
    ros.start("player", {"player": {"duration_s": 120.0, "speed": 2.0}})
    ros.wait(lambda: len(heard) > 300)
    (before,) = {message.reset_counter for message in heard[-100:]}
    assert ros.call(Trigger, "/localizer/reset").success
    ros.wait(lambda: heard[-1].reset_counter != before)
    assert np.isfinite(heard[-1].position).all()


def test_px4_follows_a_flight(ros):
    flight = simulate_flight(duration_s=15)
    heard = ros.record(VehicleOdometry, PX4, AS_PX4_SUBSCRIBES)
    Localizer(ros, flight, from_true_start(flight) | {"output.px4_topic": PX4})
    play_with_player(ros, {"player.duration_s": 15.0})

    truth, moving = flight.truth, heard[-250:-25]
    rows = np.searchsorted(truth.t, [m.timestamp_sample * 1e-6 - 1e-4 for m in moving])
    east, north, up = truth.position[rows].T
    north_east_down = np.column_stack([north, east, -up])
    assert np.ptp(north_east_down, axis=0).max() > 1
    assert np.abs([m.position for m in moving] - north_east_down).max() < 0.4
    yaw = Rotation.from_quat(truth.quaternion[rows]).as_euler("ZYX", degrees=True)[:, 0]
    headings = np.array([heading_pitch_roll(m)[0] for m in moving])
    assert np.cos(np.radians(headings - (90 - yaw))).min() > 0.99
    velocity = np.gradient(north_east_down, truth.t[rows], axis=0)
    turned = [Rotation.from_quat(np.roll(m.q, -1)).apply(m.velocity) for m in moving]
    assert np.median(np.linalg.norm(turned - velocity, axis=1)) < 0.15
