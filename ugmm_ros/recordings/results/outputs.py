"""Checks on where results will go, made before the work starts."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.bags.bag_files import METADATA

_CURE = "choose another folder for the results"


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace an input, or to put a file into a bag's folder."""
    present = [path for path in inputs if os.path.exists(path)]
    present += [path.parent for path in present if path.name == METADATA]
    protected = {_identity(path): path for path in present}
    for output in outputs:
        for target, harm in ((output, "overwrite"), (output.parent, "be written into")):
            if os.path.exists(target) and (hit := protected.get(_identity(target))):
                raise InputError(f"{hit}: the results would {harm} this input; {_CURE}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder ({error.strerror}); {_CURE}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: this folder is not writable; {_CURE}")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
