"""A sensor's topics: finding them by name or by type, and saying what is wrong with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from tf2_msgs.msg import TFMessage

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import STREAM_NOUNS, Odometry
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages import aid_topics, decoders
from ugmm_ros.recordings.messages.crazyflie import LOG_TYPES, log_variables_by_topic, topic_setting
from ugmm_ros.recordings.messages.decoders import AID_DECODERS, ODOMETRY_TYPE, POSE_TYPES, Decoder
from ugmm_ros.recordings.messages.mounts import STATIC_TF_TOPIC, Mounts
from ugmm_ros.recordings.messages.topics import choose_odometry_topic, choose_uwb_topics, type_names
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.feedback import why_circular
from ugmm_ros.ros.inbox import STATIC_TF_QOS, Inbox, drain, undelivered
from ugmm_ros.settings.inputs import NO_TOPIC


class Sensors:
    """One for each stream; the estimator chooses among them. `wake` is for `OdometrySensor`."""

    def __init__(self, node: BaseNode, wake: Callable[[], None]) -> None:
        self._node, self.uwb, self._mounts = node, UwbSensor(node), Mounts()
        self.odometry = OdometrySensor(node, wake, self.uwb)
        self._aids = {name: AidSensor(node, name, self.uwb, self._mounts) for name in AID_DECODERS}
        self.imu = self._aids["imu"]
        self.by_stream = {"odometry": self.odometry, **self._aids, "uwb": self.uwb}
        self._static_tf = undelivered(node, TFMessage, STATIC_TF_TOPIC, STATIC_TF_QOS)

    def discover(self) -> None:
        """Subscribe to the topics that have appeared, and bring each one's problems up to date."""
        topics = [
            Topic(name, type_name, "cdr")
            for name, types in sorted(self._node.get_topic_names_and_types())
            for type_name in types
        ]
        self._mounts.add(drain(self._static_tf)[0])
        self.uwb.discover(topics)
        self.odometry.discover(topics)
        if self.odometry.newest and not self._node.settings.aids.imu:
            self.imu.switch_off("aids.imu is false")
        for aid in self._aids.values():
            # Odometry that is named but still to come has the body frame that is meant.
            if aid is not self.imu or self.odometry.inboxes or not self.odometry.named:
                aid.discover(topics)
        if self.imu.inboxes and not self.odometry.offered(topics, (ODOMETRY_TYPE,)):
            self.odometry.problems = self.odometry.problems if self.odometry.inboxes else []

    def take(self, now: float) -> dict[str, Any]:
        arrived = {name: sensor.take(now) for name, sensor in self.by_stream.items()}
        for inbox in self.imu.inboxes.values() if arrived["imu"] and self.odometry.newest else ():
            frames = inbox.decoder.body_frame, self.odometry.decoder.body_frame
            arrived["imu"] = self._mounts.in_body(arrived["imu"], *frames)
        return arrived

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
        self.unused: list[str] = []  # notes on the topics that are passed over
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
            if decoders.has_type(topic.type, types)
            and (self.named or topic.name.startswith(self._namespace))
            and topic.name not in self._refused
            and not self.is_off
            and self._node.count_publishers(topic.name)
        ]

    def take(self, now: float) -> Any:
        """The new rows of all topics in order of arrival, or None."""
        taken = {name: inbox.take(now) for name, inbox in self.inboxes.items()}
        parts = [rows for name, rows in taken.items() if rows and self._is_used(name)]
        if len(parts) < 2:
            return parts[0] if parts else None
        rows = parts[0].concatenate(parts)
        return rows[np.argsort(rows.received, kind="stable")]

    @property
    def dropped(self) -> Counter[str]:
        return sum((inbox.decoder.dropped for inbox in self.used.values()), Counter())

    @property
    def used(self) -> dict[str, Inbox]:
        return {name: inbox for name, inbox in self.inboxes.items() if self._is_used(name)}

    @property
    def _namespace(self) -> str:
        return str(self._node.get_namespace()).rstrip("/") + "/"

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        raise NotImplementedError

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        raise NotImplementedError

    def _is_used(self, name: str) -> bool:
        return True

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
        self.types = decoders.uwb_types(inputs)
        named = log_variables_by_topic(inputs)
        for variables in filter(None, named.values()):
            # Refuses a misspelt variable now, not in flight.
            decoders.uwb_decoder(Topic("", LOG_TYPES[0], "cdr"), inputs, variables)
        super().__init__(node, named)

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        return decoders.uwb_decoder(
            topic, self._node.settings.input, self.named.get(topic.name, "")
        )

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        return choose_uwb_topics(topics, self._node.settings)


class OdometrySensor(Sensor):
    """`wake` is called for the first message after a `take` that found none."""

    parameter = "input.odometry_topic"
    types = POSE_TYPES

    def __init__(self, node: BaseNode, wake: Callable[[], None], uwb: Sensor) -> None:
        super().__init__(node, {node.settings.input.odometry_topic: ""})
        self.decoder = decoders.OdometryDecoder()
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
        self.decoder = decoders.odometry_decoder(topic, topics)
        return self.decoder

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        found = choose_odometry_topic(topics, "")
        return [found] if found and not self.inboxes else []  # a second would have another origin


class AidSensor(Sensor):
    """One of `AID_DECODERS`. Which way a ranging sensor looks is known once it has sent a frame."""

    is_optional = True

    def __init__(self, node: BaseNode, stream: str, uwb: Sensor, mounts: Mounts) -> None:
        self.parameter, self.types = f"input.{stream}_topic", decoders.aid_types(stream)
        self._stream, self._uwb, self._mounts = stream, uwb, mounts
        self._inputs, self._why_off = node.settings.input, ""
        super().__init__(node, {topic_setting(stream, self._inputs): ""})
        self._looks_for_ground = stream == "height" and not self.named
        self._frames: dict[str, str] = {}  # by topic, when they were last judged
        self._down = ""

    def switch_off(self, cause: str) -> None:
        self.is_off, self._why_off = True, self._why_off if self.is_off else cause
        while self.inboxes:
            self.inboxes.popitem()[1].close()

    def discover(self, topics: list[Topic]) -> None:
        self.unused, mine = [], Counter(t for t in topics if t.name.startswith(self._namespace))
        super().discover(topics)
        if self._looks_for_ground:
            self._find_ground()
        taken = [topic for topic in topics if topic.name in {*self.inboxes, *self._uwb.inboxes}]
        self.unused += aid_topics.passed_over(self._stream, mine, self._inputs, taken)
        if self._why_off:
            self.unused = [f"the {STREAM_NOUNS[self._stream]} is not used, since {self._why_off}"]

    def _is_used(self, name: str) -> bool:
        if self._looks_for_ground and self._frames.get(name) != self._frame(name):
            self._find_ground()
        return name == self._down or not self._looks_for_ground

    def _frame(self, name: str) -> str:
        return self.inboxes[name].decoder.body_frame

    def _find_ground(self) -> None:
        self._frames = {name: self._frame(name) for name in self.inboxes}
        self._down, self.unused = aid_topics.downward(self._frames, self._mounts)

    def _decoder(self, topic: Topic, topics: list[Topic]) -> Decoder:
        return decoders.aid_decoder(self._stream, topic, self._inputs)

    def _choose(self, topics: Counter[Topic]) -> Iterable[Topic]:
        if self.inboxes and not self._looks_for_ground:
            return []
        uwb = [topic for topic in topics if topic.name in {*self._uwb.named, *self._uwb.inboxes}]
        return aid_topics.candidates(self._stream, topics, self._inputs, uwb)
