"""A layout's error at a site, and the search for a better one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors, Floats, Ints
from ugmm_ros.planning.model import Model, Prediction, Robot
from ugmm_ros.planning.site import TRACED, Site, nearest

CHUNK = 2048  # places that are predicted at once
APART_M = 1.0  # anchors that are nearer to each other share their errors, so one adds little
MOUNTS, MOUNTS_PER_ANCHOR, MOST_MOUNTS = 128, 6, 1200
SAMPLES, SAMPLES_PER_ANCHOR, MOST_SAMPLES = 400, 80, 2000
TRIALS = 10_000  # pairs of a mount and a place, by which mounts are ranked
FINALISTS = 4  # of those, which are ranked again on more places
MOST_EXCHANGES, MOST_SORTED = 48, 16


def predict(site: Site, robot: Robot, anchors: Anchors, places: Floats | None) -> Prediction:
    """At these places, or with none along the site's path."""
    model, parts = Model(robot, anchors), []
    if places is None:
        assert site.path is not None
        places, known = site.path, model.after_take_off(site.path)
    else:
        known = np.full(len(places), np.inf)
    for first in range(0, len(places), CHUNK):
        part, own = places[first : first + CHUNK], known[first : first + CHUNK]
        is_new = np.r_[True, np.diff(part[:, :2], axis=0).any(axis=1)]  # a column hears the same
        rows, apart = nearest(site.distances(part[is_new], anchors.positions, TRACED))
        column = is_new.cumsum() - 1
        heard = np.isfinite(apart)[column]
        parts.append(model.predict(part, anchors.positions[rows[column]], heard, own))
    return Prediction.concatenate(parts)


class Search:
    """Among `points`: first the anchors that are there, then the site's mounts.

    A layout is a list of their rows.
    """

    def __init__(
        self, site: Site, robot: Robot, anchors: Floats, mounts: int, samples: int
    ) -> None:
        self.points = np.vstack([anchors, site.mounts(mounts)])
        self.given = list(range(len(anchors)))
        self._robot, self._places = robot, site.samples(samples)
        self._distances = site.distances(self._places, self.points)

    def variances(self, layouts: list[list[int]]) -> Floats:
        """The mean over the places, of layouts that are equally long and much alike."""
        rows, count = np.array(layouts), len(self._places)
        if len(rows) > 1 and len(rows) * count > CHUNK:
            return np.concatenate([self.variances([each]) for each in layouts])
        order, apart = nearest(self._distances[:, rows].swapaxes(0, 1).reshape(-1, rows.shape[1]))
        heard = np.take_along_axis(rows.repeat(count, axis=0), order, axis=1)
        places = np.tile(self._places, (len(rows), 1))
        found = self._model(layouts[0]).predict(places, self.points[heard], np.isfinite(apart))
        return found.variance.reshape(len(rows), count).mean(axis=1)

    def best_mount(self, layout: list[int], incumbent: int | None = None) -> int | None:
        """The one that lowers the mean variance most. None, if none is free."""
        mounts = np.arange(len(self.given), len(self.points))
        gaps = np.linalg.norm(self.points[mounts, None] - self.points[layout], axis=2)
        if not len(mounts := mounts[gaps.min(axis=1, initial=np.inf) >= APART_M]):
            return None
        # A mount takes each place's last slot: an empty one, or that of its farthest anchor.
        padded = np.pad(self._distances[:, layout], ((0, 0), (0, 1)), constant_values=np.inf)
        order, apart = nearest(padded)
        rows, heard = np.array([*layout, 0])[order], np.isfinite(apart)
        model = self._model(layout)
        before = model.predict(self._places, self.points[rows], heard).variance

        def ranked(mounts: Ints) -> Ints:
            is_heard = self._distances[:, mounts] < apart[:, -1:]
            weights = _drawn(before, is_heard.sum(axis=1))
            place, mount = np.nonzero(is_heard & (weights > 0)[:, None])
            own, is_on = rows[place], heard[place]
            own[:, -1], is_on[:, -1] = mounts[mount], True
            after = model.predict(self._places[place], self.points[own], is_on).variance
            losses = np.bincount(mount, weights[place] * (after - before[place]), len(mounts))
            return mounts[losses.argsort(kind="stable")]

        finalists = ranked(mounts)[:FINALISTS]
        return int(ranked(finalists if incumbent is None else np.r_[incumbent, finalists])[0])

    def _model(self, layout: list[int]) -> Model:
        """Only the lowest anchor and the highest bear on the prior."""
        points = self.points[layout or [-1]]
        return Model(self._robot, Anchors([0, 1], points[points[:, 2].argsort()[[0, -1]]]))


def propose(
    site: Site, robot: Robot, anchors: Floats, count: int, progress: Callable[[float], None]
) -> Floats:
    """Places for more anchors; of a few, the most useful first.

    Each goes where it helps most. Then each in turn is placed anew, until none moves.
    """
    total = len(anchors) + count
    mounts = min(max(MOUNTS, MOUNTS_PER_ANCHOR * total), MOST_MOUNTS)
    samples = min(max(SAMPLES, SAMPLES_PER_ANCHOR * total), MOST_SAMPLES)
    search = Search(site, robot, anchors, mounts, samples)
    added: list[int] = []
    unmoved = 0
    for step in range(count + MOST_EXCHANGES):
        taken = added.pop(0) if step >= count else None
        if (best := search.best_mount(search.given + added, taken)) is None:
            raise InputError(
                f"the walls and the ceiling have room for only {len(added)} more anchors, "
                f"{APART_M:g} m apart; add fewer, or give a larger --space"
            )
        added.append(best)
        unmoved = unmoved + 1 if best == taken else 1
        progress((step + 1) / (count + MOST_EXCHANGES))
        if unmoved >= count:
            break
    return search.points[_by_use(search, added) if count <= MOST_SORTED else added]


def _drawn(variances: Floats, trials: Ints) -> Floats:
    """Each place's weight in a sample that takes about `TRIALS`; 0 for one that is left out.

    The worse a place, the likelier it is drawn, so that a small hole in the cover is not missed.
    """
    if trials.sum() <= TRIALS:
        return np.ones(len(trials))
    chances = np.minimum(variances * TRIALS / (variances @ trials), 1.0)
    # A first few places are spread evenly, so the earlier a place, the likelier too.
    return (np.arange(len(trials)) < chances * len(trials)) / chances


def _by_use(search: Search, added: list[int]) -> list[int]:
    """Last comes the one that would be missed least, and so on."""
    kept, last = list(added), []
    while len(kept) > 1:
        without = [search.given + kept[:k] + kept[k + 1 :] for k in range(len(kept))]
        last.append(kept.pop(int(search.variances(without).argmin())))
    return kept + last[::-1]
