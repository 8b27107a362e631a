"""The manual: its walk-through, its links, and its list of findings."""

import json
import re
from pathlib import Path

import numpy as np

import ugmm_ros
from scripts.walkthrough import follow
from ugmm_ros import read_anchors

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def test_the_walkthrough_runs_as_printed_and_gives_what_it_promises(tmp_path):
    printed = {command.split()[1]: text for command, text in follow(tmp_path)}
    assert len(read_anchors(tmp_path / "plan/anchors.yaml")) == 8
    assert "every anchor was heard" in printed["inspect"]
    assert "anchor 5 is" in printed["survey"] and "the gate is open" in printed["live"]
    surveyed, true = (
        read_anchors(tmp_path / f"{name}/anchors.yaml") for name in ("site", "flight")
    )
    assert np.abs(surveyed.positions - true.positions).max() < 0.25
    gated = [json.loads(line) for line in (tmp_path / "gated.jsonl").read_text().splitlines()]
    assert gated[-1]["status"] == "tracking" and max(pose["bound_xy"] for pose in gated) <= 1
    summary = json.loads((tmp_path / "result/summary.json").read_text())
    assert summary["verdict"] == "good" and summary["errors"]["rmse_m"] < 0.2
    for page in ("plan/plan.html", "site/survey.html", "result/report.html"):
        assert "<img" in (tmp_path / page).read_text()


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page, text in PAGES.items():
        for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            titles = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            slugs = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
            if not target.exists() or (heading and heading not in slugs):
                broken.append(f"{page.name}: {name}#{heading}")
    assert not broken


def test_every_findings_code_is_explained():
    source = "".join(path.read_text() for path in Path(ugmm_ros.__file__).parent.rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"(\w+)"', source))
    manual = PAGES[ROOT / "docs/troubleshooting.md"] + PAGES[ROOT / "docs/survey.md"]
    assert len(codes) > 20 and not {code for code in codes if f"`{code}`" not in manual}
