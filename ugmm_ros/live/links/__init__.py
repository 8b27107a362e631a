"""Sources of measurements and sinks of poses, by the names that `--from` and `--to` give them."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from ugmm_ros.errors import InputError
from ugmm_ros.live.links.json_lines import JsonLines
from ugmm_ros.live.links.link import Link
from ugmm_ros.live.links.played import Played, Simulated
from ugmm_ros.recordings.read import read_recording
from ugmm_ros.settings import Settings

DEVICES = {  # the class, the extra that installs its driver, and that driver's module
    "crazyflie": ("crazyflie.Crazyflie", "crazyflie", "cflib"),
    "dwm1001": ("serial_kits.Dwm1001", "serial", "serial"),
    "linktrack": ("serial_kits.LinkTrackKit", "serial", "serial"),
    "mavlink": ("mavlink.Mavlink", "mavlink", "pymavlink"),
    "serial": ("serial_kits.SerialKit", "serial", "serial"),
}
STEERED = ("crazyflie", "mavlink")  # each can also be a sink, and each has an IMU


def open_links(
    sources: Sequence[str], sinks: Sequence[str], settings: Settings, odometry: str | None = None
) -> list[Link]:
    """They are not started yet. A device that is both a source and a sink has one link."""
    links = {name: _source(name, settings, odometry) for name in map(_in_full, sources)}
    if len(links) > 1 and any(isinstance(link, Played) for link in links.values()):
        raise InputError("a recording or sim cannot be mixed with other sources; give it alone")
    if sum(name.partition(":")[0] in STEERED for name in links) > 1:
        raise InputError("two sources have an IMU; give one Crazyflie or one autopilot")
    for link in links.values():
        link.is_source = True
    for name in map(_in_full, sinks):
        kind, _, address = name.partition(":")
        if kind not in (*STEERED, "json"):
            raise InputError(f"--to {name:.60} is no sink; give json, mavlink:... or crazyflie:...")
        if kind in STEERED and not address:
            name = next((each for each in links if each.startswith(f"{kind}:")), name)
        if name not in links:
            links[name] = JsonLines(name, settings) if kind == "json" else _device(name, settings)
        links[name].is_sink = True
    return list(links.values())


def _in_full(name: str) -> str:
    return f"crazyflie:{name}" if name.startswith(("radio://", "usb://")) else name


def _source(name: str, settings: Settings, odometry: str | None) -> Link:
    if name == "sim":
        return Simulated(settings)
    if name.partition(":")[0] in DEVICES:
        return _device(name, settings)
    if name.startswith(("/dev/", "COM")) or "://" in name:
        raise InputError(
            f"--from {name:.60} lacks its kind; put one of {':, '.join(DEVICES)}: first"
        )
    return Played(read_recording(name, settings, odometry), settings)


def _device(name: str, settings: Settings) -> Link:
    kind, _, address = name.partition(":")
    path, extra, driver = DEVICES[kind]
    if not address:
        raise InputError(f"{kind} lacks its address; see `ugmm live --help`")
    if not find_spec(driver):
        raise InputError(f'{kind} needs a driver; in the clone, run: pip install ".[{extra}]"')
    module, _, class_name = path.partition(".")
    link: Link = getattr(import_module(f"{__name__}.{module}"), class_name)(name, settings)
    return link
