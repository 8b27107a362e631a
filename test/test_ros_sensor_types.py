"""Other projects' message types, from their generated classes over real DDS to rows."""

import numpy as np
from geometry_msgs.msg import Point32
from nav_msgs.msg import Odometry
from nlink_parser_ros2_interfaces.msg import LinktrackNode2, LinktrackNodeframe3
from px4_msgs.msg import SensorCombined
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ros_helpers import bare_node
from sensor_msgs.msg import Imu
from std_msgs.msg import Float64

from ugmm_ros.ros.sensor import Sensors

AS_PX4_PUBLISHES = QoSProfile(
    depth=10, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL
)


def discover(ros, sensors, condition):
    ros.wait(lambda: sensors.discover() or condition())


def received(ros, sensor, sent, qos=10, parameters=None):
    """The rows that the sensor of this name makes of (topic, message) pairs, found by type."""
    publishers = {topic: ros.node.create_publisher(type(each), topic, qos) for topic, each in sent}
    with bare_node(parameters or {}) as node:
        sensors = Sensors(node, wake=lambda: None)
        discover(ros, sensors, lambda: all(p.get_subscription_count() for p in publishers.values()))
        getattr(sensors, sensor).take(node.now_s())
        ros.spin(0.5)
        start = node.now_s()
        for topic, message in sent:
            publishers[topic].publish(message)
            ros.spin(0.05)
        ros.spin(0.5)
        rows = getattr(sensors, sensor).take(node.now_s())
        assert start - 0.01 < rows.received[0] and (np.diff(rows.received) >= 0).all()
    return rows


def test_a_list_of_ranges_is_read_and_its_repeat_is_not(ros):
    def frame(local_time, ranges):
        nodes = [LinktrackNode2(role=1, id=anchor, dis=value) for anchor, value in ranges.items()]
        message = LinktrackNodeframe3(role=2, id=9, local_time=local_time, nodes=nodes)
        return "/nlink_linktrack_nodeframe3", message

    first = frame(1, {0: 1.5, 4: 2.5, 7: 3.5})
    uwb = received(ros, "uwb", [first, first, frame(2, {}), frame(3, {4: 4.5})])
    assert list(zip(uwb.id_b, uwb.value, strict=True)) == [(0, 1.5), (4, 2.5), (7, 3.5), (4, 4.5)]
    assert set(uwb.tag) == {9}


def test_bare_numbers_get_their_anchors_from_their_topics_and_their_stamps_from_arrival(ros):
    ranges = [(2, 1.25), (1, 2.25), (2, 3.25), (1, 4.25)]
    sent = [(f"/dwm1001/tag/T5/to/anchor/AN{a}/distance", Float64(data=d)) for a, d in ranges]
    uwb = received(ros, "uwb", sent)
    assert list(zip(uwb.id_b, uwb.value, strict=True)) == ranges
    assert np.array_equal(uwb.t, uwb.received)


def test_px4s_imu_is_turned_to_forward_left_up(ros):
    message = SensorCombined(
        timestamp=1_700_000_000_500_000,
        gyro_rad=[0.1, 0.2, 0.3],
        accelerometer_m_s2=[1.0, 2.0, -9.8],
    )
    imu = received(ros, "imu", [("/fmu/out/sensor_combined", message)], AS_PX4_PUBLISHES)
    assert np.allclose(imu.t, 1_700_000_000.5, rtol=0, atol=1e-6)
    assert np.allclose([*imu.rate, *imu.force], [[0.1, -0.2, -0.3], [1.0, -2.0, 9.8]])


def test_the_frames_are_the_imus_only_until_there_is_odometry(ros):
    imu = ros.node.create_publisher(Imu, "/imu/data", 1)
    with bare_node({}) as node:
        sensors = Sensors(node, wake=lambda: None)
        discover(ros, sensors, imu.get_subscription_count)
        assert sensors.frames[0] is None and not sensors.odometry.problems
        odometry = ros.node.create_publisher(Odometry, "/odom", 1)
        discover(ros, sensors, odometry.get_subscription_count)
        assert sensors.frames[0] is not None and not sensors.imu.problems


def test_an_imu_does_not_stand_in_for_named_odometry(ros):
    imu = ros.node.create_publisher(Imu, "/imu/data", 1)
    with bare_node({"input.odometry_topic": "odom"}) as node:
        sensors = Sensors(node, wake=lambda: None)
        ros.wait(lambda: node.count_publishers(imu.topic_name))
        sensors.discover()
        assert not sensors.imu.inboxes and "nothing publishes /odom" in sensors.odometry.problems[0]


def test_none_leaves_the_odometry_alone_and_several_imus_are_not_guessed_among(ros):
    odometry = ros.node.create_publisher(Odometry, "/odom", 1)
    for topic in ("/imu/data", "/imu/data_raw"):
        ros.node.create_publisher(Imu, topic, 1)
    with bare_node({"input.odometry_topic": "none"}) as node:
        sensors = Sensors(node, wake=lambda: None)
        discover(
            ros, sensors, lambda: "(/imu/data, /imu/data_raw)" in "".join(sensors.imu.problems)
        )
        assert not sensors.odometry.problems and not odometry.get_subscription_count()


def test_a_type_that_a_parameter_describes_is_read(ros):
    mapping = "geometry_msgs/Point32: float32; float32 range_cm; float32; topic=to_{anchor}"
    sent = [("/to_6", Point32(y=250.0))]
    uwb = received(ros, "uwb", sent, parameters={"input.uwb_mappings": [mapping]})
    assert (uwb.id_b.tolist(), uwb.value.tolist()) == ([6], [2.5])
