"""What PX4, MAVROS and crazyswarm2 are sent, over real DDS, in the types of their definitions."""

import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from motion_capture_tracking_interfaces.msg import NamedPoseArray
from nav_msgs.msg import Odometry
from poses import UNKNOWN_YAW, estimate, stream
from px4_msgs.msg import VehicleOdometry
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, ReliabilityPolicy
from ros_helpers import SPEED, Localizer, bare_node, connect, from_true_start, pose_output
from scipy.spatial.transform import Rotation
from std_srvs.srv import Trigger

from ugmm_ros.results import Status
from ugmm_ros.ros import messages
from ugmm_ros.simulation.flight import simulate_flight

PX4 = "/fmu/in/vehicle_visual_odometry"
VISION_POSE, MAVROS_ODOMETRY = "/mavros/vision_pose/pose_cov", "/mavros/odometry/out"
AS_PX4_SUBSCRIBES = QoSProfile(depth=10_000, reliability=ReliabilityPolicy.BEST_EFFORT)
AS_CRAZYSWARM_SUBSCRIBES = QoSProfile(
    depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT, deadline=Duration(nanoseconds=10**7)
)


def sent(ros, kind, topic, parameters, estimates, *remaps):
    heard = ros.record(
        kind, topic, {PX4: AS_PX4_SUBSCRIBES, "/poses": AS_CRAZYSWARM_SUBSCRIBES}.get(topic, 1000)
    )
    with bare_node(parameters, *remaps) as node:
        output = pose_output(node)
        connect(ros, node, topic)
        for each in estimates() if callable(estimates) else estimates:
            output.give(each)
            ros.spin(0.005)
        ros.spin(0.3)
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
    (message,) = to_px4(ros, lambda: [estimate(time.time() - s, **state) for s in (1.5, 0.05)])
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
    jumps = [estimate(6.0 + k / 8, resets=resets) for k, resets in enumerate((0, 0, 1, 255, 256))]
    heard = to_px4(ros, [estimate(5.0), *jumps])
    assert [message.reset_counter for message in heard] == [0, 0, 1, 255, 0]
    assert all(message.timestamp_sample == message.timestamp > 1e15 for message in heard)
    assert np.isnan(heard[0].velocity).all()  # the odometry gave none


@pytest.mark.parametrize(("frame", "number", "count"), [("frd", 2, 2), ("ned", 1, 6)])
def test_px4_gets_a_position_without_yaw_only_if_it_can_place_it(ros, frame, number, count):
    no_yaw = {"status": Status.UWB_ONLY, "yaw_sigma": UNKNOWN_YAW}
    estimates = stream(0, 1.5, **no_yaw) + stream(1.5, 2) + stream(2, 2.5, **no_yaw)
    heard = to_px4(ros, estimates + stream(2.5, 3, status=Status.LOST), frame)
    assert len(heard) == count and sum(np.isfinite(m.q).all() for m in heard) == 2
    assert all(np.isfinite(m.position).all() and m.pose_frame == number for m in heard)


def test_mavros_is_told_of_a_jump_by_a_pause_and_gets_a_tilt_that_spares_the_height(ros):
    unknown = {"status": Status.UWB_ONLY, "covariance": np.diag([0.01] * 3 + [3.29] * 3)}
    unknown["quaternion"] = Rotation.from_euler("ZYX", [1.0, 0.3, 0.2]).as_quat()
    estimates = stream(0, 1.5, **unknown) + stream(1.5, 3, resets=1, **unknown)
    parameters = {"output.mavros_topic": VISION_POSE}
    heard = sent(ros, PoseWithCovarianceStamped, VISION_POSE, parameters, estimates)
    assert stamps(heard) == [1.0, 1.25, 2.5, 2.75]
    assert np.allclose(heard[0].pose.covariance[::7], [0.01] * 5 + [3.29])
    assert np.allclose(messages.pose_values(heard[0].pose.pose)[3:5], 0)


@pytest.mark.parametrize("remapped", [False, True])
def test_mavros_odometry_has_its_frames_and_always_a_yaw(ros, remapped):
    no_yaw = {"status": Status.UWB_ONLY, "yaw_sigma": UNKNOWN_YAW}
    estimates = stream(0, 1.5, **no_yaw) + stream(1.5, 2) + stream(2, 4, **no_yaw)
    parameters = {} if remapped else {"output.mavros_topic": MAVROS_ODOMETRY}
    remaps = [f"~/odometry:={MAVROS_ODOMETRY}"] if remapped else []
    heard = sent(ros, Odometry, MAVROS_ODOMETRY, parameters, estimates, *remaps)
    assert stamps(heard) == [1.5, 1.75]
    assert {(m.header.frame_id, m.child_frame_id) for m in heard} == {("map", "base_link")}


def test_crazyswarm_gets_the_position_under_the_robots_name_with_the_deadline_it_asks_for(ros):
    estimates = stream(0, 1.5, position=np.array([1.0, 2.0, 3.0])) + stream(
        1.5, 2, bound_xy=2, bound_z=0
    )
    heard = sent(ros, NamedPoseArray, "/poses", {"output.crazyflie": "cf231"}, estimates)
    assert stamps(heard) == [1.0, 1.25]
    ((name, pose),) = [(each.name, messages.pose_values(each.pose)) for each in heard[0].poses]
    assert name == "cf231" and pose[:3].tolist() == [1, 2, 3] and np.isnan(pose[3:]).all()


def test_px4_follows_a_flight_and_learns_of_a_reset(ros):
    flight = simulate_flight(duration_s=120)
    heard = ros.record(VehicleOdometry, PX4, AS_PX4_SUBSCRIBES)
    Localizer(ros, flight, from_true_start(flight) | {"output.px4_topic": PX4})
    ros.start("player", {"player": {"duration_s": 120.0, "speed": SPEED}})
    ros.wait(lambda: heard and heard[-1].timestamp_sample * 1e-6 > flight.truth.t[0] + 10)

    truth, moving = flight.truth, heard[-150:]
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
    assert np.mean(np.linalg.norm(turned - velocity, axis=1) < 0.15) > 0.5

    before = heard[-1].reset_counter
    assert ros.call(Trigger, "/localizer/reset").success
    ros.wait(lambda: heard[-1].reset_counter != before)
    assert np.isfinite(heard[-1].position).all()
