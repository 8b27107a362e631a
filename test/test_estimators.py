"""What replay and batch give on sound data."""

import re
from dataclasses import replace

import numpy as np
import pytest
from runs import CONFIG, SOLVERS, assert_sound, flight, rmse, settings_for, statuses, until
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from ugmm_ros import Status
from ugmm_ros.simulation.paper import paper_problem
from ugmm_ros.simulation.sensors import OdometryErrors, UwbErrors

both = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@both
@pytest.mark.parametrize("uwb_mode", ["tdoa2", "tdoa3", "range"])
def test_with_no_start_it_finds_position_and_yaw(solve, uwb_mode):
    simulated = flight(1, 25.0, uwb_mode=uwb_mode, turning=True)
    solution = solve(simulated.recording, simulated.anchors, settings_for(simulated, False))
    assert_sound(solution.trajectory)
    errors = ugmm.evaluate(solution.trajectory, simulated.truth, start_s=10)
    assert errors.rmse_m < 0.15 and errors.coverage_95 > 0.9
    assert statuses(solution, simulated, 10, 25) == {Status.TRACKING}
    assert np.diff(solution.trajectory.t).max() < 0.1
    last = np.searchsorted(simulated.truth.t, solution.trajectory.t[-1])
    found, true = Rotation.from_quat(
        [solution.trajectory.quaternion[-1], simulated.truth.quaternion[last]]
    )
    assert (found * true.inv()).magnitude() < 0.08


@both
def test_while_it_hovers_it_offers_the_position_and_says_that_yaw_is_unknown(solve):
    simulated = flight(2, 12.0, motion="hover")
    solution = solve(simulated.recording, simulated.anchors, settings_for(simulated, False))
    assert statuses(solution, simulated, 0, 12) - {Status.STARTING} == {Status.UWB_ONLY}
    assert solution.trajectory.covariance[:, 5, 5].min() > 3
    assert rmse(solution, simulated, 4) < 0.25


@both
def test_travel_beyond_the_memory_does_not_make_the_biases_surer(solve):
    simulated = flight(1, 25.0)
    fixed = settings_for(simulated, noise__learn_level=False)  # so that both have the same prior
    fading, keeping = (
        solve(simulated.recording, simulated.anchors, fixed.updated({"bias.memory": looks}))
        for looks in (5, 0)
    )
    faded, whole = (
        -np.linalg.slogdet(solution.noise_model.bias_map.covariance)[1]
        for solution in (fading, keeping)
    )
    assert 0 < faded < 0.6 * whole
    assert_sound(fading.trajectory)
    errors = ugmm.evaluate(fading.trajectory, simulated.truth)
    assert errors.rmse_m < 0.15 and errors.coverage_95 > 0.9


@pytest.mark.parametrize("mode, public", [("replay", ugmm.replay), ("batch", ugmm.solve_batch)])
def test_one_online_pass_serves_both_modes(mode, public):
    simulated = flight(1, 25.0)
    problem = until(simulated.recording, 6), simulated.anchors, settings_for(simulated, False)
    shared, own = SOLVERS[mode](*problem), public(*problem)
    np.testing.assert_equal(vars(shared.trajectory), vars(own.trajectory))
    assert (shared.findings, shared.calibration) == (own.findings, own.calibration)


def test_cutting_off_the_end_changes_no_earlier_pose():
    simulated = flight(1, 25.0)
    whole, cut = (
        ugmm.replay(
            until(simulated.recording, s), simulated.anchors, settings_for(simulated, False)
        )
        for s in (16.0, 11.37)
    )
    assert len(cut.trajectory) > 130
    for column, expected in zip(
        vars(cut.trajectory).values(), vars(whole.trajectory).values(), strict=True
    ):
        np.testing.assert_array_equal(column, expected[: len(column)])


