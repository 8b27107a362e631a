"""New members: at a place that the search has found, at the user's pose, or with an anchor
elsewhere."""

import math
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import identity, levelled, yaw_rotation
from ugmm_ros.estimation.graph.state import OWN, ROTATION, TRANSLATION, VELOCITY, YAW, PosePrior
from ugmm_ros.estimation.hypotheses.search import Place
from ugmm_ros.estimation.motion import links
from ugmm_ros.estimation.motion.hypothesis import FRAMES, Wiring
from ugmm_ros.estimation.motion.modes import AGILE
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.biases import Biases
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.update import first_regimes
from ugmm_ros.measurements import Floats
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE

LOOSER, LEAST_SIGMA_M = 2.0, 0.3  # than the search's fit, whose data the filter meets again
SPEED_M_S, OFFSET_SHARE = 1.0, 0.5  # the latter of the variance of the ranges' offset or scale
MOVED_SIGMA_M, MOVING_NATS = 0.2, 1.0  # of an anchor's new place; and the price of each change
FORCE_SCALE = 0.2  # the spread of the accelerometer's scale across the vertical


def at_place(place: Place, frame: Keyframe, biases: Biases, models: Models) -> Members:
    """With any yaw."""
    seed = _blank(place.wiring, biases, models)
    seed.position[:] = place.position
    covariance = LOOSER**2 * place.covariance + np.diag(LEAST_SIGMA_M**2 * models.free)
    seed.covariance[0, TRANSLATION, TRANSLATION] = covariance
    seed.variances[0, VELOCITY], seed.variances[0, YAW] = SPEED_M_S**2, state.ANY_YAW
    term = biases.first_weight + (RANGE_SCALE if place.is_scale else RANGE_OFFSET)
    if biases.layout.bias_map.tag_amplitudes[RANGE_OFFSET]:
        seed.mean[0, term] += seed.variances[0, term] * (place.error - seed.mean[0, term])
        seed.variances[0, term] *= OFFSET_SHARE
    away = models.anchors.positions[np.lexsort(models.anchors.positions.T)[-1]] - place.position
    rotation = yaw_rotation(math.atan2(away[1], away[0]))  # so that it turns with the site
    if frame.imu is not None:
        rotation = levelled(frame.imu.force, rotation)
        seed.variances[0, :YAW] = links.BODY_TILT_RAD**2
    seed.rotation[0] = FRAMES[place.wiring.frame] @ rotation
    return seed


def at_pose(prior: PosePrior, wiring: Wiring, biases: Biases, models: Models) -> Members:
    seed, (rotation,) = _blank(wiring, biases, models), prior.state.rotation
    seed.position[:], seed.origin[:], axes = prior.state.position, state.GIVEN, np.eye(OWN.stop)
    axes[ROTATION, ROTATION] = rotation
    seed.covariance[0, OWN, OWN] = axes @ prior.covariance @ axes.T
    if models.inertial:
        seed.rotation[0] = rotation * wiring.body_signs
    else:  # the odometry's tilt is a term of its own
        seed.rotation[0] = rotation @ FRAMES[wiring.frame]
        seed.forget(slice(YAW), 0.0)
    return seed


def with_anchor_at(leader: Members, row: int, point: Floats | None, biases: Biases) -> Members:
    """The leader, with a fresh record for an anchor that is at `point`, or where the file says."""
    member, wiring, known = leader[[0]], leader.wiring[0], biases.layout.bias_map
    moved = {k: place for k, place in wiring.moved if k != row}
    moved |= {} if point is None else {row: tuple(point.tolist())}
    member.wiring[0] = replace(wiring, moved=tuple(sorted(moved.items())), is_swap=False)
    slot = int(known.held.searchsorted(row))
    terms = biases.constants[slot] + np.arange(len(known.amplitudes))
    member.mean[0, terms], member.prior[0, terms] = 0.0, 1.0
    member.regimes[0, slot] = first_regimes()
    if point is not None and known.amplitudes[0]:
        member.prior[0, terms[0]] = (MOVED_SIGMA_M / known.amplitudes[0]) ** 2
    member.forget(terms, member.prior[0, terms])
    member.weight[:] -= MOVING_NATS
    return member


def with_sign_flipped(leader: Members) -> Members:
    member = leader[[0]]
    member.wiring[0] = replace(leader.wiring[0], sign=-1.0)
    member.regimes[:], member.mean[:, state.RADIO :] = first_regimes(), 0.0
    return member


def _blank(wiring: Wiring, biases: Biases, models: Models) -> Members:
    (mean, of_radio, prior), sigmas = biases.blank(), np.zeros(state.RADIO)
    known = models.first_belief().layout.sigmas
    sigmas[state.CLOCK] = known[links.CLOCK]
    if models.inertial:
        sigmas[state.GYRO_BIAS.start : state.GROUND] = *known[: links.CLOCK], FORCE_SCALE
    else:
        sigmas[[state.SCALE, state.YAW_DRIFT]] = known[[links.SCALE, links.YAW_DRIFT]]
        sigmas[state.TILT] = links.TILT_SIGMA_RAD * (not models.settings.motion.planar)
    covariance = np.diag(prior := np.r_[sigmas**2, prior])
    covariance[state.RADIO :, state.RADIO :] = of_radio
    regimes = np.tile(first_regimes(), (len(biases.constants), 1))
    mean, heights = np.r_[0 * sigmas, mean], [math.inf, -math.inf]
    row = 0.0, AGILE, wiring, state.FOUND, identity(3), mean, covariance, prior, regimes, heights
    return Members(*[np.array([each]) for each in (*row, np.zeros(3), [0] * 3, False, -1, True)])
