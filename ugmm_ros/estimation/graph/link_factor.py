"""The factor between two keyframes: the paper's motion model, in a form that any source fills."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import GRAVITY, apply, exp_rotations, identity, skew, vee
from ugmm_ros.estimation.graph.state import (
    OWN,
    OWN_SIZE,
    ROTATION,
    TRANSLATION,
    VELOCITY,
    States,
)
from ugmm_ros.measurements import Floats, Rows

# The factor's rows are a keyframe's own variables, then these.
LEVEL, HEIGHT_ROW, ROWS = slice(9, 11), 11, 12
_EYE, _PLANE = identity(3), np.array([1.0, 1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Links(Rows):
    """Motion factors. With R, p, v of the keyframes 0 and 1, each says

        R0' R1 = turn
        R0' (p1 - p0 - from_start v0 - from_end v1) = step
        R0' (v1 - keep v0 - follow (p1 - p0) - g fall_s) = push - drag (R0' v0)xy

    and, as far as `whitening` has it, that keyframe 1 is level and at `height`.
    """

    whitening: Floats  # (n, ROWS, ROWS)
    turn: Floats
    step: Floats
    push: Floats
    by_terms: Floats  # (n, OWN_SIZE, terms) how those three change with the source's terms
    from_start: Floats
    from_end: Floats
    keep: Floats
    follow: Floats
    fall_s: Floats
    drag: Floats  # the source's last term corrects it, as a share
    height: Floats
    sensed: Floats  # (n, ROWS) 1 in the rows whose noise is the source's, and is learned


def loosened(links: Links, noise_factor: Floats | float) -> Links:
    """`links` with the source's noise multiplied by a factor, or by one for each row."""
    return replace(links, whitening=links.whitening / (noise_factor**links.sensed)[..., None])


def predict(link: Links, before: States, terms: Floats) -> States:
    """The keyframe that one link leads to. No source has both `from_end` and `follow`."""
    change, rotation = link.by_terms[0] @ terms, before.rotation[0]
    fall_s, start = link.fall_s[0], before.velocity[0]
    push = (
        link.push[0]
        + change[VELOCITY]
        - link.drag[0] * (1 + terms[-1]) * _PLANE * (start @ rotation)
    )
    end = link.keep[0] * start + GRAVITY * fall_s + rotation @ push
    moved = link.from_start[0] * start + link.from_end[0] * end
    moved += rotation @ (link.step[0] + change[TRANSLATION])
    turned = rotation @ link.turn @ exp_rotations(change[None, ROTATION])
    return States(turned, before.position + moved, (end + link.follow[0] * moved)[None])


def linearize(links: Links, before: States, after: States, terms: Floats) -> tuple[Floats, Floats]:
    """The whitened residuals (n, ROWS) and their Jacobians.

    The columns are the own variables of `before`, those of `after`, then the source's terms.
    """
    n = len(links)
    error, jacobian = np.empty((n, ROWS)), np.zeros((n, ROWS, 2 * OWN_SIZE + len(terms)))
    j0, j1 = jacobian[..., :OWN_SIZE], jacobian[..., OWN_SIZE:]
    back = before.rotation.swapaxes(1, 2)
    relative, moved = back @ after.rotation, after.position - before.position

    missed = links.turn.swapaxes(1, 2) @ relative
    error[:, ROTATION] = vee(missed)
    slope = (np.einsum("nii->n", missed)[:, None, None] * _EYE - missed.swapaxes(1, 2)) / 2
    j1[:, ROTATION, ROTATION] = slope
    j0[:, ROTATION, ROTATION] = -slope @ relative.swapaxes(1, 2)

    start, end, keep, follow, fall_s = (
        x[:, None]
        for x in (links.from_start, links.from_end, links.keep, links.follow, links.fall_s)
    )
    coasted = start * before.velocity + end * after.velocity
    step = apply(back, moved - coasted)
    error[:, TRANSLATION] = step - links.step
    j0[:, TRANSLATION, ROTATION] = skew(step)
    j0[:, TRANSLATION, TRANSLATION], j1[:, TRANSLATION, TRANSLATION] = -_EYE, relative
    j0[:, TRANSLATION, VELOCITY] = -start[..., None] * back
    j1[:, TRANSLATION, VELOCITY] = -end[..., None] * back

    push = apply(back, after.velocity - keep * before.velocity - follow * moved - fall_s * GRAVITY)
    error[:, VELOCITY] = push - links.push
    j0[:, VELOCITY, ROTATION] = skew(push)
    j0[:, VELOCITY, TRANSLATION] = follow[..., None] * _EYE
    j1[:, VELOCITY, TRANSLATION] = -follow[..., None] * relative
    j0[:, VELOCITY, VELOCITY], j1[:, VELOCITY, VELOCITY] = -keep[..., None] * back, back
    jacobian[:, OWN, 2 * OWN_SIZE :] = -links.by_terms
    if links.drag.any():
        drag, own = links.drag[:, None] * _PLANE, apply(back, before.velocity)
        jacobian[:, VELOCITY, -1] = drag * own
        drag *= 1 + terms[-1]
        error[:, VELOCITY] += drag * own
        j0[:, VELOCITY, ROTATION] += drag[..., None] * skew(own)
        j0[:, VELOCITY, VELOCITY] += drag[..., None] * back

    error[:, OWN] -= links.by_terms @ terms
    up = after.rotation[:, 2]
    error[:, LEVEL], j1[:, LEVEL, ROTATION] = up[:, :2], skew(up)[:, :2]
    error[:, HEIGHT_ROW], j1[:, HEIGHT_ROW, TRANSLATION] = after.position[:, 2] - links.height, up
    return apply(links.whitening, error), links.whitening @ jacobian
