"""What titles, comments and spare cells say of units, axes and the base of ids.

A plain statement is honoured. Any other hint that would change the values has the file refused.
The patterns are compiled on first use, since most files have no such text.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.ids import parse_ids
from ugmm_ros.recordings.text_files.units import Unit, parse_unit

_WORD = r"([^\W\d_]+)"
_SUBJECT = (
    r"\b(?:all|anchors|coordinates|distances|lengths|positions?|ranges|values|xyz"
    r"|(?:time)?stamps?|times?)"
)
_STATED = (
    rf"(?:\bunits?\W{{1,4}}(?:is |are )?(?:in )?"
    rf"|{_SUBJECT} ?(?:(?:is |are )?(?:given )?in |[(\[](?:in )?)|(?m:^)[^\w\n]{{0,4}}in ){_WORD}"
    r"(?P<ends_line>[^\w\n]{0,9}(?m:$))?"
)
_DECLARED = rf"(?m)^[# ]{{0,4}}units? ?[:=] ?(?:{_WORD}[ ,;]*$|(?!1 ?m\b)([\d.].*))"
_SCALED = r"^[# ]{0,4}scale(?:[ _]factor)? ?[:=] ?(?!1(\.0*)?\s*$)[\d.e-]+\s*$"
_MENTIONED = r"(?<!\d)(?<!\d )\b(mm|cm|ft|feet|inch(es)?|(milli|centi)met\w+)\b"
_PLAIN = ("si", "metric", "enu")
_OTHER_AXES = r"(?<![a-z])(ned|frd|[yz][ -](is )?down|y[ -](is )?up)(?![a-z])"
_AMOUNT = r"\d[ -]?|\b(?:an?|one|two|three|four|five|ten|few|some|several|of|the|nearest|per)[ -]"
_ALSO_WORDS = ("m", "s", "in", "us", "dm", "km", "foot", "yard", "second", "micro", "nano")
_CURE = 'put the unit beside each name, as in "x (mm)", or write one line like "units: m"'
_LEAST_M, _LEAST_S = 0.5, 0.2  # no site or run is smaller, so no hint can mean that it is
_HEX = r"(?<![a-z])(hex(adecimal)?|(base|radix)\W{0,3}16|0x(?![0-9a-f]))(?![a-z])"
_HEX_THING = r"hex (?!value|number|digit|notation|format|name|label|key)[a-z]"  # a hex bolt
_IDS = r"\b(ids?|address(es)?)\b"
_OTHER_BASE = r"(?<![a-z])(oct(al)?|bin(ary)?|base\W{0,3}[28])(?![a-z\d])"


@lru_cache(maxsize=16)
def unit_in_notes(notes: str, quantity: str) -> Unit | None:
    """The unit that a title or comment states. One that leaves it in doubt is refused.

    What goes on after the unit may take it back: "positions in mm, divided by 1000".
    """
    if not (notes := notes.lower().strip()):
        return None
    stated = {
        unit
        for match in re.finditer(_STATED, notes)
        if (unit := parse_unit(match[1])) and (unit.per_si == 1 or match["ends_line"] is not None)
    }
    units, is_length = {unit for unit in stated if unit.quantity == quantity}, quantity == "length"
    for word in (match[1] or match[2] for match in re.finditer(_DECLARED, notes)):
        if is_length and not (parse_unit(word) or word in _PLAIN):
            raise InputError(f"its unit {word!r:.40} is unknown; give m, cm, mm, ft or in")
    if len(units) > 1 or (
        is_length and not units and re.search(f"(?m){_SCALED}|{_MENTIONED}", notes)
    ):
        raise InputError(f"its title or comments leave the unit of {quantity} in doubt; {_CURE}")
    return units.pop() if units else None


def check_remarks(remarks: Collection[str], used: Collection[Unit], largest: float) -> None:
    """Refuse a remark that names another unit than those `used`, as "# cm" after a row does.

    `largest` is the largest length as it is written, or the span of the stamps.
    """
    quantity = next(iter(used)).quantity
    for remark in remarks:
        for unit in _units_named(remark):
            is_other = unit.quantity == quantity and unit not in used
            if is_other and largest / unit.per_si >= (_LEAST_S if quantity == "time" else _LEAST_M):
                raise InputError(
                    f"{remark.strip()!r:.60} leaves the unit of {quantity} in doubt; "
                    f"remove that, and {_CURE}"
                )
        if quantity == "length" and re.fullmatch(rf"\W*{_OTHER_AXES}\W*", remark.lower()):
            check_axes_in_notes(remark)


@lru_cache(maxsize=16)
def check_axes_in_notes(notes: str) -> None:
    """Refuse x, y and z that are said not to have z up."""
    if notes.strip() and (match := re.search(_OTHER_AXES, notes.lower())):
        raise InputError(
            f"its notes say {match[1]!r}, but z must be up; "
            "convert it, or name the coordinates north, east and down"
        )


def ids_as_hinted(texts: Sequence[str], label: str, notes: str) -> list[int]:
    """The ids of one file, in the base that their column's `label` or the file's `notes` give."""
    label, notes = (text.lower().replace("_", " ") for text in (label, notes))
    if label and re.search(_OTHER_BASE, label):
        raise InputError(f"its ids are {label.strip()!r:.40}; give them in decimal, or like 0x6e2a")
    if label and re.search(_HEX, label):
        return parse_ids(texts, is_hex=True)
    ids = parse_ids(texts)
    if not any(word in notes for word in ("hex", "base", "radix", "0x")):
        return ids
    # A line that spells its own id with 0x says nothing of the others.
    lines = [line for line in notes.split("\n") if not re.search("0x[0-9a-f]", line)]
    lines = [line for line in lines if re.search(_IDS, line) or not re.search(_HEX_THING, line)]
    hints = [line for line in lines if re.search(_HEX, line)]
    if not hints or (hexadecimal := parse_ids(texts, is_hex=True)) == ids:
        return ids
    for line in hints:
        rest = re.sub(_HEX, "", line)
        is_about_ids = re.search(_IDS, rest)
        if not is_about_ids or re.search(r"\d|\b(not?|false|from|to|dec\w*|conv\w*)\b", rest):
            raise InputError(
                f"{line.strip()!r:.60} leaves in doubt whether the ids are hexadecimal; "
                "write them like 0x10 if they are, and else remove that"
            )
    return hexadecimal


def _units_named(remark: str) -> list[Unit]:
    """But not as that of an amount, like "30 cm". A word like "in" must stand as only units do."""
    text, units = remark[:500].lower().replace("_", " "), []
    for match in re.finditer(rf"({_AMOUNT})?{_WORD}", text):
        if not match[1] and (unit := parse_unit(match[2])):
            before, after = text[: match.start()], text[match.end() :]
            is_set_apart = re.search(r"(^\W*|[(\[:=,] ?|\bin )$", before)
            if match[2] not in _ALSO_WORDS or (is_set_apart and re.match(r"\W*$|[)\]]", after)):
                units.append(unit)
    return units
