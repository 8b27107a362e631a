"""What all decoders have in common."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from ugmm_ros.measurements import Bools, Floats, Ints, Rows
from ugmm_ros.recordings.messages.wire import MessageCursor

_Rows = TypeVar("_Rows", bound=Rows)


class Decoder(Generic[_Rows]):
    """Turns the serialized messages of one topic into rows, and never raises on bad bytes.

    `dropped` counts what it leaves out, by cause. `body_frame` is the newest message's, if the
    messages name one.
    """

    kind: type[_Rows]

    def __init__(self, ros1: bool) -> None:
        self.dropped: Counter[str] = Counter()
        self.body_frame = ""
        self._ros1 = ros1

    def decode(self, raw: Sequence[bytes], received: Floats) -> _Rows:
        """The rows of these messages, which arrived at the times `received`."""
        return self._decode(MessageCursor(raw, self._ros1), np.asarray(received, float))

    def _decode(self, cursor: MessageCursor, received: Floats) -> _Rows:
        raise NotImplementedError

    def _note_frame(self, cursor: MessageCursor, frame: tuple[Ints, Ints]) -> None:
        if len(intact := cursor.intact.nonzero()[0]):
            self.body_frame = cursor.text(frame, int(intact[-1]))

    def _count(self, bad: Bools, cause: str) -> int:
        if count := int(np.count_nonzero(bad)):
            self.dropped[cause] += count
        return count

    def _keep(self, rows: _Rows, good: Bools, cause: str) -> _Rows:
        return rows[good] if self._count(~good, cause) else rows