def test_any_ids_and_either_order_of_a_pair_give_the_same_result():
    simulated = flight(1, 25.0)
    recording, settings = until(simulated.recording, 8), settings_for(simulated)
    uwb, swap = recording.uwb, np.arange(len(recording.uwb)) % 3 == 0
    a, b = np.where(swap, [uwb.id_b, uwb.id_a], [uwb.id_a, uwb.id_b]) * 31 + 7
    renamed = replace(recording, uwb=replace(uwb, id_a=a, id_b=b, value=uwb.value * (1 - 2 * swap)))
    anchors = ugmm.Anchors(simulated.anchors.ids * 31 + 7, simulated.anchors.positions)
    plain, other = (
        ugmm.replay(recording, simulated.anchors, settings),
        ugmm.replay(renamed, anchors, settings),
    )
    np.testing.assert_array_equal(plain.trajectory.position, other.trajectory.position)
    assert len(other.noise_model.mixtures) == 8


@both
def test_it_learns_the_sensors_errors(solve):
    simulated = flight(3, 40.0, motion="fast", odometry_errors=OdometryErrors(scale_error=-0.06))
    uwb = simulated.recording.uwb
    recording = replace(simulated.recording, uwb=replace(uwb, t=uwb.t + 0.06))
    learned = solve(recording, simulated.anchors, settings_for(simulated)).calibration
    assert learned["odometry_scale_error_ratio"] == pytest.approx(-0.06, abs=0.015)
    assert learned["uwb_time_offset_s"] == pytest.approx(0.06, abs=0.02)


def test_replay_loosens_odometry_that_is_far_too_noisy():
    simulated = flight(3, 40.0, odometry_errors=OdometryErrors(walk_m_per_sqrt_m=0.15))
    solution = ugmm.replay(simulated.recording, simulated.anchors, settings_for(simulated))
    found = ugmm.evaluate(solution.trajectory, simulated.truth)
    assert solution.calibration["odometry_noise_ratio"] > 1.3
    reckoned = ugmm.evaluate(solution.dead_reckoning, simulated.truth)
    assert found.rmse_m < reckoned.rmse_m / 2 and found.coverage_95 > 0.85


def test_batch_learns_how_noisy_the_odometry_is():
    def ratio(walk):
        simulated = flight(3, 40.0, odometry_errors=OdometryErrors(walk_m_per_sqrt_m=walk))
        solution = ugmm.solve_batch(simulated.recording, simulated.anchors, settings_for(simulated))
        return solution.calibration["odometry_noise_ratio"]

    assert ratio(0.01) < 0.8 and ratio(0.08) > 1.3


def test_batch_finds_out_that_precise_radios_have_large_biases():
    errors = UwbErrors(noise_m=0.015, antenna_bias_m=0.04)
    simulated = flight(0, 40.0, uwb_mode="range", uwb_errors=errors)
    uwb, biases = simulated.recording.uwb, np.random.default_rng(0).normal(0, 0.05, 8)
    recording = replace(simulated.recording, uwb=replace(uwb, value=uwb.value + biases[uwb.id_b]))
    solution = ugmm.solve_batch(recording, simulated.anchors, settings_for(simulated, False))
    found = ugmm.evaluate(solution.trajectory, simulated.truth)
    assert found.rmse_m < 0.08 and found.coverage_95 > 0.9


@both
def test_the_floor_is_assumed_only_where_uwb_agrees(solve):
    simulated = flight(1, 25.0)
    recording, settings = until(simulated.recording, 10), settings_for(simulated, False)
    raised = ugmm.Anchors(
        simulated.anchors.ids, simulated.anchors.positions + np.array([0, 0, 0.8])
    )
    assert "start_on_floor_height_m" in solve(recording, simulated.anchors, settings).calibration
    assert "start_on_floor_height_m" not in solve(recording, raised, settings).calibration


def test_the_bi_level_loop_stops_when_the_loss_rises_and_keeps_the_best_round():
    simulated = flight(1, 25.0)
    recording = until(simulated.recording, 10)

    def solved(rounds):
        settings = settings_for(simulated, solver__max_rounds=rounds)
        return ugmm.solve_batch(recording, simulated.anchors, settings)

    long = solved(200)
    assert (np.diff(long.rounds[:-1]) < 0).all() and long.rounds[-1] >= long.rounds[-2]
    assert long.best_round == len(long.rounds) - 2
    best = solved(long.best_round + 1)
    np.testing.assert_array_equal(long.trajectory.position, best.trajectory.position)


