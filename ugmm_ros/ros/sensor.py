"""A sensor's topics: finding them by name or by type, and saying what is wrong with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.decoders import (
    LOG_TYPES,
    ODOMETRY_TYPE,
    POSE_TYPES,
    Decoder,
    OdometryDecoder,
    has_type,
    log_variables_by_topic,
    odometry_decoder,
    uwb_decoder,
    uwb_types,
)
from ugmm_ros.recordings.messages.topics import choose_odometry_topic, choose_uwb_topics, type_names
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.inbox import Inbox

STATUS_TYPE = "ugmm_ros/msg/Status"

Graph = Mapping[str, list[str]]
"""The types of each topic that ROS knows of."""


class Sensor:
    """The topics that `parameter` names or, if it names none, those a bag reader would pick."""

    parameter: str
    types: tuple[str, ...]

    def __init__(self, node: BaseNode, named: Mapping[str, str], wake: Callable[[], None]) -> None:
        self.inboxes: dict[str, Inbox] = {}
        self.problems: list[str] = []
        self._node = node
        self._wake = wake
        self._named = {  # with the log variables of each
            node.full_topic_name(name, self.parameter): variables
            for name, variables in named.items()
        }

    def discover(self, graph: Graph) -> None:
        """Subscribe to the topics that have appeared, and bring `problems` up to date."""
        self.problems = []
        offered = {
            name: type_name
            for name, types in sorted(graph.items())
            for type_name in types
            if has_type(type_name, self.types)
            and (name in self._named or not _is_estimate(name, graph))
            and self._node.count_publishers(name)
        }
        wanted = self._by_name(offered, graph) if self._named else self._by_type(offered)
        for name in wanted:
            if name not in self.inboxes:
                self._subscribe(name, offered[name])

    def take(self, now: float) -> list[Any]:
        """The new rows of each topic that has any."""
        return [rows for inbox in self.inboxes.values() if (rows := inbox.take(now))]

    @property
    def dropped(self) -> Counter[str]:
        return sum((inbox.decoder.dropped for inbox in self.inboxes.values()), Counter())

    def _decoder(self, topic: Topic, log_variables: str) -> Decoder:
        raise NotImplementedError

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        raise NotImplementedError

    def _by_name(self, offered: dict[str, str], graph: Graph) -> list[str]:
        others = ", ".join(
            name
            for name, kind in offered.items()
            if name not in self._named and (kind == ODOMETRY_TYPE or kind not in POSE_TYPES)
        )
        hint = f" (there is {others})" if others else ""
        for name in self._named:
            if name in offered:
                continue
            if name in graph and self._node.count_publishers(name):
                cause = f"{name} carries {graph[name][0]}, not {type_names(self.types)}"
            else:
                cause = f"nothing publishes {name}"
            self.problems.append(f"{cause}; start its driver or change {self.parameter}{hint}")
        return [name for name in self._named if name in offered]

    def _by_type(self, offered: dict[str, str]) -> list[str]:
        namespace = self._node.get_namespace().rstrip("/") + "/"
        nearby = Counter(
            Topic(name, kind, "cdr") for name, kind in offered.items() if name.startswith(namespace)
        )
        try:
            found = [topic.name for topic in self._choose(nearby)]
        except InputError as error:
            self.problems.append(str(error))
            return []
        if not found and not self.inboxes:
            self.problems.append(
                f"nothing publishes a topic for {self.parameter} under {namespace}; "
                "start its driver or set that parameter"
            )
        return found

    def _subscribe(self, name: str, type_name: str) -> None:
        variables = self._named.get(name, "")
        try:
            decoder = self._decoder(Topic(name, type_name, "cdr"), variables)
            self.inboxes[name] = Inbox(self._node, name, type_name, decoder, self._wake)
        except InputError as error:
            self.problems.append(f"{name}: {error}")
        except (ImportError, AttributeError):
            self.problems.append(f"{name} carries {type_name}; build and source that package")
        else:
            self._node.get_logger().info(f"listening to {name} ({type_name})")


class OdometrySensor(Sensor):
    """`wake` is called for the first message after a `take` that found none."""

    parameter = "input.odometry_topic"
    types = POSE_TYPES

    def __init__(self, node: BaseNode, wake: Callable[[], None]) -> None:
        name = node.settings.input.odometry_topic
        super().__init__(node, {name: ""} if name else {}, wake)
        self.decoder = OdometryDecoder()

    def take(self, now: float) -> list[Any]:
        parts = super().take(now)
        for inbox in self.inboxes.values():
            inbox.gate.is_open = not parts
        return parts

    def _decoder(self, topic: Topic, log_variables: str) -> Decoder:
        self.decoder = odometry_decoder(topic)
        return self.decoder

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        found = choose_odometry_topic(topics, "")
        return [found] if found and not self.inboxes else []  # a second would have another origin


class UwbSensor(Sensor):
    parameter = "input.uwb_topics"

    def __init__(self, node: BaseNode) -> None:
        inputs = node.settings.input
        self.types = uwb_types(inputs)
        named = log_variables_by_topic(inputs)
        for variables in filter(None, named.values()):
            # Refuses a misspelt variable now, not in flight.
            uwb_decoder(Topic("", LOG_TYPES[0], "cdr"), inputs, variables)
        super().__init__(node, named, wake=lambda: None)

    def _decoder(self, topic: Topic, log_variables: str) -> Decoder:
        return uwb_decoder(topic, self._node.settings.input, log_variables)

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        return choose_uwb_topics(topics, self._node.settings)


def _is_estimate(topic: str, graph: Graph) -> bool:
    """Whether this is the output of a localizer, which is known by the status beside it."""
    return STATUS_TYPE in graph.get(topic.rpartition("/")[0] + "/status", ())
