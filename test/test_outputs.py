"""The one rule for all output, and the commands that follow it."""

import errno
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

from ugmm_ros import report
from ugmm_ros.cli import main, solve
from ugmm_ros.cli.problem import Problem
from ugmm_ros.errors import InputError
from ugmm_ros.interrupts import ctrl_c_kept
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.results.outputs import RECORD, Output, protect_inputs

LIGHT = "--duration 6 --room empty --uwb-mode range --uwb-rate 40 --odometry-rate 10"
INPUTS = "sim/flight.mcap --anchors sim/anchors.yaml"
COMMANDS = {
    "sim": f"simulate {LIGHT} --out sim",
    "result": f"replay {INPUTS} --no-report --out result",
    "many": f"replay sim/flight.mcap {INPUTS} --jobs 1 --no-report --out many",
    "site": f"survey {INPUTS} --config quick.yaml --no-report --out site",
}


def write(output, text):
    with output.writing() as scratch:
        for name in output.names:
            write_atomically(scratch / name, text)


def contents(folder):
    return {p.name: p.is_file() and p.read_bytes() for p in Path(folder).iterdir()}


@pytest.fixture
def output(tmp_path):
    output = Output(tmp_path, "test", ("a", "b", "c"))
    write(output, "old")
    return output


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("written"))
        Path("quick.yaml").write_text("solver: {max_rounds: 1, keyframe_period_s: 0.5}")
        assert [main(line.split()) for line in COMMANDS.values()] == [0] * len(COMMANDS)
    return folder


@pytest.fixture(params=["recorded", "of an earlier release"])
def folders(request, written, tmp_path, monkeypatch):
    shutil.copytree(written, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for record in list(tmp_path.rglob(RECORD)) * (request.param != "recorded"):
        record.unlink()


@pytest.mark.parametrize("folder", COMMANDS)
def test_a_command_runs_again_into_its_own_folder(folders, folder):
    assert main(COMMANDS[folder].split()) == 0 and Path(folder, RECORD).exists()


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("sim/anchors.yaml", b"z: 0.2", b"z: 0.3"),
        ("sim/parameters.yaml", b"0.09]", b"0.1]  # measured"),
        ("sim/flight.mcap", b"ugmm_ros", b"libmcap "),
        ("site/anchors.yaml", b"\n7:", b"\n17:"),
        ("result/trajectory.csv", b"\n17", b"\n16"),
        ("result/noise_model.yaml", b"pairs:", b"pairs:  # of Monday"),
        ("result/summary.json", b"{", b'{"pilot": "me",'),
        ("many/summary.csv", b"findings", b"findings,notes"),
        ("many/flight/trajectory.tum", b" ", b"\t"),
    ],
)
def test_an_edited_file_is_refused_before_any_work(folders, capsys, monkeypatch, file, old, new):
    Path(file).write_bytes(Path(file).read_bytes().replace(old, new, 1))
    before = contents(Path(file).parent)
    monkeypatch.setattr(Problem, "read_recording", pytest.fail)
    assert main(COMMANDS[file.split("/")[0]].split()) == 1
    error = capsys.readouterr().err
    assert f"{file}: " in error and "edited" in error and "--force" in error
    assert contents(Path(file).parent) == before


def test_force_replaces_anything_but_an_input(folders):
    Path("result/trajectory.csv").write_text("mine")
    assert main([*COMMANDS["result"].split(), "--force"]) == 0
    assert Path("result/trajectory.csv").read_text() != "mine"
    assert main(f"survey {INPUTS} --out sim --force".split()) == 1


def test_one_command_does_not_replace_anothers_file(folders, capsys):
    assert main(["survey", "sim/flight.mcap", "--out", "sim"]) == 1
    assert "sim/anchors.yaml: this command did not write it" in capsys.readouterr().err


def test_no_report_removes_only_an_earlier_runs(folders, monkeypatch):
    Path("result/report.html").write_text("mine")
    assert main(COMMANDS["result"].split()) == 0
    assert Path("result/report.html").read_text() == "mine"
    monkeypatch.setattr(solve, "report_page", lambda *_: "a page")
    assert main(f"batch {INPUTS} --out result --force".split()) == 0
    assert main(COMMANDS["result"].split()) == 0 and not Path("result/report.html").exists()


def test_a_report_that_fails_does_not_cost_the_solution(written, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(written)
    monkeypatch.setattr(solve, "report_page", lambda *_: 1 / 0)
    assert main(f"replay {INPUTS} --out {tmp_path}".split()) == 1
    assert f"without {report.REPORT_FILE}" in capsys.readouterr().err
    assert (tmp_path / "trajectory.csv").exists()


def test_a_table_does_not_outlive_the_results_that_it_lists(folders, monkeypatch):
    monkeypatch.setattr(solve, "_print_table", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(COMMANDS["many"].split()) == 130 and not Path("many/summary.csv").exists()


def test_a_file_that_is_edited_during_the_work_is_kept(output, tmp_path):
    output.check()
    (tmp_path / "b").write_text("odd")
    with pytest.raises(InputError, match="b: it has been edited"):
        write(output, "new")
    assert [(tmp_path / name).read_text() for name in "abc"] == ["old", "odd", "old"]


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("fault", [signal.SIGINT, signal.SIGTERM, errno.ENOSPC])
def test_files_change_together_whichever_step_is_hit(output, monkeypatch, fault, has_links):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # only slow
    old, rename, outcomes = contents(output.folder), Path.replace, []
    write(output, "new")
    new = contents(output.folder)

    def renamed(*paths):
        if next(steps, None) == 0:
            if not isinstance(fault, signal.Signals):
                raise OSError(fault, os.strerror(fault))
            signal.raise_signal(fault)
        return rename(*paths)

    def no_link(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", renamed)
    monkeypatch.setattr(os, "link", os.link if has_links else no_link)
    for step in range(8 if has_links else 12):
        steps = iter(())
        write(output, "old")
        steps = iter(range(step, -1, -1))
        with pytest.raises((KeyboardInterrupt, InputError)) as stop, ctrl_c_kept():
            write(output, "new")
        assert ".part" not in str(stop.value)
        outcomes.append([old, new].index(contents(output.folder)))
    assert set(outcomes) == ({0, 1} if isinstance(fault, signal.Signals) else {0})


def test_a_write_that_finds_no_room_names_the_file_and_changes_nothing(output):
    before, limits = contents(output.folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, limits[1]))
    try:
        with pytest.raises(InputError, match=f"^{output.folder}/a: cannot write it"):
            write(output, "new" * 10**6)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(output.folder) == before


def test_what_a_killed_run_left_goes_once_it_is_old(output, tmp_path):
    for name in (".ugmm-dead.part", ".ugmm-busy.part"):
        (tmp_path / name).mkdir()
    os.utime(tmp_path / ".ugmm-dead.part", (0, 0))
    write(output, "new")
    assert [path.name for path in tmp_path.glob("*.part")] == [".ugmm-busy.part"]


def test_an_input_is_protected_under_any_of_its_names(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    truth = tmp_path / "real/trajectory.tum"
    truth.touch()
    protect_inputs([tmp_path / "link/trajectory.csv"], [truth, Path("/a_topic")])
    with pytest.raises(InputError, match="overwrite"):
        protect_inputs([tmp_path / "link/trajectory.tum"], [truth])
    with pytest.raises(InputError, match="written into"):
        protect_inputs([tmp_path / "link/result.mcap"], [tmp_path / "real"])


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="out: cannot write there"):
        Output(tmp_path / "out", "test", ("a",)).check()
