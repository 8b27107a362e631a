"""Ctrl-C and SIGTERM: never lost, and never in the middle of what must be done whole."""

from __future__ import annotations

import os
import shutil
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM)
_unfinished: set[Path] = set()
scratch_listeners: list[Callable[[Path], None]] = []
"""Each hears of a scratch path before it exists, so that it can outlive this process and tidy."""


class Terminated(KeyboardInterrupt):
    """SIGTERM. It unwinds as Ctrl-C does, which removes what is half written."""


@contextmanager
def ctrl_c_kept() -> Iterator[None]:
    """Both signals raise a `KeyboardInterrupt`, and at a place that lets it through.

    Python drops one that hits a finalizer. An extension module that is loading turns it into an
    `ImportError`, which its importer may pass over. So it is raised once those are over: the
    profile hook is the way to run code just then, with no thread or timer.
    """
    usual_hook, outer_imports = sys.unraisablehook, len(_imports(sys._getframe()))

    def raise_when(is_time: Callable[[FrameType, str], bool], kind: type[BaseException]) -> None:
        def watch(frame: FrameType, event: str, _: Any) -> None:
            if is_time(frame, event):
                sys.setprofile(None)
                raise kind

        sys.setprofile(watch)

    def on_dropped(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            raise_when(lambda frame, _: frame.f_globals is not globals(), dropped.exc_type)
        else:
            usual_hook(dropped)

    def on_signal(number: int, frame: FrameType | None) -> None:
        kind = Terminated if number == signal.SIGTERM else KeyboardInterrupt
        if not (loading := _imports(frame)[outer_imports:]):
            raise kind
        raise_when(lambda frame, event: frame is loading[0] and event == "return", kind)

    untouched, others = (signal.SIG_DFL, signal.default_int_handler), set(_unfinished)
    sys.unraisablehook = on_dropped
    try:
        with _handling([each for each in _STOPS if signal.getsignal(each) in untouched], on_signal):
            yield
    finally:
        sys.unraisablehook = usual_hook
        remove_scratch(_unfinished - others)


@contextmanager
def removed_at_last(path: Path) -> Iterator[None]:
    """A signal can land at the very start of any `finally`, so `ctrl_c_kept` has a second try."""
    _unfinished.add(path)
    for listener in scratch_listeners:
        listener(path)
    try:
        yield
    finally:
        remove_scratch([path])


def remove_scratch(paths: Iterable[Path]) -> None:
    with stops_deferred():
        for path in paths:
            shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                os.unlink(path)
            _unfinished.discard(path)


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait for the end of the block."""
    received: list[int] = []
    try:
        with _handling(_STOPS, lambda number, _: received.append(number)):
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextmanager
def _handling(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    usual = {}
    try:
        with suppress(ValueError):  # not the main thread, which alone is interrupted
            for number in numbers:
                if signal.getsignal(number) is not None:  # one set from C could not be put back
                    usual[number] = signal.signal(number, handler)
        yield
    finally:
        for number, before in usual.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, before)


def _imports(frame: FrameType | None) -> list[FrameType]:
    """The frames of the import machinery on the stack, the outermost first."""
    frames = []
    while frame:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            frames.append(frame)
        frame = frame.f_back
    return frames[::-1]
