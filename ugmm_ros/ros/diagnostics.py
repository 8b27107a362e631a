"""How the localizer is doing, on `~/status`, on `/diagnostics` and in the log."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from statistics import fmean

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from ugmm_ros.live.loop import Loop
from ugmm_ros.msg import Status as StatusMessage
from ugmm_ros.results import Event, Finding, Health, InputHealth, Status, Verdict
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED, BaseNode
from ugmm_ros.ros.sensor import Sensor

SILENT_S = 2.0
DISCOVERY_S = 3.0  # a topic that is missing this soon after the start is not worth a log line
NO_CLOCK = "use_sim_time is set, but nothing has come on /clock; play with --clock, or unset it"
NOT_BEGUN = "waiting for playback to begin"
UNHEARD = InputHealth(0, 0.0, None)
OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
LEVELS = {Verdict.GOOD: OK, Verdict.CARE: WARN, Verdict.BAD: ERROR}


class Diagnostics:
    """`sensors` are by stream."""

    def __init__(self, node: BaseNode, sensors: Mapping[str, Sensor], loop: Loop) -> None:
        self.problems: list[str] = []  # of the inputs
        self.notices: list[str] = []  # on topics that are not used, until the view takes them
        self._unused: set[str] = set()
        self._node, self._sensors, self._loop = node, sensors, loop
        self._status = node.create_publisher(StatusMessage, "~/status", LATCHED)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._started = time.monotonic()
        self._findings: set[object] = set()

    def announce(self, events: list[Event], health: Health, now: float) -> None:
        """Log what has just changed, and publish the status and any new finding at once."""
        if {_identity(finding) for finding in health.findings} != self._findings:
            self.report(health, now)
        else:
            self._publish_status(health, now)
        logged_as_findings = {finding.text for finding in health.findings}
        for event in events:
            if event.message not in logged_as_findings:
                self._node.get_logger().info(event.message)

    def report(self, health: Health, now: float) -> None:
        self._publish_status(health, now)
        self._log_findings(health.findings)
        dropped = sum(
            (sensor.dropped for sensor in self._sensors.values()), Counter(health.dropped)
        )
        inputs = [
            self._sensor_entry(name, sensor, health.inputs.get(name, UNHEARD), now)
            for name, sensor in self._sensors.items()
        ]
        gate = self._loop.gate
        entries = [
            self._estimator_entry(health),
            self._entry("gate", OK if gate.is_open and not gate.waits else WARN, str(gate), {}),
            self._findings_entry(health),
            *inputs,
            self._entry("dropped", OK, f"{dropped.total()} since the start", dropped),
        ]
        self._diagnostics.publish(DiagnosticArray(header=messages.header(now, ""), status=entries))
        if time.monotonic() - self._started > DISCOVERY_S:
            problems = sorted({each.message for each in inputs if each.level != OK} - {NOT_BEGUN})
            for problem in (each for each in problems if each not in self.problems):
                self._node.get_logger().warning(problem)
            self.problems = problems
            for note in {n for each in self._sensors.values() for n in each.unused} - self._unused:
                self._unused.add(note)
                self.notices.append(note)
                self._node.get_logger().info(note)

    def _publish_status(self, health: Health, now: float) -> None:
        header = messages.header(now, "")
        self._status.publish(
            StatusMessage(header=header, state=int(health.status), reason=health.reason)
        )

    def _estimator_entry(self, health: Health) -> DiagnosticStatus:
        times_s = [*self._loop.solve_times_s] or [0.0]
        self._loop.solve_times_s.clear()
        by_status = {Status.TRACKING: OK, Status.LOST: ERROR}.get(health.status, WARN)
        texts = {finding.text for finding in health.findings}
        level = max(by_status, LEVELS[health.verdict], WARN if {*health.warnings} - texts else OK)
        values = {
            "state": health.status.label,
            "verdict": health.verdict.label,
            "bound_xy_m": health.bound_xy,
            "bound_z_m": health.bound_z,
            "solve_time_mean_ms": 1e3 * fmean(times_s),
            "solve_time_max_ms": 1e3 * max(times_s),
            **health.calibration,
        }
        return self._entry("estimator", level, "; ".join([health.reason, *health.warnings]), values)

    def _findings_entry(self, health: Health) -> DiagnosticStatus:
        """One entry for all, as an aggregator would call that of a past finding stale for ever."""
        codes = dict.fromkeys(finding.code for finding in health.findings)
        values = {}
        for code in codes:
            alike = [finding for finding in health.findings if finding.code == code]
            values[code] = "; ".join(finding.text for finding in alike)
            if anchors := {anchor for finding in alike for anchor in finding.anchors}:
                values[f"{code} anchors"] = " ".join(map(str, sorted(anchors)))
        return self._entry("findings", LEVELS[health.verdict], ", ".join(codes) or "none", values)

    def _sensor_entry(
        self, name: str, sensor: Sensor, health: InputHealth, now: float
    ) -> DiagnosticStatus:
        values = dict(vars(health))
        problems = list(sensor.problems)
        for topic, inbox in sensor.used.items():
            heard = inbox.health(now)
            values |= {f"{topic} {key}": value for key, value in vars(heard).items()}
            if heard.age_s is None or heard.age_s > SILENT_S:
                problems.append(f"{topic} is silent")
        if not now:
            is_due = self._node.count_publishers("/clock") and not self._has_data()
            problems = [NOT_BEGUN if is_due else NO_CLOCK]
        lines = filter(None, [*(problems or [", ".join(sensor.used)]), *sensor.unused])
        message = "; ".join(lines) or "not used"
        return self._entry(name, WARN if problems else OK, message, values)

    def _has_data(self) -> bool:
        return any(box.count for each in self._sensors.values() for box in each.inboxes.values())

    def _entry(
        self, name: str, level: bytes, message: str, values: Mapping[str, object]
    ) -> DiagnosticStatus:
        node_name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=level,
            name=f"{node_name.lstrip('/')}: {name}",  # as an aggregator's `startswith` expects it
            message=message,
            hardware_id=node_name,
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )

    def _log_findings(self, findings: Iterable[Finding]) -> None:
        logger, before, self._findings = self._node.get_logger(), self._findings, set()
        for finding in findings:
            self._findings.add(_identity(finding))
            if _identity(finding) in before:
                continue
            line = f"{finding.code}: {finding.text}"
            if finding.verdict == Verdict.BAD:  # rclpy allows one severity for each line of code
                logger.error(line)
            elif finding.verdict == Verdict.CARE:
                logger.warning(line)
            else:
                logger.info(line)


def _identity(finding: Finding) -> object:
    """Not its text, whose figures change as more is learned."""
    return finding.code, finding.anchors, finding.verdict


def _text(value: object) -> str:
    if value is None:
        return "never"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
