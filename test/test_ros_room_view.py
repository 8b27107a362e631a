"""The colours of the markers."""

import numpy as np

from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.ros.room_view import noise_colour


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
