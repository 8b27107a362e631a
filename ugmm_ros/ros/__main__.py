"""Run a node from a checkout: `python -m ugmm_ros.ros localizer_node --ros-args ...`."""

import sys

from ugmm_ros.ros.process import NODES, run

if len(sys.argv) < 2 or sys.argv[1] not in NODES:
    sys.exit(f"usage: python -m ugmm_ros.ros {'|'.join(NODES)} [--ros-args ...]")
sys.exit(run(sys.argv[1]))
