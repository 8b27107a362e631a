"""What ranging kits send on a serial port. Bytes go in as they come, and whole reports come out."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from ugmm_ros.limits import MAX_ANCHOR_ID
from ugmm_ros.measurements import NO_TAG
from ugmm_ros.recordings.ids import parse_id

Point = tuple[float, float, float]

MAX_LINE_BYTES = 4096
_NUMBER = r"-?\d{1,9}(?:\.\d{1,20})?"
_UNITS = {None: 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
_CM2 = r"(-?\d{1,6}\.\d\d)"  # the DWM1001 always prints two decimals
_LEC_ANCHOR = re.compile(rf",AN\d+,([0-9A-F]{{4}}),{_CM2},{_CM2},{_CM2},{_CM2}(?=,|$)")
_LES_ANCHOR = re.compile(rf"\b([0-9A-F]{{4}})\[{_CM2},{_CM2},{_CM2}\]={_CM2}(?= |$)")
_ARDUINO = re.compile(rf"from: ?([0-9A-F]{{1,4}})\s+Range: ?({_NUMBER}) ?m\b", re.IGNORECASE)
_MAUWB = re.compile(r"AT\+RANGE=tid:(\d{1,5}),.*?range:\(((?:-?\d{1,9},)*-?\d{1,9})\)")
_MAUWB_IDS = re.compile(r"ancid:\(((?:-?\d{1,5},)*-?\d{1,5})\)")
_PLAIN = re.compile(rf"(\w{{1,20}})\s*[,;:=\s]\s*({_NUMBER})\s*([cm]?m)?")


@dataclass(frozen=True)
class Report:
    """One line or frame: the range to each anchor in m, and what else the kit tells."""

    ranges: list[tuple[int, float]]
    tag: int = NO_TAG
    device_s: float | None = None
    positions: dict[int, Point] = field(default_factory=dict)


class Lines:
    """Text, in any of the forms that docs/live.md lists. `unread` is the newest line in none.

    It skips to the first line's end, since a line that lacks its start may still look whole.
    """

    def __init__(self) -> None:
        self.unread, self.unread_count = "", 0
        self._rest, self._is_cut = b"", True

    def feed(self, data: bytes) -> list[Report]:
        *lines, self._rest = re.split(rb"[\r\n]", self._rest + data)
        if self._is_cut and lines:
            lines, self._is_cut = lines[1:], False
        if len(self._rest) > MAX_LINE_BYTES:
            self._skip(self._rest.decode(errors="replace"))
            self._rest, self._is_cut = b"", True
        reports = []
        for line in filter(None, (each.decode(errors="replace").strip() for each in lines)):
            if report := _read_line(line[:MAX_LINE_BYTES]):
                reports.append(report)
            elif not line.lower().startswith(("dwm>", "dwm1001", "lec")):
                self._skip(line)
        return reports

    def _skip(self, line: str) -> None:
        self.unread, self.unread_count = line[:80], self.unread_count + 1


def _read_line(line: str) -> Report | None:
    if found := _dwm1001_anchors(line):
        positions = {int(i, 16): (float(x), float(y), float(z)) for i, x, y, z, _ in found}
        return Report([(int(i, 16), float(r)) for i, *_, r in found], positions=positions)
    if pairs := _ARDUINO.findall(line):
        return Report([(int(anchor, 16), float(value)) for anchor, value in pairs])
    if (match := _MAUWB.search(line)) and line.count("AT+") == 1 and line.endswith(")"):
        values, named = match[2].split(","), _MAUWB_IDS.search(line)
        ids = list(map(int, named[1].split(",")) if named else range(len(values)))
        if len(ids) == len(values):
            ranges = [(i, int(cm) / 100) for i, cm in zip(ids, values, strict=True)]
            return Report([(i, value) for i, value in ranges if i >= 0 and value], int(match[1]))
    if match := _PLAIN.fullmatch(line):
        anchor = parse_id(match[1])
        if anchor is not None and anchor <= MAX_ANCHOR_ID:
            return Report([(anchor, float(match[2]) * _UNITS[match[3]])])
    return None


def _dwm1001_anchors(line: str) -> list[tuple[str, ...]]:
    """Of `lec` or `les`. A `lec` line that lost bytes is dropped whole."""
    if counted := re.search(r"DIST,(\d{1,2})(?=,)", line):
        found = _LEC_ANCHOR.findall(line)
        return found if len(found) == int(counted[1]) else []
    return _LES_ANCHOR.findall(line)


class LinkTrack:
    """Nooploop's Tag_Frame0, Node_Frame2 and Node_Frame3. `unread` is as in `Lines`."""

    _START, _ANCHOR, _TAG = 0x55, 1, 2
    _TAG_FRAME, _TAG_FRAME_BYTES = 1, 128
    # For each node frame: where its time is, where its nodes begin, and each node's size.
    _NODE_FRAMES = {4: (102, 119, 13), 5: (6, 21, 7)}  # noqa: RUF012

    def __init__(self) -> None:
        self.unread, self.unread_count = "", 0
        self._rest = b""

    def feed(self, data: bytes) -> list[Report]:
        data, at, reports = self._rest + data, 0, []
        while (size := self._size(data[at : at + 119])) is not None and at + size <= len(data):
            frame = data[at : at + size]
            if size and sum(frame[:-1]) % 256 == frame[-1]:
                reports.append(self._report(frame))
                at += size
            else:
                end = data.find(self._START, at + 1) % (len(data) + 1)
                self.unread, self.unread_count = data[at:end][:16].hex(" "), self.unread_count + 1
                at = end
        self._rest = data[at:]
        return [report for report in reports if report.ranges]

    def _size(self, head: bytes) -> int | None:
        """Of the frame that begins here: 0 if none does, None if it is too early to tell."""
        if head[:1] not in (b"", b"\x55"):
            return 0
        if len(head) < 2:
            return None
        if head[1] not in self._NODE_FRAMES:
            return self._TAG_FRAME_BYTES * (head[1] == self._TAG_FRAME)
        _, first, each = self._NODE_FRAMES[head[1]]
        if len(head) < first:
            return None
        size = int.from_bytes(head[2:4], "little")
        return size * (size == first + each * head[first - 1] + 1)

    def _report(self, frame: bytes) -> Report:
        def metres(at: int) -> float:
            return int.from_bytes(frame[at : at + 3], "little", signed=True) / 1000

        if frame[1] == self._TAG_FRAME:
            tag, role, time_at = frame[2], frame[3], 108
            ranges = [(anchor, metres(22 + 3 * anchor)) for anchor in range(8)]
        else:
            (time_at, first, each), role, tag = self._NODE_FRAMES[frame[1]], frame[4], frame[5]
            nodes = range(first, len(frame) - 1, each)
            ranges = [(frame[at + 1], metres(at + 2)) for at in nodes if frame[at] != self._TAG]
        device_s = int.from_bytes(frame[time_at : time_at + 4], "little") / 1000
        return Report([each for each in ranges if each[1] and role != self._ANCHOR], tag, device_s)
