"""What a survey finds."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.measurements import Anchors, Floats, Ints
from ugmm_ros.results import Finding, Verdict

SIGMAS_95 = 2.7955  # the radius that holds 95% of a standard normal in three dimensions


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays have a row for each of `anchors`."""

    anchors: Anchors
    covariance: Floats  # (n, 3, 3) in the frame, so with the doubt about where that frame is
    relative: Floats  # the same after a fit of position and yaw: what localization will feel
    before: Floats  # as the rough file has them, or NaN
    messages: Ints
    frame: str  # "file", "odometry", "initial_pose", "anchors" or "known"
    tracks: list[Floats]
    learned: dict[str, float]
    dropped: Counter[str]
    findings: tuple[Finding, ...] = ()  # the gravest first
    misfits: dict[int, Floats] = field(default_factory=dict)  # of the known ones, before holding

    @property
    def verdict(self) -> Verdict:
        return max((finding.verdict for finding in self.findings), default=Verdict.GOOD)

    @property
    def sigma(self) -> Floats:
        """Of x, y and z, from `relative`."""
        return np.sqrt(np.einsum("nii->ni", self.relative))

    @property
    def moved(self) -> Floats:
        return np.linalg.norm(self.anchors.positions - self.before, axis=1)
