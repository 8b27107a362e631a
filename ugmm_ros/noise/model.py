"""What has been learned about a room: one mixture per anchor pair."""

from __future__ import annotations

from dataclasses import dataclass

from ugmm_ros.measurements import Anchors
from ugmm_ros.noise.mixture import Mixture


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Mixtures by `(id_a, id_b)` with `id_a < id_b`; `id_a` is `NO_ANCHOR` for two-way ranges."""

    anchors: Anchors
    mixtures: dict[tuple[int, int], Mixture]
    samples: dict[tuple[int, int], int]
