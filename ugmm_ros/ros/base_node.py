"""What the three nodes share: the settings tree as parameters, and timers on the wall clock."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.publisher import Publisher, PublisherEventCallbacks
from rclpy.qos import DurabilityPolicy, QoSProfile

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors, Recording
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.read import read_recording
from ugmm_ros.recordings.results.noise_file import read_noise_model
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings
from ugmm_ros.recordings.text_files.parameters import is_ros_parameter
from ugmm_ros.settings import Settings

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class BaseNode(Node):
    """A node whose parameters are `settings`: validated at the start, and read-only after it."""

    changeable: tuple[str, ...] = ()  # but for those whose names begin so

    def __init__(self, name: str) -> None:
        try:
            super().__init__(name)
        except ParameterException as error:  # in one of ROS's own, such as use_sim_time
            raise InputError(str(error)) from None
        self.finished = False
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        # Only this list shows a misspelt name. Declaring it all automatically fails on [].
        self.settings = Settings().updated(as_settings(self._parameter_overrides.values()))
        self._declare_settings()

    def create_publisher(self, *args: Any, **options: Any) -> Publisher:
        """Without QoS event handlers, each of which adds to the cost of every wake-up."""
        options.setdefault("event_callbacks", PublisherEventCallbacks(use_default_callbacks=False))
        return super().create_publisher(*args, **options)

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Call back at this period, also while simulated time stands still."""
        self.create_timer(period_s, callback, clock=self._steady_clock)

    def finish(self) -> None:
        """End the process once the present callback returns."""
        self.finished = True

    def now_s(self) -> float:
        return self.get_clock().now().nanoseconds * 1e-9

    def full_topic_name(self, topic: str, parameter: str) -> str:
        """`topic` after namespace and remapping. `parameter` is the setting that it came from."""
        try:
            return self.resolve_topic_name(topic)
        except RuntimeError:
            raise InputError(
                f"parameter {parameter} has {topic!r:.60}; give a topic name such as /robot/topic"
            ) from None

    def read_room(self) -> tuple[Anchors, NoiseModel | None]:
        """The anchors, and the noise model to start from if the parameters name one."""
        anchors = anchors_from_settings(self.settings)
        model_file = self.settings.noise.model_file
        return anchors, read_noise_model(model_file, anchors) if model_file else None

    def read_recording(self) -> Recording:
        """The recording that the parameters name."""
        files = self.settings.recording
        if not files.file:
            raise InputError("parameter recording.file is empty; give a bag or a log")
        return read_recording(files.file, self.settings, files.odometry_file or None)

    def _declare_settings(self) -> None:
        for name, value, spec in self.settings.parameters():
            descriptor = ParameterDescriptor(
                description=spec.description,
                read_only=not name.startswith(self.changeable),
                dynamic_typing=spec.is_list,
            )
            if spec.is_list:
                value = list(value) or None  # ROS has no empty list; it shows as not set
            self.declare_parameter(name, value, descriptor, ignore_override=True)


def as_settings(parameters: Iterable[Any]) -> dict[str, Any]:
    """As `Settings.updated` takes them. ROS cannot say [], so [""] stands for it."""
    values = {p.name.lower(): p.value for p in parameters if not is_ros_parameter(p.name)}
    return {name: () if value is None or value == [""] else value for name, value in values.items()}
