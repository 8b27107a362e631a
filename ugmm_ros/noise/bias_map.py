"""Each anchor's bias as a smooth function of place."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.measurements import Anchors, Floats, Ints, Uwb
from ugmm_ros.settings.estimator import BiasSettings

RANGE_OFFSET, ANTENNA, RANGE_SCALE, TAG_TERMS = 0, slice(1, 4), 4, 5
RANGE_OFFSET_SIGMA_M = 0.5  # the tag's own antenna delay, which TDOA cancels
RANGE_SCALE_SIGMA = 0.04
NEIGHBOURS = 8  # anchors whose box sets the wavelengths: on a large site, one cell of it
EARSHOT = 12  # anchors among which `bias.map_terms` is shared, at most
SPREAD_DEGREES = 3.0  # what the first guess at an anchor's spread is worth
ROOM_CHANGE = 0.5  # share of the prior variance that returns: the next flight takes other paths


@dataclass(frozen=True, eq=False)
class BiasMap:
    """A low-rank Gaussian process: cosine waves along the site's own axes, with Gaussian weights.

    The weights are the tag's five (range offset, where in the body its antenna seems to be, range
    scale), then each anchor's terms in turn. They are scaled so that their prior is a standard
    normal. `covariance` joins the tag's with those of the `held` anchors; each other anchor has
    its own in `apart`. While a run learns how large each anchor's biases are, `spreads` narrow
    their prior.
    """

    anchors: Anchors
    yaw: float  # of the waves' axes
    origin: Floats  # where every wave has a crest
    wave_vectors: Floats  # (terms, 3), in rad/m
    amplitudes: Floats  # (terms,), in m
    tag_amplitudes: Floats  # (TAG_TERMS,)
    mean: Floats
    held: Ints  # rows of `anchors`, rising
    covariance: Floats
    apart: Floats  # (anchors, terms, terms)
    spreads: Floats | None = None  # as `mean`; None where the prior is an earlier run's

    @classmethod
    def unknown(cls, anchors: Anchors, settings: BiasSettings) -> BiasMap:
        """The prior: the longest waves that fit the box, the shorter ones weaker."""
        yaw, centre, extent = _box(anchors.positions[~anchors.strays()])
        waves = np.array(list(itertools.product(range(12), repeat=3))) * np.pi / extent
        terms = max(1, settings.map_terms // min(len(anchors), EARSHOT) * bool(settings.map_sigma))
        squares = (waves**2).sum(axis=1)
        order = np.argsort(squares, kind="stable")
        # Of waves that are equally long, all or none: no axis comes first.
        order = order[: max(np.count_nonzero(squares < (1 - 1e-6) * squares[order[terms]]), 1)]
        waves, squares = waves[order], squares[order[1:]]
        power = np.exp(-squares / squares.max(initial=1e-9))
        power *= 2.0 ** (waves[1:] > 0).sum(axis=1) / power.sum()
        amplitudes = np.r_[settings.offset_sigma, settings.map_sigma * np.sqrt(power)]
        tag = np.array([RANGE_OFFSET_SIGMA_M, 0, 0, 0, RANGE_SCALE_SIGMA])
        tag *= bool(settings.offset_sigma)
        tag[ANTENNA] = settings.tag_sigma
        return cls(
            anchors,
            yaw,
            centre - _axes(yaw) @ extent / 2,
            waves,
            amplitudes,
            tag,
            np.zeros(TAG_TERMS + len(anchors) * len(waves)),
            np.empty(0, np.int64),
            np.eye(TAG_TERMS),
            np.tile(np.eye(len(waves)), (len(anchors), 1, 1)),
            np.ones(TAG_TERMS + len(anchors) * len(waves)),
        )

    def fitting_spreads(self, expected: float, of_waves: float) -> Floats:
        """MacKay's update of the `spreads`, up to 1: one for the range scale, and two for each held
        anchor: its constant bias, and its waves. Without evidence they are as given."""
        assert self.spreads is not None
        spreads, held, terms = self.spreads.copy(), self.columns(self.held), len(self.amplitudes)
        is_wave = np.r_[np.zeros(TAG_TERMS), np.tile(np.arange(terms), len(self.held))] > 0
        starts = ~is_wave | ~np.roll(is_wave, 1)
        group, first = starts.cumsum() - 1, np.where(is_wave[starts], of_waves, expected)
        freedom = np.maximum(1 - self.covariance.diagonal() / spreads[held] ** 2, 0.0)
        squares = np.bincount(group, self.mean[held] ** 2) + SPREAD_DEGREES * first**2
        variances = np.minimum(squares / (np.bincount(group, freedom) + SPREAD_DEGREES), 1.0)
        spreads[held[RANGE_SCALE:]] = np.sqrt(variances)[group[RANGE_SCALE:]]
        return spreads

    def columns(self, rows: Ints) -> Ints:
        """Where in `mean` the tag's weights and those of these anchors are."""
        terms = len(self.amplitudes)
        own = TAG_TERMS + rows[:, None] * terms + np.arange(terms)
        return np.concatenate([np.arange(TAG_TERMS), own.ravel()])

    def calibrated(self, uwb: Uwb) -> Uwb:
        """With the offset and the scale error taken out of its ranges."""
        tag = self.mean[:TAG_TERMS] * self.tag_amplitudes
        ranges = (uwb.value - tag[RANGE_OFFSET]) / (1 + tag[RANGE_SCALE])
        return uwb.with_columns(value=np.where(uwb.id_a < 0, ranges, uwb.value))

    def design(
        self, positions: Floats, world_R_body: Floats, points: Floats, places: Ints, count: int
    ) -> Floats:
        """(n, paths, weights): times `mean[columns(rows)]`, the bias of each path at each pose.

        A path's anchor lies at `points`, and is number `places` among those `count` rows.
        """
        phases = ((positions - self.origin) @ _axes(self.yaw))[:, None] * self.wave_vectors
        terms = np.cos(phases).prod(axis=2) * self.amplitudes
        away = positions[:, None] - points
        distance = np.sqrt((away * away).sum(axis=2) + 1e-9)
        design = np.empty((*distance.shape, TAG_TERMS + count * terms.shape[1]))
        design[..., RANGE_OFFSET], design[..., RANGE_SCALE] = 1.0, distance
        design[..., ANTENNA] = away @ world_R_body / distance[..., None]
        design[..., :TAG_TERMS] *= self.tag_amplitudes
        own = (places[..., None] == np.arange(count))[..., None] * terms[:, None, None]
        design[..., TAG_TERMS:] = own.reshape(design[..., TAG_TERMS:].shape)
        return design

    def with_terms(self, count: int, amplitude: float = 0.0) -> BiasMap:
        """With only the first so many terms for each anchor, or with more: those are constants of
        this `amplitude`, of which nothing is known."""
        old, rows = len(self.amplitudes), np.arange(len(self.anchors))
        kept, added = min(old, count), max(count - old, 0)

        def common(terms: int, anchors: int) -> Ints:
            own = TAG_TERMS + rows[:anchors, None] * terms + np.arange(kept)
            return np.concatenate([np.arange(TAG_TERMS), own.ravel()])

        def resized(values: Floats, blank: float) -> Floats:
            result = np.full(TAG_TERMS + count * len(rows), blank)
            result[common(count, len(rows))] = values[common(old, len(rows))]
            return result

        covariance = np.eye(TAG_TERMS + count * len(self.held))
        after, before = (np.ix_(*[common(terms, len(self.held))] * 2) for terms in (count, old))
        covariance[after], apart = (
            self.covariance[before],
            np.tile(np.eye(count), (len(rows), 1, 1)),
        )
        apart[:, :kept, :kept] = self.apart[:, :kept, :kept]
        return replace(
            self,
            wave_vectors=np.vstack([self.wave_vectors[:kept], np.zeros((added, 3))]),
            amplitudes=np.r_[self.amplitudes[:kept], [amplitude] * added],
            mean=resized(self.mean, 0.0),
            covariance=covariance,
            apart=apart,
            spreads=None if self.spreads is None else resized(self.spreads, 1.0),
        )

    def all_apart(self) -> BiasMap:
        """With no anchor held, so each has its covariance on its own."""
        apart, tag, rest = self.apart.copy(), slice(TAG_TERMS), slice(TAG_TERMS, None)
        apart[self.held] = diagonal_blocks(self.covariance[rest, rest], len(self.amplitudes))
        return replace(self, held=self.held[:0], covariance=self.covariance[tag, tag], apart=apart)

    def aged(self) -> BiasMap:
        """This map as the next flight should trust it. An anchor's waves may change by as much as
        they seem to be large."""
        variances, terms = self.all_apart().apart.diagonal(0, 1, 2), len(self.amplitudes)
        squares = self.mean[TAG_TERMS:].reshape(-1, terms) ** 2 + variances
        of_waves = np.minimum(squares[:, 1:].sum(axis=1, keepdims=True) / max(terms - 1, 1), 1.0)
        prior: Floats = np.where(np.arange(terms), of_waves, 1.0)
        joint = np.diag(np.r_[np.ones(TAG_TERMS), prior[self.held].ravel()])
        covariance = self.covariance + ROOM_CHANGE * (joint - self.covariance)
        apart = self.apart + ROOM_CHANGE * (prior[:, None] * np.eye(terms) - self.apart)
        return replace(self, covariance=covariance, apart=apart, spreads=None)


