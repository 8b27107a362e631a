"""The live loop with no ROS: it wakes when a link brings data."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.live.links.link import Inbox, Link
from ugmm_ros.live.links.played import Played
from ugmm_ros.live.loop import STREAMS, Loop
from ugmm_ros.live.recorder import Recorder
from ugmm_ros.live.view.background import read_background
from ugmm_ros.live.view.server import View
from ugmm_ros.live.worker import Worker
from ugmm_ros.measurements import STREAM_NOUNS, Anchors
from ugmm_ros.recordings.messages.serial_formats import Point
from ugmm_ros.recordings.results.noise_file import read_noise_model
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import NO_TOPIC

FEWEST_ANCHORS = 3  # of a device's, to begin with
SAME_PLACE_M = 0.1
EARLY_STEPS = 100  # whose rows are kept until the anchors are known
NO_ANCHORS = "the anchors' positions are not known; give --anchors, or store them in the anchors"


class Session:
    """`run` goes on until `stop` is called or a recording ends. `log` gets each thing to tell."""

    def __init__(
        self,
        links: Sequence[Link],
        settings: Settings,
        log: Callable[[str], None],
        out: Path | None,
    ) -> None:
        played = next((link for link in links if isinstance(link, Played)), None)
        self.links, self.settings = links, played.settings if played else settings
        self.inbox = Inbox(settings.player.speed if played else 1.0)
        self.loop: Loop | None = None
        self.view: View | None = None
        self.recorder: Recorder | None = None
        self._anchors = played.anchors if played else None
        if settings.anchors.file or settings.anchors.positions:
            self._anchors = anchors_from_settings(settings)
        elif not (self._anchors or out or any(k.is_source and k.tells_anchors for k in links)):
            raise InputError(
                "no anchors are given; give --anchors, or --out to record for a survey"
            )
        file = settings.noise.model_file
        self._model = read_noise_model(file, self._anchors) if file else None
        self._background = read_background(settings.output.view_map)
        self._out, self._is_stopped = out, False
        self._positions: dict[int, Point] = {}
        self._early: deque[dict[str, Any]] = deque(maxlen=EARLY_STEPS)
        self._off = {n for n in STREAMS if getattr(settings.input, f"{n}_topic", "") == NO_TOPIC}
        self._say = self.inbox.notices.append
        self._unused: set[str] = set()
        self._logger: Worker[str] = Worker(lambda lines: log("\n".join(lines)), backlog=1000)

    def stop(self) -> None:
        """It takes no lock, so a signal's handler may call it."""
        self._is_stopped = True

    def run(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._logger.close)
            stack.callback(self._tell_notices)
            if (output := self.settings.output).view_port:
                self.view = View(output.view_host, output.view_port, self._background)
                stack.callback(self.view.close)
                self._logger.put(f"the view is at {self.view.url}")
            if self._out:
                self.recorder = Recorder(self._out, self._say)
                stack.callback(self._close_recorder, self.recorder)
                self._logger.put(f"recording to {self.recorder.path}")
            if self._anchors:
                self._use(self._anchors)
            else:
                self._say("waiting for the anchors' positions")
            for link in self.links:
                link.start(self.inbox)
                stack.callback(link.close)
            self._spin()

    def _spin(self) -> None:
        """New data get their step at once, up to the output rate on average.

        Steps with none fill the gaps, but give data that come at that very rate time to be late.
        """
        inbox, period = self.inbox, 1 / self.settings.output.rate_hz
        due = idle_at = inbox.now()
        while not self._is_stopped:
            time.sleep(max(due - inbox.now(), 0) / inbox.speed)
            inbox.has_data.wait(max(idle_at - inbox.now(), 0) / inbox.speed)
            self._is_stopped |= any(link.has_ended for link in self.links)
            arrived, now = inbox.take(), inbox.now()
            due = max(due + period, now - period / 2) if arrived else due
            idle_at = now + period * (1.5 if arrived else 1.0)
            self._step(now, arrived)

    def _step(self, now: float, arrived: dict[str, Any]) -> None:
        if self.inbox.positions != self._positions:
            self._follow_device(self.inbox.positions)
        used = {name: rows for name, rows in arrived.items() if name not in self._off}
        if self.loop is None:
            self._early.append(used)
        else:
            for event in self.loop.step(now, self._with_early(used) if self._early else used):
                self._say(event.message)
        if self.recorder:
            self.recorder.add(arrived)
        for name in (arrived.keys() & self._off) - self._unused:
            self._unused.add(name)
            self._say(f"the {STREAM_NOUNS[name]} is not used, since input.{name}_topic is none")
        notices = self._tell_notices()
        if self.view:
            problems = [f"{link.name}: {link.problem}" for link in self.links if link.problem]
            problems += [self.recorder.problem] if self.recorder and self.recorder.problem else []
            self.view.follow(self.loop, now, notices, problems + [NO_ANCHORS] * (self.loop is None))

    def _with_early(self, arrived: dict[str, Any]) -> dict[str, Any]:
        steps, self._early = [*self._early, arrived], deque()
        parts = {name: [step[name] for step in steps if name in step] for name in STREAMS}
        return {name: each[0].concatenate(each) for name, each in parts.items() if each}

    def _follow_device(self, positions: dict[int, Point]) -> None:
        """The user's anchors come before the device's."""
        before, self._positions = self._positions, positions
        if given := self._anchors:
            for anchor, place in zip(given.ids.tolist(), given.positions, strict=True):
                is_new = anchor in positions and positions[anchor] != before.get(anchor)
                if is_new and (apart := math.dist(place, positions[anchor])) > SAME_PLACE_M:
                    self._say(f"the device has anchor {anchor} {apart:.2f} m from where you do")
        elif len(positions) >= FEWEST_ANCHORS:
            try:
                self._use(Anchors(list(positions), np.array(list(positions.values())).round(4)))
                self._say(f"using the positions of {len(positions)} anchors, from the device")
            except InputError as error:
                self._say(f"the device's anchors are not used: {error}")

    def _use(self, anchors: Anchors) -> None:
        if self.loop:
            self.loop.set_anchors(anchors)
        else:
            self.loop = Loop(anchors, self.settings, self._model)
            for link in self.links:
                if link.is_sink:
                    self.loop.gate.connect(link.receiver, link.send)
            self.loop.listeners += [each.add_pose for each in (self.recorder, self.view) if each]
        if self.recorder:
            self.recorder.add_anchors(anchors)

    def _close_recorder(self, recorder: Recorder) -> None:
        recorder.add(self.inbox.take())
        recorder.close(self.loop.estimator.noise_model if self.loop else None)

    def _tell_notices(self) -> list[str]:
        notices = [self.inbox.notices.popleft() for _ in range(len(self.inbox.notices))]
        for text in notices:
            self._logger.put(text)
        return notices
