"""How wrong the pose may be: the one covariance and the protection levels. Nothing else adds to
either, and the status follows from them."""

import math
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.aids.aid import ON
from ugmm_ros.estimation.geometry import length
from ugmm_ros.estimation.graph.state import HEIGHT, OWN, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords
from ugmm_ros.estimation.hypotheses.heights import Weighed
from ugmm_ros.estimation.hypotheses.signatures import Alternatives
from ugmm_ros.estimation.motion.modes import USES, Source
from ugmm_ros.estimation.tracking.members import GIVEN, Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.radio import Observation
from ugmm_ros.measurements import Floats
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, axis_variances, gaussian_bounds

RISK = 1e-3  # that a bound is exceeded
KNOWN_YAW_RAD = 0.4  # the widest sigma that still says something
YAW_INFLATION = 2.0  # of a member's variance, for what its model leaves out
# The same of the position: errors hide in it while no anchor is to spare, and fewer with each.
UNCHECKED, CHECKED = 2.0, 0.45
LAG_S, SMOOTHED_LAG_S = 0.05, 0.25  # by which UWB may trail the body, if nothing shows its clock
NEAR = 9.0  # hypotheses within this squared distance, in sigmas, are averaged
# The support, in nats: at the start, at most, and what each correlation length adds for each anchor
# to spare. Smooth motion and odometry count as part of one; unsound and moved anchors against.
FIRST_SUPPORT, MOST_SUPPORT, SUPPORT_GAIN = 3.0, 12.0, 0.5
SMOOTH, LED, UNSOUND_COST, MOVED, MOST_SPARE = 0.5, 0.7, 0.7, 0.5, 4.0
EARLY_M = 5.0  # of travel, within which the support is still that of a pose that was given
ELSEWHERE_M, REWIRED_M, LEAST_REACH_M = 1.0, 0.25, 4.0  # a leader that moves so far is new

Mixture = tuple[Floats, Floats, Floats]  # weights, offsets from the leader, and covariances


class Integrity(NamedTuple):
    """Of a keyframe's nine own variables, about the world's axes."""

    shift: Floats  # from the leader to the position that is published
    covariance: Floats
    beyond: Floats  # the squares of the two bounds, less those of the covariance's own
    bounds: Floats
    reach_m: float  # how far away the anchors are that are heard


