"""What has been learned about a room."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats, Ints
from ugmm_ros.noise.bias_map import TAG_TERMS, BiasMap
from ugmm_ros.noise.mixture import Mixture

SAME_PLACE_M = 0.05  # two surveys of one anchor differ by less
SAME_PATHS_M = 0.3  # an anchor that has moved by less meets the same obstacles
_MOST_NAMED = 12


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

    def for_anchors(self, anchors: Anchors) -> NoiseModel:
        """What still holds among these anchors. A model of another site raises an `InputError`.

        The mixtures, the delays and the waves of the bias map belong to a place: an anchor keeps
        them if it has hardly moved, and a new id inherits them from the one that it replaces. Its
        constant bias belongs to the device too. The tag's terms always hold.
        """
        rows, moved = self._places(anchors)
        kept = rows >= 0
        if kept.sum() < min(2, len(anchors), len(self.anchors)):
            raise InputError(
                f"the noise model was learned with anchors elsewhere, since {kept.sum()} of these "
                f"{len(anchors)} are within {SAME_PATHS_M} m of its own; learn a new model"
            )
        old_ids = self.anchors.ids[rows[kept]].tolist()
        new_id = dict(zip(old_ids, anchors.ids[kept].tolist(), strict=True))
        new_id[NO_ANCHOR] = NO_ANCHOR
        mixtures, samples = {}, {}
        for (a, b), mixture in self.mixtures.items():
            if a in new_id and b in new_id:
                pair = min(new_id[a], new_id[b]), max(new_id[a], new_id[b])
                is_reversed = new_id[a] > new_id[b]
                mixtures[pair] = replace(mixture, means=-mixture.means) if is_reversed else mixture
                samples[pair] = self.samples.get((a, b), 0)
        delays = {new_id[old]: delay for old, delay in self.delays.items() if old in new_id}
        bias_map = self.bias_map and _carried(self.bias_map, anchors, rows, moved)
        return NoiseModel(anchors, mixtures, samples, delays, bias_map)

    def changes(self, anchors: Anchors) -> list[str]:
        """What `for_anchors` cannot keep whole, in words."""
        rows, moved = self._places(anchors)
        is_known = np.isin(anchors.ids, self.anchors.ids)
        kinds = {
            "new, and start with nothing learned": (rows < 0) & ~is_known,
            "in another place, and start with nothing learned": (rows < 0) & is_known,
            "in the place of others, and keep what was learned there": (rows >= 0) & ~is_known,
            "slightly moved, and keep part of their biases": is_known & (rows >= 0) & (moved > 0),
        }
        named = {kind: anchors.ids[which].tolist() for kind, which in kinds.items() if which.any()}
        return [
            f"the anchors {ids[:_MOST_NAMED]}{' and more' * (len(ids) > _MOST_NAMED)} are {kind}"
            for kind, ids in named.items()
        ]

    def _places(self, anchors: Anchors) -> tuple[Ints, Floats]:
        """Of each: the row of the anchor whose place it has, or -1, and how far it is from that."""
        old, rows = self.anchors, self.anchors.index(anchors.ids)
        gone = np.flatnonzero(anchors.index(old.ids) < 0).tolist()
        for row in np.flatnonzero(rows < 0) if gone else ():
            apart = np.linalg.norm(old.positions[gone] - anchors.positions[row], axis=1)
            if apart.min(initial=np.inf) <= SAME_PATHS_M:
                rows[row] = gone.pop(int(apart.argmin()))
        moved = np.linalg.norm(old.positions[rows] - anchors.positions, axis=1)
        return np.where(moved <= SAME_PATHS_M, rows, -1), moved * (moved > SAME_PLACE_M)

    def total_std(self, pair: tuple[int, int]) -> float:
        """The spread of a pair's noise and its anchors' delays together, in metres."""
        parts = [self.mixtures[pair], *(self.delays[i] for i in pair if i in self.delays)]
        return math.hypot(*(part.std for part in parts))


def _carried(known: BiasMap, anchors: Anchors, rows: Ints, moved: Floats) -> BiasMap:
    """Each weight takes one step of a Gauss-Markov process towards its prior, a standard normal.

    The step is such that an anchor's bias changes by about as much as the anchor has moved.
    """
    terms, size = len(known.amplitudes), max(float(np.linalg.norm(known.amplitudes)), 1e-9)
    own = np.where(rows >= 0, np.exp(-((moved / size) ** 2) / 2), 0.0)[:, None] * np.ones(terms)
    own[known.anchors.ids[rows] != anchors.ids, 0] = 0.0
    correlation, columns = (
        np.r_[np.ones(TAG_TERMS), own.ravel()],
        known.columns(np.maximum(rows, 0)),
    )

    def stepped(covariance: Floats, by: Floats) -> Floats:
        renewed = np.eye(by.shape[-1]) * (1 - by[..., None] ** 2)
        return by[..., None] * covariance * by[..., None, :] + renewed

    held = np.flatnonzero(np.isin(rows, known.held))
    joint = known.columns(np.searchsorted(known.held, rows[held]))
    spreads = known.spreads
    return replace(
        known,
        anchors=anchors,
        mean=correlation * known.mean[columns],
        held=held,
        covariance=stepped(
            known.covariance[np.ix_(joint, joint)], correlation[known.columns(held)]
        ),
        apart=stepped(known.apart[rows], own),
        spreads=None if spreads is None else np.where(correlation < 1, 1.0, spreads[columns]),
    )
