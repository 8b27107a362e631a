"""How the localizer is doing, on `~/status`, on `/diagnostics` and in the log."""

from __future__ import annotations

import time
from collections.abc import Mapping
from statistics import fmean

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from ugmm_ros.msg import Status as StatusMessage
from ugmm_ros.results import Event, Health, InputHealth, Status
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED, BaseNode
from ugmm_ros.ros.sensor import Sensor

SILENT_S = 2.0
DISCOVERY_S = 3.0  # a topic that is missing this soon after the start is not worth a log line
NO_CLOCK = "use_sim_time is set, but nothing has come on /clock; play with --clock, or unset it"
OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


class Diagnostics:
    def __init__(self, node: BaseNode, odometry: Sensor, uwb: Sensor) -> None:
        self.solve_times_s: list[float] = []  # since the last report
        self._node = node
        self._odometry, self._uwb = odometry, uwb
        self._status = node.create_publisher(StatusMessage, "~/status", LATCHED)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._started = time.monotonic()
        self._logged: set[str] = set()

    def announce(self, events: list[Event], health: Health, now: float) -> None:
        """Log what has just changed, and publish the status at once."""
        logger = self._node.get_logger()
        for event in events:
            logger.info(event.message)
        header = messages.header(now, "")
        self._status.publish(
            StatusMessage(header=header, state=int(health.status), reason=health.reason)
        )

    def report(self, health: Health, now: float) -> None:
        self.announce([], health, now)
        dropped = health.dropped + self._odometry.dropped + self._uwb.dropped
        entries = [
            self._estimator_entry(health),
            self._sensor_entry("odometry", self._odometry, health.odometry, now),
            self._sensor_entry("uwb", self._uwb, health.uwb, now),
            self._entry("dropped", OK, f"{dropped.total()} since the start", dropped),
        ]
        self._diagnostics.publish(DiagnosticArray(header=messages.header(now, ""), status=entries))
        self._log_once({entry.message for entry in entries[1:3] if entry.level != OK})

    def _estimator_entry(self, health: Health) -> DiagnosticStatus:
        times_s, self.solve_times_s = self.solve_times_s or [0.0], []
        if health.status == Status.LOST:
            level = ERROR
        else:
            level = OK if health.status == Status.TRACKING and not health.warnings else WARN
        values = {
            "state": health.status.label,
            "solve_time_mean_ms": 1e3 * fmean(times_s),
            "solve_time_max_ms": 1e3 * max(times_s),
            **health.calibration,
        }
        return self._entry("estimator", level, "; ".join([health.reason, *health.warnings]), values)

    def _sensor_entry(
        self, name: str, sensor: Sensor, health: InputHealth, now: float
    ) -> DiagnosticStatus:
        values = dict(vars(health))
        problems = list(sensor.problems) if now else [NO_CLOCK]
        for topic, inbox in sensor.inboxes.items():
            heard = inbox.health(now)
            values |= {f"{topic} {key}": value for key, value in vars(heard).items()}
            if heard.age_s is None or heard.age_s > SILENT_S:
                problems.append(f"{topic} is silent")
        message = "; ".join(problems) or ", ".join(sensor.inboxes)
        return self._entry(name, WARN if problems else OK, message, values)

    def _entry(
        self, name: str, level: bytes, message: str, values: Mapping[str, object]
    ) -> DiagnosticStatus:
        node_name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=level,
            name=f"{node_name}: {name}",
            message=message,
            hardware_id=node_name,
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )

    def _log_once(self, problems: set[str]) -> None:
        if time.monotonic() - self._started > DISCOVERY_S:
            for problem in sorted(problems - self._logged):
                self._node.get_logger().warning(problem)
            self._logged = problems


def _text(value: object) -> str:
    if value is None:
        return "never"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
