"""How hypotheses are split, merged and pruned."""

from dataclasses import replace

import numpy as np
import pytest
from hypotheses import members

from ugmm_ros.estimation.geometry import yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.state import HEIGHT, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.hypotheses import bank
from ugmm_ros.estimation.hypotheses.search import Site
from ugmm_ros.estimation.motion import modes
from ugmm_ros.estimation.tracking.members import ANY_YAW

CEILING = Site(np.array([[-4, -4, 3], [4, -4, 3], [4, 4, 3], [-4, 4, 3.0]]), np.ones(3))


def reduced(some):
    return bank.reduced(some, some.weight, len(some))


def test_merging_keeps_the_weight_the_mean_and_the_covariance():
    pair = members([[0.0, 0, 1], [0.08, 0, 1]], [0.6, 0.2], [0.1, 0.12])
    pair.rotation[1] = yaw_rotation(0.04)
    one = reduced(pair)
    assert len(one) == 1 and np.exp(one.weight[0]) == pytest.approx(0.8)
    assert one.position[0] == pytest.approx([0.02, 0, 1])
    assert yaw_of(one.rotation[0]) == pytest.approx(0.01, abs=1e-4)
    within, between = 0.75 * 0.1**2 + 0.25 * 0.12**2, 0.75 * 0.25 * 0.08**2
    assert one.variances[0, TRANSLATION] == pytest.approx([within + between, within, within])
    assert one.covariance[0, YAW, TRANSLATION.start] == pytest.approx(
        0.75 * 0.25 * 0.08 * 0.04, 1e-3
    )


@pytest.mark.parametrize("what", ["place", "yaw", "mode", "wiring"])
def test_members_that_differ_are_not_mixed(what):
    pair = members([[0.0, 0, 1]] * 2, [0.6, 0.4])
    if what == "place":
        pair.position[1, 0] = 0.5
    elif what == "yaw":
        pair.rotation[1] = yaw_rotation(np.pi / 2)
    elif what == "mode":
        pair.mode[1] = modes.CREEPING
    else:
        pair.wiring[1] = replace(pair.wiring[1], sign=-1.0)
    np.testing.assert_array_equal(reduced(pair).mean, pair.mean)


@pytest.mark.parametrize("below_m, sigma", [(2.0, 0.1), (1.0, 0.3), (0.5, 0.2)])
def test_a_member_and_its_mirror_image_are_not_mixed_even_as_that_is_born(below_m, sigma):
    leader = members([[1.0, 2, 3 - below_m]], sigma=sigma)
    pair = leader.concatenate([leader, bank.mirrored(leader, 0, CEILING, 1.0)])
    heights = bank.reduced(pair, np.zeros(2), 1).position[:, 2]
    assert heights == pytest.approx([3 - below_m, 3 + below_m])


def test_a_mirror_image_climbs_as_the_body_sinks():
    leader = members([[1.0, 2, 2.5]])
    leader.mean[0, VELOCITY] = 0.3, 0.0, -0.2
    leader.covariance[0, HEIGHT, 3] = leader.covariance[0, 3, HEIGHT] = 0.004
    image = bank.mirrored(leader, 0, CEILING, 1.0)
    assert image.position[0] == pytest.approx([1, 2, 3.5])
    assert image.mean[0, VELOCITY] == pytest.approx([0.3, 0, 0.2])
    assert image.covariance[0, HEIGHT, 3] == pytest.approx(-0.004)
    assert image.weight[0] < leader.weight[0] and leader.position[0, 2] == 2.5


def test_without_a_sensor_the_other_side_of_level_anchors_is_as_likely():
    leader = members([[1.0, 2, 1]], 0.5, mode=modes.AGILE)
    leader.sensor_s[:] = 0.0
    assert np.exp(bank.mirrored(leader, 0, CEILING, 1.0).weight[0]) == pytest.approx(0.5, 1e-3)


def test_the_image_of_a_member_that_has_crossed_the_anchors_has_stayed_on_its_own_side():
    leader = members([[1.0, 2, 5]], mode=modes.AGILE)
    leader.sensor_s[:], leader.heights[:] = 0.0, (0.0, 5.0)
    assert bank.mirrored(leader, 0, CEILING, 1.0).heights[0] == pytest.approx([1, 3])


def test_an_unknown_yaw_is_split_evenly_round_the_circle():
    seed = members([[0.0, 0, 1]], 0.4)
    seed.variances[0, YAW] = ANY_YAW
    split = bank.with_yaws(seed, False)
    yaws = np.sort(yaw_of(split.rotation))
    assert np.exp(split.weight).sum() == pytest.approx(0.4) and np.ptp(split.weight) == 0
    assert np.diff(yaws) == pytest.approx(2 * np.pi / len(split))
    assert np.pi / len(split) < 2 * np.sqrt(split.variances[:, YAW].min())  # so no yaw is left out
    assert len(reduced(split)) == len(split)


def test_without_a_sensor_an_unknown_yaw_is_one_member():
    seed = members([[0.0, 0, 1]], mode=modes.AGILE)
    seed.variances[0, YAW] = ANY_YAW
    assert len(bank.with_yaws(seed, False)) == 1 < len(bank.with_yaws(seed, True))


def test_each_mode_sets_in_by_its_own_chance():
    chances = {modes.CREEPING: 0.1, modes.AGILE: 0.02}
    others = bank.in_modes(members([[0.0, 0, 1]], 0.5), chances, False)
    assert others.mode.tolist() == list(chances)
    assert np.exp(others.weight) == pytest.approx([0.05, 0.01])


def test_pruning_keeps_the_best_in_order_and_always_one_that_needs_no_sensor():
    count = bank.MOST_MEMBERS + 10
    many = members(np.outer(np.arange(count), [1.0, 0, 0]), np.geomspace(0.1, 1, count))
    many.mode[:2], many.weight[:2] = modes.AGILE, (-900.0, -800.0)
    assert reduced(many).position[:, 0].tolist() == [*range(count - 1, 9, -1), 1]


def test_a_member_that_is_ruled_out_goes():
    three = members(np.eye(3), np.exp([0.0, 1 - bank.PRUNED_NATS, -1 - bank.PRUNED_NATS]))
    three.mode[0] = modes.AGILE
    np.testing.assert_array_equal(reduced(three).position, np.eye(3)[:2])
