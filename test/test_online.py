"""`OnlineEstimator` as a program drives it."""

from dataclasses import replace

import numpy as np
import pytest
from runs import flight, settings_for
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from ugmm_ros import Status
from ugmm_ros.evaluation import position_at
from ugmm_ros.noise.bias_map import TAG_TERMS
from ugmm_ros.simulation.faults import with_fault

FLIGHT = flight(1, 36.0, odometry_hz=100.0, uwb_hz=200.0)
T0, IDS, POINTS = FLIGHT.truth.t[0], FLIGHT.anchors.ids, FLIGHT.anchors.positions


def fly(estimator, start, end, recording=FLIGHT.recording, clock=0.0, quick=None):
    """Feed a stretch of the flight at 20 Hz, with every clock moved by `clock`.

    Given a list as `quick`, it asks for quick poses too, and puts them there.
    """
    estimates = []
    for now in T0 + np.arange(start, end, 0.05) + 0.05:
        for rows, add in (
            (recording.odometry, estimator.add_odometry),
            (recording.imu, estimator.add_imu),
            (recording.uwb, estimator.add_uwb),
        ):
            rows = rows[(rows.received >= now - 0.05) & (rows.received < now)]
            add(replace(rows, t=rows.t + clock, received=rows.received + clock))
        if quick is not None and (estimate := estimator.quick_pose(now + clock)):
            quick.append(estimate)
        estimates.append(estimator.update(now + clock))
    return [estimate for estimate in estimates if estimate]


def error(estimate, clock=0.0):
    return np.linalg.norm(
        estimate.position - position_at(FLIGHT.truth, np.array([estimate.t - clock]))
    )


def true_pose(seconds):
    row = np.searchsorted(FLIGHT.truth.t, T0 + seconds)
    return np.r_[FLIGHT.truth.position[row], FLIGHT.truth.quaternion[row]]


@pytest.fixture
def estimator():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT))
    fly(estimator, 0, 8)
    return estimator


def test_before_any_data_it_is_starting():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors)
    assert estimator.update(5.0) is None
    health = estimator.health(5.0)
    assert (health.status, health.uwb.age_s, health.odometry.count) == (Status.STARTING, None, 0)


def test_health_gives_the_rate_and_age_of_each_input(estimator):
    health = estimator.health(T0 + 8)
    assert (health.odometry.rate_hz, health.uwb.rate_hz) == pytest.approx((100, 200), rel=0.1)
    later = estimator.health(T0 + 18).uwb
    assert (later.rate_hz, later.age_s) == pytest.approx((0, 10), abs=0.1)


def test_world_t_odom_takes_the_sensors_own_pose_to_the_estimate_after_a_jump(estimator):
    odometry, turn = FLIGHT.recording.odometry, Rotation.from_euler("z", 1.0)
    quaternion = (turn * Rotation.from_quat(odometry.quaternion)).as_quat()
    odometry = replace(odometry, position=turn.apply(odometry.position) + 3, quaternion=quaternion)
    estimate = fly(estimator, 8, 9, replace(FLIGHT.recording, odometry=odometry))[-1]
    raw = odometry.position[np.abs(odometry.t - estimate.t).argmin()]
    mapped = Rotation.from_quat(estimate.world_T_odom[3:]).apply(raw) + estimate.world_T_odom[:3]
    np.testing.assert_allclose(mapped, estimate.position, atol=1e-9)
    assert error(estimate) < 0.2


def test_while_tracking_each_pose_comes_once_and_before_the_solver(estimator):
    quick = []
    assert fly(estimator, 8, 12, quick=quick) == []
    assert len(quick) == 80 and max(map(error, quick)) < 0.2


def test_on_an_imu_asking_for_quick_poses_changes_no_pose():
    inertial = flight(4, 4.0, room="empty", odometry_hz=0.0, imu_hz=200.0, uwb_hz=120.0)

    def poses(quick):
        estimator = ugmm.OnlineEstimator(inertial.anchors, settings_for(inertial))
        solved = fly(estimator, 0, 3, inertial.recording, quick=quick)
        return sorted(solved + (quick or []), key=lambda each: each.t)

    assert poses([])[-1].status is Status.TRACKING
    for asked, plain in zip(poses([]), poses(None), strict=True):
        np.testing.assert_allclose(asked.covariance[3:, 3:], plain.covariance[3:, 3:], atol=0.01)


def test_there_is_no_quick_pose_across_a_restart_of_the_odometry(estimator):
    odometry, quick = FLIGHT.recording.odometry, []
    restarted = replace(odometry, position=odometry.position + 5)[odometry.t > T0 + 8.6]
    solved = fly(estimator, 8.6, 9, replace(FLIGHT.recording, odometry=restarted), quick=quick)
    assert solved and max(map(error, solved + quick)) < 1.5


def test_after_a_solver_failure_it_searches_anew(estimator):
    estimator._tracker.models.noise.table[:] = np.nan
    poisoned = fly(estimator, 8, 9.5)
    assert len(poisoned) >= 20 and max(map(error, poisoned)) < 0.3
    assert any("solver failed" in event.message for event in estimator.take_events())
    last = fly(estimator, 9.5, 16)[-1]
    assert last.status is Status.TRACKING and error(last) < 0.25


