"""The arguments of the launch files."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

BOOLEANS = {"true": True, "false": False, "True": True, "False": False}


@dataclass(frozen=True)
class Argument:
    """One that is not empty sets `parameter`, if it has one. The node validates the value."""

    description: str
    parameter: str = ""
    parse: Callable[[str], Any] = str
    choices: tuple[str, ...] = ()


def _switch(description: str, *more_choices: str) -> Argument:
    return Argument(description, choices=(*BOOLEANS, *more_choices))


def _items(text: str) -> list[str]:
    return text.strip("[]").replace(",", " ").split() or [""]


def _port(text: str) -> int | str:
    return 8080 * BOOLEANS[text] if text in BOOLEANS else text


ARGUMENTS = {
    "config": Argument("A parameters file: a path, or the name of one in the package's config/."),
    "namespace": Argument("The namespace of all nodes."),
    "rviz": _switch("Open RViz."),
    "method": Argument("ugmm, cgmm or gauss.", "noise.method"),
    "anchors": Argument("The anchor file.", "anchors.file"),
    "lever_arm": Argument('The tag in the body frame: "X Y Z".', "lever_arm", _items),
    "initial_pose": Argument('The start pose: "X Y Z QX QY QZ QW".', "initial_pose", _items),
    "heights": Argument('z of the floor and of the ceiling: "FLOOR CEILING".', "heights", _items),
    "noise_model": Argument("A saved noise model to start from.", "noise.model_file"),
    "recording": Argument("The bag or log.", "recording.file"),
    "odometry": Argument("Another file that holds the odometry.", "recording.odometry_file"),
    "out": Argument("The folder for the results.", "output.folder"),
    "speed": Argument("Playback speed, as a multiple of real time.", "player.speed"),
    "loop": Argument("Start again at the end.", "player.loop", lambda t: BOOLEANS.get(t, t)),
    "duration": Argument("The length of the simulated flight, in s.", "player.duration_s"),
    "closed_loop": _switch("Steer the simulated flight by what passes the gate."),
    "view": Argument("true, or a port: serve the live view.", "output.view_port", _port),
    "crazyflie": Argument("Send positions to this robot of crazyswarm2.", "output.crazyflie"),
    "camera": _switch("Start realsense2_camera for a T261 or T265."),
    "crazyflies": Argument("Start crazyswarm2's server with this crazyflies.yaml."),
    "mavros": _switch("Feed mavros/vision_pose/pose_cov, or mavros/odometry/out.", "odometry"),
    "px4": _switch("Feed fmu/in/vehicle_visual_odometry."),
}

_EVERY = {"config": "", "namespace": "", "rviz": "false", "method": ""}
_ROOM = {"anchors": "", "lever_arm": "", "initial_pose": "", "heights": "", "noise_model": ""}
_FILES = {"recording": None, "odometry": ""}
_PLAYER = {"speed": "", "loop": ""}
_DRIVERS = {"config": "onboard.yaml", "camera": "false", "crazyflies": ""}
_AUTOPILOTS = {"mavros": "false", "px4": "false", "crazyflie": ""}

LAUNCH_FILES: dict[str, dict[str, str | None]] = {
    "onboard": {**_EVERY, **_ROOM, **_DRIVERS, **_AUTOPILOTS, "view": ""},
    "replay": {**_FILES, **_EVERY, **_ROOM, **_PLAYER, "view": ""},
    "batch": {**_FILES, **_EVERY, **_ROOM, "out": ""},
    "demo": {**_EVERY, **_PLAYER, "duration": "", "closed_loop": "false", "view": ""},
}
"""Each file's arguments with their defaults. None: it must be given."""
