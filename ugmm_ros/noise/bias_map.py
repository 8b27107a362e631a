"""Each anchor's bias as a smooth function of place."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.settings.estimator import BiasSettings

RANGE_OFFSET_SIGMA_M = 0.3  # the tag's own antenna delay, which TDOA cancels
ROOM_CHANGE = 0.1  # share of the prior variance that returns between two flights


@dataclass(frozen=True, eq=False)
class BiasMap:
    """A low-rank Gaussian process: cosine waves over the anchors' box, with Gaussian weights.

    The weights are one offset common to all anchors, then each anchor's terms in turn. They are
    scaled so that their prior is a standard normal; `mean` and `covariance` are what is known now.
    """

    corner: Floats  # (3,)
    wave_vectors: Floats  # (terms, 3), in rad/m
    amplitudes: Floats  # (terms,), in m
    common_amplitude: float
    mean: Floats
    covariance: Floats

    @classmethod
    def unknown(cls, anchors: Anchors, settings: BiasSettings) -> BiasMap:
        """The prior: the longest waves that fit the box, the shorter ones weaker."""
        extent = np.maximum(np.ptp(anchors.positions, axis=0), 0.01)
        waves = np.array(list(itertools.product(range(12), repeat=3))) * np.pi / extent
        terms = max(1, settings.map_terms // len(anchors)) if settings.map_sigma else 1
        waves = waves[np.argsort((waves**2).sum(axis=1), kind="stable")[:terms]]
        squares = (waves[1:] ** 2).sum(axis=1)
        power = np.exp(-squares / squares.max(initial=1e-9))
        power *= 2.0 ** (waves[1:] > 0).sum(axis=1) / power.sum()
        amplitudes = np.r_[settings.offset_sigma, settings.map_sigma * np.sqrt(power)]
        common = RANGE_OFFSET_SIGMA_M if settings.offset_sigma else 0.0
        size = 1 + len(anchors) * len(waves)
        corner = anchors.positions.min(axis=0)
        return cls(corner, waves, amplitudes, common, np.zeros(size), np.eye(size))

    def design(self, positions: Floats) -> Floats:
        """(n, anchors, weights): times the weights, each anchor's bias at each position."""
        phases = (positions - self.corner)[:, None] * self.wave_vectors
        terms = np.cos(phases).prod(axis=2) * self.amplitudes
        count = (len(self.mean) - 1) // len(self.amplitudes)
        design = np.empty((len(positions), count, len(self.mean)))
        design[..., 0] = self.common_amplitude
        own_terms = np.eye(count)[:, :, None] * terms[:, None, None]
        design[..., 1:] = own_terms.reshape(len(positions), count, -1)
        return design

    def aged(self) -> BiasMap:
        """This map as the next flight should trust it."""
        identity = np.eye(len(self.mean))
        return replace(
            self, covariance=(1 - ROOM_CHANGE) * self.covariance + ROOM_CHANGE * identity
        )
