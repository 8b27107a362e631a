"""The report and its verdict, on solved flights in rooms whose faults are known."""

import re
from collections import Counter
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.estimation.replay import replay
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Odometry
from ugmm_ros.report import write_report
from ugmm_ros.report.blame import find_suspects, map_delays
from ugmm_ros.report.run import Run
from ugmm_ros.report.verdict import Trust, judge
from ugmm_ros.results import Event, Residuals, Status
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import simulate_flight
from ugmm_ros.simulation.rooms import METAL_DELAY_M, ROOMS, Box
from ugmm_ros.simulation.sensors import UWB_MODES

CABINETS = {  # each hides one anchor from a part of its room
    ("arena", 2): Box((2.1, 2.2, 0), (2.6, 2.8, 1.4), METAL_DELAY_M),
    ("cafeteria", 7): Box((-3.8, 3.3, 0), (-3.3, 3.7, 1.9), METAL_DELAY_M),
}


def fly(room="arena", obstacles=(), duration_s=40, **options):
    return simulate_flight(0, duration_s, room=replace(ROOMS[room], obstacles=obstacles), **options)


def solve(flight, solver=solve_batch):
    return solver(flight.recording, flight.anchors, Settings(lever_arm=flight.lever_arm))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.fixture(scope="module")
def clean():
    flight = fly()
    return flight, solve(flight)


@pytest.mark.parametrize(
    ("room", "anchor", "mode"),
    [("arena", 2, "tdoa2"), ("arena", 2, "range"), ("cafeteria", 7, "tdoa3")],
)
def test_the_blocked_anchor_is_named_with_a_place_where_it_is_blocked(room, anchor, mode):
    cabinet = CABINETS[room, anchor]
    flight = fly(room, (cabinet,), uwb_mode=mode)
    text = " ".join(judge(Run(solve(flight), flight.anchors)).lines)
    ((named, x, y),) = re.findall(r"Anchor (\d) is .*? near x = (\S+), y = ([-.\d]+\d|\d)", text)
    assert int(named) == anchor and "often blocked" in text
    track = flight.truth.position
    there = track[np.abs(track[:, :2] - (float(x), float(y))).max(axis=1) < 0.25]
    sight = np.tile(flight.anchors.positions[anchor], (len(there), 1))
    assert np.mean(cabinet.depth(sight, there) > 0) > 0.5


@pytest.mark.parametrize(("room", "mode"), list(zip(ROOMS, UWB_MODES, strict=False)))
def test_a_clean_room_blames_no_anchor(room, mode):
    flight = fly(room, uwb_mode=mode)
    verdict = judge(Run(solve(flight), flight.anchors))
    assert verdict.trust == Trust.GOOD and "No anchor stands out as blocked." in verdict.findings


def test_an_anchor_that_reads_too_near_is_not_called_blocked(clean):
    flight, solution = clean
    residuals = solution.residuals
    shift = 0.5 * (residuals.id_a == 3) - 0.5 * (residuals.id_b == 3)
    early = replace(solution, residuals=replace(residuals, bias=residuals.bias + shift))
    (suspect,) = find_suspects(Run(early, flight.anchors).delays, flight.anchors)
    assert (suspect.anchor, suspect.delay_m) == (3, pytest.approx(-0.5, abs=0.1))
    assert "survey it again" in judge(Run(early, flight.anchors)).findings[-1]


def test_mixed_up_anchors_are_not_trusted():
    flight = fly(duration_s=12)
    mixed = replace(flight, anchors=Anchors([2, 5, 0, 3, 1, 7, 6, 4], flight.anchors.positions))
    assert judge(Run(solve(mixed), mixed.anchors)).trust == Trust.BAD


def test_a_flipped_sign_is_not_trusted():
    flight = fly(duration_s=25)
    uwb = replace(flight.recording.uwb, value=-flight.recording.uwb.value)
    solution = solve(replace(flight, recording=replace(flight.recording, uwb=uwb)), replay)
    assert judge(Run(solution, flight.anchors)).trust == Trust.BAD


