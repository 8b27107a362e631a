"""Make sure that Ctrl-C is never lost."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def ctrl_c_kept() -> Iterator[None]:
    """Python drops a `KeyboardInterrupt` that hits a finalizer. Send it again once that is over.

    The profile hook is the way to run code just after a finalizer, with no thread or timer.
    """
    usual = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            sys.setprofile(send_again)
        else:
            usual(dropped)

    def send_again(frame: FrameType, *_: Any) -> None:
        if frame.f_code is not on_dropped.__code__:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        sys.unraisablehook = usual
