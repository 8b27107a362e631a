"""What a recording will take of the memory, so that one too large is refused before the work."""

from __future__ import annotations

import os
import resource
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeAlias

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_MEMORY_BYTES

Mode: TypeAlias = Literal["read", "replay", "batch"]

# In bytes, from the peaks of simulated flights; the part `scaling` of the benchmarks measures them.
BASE = 160e6
PER_MESSAGE = {"odometry": 220, "imu": 70, "flow": 40, "height": 30, "barometer": 30}
PER_UWB_VALUE = {"read": 80, "replay": 130, "batch": 270}
PER_KEYFRAME = {"read": 0, "replay": 6e3, "batch": 37e3}
PER_SHARED_PAIR = 100  # batch solves for all anchors' biases together, in a dozen dense matrices
WITH_SECOND_GRAPH = 1.2  # batch keeps its first while it tries independent errors, as any run may

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_size(
    mode: Mode, rows: Mapping[str, int], keyframes: float = 0.0, shared: int = 0
) -> None:
    """Refuse each stream's rows, keyframes and `shared` terms of batch's bias map, if too many."""
    uwb = rows.get("uwb", 0)
    streams = sum(size * rows.get(name, 0) for name, size in PER_MESSAGE.items())
    solving = uwb * PER_UWB_VALUE[mode] + keyframes * PER_KEYFRAME[mode]
    solving += PER_SHARED_PAIR * shared**2
    needed = BASE + solving + streams
    if mode == "batch":  # it lets the streams go before it takes the most
        needed = BASE + max(WITH_SECOND_GRAPH * solving, streams + uwb * PER_UWB_VALUE["replay"])
    limit, source = _limit()
    if needed > limit:
        task = "reading it" if mode == "read" else mode
        raise InputError(
            f"{task} would take about {needed / 1e9:.1f} GB of memory, over the limit of "
            f"{limit / 1e9:.1f} GB{source}; split it{', or use `ugmm replay`' * (mode == 'batch')}"
        )


def _limit() -> tuple[float, str]:
    """The least of ours, the machine's, the container's and the process's."""
    limits = [(float(MAX_MEMORY_BYTES), "")]
    limits.append((os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), " on this machine"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append((int(Path(file).read_text()), " in this container"))
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append((own, " that ulimit sets"))
    return min(limits)
