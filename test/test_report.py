"""The report shows the estimator's verdict and findings, and evidence that is true to the room."""

from collections import Counter
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.estimation.replay import replay
from ugmm_ros.evaluation import position_at
from ugmm_ros.measurements import NO_ANCHOR, Anchors
from ugmm_ros.recordings.nav2_map import OccupancyMap
from ugmm_ros.report import write_report
from ugmm_ros.report.delays import map_delays
from ugmm_ros.report.drawing import DOTS_PER_INCH
from ugmm_ros.report.noise_plots import mapped_anchors, plotted_pairs
from ugmm_ros.report.run import Run
from ugmm_ros.report.sight_lines import crossings, sight_lines
from ugmm_ros.report.summary import summarise
from ugmm_ros.report.track_plots import plot_track
from ugmm_ros.results import Event, Finding, Residuals, Status, Verdict
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.flight import simulate_flight
from ugmm_ros.simulation.rooms import METAL_DELAY_M, ROOMS, Box

CABINETS = {  # each hides one anchor from a part of its room
    ("arena", 2): Box((2.1, 2.2, 0), (2.6, 2.8, 1.4), METAL_DELAY_M),
    ("cafeteria", 7): Box((-3.8, 3.3, 0), (-3.3, 3.7, 1.9), METAL_DELAY_M),
}
RACK = Box((-30, -25.5, 0), (-26, -24.5, 3), METAL_DELAY_M)  # between two aisles of the hall


def fly(room="arena", obstacles=(), duration_s=40, **options):
    return simulate_flight(0, duration_s, room=replace(ROOMS[room], obstacles=obstacles), **options)


def solve(flight, solver=solve_batch, findings=()):
    solution = solver(flight.recording, flight.anchors, Settings(lever_arm=flight.lever_arm))
    return replace(solution, findings=findings)


def blocked(*anchors):
    return (Finding("anchor_blocked", "Clear the way.", Verdict.GOOD, anchors),)


def distance_to_the_darkest_cell(run, box):
    _, centres, delays = crossings(sight_lines(run.delays, run.anchors), run.delays.square_m)
    darkest = centres[delays.argmax()]
    return np.linalg.norm(darkest - darkest.clip(box.low, box.high))