def diagonal_blocks(matrix: Floats, size: int) -> Floats:
    """A writable view of the blocks on a matrix's diagonal."""
    count = len(matrix) // size
    return np.einsum("aiaj->aij", matrix.reshape(count, size, count, size))


def _axes(yaw: float) -> Floats:
    c, s = math.cos(yaw), math.sin(yaw)
    return np.array([[c, -s, 0.0], [s, c, 0.0], [0.0, 0.0, 1.0]])


def _box(points: Floats) -> tuple[float, Floats, Floats]:
    """Yaw, centre and extent of the smallest upright box around the site's middle anchors."""
    apart = np.linalg.norm(points - points.mean(axis=0), axis=1)
    points = points[apart <= np.sort(apart)[:NEIGHBOURS][-1] + 1e-6]
    plan = points[:, :2] @ [1, 1j]
    yaws = np.angle(plan[:NEIGHBOURS, None] - plan).ravel() % (np.pi / 2)
    turned = plan * np.exp(-1j * yaws[:, None])
    yaw = float(yaws[(np.ptp(turned.real, axis=1) + np.ptp(turned.imag, axis=1)).argmin()])
    local = points @ _axes(yaw)
    extent = np.ptp(local, axis=0)
    centre = _axes(yaw) @ (local.min(axis=0) + extent / 2)
    return yaw, centre, np.maximum(extent, 1e-3 * extent.max() + 1e-6)
