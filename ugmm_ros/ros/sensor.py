"""A sensor's topics: finding them by name or by type, and saying what is wrong with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Odometry
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.decoders import (
    IMU_TYPES,
    LOG_TYPES,
    ODOMETRY_TYPE,
    POSE_TYPES,
    Decoder,
    OdometryDecoder,
    has_type,
    imu_decoder,
    log_variables_by_topic,
    odometry_decoder,
    uwb_decoder,
    uwb_types,
)
from ugmm_ros.recordings.messages.topics import (
    choose_imu_topic,
    choose_odometry_topic,
    choose_uwb_topics,
    type_names,
)
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.feedback import why_circular
from ugmm_ros.ros.inbox import Inbox
from ugmm_ros.settings.inputs import NO_TOPIC


class Sensors:
    """One for each stream; the estimator chooses among them. `wake` is for `OdometrySensor`."""

    def __init__(self, node: BaseNode, wake: Callable[[], None]) -> None:
        self._node, self.uwb, self.imu = node, UwbSensor(node), ImuSensor(node)
        self.odometry = OdometrySensor(node, wake, self.uwb)
        self.by_stream = {"odometry": self.odometry, "imu": self.imu, "uwb": self.uwb}

    def discover(self) -> None:
        """Subscribe to the topics that have appeared, and bring each one's problems up to date."""
        topics = [
            Topic(name, type_name, "cdr")
            for name, types in sorted(self._node.get_topic_names_and_types())
            for type_name in types
        ]
        self.uwb.discover(topics)
        self.odometry.discover(topics)
        if self.odometry.inboxes or not self.odometry.named:  # whose body frame is the one meant
            self.imu.discover(topics)
        if self.imu.inboxes and not self.odometry.offered(topics, (ODOMETRY_TYPE,)):
            self.odometry.problems = self.odometry.problems if self.odometry.inboxes else []

    def take(self, now: float) -> dict[str, Any]:
        return {name: sensor.take(now) for name, sensor in self.by_stream.items()}

    @property
    def frames(self) -> tuple[str | None, str]:
        """The odometry's frame, or None with only an IMU, and the body's."""
        for inbox in () if self.odometry.inboxes else self.imu.inboxes.values():
            return None, inbox.decoder.body_frame
        return self.odometry.decoder.odom_frame, self.odometry.decoder.body_frame


class Sensor:
    """The topics that `parameter` names or, if it names none, those a bag reader would pick."""

    parameter: str
    types: tuple[str, ...]
    is_optional = False  # so that its absence is no problem, unless it is named

    def __init__(self, node: BaseNode, named: Mapping[str, str]) -> None:
        self.inboxes: dict[str, Inbox] = {}
        self.problems: list[str] = []
        self.is_off = NO_TOPIC in named
        self.named = {  # with the log variables of each
            node.full_topic_name(name, self.parameter): variables
            for name, variables in named.items()
            if name not in ("", NO_TOPIC)
        }
        self._node = node
        self._refused: dict[str, str] = {}  # topics, each with the reason

    def discover(self, topics: list[Topic]) -> None:
        self.problems = []
        if not self.is_off:
            offered = self.offered(topics, self.types)
            for topic in self._by_name(offered, topics) if self.named else self._by_type(offered):
                if topic.name not in self.inboxes:
                    self._subscribe(topic, topics)

    def offered(self, topics: list[Topic], types: tuple[str, ...]) -> list[Topic]:
        """Those of these types that are published and not refused; by type, in our namespace."""
        return [
            topic
            for topic in topics
            if has_type(topic.type, types)
            and (self.named or topic.name.startswith(self._namespace))
            and topic.name not in self._refused
            and not self.is_off
            and self._node.count_publishers(topic.name)
        ]

    def take(self, now: float) -> Any:
        """The new rows of all topics in order of arrival, or None."""
        parts = [rows for inbox in self.inboxes.values() if (rows := inbox.take(now))]
        if len(parts) < 2:
            return parts[0] if parts else None
        rows = parts[0].concatenate(parts)
        return rows[np.argsort(rows.received, kind="stable")]

    @property
    def dropped(self) -> Counter[str]:
        return sum((inbox.decoder.dropped for inbox in self.inboxes.values()), Counter())

    @property
    def _namespace(self) -> str:
        return str(self._node.get_namespace()).rstrip("/") + "/"

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        raise NotImplementedError

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        raise NotImplementedError

    def _wake(self) -> None:
        """Called for a message that arrives while its inbox's shutter is open."""

    def _by_name(self, offered: list[Topic], topics: list[Topic]) -> list[Topic]:
        others = ", ".join(
            topic.name
            for topic in offered
            if topic.name not in self.named
            and (topic.type == ODOMETRY_TYPE or topic.type not in POSE_TYPES)
        )
        hint = f" (there is {others})" if others else ""
        types = {topic.name: topic.type for topic in topics}
        for name in self.named:
            if any(topic.name == name for topic in offered):
                continue
            if name in self._refused:
                cause = f"{self._refused[name]};"
            elif name in types and self._node.count_publishers(name):
                cause = f"{name} carries {types[name]}, not {type_names(self.types)};"
            else:
                cause = f"nothing publishes {name}; start its driver or"
            self.problems.append(f"{cause} change {self.parameter}{hint}")
        return [topic for topic in offered if topic.name in self.named]

    def _by_type(self, offered: list[Topic]) -> list[Topic]:
        try:
            found = list(self._choose(Counter(offered)))
        except InputError as error:
            self.problems.append(str(error))
            return []
        if not (found or self.inboxes or self.is_optional):
            self.problems.append(
                f"nothing publishes a topic for {self.parameter} under {self._namespace}; "
                "start its driver or set that parameter"
            )
        return found

    def _subscribe(self, topic: Topic, topics: list[Topic]) -> None:
        name = topic.name
        try:
            self.inboxes[name] = Inbox(self._node, topic, self._decoder(topic, topics), self._wake)
        except InputError as error:
            self.problems.append(f"{name}: {error}")
        except (ImportError, AttributeError):
            self.problems.append(f"{name} carries {topic.type}; build and source that package")
        else:
            self._node.get_logger().info(f"listening to {name} ({topic.type})")


