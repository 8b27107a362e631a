"""What the page shows, as plain values."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ugmm_ros.estimation.geometry import matrix_of, yaw_of
from ugmm_ros.live.loop import Loop
from ugmm_ros.measurements import STREAM_NOUNS, Anchors, Floats
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import Estimate, Health, Residuals, Status, Verdict

EDGES_M = np.linspace(-0.8, 0.8, 33)
KEPT_RESIDUALS, FEWEST_RESIDUALS = 6000, 20
NOISE_PERIOD_S = 1.0
SILENT_S = 2.0
NEXT_STEPS = {
    Status.STARTING: "Lift the tag off the floor, and carry it among the anchors.",
    Status.UWB_ONLY: "For a heading, it needs odometry or an IMU, and a metre of sideways motion.",
    Status.DEAD_RECKONING: "Go back among the anchors, or check their power.",
    Status.LOST: "Land or stop. Then check the findings and the anchors below.",
}


@dataclass(frozen=True)
class Moment:
    """All that must be read in the loop's own thread."""

    anchors: Anchors
    health: Health
    estimate: Estimate | None
    age_s: float
    residuals: Residuals
    model: NoiseModel
    has_heading: bool
    gate: dict[str, Any]

    @classmethod
    def of(cls, loop: Loop, now: float, age_s: float) -> Moment:
        estimator, gate = loop.estimator, loop.gate
        learned = estimator.take_residuals(), estimator.noise_model
        shown = {"open": gate.is_open, "text": str(gate), "limit": gate.alert_limit}
        pose = loop.newest, age_s
        return cls(loop.anchors, estimator.health(now), *pose, *learned, gate.has_heading, shown)


class Describer:
    """It remembers the recent residuals."""

    def __init__(self, background: Any) -> None:
        self._background, self._residuals = background, Residuals.empty()
        self._noise: dict[int, dict[str, list[int]]] = {}
        self._noise_at = -math.inf

    def describe(self, moment: Moment | None) -> dict[str, Any]:
        state = {"sent": time.time(), "background": self._background, "span": EDGES_M[-1]}
        if moment is None:
            gate = {"open": False, "text": "closed: there is no pose yet"}
            waiting = {"status": "starting", "reason": "waiting for the anchors", "next": ""}
            return state | waiting | {"gate": gate, "findings": [], "anchors": [], "inputs": []}
        health = moment.health
        self._residuals = Residuals.concatenate([self._residuals, moment.residuals])
        self._residuals = self._residuals[-KEPT_RESIDUALS:]
        if time.monotonic() - self._noise_at > NOISE_PERIOD_S:
            self._noise, self._noise_at = _noise(self._residuals, moment.model), time.monotonic()
        places = dict(
            zip(moment.anchors.ids.tolist(), moment.anchors.positions.tolist(), strict=True)
        )
        inputs = {STREAM_NOUNS[name]: each for name, each in health.inputs.items()}
        return state | {
            "status": health.status.label,
            "reason": health.reason,
            "next": _next_step(moment),
            "gate": moment.gate,
            "pose": moment.estimate and _pose(moment.estimate, moment),
            "inputs": [[name, round(each.rate_hz)] for name, each in inputs.items() if each.count],
            "findings": [[f.verdict.label, f.code, f.text, f.anchors] for f in health.findings],
            "anchors": [
                {
                    "id": each.id,
                    "state": each.state,
                    "position": places[each.id],
                    "rate": _rounded(each.rate_hz),
                    "residual": _rounded(each.residual_m),
                    "trust": _rounded(each.trust),
                    "noise": self._noise.get(each.id),
                }
                for each in health.anchors
                if each.id in places
            ],
        }


def _pose(estimate: Estimate, moment: Moment) -> dict[str, Any]:
    return {
        "position": estimate.position.round(3).tolist(),
        "yaw": float(yaw_of(matrix_of(estimate.quaternion))) if moment.has_heading else None,
        "bounds": [_rounded(estimate.bound_xy), _rounded(estimate.bound_z)],
        "age": _rounded(moment.age_s),
    }


def _next_step(moment: Moment) -> str:
    health = moment.health
    if health.uwb.age_s is None or health.uwb.age_s > SILENT_S:
        return "No UWB arrives. Check the tag's link, and the anchors' power."
    if health.status in (Status.STARTING, Status.LOST, Status.DEAD_RECKONING):
        return NEXT_STEPS[health.status]
    if health.verdict > Verdict.GOOD:
        return "See to the findings below."
    if not moment.gate["open"]:
        return "Wait, or move to where anchors are in sight all round, high and low."
    return "The pose is fit to steer by." if moment.has_heading else NEXT_STEPS[Status.UWB_ONLY]


def _noise(residuals: Residuals, model: NoiseModel) -> dict[int, dict[str, list[int]]]:
    """For each anchor, its residuals' histogram and the mixtures of the same pairs, in thousandths.

    Both are signed so that a positive error means that this anchor reads too far.
    """
    centres, bins = (EDGES_M[1:] + EDGES_M[:-1]) / 2, len(EDGES_M) - 1
    pairs, rows = np.unique(residuals.id_a << 32 | residuals.id_b, return_inverse=True)
    counts = np.zeros((len(pairs), bins))
    np.add.at(counts, (rows, (EDGES_M.searchsorted(residuals.value) - 1).clip(0, bins - 1)), 1)
    sums: dict[int, Floats] = {}
    for key, seen in zip(pairs.tolist(), counts, strict=True):
        id_a, id_b = pair = divmod(key, 1 << 32)
        if mixture := model.mixtures.get(pair):
            both = np.array([seen, seen.sum() * mixture.pdf(centres) * (EDGES_M[1] - EDGES_M[0])])
            sums[id_b] = sums.get(id_b, 0) + both
            sums[id_a] = sums.get(id_a, 0) + both[:, ::-1]
    shares = {
        anchor: (1000 * both / both[0].sum()).round().astype(int).tolist()
        for anchor, both in sums.items()
        if both[0].sum() >= FEWEST_RESIDUALS
    }
    return {anchor: {"seen": seen, "learned": fit} for anchor, (seen, fit) in shares.items()}


def _rounded(value: float) -> float | None:
    """JSON has no infinity."""
    return round(float(value), 3) if math.isfinite(value) else None
