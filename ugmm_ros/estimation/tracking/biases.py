"""The members' share of the bias map: which anchors they hold, and how its prior and its evidence
change."""

import math
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import SENSOR_TERMS
from ugmm_ros.estimation.motion.sighter import LOOK_M
from ugmm_ros.estimation.tracking.members import CLOCK, RADIO, SCALE, YAW_DRIFT, Members
from ugmm_ros.estimation.tracking.update import first_regimes
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.noise.bias_map import RANGE_SCALE, TAG_TERMS
from ugmm_ros.settings import Settings

KEPT_KEYFRAMES = 8  # an anchor that none of these has heard may make room for a new one
FADING_STEP = 0.1  # the share by which the evidence grows between one fading and the next
ROOM_PLACES, MOST_ROOMS = 150, 20  # `bias.memory` holds for so many places, and grows with more
LOCAL, LOCAL_LOOKS = 1.0, 1.5  # in `bias.map_sigma`, and in correlation lengths
LEVEL_FACTOR, POWER, LEAST = 1.3, 1.5, 0.4  # how the expected spread follows the noise level
SPREAD_STEP, SPREADS_S = 1.15, 2.0  # a smaller change is not made; and the period
_FIRST = RADIO - SENSOR_TERMS  # from a column of a `Belief` to the members'
_SHARED = slice(SENSOR_TERMS, None)  # what a `Belief` has in common with the members


