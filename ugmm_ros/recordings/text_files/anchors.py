"""Anchor files: a table, YAML or JSON, UTIL's survey, or ROS parameters."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_SMALL_FILE_BYTES
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.checks import check_lever_arms
from ugmm_ros.recordings.ids import parse_id
from ugmm_ros.recordings.text_files.anchor_yaml import anchors_in_parameters, anchors_in_yaml
from ugmm_ros.recordings.text_files.hints import ids_as_hinted
from ugmm_ros.recordings.text_files.layout import Form
from ugmm_ros.recordings.text_files.table import Table
from ugmm_ros.recordings.text_files.text import (
    PathLike,
    decode_text,
    parse_number,
    read_bytes,
    reading,
)
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings

_MARK = "# The verdict of `ugmm survey` was "
_REMARKS = r"(?i)(remark|note|comment|description)s?"
_TABLE = Form(("x", "y", "z"), ("id",), (("id", "x", "y", "z"), ("x", "y", "z")), texts=("id",))


def read_anchors(path: PathLike) -> Anchors:
    """The anchors in a file of any known form, which is told by its content."""
    with reading(path):
        data = read_bytes(path, MAX_SMALL_FILE_BYTES)
        if data.startswith(b"PK\x03\x04"):
            return _from_npz(data)
        text = decode_text(data)
        return anchors_in_yaml(text) if _is_yaml(path, text) else _from_table(text)


def lists_no_anchors(path: PathLike) -> bool:
    """Whether a file is empty, but for comments, a header or an empty list."""
    with reading(path):
        data = read_bytes(path, MAX_SMALL_FILE_BYTES)
        text = "binary" if data.startswith(b"PK\x03\x04") else decode_text(data)
    words = re.findall(r"\w+", re.sub("#.*", "", text).lower())
    return set(words) <= {"anchors", "id", "x", "y", "z", "m", "null"}


def write_anchors(path: PathLike, anchors: Anchors) -> None:
    write_atomically(path, format_anchors(anchors))


def format_anchors(anchors: Anchors) -> str:
    """In the Crazyflie client's form."""
    lines = []
    for number, position in zip(anchors.ids, anchors.positions, strict=True):
        lines.append(f"{number}:\n")
        for axis, value in zip("xyz", position, strict=True):
            lines.append(f"  {axis}: {np.format_float_positional(value, trim='0')}\n")
    return "".join(lines)


def format_survey_mark(verdict: Verdict, findings: Sequence[Finding]) -> str:
    """A first line for the anchors of a survey that is not good. It stays with copies of them."""
    codes = ", ".join(dict.fromkeys(each.code for each in findings if each.verdict == verdict))
    advice = "Do not trust these anchors" if verdict == Verdict.BAD else "Use these with care"
    return f"{_MARK}{verdict.label} ({codes}). {advice}; see survey.json.\n" if verdict else ""


def survey_mark(text: str) -> str:
    return text[: text.find("\n") + 1] if text.startswith(_MARK) else ""


def survey_warnings(path: PathLike) -> tuple[str, ...]:
    """For anchors that a bad survey has marked."""
    with reading(path):
        start = read_bytes(path, MAX_SMALL_FILE_BYTES)[:1000].decode(errors="replace")
    if not (mark := survey_mark(start)).startswith(_MARK + Verdict.BAD.label):
        return ()
    verdict = mark.removeprefix(_MARK).partition(".")[0]
    cure = "survey again, or check them and remove the file's first line"
    return (f"{path}: the survey of these anchors was {verdict}; {cure}",)


def anchors_from_settings(settings: Settings) -> Anchors:
    """The anchors in `anchors.file`, or else in `anchors.ids` and `anchors.positions`."""
    given = settings.anchors
    file = Path(given.file).expanduser()
    anchors = read_anchors(file) if given.file else anchors_in_parameters(given)
    check_lever_arms(settings, anchors)
    return anchors


def _is_yaml(path: PathLike, text: str) -> bool:
    lines = [line for line in re.sub("#.*", "", text).splitlines() if line.strip()]
    if re.match(r"\s*(\{|\[\s*[\[{])", "".join(lines[:2])):  # JSON
        return True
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
    table = Table(text, _TABLE)
    positions = np.column_stack([table.numbers[axis] for axis in "xyz"])
    if "id" in table.texts:
        for line, cell in zip(table.lines, table.texts["id"], strict=True):
            if parse_id(cell, is_hex=True) is None and parse_number(cell) is None:
                found = f"{cell!r:.40}" if cell else "nothing"
                raise InputError(f"line {line} has {found} for id; give one like 7, 0x6e2a or A7")
        notes = "\n".join([table.notes, *table.remarks])
        return Anchors(ids_as_hinted(table.texts["id"], table.label("id"), notes), positions)
    if other := [name for name in table.unused if not re.fullmatch(_REMARKS, name)]:
        raise InputError(f"the header has {other[0]!r:.40} but no id; name the column of ids id")
    first = positions[:, 0]
    if not table.header and (first == np.abs(first).round()).all() and len({*first}) == len(first):
        raise InputError("its three columns may be id, x, y or x, y, z; add a header, and heights")
    return Anchors(np.arange(len(positions)), positions)
