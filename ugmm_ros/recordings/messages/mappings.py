"""Where each UWB message type keeps its ids and values. docs/formats.md has the notation.

A mapping lists a type's fields in order, so neither its package nor its definition is needed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_LIST_ITEMS

_OWN = (
    "ugmm_ros/Tdoa: header tag; int32 anchor_a; int32 anchor; float64 tdoa_m; ...",
    "ugmm_ros/Range: header tag; int32 anchor; float64 range_m; ...",
    "cf_msgs/Tdoa: header; int32 anchor_a; int32 anchor; float32 tdoa_m; ...",
    "cf_msgs/Twr: header; int32 anchor; float32 range_m; ...",
)
# Nooploop's roles are 1 for an anchor and 2 for a tag. Ports of its driver that share a package's
# name differ in whether a header comes first.
_LINKTRACK = "header?; uint8 !=1; uint8 tag; uint32[2]; float32"
_LINKTRACK_NODES = "[uint8 !=2; uint8 anchor; float32 range_m; float32[2]]"
_OTHERS = (
    f"*/LinktrackNodeframe2: {_LINKTRACK}; float32[22]; {_LINKTRACK_NODES}; held",
    f"*/LinktrackNodeframe3: {_LINKTRACK}; {_LINKTRACK_NODES}; held",
    f"*/LinktrackTagframe0: {_LINKTRACK}; float32[9]; float32[8] range_m; float32[13]; held",
    "dwm1001*/UWBMeas: [string anchor; float64[3]; float64 range_m]; hex;"
    " topic=ID_{tag}/distances; topic=*",
    "std_msgs/Float64: float64 range_m; topic=tag/{tag}/to/anchor/{anchor}/distance",
    "gtec_msgs/Ranging: uint16 anchor; uint16 tag; int32 range_mm; ...",
    "gtec_msgs/PozyxRanging: int32 tag; int16; int32 anchor; int16; int32 range_mm; ...",
    "marvelmind*/BeaconDistance marvelmind*/beacon_distance:"
    " uint8 tag; uint8 anchor; float64 range_m",
    "uwb_msgs/RangeStamped: header; float32 range_m; uint64 tag; uint64 anchor; ...",
    "uwb_ros/RangeStamped: header; float32 range_m; uint8 tag; uint8 anchor; ...",
    "px4_msgs/SensorUwb: uint64 stamp_us; uint32[3]; uint16 tag; uint16 anchor; uint16; uint8;"
    " float32 range_m; ...",
    "sensor_msgs/Range: header anchor; uint8; float32; float32 min_m; float32 max_m;"
    " float32 range_m; ...; topic=*uwb*; topic=*anchor*; topic=*beacon*",
    "uwb_driver/UwbRange: header; uint16; uint8 tag; uint8 anchor; int8[2]; uint8 ==0;"
    " uint8 antenna; uint16; float32 range_m; ...",
    "*/RTLSStick: header; uint16 tag; uint32; float64[9]; uint8[2];"
    " [uint16 anchor; float64[3]; float32; float32 range_m; float32[6]; uint8; uint8 !=0]",
)

_NUMBER_KINDS = {
    **{f"int{8 * size}": f"<i{size}" for size in (1, 2, 4, 8)},
    **{f"uint{8 * size}": f"<u{size}" for size in (1, 2, 4, 8)},
    **{f"float{8 * size}": f"<f{size}" for size in (4, 8)},
    **dict.fromkeys(("bool", "byte", "char"), "<u1"),
}
_ID_ROLES = ("anchor", "anchor_a", "tag")
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SCALED_ROLES = {
    **{f"{r}_{u}": (r, s) for r in ("range", "tdoa", "min", "max") for u, s in _LENGTHS.items()},
    **{f"stamp_{unit}": ("stamp", scale) for unit, scale in _TIMES.items()},
}
_FIELD = re.compile(r"(\w+) ?(?:\[(\d{0,9})\])? ?(?:(\w+)|([!=]=) ?(-?\d{1,9}))?")
_ITEM = re.compile(r"\s*(\[(?:[^\[\]]|\[\d*\])*\](?:\[\d{1,9}\])?|[^;]*)\s*(?:;|$)")


@dataclass(frozen=True)
class Field:
    """`count` values. With `test`, a measurement counts only if its value passes."""

    kind: str  # a numpy type, "string" or "header"
    role: str = ""
    count: int | None = 1  # None: the message says how many
    scale: float = 1.0
    test: tuple[str, int] | None = None


@dataclass(frozen=True)
class Repeat:
    """A list, each of whose items holds `fields`."""

    fields: tuple[Field, ...]
    count: int | None  # None: the message says how many


@dataclass(frozen=True)
class Mapping:
    types: tuple[str, ...]  # may hold *
    fields: tuple[Field | Repeat, ...]
    topics: tuple[re.Pattern[str], ...]
    is_whole: bool  # no fields follow those listed
    is_hex: bool
    is_held: bool  # the driver repeats its last message
    may_have_header: bool  # before its fields
    rank: int  # of topics that are found by type, only those of the lowest rank are read

    @property
    def roles(self) -> list[str]:
        return [field.role for field in _flat(self.fields) if field.role]

    @property
    def anchor_is_a_name(self) -> bool:
        """Whether the anchor is told by a frame id or a topic, so that each may have a topic."""
        in_header = Field("header", "anchor") in self.fields
        return in_header or any("anchor" in topic.groupindex for topic in self.topics)

    def match(self, topic: str) -> re.Match[str] | None:
        return next(filter(None, (pattern.search(topic) for pattern in self.topics)), None)


@cache
def mappings(given: tuple[str, ...] = ()) -> tuple[Mapping, ...]:
    """Those of `input.uwb_mappings`, then the built-in ones."""
    ranked = enumerate((filter(str.strip, given), _OWN, _OTHERS))
    return tuple(_parse(text, rank) for rank, texts in ranked for text in texts)


def mapping_of(type_name: str, given: tuple[str, ...] = ()) -> Mapping | None:
    return next((each for each in mappings(given) if has_type(type_name, each.types)), None)


def has_type(type_name: str, types: tuple[str, ...]) -> bool:
    """Whether the type is among `types`, in which * stands for any text."""
    return type_name in types or any("*" in t and fnmatchcase(type_name, t) for t in types)


def _parse(text: str, rank: int) -> Mapping:
    names, _, body = " ".join(text.split()).partition(":")
    try:
        types = tuple(map(_type_name, names.split() or [""]))
        items = _items(body)
        topics = [item[6:].strip() for item in items if item.startswith("topic=")]
        options = {"...", "hex", "held", "header?"}
        fields = [_item(i) for i in items if i not in options and not i.startswith("topic=")]
        mapping = Mapping(
            types,
            tuple(fields),
            tuple(map(_topic_pattern, topics)),
            "..." not in items,
            "hex" in items,
            "held" in items,
            "header?" in items,
            rank + (rank > 1 and types[0].startswith(("std_msgs/", "sensor_msgs/"))),
        )
        _check_roles(mapping)
    except InputError as error:
        raise InputError(f"parameter input.uwb_mappings, for {names!r:.60}: {error}") from None
    return mapping


def _type_name(name: str) -> str:
    if not (match := re.fullmatch(r"([\w*]+)/(?:msg/)?(\w+)", name)):
        raise InputError("begin with the type and a colon, like my_msgs/Range: header; ...")
    return f"{match[1]}/msg/{match[2]}"


def _items(text: str) -> list[str]:
    return [item for match in _ITEM.finditer(text) if (item := match[1].strip())]


def _item(text: str) -> Field | Repeat:
    if listed := re.fullmatch(r"\[(.*?)\](?:\[(\d+)\])?", text):
        fields = [_field(item) for item in _items(listed[1])]
        if not fields or any(_is_list(field) for field in fields):
            raise InputError(f"{text!r:.60} is empty or holds a second list; list plain fields")
        return Repeat(tuple(fields), _length(listed[2]))
    field = _field(text)
    if not _is_list(field):
        return field
    item = Field(field.kind, field.role, 1, field.scale, field.test)
    return Repeat((item,), None if field.count is None else _length(str(field.count)))


def _is_list(field: Field) -> bool:
    """Numbers that are only stepped over need not be taken one by one."""
    return field.count != 1 and bool(field.role or field.test or field.kind[0] != "<")


def _length(digits: str | None) -> int | None:
    if digits and not 1 <= int(digits) <= MAX_LIST_ITEMS:
        raise InputError(f"a list has {digits} items; give 1 to {MAX_LIST_ITEMS}")
    return int(digits) if digits else None


def _field(text: str) -> Field:
    match = _FIELD.fullmatch(text)
    if not match or match[1] not in (*_NUMBER_KINDS, "string", "header"):
        raise InputError(
            f"{text!r:.60} is no field; write header, string or a number type such as float32, "
            "and separate the fields by semicolons"
        )
    type_name, count, name, operator, operand = match.groups()
    is_number = type_name in _NUMBER_KINDS
    allowed = (*_ID_ROLES, *(("antenna", *_SCALED_ROLES) if is_number else ()))
    if (name and name not in allowed) or (operator and not is_number):
        raise InputError(
            f"{text!r:.60} has an unknown use; leave out the name of a field to skip it, "
            f"or write one of {', '.join(allowed)}"
        )
    role, scale = _SCALED_ROLES.get(name, (name or "", 1.0))
    return Field(
        _NUMBER_KINDS.get(type_name, type_name),
        role,
        1 if count is None else int(count) if count else None,
        scale,
        (operator, int(operand)) if operator else None,
    )


def _topic_pattern(template: str) -> re.Pattern[str]:
    """It matches the end of a topic's name, from a slash on."""
    pattern = re.escape(template.lstrip("/")).replace(r"\*", ".*")
    for role in ("anchor", "tag"):
        pattern = pattern.replace(rf"\{{{role}\}}", f"(?P<{role}>[^/]+)", 1)
    if "{" in pattern:
        raise InputError(f"topic={template:.60} may hold {{anchor}} and {{tag}}, each once")
    return re.compile(f"(?:^|/){pattern}$", re.IGNORECASE)


def _check_roles(mapping: Mapping) -> None:
    roles = mapping.roles
    if twice := [role for role in roles if roles.count(role) > 1]:
        raise InputError(f"two fields are the {twice[0]}; keep one")
    if ("range" in roles) == ("tdoa" in roles) or ("tdoa" in roles) != ("anchor_a" in roles):
        raise InputError("name one field range_m, or else one tdoa_m and one anchor_a")
    lists = [each for each in mapping.fields if isinstance(each, Repeat)]
    is_indexed = any(field.role == "range" for field in _flat(tuple(lists)))
    if not ("anchor" in roles or mapping.anchor_is_a_name or is_indexed):
        raise InputError("nothing tells the anchor; name a field anchor, or add topic={anchor}")


def _flat(fields: tuple[Field | Repeat, ...]) -> Iterator[Field]:
    for each in fields:
        yield from each.fields if isinstance(each, Repeat) else (each,)
