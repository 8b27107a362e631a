"""Print every parameter with its meaning, as a file for --config and for the nodes.

examples:
  ugmm config > robot.yaml
  ugmm config --config robot.yaml     # check a file, and see what is then in force
"""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterator
from typing import Any

import yaml

from ugmm_ros.cli.flags import settings_from_flags
from ugmm_ros.settings import Settings
from ugmm_ros.settings.schema import Spec

WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE",
        action="append",
        help="show the values after this parameters file, not the defaults; repeatable",
    )


def run(args: argparse.Namespace) -> int:
    print("/**:", "  ros__parameters:", *_lines(settings_from_flags(args)), sep="\n")
    return 0


def _lines(settings: Settings) -> Iterator[str]:
    indent = " " * 4
    comment = textwrap.TextWrapper(WIDTH, f"{indent}# ", f"{indent}# ")
    for name, value, spec in settings.parameters():
        yield from comment.wrap(spec.description + _allowed(spec))
        unset = "# " if value == () else ""  # ROS cannot tell the type of an empty list
        yield f"{indent}{unset}{name}: {_as_yaml(value)}\n"


def _allowed(spec: Spec) -> str:
    if spec.choices:
        return f" One of {', '.join(spec.choices)}."
    if spec.low is not None and spec.high is not None:
        return f" From {spec.low:g} to {spec.high:g}."
    return ""


def _as_yaml(value: Any) -> str:
    """Quoted text and numbers with a point, so that ROS reads each as its declared type."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_as_yaml, value))}]"
    style = '"' if isinstance(value, str) else None
    return str(yaml.safe_dump(value, default_style=style, width=1 << 20).splitlines()[0])
