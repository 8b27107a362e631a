"""The filter's update, and with it each member's score.

A path's delay follows a mixture: the anchor's learned one, and the fixed components of an anchor
that is blocked or faulty. Which component holds is a Markov chain. Expectation propagation stands
a Gaussian in for each path's mixture, from what the member and the other paths say of that path.
"""

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.geometry import apply, identity, inverse
from ugmm_ros.estimation.graph.state import TRANSLATION
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.estimation.tracking.models import LEARNED
from ugmm_ros.estimation.tracking.paths import Expected
from ugmm_ros.measurements import Floats, Ints

# An obstacle only ever lengthens a path. Only an anchor that is elsewhere reads short.
UNSOUND = np.array(
    [  # chance to set in, mean, sigma, correlation lengths that it lasts, chance at the start
        [0.010, 1.2, 0.6, 8.0, 0.08],  # blocked
        [0.004, 4.0, 2.0, 8.0, 0.08],  # heard only by reflection
        [0.001, 12.0, 10.0, 2.0, 0.002],  # or by one from a far wall
        [0.0005, 0.0, 1.5, 30.0, 0.01],  # faulty
    ]
)
LEARNED_LASTS = np.array([1.0, 1.0, 1.0, 0.1])  # in correlation lengths; an outlier is brief
TOGETHER = 20.0  # how much likelier an anchor is to be blocked, if all others are
ITERATIONS, MOST_UNSURE, FIRST_SIGMA = 2, 4.0, 0.2  # of expectation propagation
BENT = 2.0  # weight of what a range's curvature adds across a wide Gaussian
LEVEL_M = 0.15  # with noisier radios, the unsound components grow in proportion
_sum = np.add.reduce


class Heard(NamedTuple):
    """The paths of one keyframe."""

    lengths: Floats
    mixtures: Floats  # of their delays, as learned
    noise: Floats  # the covariance that their measurements add
    slots: Ints  # their anchors, among the held
    novelty: Floats  # an error that lasts counts only by this
    is_tdoa: bool
    level: float


def first_regimes() -> Floats:
    return np.r_[(1 - UNSOUND[:, 4].sum()) * np.array([0.5, 0.3, 0.2, 0.0]), UNSOUND[:, 4]]


def update(members: Members, paths: Expected, heard: Heard) -> tuple[Floats, Floats]:
    """Returns each path's delay as the member and the other paths see it, and its variance."""
    lengths, mixtures, noise, slots, novelty, is_tdoa, level = heard
    innovation = lengths * members.of_wiring("sign")[:, None] ** is_tdoa - paths.lengths
    innovation -= is_tdoa * innovation.mean(axis=1, keepdims=True)
    eye, across = identity(len(slots)), paths.jacobian @ members.covariance
    bent = members.variances[:, TRANSLATION].sum(axis=1, keepdims=True) / (2 * paths.distances + 1)
    spread = across @ paths.jacobian.swapaxes(1, 2) + noise
    weights, means, variances = _components(members.regimes[:, slots], mixtures, novelty, level)
    off = innovation - is_tdoa * np.sort(innovation)[:, len(slots) // 3, None]
    site_mean, site_variance = 0.0, FIRST_SIGMA**2 + off**2 + _sum(weights[LEARNED:])
    for _ in range(ITERATIONS):
        gain = inverse(spread + site_variance[..., None] * eye)
        total = 1 / np.einsum("hii->hi", gain)
        delay = site_mean + apply(gain, innovation - site_mean) * total
        variance = np.maximum(total - site_variance, 1e-9)
        precisions, off = 1 / (variance + variances), delay - means
        pulls = off * precisions
        fits = (np.log(precisions) - off * pulls) / 2
        best = fits.max(axis=0)
        shares = weights * np.exp(fits - best)
        evidence = _sum(shares)
        shares /= evidence
        pull, firm = _sum(shares * pulls), _sum(shares * precisions)
        total = 1 / firm
        site_mean, site_variance = delay - pull * total, np.maximum(total - variance, 1e-6)
    unsure = np.minimum((_sum(shares * pulls**2) - pull**2) * total, MOST_UNSURE) * total / novelty
    shares = weights * np.exp(novelty * (fits - best))
    members.regimes[:, slots] = (shares / _sum(shares)).transpose(1, 2, 0)

    # Each site, with its scale, is raised to the power of its novelty. A wide one would then gain
    # anew from each keyframe's free directions, so all members pay mostly for the best one's width.
    scales = np.log(evidence) + best + (pull**2 * total + np.log(total / site_variance)) / 2
    system, off = spread + (site_variance / novelty)[..., None] * eye, innovation - site_mean
    root = np.linalg.cholesky(system)
    whitened = np.linalg.solve(root, off[..., None])[..., 0]
    own = _sum(np.log(np.einsum("hii->hi", root) ** 2 / site_variance), axis=1)
    shared = np.linalg.slogdet(spread + site_variance[members.weight.argmax()] / novelty * eye)[1]
    occam = shared + novelty.mean() * (own - shared)
    members.weight[:] -= (_sum(whitened**2 - 2 * novelty * scales, axis=1) + occam) / 2
    curvature = BENT / novelty.mean() * bent[..., None] * bent[:, None]
    gain = inverse(system + unsure[..., None] * eye + curvature)
    members.move((apply(gain, off)[:, None] @ across)[:, 0])
    members.covariance[:] -= across.swapaxes(1, 2) @ ((gain + gain.swapaxes(1, 2)) / 2 @ across)
    return delay, variance


def _components(
    regimes: Floats, mixtures: Floats, novelty: Floats, level: float
) -> tuple[Floats, ...]:
    """Weights, means and variances, each (components, members or 1, paths)."""
    size = max(level / LEVEL_M, 1.0)
    rows = (UNSOUND[:, :3] * [1, size, size]).T ** np.array([[1], [1], [2]])
    table = np.concatenate([mixtures, np.repeat(rows[..., None], len(novelty), 2)], axis=1)
    entering, means, variances = table[:, :, None]
    regimes = regimes.transpose(2, 0, 1)
    entering = np.repeat(entering, regimes.shape[1], axis=1)
    entering[LEARNED:-1] *= 1 + TOGETHER * _sum(regimes[LEARNED:-1]).mean(axis=1, keepdims=True)
    lasts = np.concatenate([LEARNED_LASTS, UNSOUND[:, 3]])
    staying = regimes * np.exp(-novelty / lasts[:, None, None])
    return staying + (1 - _sum(staying)) * entering / _sum(entering), means, variances
