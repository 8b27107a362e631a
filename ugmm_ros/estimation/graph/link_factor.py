"""The factor between two keyframes: the paper's motion model, in a form that any source fills."""

from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import GRAVITY, apply, identity, skew, vee
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, ROTATION, TRANSLATION, VELOCITY, States
from ugmm_ros.measurements import Floats, Rows

# The factor's rows are a keyframe's own variables, then these.
LEVEL, HEIGHT_ROW, ROWS = slice(9, 11), 11, 12
_MOVING = slice(TRANSLATION.start, VELOCITY.stop)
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
    return links.with_columns(whitening=links.whitening / (noise_factor**links.sensed)[..., None])


def linearize(links: Links, before: States, after: States, terms: Floats) -> tuple[Floats, Floats]:
    """The whitened residuals (n, ROWS) and their Jacobians.

    The columns are the own variables of `before`, those of `after`, then the source's terms.
    """
    n = len(links)
    error, jacobian = np.empty((n, ROWS)), np.zeros((n, ROWS, 2 * OWN_SIZE + len(terms)))
    j0, j1 = jacobian[..., :OWN_SIZE], jacobian[..., OWN_SIZE:]
    back = before.rotation.swapaxes(1, 2)
    relative = back @ after.rotation

    missed = links.turn.swapaxes(1, 2) @ relative
    error[:, ROTATION] = vee(missed)
    slope = (missed.trace(0, 1, 2)[:, None, None] * _EYE - missed.swapaxes(1, 2)) / 2
    j1[:, ROTATION, ROTATION] = slope
    j0[:, ROTATION, ROTATION] = -slope @ relative.swapaxes(1, 2)

    # The step and the push are each a mix of p0, v0, p1 and v1.
    one, follow = np.ones(n), links.follow
    step = -one, -links.from_start, one, -links.from_end
    mix = np.array([step, (follow, -links.keep, -follow, one)]).transpose(2, 0, 1)
    mixed = np.concatenate([before.position, before.velocity, after.position, after.velocity], 1)
    mixed = mix @ mixed.reshape(n, 4, 3)
    mixed[:, 1, 2] -= links.fall_s * GRAVITY[2]
    mixed = mixed @ before.rotation
    error[:, _MOVING] = mixed.reshape(n, 6) - np.concatenate([links.step, links.push], axis=1)
    j0[:, _MOVING, ROTATION] = skew(mixed).reshape(n, 6, 3)
    axes = np.concatenate([back, back, relative, back], axis=2)
    axes[..., :3] = _EYE
    blocks = (mix.repeat(3, axis=2)[:, :, None] * axes[:, None]).reshape(n, 6, 12)
    j0[:, _MOVING, _MOVING], j1[:, _MOVING, _MOVING] = blocks[..., :6], blocks[..., 6:]
    jacobian[:, OWN, 2 * OWN_SIZE :] = -links.by_terms
    if np.count_nonzero(links.drag):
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
