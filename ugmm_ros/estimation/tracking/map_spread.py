"""Lets a belief's prior follow how large each anchor's biases turn out to be."""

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
STEP = 1.1  # a smaller change is not worth a new window


def at_level(belief: Belief, level: float, settings: Settings) -> Belief:
    """`belief` as if its prior had always had the spreads that suit the data and this noise."""
    spreads = belief.layout.bias_map.spreads
    if spreads is None or not settings.noise.learn_level:
        return belief
    # Precise radios have small biases, and a map that is freer than they are bends the track.
    expected = max(min(level / (settings.bias.map_sigma or level), 1.0) ** POWER, LEAST)
    suited = belief.bias_map.fitting_spreads(expected, expected)
    is_near = np.abs(np.log(suited / spreads)).max() < np.log(STEP)
    return belief if is_near else with_spreads(belief, suited)


def with_spreads(belief: Belief, spreads: Floats) -> Belief:
    """`belief` as if its prior had always had these `BiasMap.spreads`."""
    known, opening = belief.bias_map, belief.opening and with_spreads(belief.opening, spreads)
    assert known.spreads is not None
    added, first = spreads**-2 - known.spreads**-2, OWN_SIZE + belief.layout.first_weight
    mean, covariance = _narrowed(
        np.r_[np.zeros(OWN_SIZE), belief.mean],
        belief.covariance,
        np.r_[np.zeros(first), added[known.columns(known.held)]],
    )
    weights, apart = known.mean.copy(), known.apart.copy()
    own, added = (each[TAG_TERMS:].reshape(len(apart), -1) for each in (weights, added))
    rows = added.any(axis=1)
    own[rows], apart[rows] = _narrowed(own[rows], apart[rows], added[rows])
    known = replace(known, spreads=spreads, mean=weights, apart=apart)
    state, layout = belief.state.retracted(mean[None, OWN]), replace(belief.layout, bias_map=known)
    return Belief(state, layout, mean[SHARED], covariance, belief.looks, opening)


def _narrowed(mean: Floats, covariance: Floats, added: Floats) -> tuple[Floats, Floats]:
    """A Gaussian with this much more information that each variable is zero, or less."""
    covariance = solve(identity(added.shape[-1]) + covariance * added[..., None, :], covariance)
    covariance = (covariance + covariance.swapaxes(-1, -2)) / 2
    return mean - apply(covariance, added * mean), covariance
