"""`--out`: a run's inputs and poses, in files that are readable whenever the power goes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcap.writer import Writer

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.live.links.json_lines import json_line
from ugmm_ros.live.worker import Worker
from ugmm_ros.measurements import Anchors, Odometry, Recording, Uwb
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.bags.bag_writer import sensor_streams
from ugmm_ros.recordings.messages.definitions import definition
from ugmm_ros.recordings.results.noise_file import write_noise_model
from ugmm_ros.recordings.results.outputs import make_folder
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.results import Estimate

SYNC_S = 0.5  # the most that a pulled plug loses, beside the disk's own delay
BACKLOG = 60_000  # steps and poses: ten minutes of a disk that stalls


class Recorder:
    """Each run takes the next free name, `live-001` and so on, so nothing is ever replaced."""

    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        make_folder(folder)
        names = (f"live-{number:03}" for number in itertools.count(1))
        name = next(name for name in names if not any(folder.glob(f"{name}.*")))
        self.path, self.problem, self._say = folder / f"{name}.mcap", "", say
        try:
            self._bag = self.path.open("xb")
            self._poses = self.path.with_suffix(".jsonl").open("xb")
        except OSError as error:
            raise InputError(f"{error.filename}: cannot write it ({error.strerror})") from None
        self._writer = Writer(self._bag)
        self._writer.start("ros2", "ugmm_ros")
        self._dropped = 0
        self._channels: dict[str, int] = {}
        self._worker: Worker[tuple[str, Any]] = Worker(self._write, BACKLOG, SYNC_S)

    def add(self, arrived: Mapping[str, Any]) -> None:
        for item in arrived.items():
            self._worker.put(item)

    def add_pose(self, estimate: Estimate, has_passed: bool) -> None:
        self._worker.put(("pose", (estimate, has_passed)))

    def add_anchors(self, anchors: Anchors) -> None:
        self._worker.put(("anchors", anchors))

    def close(self, model: NoiseModel | None) -> None:
        self._worker.close(None)
        try:
            if not self.problem:
                self._writer.finish()
                self._sync()
            if model is not None and any(model.samples.values()):
                write_noise_model(self.path.with_suffix(".noise_model.yaml"), model)
        except (OSError, UgmmError) as error:
            self._fail(error)
        for file in (self._bag, self._poses):
            with suppress(OSError):
                file.close()

    def _write(self, items: list[tuple[str, Any]]) -> None:
        if self.problem:
            return
        if dropped := self._worker.dropped - self._dropped:
            self._dropped += dropped
            self._say(f"{self.path}: the disk stalled, so there is a gap")
        by_name: dict[str, list[Any]] = {}
        for name, item in items:
            by_name.setdefault(name, []).append(item)
        try:
            for estimate, has_passed in by_name.pop("pose", []):
                self._poses.write(json_line(estimate, passed=has_passed))
            for anchors in by_name.pop("anchors", [])[-1:]:
                write_anchors(self.path.with_suffix(".anchors.yaml"), anchors)
            self._write_rows({name: each[0].concatenate(each) for name, each in by_name.items()})
            self._sync()
        except (OSError, UgmmError) as error:
            self._fail(error)

    def _write_rows(self, arrived: dict[str, Any]) -> None:
        topics = sensor_streams(replace(Recording(Uwb.empty(), Odometry.empty()), **arrived))
        for topic, (type_name, times, messages) in topics.items():
            if len(times) and topic not in self._channels:
                text = definition(type_name).encode()
                schema = self._writer.register_schema(type_name, "ros2msg", text)
                self._channels[topic] = self._writer.register_channel(topic, "cdr", schema)
            for t, message in zip(times.tolist(), messages, strict=True):
                self._writer.add_message(
                    self._channels[topic], round(t * 1e9), message, round(t * 1e9)
                )

    def _sync(self) -> None:
        self._writer.flush()
        for file in (self._bag, self._poses):
            file.flush()
            os.fsync(file.fileno())

    def _fail(self, error: Exception) -> None:
        if not self.problem:
            cause = getattr(error, "strerror", None) or error
            self.problem = f"{self.path}: recording has stopped ({cause}); what was written is kept"
            self._say(self.problem)
