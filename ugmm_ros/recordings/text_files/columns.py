"""What the name of a column means: `p_RS_R_x [m]`, `Easting (ft)`, `quat_w`, `time_ms`.

A name with a word that is not known here means nothing, so `vel_x` is never taken for `x`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.hints import check_axes_in_notes, unit_in_notes
from ugmm_ros.recordings.text_files.units import Unit, parse_unit

_QUANTITIES = {
    **dict.fromkeys(("t", "t_tdoa", "t_acc", "t_gyro", "t_pose"), "time"),
    **dict.fromkeys(("x", "y", "z", "pose_x", "pose_y", "pose_z"), "length"),
    **dict.fromkeys(("range", "tdoa", "tdoa_meas"), "length"),
    **dict.fromkeys(("roll", "pitch", "yaw"), "angle"),
}
_PLAIN = (  # whose brackets hold no unit
    *("id", "ida", "idb", "anchor", "first", "second", "tag"),
    *("nanosec", "status", "qx", "qy", "qz", "qw"),
)
_COMPASS = {
    **dict.fromkeys(("east", "easting", "e"), "x"),
    **dict.fromkeys(("north", "northing", "n"), "y"),
}
_UP = ("up", "u", "elevation", "elev", "height", "h", "altitude", "alt")
_DOWN = ("down", "d")
_TIME = {"t", "ts", "time", "timestamp", "stamp"}
_NANOSECONDS = {"nsec", "nsecs", "nanosec", "nanosecs"}
_ROTATION = {"q", "quat", "quaternion", "orientation", "orient", "ori", "rotation", "rot"}
_ID_WORDS = (  # the likeliest first
    {"id", "uid", "identifier"},
    {"address", "addr", "mac"},
    {"anchor", "beacon", "node", "device", "station", "point", "pt", "marker"},
    {"name", "label", "number", "num", "nr", "no"},
    {"index", "idx", "unnamed"},
)
_FILLERS = {
    *("p", "pos", "position", "trans", "translation", "coord", "coordinate", "loc", "location"),
    *("pose", "transform", "field", "header", "msg", "axis", "anchor", "beacon", "point", "uwb"),
    *("gt", "true", "truth", "ground", "groundtruth", "vicon", "mocap", "ref", "world", "map"),
    *("enu", "local", "global", "unix", "epoch", "ros", "network", "short", "hex", "dec"),
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+|°")
_JOINED = re.compile(r"([pt]|pos|position|q|quat|r|o)([xyzw])|(anchor|beacon|node)(id)")
_ROTATION_HINT = (
    r"(?<![a-z])(q\d?|[a-z]w|quat[a-z]*|ori[a-z]*|rot[a-z]*|euler|heading|theta|psi|r\d\d)(?![a-z])"
)


class Column(NamedTuple):
    """Of several with the same `name`, that of the lowest `rank` is read."""

    name: str
    rank: int = 0
    unit: str = ""  # as written
    spelling: str = ""  # "compass" or "down"


class Found(NamedTuple):
    """Where a column is, and what makes its values SI with z up."""

    place: int
    unit: Unit | None = None
    sign: float = 1.0
    is_compass: bool = False


def quantity_of(name: str) -> str | None:
    """A name may go on with ids, as "range 3" does."""
    return _QUANTITIES.get(name.partition(" ")[0])


def meaning(cell: str, names: Collection[str] = ()) -> Column | None:
    """`names` also stand for themselves, whatever their letter case and separators."""
    cell, unit = cell.strip()[:200], ""
    if bracketed := _BRACKETS.search(cell):
        cell, unit = cell[: bracketed.start()], bracketed[1].strip(" -").removeprefix("in ")
    words = [word.lower() for word in _WORD.findall(cell)]
    if not unit and len(words) > 1 and parse_unit(words[-1]) and words[-1] not in _NANOSECONDS:
        unit, words = words[-1], words[: -2 if words[-2] == "in" else -1]
    is_si = not unit or (known := parse_unit(unit)) is None or known.per_si == 1
    for name in names:
        if "".join(words) == name.replace("_", ""):
            return Column(name, int(not is_si), unit)
    column = _by_words([part for word in words for part in _parts(word)])
    return column and column._replace(unit=unit or column.unit, rank=column.rank + 2)


def find_columns(
    cells: Sequence[str],
    names: Collection[str],
    units: Sequence[str] = (),
    notes: str = "",
    naming: Callable[[str], Column | None] | None = None,
) -> dict[str, Found]:
    """Those of `names` that a header lists. Units may also be in a row of their own, or `notes`."""
    chosen: dict[str, tuple[int, Column]] = {}
    columns = [naming(cell) if naming else meaning(cell, names) for cell in cells]
    for column, place in sorted(
        (c, place) for place, c in enumerate(columns) if c and c.name in names
    ):
        if column.name not in chosen:
            row_unit = units[place].strip(" -()[]") if place < len(units) else ""
            chosen[column.name] = place, column._replace(unit=column.unit or row_unit)
        elif column.rank == chosen[column.name][1].rank:
            raise InputError(f"the header lists {column.name} twice; keep one such column")
    spellings = [chosen[axis][1].spelling for axis in "xyz" if axis in chosen]
    if spellings.count("compass") == 1 or ("down" in spellings and "compass" not in spellings):
        raise InputError(
            "the header mixes x or y with compass directions or down; "
            "give x, y and z with z up, or north, east and down"
        )
    if spellings and not any(spellings):
        check_axes_in_notes(notes)
    found = {}
    for name, (place, column) in chosen.items():
        sign = -1.0 if column.spelling == "down" else 1.0
        unit = _unit(cells[place], column, notes)
        found[name] = Found(place, unit, sign, column.spelling == "compass")
    lengths = {each.unit for name, each in found.items() if quantity_of(name) == "length"}
    if None in lengths and any(unit and unit.per_si != 1 for unit in lengths):
        which = "x, y and z" if "x" in found else "the lengths"
        raise InputError(f"the header gives a unit for only some of {which}; give it for each")
    return found


def tells_of_rotation(cell: str) -> bool:
    """Whether a column seems to belong to an orientation, whether or not it is understood."""
    column = meaning(cell)
    is_known = column and (column.name[0] == "q" or quantity_of(column.name) == "angle")
    return bool(is_known or re.search(_ROTATION_HINT, cell.lower()))


def _unit(cell: str, column: Column, notes: str) -> Unit | None:
    quantity, unit = quantity_of(column.name), parse_unit(column.unit)
    if not column.unit:
        return unit_in_notes(notes, quantity) if quantity else None
    if not quantity and column.name.partition(" ")[0] in _PLAIN:
        return None
    if not unit or unit.quantity not in ([quantity] if quantity else ["length", "time"]):
        raise InputError(
            f"the column {cell!r:.40} has the unit {column.unit!r:.20}, which is not known for it; "
            "give lengths in m, mm or ft, times in s, ms or ns, and angles in deg or rad"
        )
    return unit


def _parts(word: str) -> list[str]:
    if not (joined := _JOINED.fullmatch(word)):
        return [word]
    first, last = filter(None, joined.groups())
    return [{"t": "p", "r": "q", "o": "q"}.get(first, first), last]


def _by_words(words: list[str]) -> Column | None:
    if len(words) > 2 and words[0] in ("p", "q", "t") and words[-1] in ("x", "y", "z", "w"):
        words = [words[0], *[w for w in words[1:-1] if len(w) > 2], words[-1]]  # frames: p_WB_x
    if words in ([], ["unnamed", "0"]):  # the index that pandas writes
        return Column("id", len(_ID_WORDS))
    left = {word for word in words if word not in _FILLERS}
    for rank, synonyms in enumerate(_ID_WORDS):
        if synonyms & set(words) and left <= set().union(*_ID_WORDS):
            return Column("id", rank)
    if left & _NANOSECONDS and left <= _NANOSECONDS | _TIME:
        return Column("nanosec")
    if left and left <= _TIME:
        return Column("t", int("header" not in words))  # a message's stamp, before its arrival
    if len(left - _ROTATION) != 1 and not (len(left) == 2 and "t" in left):
        return None
    word = max(left - _ROTATION, key=lambda word: word != "t")
    if word == "w" or (left & _ROTATION and word in ("x", "y", "z")):
        return Column(f"q{word}", int(not left & _ROTATION))
    if word in ("roll", "pitch", "yaw") or (word in ("x", "y", "z")):
        return Column(word)
    if len(left) > 1:
        return None
    if word in ("unit", "units"):
        return Column("unit")
    if (unit := parse_unit(word)) and unit.quantity == "time":
        return Column("t", 2, word)
    if word in _COMPASS:
        return Column(_COMPASS[word], 1 + (len(word) == 1), spelling="compass")
    if word in _UP or word in _DOWN:
        return Column("z", 1 + (len(word) == 1), spelling="down" * (word in _DOWN))
    return None
