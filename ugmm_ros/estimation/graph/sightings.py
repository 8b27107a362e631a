"""UWB measurements as the factors take them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import identity
from ugmm_ros.measurements import Floats, Ints, Rows
from ugmm_ros.settings.estimator import NoiseSettings


@dataclass(frozen=True, eq=False)
class Sightings(Rows):
    """The measurements of n keyframes, and the paths (from an anchor to a tag) that they took.

    Only paths that were heard are listed. Arrays are padded with weight and novelty 0.
    """

    # (n, m), for each measurement
    t: Floats
    a: Ints  # a path; -1 for a two-way range
    b: Ints
    value: Floats
    weight: Floats
    slot: Ints  # of its pair's mixture
    lever: Floats  # (n, m, 3) the tag at the measurement's own stamp, in the keyframe's frame
    lever_rate: Floats  # (n, m, 3) its velocity, for the time offset
    coast_s: Floats  # time from the keyframe, where the keyframe's velocity moves the tag
    # (n, paths)
    anchor: Ints  # a row of `Anchors`
    tag: Ints
    point: Floats  # (n, paths, 3) where the anchor is
    novelty: Floats  # how much the path's errors differ from those when last heard, 0 to 1
    delay_slot: Ints
    # (n, ...)
    frame_R_body: Floats
    inertial: Floats  # the sign of up, where `lever` is an IMU's: it lacks gravity and the velocity

    @property
    def looks(self) -> float:
        """How many independent sets of errors these keyframes have met."""
        return sum(sum(row) / max(len(row) - row.count(0.0), 1) for row in self.novelty.tolist())

    @property
    def is_tdoa(self) -> bool:
        return bool(self.a.min() >= 0)

    def trusted(self, trust: Floats, settings: NoiseSettings) -> Sightings:
        """With each path counted by the chance that its anchor is sound."""
        rows, weight = np.arange(len(trust))[:, None], self.weight
        if not settings.anchor_delays:
            weight = weight * trust[rows, self.b] * np.where(self.a < 0, 1, trust[rows, self.a])
        return self.with_columns(novelty=self.novelty * trust, weight=weight)

    def incidence(self) -> Floats:
        """(n, m, paths): +1 at b, -1 at a."""
        return incidence_of(self.a, self.b, self.anchor.shape[1])

    def compact(self) -> Sightings:
        """With the levers in single precision, which is all that the motion's path has."""
        lever, rate = self.lever.astype(np.float32), self.lever_rate.astype(np.float32)
        return self.with_columns(lever=lever, lever_rate=rate)

    @classmethod
    def stack(cls, parts: Sequence[Sightings]) -> Sightings:
        """Single keyframes as one block."""
        return cls(*map(padded, zip(*[vars(part).values() for part in parts], strict=True)))


def incidence_of(a: Ints, b: Ints, count: int) -> Floats:
    """(..., count): +1 at b, and -1 at a unless that is -1."""
    one_hot = identity(count + 1)[:, :-1]
    return one_hot.take(b, axis=0) - one_hot.take(a, axis=0)


def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of one row each as one array, filled up with zeros."""
    shapes = {part.shape[1:] for part in parts}
    shape = [max(*sizes, 1) for sizes in zip(*shapes, strict=True)]
    if shapes == {tuple(shape)}:
        return np.concatenate(parts)
    block = np.zeros((len(parts), *shape), parts[0].dtype)
    for row, part in zip(block, parts, strict=True):
        row[tuple(map(slice, part.shape[1:]))] = part[0]
    return block
