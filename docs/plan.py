"""Draws plan.png: `.venv/bin/python docs/plan.py`."""

from pathlib import Path

from ugmm_ros.planning.model import Robot
from ugmm_ros.planning.plan import make_plan
from ugmm_ros.planning.site import Site
from ugmm_ros.report.drawing import as_png
from ugmm_ros.report.plan_plots import plot_plan
from ugmm_ros.simulation.rooms import ROOMS

anchors, robot = ROOMS["ceiling"].anchors, Robot()
plan = make_plan(Site.of(anchors.positions, robot.settings), robot, anchors, add=2)
Path(__file__).with_suffix(".png").write_bytes(as_png(plot_plan(plan), dots_per_inch=80))
