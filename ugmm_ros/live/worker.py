"""Slow work, such as a disk's or a radio's, away from the loop."""

from __future__ import annotations

import threading
import traceback
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")
CLOSE_S = 5.0


class Worker(Generic[_T]):
    """Hands what is `put` to `handle` in a thread, in lists. `put` never waits.

    Beyond `backlog` items the oldest are dropped, and counted in `dropped`.
    """

    def __init__(
        self, handle: Callable[[list[_T]], None], backlog: int, rest_s: float = 0.0
    ) -> None:
        self.dropped = 0
        self._handle, self._rest_s = handle, rest_s
        self._items: deque[_T] = deque(maxlen=backlog)
        self._has_work, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def put(self, item: _T) -> None:
        self.dropped += len(self._items) == self._items.maxlen
        self._items.append(item)
        self._has_work.set()

    def close(self, timeout_s: float | None = CLOSE_S) -> None:
        """Finish what waits."""
        self._closing.set()
        self._has_work.set()
        self._thread.join(timeout_s)

    def _run(self) -> None:
        while True:
            self._has_work.clear()
            is_last = self._closing.is_set()
            if items := [self._items.popleft() for _ in range(len(self._items))]:
                try:
                    self._handle(items)
                except Exception:  # a bug must not also end a stream of poses
                    traceback.print_exc()
            if is_last:
                return
            self._closing.wait(self._rest_s)
            self._has_work.wait()