def anchor_labels(run):
    """The labels in the view from above, once it is certain that none covers another."""
    figure = plot_track(run)
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        boxes = [Text.get_window_extent(text) for text in axes.texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    return [text.get_text() for text in figure.axes[0].texts]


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

    def has_in_order(self, *texts):
        places = [self.text.index(text) for text in texts]
        return places == sorted(places)


@pytest.fixture(scope="module")
def clean():
    flight = fly()
    return flight, solve(flight)


@pytest.fixture(scope="module")
def hall(clean):
    """All eight aisles, with the true track and the true errors in place of a long solve."""
    flight = fly("hall", (RACK,), 560, motion="fast", uwb_mode="tdoa3", uwb_hz=200, odometry_hz=5)
    uwb, truth = flight.recording.uwb, flight.truth
    tag = position_at(truth, uwb.t) + flight.lever_arm
    a, b = (np.linalg.norm(tag - flight.anchors.positions[i], axis=1) for i in (uwb.id_a, uwb.id_b))
    error = (uwb.value - b + a) * np.sign(uwb.id_b - uwb.id_a)
    residuals = Residuals(uwb.t, *np.sort([uwb.id_a, uwb.id_b], axis=0), error, 0 * error, tag)
    track = replace(truth, covariance=np.tile(0.05**2 * np.eye(6), (len(truth), 1, 1)))
    changes = {"trajectory": track, "residuals": residuals, "dead_reckoning": None}
    return Run(replace(clean[1], findings=blocked(25, 46), **changes), flight.anchors)


def test_the_page_gives_the_verdict_then_what_to_fix_then_the_evidence(clean, tmp_path):
    flight, solution = clean
    findings = (
        Finding("tdoa_sign", "Reverse it.", Verdict.BAD),
        *(Finding("anchor_silent", f"Plug in {i}.", anchors=(i,)) for i in (1, 2, 3, 4, 5, 77)),
    )
    solution = replace(solution, findings=findings, warnings=("Reverse it.", "a torn bag"))
    lines = write_report(tmp_path / "r.html", solution, flight.anchors, flight.truth).lines
    assert lines[:2] == ("Do not trust this track.", "1. Reverse it. [tdoa_sign]")
    assert lines[5:7] == ("5. Plug in 4. [anchor_silent]", "The report has 2 more.")
    page = Page(tmp_path / "r.html")
    fixes = "What to fix", "Reverse it.", "Plug in 4.", "2 more", "Plug in 77.", "a torn bag"
    assert page.has_in_order(lines[0], *fixes, "The evidence", lines[-1], "In the anchors' frame")
    assert page.text.count("Reverse it.") == 1 and "Where the obstacles are" not in page.text


def test_only_the_findings_set_the_verdict(clean):
    flight, solution = clean
    lost = replace(solution.trajectory, status=np.full(len(solution.trajectory), Status.LOST))
    alarming = replace(solution, trajectory=lost, warnings=("sign flipped", "wrong unit"))
    assert summarise(Run(alarming, flight.anchors)).lines[0] == "The track looks sound."
    doubted = replace(solution, findings=(Finding("low_confidence", "Move more."),))
    assert summarise(Run(doubted, flight.anchors)).lines[0] == "Use this track with care."


def test_a_truth_that_contradicts_the_verdict_is_said_right_under_it(clean, tmp_path):
    flight, solution = clean

    def truth(start_s, end_s):
        elapsed = flight.truth.t - flight.truth.t[0]
        shift = np.outer((elapsed >= start_s) & (elapsed < end_s), (2, 0, 0))
        return replace(flight.truth, position=flight.truth.position + shift)

    def objection(truth, **changes):
        return summarise(Run(replace(solution, **changes), flight.anchors, truth)).objection

    lines = write_report(tmp_path / "r.html", solution, flight.anchors, truth(0, 99)).lines
    assert (
        lines[0] == "The track looks sound." and "100% of the time, and typically 2.0 m" in lines[1]
    )
    assert Page(tmp_path / "r.html").has_in_order(*lines[:2], "What to fix")
    assert "for 6 s, first at 20 s" in objection(truth(20, 26))
    assert not objection(flight.truth) and not objection(truth(20, 21))
    poses = solution.trajectory
    admitted = replace(poses, status=np.where(poses.t < poses.t[0] + 30, Status.LOST, poses.status))
    assert not objection(truth(0, 29), trajectory=admitted)


@pytest.mark.parametrize(
    ("room", "anchor", "mode"),
    [("arena", 2, "tdoa2"), ("arena", 2, "range"), ("cafeteria", 7, "tdoa3")],
)
def test_the_delayed_sight_lines_pass_through_the_obstacle(room, anchor, mode):
    cabinet = CABINETS[room, anchor]
    flight = fly(room, (cabinet,), uwb_mode=mode)
    run = Run(solve(flight), flight.anchors)
    lines = sight_lines(run.delays, run.anchors)
    late = lines[lines.is_delayed]
    assert len(late) > 5 and np.mean(cabinet.depth(late.start, late.end) > 0) > 0.7
    assert mapped_anchors(run)[0] == anchor and distance_to_the_darkest_cell(run, cabinet) < 1


def test_the_lines_of_several_anchors_cross_at_the_obstacle(hall):
    # The cells are 2 m wide here, so this one holds a part of the rack.
    assert distance_to_the_darkest_cell(hall, RACK) < 1


def test_an_empty_room_has_no_delayed_line(clean):
    flight, solution = clean
    lines = sight_lines(Run(solution, flight.anchors).delays, flight.anchors)
    assert len(lines) > 200 and not lines.is_delayed.any()


def test_the_scale_of_all_ranges_is_no_obstacle():
    flight = with_fault(fly("outdoors", duration_s=20, uwb_mode="range", uwb_hz=100), "range_scale")
    solution = solve(flight)
    corrected, raw = (
        np.nanmax(np.abs(Run(each, flight.anchors).delays.delay_m))
        for each in (solution, replace(solution, calibration={}))
    )
    assert corrected < 0.3 and raw > 1


def test_the_summary_gives_horizontal_and_vertical_apart(clean):
    flight, solution = clean
    poses = solution.trajectory
    poses = replace(poses, bound_xy=0 * poses.t + 0.25, bound_z=0 * poses.t + 0.75)
    truth = replace(poses, position=poses.position + np.array([0.3, 0.0, 0.4]))
    own, true = summarise(Run(replace(solution, trajectory=poses), flight.anchors, truth)).accuracy
    assert "25 cm horizontally and 75 cm vertically" in own
    assert "50 cm, 30 cm horizontally and 40 cm vertically" in true


def test_a_truth_in_another_frame_can_be_aligned(clean):
    flight, solution = clean
    other = replace(flight.truth, position=flight.truth.position[:, [1, 2, 0]] + 40)
    assert "--align" in summarise(Run(solution, flight.anchors, other)).objection
    run = Run(solution, flight.anchors, other, align=True)
    assert not summarise(run).objection and "once aligned" in summarise(run).accuracy[1]
    assert run.errors.rmse_m <= Run(solution, flight.anchors, flight.truth).errors.rmse_m
    assert np.abs(run.drawn_truth.position - flight.truth.position).max() < 0.2


@pytest.mark.parametrize("resolution", [0.05, 0.002])
def test_a_maps_thin_wall_is_drawn_where_it_stands(clean, resolution):
    """The map's x is the room's y, so the wall runs along x at y = 3.2."""
    flight, solution = clean
    occupied = np.zeros((round(6 / resolution), round(8 / resolution)), bool)
    occupied[:, round(7.2 / resolution)] = True
    floor = OccupancyMap(occupied, ~occupied, resolution, np.array([3.0, -4.0]), np.pi / 2)
    figure = plot_track(Run(solution, flight.anchors, floor=floor))
    figure.set_dpi(DOTS_PER_INCH)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    for y, is_wall in ((3.2, True), (-3.2, False)):
        column, row = figure.axes[0].transData.transform((0.0, y)).astype(int)
        assert (pixels[row - 3 : row + 4, column, :3] == 0x8C).all(axis=1).any() == is_wall


def test_an_anchor_that_reads_too_near_is_mapped_so(clean):
    flight, solution = clean
    residuals = solution.residuals
    shift = 0.5 * (residuals.id_a == 3) - 0.5 * (residuals.id_b == 3)
    early = replace(solution, residuals=replace(residuals, bias=residuals.bias + shift))
    delays = Run(early, flight.anchors).delays
    assert np.nanmedian(delays.delay_m, axis=0) == pytest.approx(-0.5 * np.eye(8)[3], abs=0.1)


def test_wild_noise_that_is_the_same_everywhere_delays_hardly_a_line():
    rng, count, anchors = np.random.default_rng(0), 8000, ROOMS["arena"].anchors
    skewed = rng.normal(0, 0.3, count) + (rng.random(count) < 0.5) * rng.normal(5, 2, count)
    t, ids = np.arange(count, dtype=float), rng.choice(anchors.ids, count)
    places = rng.uniform(-2, 2, (count, 3))
    residuals = Residuals(t, np.full(count, NO_ANCHOR), ids, skewed, np.zeros(count), places)
    lines = sight_lines(map_delays(residuals, np.zeros(count), anchors), anchors)
    assert np.mean(lines.delay_m > 1) > 0.1 and lines.is_delayed.mean() < 0.02


def test_anchors_that_hide_each_other_have_a_label_each(clean):
    flight, solution = clean
    askew = flight.anchors.positions + np.random.default_rng(0).normal(0, 0.15, (8, 3)) * (1, 1, 0)
    for positions in (flight.anchors.positions, askew):
        labels = anchor_labels(Run(solution, Anchors(range(8), positions)))
        assert sorted(label.split()[0] for label in labels) == list("01234567")
        assert {"2 (z = 0.2)", "6 (z = 2.9)"} < set(labels)


def test_stray_pairs_get_no_histogram(clean):
    flight, solution = clean
    stray = replace(solution.residuals[:60], id_a=np.full(60, 2), id_b=np.full(60, 5))
    residuals = Residuals.concatenate([solution.residuals, stray])
    run = Run(replace(solution, residuals=residuals), flight.anchors)
    assert set(run.by_pair) - set(plotted_pairs(run)) == {(2, 5)}


def test_a_hall_s_page_stays_readable(hall, tmp_path):
    assert sorted(map(int, anchor_labels(hall))) == list(range(200))
    assert mapped_anchors(hall)[:2] == [25, 46] and all(
        {25, 46} & {*p} for p in plotted_pairs(hall)
    )
    write_report(tmp_path / "r.html", hall.solution, hall.anchors)
    text = Page(tmp_path / "r.html").text
    assert "Where the obstacles are" in text and "8 of 200 anchors" in text
    assert (tmp_path / "r.html").stat().st_size < 1e6


def test_the_page_is_one_file_in_which_names_stay_text(clean, tmp_path):
    flight, solution = clean
    name = '<script>"$x^$" & é</script>'
    solution = replace(
        solution,
        warnings=(f"topic {name}",),
        events=(Event(solution.trajectory.t[0], Status.LOST, f"frame {name}"),),
        dropped=Counter({f"cause {name}": 1234}),
        findings=(Finding(f"code {name}", f"cure {name}"),),
    )
    write_report(tmp_path / "r.html", solution, flight.anchors, flight.truth, name)
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags
    assert all(
        f"{kind} {name}" in page.text for kind in ("topic", "frame", "cause", "code", "cure")
    )
    assert len(page.sources) == 5 and all(s.startswith("data:image/png") for s in page.sources)
    assert "1,234" in page.text and "pair 0-7" in page.text


def test_a_replay_without_odometry_or_truth_is_reported(tmp_path):
    flight = fly(duration_s=12, uwb_mode="tdoa3", odometry_hz=0)
    write_report(tmp_path / "r.html", solve(flight, replay), flight.anchors)
    text = Page(tmp_path / "r.html").text
    assert "UWB only" in text and "of 28 pairs" in text and "bi-level" not in text


def test_one_pose_and_no_residuals_still_make_a_page(clean, tmp_path):
    flight, solution = clean
    bare = replace(solution, trajectory=solution.trajectory[:1], residuals=solution.residuals[:0])
    write_report(tmp_path / "r.html", replace(bare, findings=blocked(2)), flight.anchors)
    assert "No UWB measurement was used" in Page(tmp_path / "r.html").text
