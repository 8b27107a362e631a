"""Residuals and their uncertainties: what the inner loop hands to the outer loop."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, exp_applied, identity, inverse, length
from ugmm_ros.estimation.graph.delay_factor import PADDING
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import BIAS, POSE, States
from ugmm_ros.estimation.graph.uwb_factor import Linearization
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats
from ugmm_ros.noise.sigma_points import transformed_covariance
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals


def range_covariance(points: Floats, states: States, covariance: Floats, lever: Floats) -> Floats:
    """The covariance of distance plus bias along each path, by sigma points on SE(3).

    `covariance` is over each keyframe's tangent space, `points` are its paths' anchors, and
    `lever` is the tag in its frame.
    """
    kept = np.r_[POSE, BIAS.start : covariance.shape[1]]

    def ranges(sigma_points: Floats) -> Floats:
        tags = exp_applied(sigma_points[..., POSE], lever[:, None])
        in_world = tags @ states.rotation.swapaxes(1, 2) + states.position[:, None]
        return length(in_world[:, :, None] - points[:, None]) + sigma_points[..., POSE.stop :]

    covariance = covariance[:, kept[:, None], kept] + 1e-10 * identity(len(kept))
    return transformed_covariance(covariance, POSE.stop, ranges)


def learning_samples(
    seen: Sightings, states: States, covariance: Floats, fitted: Linearization, leave_one_out: bool
) -> tuple[Samples, Samples | None]:
    """The samples for the pairs' mixtures, and for the delays' if there are delays."""
    m, present, incidence = seen.t.shape[1], seen.weight > 0, seen.incidence()
    lever = seen.lever.sum(axis=1) / np.maximum(present.sum(axis=1), 1)[:, None]
    shared = range_covariance(seen.point, states, covariance, lever)
    delays = None
    if fitted.delay_hessian is not None:
        delays = _delay_samples(seen, fitted, fitted.delay_hessian, shared, leave_one_out)
        # The delays take up the state's error, so a residual is as uncertain as they are.
        prior = (seen.novelty + PADDING) * fitted.terms.curvature[:, m:]
        shared = inverse(fitted.delay_hessian + prior[..., None] * identity(prior.shape[1]))
    residual = fitted.residual[:, :m]
    uncertainty = np.einsum("...i,...i", incidence @ shared, incidence)
    if leave_one_out:
        leverage = uncertainty * seen.weight * fitted.terms.curvature[:, :m]
        uncertainty = uncertainty / np.maximum(1 - leverage, 1e-3)
        residual = residual + uncertainty * seen.weight * fitted.terms.gradient[:, :m]
    return Samples(seen.slot, residual, uncertainty, seen.weight)[present], delays


def _delay_samples(
    seen: Sightings, fitted: Linearization, measured: Floats, of_ranges: Floats, leave_one_out: bool
) -> Samples:
    """Each delay as the measurements, the state and the other anchors' mixtures see it."""
    m, eye = seen.t.shape[1], identity(measured.shape[1])
    delay = fitted.residual[:, m:]
    slope, curvature = fitted.terms.gradient[:, m:], fitted.terms.curvature[:, m:]
    blur = inverse(eye + measured @ of_ranges)
    covariance = inverse(blur @ measured + curvature[..., None] * eye)
    uncertainty = np.einsum("nii->ni", covariance)
    if leave_one_out:
        shift = apply(covariance, apply(blur, seen.novelty * slope) - slope)
        uncertainty = uncertainty / np.maximum(1 - uncertainty * curvature, 1e-3)
        delay = delay + shift + uncertainty * (slope + curvature * shift)
    return Samples(seen.delay_slot, delay, uncertainty, seen.novelty)[seen.novelty > 0]


def reported(anchors: Anchors, seen: Sightings, states: States, fitted: Linearization) -> Residuals:
    """The residuals as users get them."""
    ids, keyframe = anchors.ids[seen.anchor], np.arange(len(states))[:, None]
    id_a = np.where(seen.a < 0, NO_ANCHOR, ids[keyframe, seen.a])
    value = fitted.residual[:, : seen.t.shape[1]]
    tag = seen.lever @ states.rotation.swapaxes(1, 2) + states.position[:, None]
    rows = Residuals(seen.t, id_a, ids[keyframe, seen.b], value, fitted.error - value, tag)
    return rows[seen.weight > 0]
