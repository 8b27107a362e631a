"""The one change of a layout that would help a track most."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.noise.bias_map import EARSHOT
from ugmm_ros.planning.layout import Search
from ugmm_ros.planning.model import Robot
from ugmm_ros.planning.site import Site

MOUNTS, SAMPLES = 64, 24  # few, since every report pays for them
LIMITING = 0.7  # the layout limits a run, if one anchor would leave less than this of the error
WORTH_MOVING = 0.8  # the same for an anchor that is taken from elsewhere


class Advice(NamedTuple):
    """Each share is that of the RMSE which would be left."""

    position: Floats
    share: float
    spare: int | None  # the id of an anchor that could be moved there
    share_if_moved: float


def advise(anchors: Anchors, track: Floats, robot: Robot) -> Advice | None:
    """None, unless the layout is what limits this track."""
    try:
        site = Site.of(anchors.positions, robot.settings, path=track)
    except InputError:  # no room is that large
        return None
    search = Search(site, robot, anchors.positions, MOUNTS, SAMPLES)
    given = search.given
    if (best := search.best_mount(given)) is None:
        return None
    before, after = (float(search.variances([each])[0]) for each in (given, [*given, best]))
    if after > LIMITING**2 * before:
        return None
    position = search.points[best]
    near = np.linalg.norm(anchors.positions - position, axis=1).argsort()[:EARSHOT]
    moved = search.variances([[*given[:row], *given[row + 1 :], best] for row in near])
    share_if_moved = float(np.sqrt(moved.min() / before))
    spare = int(anchors.ids[near[moved.argmin()]]) if share_if_moved < WORTH_MOVING else None
    return Advice(position, (after / before) ** 0.5, spare, share_if_moved)
