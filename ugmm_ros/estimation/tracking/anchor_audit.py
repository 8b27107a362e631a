"""Names the anchors that disagree with the others wherever the robot goes."""

from __future__ import annotations

import numpy as np

from ugmm_ros.estimation.graph.uwb_factor import Linearization, Sightings
from ugmm_ros.measurements import Anchors

MOVED = "moved"  # starts the key of that warning
MEMORY = 400.0  # in independent looks at the anchors
MIN_LOOKS = 25.0


class AnchorAudit:
    def __init__(self, anchors: Anchors, tolerance: float) -> None:
        self._ids = anchors.ids
        self._tolerance = tolerance
        self._looks = 0.0
        self._pairs = np.zeros((3, len(anchors)))  # weight, agreeing weight, weighted error
        self._all = np.zeros(2)
        self.warnings: dict[str, str] = {}

    def add(self, seen: Sightings, fitted: Linearization) -> None:
        present = seen.weight > 0
        if not present.any():
            return
        weight = present * seen.novelty
        agreeing = weight * (np.abs(fitted.error) < self._tolerance)
        involved = np.abs(fitted.incidence)
        kept = np.exp(-seen.novelty.sum() / MEMORY)
        self._looks += seen.novelty.sum()
        self._all = kept * self._all + [weight.sum(), agreeing.sum()]
        self._pairs = kept * self._pairs + [
            np.tensordot(weight, involved),
            np.tensordot(agreeing, involved),
            np.tensordot(weight * np.minimum(np.abs(fitted.error), 100.0), involved),
        ]
        self.warnings = self._judge()

    def _judge(self) -> dict[str, str]:
        found = {}
        weight, agreeing, error = self._pairs
        own = agreeing / np.maximum(weight, 1e-9)
        others = (self._all[1] - agreeing) / np.maximum(self._all[0] - weight, 1e-9)
        suspect = (weight > 0.02 * self._all[0]) & (others > 0.4) & (own < 0.3 * others)
        if self._looks >= MIN_LOOKS and suspect.any():
            # Its neighbours share its pairs, so only the worst is named.
            row = int(np.where(suspect, own, np.inf).argmin())
            found[f"{MOVED} {self._ids[row]}"] = (
                f"anchor {self._ids[row]} is off by about {error[row] / weight[row]:.1f} m nearly "
                "everywhere: it was moved or mistyped, or is always blocked; survey it again"
            )
        return found
