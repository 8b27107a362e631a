"""The belief with which a track begins at an explanation."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.geometry import yaw_rotation
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, TRANSLATION, PosePrior, States
from ugmm_ros.estimation.motion.links import CREEP, PLANAR_SIGMA_M, SCALE, TILT, tilt_sigma
from ugmm_ros.estimation.rivals import fit
from ugmm_ros.estimation.rivals.examination import Explanation
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE

LOOSER = 2.0  # than the fit, whose data the track goes through again
MOST_LEVELS = 20.0  # a wider prior would leave the graph ill-conditioned


def belief_at(
    best: Explanation, known: Belief, models: Models, level: float, first: bool
) -> Belief:
    """At the `first` keyframe that `best` explains, or else at its last."""
    rotation = yaw_rotation(best.yaw)
    state = States.at(rotation, best.start if first else best.position)
    yaw_sigma = min(max(LOOSER * best.sigmas[fit.YAW], 0.05), 1.0)
    prior = PosePrior.around(state, LOOSER * level, yaw_sigma, tilt_sigma(best.corrections))
    variances, axes = np.linalg.eigh(rotation.T @ best.covariance @ rotation)
    variances = np.minimum(LOOSER**2 * variances, (MOST_LEVELS * level) ** 2)
    prior.covariance[TRANSLATION, TRANSLATION] += axes * variances @ axes.T
    if models.settings.motion.planar:
        prior.covariance[5], prior.covariance[:, 5] = 0.0, 0.0
        prior.covariance[5, 5] = PLANAR_SIGMA_M**2
    belief, weights = known.at(prior), known.layout.first_weight
    for fault, term, own in (("scale", SCALE, fit.SCALE), ("clock", SENSOR_TERMS - 1, fit.CLOCK)):
        if best.fault == fault:
            sigma = math.hypot(LOOSER * best.sigmas[own], known.layout.sigmas[term])
            belief = belief.relearning(term, 0.0, sigma)
    for term in (*CREEP, *TILT) * (not known.layout.inertial):  # they are tested from here on
        belief = belief.relearning(term, 0.0, known.layout.sigmas[term])
    if not known.looks and np.array_equal(known.mean, 0 * known.mean):
        for term, own in ((RANGE_OFFSET, fit.RANGE_OFFSET), (RANGE_SCALE, fit.RANGE_SCALE)):
            sigma = min(belief.term(weights + term)[1], 2 * LOOSER * best.sigmas[own])
            belief = belief.relearning(weights + term, best.terms[own], sigma)
    return belief
