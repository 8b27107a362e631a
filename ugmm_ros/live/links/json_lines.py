"""Poses as lines of JSON, for another program. docs/live.md has the fields."""

from __future__ import annotations

import json
import math
import os
import sys

from ugmm_ros.errors import InputError
from ugmm_ros.live.gate import Passed, Receiver
from ugmm_ros.live.links.link import Link
from ugmm_ros.live.worker import Worker
from ugmm_ros.results import Estimate
from ugmm_ros.settings import Settings

FORMAT_VERSION = 1
BACKLOG = 3000  # a minute's poses


def json_line(estimate: Estimate, **more: object) -> bytes:
    bounds = {"bound_xy": estimate.bound_xy, "bound_z": estimate.bound_z}
    fields = {
        "version": FORMAT_VERSION,
        "t": estimate.t,
        "position": estimate.position.round(4).tolist(),
        "quaternion": estimate.quaternion.round(6).tolist(),
        "status": estimate.status.label,
        **{name: round(size, 4) if math.isfinite(size) else None for name, size in bounds.items()},
        "resets": estimate.resets,
    }
    return json.dumps(fields | more).encode() + b"\n"


class JsonLines(Link):
    """To standard output, or to the end of a file."""

    receiver = Receiver("JSON")

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        try:  # with no buffer, which a reader that has stalled would keep locked at the exit
            self._file = (
                os.open(self.address, flags, 0o666) if self.address else sys.stdout.fileno()
            )
        except OSError as error:
            raise InputError(f"{self.address}: cannot write it ({error.strerror})") from None
        self._writer = Worker(self._write, BACKLOG)

    def serve(self) -> None:
        self.closing.wait()

    def send(self, passed: Passed) -> None:
        self._writer.put(passed)

    def close(self) -> None:
        self._writer.close()
        super().close()

    def _write(self, poses: list[Passed]) -> None:
        data = b"".join(
            json_line(each.estimate, resets=each.resets, has_heading=each.has_heading)
            for each in poses
        )
        try:
            while data:
                data = data[os.write(self._file, data) :]
            self.report(
                "its reader is too slow, so poses were dropped" if self._writer.dropped else ""
            )
        except OSError as error:
            self.report(f"cannot write ({error.strerror})")
