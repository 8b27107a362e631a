"""The live node over real DDS: CPU, latency and lost messages. It takes about four minutes.

This process stands in for the sensors and for the controller. Beside the localizer runs an rclpy
node that subscribes to the same topics with empty callbacks.
"""

from __future__ import annotations

from importlib.util import find_spec

from benchmarks.common import print_table

LOADS = (("odometry", 200, 400), ("odometry", 400, 800), ("IMU", 1000, 400))  # Hz of it, of TDOA


def main() -> None:
    if not (find_spec("rclpy") and find_spec("ugmm_ros.msg")):
        print("skipped: there is no ROS 2 here")
        return
    from benchmarks.node_load import measure

    results = [measure(*load) for load in LOADS]
    header = ["", *(f"{motion} {hz} + TDOA {uwb_hz} Hz" for motion, hz, uwb_hz in LOADS)]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    print_table("localizer_node over DDS", header, rows)


if __name__ == "__main__":
    main()
