"""What a damaged file has lost, in words for its owner."""

from __future__ import annotations

_SHORTEST_S = 0.05
_MOST_SHOWN = 4


def damage_warning(file_name: str) -> str:
    return f"{file_name} is cut short or damaged; all that is readable was used"


class Losses:
    """Follows one pass through a file. Times are log times in nanoseconds."""

    def __init__(self) -> None:
        self.is_damaged = False
        self._is_in_gap = False
        self._first: int | None = None
        self._last = 0
        self._gaps: list[str] = []

    def skip(self) -> None:
        """Messages may be missing here."""
        self.is_damaged = self._is_in_gap = True

    def read(self, first: int, last: int) -> None:
        """Those between these times are there."""
        if self._first is None:
            self._first, self._gaps = first, ["at its start"] * self._is_in_gap
        elif self._is_in_gap and (first - self._last) / 1e9 > _SHORTEST_S:
            self._gaps.append(f"from {self._since(self._last)} to {self._since(first)} s")
        self._last, self._is_in_gap = last, False

    def warning(self, file_name: str, read: int = 0, listed: int = 0) -> str:
        """`listed` is how many messages the file's index promised, if it has one."""
        if listed and read >= listed:
            return f"{file_name} is damaged, but none of the messages that are used is lost"
        gaps = self._gaps.copy()
        if self._is_in_gap:
            gaps.append(
                "throughout" if self._first is None else f"after {self._since(self._last)} s"
            )
        if len(gaps) > _MOST_SHOWN:
            gaps[_MOST_SHOWN:] = [f"in {len(gaps) - _MOST_SHOWN} more places"]
        lost = f"{listed - read} of {listed} messages are" if listed else "messages may be"
        where = " and ".join(gaps)
        return damage_warning(file_name) + f"; {lost} lost {where}".rstrip() * bool(listed or gaps)

    def _since(self, time: int) -> str:
        return f"{(time - (self._first or 0)) / 1e9:.1f}"
