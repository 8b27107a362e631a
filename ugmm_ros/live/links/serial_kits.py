"""Ranging kits on a serial port."""

from __future__ import annotations

import math
import os
from collections import Counter

import numpy as np
import serial

from ugmm_ros.live.links.link import SILENT_S, Link, LinkError, port_and_baud
from ugmm_ros.measurements import NO_ANCHOR, Uwb
from ugmm_ros.recordings.messages.serial_formats import Lines, LinkTrack, Point, Report
from ugmm_ros.settings import Settings

POLL_S = 0.1
UNREAD_PERIOD_S = 10.0  # between two notices of bytes that were skipped
WITNESSES = 3  # lines that must agree on an anchor's position, as a garbled one may look whole


class SerialPort:
    """`read` gives what has come as soon as anything has. Errors say what to do."""

    def __init__(self, name: str, baud: int) -> None:
        try:
            self._port = serial.serial_for_url(
                name, baud, timeout=POLL_S, write_timeout=POLL_S, exclusive=True
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise LinkError(
                f"cannot open it ({cause}); check the cable, that no other program has it, "
                "and that you are in the group dialout"
            ) from None

    def read(self) -> bytes:
        try:
            return bytes(self._port.read(self._port.in_waiting or 1))
        except OSError:
            raise LinkError("it was unplugged") from None

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def close(self) -> None:
        self._port.close()


class SerialKit(Link):
    """One that prints lines."""

    baud = 115_200
    decoder: type[Lines | LinkTrack] = Lines
    greetings: tuple[bytes, ...] = ()  # sent in turn, each second that brings no range
    tells_anchors = True

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        self._port = port_and_baud(self.address, self.baud)
        self._seen: Counter[tuple[int, Point]] = Counter()

    def serve(self) -> None:
        port = SerialPort(*self._port)
        try:
            self._listen(port)
        finally:
            port.close()

    def _listen(self, port: SerialPort) -> None:
        decoder, heard_at = self.decoder(), self.inbox.now()
        greeted, told, told_at = 0, 0, -math.inf
        while not self.closing.is_set():
            reports, now = decoder.feed(port.read()), self.inbox.now()
            for report in reports:
                self._pass_on(report, now)
            if reports:
                heard_at, greeted = now, 0
                self.report("")
            elif self.greetings and now - heard_at > greeted + 1:
                port.write(self.greetings[greeted % len(self.greetings)])
                greeted += 1
            elif now - heard_at > SILENT_S:
                self.report(
                    f"no range comes; check the anchors, and that it is {self._port[1]} baud"
                )
            if decoder.unread_count > told and now - told_at > UNREAD_PERIOD_S:
                self.say(
                    f"skipped what is no range, {decoder.unread_count} times: {decoder.unread}"
                )
                told, told_at = decoder.unread_count, now

    def _pass_on(self, report: Report, now: float) -> None:
        t = now if report.device_s is None else self.stamp(report.device_s, now)
        ids = np.array([anchor for anchor, _ in report.ranges], np.int64)
        values = np.array([value for _, value in report.ranges])
        stamps, arrivals, no_ids, tags = (
            np.full(len(ids), x) for x in (t, now, NO_ANCHOR, report.tag)
        )
        self.inbox.put("uwb", Uwb(stamps, arrivals, no_ids, ids, values, tags))
        if len(set(report.positions.values())) < len(report.positions):  # they were never set
            return
        for anchor, position in report.positions.items():
            if self.inbox.positions.get(anchor) != position:
                self._seen[anchor, position] += 1
        if agreed := dict(each for each, count in self._seen.items() if count >= WITNESSES):
            self.inbox.positions = self.inbox.positions | agreed
        if agreed or all(self.inbox.positions.get(a) == p for a, p in report.positions.items()):
            self._seen.clear()


class Dwm1001(SerialKit):
    """Two returns open its shell. `lec` toggles the ranges, so it is sent only while none come."""

    greetings = (b"\r\r", b"lec\r")


class LinkTrackKit(SerialKit):
    baud, decoder, tells_anchors = 921_600, LinkTrack, False
