"""Simulate a robot with UWB, odometry, an IMU and aids, and what goes wrong with them.

Writes flight.mcap, anchors.yaml, truth.tum, and parameters.yaml, which describes the robot.

examples:
  ugmm simulate --out sim
  ugmm simulate --out cafeteria --room cafeteria --uwb-mode tdoa3 --duration 120 --seed 7
  ugmm simulate --out crazyflie --odometry-rate 0 --imu-rate 1000 --aid flow --aid height
  ugmm simulate --out rover --robot wheeled --imu-rate 100 --fault skid --fault slip
  ugmm simulate --out faulty --fault missurveyed:5=-0.8 --fault creep=0.2@20-30
"""

from __future__ import annotations

import argparse
import re
import shlex
from typing import Any

import yaml

from ugmm_ros.cli.flags import add_output_flags
from ugmm_ros.errors import InputError
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.recordings.text_files.tum import write_tum
from ugmm_ros.simulation.aids import AIDS
from ugmm_ros.simulation.faults import FAULTS, plan_fault, with_fault
from ugmm_ros.simulation.flight import SimulatedFlight, simulate_flight
from ugmm_ros.simulation.motion import ROBOTS, SPEEDS_M_S
from ugmm_ros.simulation.rooms import ROOMS, hall
from ugmm_ros.simulation.sensors import UWB_MODES

FILES = ("flight.mcap", "anchors.yaml", "truth.tum", "parameters.yaml")
MARK = "# Written by `ugmm simulate`.\n"
FAULT_FORM = "NAME[:ID[,ID]][=SIZE][@START[-END]]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, default = parser.add_argument, " (default: %(default)s)"
    add_output_flags(parser)
    add("--seed", type=int, default=0, metavar="N", help="picks the path and the noise" + default)
    add("--duration", type=float, default=60, metavar="SECONDS", help="of the flight" + default)
    add("--room", choices=ROOMS, default="arena", help="where to fly" + default)
    add("--anchor-count", type=int, metavar="N", help="on the hall's site (default: 200)")
    add("--robot", choices=ROBOTS, default="quadrotor", help="what moves" + default)
    add("--motion", choices=SPEEDS_M_S, default="normal", help="how fast" + default)
    add("--turning", action="store_true", help="turn in yaw while flying")
    add("--uwb-mode", choices=UWB_MODES, default="tdoa2", help="ring, all pairs, ranges" + default)
    add("--odometry-rate", type=float, default=200, metavar="HZ", help="poses a second" + default)
    add("--uwb-rate", type=float, default=400, metavar="HZ", help="values a second" + default)
    add("--imu-rate", type=float, default=0, metavar="HZ", help="samples a second" + default)
    add("--aid", choices=AIDS, action="append", default=[], help="one more sensor; repeatable")
    add(
        "--tag",
        nargs=4,
        type=float,
        action="append",
        default=[],
        metavar=("ID", "X", "Y", "Z"),
        help="one of several tags that range, and its place in the body in m; repeatable",
    )
    add(
        "--fault",
        type=_fault,
        action="append",
        default=[],
        metavar="FAULT",
        help=f"{FAULT_FORM}, with anchor ids and seconds; repeatable. NAME: {', '.join(FAULTS)}",
    )


def run(args: argparse.Namespace) -> int:
    output = Output(args.out, "simulate", FILES, force=args.force)
    output.check()
    flight = _simulate(args)
    for fault in args.fault:
        print(f"Fault: {plan_fault(flight, **fault)}")
        flight = with_fault(flight, **fault)
    known = {"/**": {"ros__parameters": flight.parameters}}
    with output.writing() as scratch:
        bag, anchors, truth, parameters = [scratch / name for name in FILES]
        write_atomically(parameters, MARK + yaml.safe_dump(known, default_flow_style=None))
        write_recording(bag, flight.recording, flight.truth)
        write_anchors(anchors, flight.anchors)
        write_tum(truth, flight.truth)
    bag, anchors, truth, parameters = [args.out / name for name in FILES]
    command = ["ugmm", "batch", bag, "--anchors", anchors, "--config", parameters]
    command += ["--truth", truth, "--out", args.out / "result"]
    print(f"Wrote {', '.join(FILES)} to {args.out}. To solve it:\n{shlex.join(map(str, command))}")
    return 0


def _simulate(args: argparse.Namespace) -> SimulatedFlight:
    if args.anchor_count is not None and args.room != "hall":
        raise InputError("only the hall takes --anchor-count; add --room hall")
    tags = {int(number): (x, y, z) for number, x, y, z in args.tag if number.is_integer()}
    if len(tags) < len(args.tag):
        raise InputError("give each --tag a whole number of its own as its id")
    return simulate_flight(
        args.seed,
        args.duration,
        room=args.room if args.anchor_count is None else hall(args.anchor_count),
        robot=args.robot,
        motion=args.motion,
        uwb_mode=args.uwb_mode,
        turning=args.turning,
        odometry_hz=args.odometry_rate,
        uwb_hz=args.uwb_rate,
        imu_hz=args.imu_rate,
        tags=tags,
        aids=args.aid,
    )


def _fault(text: str) -> dict[str, Any]:
    """The arguments of `with_fault`."""
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    ids, size, times = (
        r"(\d{1,10}(?:,\d{1,10})*)",
        f"([-+]?{number})",
        f"({number})(?:-({number}))?",
    )
    match = re.fullmatch(rf"(\w+)(?::{ids})?(?:={size})?(?:@{times})?", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form {FAULT_FORM}")
    name, anchors, *values = match.groups()
    given = zip(("size", "start_s", "end_s"), values, strict=True)
    return {
        "name": name,
        "anchors": tuple(map(int, anchors.split(","))) if anchors else (),
        **{key: float(value) for key, value in given if value},
    }