def test_statuses_warnings_and_truth_lower_the_trust(clean):
    flight, solution = clean

    def trust(truth=None, **changes):
        return judge(Run(replace(solution, **changes), flight.anchors, truth)).trust

    def lost(share):
        poses = solution.trajectory
        status = np.where(np.linspace(0, 1, len(poses)) < share, Status.LOST, poses.status)
        return replace(poses, status=status)

    assert trust(trajectory=lost(0.01)) == Trust.GOOD
    assert trust(trajectory=lost(0.2)) == trust(warnings=("the clocks differ",)) == Trust.CARE
    assert trust(trajectory=lost(0.8)) == Trust.BAD
    assert trust(replace(flight.truth, position=flight.truth.position + 2)) == Trust.BAD


def test_a_silent_anchor_is_named(clean):
    flight, solution = clean
    anchors = Anchors([*flight.anchors.ids, 40], [*flight.anchors.positions, (0, 0, 3)])
    assert "Nothing was used from anchor 40" in judge(Run(solution, anchors)).findings[-1]


def test_the_page_is_one_file_in_which_names_stay_text(clean, tmp_path):
    flight, solution = clean
    name = '<script>"$x^$" & é</script>'
    solution = replace(
        solution,
        warnings=(f"topic {name}",),
        events=(Event(solution.trajectory.t[0], Status.LOST, f"frame {name}"),),
        dropped=Counter({f"cause {name}": 1234}),
    )
    verdict = write_report(tmp_path / "r.html", solution, flight.anchors, flight.truth, name)
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags
    assert all(f"{kind} {name}" in page.text for kind in ("topic", "frame", "cause"))
    assert len(page.sources) == 5 and all(s.startswith("data:image/png") for s in page.sources)
    assert page.text.index(verdict.lines[-1]) < page.text.index("In the anchors' frame")
    assert "1,234" in page.text and "pair 0-7" in page.text


def test_a_replay_without_odometry_or_truth_is_reported(tmp_path):
    flight = fly(duration_s=12, uwb_mode="tdoa3")
    flight = replace(flight, recording=replace(flight.recording, odometry=Odometry.empty()))
    write_report(tmp_path / "r.html", solve(flight, replay), flight.anchors)
    text = Page(tmp_path / "r.html").text
    assert "UWB alone" in text and "of 28 pairs" in text and "bi-level" not in text


def test_one_pose_and_no_residuals_still_make_a_page(clean, tmp_path):
    flight, solution = clean
    bare = replace(solution, trajectory=solution.trajectory[:1], residuals=solution.residuals[:0])
    assert write_report(tmp_path / "r.html", bare, flight.anchors).trust == Trust.BAD
    assert "No UWB measurement was used" in Page(tmp_path / "r.html").text


def test_a_long_wait_in_one_place_does_not_condemn_the_survey(clean):
    flight, solution = clean
    residuals = solution.residuals
    moment = residuals[np.abs(residuals.t - np.median(residuals.t)) < 0.1]
    wait = replace(moment, bias=moment.bias + 0.5 * (moment.id_a == 3) - 0.5 * (moment.id_b == 3))
    waited = replace(solution, residuals=Residuals.concatenate([residuals, *[wait] * 400]))
    assert not find_suspects(Run(waited, flight.anchors).delays, flight.anchors)


def test_wild_noise_that_is_the_same_everywhere_blames_no_anchor():
    rng, count, anchors = np.random.default_rng(0), 8000, ROOMS["arena"].anchors
    skewed = rng.normal(0, 0.3, count) + (rng.random(count) < 0.5) * rng.normal(5, 2, count)
    t, ids = np.arange(count, dtype=float), rng.choice(anchors.ids, count)
    places = rng.uniform(-2, 2, (count, 3))
    residuals = Residuals(t, np.full(count, NO_ANCHOR), ids, skewed, np.zeros(count), places)
    delays = map_delays(residuals, np.zeros(count), anchors)
    assert np.mean(delays.delay_m > 1) > 0.1 and not find_suspects(delays, anchors)


def test_the_error_of_an_uncertain_track_blames_no_anchor():
    room = replace(ROOMS["corridor"], obstacles=())
    flight = simulate_flight(31, 30, room=room, motion="slow", uwb_mode="tdoa3")
    assert not find_suspects(Run(solve(flight, replay), flight.anchors).delays, flight.anchors)
