"""Anchors in YAML or JSON: by id, as a list of points or of records, or as ROS parameters."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHORS
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.recordings.ids import parse_id
from ugmm_ros.recordings.text_files.columns import find_columns
from ugmm_ros.recordings.text_files.hints import check_remarks, ids_as_hinted
from ugmm_ros.recordings.text_files.parameters import check_anchor_comments, our_parameters
from ugmm_ros.recordings.text_files.text import parse_number
from ugmm_ros.recordings.text_files.units import ANY_UNIT, METRE, Unit, check_digit_groups
from ugmm_ros.recordings.text_files.yaml_file import comments_in, parse_yaml
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import AnchorSettings

_UNIT = rf"(?:[ _]\(?(ned|enu|{ANY_UNIT.pattern})\)?)?"
_LIST_KEY = re.compile(
    rf"(?:(?:uwb[ _]?)?(?:anchor|beacon)s?(?:[ _]?(?:positions?|list))?|positions|points){_UNIT}"
)
_POINT_KEY = re.compile(rf"(?:pos|pose|position|xyz|coords|coordinates|location|point){_UNIT}")
_NOTE_KEY = re.compile(r"(?:\w+_)?units?|(?:\w+_)?frame(?:_id)?|axes|convention|description")
_META_KEY = re.compile(r"meta|metadata|header|info")
_CHANGING_KEY = re.compile(r"scale(_?factor)?|(axis_)?order|columns|fields|offset|transform")


def anchors_in_yaml(text: str) -> Anchors:
    document = parse_yaml(text, as_text=True)
    notes = "\n".join(re.findall(r"(?m)^[^\d#\n]*(#.*)", text))  # not those about one anchor
    if isinstance(document, dict) and not any(parse_number(key) is not None for key in document):
        values = our_parameters(parse_yaml(text))
        if entries := _lps_ros_entries(values):
            return _from_entries(entries, notes + _notes(document), text, document)
        listed = values.get("anchors.positions")
        if isinstance(listed, list) and not any(isinstance(v, list | dict) for v in listed):
            given = {name: value for name, value in values.items() if name.startswith("anchors.")}
            anchors = Settings().updated(given | {"anchors.file": ""}).anchors
            check_anchor_comments(text, anchors.positions)
            return anchors_in_parameters(anchors)
    found = list(_lists(document, notes, is_named=True))
    if len(found) > 1:
        raise InputError("it holds several lists of anchors; keep one")
    if not found:
        raise InputError("it lists no anchors; write one line for each, like 0: {x: 1, y: 0, z: 2}")
    return _from_entries(*found[0], text, document)


def anchors_in_parameters(given: AnchorSettings) -> Anchors:
    if not given.positions:
        raise InputError("no anchors are given; set anchors.file (--anchors) or anchors.positions")
    ids = given.ids or range(len(given.positions) // 3)
    if len(given.positions) != 3 * len(ids):
        raise InputError(
            f"parameter anchors.positions has {len(given.positions)} values for {len(ids)} "
            "anchors; give x, y and z for each of anchors.ids"
        )
    return Anchors(ids, np.reshape(given.positions, (-1, 3)))


def _lps_ros_entries(values: dict[str, Any]) -> list[tuple[str, Any]]:
    matches = ((re.fullmatch(r"anchor(\d+)_pos", name), value) for name, value in values.items())
    entries = [(match[1], value) for match, value in matches if match]
    if entries and values.get("n_anchors", len(entries)) not in (len(entries), str(len(entries))):
        raise InputError(f"n_anchors is not {len(entries)}, the number listed; correct either")
    return entries


def _lists(node: Any, notes: str, is_named: bool) -> Iterator[tuple[list[tuple[str, Any]], str]]:
    """Each list of anchors, as ids with their points, and what is noted about it on the way."""
    if isinstance(node, list) and node and is_named:
        yield _numbered(node), notes
    if not isinstance(node, dict):
        return
    notes += _notes(node)
    entries = [(key, value) for key, value in node.items() if not _NOTE_KEY.fullmatch(key)]
    if is_named and any(parse_id(key) is not None and not _holds_list(v) for key, v in entries):
        yield entries, notes
        return
    for key, value in entries:
        named = _LIST_KEY.fullmatch(key)
        if named and (changing := next(filter(_CHANGING_KEY.fullmatch, node), None)):
            raise InputError(
                f"its key {changing} may change what the numbers mean, and is not understood; "
                "give plain x, y and z, and remove it"
            )
        if named and isinstance(value, list) and (ids := _ids_beside(node)) is not None:
            if not isinstance(ids, list) or len(ids) != len(value):
                raise InputError(f"its ids do not match the {len(value)} {key}; give one for each")
            yield list(zip(map(_id_text, ids), value, strict=True)), notes + _unit_note(named)
        else:
            yield from _lists(value, notes + _unit_note(named), bool(named))


def _holds_list(node: Any) -> bool:
    """Whether this is a site or a robot, such as lab2, and no anchor."""
    return isinstance(node, dict) and any(
        _LIST_KEY.fullmatch(key) or _holds_list(value) for key, value in node.items()
    )


def _ids_beside(node: dict[str, Any]) -> Any:
    keys = [key for key in node if re.fullmatch(r"(\w+_)?(ids|names|addresses)(_hex)?", key)]
    return next((node[key] for key in keys if not isinstance(node[key], bool)), None)


def _numbered(points: list[Any]) -> list[tuple[str, Any]]:
    """By each record's id or, where there are only coordinates, by the place in the list."""
    entries = []
    for place, point in enumerate(points):
        number = str(place)
        if isinstance(point, dict):
            keys = list(point)
            found = find_columns(keys, ("id", "x", "y", "z"))
            used = {keys[each.place] for each in found.values()}
            if "id" in found:
                number = _id_text(point[keys[found["id"].place]])
            elif len(keys) == 1 and parse_id(keys[0]) is not None:
                number, point = keys[0], point[keys[0]]
            elif other := [k for k in keys if k not in used and not _is_about_point(k)]:
                raise InputError(f"entry {place + 1} has {other[0]!r:.40} but no id; give its id")
        entries.append((number, point))
    return entries


