"""Predict the error that a layout of anchors will give, and propose places for more.

Writes plan.json and plan.html, and with --add anchors.yaml. With no --space or
--path, it covers the map's free space, or else the box round the anchors.

examples:
  ugmm plan --anchors anchors.yaml --out plan
  ugmm plan --anchors anchors.yaml --path flight.tum --motion imu --add 2 --out plan
  ugmm plan --space 0 0 0 8 6 3 --add 8 --out plan
  ugmm plan --map office.yaml --heights 0 2.7 --radio ranges --add 12 --out plan
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from ugmm_ros.cli.flags import (
    add_heights_flag,
    add_output_flags,
    add_source_flag,
    settings_from_flags,
)
from ugmm_ros.cli.output import format_table, print_warning, progress_bar
from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_COORDINATE_M
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.planning.model import MOTIONS, RADIOS, Robot
from ugmm_ros.planning.plan import make_plan
from ugmm_ros.planning.site import NARROWEST_M, Box, Site
from ugmm_ros.planning.walls import Walls
from ugmm_ros.recordings.nav2_map import read_map
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.results.plan_files import ANCHORS_FILE, PAGE_FILE, PLAN_FILE, write_plan
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings, lists_no_anchors
from ugmm_ros.recordings.text_files.tum import read_tum
from ugmm_ros.report.plan_text import additions_table, headline, remarks
from ugmm_ros.settings import Settings

PATH_PLACES = 2000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--anchors", metavar="FILE", help="those that are there; with --add there may be none")
    add_output_flags(parser)
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--space",
        nargs=6,
        type=float,
        metavar=("XMIN", "YMIN", "ZMIN", "XMAX", "YMAX", "ZMAX"),
        help="the box that the robot moves in, in m",
    )
    where("--path", metavar="TUM_FILE", help="the poses that it passes")
    for flag, choices in (("--radio", RADIOS), ("--motion", MOTIONS)):
        add(flag, type=str.lower, choices=choices, default=choices[0], help="default: %(default)s")
    add("--add", type=int, default=0, metavar="N", help="propose places for so many more anchors")
    add_heights_flag(parser)
    add("--map", metavar="FILE", help="a Nav2 map's YAML file; walls block paths and carry anchors")
    add_source_flag(parser, "--config")


def run(args: argparse.Namespace) -> int:
    settings = settings_from_flags(args)
    files = (PLAN_FILE, PAGE_FILE, *[ANCHORS_FILE] * (args.add > 0))
    named = [settings.anchors.file, args.path, args.map, *(args.config or [])]
    inputs = [Path(file).expanduser() for file in named if file]
    # An earlier plan's anchors no longer match this one, unless they are what it is about.
    proposed = args.out / ANCHORS_FILE
    is_kept = args.add > 0 or proposed.resolve() in map(Path.resolve, inputs)
    output = Output(args.out, "plan", files, () if is_kept else (ANCHORS_FILE,), args.force)
    output.check(inputs)

    anchors, floor_plan = _anchors(settings), read_map(args.map) if args.map else None
    site = Site.of(
        anchors.positions[~anchors.strays()] if anchors else np.empty((0, 3)),
        settings,
        _space(args.space) if args.space else None,
        _path(args.path) if args.path else None,
        Walls(floor_plan) if floor_plan else None,
    )
    for stray in anchors.ids[anchors.strays()] if anchors else ():
        print_warning(f"anchor {stray} is far from all the others; check its position")
    with progress_bar("plan") as progress:
        robot = Robot(args.radio, args.motion, settings)
        plan = make_plan(site, robot, anchors, args.add, progress)

    from ugmm_ros.report.plan_page import write_page  # matplotlib is slow to import

    with output.writing() as scratch:
        write_plan(scratch, plan, headline(plan))
        write_page(scratch / PAGE_FILE, plan, settings.anchors.file, floor_plan)
    if plan.added:
        print(format_table(additions_table(plan)))
    print(f"{headline(plan)} [{plan.after.verdict.label}]")
    print(*remarks(plan), f"See {args.out / PAGE_FILE}", sep="\n")
    return 0


def _anchors(settings: Settings) -> Anchors | None:
    file = settings.anchors.file
    is_empty = lists_no_anchors(Path(file).expanduser()) if file else not settings.anchors.positions
    return None if is_empty else anchors_from_settings(settings)


def _space(numbers: list[float]) -> Box:
    low, high = np.reshape(numbers, (2, 3))
    if not (np.abs(numbers) <= MAX_COORDINATE_M).all():
        raise InputError(
            f"--space is too large; give finite metres within {MAX_COORDINATE_M:g} of the origin"
        )
    if (high - low < [NARROWEST_M, NARROWEST_M, 0]).any():
        raise InputError(
            f"--space is inside out, or under {NARROWEST_M:g} m wide; "
            "give x, y and z of the lowest corner, then of the highest"
        )
    return Box(low, high)


def _path(file: str) -> Floats:
    """Evenly many of its poses, so that each counts as it does in an RMSE."""
    places = read_tum(file).position
    rows = np.linspace(0, len(places) - 1, min(len(places), PATH_PLACES))
    return places[rows.round().astype(int)]
