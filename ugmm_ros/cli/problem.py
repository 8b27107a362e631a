"""What batch, replay and compare solve, loaded from their flags."""

from __future__ import annotations

import argparse
import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ugmm_ros.cli.flags import settings_from_flags
from ugmm_ros.cli.output import Failure, Progress, attempt, print_warning
from ugmm_ros.cli.paths import for_recording
from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors, Odometry, Recording
from ugmm_ros.memory import Mode
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.read import read_for, read_truth
from ugmm_ros.recordings.results.noise_file import read_noise_model
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings, survey_warnings
from ugmm_ros.recordings.text_files.text import reading
from ugmm_ros.results import Solution, Trajectory
from ugmm_ros.settings import Settings

if TYPE_CHECKING:
    from ugmm_ros.recordings.nav2_map import OccupancyMap


@dataclass(frozen=True, eq=False)
class Problem:
    """One recording and all that goes with it. The large files are read only on demand."""

    recording: Path
    odometry: str | None
    truth: str | None  # a file or a topic
    anchors: Anchors
    settings: Settings
    noise_model: NoiseModel | None
    files: tuple[Path, ...]  # every other input
    warnings: tuple[str, ...] = ()  # that bear on the verdict
    align: bool = False  # whether the truth has a frame of its own
    map_file: str | None = None

    def read_recording(self, mode: Mode) -> Recording:
        recording = read_for(mode, self.recording, self.settings, self.odometry)
        warnings = self.warnings + recording.warnings
        return replace(recording, odometry=_lean(recording.odometry), warnings=warnings)

    def read_truth(self) -> Trajectory | None:
        return read_truth(self.truth, self.recording) if self.truth else None

    def read_map(self) -> OccupancyMap | None:
        if not self.map_file:
            return None
        from ugmm_ros.recordings.nav2_map import read_map  # Pillow is slow to import

        return read_map(self.map_file)

    def solve(self, held: list[Recording], mode: str, progress: Progress | None = None) -> Solution:
        """Takes the recording out of `held`, so that the solver can free it once it is through."""
        return solver(mode)(held.pop(), self.anchors, self.settings, self.noise_model, progress)


def solver(mode: str) -> Callable[..., Solution]:
    """Import the estimator of this mode, and not the other."""
    if mode == "batch":
        from ugmm_ros.estimation.batch import solve_batch

        return solve_batch
    from ugmm_ros.estimation.replay import replay

    return replay


def load_problems(args: argparse.Namespace) -> list[Problem | Failure]:
    """One for each recording. A fault that all of them share is raised, once."""
    problems = [attempt(partial(_load_problem, args, path)) for path in args.recordings]
    first, several = problems[0], len(problems) > 1
    if isinstance(first, Failure) and all(first == other for other in problems):
        needs_hint = args.anchors and first.message.startswith(args.anchors) and several
        raise InputError(first.message + (f" ({_one_each(args.anchors)})" if needs_hint else ""))
    for flag, file in (("--truth", args.truth), ("--odometry", args.odometry)):
        if file and several and os.path.exists(file):
            print_warning(f"all recordings use {flag} {file}; {_one_each(file)}")
    return problems


def _load_problem(shared: argparse.Namespace, recording: Path) -> Problem:
    """Read the small files of one recording: parameters, anchors and noise model."""

    def own(template: str) -> str:
        path = for_recording(template, recording)
        is_sent_away = shared.scheduler and os.path.exists(path)  # to another working folder
        return os.path.abspath(path) if is_sent_away else path

    args = copy.copy(shared)
    args.config = [own(template) for template in shared.config or []]
    for flag in ("anchors", "noise_model", "odometry", "truth", "map"):
        if template := getattr(shared, flag, None):
            setattr(args, flag, own(template))
    settings = settings_from_flags(args)
    anchors = anchors_from_settings(settings)
    anchor_file = Path(settings.anchors.file).expanduser()
    warnings = survey_warnings(anchor_file) if anchor_file.is_file() else ()
    model_file = settings.noise.model_file
    model = read_noise_model(model_file) if model_file else None
    if model:
        with reading(model_file):
            changes, model = model.changes(anchors), model.for_anchors(anchors)
        for change in changes:
            print_warning(f"{model_file}: {change}")
    map_file = getattr(args, "map", None)
    files = (*args.config, args.odometry, args.truth, settings.anchors.file, model_file, map_file)
    return Problem(
        recording=recording.absolute() if args.scheduler else recording,
        odometry=args.odometry or None,
        truth=args.truth,
        anchors=anchors,
        settings=settings,
        noise_model=model,
        files=tuple(Path(os.path.expanduser(file)) for file in files if file),
        warnings=warnings,
        align=getattr(args, "align", False),
        map_file=map_file,
    )


def _one_each(file: str) -> str:
    return f"for a file beside each recording, write '{{dir}}/{Path(file).name}'"


def _lean(odometry: Odometry) -> Odometry:
    """With no twist, which only a live node passes on, and with constant variances held once."""
    lean = {"twist": np.broadcast_to(0.0, odometry.twist.shape)}
    for name in ("pose_variance", "twist_variance"):
        column = getattr(odometry, name)
        if (column == column[:1]).all():
            lean[name] = np.broadcast_to(column[:1].copy(), column.shape)
    return replace(odometry, **lean)
