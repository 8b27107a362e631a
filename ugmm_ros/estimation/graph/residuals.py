"""Residuals and their uncertainties: what the inner loop hands to the outer loop."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.geometry import apply, exp_applied, identity, inverse
from ugmm_ros.estimation.graph.state import BIAS, POSE, TRANSLATION, States
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Sightings, UwbFactor
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats
from ugmm_ros.noise.sigma_points import transformed_covariance
from ugmm_ros.noise.variational import Samples
from ugmm_ros.results import Residuals


def range_covariance(anchors: Anchors, states: States, covariance: Floats, lever: Floats) -> Floats:
    """The covariance of distance plus bias to each anchor, by sigma points on SE(3).

    `covariance` is over each keyframe's tangent space, and `lever` is the tag in each one's frame.
    """
    kept = np.r_[POSE, BIAS.start : covariance.shape[1]]

    def ranges(points: Floats) -> Floats:
        tags = exp_applied(points[..., POSE], lever[:, None])
        in_world = tags @ states.rotation.swapaxes(1, 2) + states.position[:, None]
        distances = np.linalg.norm(in_world[:, :, None] - anchors.positions, axis=3)
        return distances + points[..., POSE.stop :]

    return transformed_covariance(covariance[:, kept[:, None], kept], POSE.stop, ranges)


def mean_range_variance(
    anchors: Anchors, seen: Sightings, state: States, covariance: Floats
) -> float:
    """The mean diagonal of one keyframe's `range_covariance`, to first order and quickly."""
    away = state.position - anchors.positions
    jacobian = np.zeros((len(away), len(covariance)))
    jacobian[:, TRANSLATION] = away @ state.rotation[0]
    jacobian /= np.sqrt((away * away).sum(axis=1, keepdims=True) + 1e-9)
    jacobian[:, BIAS] = identity(len(away))
    if not (seen.a < 0).any():
        jacobian -= jacobian.mean(axis=0)  # TDOA cannot see what is common to all anchors
    return float(((jacobian @ covariance) * jacobian).sum()) / len(away)


def learning_samples(
    factor: UwbFactor,
    seen: Sightings,
    states: States,
    covariance: Floats,
    fitted: Linearization,
    leave_one_out: bool,
) -> tuple[Samples, Samples | None]:
    """The samples for the pairs' mixtures, and for the delays' if there are delays."""
    m, present = seen.t.shape[1], seen.weight > 0
    lever = seen.lever.sum(axis=1) / np.maximum(present.sum(axis=1), 1)[:, None]
    shared = range_covariance(factor.anchors, states, covariance, lever)
    delays = None
    if fitted.delay_hessian is not None:
        delays = _delay_samples(factor, seen, fitted, fitted.delay_hessian, shared, leave_one_out)
        # The delays take up the state's error, so a residual is as uncertain as they are.
        prior = seen.novelty * fitted.terms.curvature[:, m:]
        shared = inverse(fitted.delay_hessian + prior[..., None] * identity(prior.shape[1]))
    residual = fitted.residual[:, :m]
    uncertainty = np.einsum("...i,...i", fitted.incidence @ shared, fitted.incidence)
    if leave_one_out:
        leverage = uncertainty * seen.weight * fitted.terms.curvature[:, :m]
        uncertainty = uncertainty / np.maximum(1 - leverage, 1e-3)
        residual = residual + uncertainty * seen.weight * fitted.terms.gradient[:, :m]
    slots = factor.noise.pair_slot(seen.a, seen.b)
    return Samples(slots, residual, uncertainty, seen.weight)[present], delays


def _delay_samples(
    factor: UwbFactor,
    seen: Sightings,
    fitted: Linearization,
    measured: Floats,
    of_ranges: Floats,
    leave_one_out: bool,
) -> Samples:
    """Each delay as the measurements, the state and the other anchors' mixtures see it."""
    m, eye = seen.t.shape[1], identity(len(factor.anchors))
    delay = fitted.residual[:, m:]
    slope, curvature = fitted.terms.gradient[:, m:], fitted.terms.curvature[:, m:]
    blur = inverse(eye + measured @ of_ranges)
    covariance = inverse(blur @ measured + curvature[..., None] * eye)
    uncertainty = np.einsum("nii->ni", covariance)
    if leave_one_out:
        shift = apply(covariance, apply(blur, seen.novelty * slope) - slope)
        uncertainty = uncertainty / np.maximum(1 - uncertainty * curvature, 1e-3)
        delay = delay + shift + uncertainty * (slope + curvature * shift)
    slots, weight = np.broadcast_arrays(factor.noise.delay_slots, seen.novelty)
    return Samples(slots, delay, uncertainty, weight)[np.einsum("nii->ni", measured) > 0]


def reported(anchors: Anchors, seen: Sightings, states: States, fitted: Linearization) -> Residuals:
    """The residuals as users get them."""
    ids = np.append(anchors.ids, NO_ANCHOR)
    value = fitted.residual[:, : seen.t.shape[1]]
    tag = seen.lever @ states.rotation.swapaxes(1, 2) + states.position[:, None]
    rows = Residuals(seen.t, ids[seen.a], ids[seen.b], value, fitted.error - value, tag)
    return rows[seen.weight > 0]
