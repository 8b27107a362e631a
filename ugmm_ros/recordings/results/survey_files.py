"""The folder that a survey is written to."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ugmm_ros import __version__
from ugmm_ros.recordings.atomic import write_atomically
from ugmm_ros.recordings.text_files.anchors import format_anchors, format_survey_mark
from ugmm_ros.survey.result import Survey

SURVEY_FORMAT_VERSION = 1
SURVEY_FILES = ("anchors.yaml", "survey.json")


def write_survey(scratch: Path, survey: Survey, recordings: Sequence[str]) -> None:
    """Write `SURVEY_FILES` to the scratch folder of an `Output`."""
    content = {
        "format_version": SURVEY_FORMAT_VERSION,
        "ugmm_version": __version__,
        "recordings": list(recordings),
        "frame": survey.frame,
        "verdict": survey.verdict.label,
        "findings": [vars(each) | {"verdict": each.verdict.label} for each in survey.findings],
        "anchors": {str(id_): _anchor(survey, row) for row, id_ in enumerate(survey.anchors.ids)},
        "learned": survey.learned,
        "dropped": dict(survey.dropped.most_common()),
    }
    mark = format_survey_mark(survey.verdict, survey.findings)
    write_atomically(scratch / SURVEY_FILES[0], mark + format_anchors(survey.anchors))
    text = json.dumps(content, indent=2, allow_nan=False) + "\n"
    write_atomically(scratch / SURVEY_FILES[1], text)


def _anchor(survey: Survey, row: int) -> dict[str, Any]:
    before, covariance = survey.before[row], survey.covariance[row]
    misfit = survey.misfits.get(int(survey.anchors.ids[row]))
    return {
        "position_m": survey.anchors.positions[row].tolist(),
        "sigma_m": np.sqrt(np.abs(covariance.diagonal())).tolist(),
        "covariance_m2": covariance.tolist(),
        "relative_covariance_m2": survey.relative[row].tolist(),
        "before_m": before.tolist() if np.isfinite(before).all() else None,
        "misfit_m": None if misfit is None else misfit.tolist(),
        "messages": int(survey.messages[row]),
    }
