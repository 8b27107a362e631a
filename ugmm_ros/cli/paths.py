"""Which files belong to which recording, and what each is called."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path


def for_recording(template: str, recording: Path) -> str:
    """Fill in {dir}, the folder that holds the recording, and {name}, its name less the suffix."""
    if recording.name in ("", ".."):
        recording = recording.resolve()
    return template.replace("{dir}", str(recording.parent)).replace("{name}", _stem(recording))


def distinct_names(recordings: Sequence[Path], taken: Iterable[str] = ()) -> list[str]:
    """A short name for each: its own or, where any are alike, the parts of the paths that differ.

    `a/flight.mcap` and `b/flight.mcap` become `a` and `b`.
    """
    paths = [Path(os.path.abspath(recording)) for recording in recordings]
    names = [_stem(path) for path in paths]
    if len(set(names)) < len(names):
        parts = [(*path.parent.parts, name) for path, name in zip(paths, names, strict=True)]
        start = _shared_length(parts)
        end = _shared_length([own[start:][::-1] for own in parts])
        names = ["-".join(own[start : len(own) - end]) or own[-1] for own in parts]
    used = {name.casefold() for name in taken}
    distinct = []
    for name in names:
        candidate, copies = name or "recording", 1
        while candidate.casefold() in used:
            copies += 1
            candidate = f"{name}-{copies}"
        used.add(candidate.casefold())
        distinct.append(candidate)
    return distinct


def _shared_length(parts: Sequence[tuple[str, ...]]) -> int:
    """How many leading items all have in common."""
    return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*parts, strict=False))))


def _stem(recording: Path) -> str:
    return recording.name if os.path.isdir(recording) else recording.stem
