"""ROS 2 parameters files, read as the nodes would receive them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_SMALL_FILE_BYTES
from ugmm_ros.recordings.text_files.hints import check_remarks, ids_as_hinted
from ugmm_ros.recordings.text_files.text import PathLike, read_text, reading
from ugmm_ros.recordings.text_files.units import METRE
from ugmm_ros.recordings.text_files.yaml_file import comments_in, parse_yaml
from ugmm_ros.settings import Settings

_SECTION_KEY = "ros__parameters"
_OUR_NODES = ("localizer", "batch", "player")
_ROS_PARAMETERS = ("use_sim_time", "qos_overrides", "start_type_description_service")


def read_settings(path: PathLike, base: Settings | None = None) -> Settings:
    """`base`, or else the defaults, changed by what the file sets."""
    with reading(path):
        values = our_parameters(parse_yaml(text := read_text(path, MAX_SMALL_FILE_BYTES)))
        if blank := [name for name, value in values.items() if value is None]:
            raise InputError(f"parameter {blank[0]:.60} has no value; give one, or remove it")
        settings = (base or Settings()).updated(values)
        if "anchors.positions" in values:
            check_anchor_comments(text, settings.anchors.positions)
        return settings


def check_anchor_comments(text: str, positions: tuple[float, ...]) -> None:
    """ROS takes parameters as metres and as decimal, whatever the comments say."""
    if not (comments := comments_in(text)):
        return
    check_remarks(comments, [METRE], max(map(abs, positions), default=0.0))
    ids = our_parameters(parse_yaml(text, as_text=True)).get("anchors.ids")
    texts = [str(each) for each in ids] if isinstance(ids, list) else []
    if ids_as_hinted(texts, "", "\n".join(comments)) != ids_as_hinted(texts, "", ""):
        raise InputError("its comments say that the ids are hexadecimal; write them like 0x10")


def find_config(name: str) -> PathLike:
    """The file itself or, if there is none, the one of that name in the package's config/."""
    if os.path.lexists(name) or Path(name).name != name:
        return name
    package = Path(__file__).parents[2]  # in a checkout, or somewhere below a prefix
    folders = [package.parent / "config", *(p / "share/ugmm_ros/config" for p in package.parents)]
    return next((folder / name for folder in folders if (folder / name).is_file()), name)


def our_parameters(document: Any) -> dict[str, Any]:
    """Values by dotted name: those for all nodes, overridden by those for our nodes.

    Sections for other nodes are left out. A map without `ros__parameters` is taken whole.
    """
    if not isinstance(document, dict):
        raise InputError(f"it holds no parameters; put them under /**: and {_SECTION_KEY}:")
    sections = list(_sections(document))
    for_all: dict[str, Any] = {}
    for_ours: dict[str, Any] = {}
    for node, values in sections:
        if not node or node.endswith("*"):
            for_all |= values
        elif len(sections) == 1 or _is_ours(node, values):
            for name, value in values.items():
                if for_ours.setdefault(name, value) is not value and for_ours[name] != value:
                    raise InputError(f"its nodes differ in {name}; give a file for one robot")
    values = for_all | for_ours
    if not values and any(values for _, values in sections):
        raise InputError("none of its nodes is ours; put the parameters under /** or localizer")
    return {name: value for name, value in values.items() if not is_ros_parameter(name)}


def is_ros_parameter(name: str) -> bool:
    """Whether ROS itself gives every node this parameter."""
    return name.split(".")[0] in _ROS_PARAMETERS


def _sections(tree: dict[str, Any], node: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each node's name and parameters. What stands outside any node has the name ""."""
    for key, value in tree.items():
        if key == _SECTION_KEY and isinstance(value, dict | None):
            yield node, _flattened(value or {})
        elif _holds_section(value):
            yield from _sections(value, f"{node}/{key}")
    stray = {k: v for k, v in tree.items() if not _holds_section({k: v})}
    if stray and node:
        raise InputError(f"{next(iter(stray)):.60} is outside {_SECTION_KEY}; indent it further")
    if stray:
        yield "", _flattened(stray)


def _holds_section(tree: Any) -> bool:
    return isinstance(tree, dict) and (
        _SECTION_KEY in tree or any(map(_holds_section, tree.values()))
    )


def _flattened(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + key
        entries = _flattened(value, name + ".") if isinstance(value, dict) else {name: value}
        if twice := entries.keys() & values.keys():
            raise InputError(f"parameter {min(twice)} is set twice; keep one entry")
        values |= entries
    return values


def _is_ours(node: str, values: dict[str, Any]) -> bool:
    """Nodes can be renamed, so one that sets any of our parameters counts too."""
    named_like_ours = node.rpartition("/")[2].removesuffix("_node") in _OUR_NODES
    return named_like_ours or any(name in values for name, _, _ in Settings().parameters())
