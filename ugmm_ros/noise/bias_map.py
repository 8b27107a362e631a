"""Each anchor's bias as a smooth function of place."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.settings.estimator import BiasSettings

RANGE_OFFSET_SIGMA_M = 0.3  # the tag's own antenna delay, which TDOA cancels
TAG_TERMS = 4
ROOM_CHANGE = 0.5  # share of the prior variance that returns: the next flight takes other paths


@dataclass(frozen=True, eq=False)
class BiasMap:
    """A low-rank Gaussian process: cosine waves over the anchors' box, with Gaussian weights.

    The weights are the tag's own four (its delay, and where in the body its antenna seems to be),
    then each anchor's terms in turn. They are scaled so that their prior is a standard normal;
    `mean` and `covariance` are what is known now.
    """

    anchors: Anchors
    wave_vectors: Floats  # (terms, 3), in rad/m
    amplitudes: Floats  # (terms,), in m
    tag_amplitudes: Floats  # (TAG_TERMS,), in m
    mean: Floats
    covariance: Floats

    @classmethod
    def unknown(cls, anchors: Anchors, settings: BiasSettings) -> BiasMap:
        """The prior: the longest waves that fit the box, the shorter ones weaker."""
        extent = np.maximum(np.ptp(anchors.positions[~anchors.strays()], axis=0), 0.01)
        waves = np.array(list(itertools.product(range(12), repeat=3))) * np.pi / extent
        terms = max(1, settings.map_terms // len(anchors)) if settings.map_sigma else 1
        waves = waves[np.argsort((waves**2).sum(axis=1), kind="stable")[:terms]]
        squares = (waves[1:] ** 2).sum(axis=1)
        power = np.exp(-squares / squares.max(initial=1e-9))
        power *= 2.0 ** (waves[1:] > 0).sum(axis=1) / power.sum()
        amplitudes = np.r_[settings.offset_sigma, settings.map_sigma * np.sqrt(power)]
        delay = RANGE_OFFSET_SIGMA_M if settings.offset_sigma else 0.0
        tag = np.array([delay, *[settings.tag_sigma] * 3])
        size = TAG_TERMS + len(anchors) * len(waves)
        return cls(anchors, waves, amplitudes, tag, np.zeros(size), np.eye(size))

    def design(self, positions: Floats, world_R_body: Floats) -> Floats:
        """(n, anchors, weights): times the weights, each anchor's bias at each pose."""
        n, points = len(positions), self.anchors.positions
        phases = (positions - points.min(axis=0))[:, None] * self.wave_vectors
        terms = np.cos(phases).prod(axis=2) * self.amplitudes
        away = positions[:, None] - points
        away /= np.sqrt((away * away).sum(axis=2, keepdims=True) + 1e-9)
        design = np.empty((n, len(points), len(self.mean)))
        design[..., 0] = self.tag_amplitudes[0]
        design[..., 1:TAG_TERMS] = away @ world_R_body * self.tag_amplitudes[1:]
        own_terms = np.eye(len(points))[:, :, None] * terms[:, None, None]
        design[..., TAG_TERMS:] = own_terms.reshape(n, len(points), -1)
        return design

    def aged(self) -> BiasMap:
        """This map as the next flight should trust it."""
        identity = np.eye(len(self.mean))
        return replace(
            self, covariance=(1 - ROOM_CHANGE) * self.covariance + ROOM_CHANGE * identity
        )
