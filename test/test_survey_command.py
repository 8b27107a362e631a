"""`ugmm survey`, from its arguments to the files that it writes."""

import json
import shlex

import numpy as np
import pytest

from ugmm_ros import read_anchors
from ugmm_ros.cli import main

WALK = "sim/flight.mcap --config sim/parameters.yaml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    options = "--duration 20 --room empty --uwb-mode range --uwb-rate 60 --odometry-rate 20"
    assert main(["simulate", "--out", str(folder / "sim"), *options.split()]) == 0
    return folder


@pytest.fixture
def survey(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(["survey", *shlex.split(line)]), capsys.readouterr())


def test_it_writes_anchors_their_uncertainty_and_a_page(survey, folder):
    (folder / "<script>.mcap").symlink_to(folder / "sim/flight.mcap")
    status, printed = survey("<script>.mcap --anchors sim/anchors.yaml --height 0 0.2 --out site")
    assert status == 0 and "sigma z" in printed.out and "See site/survey.html" in printed.out
    given, found = (read_anchors(folder / name / "anchors.yaml") for name in ("sim", "site"))
    assert np.abs(found.positions - given.positions).max() < 0.4
    assert found.positions[0, 2] == pytest.approx(0.2, abs=0.01)
    content = json.loads((folder / "site/survey.json").read_text())
    assert content["format_version"] == 1 and content["frame"] == "file"
    assert f"[{content['verdict']}]" in printed.out
    anchor = content["anchors"]["3"]
    assert anchor["position_m"] == found.positions[3].tolist()
    assert anchor["before_m"] == given.positions[3].tolist()
    assert np.square(anchor["sigma_m"]) == pytest.approx(np.diag(anchor["covariance_m2"]))
    assert min(anchor["sigma_m"]) > 0.01 and anchor["messages"] > 100
    page = (folder / "site/survey.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "data:image/png" in page


def test_misfits_are_shown_and_a_bad_surveys_anchors_are_marked(survey, folder, capsys):
    (folder / "quick.yaml").write_text("solver: {max_rounds: 1, keyframe_period_s: 0.5}")
    known = "--known 0 0 0 0.2 --known 1 -12 0 0.2"  # they are not so far apart
    status, printed = survey(f"{WALK} --config quick.yaml {known} --no-report --out bad")
    assert status == 0 and "misfit xy" in printed.out and "[bad]" in printed.out
    content = json.loads((folder / "bad/survey.json").read_text())
    assert content["frame"] == "known" and content["anchors"]["2"]["misfit_m"] is None
    assert content["anchors"]["1"]["misfit_m"][0] > 1
    mark = (folder / "bad/anchors.yaml").read_text().splitlines()[0]
    assert mark.startswith("#") and "was bad (" in mark and "held_conflict" in mark
    assert main(f"replay {WALK} --anchors bad/anchors.yaml --no-report --out used".split()) == 0
    assert "the survey of these anchors was bad" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--anchors sim/anchors.yaml --out sim", "would overwrite this input"),
        ("--anchors sim/anchors.yaml --origin 0 --out no", "give either"),
        ("--x-axis 1 --out no", "needs another anchor as --origin"),
        ("--origin 99 --out no", "anchor 99 is named"),
        ("--origin ? --out no", "anchor id '?'"),
        ("--known 0 1 2 3 --out no", "two or more anchors"),
        ("--known 0 1 2 3 --known 4 1 2 0 --out no", "far apart in x and y"),
        ("--known 0 1 2 3 --known 0 5 2 3 --out no", "--known: anchor 0 is listed twice"),
        ("--known 0 1 2 3 --known 1 5 2 inf --out no", "finite metres"),
        ("--known 0 1 2 3 --known 99 5 2 3 --out no", "anchor 99 is named"),
        ("--known 0 1 2 3 --known 1 5 2 3 --origin 0 --out no", "give either"),
        ("--known 0 1 2 3 --known 1 5 2 3 --height 1 3 --out no", "keep one"),
        ("--height 1 nan --out no", "give metres"),
        ("--height 1 high --out no", "give metres"),
        ("--distance 1 1 2 --out no", "needs two anchors"),
        ("--distance 1 2 3 --distance 2 1 4 --out no", "given twice"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(survey, folder, flags, cause):
    before = (folder / "sim/anchors.yaml").read_bytes()
    status, printed = survey(f"{WALK} {flags}")
    assert status == 1 and cause in printed.err
    assert (folder / "sim/anchors.yaml").read_bytes() == before
    assert not list(folder.glob("no/*"))
