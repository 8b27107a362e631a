"""The other poses that an examination has left alive, as a covariance that spans them."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.geometry import length, spanning
from ugmm_ros.estimation.rivals.examination import DECISIVE, LEAST_LOOKS, Explanation, Ranking
from ugmm_ros.estimation.rivals.explanations import BROKE
from ugmm_ros.estimation.rivals.site import Site
from ugmm_ros.measurements import Floats

REMOTE_RADII = 1.5


class Doubt:
    def __init__(self) -> None:
        self.covariance = np.zeros((3, 3))
        self.flat_site: Site | None = None  # the anchors in earshot, if they lie in a plane
        self.is_two_sided = False  # whether the side of that plane is unknown
        self.knows_side = self.knew_side = False  # now, and ever

    def clear(self) -> None:
        self.covariance = np.zeros((3, 3))

    def add(self, away: Floats) -> None:
        self.covariance = self.covariance + np.outer(away, away) / 3

    def settle_side(self) -> None:
        """Something other than an examination answers for it."""
        self.is_two_sided, self.knows_side, self.knew_side = False, True, True
        self.clear()

    def of_height(self, position: Floats, range_m: float, offset_m: float) -> Floats:
        """Among level anchors, an offset of all ranges passes for distance from their plane. A
        graph that is linearised at the wrong distance grows sure of it."""
        if self.flat_site is None:
            return np.zeros((3, 3))
        normal, height = self.flat_site.normal, abs(self.flat_site.height_of(position))
        farther = math.sqrt(height**2 + 2 * range_m * offset_m) - height
        return np.outer(normal, normal) * farther**2 / 4

    def span(
        self, ranking: Ranking, best: Explanation, blur: Floats, is_confirmed: bool, inertial: bool
    ) -> bool:
        """Span the poses beyond `blur` that are alive, and say whether there are any."""
        site, bar = ranking.site, best.evidence + (DECISIVE / 2 if is_confirmed else -DECISIVE)
        self.clear()
        for each in ranking.ranked:
            if not each.is_admissible and each.evidence < best.evidence + DECISIVE / 2:
                continue
            is_image = site.is_flat and best.is_at(site.mirrored(each.position), None, blur)
            if is_image and not each.fault:
                continue
            leads = each.fault not in ("", BROKE) and each.evidence > best.evidence
            if leads or (each.evidence > bar and not best.is_at(each.position, None, blur)):
                away = each.position - best.position
                if away @ np.linalg.solve(self.covariance + 1e-6 * np.eye(3), away) > 4:
                    self.add(away)
        alive = bool(self.covariance.any())
        self.flat_site = site if site.is_flat else None
        if site.is_flat and not (inertial and self.knows_side):
            self._span_mirror(ranking, best, blur)
        if not is_confirmed and (ranking.looks < LEAST_LOOKS or not site.is_flat):
            # Reflections put a robot that is on the floor far above the anchors.
            self.covariance[2, 2] += 4 * site.height_beyond(best.position) ** 2
        return alive

    def _span_mirror(self, ranking: Ranking, best: Explanation, blur: Floats) -> None:
        """The side of a flat site is known once the other is ruled out, and until the body comes
        so near the anchors' plane that it may have gone through unseen."""
        across = ranking.site.mirrored(best.position) - best.position
        is_near = best.is_at(best.position + across / 2, None, blur / 4)
        others = [
            each.evidence
            for each in ranking.ranked
            if (each.position - best.position) @ across > across @ across / 2
        ]
        ruled_out = max(others, default=-math.inf) < best.evidence - DECISIVE
        self.knows_side = not is_near and (self.knows_side or ruled_out)
        self.is_two_sided, self.knew_side = not self.knows_side, self.knew_side or self.knows_side
        if self.is_two_sided:  # near the plane, the distance from it is hardly known either
            normal = ranking.site.normal
            sigma = math.sqrt(normal @ best.covariance @ normal)
            self.add((math.hypot(*across) + 2 * sigma) * normal)


def of_remoteness(position: Floats, anchors: Floats) -> Floats | None:
    """Far outside the anchors TDOA tells only the direction, and an estimate runs ever further."""
    centre = anchors.mean(axis=0)
    away, reach = position - centre, REMOTE_RADII * length(anchors - centre).max()
    if (distance := math.hypot(*away)) < reach:
        return None
    return (1 - reach / distance) ** 2 * spanning(away)
