"""Serves the page. It is read-only, and the loop never waits for a browser."""

from __future__ import annotations

import json
import math
import socketserver
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

from ugmm_ros.errors import InputError
from ugmm_ros.live.loop import Loop
from ugmm_ros.live.view.background import Background
from ugmm_ros.live.view.state import Describer, Moment
from ugmm_ros.live.worker import Worker
from ugmm_ros.results import Estimate

PERIOD_S = 0.2
TRAIL_POINTS, TRAIL_SPACING_M = 400, 0.05
MAX_BROWSERS, TIMEOUT_S = 16, 10.0
PAGES = {
    "/": ("page.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


class View:
    """Give `add_pose` to the loop's listeners, and call `follow` after each step."""

    def __init__(self, host: str, port: int, background: Background | None = None) -> None:
        folder = files(__package__)
        self.pages = {
            at: ((folder / name).read_bytes(), kind) for at, (name, kind) in PAGES.items()
        }
        if background:
            self.pages["/background.png"] = background.png, "image/png"
        self.is_private, self.is_closed = host in LOOPBACK, False
        self.changed, self.event = threading.Condition(), b""
        self.browsers: set[object] = set()
        try:
            self._server = _Server((host, port), _Handler)
        except OSError as error:
            cause = f"the view cannot be served at {host}:{port} ({error.strerror})"
            raise InputError(f"{cause}; choose another port") from None
        self._server.view = self
        self.url = f"http://{host}:{self._server.server_address[1]}/"
        self._trail: deque[list[float]] = deque(maxlen=TRAIL_POINTS)
        self._notices: deque[tuple[str, str]] = deque(maxlen=30)
        self._shown_at = self._posed_at = -math.inf
        self._resets, self._describer = 0, Describer(background and background.extent)
        self._worker = Worker(self._publish, backlog=1)
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def add_pose(self, estimate: Estimate, _: bool) -> None:
        position, self._posed_at = estimate.position.tolist(), time.monotonic()
        if estimate.resets != self._resets:
            self._resets = estimate.resets
            self._trail.clear()
        if not self._trail or math.dist(position, self._trail[-1]) > TRAIL_SPACING_M:
            self._trail.append([round(value, 2) for value in position])

    def follow(
        self, loop: Loop | None, now: float, notices: Iterable[str], problems: Sequence[str]
    ) -> None:
        """`notices` are new. `problems` are the inputs' present ones, each with its cure."""
        self._notices.extendleft((time.strftime("%H:%M:%S"), text) for text in notices)
        if self.browsers and (wall := time.monotonic()) - self._shown_at >= PERIOD_S:
            self._shown_at = wall
            shown = {"problems": [*problems], "notices": [*self._notices], "trail": [*self._trail]}
            self._worker.put((shown, Moment.of(loop, now, wall - self._posed_at) if loop else None))

    def close(self) -> None:
        self.is_closed = True
        self._worker.close()
        self._server.shutdown()
        self._server.server_close()
        with self.changed:
            self.changed.notify_all()

    def _publish(self, shown: list[tuple[dict[str, Any], Moment | None]]) -> None:
        shared, moment = shown[-1]
        text = json.dumps(shared | self._describer.describe(moment), separators=(",", ":"))
        with self.changed:
            self.event = f"data: {text}\n\n".encode()
            self.changed.notify_all()


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    view: View

    def handle_error(self, *_: Any) -> None:
        """A browser that goes away is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = TIMEOUT_S

    def do_GET(self) -> None:
        view, path = self.server.view, self.path.partition("?")[0]
        host = self.headers.get("Host", "")
        if view.is_private and not {host, host.rpartition(":")[0]} & {*LOOPBACK}:
            self.send_error(403)  # another site's page, by a name that it has pointed here
        elif path in view.pages:
            body, kind = view.pages[path]
            self._begin(kind)
            self.wfile.write(body)
        elif path != "/events":
            self.send_error(404)
        elif len(view.browsers) >= MAX_BROWSERS:
            self.send_error(503)
        else:
            view.browsers.add(self)
            with suppress(OSError):
                self._stream(view)
            view.browsers.discard(self)

    def log_message(self, *_: Any) -> None:
        pass

    def _stream(self, view: View) -> None:
        """Always the newest state, so a slow browser skips some."""
        self._begin("text/event-stream")
        while not view.is_closed:
            with view.changed:
                event = view.event if view.changed.wait(1.0) else b":\n\n"
            if not view.is_closed:
                self.wfile.write(event)

    def _begin(self, kind: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
