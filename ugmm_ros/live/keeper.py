"""Keeps the noise model and the last pose from one run to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.limits import MAX_SMALL_FILE_BYTES
from ugmm_ros.live.loop import Loop
from ugmm_ros.live.worker import Worker
from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.results.noise_file import read_noise_model, write_noise_model
from ugmm_ros.recordings.results.outputs import protect_inputs
from ugmm_ros.recordings.text_files.yaml_file import read_yaml
from ugmm_ros.results import Estimate
from ugmm_ros.settings import Settings

POSE_VERSION = 1
POSE_PERIOD_S, MODEL_PERIOD_S = 5.0, 60.0  # a robot's power is cut more often than it is shut down


class Keeper:
    """The model is in `path`, and the pose beside it. Files that are of no use are only logged.

    With `resumes`, a run starts from both, and saves both as it goes. `log` is a logger.
    """

    def __init__(self, path: Path, settings: Settings, resumes: bool, log: Any) -> None:
        self.model_path = path.expanduser().absolute()
        self.pose_path = self.model_path.with_suffix(".pose.yaml")
        if settings.anchors.file:
            anchor_file = Path(settings.anchors.file).expanduser()
            protect_inputs([self.model_path, self.pose_path], [anchor_file])
        self._settings, self._resumes, self._log = settings, resumes, log
        self._pose: list[float] | None = None
        self._pose_saved_at = self._model_saved_at = math.nan
        self._problem = ""
        self._saver: Worker[Callable[[], None]] = Worker(self._run, backlog=4)

    def start(self, anchors: Anchors, model: NoiseModel | None) -> Loop:
        """A loop that starts from what was kept, unless it is given a model or a pose."""
        if self._resumes and model is None and self.model_path.exists():
            try:
                model = read_noise_model(self.model_path, anchors)
                self._log.info(f"starting from the noise model in {self.model_path}")
            except InputError as error:
                self._log.warning(f"the last noise model is not used: {error}")
        self._loop = loop = Loop(anchors, self._settings, model)
        if self._resumes and not self._settings.initial_pose and self.pose_path.exists():
            try:
                loop.estimator.recall(self._read_pose())
                self._log.info(f"trying the last pose, from {self.pose_path}")
            except InputError as error:
                self._log.warning(f"the last pose is not used: {error}")
        if self._resumes:
            loop.listeners.append(self._note)
        return loop

    def save_model(self) -> tuple[bool, str]:
        """Whether it was saved, and where or why not."""
        model = self._loop.estimator.noise_model
        if not _has_learned(model):
            return False, "no noise has been learned yet"
        try:
            write_noise_model(self.model_path, model)
        except UgmmError as error:
            self._log.error(f"the noise model was not saved: {error}")
            return False, str(error)
        self._log.info(f"saved the noise model to {self.model_path}")
        return True, str(self.model_path)

    def close(self) -> None:
        self._saver.put(self._write_pose)
        self._saver.close()
        self.save_model()

    def _note(self, estimate: Estimate, has_passed: bool) -> None:
        """Only what was fit to steer by is worth keeping."""
        if not has_passed:
            return
        self._pose = [*estimate.position.tolist(), *estimate.quaternion.tolist()]
        if not abs(estimate.t - self._pose_saved_at) < POSE_PERIOD_S:
            self._pose_saved_at = estimate.t
            self._saver.put(self._write_pose)
        if math.isnan(self._model_saved_at):
            self._model_saved_at = estimate.t
        elif abs(estimate.t - self._model_saved_at) > MODEL_PERIOD_S:
            self._model_saved_at, model = estimate.t, self._loop.estimator.noise_model
            if _has_learned(model):
                self._saver.put(lambda: write_noise_model(self.model_path, model))

    def _run(self, jobs: list[Callable[[], None]]) -> None:
        for job in jobs:
            try:
                job()
            except UgmmError as error:
                if not self._problem:
                    self._log.warning(f"nothing is kept for the next run: {error}")
                self._problem = str(error)

    def _write_pose(self) -> None:
        if self._pose is not None:
            document = {"format_version": POSE_VERSION, "pose": self._pose}
            write_atomically(self.pose_path, yaml.safe_dump(document, default_flow_style=None))

    def _read_pose(self) -> list[float]:
        document = read_yaml(self.pose_path, MAX_SMALL_FILE_BYTES)
        try:
            pose = [float(value) for value in document["pose"]]
            if document["format_version"] == POSE_VERSION and len(pose) == 7:
                return pose
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(f"{self.pose_path} is no pose of format version {POSE_VERSION}")


def _has_learned(model: NoiseModel) -> bool:
    """One that has not must not replace an earlier run's."""
    return any(model.samples.values())
