"""The `ugmm` command, from its arguments to the files that it writes."""

import csv
import fcntl
import json
import os
import pty
import re
import shlex
import shutil
import signal
import struct
import subprocess
import sys
import termios
from dataclasses import replace
from pathlib import Path

import pytest

from scripts.walkthrough import PAGE as WALKTHROUGH
from ugmm_ros import __version__
from ugmm_ros.cli import COMMANDS, main
from ugmm_ros.cli.problem import Problem
from ugmm_ros.recordings.text_files.parameters import read_settings
from ugmm_ros.recordings.text_files.tum import read_tum, write_tum
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings

MANUAL = Path(__file__).parents[1] / "docs/commands.md"
UGMM = [sys.executable, "-m", "ugmm_ros.cli"]
ONE = "a/flight.mcap --anchors a/anchors.yaml --config a/parameters.yaml"
EACH = "--anchors {dir}/anchors.yaml --config {dir}/parameters.yaml --truth {dir}/truth.tum"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    for name, options in (("a", "--seed 1"), ("b", "--room cafeteria --uwb-mode range")):
        assert (
            main(["simulate", "--out", str(folder / name), "--duration", "12", *options.split()])
            == 0
        )
    return folder


@pytest.fixture
def ugmm(simulated, tmp_path, monkeypatch, capsys):
    """Runs a command line among copies of the flights a and b; gives its output and errors."""
    shutil.copytree(simulated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()

    def run(line, status=0):
        returned = main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def table(folder):
    return {
        row["name"]: row
        for row in csv.DictReader(Path(folder, "summary.csv").read_text().splitlines())
    }


@pytest.mark.parametrize("mode", ["batch", "replay"])
def test_a_flight_is_solved_and_scored(ugmm, mode):
    printed = ugmm(f"{mode} {ONE} --truth a/truth.tum --out out")
    assert {"trajectory.tum", "noise_model.yaml", "report.html"} < set(os.listdir("out"))
    assert "%|" not in printed.err and "RMSE" in printed.out
    scored = json.loads(ugmm("eval out --truth a/truth.tum --json").out)
    assert scored == pytest.approx(summary("out")["errors"], rel=1e-2)
    assert scored["rmse_m"] < 0.4
    assert "95% ellipsoid" in ugmm("eval out --truth a/truth.tum").out
    assert "95% ellipsoid" not in ugmm("eval out/trajectory.tum --truth a/truth.tum").out


def test_flags_override_the_config_and_take_any_negative_number(ugmm):
    truth = read_tum("a/truth.tum")
    pose = " ".join(f"{value:e}" for value in (*truth.position[0], *truth.quaternion[0]))
    flags = f"--lever-arm -1e-3 -.002 9e-2 --initial-pose {pose} --method gauss"
    ugmm(f"batch {ONE} {flags} --no-report --out out")
    assert summary("out")["method"] == "gauss"
    assert summary("out")["parameters"]["lever_arm"] == [-0.001, -0.002, 0.09]
    assert read_tum("out/trajectory.tum").position[0] == pytest.approx(truth.position[0], abs=0.03)


def test_the_truth_may_be_a_topic(ugmm):
    ugmm(f"batch {ONE} --truth /truth --no-report --out out")
    by_file = json.loads(ugmm("eval out --truth a/truth.tum --json").out)
    by_topic = json.loads(ugmm("eval out --truth /truth --recording a/flight.mcap --json").out)
    assert by_topic["rmse_m"] == pytest.approx(by_file["rmse_m"], abs=1e-4)
    assert summary("out")["errors"]["rmse_m"] == pytest.approx(by_file["rmse_m"], abs=1e-4)


def test_the_report_takes_a_map_and_a_truth_in_another_frame(ugmm):
    truth = read_tum("a/truth.tum")
    write_tum("far.tum", replace(truth, position=truth.position * [-1, -1, 1] + 9))
    Path("map.pgm").write_bytes(b"P5 2 1 255 \0\xfe")
    Path("map.yaml").write_text("image: map.pgm\nresolution: 1\norigin: [0, 0, 0]\n")
    ugmm(f"replay {ONE} --truth far.tum --align --map map.yaml --out out")
    scored = json.loads(ugmm("eval out --truth far.tum --align --json").out)
    assert summary("out")["errors"]["rmse_m"] == pytest.approx(scored["rmse_m"], abs=1e-4)
    assert (
        summary("out")["errors_aligned"] and "walls are dark" in Path("out/report.html").read_text()
    )


def test_a_noise_model_is_taken_for_its_own_room_only(ugmm):
    ugmm(f"batch {ONE} --no-report --out first")
    ugmm(f"replay {ONE} --no-report --out fresh")
    again = "--noise-model first/noise_model.yaml --no-report"
    ugmm(f"replay {ONE} {again} --out second")
    assert Path("second/trajectory.tum").read_text() != Path("fresh/trajectory.tum").read_text()
    assert "anchor" in ugmm(f"replay b/flight.mcap {EACH} {again} --out third", 1).err
    Path("more.yaml").write_text(Path("a/anchors.yaml").read_text() + "9: [0, 0, 3]\n")
    assert "[9] are new" in ugmm(f"replay {ONE} --anchors more.yaml {again} --out third").err
    assert "overwrite" in ugmm(f"replay {ONE} {again} --out first", 1).err


def test_a_wrong_truth_fails_but_keeps_the_solution(ugmm):
    Path("other.tum").write_text("1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n")
    assert "other.tum" in ugmm(f"batch {ONE} --truth other.tum --no-report --out out", 1).err
    assert len(read_tum("out/trajectory.tum")) > 100


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("batch none.mcap --anchors a/anchors.yaml --out out", 1, "none.mcap"),
        ("batch a/flight.mcap --out out", 1, "--anchors"),
        ("batch a/flight.mcap b/flight.mcap --anchors none.yaml --out out", 1, "none.yaml"),
        (f"batch {ONE} --out a/truth.tum", 1, "a/truth.tum"),
        (f"batch {ONE} --out out --lever-arm 0 0 nan", 1, "lever_arm"),
        (f"batch {ONE} --out out --lever-arm 0 0 9", 1, "centimetres"),
        (f"batch {ONE} --out out --tag 1 0 0 0 --tag 0x1 0 1 0", 1, "tags.ids has 1 twice"),
        (f"batch {ONE} --out out --tag 0.5 0 0 0", 1, "--tag has the id"),
        (f"batch {ONE} --out out --tag 1 0 up 0", 1, "tags.lever_arms"),
        (f"batch {ONE} --out out --tag 1 0 0 0 --lever-arm 0 0 0", 1, "give one of them"),
        (f"batch {ONE} --out out --tag 1 0 0", 2, "--tag"),
        (f"batch {ONE} --out out --odometry-topic none --imu-topic /odom", 1, "sensor_msgs"),
        (f"batch {ONE} --out out --uwb-topic /none", 1, "/none"),
        (f"batch {ONE} --out out --odometry-topic /none", 1, "/none"),
        (f"batch {ONE} --out out --odometry none.tum", 1, "none.tum"),
        (f"batch {ONE} --out out --truth /none", 1, "/none"),
        (f"batch {ONE} --out out --align", 1, "--truth"),
        (f"batch {ONE} --out out --map a/anchors.yaml", 1, "resolution"),
        (f"batch {ONE} --out out --jobs 0", 2, "--jobs"),
        (f"replay {ONE}", 2, "--out"),
        ("eval a/truth.tum --truth b/truth.tum --start 99", 1, "--start"),
        ("eval a/truth.tum --truth /truth", 1, "--recording"),
        ("simulate --out out --duration -1", 1, "duration"),
        ("solve", 2, "batch"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(ugmm, line, status, cause):
    printed = ugmm(line, status)
    assert printed.err.count("\n") == 1 and cause in printed.err
    assert not printed.out and not Path("out").exists()


def test_the_verdict_and_each_finding_are_printed_once(ugmm, monkeypatch):
    solve = Problem.solve
    findings = tuple(Finding("anchor_silent", f"Fix number {n}.", Verdict.BAD) for n in range(7))
    faults = {"findings": findings, "warnings": ("Fix number 0.", "only a warning")}
    monkeypatch.setattr(Problem, "solve", lambda *given: replace(solve(*given), **faults))
    for line in (ONE, f"{ONE} --no-report", f"a/flight.mcap none.mcap {EACH} --no-report"):
        printed = ugmm(f"replay {line} --out out", "none" in line)
        assert all((printed.out + printed.err).count(each.text) == 1 for each in findings)
        assert re.search(r"\[bad\]|solved +bad", printed.out) and "only a warning" in printed.err
    row = table("out")["flight"]
    assert (row["verdict"], row["findings"]) == ("bad", "anchor_silent")


def test_names_stay_text_in_the_table(ugmm):
    ugmm("batch =1+1.mcap @a;-2.mcap --anchors a/anchors.yaml --out out", 1)
    rows = table("out")
    assert list(rows) == ["'=1+1", "'@a;'-2"]
    assert rows["'=1+1"]["recording"] == "'=1+1.mcap" and rows["'=1+1"]["error"].startswith("'=")


def test_one_bad_recording_does_not_stop_the_others(ugmm):
    shutil.copytree("a", "c")
    Path("c/flight.mcap").write_text("no bag")
    recordings = "c/flight.mcap a/flight.mcap d/flight.mcap b/flight.mcap"
    printed = ugmm(f"batch {recordings} {EACH} --no-report --out out", 1)
    rows = table("out")
    assert [rows[name]["result"] for name in "abcd"] == ["solved", "solved", "failed", "failed"]
    assert "c/flight.mcap" in rows["c"]["error"] and "mean of 2" in printed.out
    ugmm(f"batch b/flight.mcap {EACH} --no-report --out alone")
    assert Path("out/b/trajectory.csv").read_text() == Path("alone/trajectory.csv").read_text()
    assert float(rows["b"]["rmse_m"]) == summary("alone")["errors"]["rmse_m"]


def test_a_dask_cluster_gives_the_same_results(ugmm, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    line = f"batch a/flight.mcap b/flight.mcap a/none.mcap {EACH} --no-report"
    ugmm(f"{line} --out here", 1)
    monkeypatch.chdir("a")  # the workers' working folder is not ours
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        monkeypatch.chdir(tmp_path)
        ugmm(f"{line} --out there --scheduler {cluster.scheduler_address}", 1)
        assert cluster.scheduler.n_tasks == 3
    assert table("there")["a-none"]["result"] == "failed"
    for name in ("a-flight", "b-flight"):
        here, there = (read_tum(f"{out}/{name}/trajectory.tum") for out in ("here", "there"))
        assert there.position == pytest.approx(here.position, abs=1e-4)


def test_compare_prints_what_batch_gives_for_each_method(ugmm):
    header, a, b, mean = ugmm(f"compare a/flight.mcap b/flight.mcap {EACH}").out.splitlines()
    assert header.split()[-4:] == ["odometry", "Gauss.", "C-GMM", "U-GMM"]
    a, b, mean = ([float(cell) for cell in row.split()[-4:]] for row in (a, b, mean))
    assert mean == pytest.approx([(x + y) / 2 for x, y in zip(a, b, strict=True)], abs=0.11)
    for method, printed in zip(("gauss", "cgmm", "ugmm"), a[1:], strict=True):
        ugmm(f"batch a/flight.mcap {EACH} --method {method} --no-report --out out")
        assert 100 * summary("out")["errors"]["rmse_m"] == pytest.approx(printed, abs=0.06)


def test_config_prints_a_file_that_reads_back(ugmm):
    Path("robot.yaml").write_text(ugmm("config --config a/parameters.yaml").out)
    assert read_settings("robot.yaml") == Settings().updated({"lever_arm": (0, 0, 0.09)})
    defaults = " ".join(ugmm("config").out.replace("#", " ").split())
    for name, _, spec in Settings().parameters():
        assert f" {name}: " in defaults and " ".join(spec.description.split()) in defaults


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_and_the_manual_has_every_flag(ugmm, command):
    text = ugmm(f"{command} --help").out
    assert f"ugmm {command}" in text.partition("examples:")[2]
    manual = "".join(page.read_text() for page in MANUAL.parent.glob("*.md"))
    assert set(re.findall(r"--[a-z-]+", text)) <= set(re.findall(r"--[a-z-]+", manual))


def test_numpy_loads_only_after_its_threads_are_limited():
    script = (
        "import os, sys; from ugmm_ros.cli import main; main(['--version']);"
        "print('numpy' in sys.modules, os.environ['OPENBLAS_NUM_THREADS'])"
    )
    environment = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == ["ugmm", __version__, "False", "1"]


@pytest.mark.parametrize("copies", [1, 20])
def test_a_terminal_shows_progress_and_ctrl_c_stops_cleanly(ugmm, copies):
    terminal, its_end = pty.openpty()
    fcntl.ioctl(its_end, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    command = [*UGMM, "replay", *["a/flight.mcap"] * copies, *EACH.split()[:2], "--out", "out"]
    process = subprocess.Popen(command, stderr=its_end, start_new_session=True)
    os.close(its_end)
    shown = b""
    while not re.search(rb"[1-9]\d*%\|", shown):
        shown += os.read(terminal, 4096)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 130
    shown += os.read(terminal, 1 << 16)
    os.close(terminal)
    assert b"interrupted" in shown and b"Traceback" not in shown
    assert not list(Path().glob("out/**/*.part"))
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_the_manuals_examples_run(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    assert all(f"ugmm {command} " in script + WALKTHROUGH.read_text() for command in COMMANDS)
    prelude = f'ugmm() {{ {shlex.join(UGMM)} "$@"; }}\n'
    subprocess.run(["sh", "-ec", prelude + script], cwd=tmp_path, check=True, timeout=600)
    assert list(table(tmp_path / "campaign")) == ["arena", "cafeteria"]
