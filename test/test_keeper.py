"""What one run leaves for the next."""

import logging
import shutil

import numpy as np
import pytest
import yaml

from benchmarks.live import wait
from ugmm_ros import Anchors, Settings, read_noise_model, simulate_flight
from ugmm_ros.evaluation import position_at
from ugmm_ros.live.keeper import Keeper
from ugmm_ros.live.playback import Playback

FLIGHT = simulate_flight(duration_s=16, odometry_hz=50, uwb_hz=200)
SETTINGS = Settings(lever_arm=FLIGHT.lever_arm)
VERSION_1 = "format_version: 1\npose: [{}, {}, {}, {}, {}, {}, {}]\n"


def start(folder, settings=SETTINGS, anchors=FLIGHT.anchors, resumes=True):
    keeper = Keeper(folder / "model.yaml", settings, resumes, logging.getLogger())
    return keeper, keeper.start(anchors, None)


def fly(loop):
    """The error of each pose that passed the gate."""
    source, errors = Playback(FLIGHT.recording), []
    loop.listeners.append(
        lambda p, passed: passed and errors.append(p.position - position_at(FLIGHT.truth, [p.t]))
    )
    for now in np.arange(source.start, source.end, 0.05):
        loop.step(now, source.until(now))
    return np.linalg.norm(np.vstack(errors), axis=1)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    keeper, loop = start(folder, SETTINGS.updated({"initial_pose": FLIGHT.initial_pose}))
    fly(loop)
    wait(keeper.pose_path.exists)  # with no shutdown
    keeper.close()
    return folder


def test_the_next_run_starts_from_the_model_and_the_pose(kept, caplog):
    caplog.set_level(logging.INFO)
    pose = yaml.safe_load((kept / "model.pose.yaml").read_text())["pose"]
    assert np.linalg.norm(pose[:3] - FLIGHT.truth.position[-1]) < 0.3
    saved = read_noise_model(kept / "model.yaml")
    assert start(kept)[1].estimator.noise_model.mixtures.keys() == saved.mixtures.keys() != set()
    assert "trying the last pose" in caplog.text
    assert not start(kept, resumes=False)[1].estimator.noise_model.mixtures


def test_a_robot_that_was_moved_while_off_is_not_steered_by_its_last_pose(tmp_path):
    x, y, z, qx, qy, qz, qw = FLIGHT.initial_pose
    (tmp_path / "model.pose.yaml").write_text(VERSION_1.format(-x, y + 3, z, qx, qy, qw, -qz))
    errors = fly(start(tmp_path)[1])
    assert len(errors) > 20 and errors.max() < 1.0


@pytest.mark.parametrize(
    "text", ["", "pose: [1, 2]", "format_version: 2", "{", VERSION_1.format(*[".nan"] * 7)]
)
def test_files_that_are_damaged_or_of_another_site_are_passed_over_and_kept(
    kept, tmp_path, caplog, text
):
    shutil.copy(kept / "model.yaml", tmp_path)
    (tmp_path / "model.pose.yaml").write_text(text)
    keeper, _ = start(tmp_path, anchors=Anchors(FLIGHT.anchors.ids, FLIGHT.anchors.positions + 20))
    keeper.close()
    assert "the last pose is not used" in caplog.text
    assert (tmp_path / "model.yaml").read_bytes() == (kept / "model.yaml").read_bytes()
