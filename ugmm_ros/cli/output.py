"""What the commands show in the terminal."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from ugmm_ros.errors import UgmmError

Progress = Callable[[float], None]
_T = TypeVar("_T")


def print_error(message: str) -> None:
    print(f"ugmm: error: {_one_line(message)}", file=sys.stderr)


def print_warning(message: str) -> None:
    print(f"ugmm: warning: {_one_line(message)}", file=sys.stderr)


def describe_error(error: BaseException) -> str:
    """Any exception as a message for the user. With UGMM_DEBUG set, also print its traceback."""
    if os.environ.get("UGMM_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, UgmmError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; check the path and its permissions"
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --jobs or a shorter recording"
    return f"unexpected {type(error).__name__}: {error}; set UGMM_DEBUG=1 to see where"


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a task that gave none."""

    message: str


def attempt(task: Callable[[], _T]) -> _T | Failure:
    try:
        return task()
    except Exception as error:
        return Failure(describe_error(error))


def format_table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns of text: the first `left` of them aligned left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def centimetres(metres: float | None) -> str:
    return "-" if metres is None else f"{100 * metres:.1f}"


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{fraction:.0%}"


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Gives a function that takes the fraction done. It draws on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda fraction: None
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, so that it is safe to fork
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc=label, total=1000, bar_format=layout, leave=False, miniters=0) as bar:
        yield lambda fraction: bar.update(round(bar.total * fraction) - bar.n)


def _one_line(message: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in message)
