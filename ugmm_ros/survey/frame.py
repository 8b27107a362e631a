"""The frame that the anchors are given in, and their uncertainty with and without it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.estimation.geometry import yaw_rotation
from ugmm_ros.measurements import Floats


@dataclass(frozen=True)
class Frame:
    """Named by anchors, which are rows here. It is always level."""

    origin: int | None = None
    x_axis: int | None = None  # lies in the direction of +x from `origin`
    heights: Mapping[int, float] = field(default_factory=dict)  # these set z, on average
    places: Mapping[int, Sequence[float]] = field(default_factory=dict)  # x and y, fitted to

    def applied(self, points: Floats, to: Floats) -> Floats:
        """Positions `to` in this frame, if the anchors are at `points`."""
        zero, yaw = np.zeros(3), 0.0
        if self.origin is not None:
            zero[:2] = points[self.origin, :2]
        if self.x_axis is not None:
            yaw = np.arctan2(*(points[self.x_axis] - zero)[1::-1])
        if self.places:
            yaw, zero[:2] = plan_fit(
                points[list(self.places), :2], np.array([*self.places.values()])
            )
        if self.heights:
            zero[2] = np.mean([points[row, 2] - z for row, z in self.heights.items()])
        return (to - zero) @ yaw_rotation(yaw)

    def covariance(self, points: Floats, covariance: Floats) -> Floats:
        """That of the flattened points, in this frame."""
        step = 1e-4
        nudged = points + step * np.eye(points.size).reshape(-1, *points.shape)
        change = np.array([self.applied(each, each) for each in nudged]) - self.applied(
            points, points
        )
        transposed = change.reshape(points.size, -1) / step
        return transposed.T @ covariance @ transposed


def plan_fit(points: Floats, places: Floats) -> tuple[float, Floats]:
    """Yaw and origin, among the points, of the frame in which they are nearest their places."""
    own, given = points @ [1, 1j], places @ [1, 1j]
    yaw = float(np.angle(np.vdot(given - given.mean(), own - own.mean())))
    origin = own.mean() - given.mean() * np.exp(1j * yaw)
    return yaw, np.array([origin.real, origin.imag])


def relative_covariance(points: Floats, covariance: Floats) -> Floats:
    """Of each anchor, after a fit of position and yaw that goes by the better known ones."""
    motions = np.zeros((len(points), 3, 4))
    motions[..., :3], motions[..., 3] = np.eye(3), np.cross([0, 0, 1], points - points.mean(axis=0))
    basis, weight = motions.reshape(-1, 4), np.ones(points.size)
    for _ in range(3):
        left = np.eye(points.size) - basis @ np.linalg.pinv(basis * weight[:, None]) * weight
        relative = left @ covariance @ left.T
        variance = relative.diagonal().reshape(-1, 3) + 1e-12
        weight = (np.maximum(variance, np.median(variance, axis=0)) ** -0.5).ravel()
    return blocks(relative)


def blocks(covariance: Floats) -> Floats:
    """Each anchor's own part."""
    count = len(covariance) // 3
    own = covariance.reshape(count, 3, count, 3)[np.arange(count), :, np.arange(count)]
    return (own + own.swapaxes(1, 2)) / 2
