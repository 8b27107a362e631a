"""The noise model for other nodes and for RViz: mixtures, and anchors and pairs as markers."""

from __future__ import annotations

from functools import reduce

import numpy as np
from rclpy.node import Node
from scipy.special import ndtr
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.msg import NoiseModel as NoiseModelMessage
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED

LARGE_ERROR_M = 0.3
REDDEST_SHARE = 0.5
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
    """A line has the colour of its pair's TDOA errors; an anchor that of its ranges or delay."""
    anchors = model.anchors
    places = dict(zip(anchors.ids.tolist(), map(messages.point, anchors.positions), strict=True))

    spheres = _marker(frame, "anchors", Marker.SPHERE_LIST, size_m=0.15)
    spheres.points = list(places.values())
    spheres.colors = [_anchor_colour(model, anchor) for anchor in places]

    lines = _marker(frame, "pairs", Marker.LINE_LIST, size_m=0.02)
    pairs = [pair for pair in sorted(model.mixtures) if pair[0] != NO_ANCHOR]
    lines.points = [places[anchor] for pair in pairs for anchor in pair]
    lines.colors = [colour for pair in pairs for colour in 2 * [_pair_colour(model, *pair)]]
    if not pairs:
        lines.action = Marker.DELETE

    labels = []
    for anchor, position in zip(places, anchors.positions, strict=True):
        label = _marker(frame, "labels", Marker.TEXT_VIEW_FACING, size_m=0.25)
        label.id, label.text = anchor, str(anchor)
        label.pose.position = messages.point(position)
        label.pose.position.z += 0.25
        labels.append(label)
    return MarkerArray(markers=[spheres, lines, *labels])


def noise_colour(*parts: Mixture) -> ColorRGBA:
    """Blue where the sum of these errors never exceeds `LARGE_ERROR_M`, red where it often does."""
    weights = reduce(np.multiply.outer, [part.weights for part in parts])
    means = reduce(np.add.outer, [part.means for part in parts])
    sigmas = np.sqrt(reduce(np.add.outer, [part.sigmas**2 for part in parts]))
    tails = ndtr((means - LARGE_ERROR_M) / sigmas) + ndtr((-means - LARGE_ERROR_M) / sigmas)
    red = min(float(np.sum(weights * tails)) / REDDEST_SHARE, 1.0)
    return ColorRGBA(r=red, g=0.5 * (1 - red), b=1 - red, a=1.0)


def _pair_colour(model: NoiseModel, id_a: int, id_b: int) -> ColorRGBA:
    parts = [model.mixtures[id_a, id_b]]
    if id_a in model.delays:
        parts.append(model.delays[id_a].flipped())
    if id_b in model.delays:
        parts.append(model.delays[id_b])
    return noise_colour(*parts)


def _anchor_colour(model: NoiseModel, anchor: int) -> ColorRGBA:
    if (NO_ANCHOR, anchor) in model.mixtures:
        return _pair_colour(model, NO_ANCHOR, anchor)
    return noise_colour(model.delays[anchor]) if anchor in model.delays else WHITE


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
