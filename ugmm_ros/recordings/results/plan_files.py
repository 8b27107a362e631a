"""The folder that a plan is written to."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros import __version__
from ugmm_ros.planning.plan import Forecast, Plan
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.anchors import write_anchors

PLAN_FORMAT_VERSION = 1
PLAN_FILE, PAGE_FILE, ANCHORS_FILE = "plan.json", "plan.html", "anchors.yaml"


def write_plan(scratch: Path, plan: Plan, summary: str) -> None:
    """To the scratch folder of an `Output`. The figures at the top count the added anchors in."""
    content = {
        "format_version": PLAN_FORMAT_VERSION,
        "ugmm_version": __version__,
        "radio": plan.robot.radio,
        "motion": plan.robot.motion,
        "over": "space" if plan.site.path is None else "path",
        "summary": summary,
        **_figures(plan.after),
        "before": plan.before and _figures(plan.before),
        "added": [
            {"id": each.id, "position_m": each.position.tolist(), "predicted_rmse_m": each.rmse_m}
            for each in plan.added
        ],
    }
    write_atomically(scratch / PLAN_FILE, json.dumps(content, indent=2, allow_nan=False) + "\n")
    if plan.added:
        write_anchors(scratch / ANCHORS_FILE, plan.after.anchors)


def _figures(forecast: Forecast) -> dict[str, Any]:
    met = forecast.met
    return {
        "verdict": forecast.verdict.label,
        "anchor_count": len(forecast.anchors),
        "predicted_rmse_m": met.rmse_m,
        "predicted_rmse_xy_m": float(np.sqrt(met.variance_xy.mean())),
        "predicted_rmse_z_m": float(np.sqrt(met.variance_z.mean())),
        "predicted_worst_m": float(np.sqrt(met.variance.max())),
        **{f"{name}_share": share for name, share in forecast.shares.items()},
    }
