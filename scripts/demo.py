"""Fly a simulated flight through batch, replay and the live node, and print each method's error."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

from ugmm_ros.cli.compare import METHOD_LABELS
from ugmm_ros.cli.output import centimetres, format_table
from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.estimation.replay import replay
from ugmm_ros.evaluation import evaluate
from ugmm_ros.report import REPORT_FILE, write_report
from ugmm_ros.results import Trajectory
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import SimulatedFlight, simulate_flight

DURATION_S = 60.0
SPEED = 2.0
REPORT = Path("out/demo") / REPORT_FILE


def fly_live(flight: SimulatedFlight) -> list[Trajectory]:
    """One localizer_node for each method, all listening to one player_node."""
    from nav_msgs.msg import Odometry

    from scripts.sandbox import sandbox, trajectory_of
    from ugmm_ros.ros.player_node import room_parameters

    known = room_parameters(flight) | {"initial_pose": list(flight.initial_pose)}
    with sandbox() as ros:
        heard = [ros.record(Odometry, f"/{method}/odometry") for method in METHOD_LABELS]
        for method in METHOD_LABELS:
            own = {"noise.method": method, "output.publish_tf": False, "use_sim_time": True}
            ros.start("localizer", known | own, f"__node:={method}")
        ros.wait(lambda: all(ros.node.count_publishers(f"/{m}/odometry") for m in METHOD_LABELS))
        playback = {"duration_s": DURATION_S, "speed": SPEED, "subscribers": len(heard)}
        player = ros.start("player", {"player": playback})
        ros.wait(player.has_ended, timeout_s=10 * DURATION_S)
        ros.wait(lambda: all(heard))
    return [trajectory_of(messages) for messages in heard]


def main() -> None:
    flight = simulate_flight(duration_s=DURATION_S)
    print(f"A simulated flight of {DURATION_S:g} s in a cluttered room, from a known start.")
    known = Settings(lever_arm=flight.lever_arm, initial_pose=flight.initial_pose)
    estimates = {}
    for mode, solve in (("replay", replay), ("batch", solve_batch)):
        solutions = [
            solve(flight.recording, flight.anchors, known.updated({"noise.method": method}))
            for method in METHOD_LABELS
        ]
        estimates[mode] = [solution.trajectory for solution in solutions]
    write_report(REPORT, solutions[-1], flight.anchors, flight.truth, flight.recording.name)

    if find_spec("rclpy") and find_spec("ugmm_ros.msg"):
        print(f"Playing it to the live node over DDS, which takes {DURATION_S / SPEED:g} s.")
        estimates["live node"] = fly_live(flight)
    else:
        print("There is no ROS 2 here, so the live node is left out; replay runs its estimator.")

    odometry = solutions[-1].dead_reckoning
    rows = [["RMSE (cm)", "odometry", *METHOD_LABELS.values()]]
    for mode, trajectories in estimates.items():
        errors = [evaluate(each, flight.truth).rmse_m for each in (odometry, *trajectories) if each]
        rows.append([mode, *map(centimetres, errors)])
    print(f"\n{format_table(rows)}\n\nThe report of U-GMM in batch is {REPORT}")


if __name__ == "__main__":
    main()