@pytest.mark.parametrize("method, components", [("gauss", 1), ("cgmm", 3), ("ugmm", 3)])
def test_the_papers_methods_beat_dead_reckoning_on_its_problem(method, components):
    problem = paper_problem(3, 0)
    changes = {**problem.parameters, "noise.method": method}
    settings = ugmm.read_settings(CONFIG / "paper.yaml").updated(changes)
    solution = ugmm.solve_batch(problem.recording, problem.anchors, settings)
    assert rmse(solution, problem) < ugmm.evaluate(solution.dead_reckoning, problem.truth).rmse_m
    assert solution.noise_model.mixtures.keys() == problem.noise.keys()
    assert {len(m.weights) for m in solution.noise_model.mixtures.values()} == {components}


def test_batch_finds_that_the_papers_errors_are_independent_and_gains_by_it():
    problem = paper_problem(2, 0, odometry_sigma_m=0.05, steps=120, rate=2)
    settings = ugmm.Settings().updated(problem.parameters)
    learning, fixed = (
        ugmm.solve_batch(problem.recording, problem.anchors, each)
        for each in (settings, settings.updated({"noise.learn_correlation": False}))
    )
    assert fixed.noise_model.delays and not learning.noise_model.delays
    assert rmse(learning, problem) < rmse(fixed, problem)


@pytest.mark.parametrize("motion", ["normal", "hover"])
def test_batch_keeps_the_delays_among_obstacles_and_at_rest(motion):
    simulated = flight(2, 12.0, motion=motion)
    solution = ugmm.solve_batch(simulated.recording, simulated.anchors, settings_for(simulated))
    assert len(solution.noise_model.delays) == 8


def test_a_pair_with_few_samples_leans_on_the_others():
    simulated = flight(1, 25.0, uwb_mode="tdoa3")
    uwb = until(simulated.recording, 10).uwb
    rare = np.flatnonzero(
        (np.minimum(uwb.id_a, uwb.id_b) == 0) & (np.maximum(uwb.id_a, uwb.id_b) == 1)
    )
    noisy = replace(uwb, value=uwb.value + np.random.default_rng(0).normal(0, 0.25, len(uwb)))
    recording = replace(
        until(simulated.recording, 10), uwb=noisy[np.delete(np.arange(len(uwb)), rare[2:])]
    )
    model = ugmm.solve_batch(recording, simulated.anchors, settings_for(simulated)).noise_model
    assert model.samples[0, 1] == 2
    assert model.mixtures[0, 1].kl_divergence(model.mixtures[2, 3]) < 0.1


@both
def test_a_real_flight_is_accurate_and_honest(shared, solve):
    folder = shared / "flights/0426-traj12"
    settings = ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908))
    recording = ugmm.read_recording(folder / "flight.mcap")
    solution = solve(recording, ugmm.read_anchors(folder / "anchors.yaml"), settings)
    errors = ugmm.evaluate(solution.trajectory, ugmm.read_truth(folder / "truth.tum"), start_s=15)
    assert errors.rmse_m < 0.12 and errors.coverage_95 > 0.9
    status = solution.trajectory.status
    assert not solution.warnings and set(status[(status == Status.TRACKING).argmax() :]) == {
        Status.TRACKING
    }


@both
def test_a_real_ground_robot_stays_in_its_plane(shared, solve):
    folder = shared / "ranging/labyrinth"
    recording = until(ugmm.read_recording(folder / "run.mcap"), 120)
    settings = ugmm.read_settings(CONFIG / "ground_robot.yaml")
    trajectory = solve(recording, ugmm.read_anchors(folder / "anchors.yaml"), settings).trajectory
    assert (
        ugmm.evaluate(trajectory, ugmm.read_truth(folder / "truth.tum"), start_s=30).rmse_m < 0.12
    )
    assert np.abs(trajectory.position[:, 2]).max() < 0.01


def test_every_public_name_exists():
    assert all(getattr(ugmm, name) is not None for name in ugmm.__all__)
    with pytest.raises(AttributeError):
        _ = ugmm.Tracker


def test_the_api_page_runs_and_lists_every_public_name(capsys):
    page = (CONFIG.parent / "docs/api.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert "tracking" in capsys.readouterr().out
    assert [name for name in ugmm.__all__ if f"`{name}`" not in page] == []
