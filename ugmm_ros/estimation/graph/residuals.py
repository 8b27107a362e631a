"""Residuals and their uncertainties: what the inner loop hands to the outer loop."""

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


def path_covariance(seen: Sightings, states: States, covariance: Floats) -> Floats:
    """`range_covariance` with the tag at its mean place in each keyframe."""
    count = np.maximum(np.count_nonzero(seen.weight, axis=1), 1)
    return range_covariance(seen.point, states, covariance, seen.lever.sum(axis=1) / count[:, None])


def uncertainty(seen: Sightings, of_paths: Floats) -> Floats:
    """The paper's phi: each residual's variance, given the covariance of the paths' lengths."""
    incidence = seen.incidence()
    return np.einsum("...i,...i", incidence @ of_paths, incidence)


def learning_samples(
    seen: Sightings, states: States, covariance: Floats, fitted: Linearization, leave_one_out: bool
) -> tuple[Samples, Samples | None]:
    """The samples for the pairs' mixtures, and for the delays' if there are delays."""
    m, shared = seen.t.shape[1], path_covariance(seen, states, covariance)
    delays = None
    if fitted.delay_hessian is not None:
        delays = _delay_samples(seen, fitted, fitted.delay_hessian, shared, leave_one_out)
        # The delays take up the state's error, so a residual is as uncertain as they are.
        prior = (seen.novelty + PADDING) * fitted.terms.curvature[:, m:]
        shared = inverse(fitted.delay_hessian + prior[..., None] * identity(prior.shape[1]))
    residual, phi = fitted.residual[:, :m], uncertainty(seen, shared)
    if leave_one_out:
        leverage = phi * seen.weight * fitted.terms.curvature[:, :m]
        phi = phi / np.maximum(1 - leverage, 1e-3)
        residual = residual + phi * seen.weight * fitted.terms.gradient[:, :m]
    return Samples(seen.slot, residual, phi, seen.weight)[seen.weight > 0], delays


def _delay_samples(
    seen: Sightings, fitted: Linearization, measured: Floats, of_ranges: Floats, leave_one_out: bool
) -> Samples:
    """Each delay as the measurements, the state and the other anchors' mixtures see it."""
    m, eye = seen.t.shape[1], identity(measured.shape[1])
    delay = fitted.residual[:, m:]
    slope, curvature = fitted.terms.gradient[:, m:], fitted.terms.curvature[:, m:]
    blur = inverse(eye + measured @ of_ranges)
    covariance = inverse(blur @ measured + curvature[..., None] * eye)
    phi = np.einsum("nii->ni", covariance)
    if leave_one_out:
        shift = apply(covariance, apply(blur, seen.novelty * slope) - slope)
        phi = phi / np.maximum(1 - phi * curvature, 1e-3)
        delay = delay + shift + phi * (slope + curvature * shift)
    return Samples(seen.delay_slot, delay, phi, seen.novelty)[seen.novelty > 0]


def reported(anchors: Anchors, seen: Sightings, states: States, fitted: Linearization) -> Residuals:
    """The residuals as users get them."""
    ids, keyframe = anchors.ids[seen.anchor], np.arange(len(states))[:, None]
    id_a = np.where(seen.a < 0, NO_ANCHOR, ids[keyframe, seen.a])
    value = fitted.residual[:, : seen.t.shape[1]].astype(float)
    tag = seen.lever @ states.rotation.swapaxes(1, 2) + states.position[:, None]
    rows = Residuals(seen.t, id_a, ids[keyframe, seen.b], value, fitted.error - value, tag)
    return rows[seen.weight > 0]
