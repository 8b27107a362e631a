"""The judges in ../shared/cases: other groups' recordings, and mishaps that users report."""

import subprocess
import sys
import tempfile

from benchmarks.common import ROOT, SHARED


def _judge(script, data, selections):
    """Each selection of groups or cases, in replay and in batch. A failed mark is no error."""
    path = SHARED / "cases" / script
    for needed in (path, *(SHARED / folder for folder in data)):
        if not needed.exists():
            print(f"skipped: ../{needed.relative_to(SHARED.parent)} is absent\n")
            return
    for selection in selections:
        for command in ("replay", "batch"):
            print(f"{script} {command} {selection}\n\n```text", flush=True)
            with tempfile.TemporaryDirectory() as out:
                call = [sys.executable, "-B", path, out, command, *selection.split()]
                status = subprocess.run(call, cwd=ROOT, check=False).returncode
            print(f"```\n\nIt {'fails' if status else 'passes'}.\n", flush=True)


def field(selections=("ranging", "inertial")):
    _judge("field.py", ["field"], selections)


def mishaps(selections=("flight wheels", "inertial")):
    _judge("mishaps.py", ["flights", "ranging"], selections)
