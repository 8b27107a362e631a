"""The live node over real DDS: CPU, latency and lost messages. It takes about six minutes.

This process stands in for the sensors and for the controller. Beside the localizer runs an rclpy
node that subscribes to the same topics with empty callbacks.
"""

from __future__ import annotations

from importlib.util import find_spec

from benchmarks.common import print_table

LOADS = (  # the motion's sensor, its Hz, TDOA's, and the room
    ("odometry", 200, 400, "arena"),
    ("odometry", 400, 800, "arena"),
    ("IMU", 1000, 400, "arena"),
    ("odometry", 200, 200, "hall"),
)


def main(loads: tuple[tuple[str, int, int, str], ...] = LOADS) -> None:
    if not (find_spec("rclpy") and find_spec("ugmm_ros.msg")):
        print("skipped: there is no ROS 2 here")
        return
    from benchmarks.node_load import measure

    results = [measure(*load) for load in loads]
    header = ["", *(f"{room}: {motion} {hz} + TDOA {uwb} Hz" for motion, hz, uwb, room in loads)]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    print_table("localizer_node over DDS", header, rows)


if __name__ == "__main__":
    main()
