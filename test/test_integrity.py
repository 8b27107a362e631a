"""The covariance and the protection levels of mixtures whose right values are known."""

import numpy as np
import pytest
from hypotheses import members, tracker

from ugmm_ros import Status
from ugmm_ros.estimation.geometry import yaw_rotation
from ugmm_ros.estimation.graph.state import HEIGHT, TRANSLATION, YAW
from ugmm_ros.estimation.health import status
from ugmm_ros.estimation.hypotheses.heights import Weighed
from ugmm_ros.estimation.hypotheses.integrity import RISK, Monitor
from ugmm_ros.estimation.hypotheses.signatures import Alternatives

NO_FAULTS = Alternatives(np.empty(0), np.empty((0, 3)), np.empty((0, 3, 3)))


def integrity(some, faults=NO_FAULTS, is_confirmed=True):
    """The first leads."""
    monitor, zeros = Monitor(tracker().models, tracker().anchors), np.zeros(len(some))
    monitor.reach_m = 5.0
    monitor.begin(is_given=is_confirmed)
    return monitor.integrity(some, Weighed(some.weight, zeros, zeros), 0, faults)


def state(found, before=status.TRACKING):
    return status.state_of(tracker().step, found, status.Inputs(True, True, ()), before).status


def test_one_gaussian_has_its_own_covariance_and_quantiles():
    found = integrity(members([[1.0, 2, 1]], sigma=0.2))
    assert found.covariance[TRANSLATION, TRANSLATION] == pytest.approx(0.04 * np.eye(3), abs=1e-4)
    rayleigh, normal = np.sqrt(-2 * np.log(RISK)), 3.29
    assert found.bounds[0] == pytest.approx(0.2 * rayleigh, rel=0.01)
    assert 0.2 * normal <= found.bounds[1] <= found.bounds[0] and not found.shift.any()


def test_the_covariance_is_the_moment_of_all_members_about_the_published_pose():
    found = integrity(members([[0.0, 0, 0], [3, 0, 0], [0, -2, 0]], [0.7, 0.2, 0.1]))
    expected = 0.1**2 + np.array([0.2 * 3**2, 0.1 * 2**2, 0])
    assert found.covariance.diagonal()[TRANSLATION] == pytest.approx(expected, abs=1e-4)
    assert not found.shift.any()  # it is never put between places that exclude each other


def test_members_that_overlap_are_averaged():
    found = integrity(members([[0.0, 0, 0], [0.1, 0, 0]], [0.75, 0.25]))
    assert found.shift == pytest.approx([0.025, 0, 0])


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_cover_a_mixture_but_for_the_risk(seed):
    rng, draws = np.random.default_rng(seed), 200_000
    count = rng.integers(2, 9)
    shares = np.sort(rng.dirichlet(np.full(count, 0.3)) + 1e-9)[::-1]
    shares /= shares.sum()
    places, sigmas = rng.normal(0, 0.1 * 4 ** (seed % 3), (count, 3)), rng.uniform(0.05, 0.4, count)
    found, rows = integrity(members(places, shares, sigmas)), rng.choice(count, draws, p=shares)
    error = rng.normal(places[rows], sigmas[rows, None]) - places[0] - found.shift
    sizes = np.column_stack([np.hypot(error[:, 0], error[:, 1]), abs(error[:, 2])])
    assert ((sizes > found.bounds).mean(axis=0) < RISK + 3 * np.sqrt(RISK / draws)).all()
    assert (found.bounds < 2 * np.quantile(sizes, 1 - RISK, axis=0)).all()


@pytest.mark.parametrize("share, is_spanned", [(10 * RISK, True), (RISK / 100, False)])
def test_a_mirror_side_widens_only_the_height_and_only_until_it_is_ruled_out(share, is_spanned):
    found = integrity(members([[0.0, 0, 1], [0, 0, 5]], [1 - share, share]))
    assert found.bounds[0] < 0.4 and (found.bounds[1] > 4) == is_spanned
    assert state(found) is (Status.UWB_ONLY if is_spanned else Status.TRACKING)


def test_the_bound_spans_every_member_and_not_only_the_farthest():
    found = integrity(members([[0.0, 0, 0], [5, 0, 0], [0, 0, 2]], [0.8, 0.1, 0.1]))
    assert (found.bounds > [5, 2]).all() and found.covariance[HEIGHT, HEIGHT] > 0.1 * 2**2


def test_a_fault_that_is_not_ruled_out_is_spanned():
    def with_odds(nats):
        fault = Alternatives(np.array([nats]), np.array([[1.5, 0, 0]]), np.zeros((1, 3, 3)))
        return integrity(members([[0.0, 0, 1]]), fault).bounds

    assert with_odds(-4.0)[0] > 1.5 and with_odds(-4.0)[1] < 0.4 and with_odds(-12.0)[0] < 0.4


def test_two_yaws_leave_a_good_position_with_no_yaw():
    pair = members([[0.0, 0, 1]] * 2, [0.8, 0.2])
    pair.rotation[1] = yaw_rotation(2.0)
    found = integrity(pair)
    assert found.covariance[YAW, YAW] == pytest.approx(0.2 * 2**2, abs=0.01)
    assert found.bounds.max() < 0.4 and state(found) is Status.UWB_ONLY


def test_a_place_that_has_only_fitted_once_is_not_offered():
    found = integrity(members([[0.0, 0, 1]]), is_confirmed=False)
    assert state(found, status.WAITING) is Status.STARTING and state(found) is Status.LOST


def test_a_bound_that_is_no_number_is_not_offered():
    assert (
        state(integrity(members([[0.0, 0, 1]]))._replace(bounds=np.full(2, np.nan))) is Status.LOST
    )
