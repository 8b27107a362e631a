"""What all links share: a thread that connects again and again, a clock, and the loop's inbox."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.live.gate import Passed, Receiver
from ugmm_ros.live.worker import CLOSE_S
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.messages.serial_formats import Point
from ugmm_ros.recordings.messages.topics import printable
from ugmm_ros.settings import Settings

RETRY_S, SILENT_S = 0.5, 3.0
RESTART_S = 0.5  # a device's clock that goes back by more has started again
CLOCK_DRIFT = 5e-4  # the most that a device's clock runs slow


class LinkError(UgmmError):
    """The link is down for now."""


class Inbox:
    """What the links leave for the loop. Its clock is the wall's, but never steps."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed, self.has_data = speed, threading.Event()
        self.notices: deque[str] = deque(maxlen=100)
        self.positions: dict[int, Point] = {}  # of the anchors, as a device knows them
        self._rows: deque[tuple[str, Any]] = deque()
        self._epoch = time.time() - speed * time.monotonic()

    def now(self) -> float:
        return self._epoch + self.speed * time.monotonic()

    def put(self, stream: str, rows: Any) -> None:
        if len(rows):
            self._rows.append((stream, rows))
            self.has_data.set()

    def take(self) -> dict[str, Any]:
        """Each stream's new rows, in order of arrival."""
        self.has_data.clear()
        parts: dict[str, list[Any]] = {}
        for _ in range(len(self._rows)):
            stream, rows = self._rows.popleft()
            parts.setdefault(stream, []).append(rows)
        joined = {stream: each[0].concatenate(each) for stream, each in parts.items()}
        return {
            name: rows[np.argsort(rows.received, kind="stable")] for name, rows in joined.items()
        }


class Link:
    """`serve` connects and works until it fails or `closing` is set. `problem` is the present one.

    A sink's `send` is called in the loop, and must not wait.
    """

    receiver = Receiver("")
    anchors: Anchors | None = None  # that it brings along
    tells_anchors = False  # whether the device may know their positions

    def __init__(self, name: str, settings: Settings) -> None:
        self.name, self.settings, self.address = name, settings, name.partition(":")[2]
        self.is_source = self.is_sink = self.has_ended = False
        self.problem, self.closing = "", threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._offset, self._device_s, self._stamped_at = math.inf, -math.inf, 0.0

    def start(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self._thread.start()

    def close(self) -> None:
        self.closing.set()
        if self._thread.is_alive():
            self._thread.join(CLOSE_S)

    def serve(self) -> None:
        raise NotImplementedError

    def send(self, passed: Passed) -> None:
        raise NotImplementedError

    def say(self, text: str) -> None:
        self.inbox.notices.append(printable(f"{self.name}: {text}"))

    def report(self, problem: str) -> None:
        """Say it once. An empty one ends the last."""
        if problem != self.problem:
            self.problem = problem
            self.say(problem or "it works again")

    def stamp(self, device_s: float, received: float) -> float:
        """A device's time on our clock, going by its promptest messages."""
        if device_s < self._device_s - RESTART_S:
            self.say("its clock has started again, which is allowed for")
            self._offset = math.inf
        drift = CLOCK_DRIFT * (received - self._stamped_at)
        self._offset = min(self._offset + drift, received - device_s)
        self._device_s, self._stamped_at = device_s, received
        return device_s + self._offset

    def _run(self) -> None:
        while not (self.closing.is_set() or self.has_ended):
            self._offset = math.inf
            try:
                self.serve()
            except Exception as error:  # drivers raise every kind, and the others must fly on
                cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
                self.report(f"{cause.splitlines()[0]}; trying again")
                self.closing.wait(RETRY_S)


def port_and_baud(address: str, usual: int) -> tuple[str, int]:
    port, _, baud = address.partition(",")
    if baud and not (baud.isdecimal() and 0 < int(baud) < 10**8):
        raise InputError(f"{address:.60} has no baud rate after its comma; write {port},{usual}")
    return port, int(baud or usual)


def host_and_port(text: str, usual_host: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{text:.60} is no address; write PORT or HOST:PORT, up to 65535")
    return host or usual_host, int(port)
