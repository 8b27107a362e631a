"""Keeps the bias map's prior in proportion to the radios' noise.

Precise radios have small biases, and a map that is freer than they are bends the track.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, solve
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, SHARED
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.bias_map import TAG_TERMS
from ugmm_ros.settings import Settings

POWER, LEAST = 1.5, 0.15  # of the level's share of `bias.map_sigma`, and of the spread's
STEP = 1.25  # a smaller change is not worth a new window


def at_level(belief: Belief, level: float, settings: Settings) -> Belief:
    """`belief` as if the map had always had the spread that suits this noise `level`."""
    spread, most = belief.layout.bias_map.spread, settings.bias.map_sigma
    if not (settings.noise.learn_level and spread and most):
        return belief
    suited = most * max(min(level / most, 1.0) ** POWER, LEAST)
    return belief if spread / STEP < suited < spread * STEP else with_spread(belief, suited)


def with_spread(belief: Belief, spread: float) -> Belief:
    """`belief` as if the map's prior had always had this spread."""
    known, opening = belief.bias_map, belief.opening and with_spread(belief.opening, spread)
    if known.spread == spread:
        return belief
    terms = np.where(np.arange(len(known.amplitudes)), spread / known.spread, 1.0)
    first = OWN_SIZE + belief.layout.first_weight + TAG_TERMS
    factors = np.r_[np.ones(first), np.tile(terms, len(known.held))]
    mean, covariance = _reweighed(
        np.r_[np.zeros(OWN_SIZE), belief.mean], belief.covariance, factors
    )
    others, apart = _reweighed(known.mean[TAG_TERMS:].reshape(-1, len(terms)), known.apart, terms)
    weights = np.r_[known.mean[:TAG_TERMS], others.ravel()]
    known = replace(known, amplitudes=known.amplitudes * terms, mean=weights, apart=apart)
    state, layout = belief.state.retracted(mean[None, OWN]), replace(belief.layout, bias_map=known)
    return Belief(state, layout, mean[SHARED], covariance, belief.looks, opening)


def _reweighed(mean: Floats, covariance: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """A posterior, had each standard normal prior been wider by its factor; in the new units."""
    mean, covariance = mean / factors, covariance / np.outer(factors, factors)
    added = 1 - factors**2
    covariance = solve(identity(len(factors)) + covariance * added, covariance)
    covariance = (covariance + covariance.swapaxes(-1, -2)) / 2
    return mean - apply(covariance, added * mean), covariance