def _id_text(value: Any) -> str:
    return "a list or map" if isinstance(value, list | dict) else str(value)


def _is_about_point(key: str) -> bool:
    return bool(_POINT_KEY.fullmatch(key) or _NOTE_KEY.fullmatch(key))


def _notes(node: dict[str, Any]) -> str:
    notes = ""
    for key, value in node.items():
        if _NOTE_KEY.fullmatch(key) and isinstance(value, str):
            notes += f"\n{key.rpartition('_')[2]}: {value}"
        elif _NOTE_KEY.fullmatch(key) and isinstance(value, list):
            notes += "".join(f"\nall in {v}" for v in value if isinstance(v, str))
        elif _META_KEY.fullmatch(key) and isinstance(value, dict):
            notes += _notes(value)
        elif _NOTE_KEY.fullmatch(key) and isinstance(value, dict):
            notes += "".join(f"\nall in {v}" for v in value.values() if isinstance(v, str))
    return notes


def _unit_note(key: re.Match[str] | None) -> str:
    """Of a key such as position_mm."""
    return f"\nunit: {key[1]}" if key and key[1] else ""


def _from_entries(entries: list[tuple[str, Any]], notes: str, text: str, document: Any) -> Anchors:
    if len(entries) > MAX_ANCHORS:
        raise InputError(f"{len(entries)} anchors are listed; give 1 to {MAX_ANCHORS}")
    for key, _ in entries:
        if parse_id(key, is_hex=True) is None and parse_number(key) is None:
            raise InputError(f"{key!r:.40} is not an anchor id; indent it, or remove it")
    ids = ids_as_hinted([key for key, _ in entries], "", text)
    positions, units = zip(*[_position(key, point, notes) for key, point in entries], strict=True)
    stated = {unit for own in units for unit in own if unit}
    remarks = [each for each in comments_in(text) if not stated or each not in notes]
    if not stated:  # else other values may well have units of their own
        remarks += _texts(document)
    largest = np.abs(positions).max() * max(unit.per_si for unit in stated or [METRE])
    check_remarks(remarks, stated or [METRE], largest)
    return Anchors(ids, np.array(positions))


def _texts(node: Any) -> list[str]:
    """Each value that is no number, and each key that holds more."""
    if isinstance(node, dict):
        keys = [key for key, value in node.items() if isinstance(value, dict | bool)]
        return [key for key in keys if not key.isdigit()] + _texts(list(node.values()))
    if isinstance(node, list):
        return [text for item in node for text in _texts(item)]
    return [node] if isinstance(node, str) and parse_number(node) is None else []


def _position(key: str, point: Any, notes: str) -> tuple[Floats, set[Unit | None]]:
    """From a list of x, y and z, a map of them, or a record that holds either."""
    if isinstance(point, list) and len(point) == 3:
        point = dict(zip("xyz", point, strict=True))
    # In braces a decimal comma leaves a key without a value: {x: 1,5} is {x: 1, 5: null}.
    if isinstance(point, dict) and not any(v is None and k.isdigit() for k, v in point.items()):
        notes += _notes(point)
        found = find_columns(list(point), ("x", "y", "z"), notes=notes)
        inner = [match for name in point if (match := _POINT_KEY.fullmatch(name))]
        if not found and len(inner) == 1:
            return _position(key, point[inner[0][0]], notes + _unit_note(inner[0]))
        texts = ["" if isinstance(v, list | dict) else str(v).strip() for v in point.values()]
        position = [
            each.sign * value / (each.unit.per_si if each.unit else 1)
            for axis in "xyz"
            if (each := found.get(axis)) and (value := parse_number(texts[each.place])) is not None
        ]
        small = [texts[f.place] for f in found.values() if f.unit and f.unit.per_si >= 100]
        check_digit_groups(text for text in small if "," in text)
        if len(position) == 3:
            return np.array(position), {each.unit for each in found.values()}
    raise InputError(
        f"anchor {key:.40} has no sound position; "
        "give x, y and z as three numbers in metres, with decimal points"
    )
