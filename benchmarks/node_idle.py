"""The yardstick for the localizer's CPU: the same subscriptions, with empty callbacks."""

import contextlib
import sys

import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu

from ugmm_ros.msg import Tdoa

if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("idle")
    motion = Imu if sys.argv[1] == "IMU" else Odometry
    node.create_subscription(motion, "/motion", lambda _: None, qos_profile_sensor_data)
    node.create_subscription(Tdoa, "/tdoa", lambda _: None, qos_profile_sensor_data)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)
