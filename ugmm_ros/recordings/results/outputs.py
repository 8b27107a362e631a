"""The one rule for all output.

A command replaces only what it wrote itself and nobody has edited, unless it is forced. It never
replaces an input. Its files in a folder change together or not at all.

    output = Output(folder, "plan", ("plan.json", "plan.html"), force=args.force)
    output.check(inputs)  # before the work
    with output.writing() as scratch:
        write_atomically(scratch / "plan.json", text)
"""

from __future__ import annotations

import json
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.atomic import (
    SCRATCH,
    replace_together,
    require_plain,
    scratch_in,
    write_atomically,
    writing_to,
)
from ugmm_ros.recordings.bags.bag_files import METADATA

RECORD = ".ugmm-written.json"
"""In each folder of output: who wrote each file, with its size and checksum."""

_CURE = "choose another folder for the results"
_ABANDONED_S = 24 * 3600


class Output(NamedTuple):
    """The files that one command writes to one folder.

    `writer` is the same for commands that may replace each other's files. `outdated` are not
    written this time. An earlier run's would mislead, so they go; anybody else's stay.
    """

    folder: Path
    writer: str
    names: tuple[str, ...]
    outdated: tuple[str, ...] = ()
    force: bool = False

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse what `writing` would refuse, and any harm to these inputs. It changes nothing."""
        protect_inputs([self.folder / name for name in (*self.names, *self.outdated)], inputs)
        _check_folder(self.folder)
        record = self._record()
        for name in self.names:
            with writing_to(path := self.folder / name):
                require_plain(path)
            if not self.force and os.path.lexists(path) and (why := self._why_kept(name, record)):
                raise InputError(f"{path}: {why}, so it is kept; {_CURE}, or give `ugmm` --force")

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder to write to. If the block ends well, its files take their places."""
        make_folder(self.folder)
        with scratch_in(self.folder) as scratch, writing_to(self.folder):
            scratch.mkdir()
            yield scratch
            with _locked(self.folder):
                self._put_in_place(scratch)
            _remove_abandoned(self.folder, scratch.stat().st_mtime)

    def remove(self) -> None:
        """Remove those of the files that are this writer's own."""
        record = self._record()
        for name in self.names:
            with suppress(FileNotFoundError):  # another process was faster
                if not self._why_kept(name, record):
                    (self.folder / name).unlink()

    def _put_in_place(self, scratch: Path) -> None:
        self.check()  # the work may have taken long
        record, written = self._record(), sorted(os.listdir(scratch))
        unwritten = [name for name in (*self.names, *self.outdated) if name not in written]
        gone = [name for name in unwritten if not self._why_kept(name, record)]
        record = {name: entry for name, entry in record.items() if name not in gone}
        for name in written:
            record[name] = {"writer": self.writer, **_fingerprint(scratch / name)}
        write_atomically(scratch / RECORD, json.dumps(record, indent=2, sort_keys=True) + "\n")
        replace_together(self.folder, scratch, [*written, *gone, RECORD])

    def _record(self) -> dict[str, dict[str, Any]]:
        with suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
            entries = json.loads((self.folder / RECORD).read_bytes())
            return {name: dict(entry) for name, entry in entries.items()}
        return {}

    def _why_kept(self, name: str, record: dict[str, dict[str, Any]]) -> str:
        """Nothing, if the file is this writer's own and as it was written."""
        path, entry = self.folder / name, record.get(name, {})
        if path.is_symlink() or not (path.is_file() and os.access(path, os.R_OK)):
            return "this command did not write it"
        if entry.get("writer") == self.writer:
            return "" if _fingerprint(path).items() <= entry.items() else "it has been edited"
        if entry or any(each.get("writer") == self.writer for each in record.values()):
            return "this command did not write it"
        from ugmm_ros.recordings.results.unrecorded import is_as_written

        is_own = is_as_written(path, self.writer)
        return "" if is_own else "this command did not write it, or it has been edited"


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
    _check_folder(folder)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _check_folder(folder: Path) -> None:
    nearest = next(filter(os.path.lexists, (folder, *folder.absolute().parents)))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        cause = "is not writable" if os.path.isdir(nearest) else "is no folder"
        raise InputError(f"{folder}: cannot write there, since {nearest} {cause}; {_CURE}")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _fingerprint(path: Path) -> dict[str, int]:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
        return {"bytes": file.tell(), "crc32": crc}


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Runs that end at the same time take turns, where the file system has locks."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _remove_abandoned(folder: Path, now: float) -> None:
    """The scratch folders of runs that were killed."""
    for scratch in folder.glob(SCRATCH):
        with suppress(OSError):
            if all(now - p.stat().st_mtime > _ABANDONED_S for p in (scratch, *scratch.iterdir())):
                shutil.rmtree(scratch)
