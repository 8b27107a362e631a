"""The colours of the markers, and their number on a large site."""

import numpy as np

from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.ros.room_view import MAX_LINES, colour, large_error_shares, markers
from ugmm_ros.simulation.rooms import ROOMS


def finished(stages):
    while True:
        try:
            next(stages)
        except StopIteration as end:
            return end.value


def noise_colour(*parts):
    return colour(*large_error_shares(*[[part] for part in parts]))


def gaussian(mean, sigma):
    return Mixture(np.array([1.0]), np.array([mean]), np.array([sigma]))


def test_a_clean_pair_is_blue_and_a_biased_or_noisy_one_is_red():
    assert noise_colour(gaussian(0.0, 0.05)).b > 0.99
    for mixture in (gaussian(0.5, 0.05), gaussian(-0.5, 0.05), gaussian(0.0, 1.0)):
        assert noise_colour(mixture).r == 1.0


def test_a_rare_huge_outlier_does_not_make_a_pair_red():
    mixture = Mixture(np.array([0.99, 0.01]), np.zeros(2), np.array([0.05, 100.0]))
    assert noise_colour(mixture).r < 0.05


def test_errors_that_add_up_are_red_and_those_that_cancel_are_blue():
    delay = gaussian(0.2, 0.02)
    assert noise_colour(delay, delay).r == 1.0
    assert noise_colour(delay, delay.flipped()).b > 0.99


def test_a_hall_shows_its_worst_pairs_and_labels_the_anchors_that_were_heard():
    anchors = ROOMS["hall"].anchors
    mixtures = {(a, b): gaussian(0.0, 0.1) for a in range(60) for b in range(a + 1, 60)}
    mixtures[57, 58] = Mixture(np.array([0.4, 0.6]), np.array([0.0, 0.9]), np.array([0.1, 0.1]))
    spheres, lines, *labels = finished(markers(NoiseModel(anchors, mixtures, {}), "map")).markers
    assert len(spheres.points) == 200 and len(lines.points) == 2 * MAX_LINES
    red = [point.x for point, own in zip(lines.points, lines.colors, strict=True) if own.r > 0.5]
    assert red == anchors.positions[[57, 58], 0].tolist()
    assert [label.id for label in labels] == list(range(60)) and 1 < labels[0].scale.z < 3.5


def test_before_anything_is_heard_a_room_shows_all_its_anchors():
    spheres, lines, *labels = finished(
        markers(NoiseModel(ROOMS["arena"].anchors, {}, {}), "map")
    ).markers
    assert len(labels) == 8 and spheres.scale.x == 0.15 and lines.action == lines.DELETE
