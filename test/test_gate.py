"""The gate, and each receiver's policy as sequences, with the settings that the manual gives."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import poses
import pytest
import yaml

from ugmm_ros import Settings, Status
from ugmm_ros.live.frames import in_ned
from ugmm_ros.live.gate import AUTOPILOT, CRAZYFLIE, MAVROS, TF, Gate, Receiver

ROOT = Path(__file__).parents[1]
TICK_S = 1 / 32
NO_YAW = {"status": Status.UWB_ONLY, "yaw_sigma": poses.UNKNOWN_YAW}
ELSEWHERE = {"position": np.array([2.0, 0.0, 0.0]), "resets": 1}
stream = partial(poses.stream, period_s=TICK_S)


def manual(receiver, column=0):
    """One column of values from that receiver's table of settings."""
    section = (ROOT / "docs/flying.md").read_text().split(f"\n## {receiver}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `([\w.]+)` \|(.*)", section, re.MULTILINE)
    return {name: yaml.safe_load(cells.split("|")[column].strip(" `")) for name, cells in rows}


def passed_of(estimates, receiver=CRAZYFLIE, **settings):
    gate, passed = Gate(Settings().updated(settings)), []
    gate.connect(receiver, passed.append)
    for each in estimates:
        gate.offer(each, each.t)
    return passed


def spans(estimates, receiver=CRAZYFLIE, **settings):
    """The first and last time of each unbroken run of poses that passed, to a tenth of a second."""
    t = np.array([each.estimate.t for each in passed_of(estimates, receiver, **settings)])
    runs = np.split(t, np.flatnonzero(np.diff(t) > 1.5 * TICK_S) + 1)
    return [(round(run[0], 1), round(run[-1], 1)) for run in runs if len(run)]


@pytest.mark.parametrize(
    "unfit",
    [
        {"status": Status.STARTING},
        {"status": Status.LOST},
        {"bound_xy": 1.01, "bound_z": 0.1},
        {"bound_xy": 0.1, "bound_z": 1.51},
        {"bound_xy": math.inf, "bound_z": 0.1},
        {"covariance": np.full((6, 6), np.nan)},
    ],
)
def test_it_shuts_at_the_first_unfit_pose_and_opens_after_a_second_of_fit_ones(unfit):
    estimates = stream(0, 3) + stream(3, 4, **unfit) + stream(4, 6)
    assert spans(estimates) == [(1.0, 3.0), (5.0, 6.0)]


def test_dead_reckoning_passes_until_its_bound_reaches_the_users_limit():
    coasting = partial(poses.estimate, status=Status.DEAD_RECKONING, bound_z=0.1)
    estimates = [coasting(t, bound_xy=t / 2) for t in np.arange(0, 8, TICK_S)]
    assert spans(estimates) == [(1.0, 2.0)]
    assert spans(estimates, **{"output.alert_limit": [2.0, 1.0]}) == [(1.0, 4.0)]
    assert spans(estimates, **{"motion.planar": True}) == [(1.0, 6.0)]


def test_a_status_that_flickers_and_a_bound_at_the_limit_do_not_open_it():
    flickers = [
        p
        for t in range(5)
        for p in stream(t, t + 0.5) + stream(t + 0.5, t + 1, status=Status.STARTING)
    ]
    assert not spans(flickers) and not spans(stream(0, 5, bound_xy=0.95, bound_z=0.1))
    assert spans(stream(0, 2) + stream(2, 5, bound_xy=0.95, bound_z=0.1)) == [(1.0, 5.0)]


def test_a_gate_that_has_closed_twice_waits_longer_until_it_has_held_again():
    def losses(starts, end):
        lost = [any(0 <= p.t - t < 1 for t in starts) for p in stream(0, end)]
        both = zip(lost, stream(0, end, status=Status.LOST), stream(0, end), strict=True)
        return [bad if is_lost else good for is_lost, bad, good in both]

    assert spans(losses([3, 8, 13, 18, 60], 65)) == [(1, 3), (5, 8), (27, 60), (62, 65)]


def test_a_pose_that_keeps_jumping_does_not_open_it():
    assert not spans([p for k in range(8) for p in stream(k / 2, (k + 1) / 2, resets=k)])


def test_a_brief_excess_is_withheld_without_breaking_the_stream():
    estimates = stream(0, 2) + stream(2, 2.25, bound_xy=1.2, bound_z=0.1) + stream(2.25, 3)
    assert spans(estimates, AUTOPILOT["frd"]) == [(1.0, 2.0), (2.2, 3.0)]
    assert {each.resets for each in passed_of(estimates, AUTOPILOT["frd"])} == {0}


