"""Knowing our own files in a folder with no record of them, as earlier releases left it.

A file is ours if it has exactly the form that we write, agrees with the files beside it, and is
not much newer than they are.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.results.result_files import RESULT_FILES, RESULTS
from ugmm_ros.recordings.text_files.anchors import format_anchors, read_anchors, survey_mark
from ugmm_ros.simulation.rooms import ROOMS

_ONE_RUN_S = 60.0  # within which most files of a run are written, or a folder is copied
_POSE = re.compile(r"(-?\d+\.\d{6} ){4}(-?\d\.\d{9} ){3}-?\d\.\d{9}")
_SIMULATED = ("parameters.yaml", "flight.mcap", "anchors.yaml", "truth.tum")  # in order of writing


def is_as_written(path: Path, writer: str) -> bool:
    checks: dict[str, Callable[[Path], object]] = {
        RESULTS: _is_result,
        "table": _is_table,
        "survey": _is_survey,
        "simulate": _is_simulation,
    }
    try:
        return writer in checks and bool(checks[writer](path))
    except (InputError, OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        return False


def _is_result(path: Path) -> object:
    summary = _our_json(path.with_name("summary.json"))
    if path.name == "report.html":
        return _is_page(path)
    if path.name not in RESULT_FILES or _is_newer(path, RESULT_FILES):
        return False
    if path.name == "noise_model.yaml":
        text = path.read_text()
        return re.match(r"format_version: \d\nanchors:\n", text) and "#" not in text
    if path.name == "result.mcap":
        return _is_bag(path)
    if path.stem == "trajectory":
        own = _poses(path)
        twin = path.with_suffix(".csv" if path.suffix == ".tum" else ".tum")
        is_whole = len(own) == summary["poses"] and all(map(_POSE.fullmatch, own))
        return is_whole and (not twin.exists() or _poses(twin) == own or _is_older(path, twin))
    return "poses" in summary and _is_json(path)


def _is_table(path: Path) -> bool:
    """A spreadsheet that saves it again rounds the run times."""
    header, *rows = path.read_bytes().decode().removesuffix("\n").split("\n")
    columns = r"name,recording,result,poses,duration_s,runtime_s,.*,error(,verdict,findings)?"
    row = re.compile(r".*,(failed,,,,|solved,\d+,[\d.]+,\d+\.\d{6}).*")
    return bool(re.fullmatch(columns, header)) and all(map(row.fullmatch, rows))


def _is_survey(path: Path) -> bool:
    listed = _our_json(path.with_name("survey.json"))["anchors"]
    if path.name == "anchors.yaml":
        anchors = Anchors([*map(int, listed)], [each["position_m"] for each in listed.values()])
        text = path.read_text()
        return text.removeprefix(survey_mark(text)) == format_anchors(anchors)
    return _is_json(path) if path.name == "survey.json" else _is_page(path)


def _is_simulation(path: Path) -> bool:
    mark, _, parameters = path.with_name(_SIMULATED[0]).read_text().partition("\n")
    if mark != "# Written by `ugmm simulate`." or _is_newer(path, _SIMULATED):
        return False
    if path.name == "anchors.yaml":  # those of a room, unless a fault has changed them
        anchors = read_anchors(path)
        rooms = [room.anchors.positions for room in ROOMS.values()]
        is_a_rooms = any(np.array_equal(anchors.positions, each) for each in rooms)
        is_untouched = is_a_rooms or _is_older(path, path.with_name(_SIMULATED[-1]))
        return is_untouched and path.read_text() == format_anchors(anchors)
    if path.name == "truth.tum":
        return all(map(_POSE.fullmatch, _poses(path)))
    if path.name == "flight.mcap":
        return _is_bag(path)
    return parameters == yaml.safe_dump(yaml.safe_load(parameters), default_flow_style=None)


def _our_json(path: Path) -> Any:
    if "ugmm_version" not in (content := json.loads(path.read_text())):
        raise ValueError("not ours")
    return content


def _is_json(path: Path) -> bool:
    return path.read_text() == json.dumps(_our_json(path), indent=2) + "\n"


def _poses(path: Path) -> list[str]:
    """The rows of either trajectory file, as the TUM file has them."""
    lines = path.read_text().splitlines()
    if path.suffix == ".tum":
        return lines
    if not re.fullmatch(r"t,x,y,z,qx,qy,qz,qw,cov_xx,.*,status(,bound_xy,bound_z)?", lines[0]):
        raise ValueError("not as we write it")
    return [" ".join(line.split(",")[:8]) for line in lines[1:]]


def _is_page(path: Path) -> bool:
    ending = rb"<footer>Written by ugmm \S+</footer>\n</html>\n"
    return bool(re.search(ending + rb"\Z", path.read_bytes()))


def _is_bag(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(rb"(?s)\x89MCAP0.{15}ros2.{4}(ugmm_ros|mcap-python)", file.read(64)))


def _is_older(path: Path, other: Path) -> bool:
    return path.stat().st_mtime_ns <= other.stat().st_mtime_ns


def _is_newer(path: Path, names: tuple[str, ...]) -> bool:
    times = sorted(each.stat().st_mtime for each in map(path.with_name, names) if each.exists())
    return path.stat().st_mtime > times[len(times) // 2] + _ONE_RUN_S
