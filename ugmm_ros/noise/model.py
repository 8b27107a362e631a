"""What has been learned about a room."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.noise.mixture import Mixture


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A measurement's error is its anchors' biases, plus their delays, plus its pair's noise.

    `mixtures` and `samples` go by `(id_a, id_b)` with `id_a < id_b`; `id_a` is `NO_ANCHOR` for
    two-way ranges. `delays` goes by anchor id, and is empty where delays are switched off.
    """

    anchors: Anchors
    mixtures: dict[tuple[int, int], Mixture]
    samples: dict[tuple[int, int], int]
    delays: dict[int, Mixture] = field(default_factory=dict)
    bias_map: BiasMap | None = None

    def total_std(self, pair: tuple[int, int]) -> float:
        """The spread of a pair's noise and its anchors' delays together, in metres."""
        parts = [self.mixtures[pair], *(self.delays[i] for i in pair if i in self.delays)]
        return math.hypot(*(part.std for part in parts))