class Monitor:
    """`support` is the evidence, in nats, against the hypothesis that no member is right. A place
    that fits once may be chance, or an image in the floor; it takes new errors to tell."""

    def __init__(self, models: Models, records: AnchorRecords) -> None:
        self._models, self._records, self.support, self.unexplained = models, records, 0.0, 1.0
        self.reach_m = 0.0  # how far away the anchors are that are heard
        self.proof = 0.0  # the support that was gained with the leader's wiring
        self.inflation = 1.0
        self.way_m = self.other_place_m = self.ambiguous_s = 0.0

    def begin(self, is_given: bool) -> None:
        self.support = MOST_SUPPORT * is_given

    def follow(self, members: Members, old: int, new: int, observed: Observation) -> None:
        """Count a keyframe's evidence. The leader's row was `old`, and is `new`."""
        wiring, models, position = members.wiring[new], self._models, members.position
        frame, self.way_m = observed.frame, self.way_m + observed.way_m
        apart = self.other_place_m - members.variances[new, TRANSLATION].max() ** 0.5
        self.ambiguous_s = (self.ambiguous_s + frame.dt) * (apart > ELSEWHERE_M)
        if len(frame.uwb):
            reach = float(length(observed.seen.point[0] - position[new]).mean())
            self.reach_m += (reach - self.reach_m) / (10 if self.reach_m else 1)
            unsound = self._records.lately_unsound()
            spare = len(unsound) - models.free.sum() - observed.seen.is_tdoa
            self.inflation = 1 + UNCHECKED * CHECKED ** max(spare - unsound.sum(), 0.0)
            spare += SMOOTH + LED * (frame.is_linked and USES[Source.ODOMETRY][members.mode[new]])
            spare -= (1 + UNSOUND_COST) * (unsound.sum() + MOVED * len(wiring.moved))
            gain = SUPPORT_GAIN * min(spare, MOST_SPARE) * min(observed.way_m / models.look_m, 1)
            self.support = min(max(self.support + gain, 0.0), MOST_SUPPORT)
            self.proof += max(gain, 0.0)
        is_rewired = members.wiring[old] != wiring
        if math.dist(*position[[old, new], :2]) > (REWIRED_M if is_rewired else ELSEWHERE_M):
            self.support *= 0.5 * (members.origin[old] != GIVEN or self.way_m > EARLY_M)
        self.proof *= not is_rewired

    def integrity(
        self, members: Members, weighed: Weighed, leader: int, faults: Alternatives
    ) -> Integrity:
        """Over the members, and the leader with each fault that no test has ruled out. The latter
        is solution separation, as in aviation's RAIM."""
        self.unexplained = 1 / (1 + math.exp(FIRST_SUPPORT + self.support))
        across, count = members.covariance[:, HEIGHT, OWN], len(members)
        offsets = members.offsets(leader) + across * weighed.pull[:, None]
        narrowed = (across * weighed.narrowing[:, None])[..., None] * across[:, None]
        covariances = members.covariance[:, OWN, OWN] - narrowed
        covariances[members.origin != GIVEN, YAW, YAW] *= YAW_INFLATION
        covariances[:, TRANSLATION, TRANSLATION] *= self.inflation
        covariances[:, TRANSLATION, TRANSLATION] += self.lags(members)

        shares = np.exp(weighed.ranks - np.logaddexp.reduce(weighed.ranks))
        self.other_place_m = float(length(offsets[shares > 10 * RISK, TRANSLATION]).max())
        chances = np.exp(faults.odds - np.logaddexp.reduce(faults.odds, initial=0.0))
        weights = np.concatenate([shares, chances * shares[leader]])
        weights[leader] *= 1 - chances.sum()
        rows = [*range(count), *[leader] * len(chances)]
        offsets, covariances = offsets[rows], covariances[rows]
        offsets[count:, TRANSLATION] += faults.shifts
        covariances[count:, TRANSLATION, TRANSLATION] += faults.added
        doubt = self.unexplained, self.reach_m
        return self.combined((weights, offsets, covariances), leader, doubt)

    def lags(self, members: Members) -> Floats:
        """What a delay that only odometry or flow would show adds to each position's covariance."""
        is_shown = USES[Source.ODOMETRY][members.mode] | (members.aids[:, 1] >= ON)
        lag = members.mean[:, VELOCITY] * ~is_shown[:, None]
        lag *= LAG_S + SMOOTHED_LAG_S * self._models.level.smoothness()
        return lag[:, None] * lag[..., None]

    def combined(self, mixture: Mixture, leader: int, doubt: tuple[float, float]) -> Integrity:
        """The moments and the bounds of a mixture. `doubt` is the chance that the body is
        anywhere else, and how far away the anchors are."""
        (weights, offsets, covariances), (unexplained, reach_m) = mixture, doubt
        away, own = offsets[:, TRANSLATION], covariances[:, TRANSLATION, TRANSLATION]
        variances = own.diagonal(0, 1, 2)
        distances = ((away - away[leader]) ** 2 / (variances + variances[leader])).sum(axis=1)
        shift = (near := weights * (distances < NEAR)) @ away / (near.sum() + 1e-300)
        away -= shift
        whole = (weights @ covariances.reshape(len(weights), -1)).reshape(covariances.shape[1:])
        whole += offsets.T * weights @ offsets
        anywhere = max(reach_m, LEAST_REACH_M) / 2 * self._models.free
        whole[TRANSLATION, TRANSLATION] += np.diag(unexplained * anywhere**2)
        whole[YAW, YAW] += unexplained * UNKNOWN_ANGLE_VARIANCE
        # A bound reaches as far into each hypothesis as leaves it its share of the `RISK`.
        risk = RISK / np.count_nonzero(weights > 10 * RISK)
        sigmas = np.sqrt(2 * np.log(np.where(weights > RISK, weights / risk, 1.0)))[:, None]
        reaches = np.sqrt(away**2 @ [[1, 0], [1, 0], [0, 1]]) + sigmas * axis_variances(own) ** 0.5
        bounds = math.sqrt(2 * math.log(max(unexplained / RISK, 1.0))) * anywhere[1:]
        gaussian = gaussian_bounds(whole[TRANSLATION, TRANSLATION])
        bounds = np.maximum(np.maximum(bounds, (reaches * (sigmas > 0)).max(axis=0)), gaussian)
        return Integrity(shift, whole, bounds**2 - gaussian**2, bounds, reach_m)
