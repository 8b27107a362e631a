import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ugmm_ros.errors import InputError
from ugmm_ros.evaluation import evaluate
from ugmm_ros.recordings.text_files.tum import write_tum
from ugmm_ros.results import Status
from ugmm_ros.simulation.flight import simulate_flight

EVO_APE = shutil.which(
    "evo_ape", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
)
SIGMAS = np.array([0.02, 0.05, 0.2])


@pytest.fixture(scope="module")
def truth():
    return simulate_flight(0, 60, uwb_hz=1).truth


def noisy(trajectory, sigmas=SIGMAS, claimed=SIGMAS):
    noise = np.random.default_rng(0).normal(size=trajectory.position.shape) * sigmas
    covariance = np.tile(np.diag([*claimed**2, 1, 1, 1]), (len(trajectory), 1, 1))
    return replace(trajectory, position=trajectory.position + noise, covariance=covariance)


def moved(trajectory, yaw=1.0):
    turn = Rotation.from_euler("z", yaw)
    both = np.kron(np.eye(2), turn.as_matrix())
    position = turn.apply(trajectory.position) + np.array([1, -2, 0.5])
    return replace(trajectory, position=position, covariance=both @ trajectory.covariance @ both.T)


def test_each_bound_is_judged_by_its_own_error_and_only_while_the_pose_is_offered(truth):
    poses, ones = noisy(truth[:100], 0.0), np.ones(100)
    poses.position[:10] += [0.8, 0.8, 0.0]
    poses.position[10:15, 2] -= 2.5
    poses.position[50:] += 9.0
    status = np.repeat([Status.UWB_ONLY, Status.LOST], 50)
    figures = evaluate(
        replace(poses, status=status, bound_xy=ones, bound_z=2 * ones), truth
    ).summary()
    assert (figures["over_bound_xy"], figures["over_bound_z"]) == (0.2, 0.1)


def test_an_offset_counts_unless_alignment_is_asked_for(truth):
    shifted = replace(truth, position=truth.position + np.array([0.3, 0, 0.4]))
    figures = evaluate(shifted, truth).summary()
    assert [figures[f"rmse{axes}_m"] for axes in ("", "_xy", "_z")] == pytest.approx(
        [0.5, 0.3, 0.4]
    )
    assert figures["coverage_95"] is None
    assert evaluate(moved(truth), truth, align=True).rmse_m < 1e-9


def test_coverage_tells_an_honest_covariance_from_a_small_one(truth):
    honest = evaluate(noisy(truth), truth).summary()
    assert honest["coverage_95"] == pytest.approx(0.95, abs=0.01)
    assert honest["nees_per_axis"] == pytest.approx(1, abs=0.03)
    assert evaluate(noisy(truth, claimed=SIGMAS / 2), truth).coverage_95 < 0.5


def test_alignment_turns_the_covariance_too(truth):
    errors = evaluate(moved(noisy(truth)), truth, align=True)
    assert errors.coverage_95 == pytest.approx(0.95, abs=0.01)


def test_a_planar_trajectory_is_scored_on_two_axes(truth):
    flat = replace(truth, position=truth.position * (1, 1, 0))
    errors = evaluate(noisy(flat, sigmas=SIGMAS * (1, 1, 0)), flat)
    assert errors.coverage_95 == pytest.approx(0.95, abs=0.01)


def test_the_denser_trajectory_is_the_one_interpolated(truth):
    sparse, dense = truth[3::200], truth[::2]
    for errors in (evaluate(sparse, dense), evaluate(dense, sparse)):
        assert np.array_equal(errors.t, sparse.t) and errors.rmse_m < 1e-4


def test_gaps_in_the_truth_and_time_beyond_it_are_not_scored(truth):
    t = truth.t - truth.t[0]
    errors = evaluate(truth[::20], truth[(t < 20) | ((t > 30) & (t < 40))], start_s=5)
    assert len(errors.t) == pytest.approx(250, abs=2) and errors.rmse_m < 1e-3


def test_the_truth_of_another_run_is_refused(truth):
    with pytest.raises(InputError, match="share no instant"):
        evaluate(truth, replace(truth, t=truth.t + 1000))


@pytest.mark.skipif(not EVO_APE, reason="evo is not installed")
@pytest.mark.parametrize("align", [False, True])
def test_it_agrees_with_evo_ape(truth, tmp_path, align):
    estimate = moved(noisy(truth[::4]), yaw=0.1)
    write_tum(tmp_path / "truth.tum", truth)
    write_tum(tmp_path / "estimate.tum", estimate)
    subprocess.run(
        [EVO_APE, "tum", "truth.tum", "estimate.tum", "--save_results", "ape.zip", *["-a"] * align],
        cwd=tmp_path,
        env={**os.environ, "HOME": str(tmp_path)},
        check=True,
        timeout=120,
    )
    theirs = json.loads(zipfile.Path(tmp_path / "ape.zip", "stats.json").read_text())
    ours = evaluate(estimate, truth, align).summary()
    assert [ours["rmse_m"], ours["p50_m"], ours["max_m"]] == pytest.approx(
        [theirs["rmse"], theirs["median"], theirs["max"]], abs=1e-5
    )
