"""A recording in real time, or a simulated flight with no end."""

from __future__ import annotations

import math

from ugmm_ros.live.links.link import Link
from ugmm_ros.live.playback import Playback
from ugmm_ros.measurements import Recording
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.closed_loop import ClosedLoopFlight

TICK_S = 0.01


class Played(Link):
    """Its stamps stay as they are, and its arrivals move to the present."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        super().__init__(recording.name, settings)
        self._recording = recording

    def serve(self) -> None:
        for warning in (*self._recording.warnings, *self._recording.unused):
            self.say(warning)
        self._play(Playback(self._recording))

    def _play(self, source: Playback | ClosedLoopFlight) -> None:
        shift, t = self.inbox.now() - source.start, -math.inf
        while t < source.end and not self.closing.wait(TICK_S / max(self.inbox.speed, 1)):
            t = self.inbox.now() - shift
            for stream, rows in source.until(t).items():
                self.inbox.put(stream, rows.with_columns(received=rows.received + shift))
        self.has_ended = True


class Simulated(Played):
    """It is steered by its true position, so it flies on whatever the gate does."""

    def __init__(self, settings: Settings) -> None:
        self._flight = flight = ClosedLoopFlight(settings.player.seed, laps=1e6, by_truth=True)
        super().__init__(flight.recording, settings.updated({"lever_arm": flight.lever_arm}))
        self.name, self.anchors = "sim", flight.anchors

    def serve(self) -> None:
        self._play(self._flight)
