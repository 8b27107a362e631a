"""YAML as plain data: no objects, no repeated keys, and no aliases that multiply without bound."""

from __future__ import annotations

import re
from typing import Any

import yaml

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_YAML_ALIASED_VALUES, MAX_YAML_DEPTH
from ugmm_ros.recordings.text_files.text import PathLike, parse_number, read_text, reading

_WORDS = {
    **dict.fromkeys(("", "~", "null"), None),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
}
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map")
}


def read_yaml(path: PathLike, max_bytes: int) -> Any:
    """The file's one document. Keys are always text, in lower case."""
    with reading(path):
        return parse_yaml(read_text(path, max_bytes))


def parse_yaml(text: str, as_text: bool = False) -> Any:
    """With `as_text`, numbers stay as they are written: the id 12E4 is no float."""
    if (tab := re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)) and re.search(r"(?m)^ +[^\s#]", text):
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(f"line {line} is indented by a tab, and others by spaces; use spaces")
    try:
        return _Builder(text.expandtabs(4), as_text).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"line {line} is not valid YAML ({error.problem}); "
            "check colons, brackets and indentation, and start any title with #"
        ) from None
    except yaml.YAMLError:
        raise InputError("this is not YAML text; check that it is the right file") from None


def comments_in(text: str) -> list[str]:
    return re.findall(r"(?m)(?:^|(?<=\s))#.*", text) if "#" in text else []


class _Builder:
    """Builds values from the parser's events, which unlike PyYAML's loaders can be bounded."""

    def __init__(self, text: str, as_text: bool) -> None:
        self._as_text = as_text
        self._events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._named: dict[str, tuple[Any, int, int]] = {}  # each value, its count, its depth
        self._written = 0
        self._aliased = 0
        self._deepest = 0  # within the value that is being built

    def document(self) -> Any:
        values = (self._value(e, 0) for e in self._events if isinstance(e, yaml.NodeEvent))
        documents = [value for value in values if value is not None]
        if len(documents) > 1:
            raise InputError("it holds several YAML documents; remove the --- between them")
        return documents[0] if documents else None

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        deepest_before, self._deepest = self._deepest, 0
        self._reach(event, depth)
        if event.tag and event.tag not in _PLAIN_TAGS:
            raise _refusal(event, f"has the tag {event.tag:.60}; write plain numbers and text")
        count_before = self._written + self._aliased
        self._written += 1
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event, self._as_text)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in iter(self._next_item, None)]
        else:
            value = self._map(depth + 1)
        if event.anchor:
            count = self._written + self._aliased - count_before
            self._named[event.anchor] = value, count, self._deepest - depth
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _reach(self, event: Any, depth: int) -> None:
        if depth > MAX_YAML_DEPTH:
            raise _refusal(event, f"nests deeper than {MAX_YAML_DEPTH} levels; flatten it")
        self._deepest = max(self._deepest, depth)

    def _next_item(self) -> Any:
        event = next(self._events)
        return None if isinstance(event, yaml.CollectionEndEvent) else event

    def _map(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key in iter(self._next_item, None):
            if not isinstance(key, yaml.ScalarEvent):
                raise _refusal(key, "has a key that is not a name; write name: value")
            name = " ".join(key.value.lower().split())
            if name in entries:
                raise _refusal(key, f"repeats the key {name:.60}; keep one entry")
            entries[name] = self._value(next(self._events), depth)
        return entries

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._named:
            raise _refusal(event, f"uses *{event.anchor:.60} before it is defined; write it out")
        value, count, own_depth = self._named[event.anchor]
        self._reach(event, depth + own_depth)
        self._aliased += count
        if self._aliased > MAX_YAML_ALIASED_VALUES:
            raise _refusal(
                event, f"expands aliases to over {MAX_YAML_ALIASED_VALUES} values; remove them"
            )
        return value


def _scalar(event: Any, as_text: bool) -> Any:
    """Unlike in YAML 1.1, 010 is ten and 1e-3 is a number."""
    text = event.value
    if event.style:  # quoted
        return text
    number = parse_number(text)
    if number is None:
        if not as_text and text[:2] in ("0x", "0X") and re.fullmatch(r"..[\da-fA-F]{1,16}", text):
            return int(text, 16)
        return _WORDS.get(text.lower(), text)
    if as_text:
        return text
    return int(number) if text.lstrip("+-").isdigit() and number.is_integer() else number


def _refusal(event: Any, problem: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1} {problem}")
