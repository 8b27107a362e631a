"""The yardstick for the localizer's CPU: the same subscriptions, with empty callbacks."""

import contextlib

import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data

from ugmm_ros.msg import Tdoa

if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("idle")
    node.create_subscription(Odometry, "/odometry", lambda _: None, qos_profile_sensor_data)
    node.create_subscription(Tdoa, "/tdoa", lambda _: None, qos_profile_sensor_data)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)