def test_a_solver_failure_confirms_nothing():
    ceiling = flight(4, 12.0, room="ceiling", motion="hover", odometry_hz=50.0, uwb_hz=120.0)
    estimator = ugmm.OnlineEstimator(ceiling.anchors, settings_for(ceiling, true_start=False))
    before = fly(estimator, 0, 6, ceiling.recording)[-1]
    estimator._tracker.models.noise.table[:] = np.nan
    after = fly(estimator, 6, 9, ceiling.recording)
    assert "solver_failure" in [each.code for each in estimator.health(T0 + 9).findings]
    assert min(each.bound_z for each in after[10:]) > 0.8 * before.bound_z
    assert Status.TRACKING not in {each.status for each in after}


@pytest.mark.parametrize("bug", [ValueError, IndexError])
def test_a_bug_is_not_taken_for_a_solver_failure(estimator, bug):
    def journal(_):
        raise bug

    estimator._tracker.journal = journal
    with pytest.raises(bug):
        fly(estimator, 8, 9)


@pytest.mark.parametrize("clock", [-500.0, 3.0, 1e6])
def test_it_carries_on_when_every_clock_jumps(estimator, clock):
    last = fly(estimator, 8, 18, clock=clock)[-1]
    assert last.status is Status.TRACKING and error(last, clock) < 0.25


def test_a_looping_bag_starts_again_from_the_initial_pose(estimator):
    again = fly(estimator, 0, 3)
    assert max(map(error, again)) < 0.15 and again[-1].status is Status.TRACKING


def test_odometry_that_repeats_one_stamp_counts_as_stopped(estimator):
    odometry = FLIGHT.recording.odometry
    frozen = replace(odometry, t=np.minimum(odometry.t, T0 + 8))
    last = fly(estimator, 8, 11, replace(FLIGHT.recording, odometry=frozen))[-1]
    assert last.status is Status.UWB_ONLY and error(last) < 0.5


def test_with_both_sensors_silent_it_is_lost_and_then_finds_itself(estimator):
    silence = ugmm.Recording(ugmm.Uwb.empty(), ugmm.Odometry.empty())
    lost = fly(estimator, 8, 26, silence)
    assert lost[-1].status is Status.LOST and lost[-1].covariance[0, 0] > 4
    assert estimator.health(T0 + 26).status is Status.LOST
    assert error(fly(estimator, 26, 32)[-1]) < 0.3
    assert Status.STARTING not in {event.status for event in estimator.take_events()}


def test_a_reset_keeps_the_noise_model_and_finds_the_pose_again(estimator):
    estimator.reset()
    estimates = fly(estimator, 8, 16)
    assert estimates[0].status is Status.STARTING and len(estimator.noise_model.mixtures) == 8
    assert estimates[-1].status is Status.TRACKING and error(estimates[-1]) < 0.25


def test_a_reset_forgets_what_the_odometry_did_before(estimator):
    failing = with_fault(FLIGHT, "creep", 1.0, 8, 12).recording
    fly(estimator, 8, 12, failing)
    assert "odometry_fault" in [each.code for each in estimator.health(T0 + 12).findings]
    estimator.reset(true_pose(12))
    assert {each.status for each in fly(estimator, 12, 15, failing)[10:]} == {Status.TRACKING}
    assert "odometry_fault" not in [each.code for each in estimator.health(T0 + 15).findings]


def test_the_twist_has_the_scale_that_was_learned():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT))
    last = fly(estimator, 0, 24, with_fault(FLIGHT, "odometry_scale", 1.5).recording)[-60:]
    odometry = FLIGHT.recording.odometry
    sound = odometry.twist[np.searchsorted(odometry.t, [each.t - 1e-4 for each in last]), :3]
    found = np.array([each.twist[:3] for each in last])
    assert (found * sound).sum() / (sound**2).sum() == pytest.approx(1, abs=0.1)


def test_a_twist_that_is_missing_is_not_given_as_rest(estimator):
    odometry = FLIGHT.recording.odometry
    silent = replace(odometry, twist=0 * odometry.twist, twist_variance=0 * odometry.twist)
    last = fly(estimator, 8, 9, replace(FLIGHT.recording, odometry=silent))[-1]
    assert last.status is Status.TRACKING and (last.twist_variance >= 1e6).all()


def offered(estimates):
    return [each for each in estimates if each.status not in (Status.STARTING, Status.LOST)]


def test_a_pose_that_is_recalled_is_offered_only_once_uwb_agrees():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT, true_start=False))
    estimator.recall(true_pose(8))
    estimates = fly(estimator, 8, 16)
    assert estimates[0].status is Status.STARTING and estimates[-1].status is Status.TRACKING
    assert max(map(error, offered(estimates))) < 0.4


