"""The live node over real DDS on `plaza2`, a real run whose ranges are 7% long."""

from importlib.util import find_spec

import yaml

import ugmm_ros as ugmm
from benchmarks.common import GROUND_ROBOT, SHARED, print_table

FOLDER = SHARED / "field/plaza2"
SPEED, SCORED_FROM_S = 8.0, 29.0


def main():
    if not (FOLDER.exists() and find_spec("rclpy") and find_spec("ugmm_ros.msg")):
        print("skipped: it takes ROS 2 and the data in ../shared\n")
        return
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry

    from scripts.sandbox import sandbox, trajectory_of

    parameters = yaml.safe_load(GROUND_ROBOT.read_text())["/**"]["ros__parameters"]
    parameters |= {"anchors.file": str(FOLDER / "anchors.yaml"), "use_sim_time": True}
    with sandbox() as ros:
        poses = ros.record(Odometry, "/localizer/odometry")
        diagnostics = ros.record(DiagnosticArray, "/diagnostics")
        ros.start("localizer", parameters)
        ros.wait(lambda: ros.node.count_publishers("/localizer/odometry"))
        playback = {"recording.file": str(FOLDER / "run.mcap"), "player.speed": SPEED}
        ros.wait(ros.start("player", playback).has_ended, timeout_s=600)
    truth = ugmm.read_truth(FOLDER / "truth.tum")
    errors = ugmm.evaluate(trajectory_of(poses), truth, start_s=SCORED_FROM_S)
    values = [value for status in diagnostics[-1].status for value in status.values]
    rows = [["poses", str(len(poses))], ["RMSE", f"{errors.rmse_m:.3f} m"]]
    rows += [[value.key, value.value] for value in values if "range" in value.key]
    print_table(f"plaza2 through localizer_node, at {SPEED:g} times real time", ["", ""], rows)
