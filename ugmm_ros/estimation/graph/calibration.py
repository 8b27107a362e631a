"""What all keyframes share, and what is believed about it together with one keyframe."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ugmm_ros.estimation.geometry import identity, inverse, length
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import (
    OWN,
    OWN_SIZE,
    ROTATION,
    SENSOR_TERMS,
    SHARED,
    TRANSLATION,
    PosePrior,
    States,
)
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.noise.bias_map import RANGE_SCALE, TAG_TERMS, BiasMap, diagonal_blocks

OPENING_LOOKS = 30.0
FADING_STEP = 1.1  # the evidence grows by this factor between one fading and the next


@dataclass(frozen=True, eq=False)
class Layout:
    """The calibration vector: sensor terms, each tag's delay and the tags' spread, then the weights
    of `bias_map` for the tag and the held anchors. Each is scaled by its prior spread, for good
    conditioning."""

    sigmas: Floats  # of the sensor terms and the tags' own
    bias_map: BiasMap  # its `mean` and `apart` keep what is known of anchors that are not held
    inertial: bool = False  # whether the motion's terms are an IMU's
    spokes: Floats | None = None  # x and y of several tags from their middle; each has a scale

    @property
    def first_weight(self) -> int:
        return len(self.sigmas)

    @cached_property
    def units(self) -> list[float]:
        """Of all terms but the anchors' weights."""
        return [*self.sigmas.tolist(), *self.bias_map.tag_amplitudes.tolist()]

    def columns(self, places: Ints) -> Ints:
        """Where all but the anchors' weights are, and the weights of these of the held anchors."""
        weights = self.first_weight + self.bias_map.columns(places)
        return np.concatenate([np.arange(self.first_weight), weights])

    def design(self, seen: Sightings, states: States, anchors: Ints | None = None) -> Floats:
        """The matrices that take the vector to the `SHARED` part of keyframes.

        Given some of the held `anchors`, they have only the `columns` of those.
        """
        anchors = self.bias_map.held if anchors is None else anchors
        world_R_body, first = states.rotation @ seen.frame_R_body, self.first_weight
        places = anchors.searchsorted(seen.anchor)
        bias = self.bias_map.design(states.position, world_R_body, seen.point, places, len(anchors))
        design = np.zeros((len(states), SENSOR_TERMS + bias.shape[1], first + bias.shape[2]))
        design[:, :SENSOR_TERMS, :SENSOR_TERMS] = (
            identity(SENSOR_TERMS) * self.sigmas[:SENSOR_TERMS]
        )
        bias[seen.a.min(axis=1, initial=0) >= 0, :, RANGE_SCALE] = 0.0  # TDOA has none
        design[:, SENSOR_TERMS:, first:] = bias
        if self.spokes is not None:
            away = (states.position[:, None] - seen.point) @ world_R_body
            spread = away[..., :2] / length(away)[..., None] * self.spokes[seen.tag]
            spread *= seen.lever[..., :2].any(axis=(1, 2), keepdims=True)  # if yaw is known
            own = np.concatenate([identity(len(self.spokes))[seen.tag], spread], axis=2)
            design[:, SENSOR_TERMS:, SENSOR_TERMS:first] = own * self.sigmas[SENSOR_TERMS:]
        return design


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over one keyframe's own variables, then the calibration vector."""

    state: States
    layout: Layout
    mean: Floats  # of the calibration
    covariance: Floats
    looks: float = 0.0  # the evidence that the calibration rests on, as a sum of `Sightings.looks`
    opening: Belief | None = None  # of the biases early on, while the start still told of them

    @classmethod
    def first(cls, sigmas: Floats, bias_map: BiasMap, inertial: bool) -> Belief:
        """Before any data, and with no pose yet."""
        mean = np.r_[0 * sigmas, bias_map.mean[bias_map.columns(bias_map.held)]]
        covariance, weights = np.eye(OWN_SIZE + len(mean)), OWN_SIZE + len(sigmas)
        covariance[weights:, weights:] = bias_map.covariance
        origin = States.at(np.eye(3), np.zeros(3))
        return cls(origin, Layout(sigmas, bias_map, inertial), mean, covariance)

    @cached_property
    def sensors(self) -> Floats:
        return self.layout.sigmas[:SENSOR_TERMS] * self.mean[:SENSOR_TERMS]

    @property
    def bias_map(self) -> BiasMap:
        known, first = self.layout.bias_map, self.layout.first_weight
        mean, weights = known.mean.copy(), slice(OWN_SIZE + first, None)
        mean[known.columns(known.held)] = self.mean[first:]
        return replace(known, mean=mean, covariance=self.covariance[weights, weights])

    def term(self, index: int) -> tuple[float, float]:
        """The value and the sigma of one of the sensors' or the tag's terms."""
        unit, row = self.layout.units[index], OWN_SIZE + index
        return unit * self.mean.item(index), unit * abs(self.covariance.item(row, row)) ** 0.5

    def tag_shifts(self) -> Floats | None:
        """How far from their lever arms several tags seem to be, in the body's axes."""
        if (spokes := self.layout.spokes) is None:
            return None
        scales = (self.layout.sigmas * self.mean[: self.layout.first_weight])[-2:]
        return np.column_stack([spokes * scales, np.zeros(len(spokes))])

    def at(self, prior: PosePrior) -> Belief:
        """The same calibration, with a pose that has nothing to do with it."""
        covariance = self.covariance.copy()
        covariance[OWN] = covariance[:, OWN] = 0.0
        covariance[OWN, OWN] = prior.covariance
        return replace(self, state=prior.state, covariance=covariance)

    def turned(self, rotation: Floats, tilt: float | None, yaw: float | None) -> Belief:
        """With another attitude, which has nothing to do with the rest. A sigma of None is kept."""
        state, size = replace(self.state, rotation=rotation[None]), len(self.covariance)
        change, up = np.eye(size), rotation[2]
        change[ROTATION] = 0.0
        change[TRANSLATION, TRANSLATION] = rotation.T @ self.state.rotation[0]
        covariance = change @ self.covariance @ change.T
        before = self.covariance[ROTATION, ROTATION]
        of_yaw = float(up @ before @ up)
        tilt = tilt or np.sqrt(abs(np.trace(before) - of_yaw) / 2) + 1e-3
        prior = PosePrior.around(state, 1.0, yaw or np.sqrt(of_yaw), tilt)
        covariance[ROTATION, ROTATION] = prior.covariance[ROTATION, ROTATION]
        return replace(self, state=state, covariance=covariance)

    def relearning(self, index: int, value: float, sigma: float) -> Belief:
        """With one of the sensors' or the tag's terms begun anew, if it is learned at all."""
        unit = self.layout.units[index]
        if not unit:
            return self
        mean, covariance, row = self.mean.copy(), self.covariance.copy(), OWN_SIZE + index
        covariance[row] = covariance[:, row] = 0.0
        mean[index], covariance[row, row] = value / unit, (sigma / unit) ** 2
        opening = self.opening and self.opening.relearning(index, value, sigma)
        return replace(self, mean=mean, covariance=covariance, opening=opening)

    def holding(self, anchors: Ints) -> Belief:
        """Over these anchors. What is known of one that leaves is put by for its return."""
        known, layout = self.bias_map, self.layout
        terms, first = len(known.amplitudes), OWN_SIZE + layout.first_weight + TAG_TERMS
        apart = known.all_apart().apart
        covariance = np.zeros((first + terms * len(anchors),) * 2)
        diagonal_blocks(covariance[first:, first:], terms)[:] = apart[anchors]
        before, after = np.nonzero(known.held[:, None] == anchors)
        old, new = (np.r_[OWN, OWN_SIZE + layout.columns(places)] for places in (before, after))
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]
        mean = np.r_[self.mean[: layout.first_weight], known.mean[known.columns(anchors)]]
        layout = replace(layout, bias_map=replace(known, held=anchors, apart=apart))
        return replace(self, layout=layout, mean=mean, covariance=covariance)

    def natural(self, anchors: Ints | None = None) -> tuple[Floats, Floats]:
        """The calibration's information matrix, and that times its mean; over some `anchors`."""
        held = self if anchors is None else self.holding(anchors)
        information = inverse(held.covariance[SHARED, SHARED])
        return information, information @ held.mean

    def within(self, memory: float) -> Belief:
        """This belief, unless it rests on over `memory` looks; or its opening is due to be kept.

        Lap after lap brings the same errors, so they must not count again and again. What the
        start taught is not met again, and so does not fade.
        """
        if self.opening is None:
            if not memory or self.looks < min(OPENING_LOOKS, memory):
                return self
            opening = Belief.first(self.layout.sigmas, self.bias_map, self.layout.inertial)
            return replace(self, opening=opening)
        if self.looks < FADING_STEP * memory:
            return self
        kept, (information, pull) = memory / self.looks, self.natural()
        lasting, lasting_pull = self.opening.natural(self.layout.bias_map.held)
        faded = inverse(kept * information + (1 - kept) * lasting)
        mean = faded @ (kept * pull + (1 - kept) * lasting_pull)
        follows = self.covariance[:, SHARED] @ information
        added = faded - self.covariance[SHARED, SHARED]
        covariance = self.covariance + follows @ added @ follows.T
        state = self.state.retracted((follows[OWN] @ (mean - self.mean))[None])
        covariance = (covariance + covariance.T) / 2
        return replace(self, state=state, mean=mean, covariance=covariance, looks=memory)
