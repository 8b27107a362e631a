"""Parameters files as people type and save them, rewritten into what ROS's parser accepts.

ROS cannot take the empty list, a list that mixes `0` with `0.1`, or some of Windows' encodings.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from ugmm_ros.limits import MAX_SMALL_FILE_BYTES
from ugmm_ros.recordings.text_files.text import read_text, reading
from ugmm_ros.recordings.text_files.yaml_file import parse_yaml

_INTEGER = re.compile(r"[-+]?\d+|0[xX][\da-fA-F]+")
_LAUNCH_TAG = "!!python/tuple"  # launch marks its lists with this


def with_tidy_files(arguments: Sequence[str], folder: Path) -> list[str]:
    """A command line in which each `--params-file` names a tidied copy in `folder`."""
    tidied = list(arguments)
    for index in range(1, len(arguments)):
        if arguments[index - 1] == "--params-file":
            file = Path(arguments[index])
            text, _ = _read(file)
            copy = folder / f"{index}-{file.name}"
            copy.write_text(_tidy(text), encoding="utf-8")
            tidied[index] = str(copy)
    return tidied


def node_sections(file: str) -> set[str]:
    """The names at the top of a file, without the slash that may begin them."""
    _, document = _read(Path(file))
    return {str(key).lstrip("/") for key in document} if isinstance(document, dict) else set()


def _read(file: Path) -> tuple[str, object]:
    """The text and what it holds. Errors name the line and the cure, as ROS's own do not."""
    with reading(file):
        text = read_text(file, MAX_SMALL_FILE_BYTES).replace(_LAUNCH_TAG, "")
        return text, parse_yaml(text)


def _tidy(text: str) -> str:
    events: list[yaml.Event] = []
    start = 0
    for event in yaml.parse(text.expandtabs(4)):
        if isinstance(event, yaml.SequenceStartEvent):
            start = len(events) + 1
        elif isinstance(event, yaml.SequenceEndEvent):
            if len(events) == start:
                events.append(yaml.ScalarEvent(None, None, (True, True), "", style='"'))
            items = [item for item in events[start:] if isinstance(item, yaml.ScalarEvent)]
            integers = [item for item in items if _INTEGER.fullmatch(item.value) and not item.style]
            if len(integers) < len(items):
                for item in integers:
                    item.value += ".0"
        events.append(event)
    return str(yaml.emit(events))
