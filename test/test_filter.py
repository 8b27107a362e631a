"""The filter's score, and the fading of its evidence."""

import numpy as np
import pytest
from hypotheses import members, tracker

import ugmm_ros as ugmm
from ugmm_ros.estimation.tracking.biases import FADING_STEP, Biases
from ugmm_ros.estimation.tracking.members import SCALE, YAW_DRIFT
from ugmm_ros.simulation.paper import paper_problem

TERMS = np.array([SCALE, YAW_DRIFT])


def faded(block, mean=(0.0, 0.0)):
    """The covariance and the mean of two terms, in units of their priors, after one fading."""
    member, models = members([[0.0, 0, 1]]), tracker().models
    sigmas = np.sqrt(member.prior[0, TERMS])
    units, member.mean[0, TERMS] = np.outer(sigmas, sigmas), sigmas * mean
    member.covariance[0, TERMS[:, None], TERMS] = units * block
    Biases(models.first_belief(), models.settings).fade(member, 0, 2 * models.settings.bias.memory)
    return member.covariance[0, TERMS[:, None], TERMS] / units, member.mean[0, TERMS] / sigmas


def test_fading_takes_a_share_of_the_information_that_the_data_gave():
    block = np.array([[0.02, 0.01], [0.01, 0.05]])
    before, after = (np.linalg.inv(each) - np.eye(2) for each in (block, faded(block)[0]))
    assert after == pytest.approx(before / (1 + FADING_STEP), rel=0.01)


def test_fading_keeps_what_the_data_alone_say_of_a_term():
    block, measured = np.diag([0.1, 0.8]), np.array([2.0, -3.0])
    covariance, mean = faded(block, (np.eye(2) - block) @ measured)
    assert np.linalg.solve(np.eye(2) - covariance, mean) == pytest.approx(measured, rel=1e-3)


def test_fading_never_narrows_a_direction_that_a_fault_has_widened():
    block = np.array([[1.0, 0.99], [0.99, 1.0]])
    assert np.linalg.eigvalsh(faded(block)[0] - block).min() > -1e-9


@pytest.mark.parametrize("seed, odometry_sigma_m", [(3, 0.005), (2, 0.05)])
def test_tdoa_does_not_favour_a_place_from_which_every_anchor_seems_blocked(seed, odometry_sigma_m):
    """Two pairs that share no anchor leave two lengths free in every keyframe."""
    problem = paper_problem(2, seed, odometry_sigma_m, 200, 2)
    settings = ugmm.Settings().updated(problem.parameters)
    solution = ugmm.replay(problem.recording, problem.anchors, settings)
    assert ugmm.evaluate(solution.trajectory, problem.truth).rmse_m < 10 * odometry_sigma_m + 0.02
