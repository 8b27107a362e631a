"""Findings on /diagnostics and in the log."""

from collections import Counter

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from ros_helpers import bare_node, connect

from ugmm_ros.live.loop import Loop
from ugmm_ros.results import Event, Finding, Health, InputHealth, Status, Verdict
from ugmm_ros.ros.diagnostics import Diagnostics
from ugmm_ros.simulation.rooms import ROOMS

SCALE = Finding("range_calibration", "ranges read 7% long", Verdict.GOOD)
BLOCKED = Finding("anchor_blocked", "anchor 5 is delayed", Verdict.CARE, (5,))
MOVED = Finding("anchor_position", "anchors 2 and 3 are swapped", Verdict.BAD, (2, 3))


def health(*findings):
    quiet = InputHealth(0, 0.0, None)
    return Health(Status.TRACKING, "tracking", quiet, quiet, Counter(), (), {}, findings)


def test_a_finding_is_published_as_it_arises_at_its_verdicts_level_and_logged_once(ros, capfd):
    heard = ros.record(DiagnosticArray, "/diagnostics")
    refined = Finding(SCALE.code, "ranges read 6.9% long", Verdict.GOOD)
    history = [(), (SCALE,), (refined,), (BLOCKED, SCALE), (MOVED, BLOCKED, SCALE), ()]
    with bare_node({}, "__ns:=/red") as node:
        diagnostics = Diagnostics(node, {}, Loop(ROOMS["arena"].anchors, node.settings))
        connect(ros, node, "/diagnostics")
        for findings in history:
            events = [Event(1.0, Status.TRACKING, finding.text) for finding in findings]
            diagnostics.announce(events, health(*findings), 1.0)
        ros.wait(lambda: len(heard) == 4)

    reports = [{entry.name: entry for entry in array.status} for array in heard]
    levels = [DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR]
    for name in ("red/localizer: findings", "red/localizer: estimator"):
        assert [report[name].level for report in reports] == [*levels, DiagnosticStatus.OK]
    worst = reports[2]["red/localizer: findings"]
    assert worst.message == "anchor_position, anchor_blocked, range_calibration"
    assert {pair.key: pair.value for pair in worst.values} == {
        "anchor_position": MOVED.text,
        "anchor_position anchors": "2 3",
        "anchor_blocked": BLOCKED.text,
        "anchor_blocked anchors": "5",
        "range_calibration": SCALE.text,
    }
    log = [line for line in capfd.readouterr().err.splitlines() if "[red.localizer]" in line]
    assert [(line.split()[0], line.split("]: ")[1]) for line in log] == [
        (f"[{level}]", f"{finding.code}: {finding.text}")
        for level, finding in (("INFO", SCALE), ("WARN", BLOCKED), ("ERROR", MOVED))
    ]
