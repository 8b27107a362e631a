"""The ROS 2 nodes. They convert, call the layers below, and publish."""

import os

# Read when numpy loads. The matrices are small, and idle BLAS threads spin on the robot's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
