"""Find the anchors' positions from a walk among them, or mend a rough file of them.

Writes anchors.yaml, survey.json with each anchor's uncertainty, and survey.html.
Pass close to every anchor, and raise and lower the tag as you go. With no
--anchors it needs odometry, and the frame is the odometry's at the start.

examples:
  ugmm survey walk.mcap --lever-arm 0 0 0.09 --out site
  ugmm survey walk.mcap --origin 0 --x-axis 3 --height 0 0.2 --distance 0 3 6.7 --out site
  ugmm survey walk.mcap --known 0 1.5 2 0.2 --known 2 8.2 9.6 0.2 --out site
  ugmm survey one.mcap two.mcap --anchors rough.yaml --out site
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from ugmm_ros.cli.flags import add_input_flags, add_output_flags, settings_from_flags
from ugmm_ros.cli.output import format_table, print_warning, progress_bar
from ugmm_ros.cli.paths import for_recording
from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.ids import parse_id
from ugmm_ros.recordings.messages.topics import printable
from ugmm_ros.recordings.read import read_recording
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.results.survey_files import SURVEY_FILES, write_survey
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings
from ugmm_ros.recordings.text_files.text import reading
from ugmm_ros.report import survey_page
from ugmm_ros.settings import Settings
from ugmm_ros.survey.prior import Held
from ugmm_ros.survey.solve import Request, survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser)
    add_output_flags(parser)
    parser.add_argument("--no-report", action="store_true", help=f"skip {survey_page.FILE}")
    add = parser.add_argument_group("the frame, with no --anchors").add_argument
    add("--origin", metavar="ID", help="the anchor at x = y = 0, and with no --height at z = 0")
    add("--x-axis", metavar="ID", help="an anchor that lies in the direction of +x from it")
    add = parser.add_argument_group("what you have measured, in m; each is repeatable").add_argument
    add(
        "--known",
        nargs=4,
        action="append",
        metavar=("ID", "X", "Y", "Z"),
        help="an anchor in the building's frame; two or more put the result in it",
    )
    add("--height", nargs=2, action="append", metavar=("ID", "Z"), help="an anchor's z")
    add("--distance", nargs=3, action="append", metavar=("ID", "ID", "M"), help="between two")


def run(args: argparse.Namespace) -> int:
    first, out = args.recordings[0], args.out
    if len({os.path.realpath(path) for path in args.recordings}) < len(args.recordings):
        raise InputError("a recording is given twice, and would count twice; give each once")
    args.config = [for_recording(template, first) for template in args.config or []]
    args.anchors = args.anchors and for_recording(args.anchors, first)
    odometry = [args.odometry and for_recording(args.odometry, path) for path in args.recordings]
    settings = settings_from_flags(args)
    request = _request(args, settings)
    inputs = [*args.config, *odometry, settings.anchors.file]
    page = (survey_page.FILE,)
    files, outdated = (SURVEY_FILES, page) if args.no_report else (SURVEY_FILES + page, ())
    output = Output(out, "survey", files, outdated, args.force)
    output.check([*args.recordings, *(Path(os.path.expanduser(file)) for file in inputs if file)])
    recordings = [
        read_recording(path, settings, own or None)
        for path, own in zip(args.recordings, odometry, strict=True)
    ]
    for recording in recordings:
        for warning in recording.warnings:
            print_warning(f"[{recording.name}] {warning}")
    with progress_bar("survey") as progress:
        found = survey(recordings, settings, request, progress)

    names = list(map(str, args.recordings))
    with output.writing() as scratch:
        write_survey(scratch, found, names)
        if not args.no_report:
            survey_page.write_page(scratch / survey_page.FILE, found, names)
    print(format_table(survey_page.anchor_table(found)))
    print(f"{survey_page.HEADLINES[found.verdict]} [{found.verdict.label}]")
    for rank, each in enumerate(found.findings, 1):
        print(f"{rank}. {printable(each.text)} [{each.code}]")
    print(f"See {out if args.no_report else out / survey_page.FILE}")
    return 0


def _request(args: argparse.Namespace, settings: Settings) -> Request:
    has_rough = bool(settings.anchors.file or settings.anchors.positions)
    if (has_rough or args.known) and settings.initial_pose:
        print_warning("the initial pose is not used: the anchors that are given set the frame")
    if settings.noise.model_file:
        print_warning("the noise model is not used: it was learned with the anchors as they were")
    heights = {_id("--height", id_): _metres("--height", z) for id_, z in args.height or []}
    distances = {}
    for *ends, distance in args.distance or []:
        a, b = sorted(_id("--distance", end) for end in ends)
        distances[a, b] = _metres("--distance", distance)
    held = Held(heights, distances)
    if len(held) < len(args.height or []) + len(args.distance or []):
        raise InputError("a --height or a --distance is given twice; keep one")
    ids = [_id("--known", id_) for id_, *_ in args.known or []]
    points = [[_metres("--known", axis) for axis in point] for _, *point in args.known or []]
    with reading("--known"):
        known = Anchors(ids, points) if ids else None
    request = Request(
        anchors_from_settings(settings) if has_rough else None,
        held,
        None if args.origin is None else _id("--origin", args.origin),
        None if args.x_axis is None else _id("--x-axis", args.x_axis),
        known,
    )
    request.check()
    return request


def _id(flag: str, text: str) -> int:
    if (number := parse_id(text)) is None:
        raise InputError(f"{flag} has the anchor id {text!r:.40}; give one like 3, 0x6e2a or A3")
    return number


def _metres(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r:.40}; give metres, like 2.5") from None
