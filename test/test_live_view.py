"""The live view in a real browser, fed through a serial port, and its server."""

import http.client
import os
import shutil
import socket
import time

import numpy as np
import pytest
from selenium import webdriver

from benchmarks.live import Live, free_port, wait
from scripts import stand_in_devices as devices
from ugmm_ros import InputError, simulate_flight
from ugmm_ros.live.view.background import Background
from ugmm_ros.live.view.server import View
from ugmm_ros.recordings.text_files.anchors import write_anchors

HOSTILE = "<img src=x onerror=window.hacked=1>"
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync"


def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


@pytest.fixture
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("there is no chromium and chromedriver")
    with open_browser() as opened:
        yield opened


class Tag(devices.SerialDevice):
    """It stands in the room. `extra_m` lengthens an anchor's ranges, or with NaN ends them."""

    def __init__(self, path, anchors):
        super().__init__(path)
        self.ranges, self.extra_m = (
            np.linalg.norm(anchors.positions - (0.5, 1, 1.2), axis=1),
            np.zeros(8),
        )
        self.rng, self.rounds = np.random.default_rng(0), 0

    def step(self):
        super().step()
        self.rounds += 1
        for anchor, value in enumerate(self.rng.normal(self.ranges + self.extra_m, 0.05)):
            self.write(devices.arduino_line(anchor, value) if value > 0 else b"")


def test_the_page_follows_the_anchors_keeps_text_as_text_and_comes_back(browser, tmp_path):
    def shows(selector, text=""):
        script = "return document.querySelector(arguments[0])?.innerText.includes(arguments[1])"
        wait(
            lambda: browser.execute_script(script, selector, text),
            explain=lambda: browser.page_source,
        )

    anchors, port = simulate_flight(duration_s=2).anchors, free_port()
    write_anchors(tmp_path / "anchors.yaml", anchors)
    with Tag(tmp_path / "tty", anchors) as tag:
        flags = (
            "--from",
            f"serial:{tag.path}",
            "--anchors",
            tmp_path / "anchors.yaml",
            "--view",
            port,
        )
        with Live(tmp_path, *flags, "--alert-limit", 2, 4) as live:
            live.wait_for("the view is at")
            browser.get(f"http://127.0.0.1:{port}/")
            shows("#gate", "Gate open")
            shows("#anchor-3.sound", "Hz")
            tag.write(f"from: {HOSTILE}\t Range: 2.00 m\r\n".encode())
            for extra_m, state in (1.0, "blocked"), (np.nan, "silent"):
                tag.extra_m[3], since = extra_m, tag.rounds
                shows(f"#anchor-3.{state}", state)
                assert tag.rounds - since < 250  # the tag's 5 s, which a busy machine stretches too
            shows("#notices", HOSTILE)
            assert not browser.execute_script("return window.hacked || document.images.length")
        assert live.process.returncode == 0
        shows(".stale #stale", "Stale")
        with Live(tmp_path, *flags):
            shows("body:not(.stale) #anchor-4.sound")
    assert not [entry for entry in browser.get_log("browser") if entry["source"] != "network"]


@pytest.fixture
def view():
    served = View("127.0.0.1", 0, Background(b"picture", (0, 0, 1, 1)))
    served.port = int(served.url.strip("/").rpartition(":")[2])
    yield served
    served.close()


def test_it_serves_only_its_own_files_to_its_own_name_and_takes_nothing(view):
    def status(method, path, host="localhost:8080"):
        connection = http.client.HTTPConnection("127.0.0.1", view.port)
        connection.request(method, path, headers={"Host": host})
        return connection.getresponse().status

    assert [status("GET", path) for path in ("/", "/background.png", "/server.py")] == [
        200,
        200,
        404,
    ]
    assert (status("POST", "/"), status("GET", "/", "elsewhere.invalid")) == (501, 403)
    with pytest.raises(InputError, match="choose another port"):
        View("127.0.0.1", view.port)


def test_a_browser_that_has_stalled_holds_up_neither_the_loop_nor_another_browser(view):
    pages = [socket.create_connection(("127.0.0.1", view.port), 30) for _ in range(2)]
    with pages[0], pages[1], pages[1].makefile("rb") as reading:
        for page in pages:
            page.sendall(b"GET /events HTTP/1.0\r\nHost: localhost\r\n\r\n")
        wait(lambda: len(view.browsers) == 2)
        for mark in "abc":  # each is more than the stalled one's buffers hold
            time.sleep(0.25)
            view.follow(None, 0.0, [], [mark * 8_000_000])
            assert any(3 * mark.encode() in line for line in reading)