@pytest.mark.parametrize("now", [5.0, -5.0])
def test_it_closes_when_no_pose_comes_or_the_clock_goes_back(now):
    gate = Gate(Settings())
    assert [gate.offer(each, each.t) for each in stream(0, 2)][-1] and str(gate) == "open"
    gate.watch(now)
    assert str(gate) == "closed: no pose comes" and not gate.offer(poses.estimate(now), now)


def test_it_says_why_it_is_closed_and_whom_it_keeps_waiting():
    gate = Gate(Settings())
    gate.connect(TF, print)
    gate.offer(poses.estimate(0, bound_xy=0.1, bound_z=3.7), 0)
    assert str(gate) == "closed: the vertical bound is 3.70 m, and output.alert_limit is 1.5 m"
    for each in stream(0, 2, **NO_YAW):
        gate.offer(each, each.t)
    assert str(gate) == "open; tf waits for the heading"


class Px4:
    """When EKF2 starts, stops and resets its fusion of vision, by its ev_*control.cpp.

    `harms` are the things that it must never be led to do.
    """

    def __init__(self, frame, has_counter, **changes):
        parameters = manual("PX4", column=int(frame == "ned")) | changes
        self.fuses_yaw, self.has_compass = (
            parameters["EKF2_EV_CTRL"] & 8,
            parameters["EKF2_MAG_TYPE"] != 5,
        )
        self.is_frd, self.has_counter, self.harms, self.fused = (
            frame == "frd",
            has_counter,
            set(),
            [],
        )
        assert parameters["EKF2_EV_CTRL"] & 3 == 3 and parameters["EKF2_HGT_REF"] == 3
        self.reboot()

    def reboot(self):
        self.heard_at = self.yaw_fused_at = -math.inf
        self.has_yaw, self.counter, self.position = False, 0, None

    def take(self, passed):
        t, fields, counter = passed.estimate.t, in_ned(passed), passed.resets * self.has_counter
        had_yaw, has_stopped = self.has_yaw, t - self.heard_at > 0.4
        may_fuse = self.fuses_yaw and np.isfinite(fields["q"]).all()
        self.has_yaw = may_fuse and ((had_yaw and not has_stopped) or t - self.yaw_fused_at > 1.0)
        self.yaw_fused_at = t if self.has_yaw else self.yaw_fused_at
        if self.is_frd and self.has_compass and had_yaw and (has_stopped or not self.has_yaw):
            self.harms.add("its frame turned to north")
        if self.is_frd and not self.has_yaw:
            self.harms.add("it fused a position that it cannot place")
        is_reset = has_stopped or counter != self.counter
        if not is_reset and np.linalg.norm(fields["position"] - self.position) > 0.5:
            self.harms.add("it took a jump for motion")
        self.heard_at, self.counter, self.position = t, counter, fields["position"]
        self.fused += [t] * bool(self.is_frd or self.has_compass or self.has_yaw)


def flown(px4, receiver, *parts):
    gate = Gate(Settings())
    gate.connect(receiver, px4.take)
    for part in parts:
        if part == "reboot":
            px4.reboot()
        else:
            for each in part:
                gate.offer(each, each.t)
    return px4


SEQUENCES = {  # each ends with all known, at 10 s
    "loss": [stream(0, 3), stream(3, 3.5, status=Status.LOST), stream(3.5, 10)],
    "a moment's loss": [stream(0, 3), stream(3, 3.02, status=Status.LOST), stream(3.03, 10)],
    "a stalled computer": [stream(0, 3), stream(3.6, 10)],
    "return without yaw": [
        stream(0, 3),
        stream(3, 4, status=Status.LOST),
        stream(4, 7, **NO_YAW),
        stream(7, 10),
    ],
    "a moment without yaw": [stream(0, 3), stream(3, 3.5, **NO_YAW), stream(3.5, 10)],
    "reset": [stream(0, 3), stream(3, 10, **ELSEWHERE)],
    "reset while withheld": [
        stream(0, 3),
        stream(3, 3.1, bound_xy=2, bound_z=0, **ELSEWHERE),
        stream(3.1, 10, **ELSEWHERE),
    ],
    "reboot without yaw": [
        stream(0, 3),
        stream(3, 5, **NO_YAW),
        "reboot",
        stream(5, 7, **NO_YAW),
        stream(7, 10),
    ],
    "reboot": [stream(0, 3), "reboot", stream(3, 10)],
}


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("frame", ["frd", "ned"])
@pytest.mark.parametrize("way", [AUTOPILOT, MAVROS], ids=["directly", "MAVROS"])
def test_px4_comes_to_no_harm_and_fuses_again(way, frame, sequence):
    px4 = flown(Px4(frame, way is AUTOPILOT), way[frame], *SEQUENCES[sequence])
    assert not px4.harms and px4.fused[0] == 1.0 and px4.fused[-1] > 9.9


