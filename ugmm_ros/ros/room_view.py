"""The noise model for other nodes and for RViz: mixtures, and anchors and pairs as markers."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from rclpy.node import Node
from scipy.spatial import KDTree
from scipy.special import ndtr
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ugmm_ros.measurements import NO_ANCHOR, Anchors, Floats
from ugmm_ros.msg import NoiseModel as NoiseModelMessage
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED

LARGE_ERROR_M = 0.3
REDDEST_SHARE = 0.5
MAX_LINES = 66  # all the pairs of 12 anchors
MAX_IDLE_LABELS = 32  # on a site with more anchors, only those that were heard get a label
ROOM_M = 20.0  # across; on a larger site the markers grow
STAGE = 16  # messages that are built at a stretch
PAIRS_PER_S = 100.0  # the most that are published, on average
NO_ERROR = Mixture(np.ones(1), np.zeros(1), np.zeros(1))
WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
_T = TypeVar("_T")


class RoomView:
    """Publishes `~/noise_model` and `~/markers`, latched.

    A large site's messages take a good part of a second to build, so that is done in stages.
    """

    def __init__(self, node: Node, world_frame: str) -> None:
        self._mixtures = node.create_publisher(NoiseModelMessage, "~/noise_model", LATCHED)
        self._markers = node.create_publisher(MarkerArray, "~/markers", LATCHED)
        self._world_frame = world_frame
        self._shown: NoiseModel | None = None
        self._stages: Iterator[None] = iter(())
        self._due = -math.inf

    @property
    def is_due(self) -> bool:
        """The more pairs a model has, the longer it stands."""
        return time.monotonic() >= self._due

    def show(self, model: NoiseModel, t: float, patience_s: float = math.inf) -> None:
        """Publish the model, unless it is the one that was published last.

        What a large one takes beyond `patience_s` is left to `work`.
        """
        if model is not self._shown:
            self._shown, self._stages = model, self._publishing(model, t)
        self.work(patience_s if len(model.mixtures) > MAX_LINES else math.inf)

    def work(self, patience_s: float) -> None:
        end = time.monotonic() + patience_s
        for _ in self._stages:
            if time.monotonic() > end:
                return

    def _publishing(self, model: NoiseModel, t: float) -> Iterator[None]:
        began, self._due = time.monotonic(), math.inf
        pairs = yield from _each(partial(messages.pair_mixture, model), sorted(model.mixtures))
        delays = yield from _each(partial(messages.anchor_delay, model), sorted(model.delays))
        header = messages.header(t, self._world_frame)
        self._mixtures.publish(NoiseModelMessage(header=header, mixtures=pairs, delays=delays))
        yield
        self._markers.publish((yield from markers(model, self._world_frame)))
        self._due = began + len(pairs) / PAIRS_PER_S


def markers(model: NoiseModel, frame: str) -> Generator[None, None, MarkerArray]:
    """A line has the colour of its pair's TDOA errors; an anchor that of its ranges or delay.

    Of many pairs, only the reddest get a line.
    """
    anchors, zoom, pairs = model.anchors, _zoom(model.anchors), sorted(model.mixtures)
    positions = dict(zip(anchors.ids.tolist(), anchors.positions, strict=True))
    points = yield from _each(messages.point, list(anchors.positions))
    places = dict(zip(positions, points, strict=True))
    flipped = {anchor: delay.flipped() for anchor, delay in model.delays.items()}
    of_pair: dict[tuple[int, int], float] = {}
    for start in range(0, len(pairs), 4 * STAGE):
        some = pairs[start : start + 4 * STAGE]
        errors = [[model.mixtures[pair] for pair in some]]
        errors.append([flipped.get(a, NO_ERROR) for a, _ in some])
        errors.append([model.delays.get(b, NO_ERROR) for _, b in some])
        of_pair |= zip(some, large_error_shares(*errors).tolist(), strict=True)
        yield
    shares = dict(zip(model.delays, large_error_shares([*model.delays.values()]), strict=True))
    shares |= {b: share for (a, b), share in of_pair.items() if a == NO_ANCHOR}

    spheres = _marker(frame, "anchors", Marker.SPHERE_LIST, size_m=0.15 * zoom)
    spheres.points = points
    spheres.colors = yield from _each(
        lambda a: colour(shares[a]) if a in shares else WHITE, [*places]
    )

    lines = _marker(frame, "pairs", Marker.LINE_LIST, size_m=0.02 * zoom)
    tdoa = [pair for pair in pairs if pair[0] != NO_ANCHOR]
    shown = sorted(sorted(tdoa, key=lambda pair: -of_pair[pair])[:MAX_LINES])
    lines.points = [places[anchor] for pair in shown for anchor in pair]
    lines.colors = [each for pair in shown for each in 2 * [colour(of_pair[pair])]]
    if not shown:
        lines.action = Marker.DELETE

    def label(anchor: int) -> Marker:
        marker = _marker(frame, "labels", Marker.TEXT_VIEW_FACING, size_m=0.25 * zoom)
        marker.id, marker.text = anchor, str(anchor)
        marker.pose.position = messages.point(positions[anchor])
        marker.pose.position.z += 0.25 * zoom
        return marker

    heard = {anchor for pair in pairs for anchor in pair}
    named = [anchor for anchor in places if anchor in heard or len(anchors) <= MAX_IDLE_LABELS]
    labels = yield from _each(label, named)
    return MarkerArray(markers=[spheres, lines, *labels])


def _each(convert: Callable[[Any], _T], items: Sequence[Any]) -> Generator[None, None, list[_T]]:
    converted: list[_T] = []
    for start in range(0, len(items), STAGE):
        converted += map(convert, items[start : start + STAGE])
        yield
    return converted


def large_error_shares(*terms: Sequence[Mixture]) -> Floats:
    """How often a sum of errors exceeds `LARGE_ERROR_M`. Each term has a mixture for each sum."""
    count = len(terms[0])
    weights, means, variances = np.ones((count, 1)), np.zeros((count, 1)), np.zeros((count, 1))
    for mixtures in terms:
        own = np.zeros((3, count, max((len(each.weights) for each in mixtures), default=1)))
        for row, each in enumerate(mixtures):
            own[:, row, : len(each.weights)] = each.weights, each.means, each.sigmas
        old, new = np.indices((weights.shape[1], own.shape[2])).reshape(2, -1)
        weights, means = weights[:, old] * own[0][:, new], means[:, old] + own[1][:, new]
        variances = variances[:, old] + own[2][:, new] ** 2
    sigmas = np.sqrt(variances) + 1e-9
    tails = ndtr((means - LARGE_ERROR_M) / sigmas) + ndtr((-means - LARGE_ERROR_M) / sigmas)
    return np.sum(weights * tails, axis=1)


def colour(share: float) -> ColorRGBA:
    """Blue where errors are never large, red where they often are."""
    red = min(float(share) / REDDEST_SHARE, 1.0)
    return ColorRGBA(r=red, g=0.5 * (1 - red), b=1 - red, a=1.0)


def _zoom(anchors: Anchors) -> float:
    """Large enough to be seen with the whole site in view, yet small beside the anchors' gaps."""
    gaps, _ = KDTree(anchors.positions).query(anchors.positions, [2])
    across = np.linalg.norm(np.ptp(anchors.positions, axis=0))
    return max(min(float(across) / ROOM_M, float(np.median(gaps))), 1.0)


def _marker(frame: str, group: str, shape: int, size_m: float) -> Marker:
    """With no stamp, so that RViz draws it whatever its clock says."""
    marker = Marker(header=Header(frame_id=frame), ns=group, type=shape, color=WHITE)
    if shape == Marker.LINE_LIST:
        marker.scale.x = size_m
    elif shape == Marker.TEXT_VIEW_FACING:
        marker.scale.z = size_m
    else:
        marker.scale.x = marker.scale.y = marker.scale.z = size_m
    return marker
