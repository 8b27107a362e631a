"""What has been learned about a room."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.noise.mixture import Mixture

SAME_PLACE_M = 0.05  # two surveys of one anchor differ by less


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

    def require_anchors(self, anchors: Anchors) -> None:
        """Raise an `InputError` with the reason, unless this was learned with these anchors."""
        cure = "learn a new model for these anchors"
        if not np.array_equal(self.anchors.ids, anchors.ids):
            raise InputError(
                f"the noise model was learned with anchors {self.anchors.ids.tolist()}, "
                f"not {anchors.ids.tolist()}; {cure}"
            )
        moved = np.linalg.norm(self.anchors.positions - anchors.positions, axis=1)
        if moved.max() > SAME_PLACE_M:
            raise InputError(
                f"anchor {anchors.ids[moved.argmax()]} is {moved.max():.2f} m from where it was "
                f"when the noise model was learned; {cure}"
            )

    def total_std(self, pair: tuple[int, int]) -> float:
        """The spread of a pair's noise and its anchors' delays together, in metres."""
        parts = [self.mixtures[pair], *(self.delays[i] for i in pair if i in self.delays)]
        return math.hypot(*(part.std for part in parts))
