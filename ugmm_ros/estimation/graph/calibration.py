"""The calibration that all keyframes share, and what is believed about it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ugmm_ros.estimation.geometry import identity, length
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, States
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.noise.bias_map import RANGE_SCALE, TAG_TERMS, BiasMap, diagonal_blocks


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

    def columns(self, places: Ints) -> Ints:
        """Where all but the anchors' weights are, and the weights of these of the held anchors."""
        weights = self.first_weight + self.bias_map.columns(places)
        return np.concatenate([np.arange(self.first_weight), weights])

    def design(self, seen: Sightings, states: States, anchors: Ints | None = None) -> Floats:
        """The matrices that take the vector to the `SHARED` part of keyframes.

        Given some of the held `anchors`, they have only the `columns` of those.
        """
        world_R_body = states.rotation @ seen.frame_R_body
        of_paths = self.of_paths(seen, states.position, world_R_body, seen.point, anchors)
        design = np.zeros((len(states), *np.add(SENSOR_TERMS, of_paths.shape[1:])))
        design[:, :SENSOR_TERMS, :SENSOR_TERMS] = np.diag(self.sigmas[:SENSOR_TERMS])
        design[:, SENSOR_TERMS:, SENSOR_TERMS:] = of_paths
        return design

    def of_paths(
        self,
        seen: Sightings,
        position: Floats,
        world_R_body: Floats,
        points: Floats,
        anchors: Ints | None = None,
    ) -> Floats:
        """The part of `design` that takes the vector, from the tags' terms on, to the biases."""
        anchors = self.bias_map.held if anchors is None else anchors
        places = anchors.searchsorted(seen.anchor)
        bias = self.bias_map.design(position, world_R_body, points, places, len(anchors))
        bias[..., RANGE_SCALE] *= seen.a.min(axis=1, initial=0, keepdims=True) < 0  # not in TDOA
        if self.spokes is None:
            return bias
        away = (position[:, None] - points) @ world_R_body
        spread = away[..., :2] / length(away)[..., None] * self.spokes[seen.tag]
        spread *= seen.lever[..., :2].any(axis=(1, 2), keepdims=True)  # if yaw is known
        delays = identity(len(self.spokes))[np.broadcast_to(seen.tag, spread.shape[:2])]
        own = np.concatenate([delays, spread], axis=2) * self.sigmas[SENSOR_TERMS:]
        return np.concatenate([own, bias], axis=2)


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the calibration vector."""

    layout: Layout
    mean: Floats  # of the calibration
    covariance: Floats

    @classmethod
    def first(cls, sigmas: Floats, bias_map: BiasMap, inertial: bool) -> Belief:
        """Before any data."""
        mean = np.r_[0 * sigmas, bias_map.mean[bias_map.columns(bias_map.held)]]
        covariance, weights = np.eye(len(mean)), len(sigmas)
        covariance[weights:, weights:] = bias_map.covariance
        return cls(Layout(sigmas, bias_map, inertial), mean, covariance)

    @cached_property
    def sensors(self) -> Floats:
        return self.layout.sigmas[:SENSOR_TERMS] * self.mean[:SENSOR_TERMS]

    @property
    def bias_map(self) -> BiasMap:
        known, first = self.layout.bias_map, self.layout.first_weight
        mean = known.mean.copy()
        mean[known.columns(known.held)] = self.mean[first:]
        return replace(known, mean=mean, covariance=self.covariance[first:, first:])

    def combination(self, terms: list[int], factors: list[float]) -> tuple[float, float]:
        """The value and the sigma of a sum of the tag's terms."""
        rows = self.layout.first_weight + np.array(terms)
        units = self.layout.bias_map.tag_amplitudes[terms] * factors
        variance = units @ self.covariance[np.ix_(rows, rows)] @ units
        return float(units @ self.mean[rows]), abs(variance) ** 0.5

    def with_map(self, bias_map: BiasMap) -> Belief:
        """With these weights, which have nothing to do with the terms before them."""
        first, new = self.layout.first_weight, Belief.first(self.layout.sigmas, bias_map, False)
        new.mean[:first] = self.mean[:first]
        new.covariance[:first, :first] = self.covariance[:first, :first]
        return replace(new, layout=replace(self.layout, bias_map=bias_map))

    def holding(self, anchors: Ints) -> Belief:
        """Over these anchors. What is known of one that leaves is put by for its return."""
        known, layout = self.bias_map, self.layout
        terms, first = len(known.amplitudes), layout.first_weight + TAG_TERMS
        apart = known.all_apart().apart
        covariance = np.zeros((first + terms * len(anchors),) * 2)
        diagonal_blocks(covariance[first:, first:], terms)[:] = apart[anchors]
        before, after = np.nonzero(known.held[:, None] == anchors)
        old, new = layout.columns(before), layout.columns(after)
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]
        mean = np.r_[self.mean[: layout.first_weight], known.mean[known.columns(anchors)]]
        layout = replace(layout, bias_map=replace(known, held=anchors, apart=apart))
        return replace(self, layout=layout, mean=mean, covariance=covariance)
