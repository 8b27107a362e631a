"""Choosing the topics of a recording, and saying what it holds when that fails."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.aids import HEIGHT_TYPE
from ugmm_ros.recordings.messages.crazyflie import LOG_TYPES, log_variables_by_topic
from ugmm_ros.recordings.messages.decoders import POSE_TYPES, uwb_types
from ugmm_ros.recordings.messages.mappings import Mapping, has_type, mapping_of
from ugmm_ros.recordings.messages.names import looks_down, names_a_radio, without_anchor
from ugmm_ros.recordings.messages.odometry import ODOMETRY_TYPE
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import NO_TOPIC, InputSettings

_MAX_TOPICS_SHOWN = 100
_MAX_TYPES_SHOWN = 5
STATUS_TYPE = "ugmm_ros/msg/Status"
_INTO_AUTOPILOT = re.compile(
    r"/(vision_pose/pose(_cov)?|odometry/out|fmu/in/vehicle_visual_odometry(_v\d+)?)$"
)
_FROM_AUTOPILOT = re.compile(
    r"/(local_position/(odom|pose|pose_cov)|global_position/local|odometry/in"
    r"|fmu/out/vehicle_odometry(_v\d+)?|ap/pose/filtered)$"
)


def choose_uwb_topics(topics: Counter[Topic], settings: Settings) -> dict[Topic, str]:
    """The named topics or else those of the robot's tags, each with its log variables."""
    inputs = settings.input
    if named := log_variables_by_topic(inputs):
        types = uwb_types(inputs)
        return {named_topic(topics, name, types): names for name, names in named.items()}
    found = uwb_topics_by_type(topics, inputs)
    if not found and (logs := topics_of_type(topics, LOG_TYPES)):
        raise InputError(
            f"the Crazyflie log topics {topic_names(logs)} do not name their variables; give "
            '--uwb-topic TOPIC --log-variables "tdoa2.d7-0 tdoa2.d0-1 ..." for each '
            "(input.uwb_topics, input.log_variables)"
        )
    have_tags = all(_names_its_tag(*each) for each in found.items())
    if settings.tags.ids and have_tags:
        return dict.fromkeys(found, "")
    # One tag may have a source of TDOA and one of ranges; anything more may be several tags.
    # A driver that holds its messages also publishes those of its types that it does not fill.
    sources = {without_anchor(mapping, topic.name) for topic, mapping in found.items()}
    kinds = {("tdoa" in m.roles, m.is_held and topic.type) for topic, m in found.items()}
    if len(sources) > len(kinds) or len({name.rpartition("/")[0] for name in sources}) > 1:
        raise InputError(
            f"several topics hold UWB ({topic_names(list(found))}); choose with --uwb-topic "
            "(input.uwb_topics)" + ", or give the robot's tags with --tag (tags.ids)" * have_tags
        )
    return dict.fromkeys(found, "")


def uwb_topics_by_type(topics: Counter[Topic], inputs: InputSettings) -> dict[Topic, Mapping]:
    """Those that can be taken for UWB without being named, each with its mapping."""
    found = {
        topic: mapping
        for topic in topics_of_type(topics, uwb_types(inputs))
        if (mapping := mapping_of(topic.type, inputs.uwb_mappings))
        and (not mapping.topics or mapping.match(topic.name))
        and not (topic.type == HEIGHT_TYPE and _is_height(topic.name, inputs))
    }
    first = min((mapping.rank for mapping in found.values()), default=0)
    return {topic: mapping for topic, mapping in found.items() if mapping.rank == first}


def choose_odometry_topic(
    topics: Counter[Topic], name: str, uwb: Collection[Topic] = ()
) -> Topic | None:
    """The named topic, or else the only one with odometry that owes nothing to the topics `uwb`."""
    if name == NO_TOPIC:
        return None
    if name:
        topic = named_topic(topics, name, POSE_TYPES)
        if reason := why_not_odometry(topic, topics, uwb):
            raise InputError(f"{reason}; choose other odometry, or --odometry-topic {NO_TOPIC}")
        return topic
    found = topics_of_type(topics, (ODOMETRY_TYPE,))
    found = [topic for topic in found if not why_not_odometry(topic, topics, uwb)]
    if len(found) > 1:
        raise InputError(
            f"several topics hold odometry ({topic_names(found)}); "
            "choose one with --odometry-topic (input.odometry_topic)"
        )
    return found[0] if found else None


