"""How a setting is declared, listed and validated."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from ugmm_ros.errors import InputError

_T = TypeVar("_T")
_G = TypeVar("_G", bound="Group")


@dataclass(frozen=True)
class Spec:
    """The meaning and the allowed values of one setting. Lists are tuples of `kind`."""

    description: str
    kind: type
    is_list: bool
    low: float | None
    high: float | None
    choices: tuple[str, ...]
    lengths: tuple[int, ...]

    def convert(self, name: str, value: Any) -> Any:
        """`value` in this setting's type, or an `InputError` that names the setting."""
        if not self.is_list:
            return self._convert_item(name, value)
        if isinstance(value, (str, Mapping)) or not hasattr(value, "__len__"):
            raise InputError(f"parameter {name} is {value!r:.60}; give a list in [brackets]")
        if self.lengths and len(value) not in self.lengths:
            wanted = " or ".join(map(str, self.lengths))
            raise InputError(f"parameter {name} has {len(value)} values; give {wanted}")
        return tuple(self._convert_item(name, item) for item in value)

    def _convert_item(self, name: str, value: Any) -> Any:
        def refuse(cure: str) -> InputError:
            shown = "a list or map" if isinstance(value, (list, dict)) else f"{value!r:.60}"
            return InputError(f"parameter {name} is {shown}; give {cure}")

        if self.kind is bool:
            if not isinstance(value, bool):
                raise refuse("true or false")
            return value
        if self.kind is str:
            if not isinstance(value, str):
                raise refuse("text")
            if self.choices and value.lower() not in self.choices:
                raise refuse("one of " + ", ".join(self.choices))
            return value.lower() if self.choices else value
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number) or (self.kind is int and not number.is_integer()):
            raise refuse("a whole number" if self.kind is int else "a finite number")
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not low <= number <= high:
            raise refuse(f"a value from {low:.10g} to {high:.10g}")
        return self.kind(number)


def setting(
    default: _T,
    description: str,
    low: float | None = None,
    high: float | None = None,
    *,
    choices: tuple[str, ...] = (),
    lengths: tuple[int, ...] = (),
    item: type = float,
) -> _T:
    """Declare a field of a `Group`. A tuple default makes it a list of `item`."""
    is_list = isinstance(default, tuple)
    kind = item if is_list else type(default)
    spec = Spec(description, kind, is_list, low, high, choices, lengths)
    return field(default=default, metadata={"spec": spec})


@dataclass(frozen=True)
class Group:
    """A node of the settings tree. It validates itself, so every instance is sound."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if "spec" in entry.metadata:
                value = entry.metadata["spec"].convert(entry.name, getattr(self, entry.name))
                object.__setattr__(self, entry.name, value)

    def parameters(self, prefix: str = "") -> Iterator[tuple[str, Any, Spec]]:
        """The dotted name, value and spec of every setting below this group."""
        for entry in fields(self):
            value = getattr(self, entry.name)
            if isinstance(value, Group):
                yield from value.parameters(f"{prefix}{entry.name}.")
            else:
                yield prefix + entry.name, value, entry.metadata["spec"]

    def updated(self: _G, values: Mapping[str, Any]) -> _G:
        """A copy with the settings of these dotted names changed."""
        specs = {name: spec for name, _, spec in self.parameters()}
        for name in values:
            if name not in specs:
                close = difflib.get_close_matches(str(name).lower(), specs, 1)
                cure = f"did you mean {close[0]}?" if close else "`ugmm config` lists them all"
                raise InputError(f"unknown parameter {name}; {cure}")
        return self._replaced({name: specs[name].convert(name, v) for name, v in values.items()})

    def _replaced(self: _G, values: Mapping[str, Any]) -> _G:
        changes = {name: value for name, value in values.items() if "." not in name}
        for group in {name.split(".")[0] for name in values if "." in name}:
            inner = {
                name.removeprefix(group + "."): value
                for name, value in values.items()
                if name.startswith(group + ".")
            }
            changes[group] = getattr(self, group)._replaced(inner)
        return replace(self, **changes)
