"""A flat walk cannot tell an anchor from its mirror image: solves both, and keeps the doubt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import inverse
from ugmm_ros.measurements import Floats
from ugmm_ros.survey import search
from ugmm_ros.survey.frame import relative_covariance
from ugmm_ros.survey.graph import Fit, SurveyGraph, Values
from ugmm_ros.survey.result import SIGMAS_95
from ugmm_ros.survey.search import Sample

HOPELESS_NATS = 100.0  # with the track held, which overstates the evidence
DECISIVE_NATS = 10.0
MAX_SOLVED = 24  # further images are left open, unsolved
ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Rival:
    """Another place for some anchors, about as good as the one that was kept."""

    rows: list[int]
    shift: Floats  # of all the points

    @property
    def covariance(self) -> Floats:
        """Enough for the 95% ellipsoids to reach it."""
        return np.outer(self.shift, self.shift) / 4


def settle(graph: SurveyGraph, fit: Fit, sample: Sample, level: float) -> tuple[Fit, list[Rival]]:
    """The best fit among the mirror images, and the rivals that the data leave open."""
    rivals, margin = [], DECISIVE_NATS * graph.repeats
    spreads = relative_covariance(fit.values.points, graph.covariance(fit))
    precision = inverse(spreads + 1e-9 * np.eye(3))

    def weigh(start: Values, rows: list[int]) -> Fit:
        other = graph.solve(start, ITERATIONS, give_up_above=fit.cost + margin)
        shift = other.values.points - fit.values.points
        differs = np.einsum("ni,nij,nj->n", shift, precision, shift) > SIGMAS_95**2
        rows = [row for row in rows if differs[row]]
        if rows and abs(other.cost - fit.cost) < margin:
            rivals.append(Rival(rows, shift))
        return other if other.cost < fit.cost else fit

    for number, (row, image) in enumerate(_images(graph, fit.values.points, sample, level)):
        points = fit.values.points.copy()
        points[row] = image
        if number < MAX_SOLVED:
            fit = weigh(replace(fit.values, points=points), [row])
        else:
            rivals.append(Rival([row], points - fit.values.points))
    if not graph.prior.in_file.any():
        fit = weigh(_upside_down(fit.values), list(range(len(precision))))
    return fit, rivals


def _images(
    graph: SurveyGraph, points: Floats, sample: Sample, level: float
) -> list[tuple[int, Floats]]:
    """Anchors mirrored in the two thinnest directions of the walk that heard them, best first."""
    found = []
    for row in np.flatnonzero(sample.heard(len(points))).tolist():
        ranges = sample.as_ranges(row, points).thinned(2 * search.ANCHOR_ROWS)
        centre = np.average(ranges.tag, 0, ranges.looks)
        spokes = ranges.tag - centre
        normals = np.linalg.eigh(spokes.T * ranges.looks @ spokes)[1].T[:2]
        images = points[row] - 2 * (normals @ (points[row] - centre))[:, None] * normals
        places = np.vstack([points[row], images])
        cost = search.misfit(ranges.missed_from(places), ranges.looks, level) / graph.repeats
        worse = (cost - cost[0])[1:]
        # An anchor of the file is at its entry, unless the data say that it is not.
        doubt = graph.prior.cost_at(row, places)
        hopeful = (worse < HOPELESS_NATS) & (
            (doubt - doubt[0])[1:] + np.minimum(worse, 0) < DECISIVE_NATS
        )
        found += [(worse[side], row, images[side]) for side in np.flatnonzero(hopeful)]
    return [(row, image) for _, row, image in sorted(found, key=lambda each: each[0])]


def _upside_down(values: Values) -> Values:
    """All of it at once: a track whose ups and downs are only drift goes along."""
    flip, lift = np.array([1.0, 1.0, -1.0]), np.array([0, 0, 2 * values.states[0].position[0, 2]])
    states = [
        replace(each, position=each.position * flip + lift, velocity=each.velocity * flip)
        for each in values.states
    ]
    return replace(values, points=values.points * flip + lift, states=states)
