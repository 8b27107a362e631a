"""The hypotheses that are alive: how new ones arise, and how they are merged and pruned."""

import math
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import exp_rotations, identity, length
from ugmm_ros.estimation.graph.state import HEIGHT, ROTATION, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.hypotheses.search import Site
from ugmm_ros.estimation.motion import modes
from ugmm_ros.estimation.motion.hypothesis import FRAMES
from ugmm_ros.estimation.motion.modes import MODES, Source
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.measurements import Bools, Floats

MOST_MEMBERS, PRUNED_NATS = 20, 18.0  # a member so far behind the best is dropped
YAWS, YAW_SIGMA, WIDEST_YAW = 4, 0.55, 0.9  # a wider yaw is split into so many narrow ones
SAME_YAW_RAD, SAME_WIDTH, NEGLIGIBLE_NATS = 0.35, 2.0, 4.0  # the limits of what may be merged
MISLED_M = 0.5  # how far a sensor that is upside down has led the height astray
SIDE_M = 0.05  # by which a distance must differ between the sides to tell them apart
CROSSING_HZ = 1e-5  # at which a body passes through a plane of anchors unseen


def possible_modes(frame: Keyframe, is_planar: bool) -> list[int]:
    """Those that the sensors of this keyframe allow."""
    found = [modes.AGILE, modes.CALM]
    if frame.odometry is not None:
        is_flat = not (is_planar or frame.odometry.path.places[:, 2].any())
        found += [modes.SOUND, modes.CREEPING, modes.LOOSE, *[modes.FLAT] * is_flat]
        found += [modes.STEERED, modes.CARRIED] * (frame.missed is not None)
    elif frame.imu is not None:
        found += [modes.INERTIAL, modes.BIASED, *[modes.THRUST] * frame.imu.has_rotors]
    return found


def in_modes(member: Members, chances: dict[int, float], seeks_yaw: bool) -> Members:
    """One member in each of some modes, which have just set in. Where a mode needs a yaw that is
    unknown, there is one for each of `YAWS`. With `seeks_yaw`, all do."""
    children = member[[0] * len(chances)]
    children.mode[:], variances = list(chances), children.variances
    children.weight[:] += np.log(list(chances.values()))
    for row, mode in enumerate(MODES[k] for k in chances):
        drift = state.YAW_DRIFT if mode.source is Source.ODOMETRY else state.GYRO_BIAS
        variances[row, drift] += mode.drift_step**2
        children.prior[row, drift] += mode.drift_step**2
        variances[row, state.CREEP] += mode.creep_step**2
        variances[row, state.FORCE_BIAS] += mode.force_step**2
    return with_yaws(children, seeks_yaw)


def with_yaws(members: Members, seeks_yaw: bool) -> Members:
    needs = (seeks_yaw | ~members.coasts) & (members.variances[:, YAW] > WIDEST_YAW**2)
    if not needs.any():
        return members
    split = members[np.repeat(needs.nonzero()[0], YAWS)]
    turns = exp_rotations(np.outer(np.arange(len(split)), [0, 0, 2 * np.pi / YAWS]))
    split.rotation[:], split.weight[:] = turns @ split.rotation, split.weight - math.log(YAWS)
    split.covariance[:, ROTATION] = turns @ split.covariance[:, ROTATION]
    split.covariance[:, :, ROTATION] = split.covariance[:, :, ROTATION] @ turns.swapaxes(1, 2)
    split.forget(YAW, YAW_SIGMA**2)
    split.jumped[:], split.origin[split.origin == state.GIVEN] = True, state.FOUND
    return Members.concatenate([members[~needs], split])


def switching(leader: Members, possible: list[int]) -> dict[int, float]:
    """The rate at which each other mode sets in."""
    own, coasts = int(leader.mode[0]), leader.coasts[0]
    rates = {k: MODES[k].rate_hz for k in possible}
    rates[modes.AGILE] += modes.MANOEUVRE_HZ * coasts
    rates[modes.CALM] = modes.MANOEUVRE_HZ * coasts
    if own == modes.LOOSE:  # noise shows slowly, so it must not be forgotten fast
        rates[modes.SOUND] = MODES[own].rate_hz
    return {k: rate for k, rate in rates.items() if rate and k != own}


