"""The flags that say what to solve, shared by batch, replay and compare, and what they load."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ugmm_ros.cli.output import Progress, print_warning
from ugmm_ros.cli.paths import for_recording
from ugmm_ros.cli.workers import Failure, attempt
from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.measurements import Anchors, Recording
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.anchors import anchors_from_settings
from ugmm_ros.recordings.noise_file import read_noise_model
from ugmm_ros.recordings.parameters import read_settings
from ugmm_ros.recordings.read import read_recording, read_truth
from ugmm_ros.results import Solution, Trajectory
from ugmm_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Problem:
    """One recording and all that goes with it. The large files are read only on demand."""

    recording: Path
    odometry: Path | None
    truth: str | None  # a file or a topic
    anchors: Anchors
    settings: Settings
    noise_model: NoiseModel | None
    files: tuple[Path, ...]  # every input

    def read_recording(self) -> Recording:
        return read_recording(self.recording, self.settings, self.odometry)

    def read_truth(self) -> Trajectory | None:
        return read_truth(self.truth, self.recording) if self.truth else None

    def solve(self, recording: Recording, mode: str, progress: Progress | None = None) -> Solution:
        try:
            return solver(mode)(recording, self.anchors, self.settings, self.noise_model, progress)
        except UgmmError as error:
            raise type(error)(f"{self.recording}: {error}") from error


def solver(mode: str) -> Callable[..., Solution]:
    """Import the estimator of this mode, and not the other."""
    if mode == "batch":
        from ugmm_ros.estimation.batch import solve_batch

        return solve_batch
    from ugmm_ros.estimation.replay import replay

    return replay


def add_problem_arguments(parser: argparse.ArgumentParser, needs_truth: bool = False) -> None:
    parser.add_argument(
        "recordings",
        nargs="+",
        type=Path,
        metavar="RECORDING",
        help="a bag (folder or file), a Crazyflie micro-SD log, or a UTIL CSV file",
    )
    add = parser.add_argument_group(
        "inputs",
        "In each FILE, {dir} stands for the folder that holds the recording,\n"
        "and {name} for the recording's name without its suffix.",
    ).add_argument
    add("--anchors", metavar="FILE", help="anchor positions; needed unless --config has them")
    add(
        "--config",
        metavar="FILE",
        action="append",
        default=[],
        help="a ROS 2 parameters file; later files override earlier ones, and flags override all",
    )
    add("--lever-arm", nargs=3, type=float, metavar=("X", "Y", "Z"), help="tag in the body, in m")
    add(
        "--initial-pose",
        nargs=7,
        type=float,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="body in the anchor frame at the first odometry message (default: find it)",
    )
    add("--noise-model", metavar="FILE", help="start from the noise_model.yaml of an earlier run")
    add("--truth", metavar="FILE|TOPIC", required=needs_truth, help="true poses, to measure errors")
    add("--odometry", metavar="FILE", help="take odometry from a second recording or a TUM file")

    add = parser.add_argument_group("topics", "By default they are found by type.").add_argument
    add("--odometry-topic", metavar="TOPIC", help="the nav_msgs/Odometry topic")
    add("--uwb-topic", metavar="TOPIC", action="append", help="a TDOA or range topic; repeatable")
    add(
        "--log-variables",
        metavar="NAMES",
        action="append",
        help='variables of each --uwb-topic of Crazyflie log data, as "tdoa2.d7-0 tdoa2.d0-1"',
    )

    add = (
        parser.add_argument_group("several recordings").add_mutually_exclusive_group().add_argument
    )
    add("--jobs", type=_count, metavar="N", help="processes to run at once (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def load_problems(args: argparse.Namespace) -> list[Problem | Failure]:
    """One for each recording. A fault that all of them share is raised, once."""
    problems = [attempt(partial(_load_problem, args, path)) for path in args.recordings]
    if isinstance(first := problems[0], Failure) and all(first == other for other in problems):
        raise InputError(first.message)
    for flag, file in (("--truth", args.truth), ("--odometry", args.odometry)):
        if file and len(problems) > 1 and os.path.exists(file):
            print_warning(
                f"all recordings use {flag} {file}; for one each, write '{{dir}}/{Path(file).name}'"
            )
    return problems


def _load_problem(args: argparse.Namespace, recording: Path) -> Problem:
    """Read the small files of one recording: parameters, anchors and noise model."""

    def own(template: str | None) -> str | None:
        path = template and for_recording(template, recording)
        if path and args.scheduler and os.path.exists(path):  # workers have another working folder
            return os.path.abspath(path)
        return path

    configs = [Path(for_recording(template, recording)) for template in args.config]
    settings = Settings()
    for config in configs:
        settings = read_settings(config, settings)
    flags = {
        "anchors.file": own(args.anchors),
        "lever_arm": args.lever_arm,
        "initial_pose": args.initial_pose,
        "noise.method": args.method,
        "noise.model_file": own(args.noise_model),
        "input.odometry_topic": args.odometry_topic,
        "input.uwb_topics": args.uwb_topic,
        "input.log_variables": args.log_variables,
    }
    settings = settings.updated({name: flag for name, flag in flags.items() if flag is not None})
    anchors = anchors_from_settings(settings)
    model_file = settings.noise.model_file
    odometry, truth = own(args.odometry), own(args.truth)
    others = [file for file in (odometry, truth, settings.anchors.file, model_file) if file]
    return Problem(
        recording=recording.absolute() if args.scheduler else recording,
        odometry=Path(odometry) if odometry else None,
        truth=truth,
        anchors=anchors,
        settings=settings,
        noise_model=read_noise_model(Path(model_file), anchors) if model_file else None,
        files=(recording, *configs, *(Path(file).expanduser() for file in others)),
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1")
    return int(text)
