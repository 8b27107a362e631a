"""Solve recordings with the bi-level algorithm, using all their data for every pose.

Writes trajectory.tum, trajectory.csv, noise_model.yaml, summary.json, a bag of the
results and report.html.

examples:
  ugmm batch flight.mcap --anchors anchors.yaml --lever-arm 0 0 0.09 --out result
  ugmm batch flight.mcap --config robot.yaml --truth /vicon/pose --out result
  ugmm batch flights/*/flight.mcap --anchors '{dir}/anchors.yaml' --out results
"""

from ugmm_ros.cli.solve import add_arguments, run

__all__ = ["add_arguments", "run"]
