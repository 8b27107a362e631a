"""Simulate a quadrotor with a UWB tag and a tracking camera in a cluttered room.

Writes flight.mcap, anchors.yaml, truth.tum, and parameters.yaml with the lever arm.

examples:
  ugmm simulate --out sim
  ugmm simulate --out cafeteria --room cafeteria --uwb-mode tdoa3 --duration 120 --seed 7
"""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.results.outputs import make_folder
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.recordings.text_files.tum import write_tum
from ugmm_ros.simulation.flight import simulate_flight
from ugmm_ros.simulation.motion import SPEEDS_M_S
from ugmm_ros.simulation.rooms import ROOMS
from ugmm_ros.simulation.sensors import UWB_MODES

FILES = ("flight.mcap", "anchors.yaml", "truth.tum", "parameters.yaml")
MARK = "# Written by `ugmm simulate`.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, default = parser.add_argument, " (default: %(default)s)"
    add("--out", required=True, type=Path, metavar="DIR", help="where to write")
    add("--seed", type=int, default=0, metavar="N", help="picks the path and the noise" + default)
    add("--duration", type=float, default=60, metavar="SECONDS", help="of the flight" + default)
    add("--room", choices=ROOMS, default="arena", help="where to fly" + default)
    add("--motion", choices=SPEEDS_M_S, default="normal", help="how fast" + default)
    add("--turning", action="store_true", help="turn in yaw while flying")
    add("--uwb-mode", choices=UWB_MODES, default="tdoa2", help="ring, all pairs, ranges" + default)
    add("--odometry-rate", type=float, default=200, metavar="HZ", help="poses a second" + default)
    add("--uwb-rate", type=float, default=400, metavar="HZ", help="values a second" + default)


def run(args: argparse.Namespace) -> int:
    bag, anchors, truth, parameters = paths = [args.out / name for name in FILES]
    is_simulated = parameters.is_file() and parameters.read_bytes().startswith(MARK.encode())
    for path in paths:
        if path.exists() and not is_simulated:
            raise InputError(f"{path}: this is no simulation, so it is kept; give another --out")
    flight = simulate_flight(
        args.seed,
        args.duration,
        room=args.room,
        motion=args.motion,
        uwb_mode=args.uwb_mode,
        turning=args.turning,
        odometry_hz=args.odometry_rate,
        uwb_hz=args.uwb_rate,
    )
    make_folder(args.out)
    lever_arm = list(flight.lever_arm)
    write_atomically(parameters, f"{MARK}/**:\n  ros__parameters:\n    lever_arm: {lever_arm}\n")
    write_recording(bag, flight.recording, flight.truth)
    write_anchors(anchors, flight.anchors)
    write_tum(truth, flight.truth)
    command = ["ugmm", "batch", bag, "--anchors", anchors, "--config", parameters]
    command += ["--truth", truth, "--out", args.out / "result"]
    print(f"Wrote {', '.join(FILES)} to {args.out}. To solve it:\n{shlex.join(map(str, command))}")
    return 0
