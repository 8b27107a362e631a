"""What a topic's name or a frame id tells: ids, and which way a ranging sensor looks."""

from __future__ import annotations

import re

from ugmm_ros.recordings.ids import parse_id
from ugmm_ros.recordings.messages.mappings import Mapping

_ID = r"(0x[0-9a-f]+|[a-z]*\d[0-9a-f]*)(?![a-z0-9])"
_NAMED_TAG = re.compile(rf"(?<![a-z])tag[_/-]?{_ID}", re.IGNORECASE)
_NAMED_ANCHOR = re.compile(rf"(?:anchor|beacon)s?[_/-]?{_ID}", re.IGNORECASE)
_NUMBER = re.compile(rf"(?<![a-z0-9])(?!dwm?[13]00\d){_ID}", re.IGNORECASE)  # not a radio's model
_ONLY_ID = re.compile(r"/?(0x[0-9a-f]+|an?\d+|\d+|[0-9a-f]{4})", re.IGNORECASE)
_RADIO = re.compile(r"uwb|anchor|beacon|dwm?[13]00\d|(?<![a-z])tag(?![a-z])", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DOWN = re.compile(r"down\w*|height|alt|altitude|altimeter|agl|bottom|ground|zranger?|\w*flow")
_SIDEWAYS = re.compile(
    r"front|forwards?|fwd|rear|back\w*|left|right|side\w*|up|upwards?|top|ceiling|[fr][lr]"
)
_MOSTLY_SIDEWAYS = re.compile(r"sonars?|ultras\w+|us|ir|proximity|obstacle|bumper|cliff|wall")


def looks_down(topic: str, frame: str) -> bool | None:
    """None if the names do not tell. Their last parts count most: the first may be the robot's."""
    *_, outer, last = "", *topic.split("/")
    own = f"{last} {frame.rpartition('/')[2]}"
    for pattern, name in (
        (_SIDEWAYS, own),
        (_DOWN, own),
        (_SIDEWAYS, outer),
        (_DOWN, outer),
        (_MOSTLY_SIDEWAYS, f"{outer} {own}"),
    ):
        if any(pattern.fullmatch(word.lower()) for word in _WORD.findall(name)):
            return pattern is _DOWN
    return None


def names_a_radio(topic: str, frame: str) -> bool:
    return bool(_RADIO.search(f"{topic} {frame}") or _ONLY_ID.fullmatch(frame))


def id_in_topic(mapping: Mapping, topic: str, role: str) -> int | None:
    """The "anchor" or the "tag" of a topic, by the mapping's `topic=`."""
    match = mapping.match(topic)
    text = match.groupdict().get(role) if match else None
    return parse_id(text, mapping.is_hex) if text else None


def id_in_frame(mapping: Mapping, topic: str, frame: str, role: str) -> int | None:
    """An id that is called by its role, or else an anchor's number if there is just one."""
    named = _NAMED_ANCHOR.search(frame) or _ONLY_ID.fullmatch(frame) or _NAMED_ANCHOR.search(topic)
    if role == "tag":
        found = [_NAMED_TAG.search(frame)]
    else:
        found = [named] if named else [_last_number(frame), _last_number(topic)]
    ids = {parse_id(match[1], mapping.is_hex) for match in found if match}
    return ids.pop() if len(ids) == 1 else None


def without_anchor(mapping: Mapping, topic: str) -> str:
    """The name that a tag's topics share, where there is one for each anchor."""
    if not mapping.anchor_is_a_name:
        return topic
    if (match := mapping.match(topic)) and "anchor" in match.groupdict():
        start, end = match.span("anchor")
    elif match := _NAMED_ANCHOR.search(topic) or _last_number(topic):
        start, end = match.span(1)
    else:
        return topic
    return f"{topic[:start]}*{topic[end:]}"


def _last_number(name: str) -> re.Match[str] | None:
    """In the last two parts of a name, since those before them tell the robot."""
    start = len("/".join(name.split("/")[:-2]))
    tags = {match.end() for match in _NAMED_TAG.finditer(name)}
    found = [match for match in _NUMBER.finditer(name, start) if match.end() not in tags]
    return found[-1] if found else None
