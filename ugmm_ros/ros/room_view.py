"""The noise model for other nodes and for RViz: mixtures, and anchors and pairs as markers."""

from __future__ import annotations

import math

from rclpy.node import Node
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
    """TDOA noise colours the line between two anchors; range noise colours the anchor."""
    anchors = model.anchors
    places = dict(zip(anchors.ids.tolist(), map(messages.point, anchors.positions), strict=True))
    colours = {pair: noise_colour(mixture) for pair, mixture in model.mixtures.items()}

    spheres = _marker(frame, "anchors", Marker.SPHERE_LIST, size_m=0.15)
    spheres.points = list(places.values())
    spheres.colors = [colours.get((NO_ANCHOR, anchor), WHITE) for anchor in places]

    lines = _marker(frame, "pairs", Marker.LINE_LIST, size_m=0.02)
    pairs = [pair for pair in sorted(colours) if pair[0] != NO_ANCHOR]
    lines.points = [places[anchor] for pair in pairs for anchor in pair]
    lines.colors = [colours[pair] for pair in pairs for _ in pair]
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


def noise_colour(mixture: Mixture) -> ColorRGBA:
    """Blue where no error exceeds `LARGE_ERROR_M`, red where `REDDEST_SHARE` of them do."""
    share = sum(
        weight / 2 * math.erfc((LARGE_ERROR_M + side * mean) / (sigma * math.sqrt(2)))
        for weight, mean, sigma in zip(mixture.weights, mixture.means, mixture.sigmas, strict=True)
        for side in (-1, 1)
    )
    red = min(float(share) / REDDEST_SHARE, 1.0)
    return ColorRGBA(r=red, g=0.5 * (1 - red), b=1 - red, a=1.0)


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