def in_frame(leader: Members, name: str, mode: int) -> Members:
    """The leader, if the anchors' axes differ in this way from its sensor's."""
    member, wiring = leader[[0]], leader.wiring[0]
    member.rotation[:] = FRAMES[name] @ FRAMES[wiring.frame] @ member.rotation
    terms = slice(state.SCALE, state.GROUND)
    member.wiring[0] = replace(wiring, frame=name)
    member.sensor_s[:] *= name == wiring.frame  # in another frame, it has not failed
    member.mean[:, terms] = 0.0
    member.forget(terms, member.prior[:, terms])
    member.forget(YAW, state.ANY_YAW)
    member.variances[:, HEIGHT] += (MISLED_M * (member.wiring[0].up != wiring.up)) ** 2
    return in_modes(member, {mode: 0.3}, False)


def mirrored(members: Members, row: int, site: Site, seconds: float) -> Members:
    """The leader's image in a plane of anchors, with the weight that the other side lacks.

    That side is due the part of the leader that lies beyond. Without a motion sensor, the two
    differ only by what the biases could not take up, however long the run.
    """
    image, normal, heights = members[[row]], site.normal, site.heights(members.position)
    sigma = math.sqrt(normal @ image.covariance[0, TRANSLATION, TRANSLATION] @ normal)
    odds = math.erfc(abs(heights[row]) / sigma / math.sqrt(2)) / 2
    image.position[:] -= 2 * heights[row] * normal
    image.heights[:] = math.inf, -math.inf
    apart = length(site.points - image.position) - length(site.points - members.position[row])
    if odds < (alike := math.exp(-(apart @ apart) / (2 * SIDE_M**2))) and not image.sensor_s.any():
        level = (image.position[0, 2] + members.position[row, 2]) / 2
        fold = np.minimum if image.position[0, 2] < level else np.maximum  # need not have crossed
        odds, image.heights[:] = alike, fold(2 * level - members.heights[row, ::-1], level)
    others = np.exp(members.weight - image.weight) @ (heights * heights[row] < 0)
    image.weight[:] += math.log(max(odds - others, 0.0) + CROSSING_HZ * seconds)
    flip = identity(3) - 2 * np.outer(normal, normal)
    image.mean[:, VELOCITY] = image.mean[:, VELOCITY] @ flip
    for rows in (TRANSLATION, VELOCITY):
        image.covariance[:, rows] = flip @ image.covariance[:, rows]
        image.covariance[:, :, rows] = image.covariance[:, :, rows] @ flip
    image.origin[:], image.jumped[:] = state.FOUND, True
    return image


def reduced(members: Members, ranks: Floats, first_new: int) -> Members:
    """Those that are alike as one, and none that is ruled out by its rank: its weight with the
    prior on its heights. The best that needs no motion sensor always stays."""
    alike, groups, best = _alike(members, ranks, first_new).tolist(), list[list[int]](), ranks.max()
    fallback = int(np.where(members.coasts, ranks, -np.inf).argmax())
    for row in np.argsort(-ranks, kind="stable").tolist():
        if group := next((group for group in groups if alike[row][group[0]]), None):
            group.append(row)
        elif row == fallback or (len(groups) < MOST_MEMBERS and ranks[row] > best - PRUNED_NATS):
            groups.append([row])
    return members.merged(groups)


def _alike(members: Members, ranks: Floats, first_new: int) -> Bools:
    """Of each pair: whether one Gaussian can stand for both. Mixing any others would destroy a
    mirror side or a yaw. A member that has just switched its mode joins one that is wider."""
    on_floor = (members.origin == state.ON_FLOOR).tolist()
    kinds = [*zip(members.mode, members.aids.tolist(), members.wiring, on_floor, strict=True)]
    kind = np.array([kinds.index(each) for each in kinds])
    is_new = np.arange(len(members)) >= first_new
    is_new = is_new[:, None] | is_new
    variances = members.variances[:, TRANSLATION] + 1e-6
    narrow, wide = (pick(variances[:, None], variances) for pick in (np.minimum, np.maximum))
    scale = np.where(is_new[..., None], 4 * wide, narrow)
    distances = ((members.position[:, None] - members.position) ** 2 / scale).sum(axis=2)
    is_negligible = abs(ranks[:, None] - ranks) > NEGLIGIBLE_NATS
    is_near = (distances < 1) & (is_new | (wide < SAME_WIDTH * narrow).all(axis=2) | is_negligible)
    flat = members.rotation.reshape(-1, 9)
    no_yaw = members.variances[:, YAW] > WIDEST_YAW**2
    no_yaw |= members.coasts & no_yaw.any()
    is_turned = flat @ flat.T < 1 + 2 * math.cos(SAME_YAW_RAD)
    return (kind[:, None] == kind) & is_near & (~is_turned | no_yaw[:, None])
