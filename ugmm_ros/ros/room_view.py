"""The noise model for other nodes and for RViz: mixtures, and anchors and pairs as markers."""

from __future__ import annotations

from collections.abc import Sequence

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
NO_ERROR = Mixture(np.ones(1), np.zeros(1), np.zeros(1))
WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)


class RoomView:
    """Publishes `~/noise_model` and `~/markers`, latched."""

    def __init__(self, node: Node, world_frame: str) -> None:
        self._mixtures = node.create_publisher(NoiseModelMessage, "~/noise_model", LATCHED)
        self._markers = node.create_publisher(MarkerArray, "~/markers", LATCHED)
        self._world_frame = world_frame
        self._shown: NoiseModel | None = None

    def show(self, model: NoiseModel, t: float) -> None:
        """Publish the model, unless it is the one that was published last."""
        if model is not self._shown:
            self._shown = model
            header = messages.header(t, self._world_frame)
            self._mixtures.publish(messages.noise_model(header, model))
            self._markers.publish(markers(model, self._world_frame))


def markers(model: NoiseModel, frame: str) -> MarkerArray:
    """A line has the colour of its pair's TDOA errors; an anchor that of its ranges or delay.

    Of many pairs, only the reddest get a line.
    """
    anchors, zoom = model.anchors, _zoom(model.anchors)
    places = dict(zip(anchors.ids.tolist(), map(messages.point, anchors.positions), strict=True))
    pairs = sorted(model.mixtures)
    errors = [[model.mixtures[pair] for pair in pairs]]
    errors.append([model.delays[a].flipped() if a in model.delays else NO_ERROR for a, _ in pairs])
    errors.append([model.delays.get(b, NO_ERROR) for _, b in pairs])
    of_pair = dict(zip(pairs, large_error_shares(*errors), strict=True))
    shares = dict(zip(model.delays, large_error_shares([*model.delays.values()]), strict=True))
    shares |= {b: share for (a, b), share in of_pair.items() if a == NO_ANCHOR}

    spheres = _marker(frame, "anchors", Marker.SPHERE_LIST, size_m=0.15 * zoom)
    spheres.points = list(places.values())
    spheres.colors = [colour(shares[anchor]) if anchor in shares else WHITE for anchor in places]

    lines = _marker(frame, "pairs", Marker.LINE_LIST, size_m=0.02 * zoom)
    tdoa = [pair for pair in pairs if pair[0] != NO_ANCHOR]
    shown = sorted(sorted(tdoa, key=lambda pair: -of_pair[pair])[:MAX_LINES])
    lines.points = [places[anchor] for pair in shown for anchor in pair]
    lines.colors = [each for pair in shown for each in 2 * [colour(of_pair[pair])]]
    if not shown:
        lines.action = Marker.DELETE

    labels, heard = [], {anchor for pair in pairs for anchor in pair}
    for anchor, position in zip(places, anchors.positions, strict=True):
        if anchor in heard or len(anchors) <= MAX_IDLE_LABELS:
            label = _marker(frame, "labels", Marker.TEXT_VIEW_FACING, size_m=0.25 * zoom)
            label.id, label.text = anchor, str(anchor)
            label.pose.position = messages.point(position)
            label.pose.position.z += 0.25 * zoom
            labels.append(label)
    return MarkerArray(markers=[spheres, lines, *labels])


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
