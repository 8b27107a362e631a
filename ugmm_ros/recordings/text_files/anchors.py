"""Anchor files: the Crazyflie client's, lps-ros's, UTIL's, a plain table, or ROS parameters."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_SMALL_FILE_BYTES
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.checks import check_lever_arms
from ugmm_ros.recordings.text_files.parameters import our_parameters
from ugmm_ros.recordings.text_files.table import parse_table
from ugmm_ros.recordings.text_files.text import (
    PathLike,
    decode_text,
    parse_number,
    read_bytes,
    reading,
)
from ugmm_ros.recordings.text_files.yaml_file import parse_yaml
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import AnchorSettings


def read_anchors(path: PathLike) -> Anchors:
    """The anchors in a file of any known form, which is told by its content."""
    with reading(path):
        data = read_bytes(path, MAX_SMALL_FILE_BYTES)
        if data.startswith(b"PK\x03\x04"):
            return _from_npz(data)
        text = decode_text(data)
        return _from_yaml(parse_yaml(text)) if _is_yaml(path, text) else _from_table(text)


def write_anchors(path: PathLike, anchors: Anchors) -> None:
    """In the Crazyflie client's form."""
    lines = []
    for number, position in zip(anchors.ids, anchors.positions, strict=True):
        lines.append(f"{number}:\n")
        for axis, value in zip("xyz", position, strict=True):
            lines.append(f"  {axis}: {np.format_float_positional(value, trim='0')}\n")
    write_atomically(path, "".join(lines))


def anchors_from_settings(settings: Settings) -> Anchors:
    """The anchors in `anchors.file`, or else in `anchors.ids` and `anchors.positions`."""
    anchors = _given_anchors(settings.anchors)
    check_lever_arms(settings, anchors)
    return anchors


def _given_anchors(given: AnchorSettings) -> Anchors:
    if given.file:
        return read_anchors(Path(given.file).expanduser())
    if not given.positions:
        raise InputError("no anchors are given; set anchors.file (--anchors) or anchors.positions")
    ids = given.ids or range(len(given.positions) // 3)
    if len(given.positions) != 3 * len(ids):
        raise InputError(
            f"parameter anchors.positions has {len(given.positions)} values for {len(ids)} "
            "anchors; give x, y and z for each of anchors.ids"
        )
    return Anchors(ids, np.reshape(given.positions, (-1, 3)))


def _is_yaml(path: PathLike, text: str) -> bool:
    lines = [line for line in re.sub("#.*", "", text).splitlines() if line.strip()]
    marked = sum(":" in line or line.lstrip().startswith("- ") for line in lines)
    return marked > (0 if Path(path).suffix.lower() in (".yaml", ".yml") else len(lines) / 2)


def _from_npz(data: bytes) -> Anchors:
    import zipfile

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("an_pos.npy") as member:
            stored = np.load(io.BytesIO(member.read(MAX_SMALL_FILE_BYTES)), allow_pickle=False)
        positions = np.atleast_2d(stored).astype(float, casting="safe")
    except Exception:  # numpy and zipfile raise many kinds on damaged bytes
        raise InputError(
            "the archive has no readable an_pos; "
            "give an .npz with an n x 3 array of numbers by that name, or a CSV of id,x,y,z"
        ) from None
    return Anchors(np.arange(len(positions) if positions.size else 0), positions)


def _from_table(text: str) -> Anchors:
    """UTIL's survey becomes a plain table once `an3_p` reads 3 and orientations are left out."""
    text = re.sub(r"(?im)^[ \t\"']*an\d+_quat\b.*", "", text)
    text = re.sub(r"(?im)^([ \t\"']*)an(\d+)_p\b", r"\1\2", text)
    columns = parse_table(text, ("id", "x", "y", "z"))
    return Anchors(columns["id"], np.column_stack([columns[axis] for axis in "xyz"]))


def _from_yaml(document: Any) -> Anchors:
    if isinstance(document, dict) and any(parse_number(key) is not None for key in document):
        return _from_entries(list(document.items()))
    values = our_parameters(document) if isinstance(document, dict) else {}
    matches = ((re.fullmatch(r"anchor(\d+)_pos", name), value) for name, value in values.items())
    if entries := [(match[1], value) for match, value in matches if match]:
        if values.get("n_anchors", len(entries)) not in (len(entries), str(len(entries))):
            raise InputError(f"n_anchors is not {len(entries)}, the number listed; correct either")
        return _from_entries(entries)
    if "anchors.positions" in values:
        listed = {name: value for name, value in values.items() if name.startswith("anchors.")}
        listed.pop("anchors.file", None)
        return _given_anchors(Settings().updated(listed).anchors)
    raise InputError("it lists no anchors; write one line for each, like 0: {x: 1.5, y: 0, z: 2}")


def _from_entries(entries: list[tuple[str, Any]]) -> Anchors:
    """From each id with its position, as a list or as a map of x, y and z."""
    ids, positions = [], []
    for key, point in entries:
        if (number := parse_number(key)) is None:
            raise InputError(f"{key!r:.40} is not an anchor id; indent it, or remove it")
        # In braces a decimal comma leaves a key without a value: {x: 1,5} is {x: 1, 5: null}.
        if isinstance(point, dict) and None not in point.values():
            point = [point.get(axis) for axis in "xyz"]
        position = [parse_number(str(v).strip()) for v in point] if isinstance(point, list) else []
        if len(position) != 3 or None in position:
            raise InputError(
                f"anchor {key:.40} has no sound position; "
                "give x, y and z as three numbers in metres, with decimal points"
            )
        ids.append(number)
        positions.append(position)
    return Anchors(ids, np.array(positions, float))