@pytest.mark.parametrize(
    ("receiver", "changes", "sequence", "harm"),
    [
        (AUTOPILOT["ned"], {}, "return without yaw", "cannot place"),
        (AUTOPILOT["ned"], {}, "reboot without yaw", "cannot place"),
        (Receiver("", True, restart_s=0.6, pauses=True), {}, "reset", "cannot place"),
        (AUTOPILOT["frd"], {}, "reset", "took a jump"),
        (MAVROS["frd"], {"EKF2_MAG_TYPE": 0}, "loss", "turned to north"),
    ],
)
def test_a_laxer_policy_or_other_settings_would_harm_it(receiver, changes, sequence, harm):
    px4 = flown(Px4("frd", False, **changes), receiver, *SEQUENCES[sequence])
    assert harm in " ".join(px4.harms)


def test_ardupilot_which_resets_only_by_the_counter_learns_of_a_break_too():
    assert (
        manual("ArduPilot", 0)["EK3_SRC1_YAW"] == 6 and manual("ArduPilot", 1)["EK3_SRC1_YAW"] == 1
    )
    passed = passed_of([p for part in SEQUENCES["loss"] for p in part], AUTOPILOT["frd"])
    assert [(p.resets, p.estimate.t > 3) for p in (passed[0], passed[-1])] == [
        (0, False),
        (1, True),
    ]


def test_a_crazyflie_gets_no_pause_at_a_jump_and_needs_no_heading():
    assert spans(stream(0, 3, **NO_YAW) + stream(3, 5, **NO_YAW, **ELSEWHERE)) == [(1.0, 5.0)]


def test_tf_keeps_its_heading_only_while_the_odometry_is_unsound():
    sound = {"world_T_odom": np.array([0, 0, 0, 0, 0, 0, 1.0])}
    estimates = stream(0, 2, **NO_YAW, **sound) + stream(2, 3, **sound) + stream(3, 4, **NO_YAW)
    estimates += stream(4, 5, **NO_YAW, **sound) + stream(5, 6, **NO_YAW) + stream(6, 7, **sound)
    assert spans(estimates, TF) == [(2.0, 4.0), (6.0, 7.0)]


def test_tf_does_not_keep_a_heading_that_was_replaced_while_the_gate_was_closed():
    sound = {"world_T_odom": np.array([0, 0, 0, 0, 0, 0, 1.0])}
    estimates = stream(0, 2, **sound) + stream(2, 3, status=Status.LOST, resets=1, **sound)
    assert spans(estimates + stream(3, 6, resets=1, **NO_YAW), TF) == [(1.0, 2.0)]


@pytest.mark.parametrize("twist_variance", [[1e6] * 6, [0.01] * 3 + [1e2] * 3])
def test_what_is_missing_of_a_twist_is_not_sent_as_zero(twist_variance):
    (*_, passed) = passed_of(stream(0, 2, twist_variance=np.array(twist_variance)))
    fields = in_ned(passed)
    assert np.isnan(fields["angular_velocity"]).all()
    assert np.isnan([fields["velocity"], fields["velocity_variance"]]).all() == (
        twist_variance[0] > 1
    )


def _flat(tree, prefix=""):
    if not isinstance(tree, dict):
        return {prefix[1:]: tree}
    return {k: v for key, each in tree.items() for k, v in _flat(each, f"{prefix}.{key}").items()}


def test_the_shipped_files_hold_the_manuals_settings():
    robot = yaml.safe_load((ROOT / "config/crazyflies_feedback.yaml").read_text())["robots"][
        "cf231"
    ]
    assert _flat(robot["firmware_params"]) == manual("Crazyflie")
    nav2 = _flat(yaml.safe_load((ROOT / "config/nav2.yaml").read_text()))
    assert {key.replace("ros__parameters.", ""): v for key, v in nav2.items()} == manual("Nav2")
