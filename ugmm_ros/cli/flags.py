"""The flags that several commands share, and the settings that they amount to."""

from __future__ import annotations

import argparse
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import STREAM_NOUNS
from ugmm_ros.recordings.ids import parse_id
from ugmm_ros.recordings.text_files.parameters import find_config, read_settings
from ugmm_ros.settings import Settings

_ONE_TOPIC = {stream: noun for stream, noun in STREAM_NOUNS.items() if stream != "uwb"}
RECORDING_HELP = "a bag (folder or file), a Crazyflie micro-SD log, or a table of ranges or TDOA"
SOURCE_FLAGS = {  # metavar, action and help
    "--anchors": ("FILE", "store", "anchor positions, unless --config has them"),
    "--config": (
        "FILE",
        "append",
        "a ROS 2 parameters file, or the name of one that ships; later ones and flags override it",
    ),
    "--odometry": ("FILE", "store", "take odometry from a second recording or a TUM file"),
    **{
        f"--{stream}-topic": ("TOPIC", "store", f"the {noun} topic, or none (default: by type)")
        for stream, noun in _ONE_TOPIC.items()
    },
    "--uwb-topic": ("TOPIC", "append", "a TDOA or range topic; repeatable (default: by type)"),
    "--log-variables": (
        "NAMES",
        "append",
        'variables of each topic of Crazyflie log data, as "tdoa2.d7-0 tdoa2.d0-1"',
    ),
}
SETTING_OF_FLAG = {
    "anchors": "anchors.file",
    "lever_arm": "lever_arm",
    "initial_pose": "initial_pose",
    "heights": "heights",
    "method": "noise.method",
    "noise_model": "noise.model_file",
    **{f"{stream}_topic": f"input.{stream}_topic" for stream in _ONE_TOPIC},
    "uwb_topic": "input.uwb_topics",
    "log_variables": "input.log_variables",
}


def add_source_flag(parser: argparse.ArgumentParser, flag: str) -> None:
    metavar, action, meaning = SOURCE_FLAGS[flag]
    parser.add_argument(flag, metavar=metavar, action=action, help=meaning)


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    for flag in SOURCE_FLAGS:
        add_source_flag(parser, flag)
    parser.add_argument(
        "--tag",
        nargs=4,
        action="append",
        metavar=("ID", "X", "Y", "Z"),
        help="one of several tags and its place in the body, in m; repeatable",
    )


def add_input_flags(parser: argparse.ArgumentParser) -> None:
    """The recordings, and what the user knows of the robot."""
    add = parser.add_argument
    add("recordings", nargs="+", type=Path, metavar="RECORDING", help=RECORDING_HELP)
    add_robot_flags(parser)


def add_robot_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_source_flags(parser)
    add("--lever-arm", nargs=3, type=float, metavar=("X", "Y", "Z"), help="tag in the body, in m")
    add(
        "--initial-pose",
        nargs=7,
        type=float,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="body in the anchor frame at the first odometry or IMU message (default: find it)",
    )
    add_heights_flag(parser)


def add_heights_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--heights",
        nargs=2,
        type=float,
        metavar=("FLOOR", "CEILING"),
        help="their z in the anchor frame, in m; the body keeps between them (default: unknown)",
    )


def add_output_flags(parser: argparse.ArgumentParser, meaning: str = "where to write") -> None:
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help=meaning)
    parser.add_argument(
        "--force", action="store_true", help="also replace files that were edited, or are not ours"
    )


def add_problem_flags(parser: argparse.ArgumentParser, needs_truth: bool = False) -> None:
    """All that says what to solve, and where to run it."""
    add_input_flags(parser)
    add = parser.add_argument
    add("--noise-model", metavar="FILE", help="start from the noise_model.yaml of an earlier run")
    add("--truth", metavar="FILE|TOPIC", required=needs_truth, help="true poses, to measure errors")
    several = parser.add_argument_group(
        "several recordings",
        "In each FILE, {dir} stands for the folder that holds the recording,\n"
        "and {name} for the recording's name without its suffix.",
    )
    add = several.add_mutually_exclusive_group().add_argument
    add("--jobs", type=_count, metavar="N", help="processes to run at once (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def settings_from_flags(args: argparse.Namespace) -> Settings:
    """The defaults, changed by each --config in turn, then by the flags that were given."""
    settings = Settings()
    for path in args.config or []:
        settings = read_settings(find_config(path), settings)
    given = {name: getattr(args, flag, None) for flag, name in SETTING_OF_FLAG.items()}
    if getattr(args, "tag", None):
        if given["lever_arm"]:
            raise InputError("--tag and --lever-arm both place the tag; give one of them")
        given["tags.ids"] = [_tag_id(tag) for tag, *_ in args.tag]
        given["tags.lever_arms"] = [axis for _, *place in args.tag for axis in place]
    elif given["lever_arm"]:  # it overrides the tags of a --config
        given["tags.ids"] = given["tags.lever_arms"] = []
    return settings.updated({name: value for name, value in given.items() if value is not None})


def _tag_id(text: str) -> int:
    if (number := parse_id(text)) is None:
        raise InputError(
            f"--tag has the id {text!r:.40}; give one like 8, 0x6e2a or T8, then X Y Z"
        )
    return number


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1")
    return int(text)
