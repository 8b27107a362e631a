"""The package as users install it, and the files and pages that ship with it."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import ugmm_ros
from ugmm_ros.recordings.text_files.anchors import read_anchors
from ugmm_ros.recordings.text_files.parameters import read_settings
from ugmm_ros.ros.launch_arguments import ARGUMENTS, LAUNCH_FILES
from ugmm_ros.settings import Settings

ROOT = Path(__file__).parents[1]


def run(folder, *command):
    """Outside the checkout, and with nothing of ROS or the development environment."""
    environment = {
        k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "LD_LIBRARY_PATH")
    }
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=900)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the work tree as it stands."""
    folder = tmp_path_factory.mktemp("repository")
    built = shutil.ignore_patterns(
        ".*", "build", "install", "log", "out", "*.egg-info", "__pycache__"
    )
    shutil.copytree(ROOT, folder, ignore=built, dirs_exist_ok=True)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run(folder, *git, *arguments)
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(folder, sys.executable, "-m", "venv", ".")
    return folder / "bin"


def install_and_solve(environment, folder, source):
    run(folder, environment / "pip", "uninstall", "--yes", "ugmm_ros")
    run(folder, environment / "pip", "install", "--no-compile", source)
    run(folder, environment / "ugmm", "simulate", "--out", ".", "--duration", "15")
    solve = ["batch", "flight.mcap", "--anchors", "anchors.yaml", "--out", "result"]
    run(folder, environment / "ugmm", "config", "--config", "ground_robot.yaml")
    run(folder, environment / "ugmm", *solve)
    assert len((folder / "result" / "trajectory.tum").read_text().splitlines()) >= 140
    assert (folder / "result" / "report.html").exists()


def test_installed_from_a_wheel_it_solves_a_flight(repository, environment, tmp_path):
    run(tmp_path, environment / "pip", "wheel", "--no-deps", repository)
    (wheel,) = tmp_path.glob("*.whl")
    sources = {str(f.relative_to(repository)) for f in repository.glob("ugmm_ros/**/*.*")}
    assert sources <= set(zipfile.ZipFile(wheel).namelist())
    install_and_solve(environment, tmp_path, wheel)


def test_installed_from_a_git_url_it_solves_a_flight(repository, environment, tmp_path):
    install_and_solve(environment, tmp_path, f"git+{repository.as_uri()}")


def test_the_manifest_has_the_packages_version():
    assert ElementTree.parse(ROOT / "package.xml").findtext("version") == ugmm_ros.__version__


def test_the_example_files_can_be_read():
    assert len(read_anchors(ROOT / "config" / "anchors.yaml")) == 8
    assert len(read_settings(ROOT / "config" / "onboard.yaml").input.uwb_topics) == 2
    assert read_settings(ROOT / "config" / "stock_crazyflie.yaml").input.imu_topic


def test_the_parameter_page_is_up_to_date():
    page = runpy.run_path(ROOT / "scripts" / "parameter_page.py")["page"]()
    assert (ROOT / "docs" / "parameters.md").read_text() == page + "\n", "run `make docs`"


def test_the_manual_lists_every_launch_argument():
    assert {file.name for file in (ROOT / "launch").glob("*.py")} == {
        f"{name}.launch.py" for name in LAUNCH_FILES
    }
    section = (ROOT / "docs" / "ros.md").read_text().split("## Launch files")[1].split("\n## ")[0]
    listed = re.findall(r"^\| `(\w+):=` \| (.*?) \| (.*?) \|", section, re.MULTILINE)
    assert {key for key, _, _ in listed} == ARGUMENTS.keys()
    for key, files, parameter in listed:
        takers = [name for name, defaults in LAUNCH_FILES.items() if key in defaults]
        assert files == ("all" if len(takers) == len(LAUNCH_FILES) else ", ".join(takers))
        assert parameter.strip("`") == ARGUMENTS[key].parameter


def test_launch_arguments_set_parameters_that_exist():
    parameters = {argument.parameter for argument in ARGUMENTS.values()} - {""}
    assert parameters <= {name for name, _, _ in Settings().parameters()}
