"""Real runs, begun in mid-air or with fewer anchors: the pose may be far off, but must say so."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from runs import CONFIG, misleading_s, rmse

import ugmm_ros as ugmm

CRAZYFLIE = ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908))
NTU = {"lever_arm": [0.0, -0.45, 0.0]}
TWO_TAGS = {
    "tags.ids": [8, 9],
    "tags.lever_arms": [0.0132, 0.1645, -0.1044, 0.0076, -0.1559, -0.0758],
}


@pytest.mark.parametrize(
    "name, parameters, start_s, end_s",
    [
        pytest.param("SquareBob", TWO_TAGS, 63.12, 97.0, id="near level anchors"),
        pytest.param("eee_03", NTU, 91.0, 153.0, id="long ranges pass for height"),
        pytest.param("nya_01", NTU, 137.84, 190.0, id="one of three anchors is blocked"),
    ],
)
def test_a_start_in_mid_air_does_not_mislead(shared, name, parameters, start_s, end_s):
    folder = shared / "field" / name
    whole = ugmm.read_recording(folder / "run.mcap")
    start, end = (whole.uwb.received[0] + seconds for seconds in (start_s, end_s))
    streams = {name: getattr(whole, name) for name in ("uwb", "odometry", "imu")}
    part = {key: x[(x.received > start) & (x.received < end)] for key, x in streams.items()}
    anchors = ugmm.read_anchors(folder / "anchors.yaml")
    solution = ugmm.replay(replace(whole, **part), anchors, ugmm.Settings().updated(parameters))
    assert misleading_s(solution, SimpleNamespace(truth=ugmm.read_truth(folder / "truth.tum"))) < 3


def test_long_ranges_with_a_scale_error_are_not_taken_for_blocked(shared):
    folder = shared / "field/plaza2"
    whole, truth = ugmm.read_recording(folder / "run.mcap"), ugmm.read_truth(folder / "truth.tum")
    streams = {"uwb": whole.uwb, "odometry": whole.odometry}
    part = {key: x[abs(x.t - truth.t[0] - 315) < 15] for key, x in streams.items()}
    settings = ugmm.read_settings(CONFIG / "ground_robot.yaml")
    anchors = ugmm.read_anchors(folder / "anchors.yaml")
    solution = ugmm.replay(replace(whole, **part), anchors, settings)
    assert solution.calibration["range_scale_error_ratio"] == pytest.approx(0.07, abs=0.01)
    assert ugmm.evaluate(solution.trajectory[-200:], truth).rmse_m < 1


def test_batch_stays_under_level_anchors_as_the_filter_does(shared):
    folder = shared / "elsewhere/bielefeld_m1L"
    anchors = ugmm.read_anchors(folder / "anchors.yaml")
    solution = ugmm.solve_batch(ugmm.read_recording(folder / "run.mcap"), anchors)
    assert solution.trajectory.position[:, 2].max() < anchors.positions[:, 2].min() - 1


def test_with_six_anchors_a_blocked_one_is_not_taken_for_a_swap(shared):
    folder = shared / "flights/0426-traj13"
    whole, anchors = (
        ugmm.read_recording(folder / "flight.mcap"),
        ugmm.read_anchors(folder / "anchors.yaml"),
    )
    six = ugmm.Anchors(anchors.ids[:6], anchors.positions[:6])
    solution = ugmm.replay(whole, six, CRAZYFLIE)
    assert misleading_s(solution, SimpleNamespace(truth=ugmm.read_truth(folder / "truth.tum"))) < 3


@pytest.mark.parametrize("name", ["0426-traj12", "0425-traj18"])
def test_a_start_on_a_table_is_not_taken_for_the_floor(shared, name):
    folder, up = shared / "flights" / name, np.array([0.0, 0.0, 0.6])
    anchors = ugmm.read_anchors(folder / "anchors.yaml")
    raised = ugmm.Anchors(anchors.ids, anchors.positions + up)
    solution = ugmm.solve_batch(ugmm.read_recording(folder / "flight.mcap"), raised, CRAZYFLIE)
    truth = ugmm.read_truth(folder / "truth.tum")
    errors = ugmm.evaluate(solution.trajectory, replace(truth, position=truth.position + up))
    assert errors.rmse_m < 0.2 and errors.coverage_95 > 0.85


def test_a_stored_noise_model_does_no_harm(shared):
    def replayed(name, file, model=None):
        folder = shared / "flights" / name
        anchors = ugmm.read_anchors(folder / "anchors.yaml")
        return ugmm.replay(ugmm.read_recording(folder / file), anchors, CRAZYFLIE, model)

    stored = replayed("0425-traj1", "flight.mcap").noise_model
    run = SimpleNamespace(truth=ugmm.read_truth(shared / "flights/0425-traj18/truth.tum"))
    plain, taught = (replayed("0425-traj18", "imu/inertial.mcap", each) for each in (None, stored))
    assert misleading_s(taught, run) < 1 and rmse(taught, run, 15) < 1.1 * rmse(plain, run, 15)