class UwbSensor(Sensor):
    parameter = "input.uwb_topics"

    def __init__(self, node: BaseNode) -> None:
        inputs = node.settings.input
        self.types = uwb_types(inputs)
        named = log_variables_by_topic(inputs)
        for variables in filter(None, named.values()):
            # Refuses a misspelt variable now, not in flight.
            uwb_decoder(Topic("", LOG_TYPES[0], "cdr"), inputs, variables)
        super().__init__(node, named)

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        return uwb_decoder(topic, self._node.settings.input, self.named.get(topic.name, ""))

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        return choose_uwb_topics(topics, self._node.settings)


class OdometrySensor(Sensor):
    """`wake` is called for the first message after a `take` that found none."""

    parameter = "input.odometry_topic"
    types = POSE_TYPES

    def __init__(self, node: BaseNode, wake: Callable[[], None], uwb: Sensor) -> None:
        super().__init__(node, {node.settings.input.odometry_topic: ""})
        self.decoder = OdometryDecoder()
        self.newest: Odometry | None = None
        self._on_message, self._uwb = wake, uwb

    def discover(self, topics: list[Topic]) -> None:
        uwb = [topic for topic in topics if topic.name in {*self._uwb.named, *self._uwb.inboxes}]
        for topic in self.offered(topics, self.types if self.named else (ODOMETRY_TYPE,)):
            frame = self.decoder.odom_frame if topic.name in self.inboxes else ""
            if reason := why_circular(self._node, topic, frame, topics, uwb):
                self._refuse(topic.name, reason)
        super().discover(topics)

    def take(self, now: float) -> Any:
        rows = super().take(now)
        self.newest = rows or self.newest
        for inbox in self.inboxes.values():
            inbox.shutter.is_open = rows is None
        return rows

    def _refuse(self, name: str, reason: str) -> None:
        self._refused[name] = reason
        if name in self.inboxes:
            self.inboxes.pop(name).close()
        if not self.named and name not in {each.topic_name for each in self._node.publishers}:
            self._node.get_logger().info(f"{reason}, so it is left out")

    def _wake(self) -> None:
        self._on_message()

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        self.decoder = odometry_decoder(topic, topics)
        return self.decoder

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        found = choose_odometry_topic(topics, "")
        return [found] if found and not self.inboxes else []  # a second would have another origin


class ImuSensor(Sensor):
    parameter = "input.imu_topic"
    types, is_optional = IMU_TYPES, True

    def __init__(self, node: BaseNode) -> None:
        super().__init__(node, {node.settings.input.imu_topic: ""})

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        return imu_decoder(topic, self._node.settings.input)

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        found = None if self.inboxes else choose_imu_topic(topics, "")
        return [found] if found else []
