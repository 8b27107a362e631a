"""Odometry that already holds the localizer's output, or the same UWB, is refused."""

import pytest
from crazyflie_interfaces.msg import LogDataGeneric
from nav_msgs.msg import Odometry
from ros_helpers import Localizer

from ugmm_ros.ros import messages
from ugmm_ros.simulation.flight import simulate_flight

FLIGHT = simulate_flight(duration_s=2)
MAVROS = {"output.mavros_topic": "mavros/vision_pose/pose_cov"}
CRAZYFLIE = {"input.uwb_topics": ["cf231/tdoa"], "input.log_variables": ["tdoa2.d0-1"]}


def start(ros, parameters):
    return Localizer(ros, FLIGHT, {"use_sim_time": False} | parameters)


@pytest.mark.parametrize(
    ("topic", "parameters", "reason"),
    [
        ("/mavros/local_position/odom", MAVROS, "is the autopilot's estimate"),
        ("/cf231/odom", CRAZYFLIE, "is the Crazyflie's own estimate"),
    ],
)
def test_it_passes_over_a_filter_that_it_would_feed_and_takes_the_camera(
    ros, topic, parameters, reason
):
    ros.node.create_publisher(LogDataGeneric, "/cf231/tdoa", 1)
    circular = ros.node.create_publisher(Odometry, topic, 1)
    node = start(ros, parameters)
    ros.wait(lambda: f"{topic} {reason}" in node.child.log)
    camera = ros.node.create_publisher(Odometry, "/camera/odom", 1)
    ros.wait(camera.get_subscription_count)
    assert not circular.get_subscription_count()


@pytest.mark.parametrize(
    "topic", ["/localizer/odometry", "/localizer/gated_odometry", "/mavros/odometry/in"]
)
def test_naming_such_a_topic_does_not_help(ros, topic):
    ros.node.create_publisher(Odometry, "/mavros/odometry/in", 1)
    node = start(ros, MAVROS | {"input.odometry_topic": topic})
    ros.wait(lambda: "already contains" in node.reports("odometry")[-1].message)
    assert "listening to" not in node.child.log


def test_an_autopilot_that_only_others_feed_is_odometry_like_any_other(ros):
    ros.node.create_publisher(Odometry, "/elsewhere/odometry/out", 1)
    autopilot = ros.node.create_publisher(Odometry, "/mavros/local_position/odom", 1)
    start(ros, {"input.odometry_topic": autopilot.topic_name})
    ros.wait(autopilot.get_subscription_count)


def test_a_filter_in_the_anchors_frame_that_listens_to_us_is_dropped(ros):
    filtered = ros.node.create_publisher(Odometry, "/odometry/filtered", 1)
    node = start(ros, {})  # which makes the sandbox listen to /localizer/odometry
    ros.wait(filtered.get_subscription_count)
    message = Odometry(header=messages.header(1, "map"))
    ros.node.create_timer(0.1, lambda: filtered.publish(message))
    ros.wait(lambda: "its source listens to /localizer/odometry" in node.child.log)
    ros.wait(lambda: not filtered.get_subscription_count())