class Biases:
    def __init__(self, first: Belief, settings: Settings) -> None:
        known, self._settings = first.bias_map, settings
        local = LOCAL * settings.bias.map_sigma * bool(settings.noise.correlation_length)
        self._first = first.with_map(known.with_terms(len(known.amplitudes) + 1, local))
        self.layout = self._first.layout
        self._heard: dict[int, int] = {}
        self._keyframes, self._looks, self._learned = 0, 0.0, -math.inf
        self._places: set[tuple[float, float]] = set()

    @property
    def first_weight(self) -> int:
        """The members' column of the bias map's first."""
        return RADIO + self.layout.first_weight - SENSOR_TERMS

    @property
    def constants(self) -> Ints:
        """Their columns of the held anchors' constant biases."""
        known = self.layout.bias_map
        return self.first_weight + TAG_TERMS + len(known.amplitudes) * np.arange(len(known.held))

    def blank(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the covariance and the prior variances of a member that has seen nothing."""
        first = self._first.holding(self.layout.bias_map.held)
        prior, covariance = self._prior(), first.covariance[_SHARED, _SHARED]
        narrowed = np.sqrt(np.minimum(prior / covariance.diagonal(), 1.0))
        return first.mean[SENSOR_TERMS:], covariance * np.outer(narrowed, narrowed), prior

    def belief(self, members: Members, row: int) -> Belief:
        """One member's, with the sensor's terms as they were at first."""
        mean = np.r_[np.zeros(SENSOR_TERMS), members.mean[row, RADIO:]]
        covariance, own = np.eye(len(mean)), members.covariance[row, RADIO:, RADIO:]
        covariance[_SHARED, _SHARED] = (own + own.T) / 2
        return Belief(self.layout, mean, covariance)

    def lasting(self, members: Members, row: int) -> Belief:
        """The same without the local errors."""
        belief = self.belief(members, row)
        return belief.with_map(belief.bias_map.with_terms(len(self.layout.bias_map.amplitudes) - 1))

    def move_on(self, members: Members, way_m: float) -> None:
        """Each anchor's last term is its local error: a Gauss-Markov process along the way."""
        terms = len(self.layout.bias_map.amplitudes)
        local = slice(self.first_weight + TAG_TERMS + terms - 1, None, terms)
        kept = math.exp(-way_m / (LOCAL_LOOKS * self._settings.noise.correlation_length or 1.0))
        members.mean[:, local] *= kept
        members.covariance[:, local] *= kept
        members.covariance[:, :, local] *= kept
        members.variances[:, local] += (1 - kept**2) * members.prior[:, local]

    def hold(self, members: Members, leader: int, heard: list[int]) -> None:
        """Add the terms of these anchors. What the leader knows of one that leaves is put by."""
        held, self._keyframes = self.layout.bias_map.held, self._keyframes + 1
        self._heard |= dict.fromkeys(heard, self._keyframes)
        if set(heard).issubset(held.tolist()):
            return
        kept = KEPT_KEYFRAMES * len(held) / len(heard)
        self._heard = {a: k for a, k in self._heard.items() if self._keyframes - k <= kept}
        belief = self.belief(members, leader).holding(anchors := np.array(sorted(self._heard)))
        self.layout, (before, after) = belief.layout, np.nonzero(held[:, None] == anchors)
        old, new = (np.r_[:_FIRST, _FIRST + self.layout.columns(k)] for k in (before, after))
        mean, prior = np.pad(belief.mean, (_FIRST, 0)), np.pad(self._prior(), (RADIO, 0))
        covariance = np.pad(belief.covariance, (_FIRST, 0))
        covariance[new] = covariance[:, new] = 0.0
        fresh = mean, covariance, prior, np.tile(first_regimes(), (len(anchors), 1))
        mean, covariance, prior, regimes = (np.repeat(x[None], len(members), 0) for x in fresh)
        covariance[:, new[:, None], new] = members.covariance[:, old[:, None], old]
        mean[:, new], prior[:, new] = members.mean[:, old], members.prior[:, old]
        regimes[:, after] = members.regimes[:, before]
        vars(members).update(mean=mean, covariance=covariance, prior=prior, regimes=regimes)

    def fade(self, members: Members, leader: int, looks: float) -> None:
        """Lap after lap brings the same errors, so only `bias.memory` looks count. A new place has
        errors of its own."""
        size = 2 * (self._settings.noise.correlation_length or LOOK_M)
        if len(self._places) < MOST_ROOMS * ROOM_PLACES:
            self._places.add(tuple(members.position[leader, :2] // size))
        memory = self._settings.bias.memory * max(len(self._places) / ROOM_PLACES, 1.0)
        self._looks += looks
        if memory and self._looks > memory * (1 + FADING_STEP):
            terms = np.r_[SCALE, YAW_DRIFT, CLOCK, RADIO : members.mean.shape[1]]
            self._looks, block = memory, members.covariance[:, terms[:, None], terms]
            sigmas = np.sqrt(np.maximum(members.prior, members.variances)[:, terms, None] + 1e-30)
            left, axes = np.linalg.eigh(block / sigmas / sigmas.swapaxes(1, 2))
            axes *= sigmas  # a direction that a fault has left wider than its prior has no evidence
            evidence = axes * np.maximum(left - left**2, 0.0)[:, None] @ axes.swapaxes(1, 2)
            back = members.mean[:, terms, None] / sigmas**2  # the prior gains what the data lose
            members.move(-FADING_STEP * (members.covariance[:, :, terms] @ back)[..., 0])
            members.covariance[:, terms[:, None], terms] += FADING_STEP * evidence

    def learn_spreads(self, members: Members, leader: int, t: float, level: float) -> None:
        """Precise radios have small biases, and a map that is freer bends the track."""
        if t - self._learned < SPREADS_S or not self._settings.noise.learn_level:
            return
        known, self._learned = self.belief(members, leader).bias_map, t
        if known.spreads is None:
            return
        share = min(LEVEL_FACTOR * level / (self._settings.bias.map_sigma or level), 1.0)
        expected, most = max(share**POWER, LEAST), known.spreads * SPREAD_STEP**2
        spreads = np.minimum(known.fitting_spreads(expected, expected), most)
        if np.abs(np.log(spreads / known.spreads)).max() > np.log(SPREAD_STEP):
            before, bias_map = self._prior(), replace(self.layout.bias_map, spreads=spreads)
            self.layout = replace(self.layout, bias_map=bias_map)
            terms = np.arange(self.first_weight + RANGE_SCALE, members.mean.shape[1])
            prior, factors = members.prior[:, terms], (self._prior() / before)[terms - RADIO]
            members.take_prior(terms, np.where(prior > 2, prior, prior * factors))

    def _prior(self) -> Floats:
        known = self.layout.bias_map
        spreads = np.ones(len(known.mean)) if known.spreads is None else known.spreads
        return np.r_[np.ones(self.first_weight - RADIO), spreads[known.columns(known.held)] ** 2]