def why_not_odometry(topic: Topic, topics: Collection[Topic], uwb: Collection[Topic]) -> str:
    """Why a topic of poses already contains the UWB of the topics `uwb`, or "" if it does not."""
    if not uwb:
        return ""
    robot, _, name = topic.name.rpartition("/")
    crazyflies = {log.name.rpartition("/")[0] for log in uwb if log.type in LOG_TYPES} - {""}
    localizers = {other.name.rpartition("/")[0] for other in topics if other.type == STATUS_TYPE}
    if robot in crazyflies and name in ("odom", "pose"):
        cause = "is the Crazyflie's own estimate, which already contains the same UWB"
    elif robot in localizers and name in ("odometry", "gated_odometry", "pose"):
        cause = "is a localizer's output, which already contains the same UWB"
    elif (
        localizers
        and _FROM_AUTOPILOT.search(topic.name)
        and any(_INTO_AUTOPILOT.search(other.name) for other in topics)
    ):
        cause = "is the autopilot's estimate, which already contains a localizer's output"
    else:
        return ""
    return printable(f"{topic.name} {cause}")


def _is_height(name: str, inputs: InputSettings) -> bool:
    """Whether a topic that lies among the UWB's by its name, as /uwb_drone/height, is none."""
    if inputs.height_topic and f"/{name}".endswith(f"/{inputs.height_topic.lstrip('/')}"):
        return True
    last = name.rpartition("/")[2]
    return bool(looks_down(last, "")) and not names_a_radio(last, "")


def _names_its_tag(topic: Topic, mapping: Mapping) -> bool:
    match = mapping.match(topic.name)
    return "tag" in mapping.roles or bool(match and "tag" in match.groupdict())


def named_topic(topics: Counter[Topic], name: str, types: Sequence[str]) -> Topic:
    """The topic of this name. A relative name may also lie in a namespace."""
    matches = [topic for topic in topics if topic.name.lstrip("/") == name.lstrip("/")]
    matches = matches or [topic for topic in topics if topic.name.endswith(f"/{name}")]
    if not matches:
        raise InputError(f"it has no topic {name}; choose from what it holds: {describe(topics)}")
    if len({topic.name for topic in matches}) > 1:
        raise InputError(f"{name} could be any of {topic_names(matches)}; give the whole name")
    if usable := [topic for topic in matches if _is_usable(topic, types)]:
        return max(usable, key=topics.__getitem__)
    raise InputError(
        f"topic {name} holds {matches[0].type} in {matches[0].encoding}; "
        f"choose one with {type_names(types)}"
    )


def type_names(types: Sequence[str]) -> str:
    """For a message to the user. Only UWB has too many types to list."""
    if len(types) > _MAX_TYPES_SHOWN:
        return "a known UWB type, or describe its fields in input.uwb_mappings"
    return " or ".join(types)


def topics_of_type(topics: Counter[Topic], types: Sequence[str]) -> list[Topic]:
    """Those that have messages."""
    return sorted(topic for topic in +topics if _is_usable(topic, types))


def describe(topics: Counter[Topic]) -> str:
    """The topics on one line, the empty ones last."""
    ordered = sorted(topics, key=lambda topic: (not topics[topic], topic))
    parts = [f"{t.name} ({t.type}, {topics[t] or 'empty'})" for t in ordered[:_MAX_TOPICS_SHOWN]]
    if len(topics) > len(parts):
        parts.append(f"and {len(topics) - len(parts)} more")
    return printable(", ".join(parts)) or "no topics"


def printable(text: str) -> str:
    """Names from a file, without line breaks or terminal codes."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _is_usable(topic: Topic, types: Sequence[str]) -> bool:
    return has_type(topic.type, tuple(types)) and topic.encoding in ("cdr", "ros1")


def topic_names(topics: Sequence[Topic | str]) -> str:
    names = [each if isinstance(each, str) else each.name for each in topics[:_MAX_TOPICS_SHOWN]]
    return printable(", ".join(names))
