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


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--anchors sim/anchors.yaml --out sim", "would overwrite this input"),
        ("--anchors sim/anchors.yaml --origin 0 --out no", "give either"),
        ("--x-axis 1 --out no", "needs another anchor as --origin"),
        ("--origin 99 --out no", "anchor 99 is named"),
        ("--origin ? --out no", "anchor id '?'"),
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
