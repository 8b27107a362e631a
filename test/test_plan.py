"""`ugmm plan`, its model, and a report's advice on the layout."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ugmm_ros import Anchors, Settings, evaluate, read_anchors, replay, simulate_flight
from ugmm_ros.cli import main
from ugmm_ros.planning.advice import advise
from ugmm_ros.planning.layout import predict
from ugmm_ros.planning.model import MOTIONS, Robot
from ugmm_ros.planning.site import Site
from ugmm_ros.planning.walls import Walls
from ugmm_ros.recordings.nav2_map import OccupancyMap
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.report import plan_page, report_page
from ugmm_ros.report.run import Run
from ugmm_ros.report.summary import summarise
from ugmm_ros.simulation.rooms import ROOMS
from ugmm_ros.simulation.sensors import UwbErrors

CORNERS, CEILING, TRIPODS = (ROOMS[name].anchors for name in ("empty", "ceiling", "tripods"))
PLACES = np.random.default_rng(0).uniform((-2, -2, 0.3), (2, 2, 2), (100, 3))
PLANAR = Settings().updated({"motion.planar": True})


def at(anchors, places=PLACES, **robot):
    robot = Robot(**robot)
    return predict(Site.of(anchors.positions, robot.settings), robot, anchors, places)


def listed(points):
    return Anchors(range(len(points)), points)


@pytest.fixture
def plan(tmp_path, monkeypatch, capsys):
    """Runs the command, and gives plan.json or else the error. Only `drawn` ones get their plot."""
    monkeypatch.chdir(tmp_path)
    write_anchors("ceiling.yaml", CEILING)
    write_anchors("line.yaml", listed([(x, 0, 2) for x in range(0, 10, 2)]))

    def plan(flags, drawn=False):
        with monkeypatch.context() as patch:
            if not drawn:
                patch.setattr(plan_page, "write_page", lambda path, *_: path.touch())
            failed = main(["plan", *shlex.split(flags), "--out", "out"])
        return capsys.readouterr().err if failed else json.loads(Path("out/plan.json").read_text())

    return plan


def test_better_sensors_and_geometry_predict_less_error():
    odometry, imu, none = (at(CORNERS, motion=motion).rmse_m for motion in MOTIONS)
    assert odometry < imu < none < 0.5
    level = at(CEILING)
    assert level.rmse_m > 1.5 * odometry and level.variance_z.mean() > 4 * level.variance_xy.mean()
    assert at(CEILING, radio="ranges").rmse_m < level.rmse_m
    assert at(CEILING, settings=PLANAR).rmse_m < level.rmse_m / 2
    biased = Settings().updated({"bias.map_sigma": 0.3})
    assert at(CORNERS, settings=biased).rmse_m > 1.5 * odometry


def test_the_frame_makes_no_difference():
    turn, shift = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]), (300, -20, 0)
    moved = at(listed(CEILING.positions @ turn + shift), PLACES @ turn + shift)
    np.testing.assert_allclose(moved.variance, at(CEILING).variance, rtol=1e-4)


def test_a_mirror_image_counts_unless_the_heights_or_an_anchor_rule_it_out():
    place, told = np.array([[0.5, 1.0, 0.3]]), Settings().updated({"heights": [0, 1.5]})
    assert at(TRIPODS, place).is_mirrored and not at(TRIPODS, place, settings=told).is_mirrored
    assert not at(CORNERS).is_mirrored.any()
    on_a_wall = [(x, -4, z) for x in (-3, 0, 3) for z in (0.2, 2.8)]
    assert at(listed(on_a_wall), radio="ranges").is_mirrored.all()
    assert not at(listed([*on_a_wall, (0, 4, 2)]), radio="ranges").is_mirrored.any()


def test_a_bad_anchor_is_told_only_with_anchors_to_spare():
    few, fewer = (listed(CORNERS.positions[:count]) for count in (4, 3))
    assert at(few).is_unguarded.all() and not at(few).is_uncovered.any()
    assert at(CORNERS).is_unguarded.mean() < 0.1
    assert at(fewer).is_uncovered.all() and not at(fewer, radio="ranges").is_uncovered.any()


@pytest.mark.parametrize("yaw", [0.0, 0.7])
def test_a_thin_diagonal_wall_blocks_all_but_its_door_and_a_speck_nothing(yaw):
    occupied = np.eye(200, dtype=bool)
    occupied[90:110], occupied[20, 100] = False, True
    floor = OccupancyMap(occupied, ~occupied, 0.05, np.array([3.0, -1.0]), yaw)

    def in_sight(starts, ends):
        ends = [np.c_[each, np.ones(len(each))] @ floor.world_T_cell.T for each in (starts, ends)]
        return Walls(floor).are_in_sight(*ends).tolist()

    along = np.linspace(15, 80, 300)
    assert not any(in_sight(np.c_[along + 9, along - 9], np.c_[along - 7, along + 7]))
    starts = [(150, 50), (60, 20.5), (51.5, 50.5), (51.5, 50.5), (500, 50)]
    ends = [(50, 150), (140, 20.5), (90, 10), (10, 70), (150, 50)]
    assert in_sight(starts, ends) == [True, True, True, False, True]


def test_two_anchors_mend_a_ceiling_and_the_result_can_be_planned_again(plan):
    Path("ceiling.yaml").rename("<b>.yaml")
    result = plan("--anchors '<b>.yaml' --add 2", drawn=True)
    first, second = (each["predicted_rmse_m"] for each in result["added"])
    assert result["predicted_rmse_m"] == second < first < result["before"]["predicted_rmse_m"]
    assert second < result["before"]["predicted_rmse_m"] / 2 and result["verdict"] == "good"
    anchors, page = read_anchors("out/anchors.yaml"), Path("out/plan.html").read_text()
    assert anchors.positions[:8].tolist() == CEILING.positions.tolist()
    assert anchors.ids[8:].tolist() == [8, 9] and (anchors.positions[8:, 2] < 0.5).all()
    assert "&lt;b&gt;" in page and "<b>" not in page and "data:image/png" in page
    assert result["summary"] in page and "://" not in page
    assert plan("--anchors out/anchors.yaml")["predicted_rmse_m"] == pytest.approx(second)
    assert "overwrite this input" in plan("--anchors out/anchors.yaml --add 1")
    Path("out/plan.json").write_text("mine")
    assert "edited" in plan("--anchors '<b>.yaml'") and Path("out/anchors.yaml").exists()
    assert plan("--anchors '<b>.yaml' --force") and not Path("out/anchors.yaml").exists()


def test_from_an_empty_file_it_proposes_places_on_the_walls_as_good_as_the_corners(plan):
    Path("none.yaml").write_text("# 8 to come\nanchors: []\n")
    write_anchors("corners.yaml", CORNERS)
    space = "--space -3.5 -4 0 3.5 4 3"
    proposed = plan(f"--anchors none.yaml {space} --add 8")
    gaps = np.abs(np.abs(read_anchors("out/anchors.yaml").positions) - (3.5, 4, 3)).min(axis=1)
    assert gaps == pytest.approx([0.15] * 8) and proposed["before"] is None
    corners = plan(f"--anchors corners.yaml {space}")
    assert proposed["predicted_rmse_m"] < 1.02 * corners["predicted_rmse_m"]


def test_walls_of_a_map_block_paths_and_carry_anchors(plan):
    cells = np.zeros((42, 122), np.uint8)
    cells[1:-1, 1:60] = cells[1:-1, 62:-1] = 254  # two rooms of 6 x 4 m
    Image.fromarray(cells).save("map.png")
    Path("map.yaml").write_text("image: map.png\nresolution: 0.1\norigin: [-6.1, -2.1, 0]\n")
    left = [(-5.8, -1.8, 0.2), (-5.8, 1.8, 2.4), (-0.3, 1.8, 0.2), (-0.3, -1.8, 2.4)]
    write_anchors("left.yaml", listed(left))
    result = plan("--anchors left.yaml --map map.yaml --heights 0 2.6 --add 4", drawn=True)
    assert result["before"]["uncovered_share"] == pytest.approx(0.5, abs=0.02)
    assert result["uncovered_share"] == 0
    x, y, z = np.array([each["position_m"] for each in result["added"]]).T
    assert (x > 0).all() and ((abs(x - 3.05) > 2.6) | (abs(y) > 1.7) | (z > 2.4)).all()
    assert "no free cell" in plan("--map map.yaml --space 50 50 0 60 60 2 --add 4")


@pytest.mark.parametrize(
    ("anchors", "lift", "floor"), [(CEILING, 5, 0), (CORNERS, 4, 4.2), (CORNERS, -3, -2.8)]
)
def test_the_floor_is_guessed_from_the_anchors(anchors, lift, floor):
    site = Site.of(anchors.positions + np.array([0, 0, lift]), Settings())
    assert site.space.low[2] == pytest.approx(floor)


def test_a_take_off_gives_the_height_for_a_while_and_only_with_odometry():
    x = np.sin(np.arange(3000) / 5)
    path = np.c_[x, 0 * x, np.minimum(np.arange(3000) / 10, 1.2)]
    site = Site.of(CEILING.positions, Settings(), path=path)
    for motion, helps in (("odometry", True), ("imu", False)):
        along, anywhere = (predict(site, Robot(motion=motion), CEILING, p) for p in (None, path))
        left = along.variance_z / anywhere.variance_z
        assert (left[20] < 0.2) == helps and left[-1] > 0.5


def test_anchors_in_a_line_will_not_do(plan):
    result = plan("--anchors line.yaml --space 0 -2 0 8 2 2")
    assert result["verdict"] == "bad" and "one line" in result["summary"]


@pytest.mark.parametrize(
    ("flags", "answer"),
    [
        ("--anchors line.yaml", "one line"),
        ("--anchors ceiling.yaml --space 0 0 0 8000 6000 3000", "over the limit"),
        ("--anchors ceiling.yaml --space 0 0 0 inf 6 nan", "finite"),
        ("--anchors ceiling.yaml --space 0 8 0 6 0 3", "inside out"),
        ("--anchors ceiling.yaml --space 0 0 0 8 6 3 --heights 5 8", "between the floor"),
        ("--anchors ceiling.yaml --add -1", "--add 0 to"),
        ("--anchors ceiling.yaml --add 100000", "--add 0 to"),
        ("--anchors absent.yaml --space 0 0 0 8 6 3 --add 4", "absent.yaml"),
        ("--space 0 0 0 1 1 1 --add 30", "room for only"),
        ("--space 0 0 0 8 6 3", "no anchors"),
        ("--add 8", "--space"),
    ],
)
def test_what_cannot_be_planned_gets_an_answer_and_no_files(plan, flags, answer):
    assert answer in plan(flags) and not Path("out").exists()


def test_a_path_predicts_replay_and_the_reports_advice_pays(plan):
    def flown(room):
        real = UwbErrors(antenna_bias_m=Settings().bias.map_sigma)  # as plan takes radios to be
        flight = simulate_flight(1, 20, room=room, odometry_hz=20, uwb_hz=100, uwb_errors=real)
        cruise = replace(flight.recording, odometry=flight.recording.odometry[80:])  # no take-off
        solution = replay(cruise, flight.anchors, Settings().updated(flight.parameters))
        return Run(solution, flight.anchors, flight.truth)

    def rmse(run):
        return evaluate(run.solution.trajectory, run.truth, start_s=8).rmse_m

    level, sound = flown("ceiling"), flown("empty")
    summary = summarise(level)
    assert "layout limits" in summary.layout and summary.layout in summary.lines
    assert "layout limits" in report_page(level, summary, "")
    assert not summarise(sound).layout and not summarise(level, with_layout=False).layout
    advice = advise(CEILING, level.truth.position, Robot())
    assert advice.position[2] < 0.5 and advice.spare in CEILING.ids
    mended = listed([*CEILING.positions, advice.position])
    assert rmse(flown(replace(ROOMS["ceiling"], anchors=mended))) < rmse(level)
    np.savetxt("path.txt", np.c_[level.truth.t, level.truth.position])
    along = plan("--anchors ceiling.yaml --path path.txt")
    assert along["over"] == "path" and 1 / 3 < along["predicted_rmse_m"] / rmse(level) < 3
