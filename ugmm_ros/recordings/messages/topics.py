"""Choosing the topics of a recording, and saying what it holds when that fails."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.decoders import (
    LOG_TYPES,
    MEASUREMENT_TYPES,
    ODOMETRY_TYPE,
    POSE_TYPES,
    UWB_TYPES,
    log_variables_by_topic,
)
from ugmm_ros.settings.inputs import InputSettings

_MAX_TOPICS_SHOWN = 100


def choose_uwb_topics(topics: Counter[Topic], settings: InputSettings) -> dict[Topic, str]:
    """The named topics or else the only ones there are, each with its log variables."""
    if named := log_variables_by_topic(settings):
        return {named_topic(topics, name, UWB_TYPES): names for name, names in named.items()}
    found = topics_of_type(topics, MEASUREMENT_TYPES)
    if not found and (logs := topics_of_type(topics, LOG_TYPES)):
        raise InputError(
            f"the Crazyflie log topics {_names(logs)} do not name their variables; give "
            '--uwb-topic TOPIC --log-variables "tdoa2.d7-0 tdoa2.d0-1 ..." for each '
            "(input.uwb_topics, input.log_variables)"
        )
    # One tag may have a topic of TDOA and one of ranges; anything more may be several tags.
    kinds = {topic.type.endswith("Tdoa") for topic in found}
    namespaces = {topic.name.rpartition("/")[0] for topic in found}
    if len(found) > len(kinds) or len(namespaces) > 1:
        raise InputError(
            f"several topics hold UWB ({_names(found)}); choose with --uwb-topic (input.uwb_topics)"
        )
    return dict.fromkeys(found, "")


def choose_odometry_topic(topics: Counter[Topic], name: str) -> Topic | None:
    """The named topic, or else the only one with odometry."""
    if name:
        return named_topic(topics, name, POSE_TYPES)
    found = topics_of_type(topics, [ODOMETRY_TYPE])
    if len(found) > 1:
        raise InputError(
            f"several topics hold odometry ({_names(found)}); "
            "choose one with --odometry-topic (input.odometry_topic)"
        )
    return found[0] if found else None


def named_topic(topics: Counter[Topic], name: str, types: Sequence[str]) -> Topic:
    """The topic of this name. A relative name may also lie in a namespace."""
    matches = [topic for topic in topics if topic.name.lstrip("/") == name.lstrip("/")]
    matches = matches or [topic for topic in topics if topic.name.endswith(f"/{name}")]
    if not matches:
        raise InputError(f"it has no topic {name}; choose from what it holds: {describe(topics)}")
    if len({topic.name for topic in matches}) > 1:
        raise InputError(f"{name} could be any of {_names(matches)}; give the whole name")
    if usable := [topic for topic in matches if _is_usable(topic, types)]:
        return max(usable, key=topics.__getitem__)
    raise InputError(
        f"topic {name} holds {matches[0].type} in {matches[0].encoding}; "
        f"choose one with {' or '.join(types)}"
    )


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
    return topic.type in types and topic.encoding in ("cdr", "ros1")


def _names(topics: Sequence[Topic]) -> str:
    return printable(", ".join(topic.name for topic in topics[:_MAX_TOPICS_SHOWN]))