@pytest.mark.parametrize("away_m", [1.0, 4.0])
def test_a_robot_that_was_moved_is_not_offered_where_it_is_recalled(away_m):
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT, true_start=False))
    estimator.recall(np.r_[true_pose(8)[:3] + np.array([away_m, 0, 0]), 0, 0, 1, 0])
    estimates = fly(estimator, 8, 16)
    assert estimates[-1].status is Status.TRACKING and max(map(error, offered(estimates))) < 0.4
    assert "initial_pose" not in [each.code for each in estimator.health(T0 + 16).findings]


def among(anchors, recording=FLIGHT.recording):
    """Flies among these anchors at first, and then among the true ones. Gives the estimator, its
    noise model just before and just after the change, and the estimates since."""
    estimator = ugmm.OnlineEstimator(anchors, settings_for(FLIGHT))
    fly(estimator, 0, 12, recording)
    before, _ = estimator.noise_model, estimator.take_events()
    estimator.set_anchors(FLIGHT.anchors)
    models, estimates = (before, estimator.noise_model), fly(estimator, 12, 16)
    assert Status.STARTING not in {event.status for event in estimator.take_events()}
    assert max(map(error, offered(estimates))) < 0.4
    return estimator, *models, estimates


def assert_goes_on(estimator, estimates):
    assert len(estimates) > 70 and {each.status for each in estimates} == {Status.TRACKING}
    assert [each.rate_hz > 0 for each in estimator.health(T0 + 16).anchors] == [True] * 8


def test_an_anchor_is_added_while_it_runs():
    estimator, before, after, estimates = among(ugmm.Anchors(IDS[:7], POINTS[:7]))
    assert_goes_on(estimator, estimates)
    assert after.mixtures[3, 4].kl_divergence(before.mixtures[3, 4]) < 0.01
    assert (6, 7) not in before.mixtures and len(estimator.noise_model.anchors) == 8
    assert not estimator.health(T0 + 16).warnings


def test_an_anchor_is_moved_while_it_runs_and_only_its_own_biases_are_forgotten():
    wrong = ugmm.Anchors(IDS, POINTS + np.outer(IDS == 5, [0.0, 0.5, 0.0]))
    estimator, before, after, estimates = among(wrong)
    assert_goes_on(estimator, estimates)
    old, new = (
        [model.bias_map.mean[model.bias_map.columns(np.array([k]))[TAG_TERMS:]] for k in (4, 5)]
        for model in (before, after)
    )
    assert old[1].any() and not new[1].any() and np.corrcoef(old[0], new[0])[0, 1] > 0.9


def test_an_anchor_is_replaced_by_another_id_which_inherits_its_place():
    uwb = FLIGHT.recording.uwb
    id_a, id_b = (np.where(ids == 7, 70, ids) for ids in (uwb.id_a, uwb.id_b))
    earlier = replace(FLIGHT.recording, uwb=replace(uwb, id_a=id_a, id_b=id_b))
    estimator, before, after, estimates = among(ugmm.Anchors([*IDS[:7], 70], POINTS), earlier)
    assert_goes_on(estimator, estimates)
    assert after.mixtures[6, 7].kl_divergence(before.mixtures[6, 70]) < 0.01


def test_among_the_anchors_of_another_site_nothing_is_kept(estimator):
    estimator.set_anchors(ugmm.Anchors(IDS, POINTS + 20))
    assert not estimator.noise_model.mixtures
    estimates = offered(fly(estimator, 8, 14))
    assert Status.STARTING not in {event.status for event in estimator.take_events()}
    assert estimates and max(error(replace(e, position=e.position - 20)) for e in estimates) < 0.4


def test_a_click_gives_yaw_and_leaves_the_height_to_uwb(estimator):
    row = np.searchsorted(FLIGHT.truth.t, T0 + 8)
    yaw = Rotation.from_quat(FLIGHT.truth.quaternion[row]).as_euler("ZYX")[0]
    estimator.reset_planar(*FLIGHT.truth.position[row, :2] + 0.2, yaw + 0.1)
    last = fly(estimator, 8, 10)[-1]
    assert last.status is Status.TRACKING and error(last) < 0.3


def test_a_start_at_a_yaw_of_pi_works():
    odometry = FLIGHT.recording.odometry
    true, reckoned = Rotation.from_quat([FLIGHT.truth.quaternion[0], odometry.quaternion[0]])
    back = Rotation.from_euler("z", np.pi) * true * reckoned.inv()
    quaternion = (back * Rotation.from_quat(odometry.quaternion)).as_quat()
    recording = replace(
        FLIGHT.recording,
        odometry=replace(odometry, position=back.apply(odometry.position), quaternion=quaternion),
    )
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT))
    estimates = fly(estimator, 0, 8, recording)
    assert abs(estimates[0].world_T_odom[5]) == pytest.approx(1, abs=1e-4)
    assert max(map(error, estimates)) < 0.2


@pytest.mark.parametrize("pose", [(0, 0, 0, 0, 0, 0, 0), (np.nan, 0, 0, 0, 0, 0, 1), (1, 2, 3)])
def test_an_invalid_pose_is_refused(pose):
    with pytest.raises(ugmm.InputError, match="unit quaternion"):
        ugmm.OnlineEstimator(FLIGHT.anchors).reset(pose)
