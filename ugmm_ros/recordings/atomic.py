"""Writing files so that they hold either the old content or all of the new."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.interrupts import removed_at_last, stops_deferred
from ugmm_ros.recordings.text_files.text import PathLike

SCRATCH = ".ugmm-*.part"


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path to write to. It becomes `path` if the block ends without an error."""
    target = Path(path)
    with scratch_in(target.parent) as scratch, writing_to(target):
        require_plain(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb") as file:
            os.fsync(file.fileno())
        scratch.replace(target)


def write_atomically(path: PathLike, data: str | bytes) -> None:
    """Write a whole file, text as UTF-8, making its folder if need be."""
    with replacing(path) as scratch:
        scratch.write_bytes(data.encode(errors="replace") if isinstance(data, str) else data)


def replace_together(folder: Path, scratch: Path, names: Sequence[str]) -> None:
    """Each name in `folder` gets its file in `scratch`, or is removed if there is none.

    Either all change, or none.
    """
    begun = []
    with stops_deferred():
        try:
            for name in names:
                new, target, old = scratch / name, folder / name, scratch / f"{name}.old"
                with writing_to(target):
                    if os.path.lexists(target):
                        _keep(target, old)
                    begun.append((target, old))
                    if new.exists():
                        new.replace(target)
                    else:
                        target.unlink(missing_ok=True)
        except BaseException:
            for target, old in reversed(begun):
                with suppress(OSError):
                    if os.path.lexists(old):
                        old.replace(target)
                    else:
                        target.unlink()
            raise


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A free name for a file or a folder, which is removed after the block."""
    path = folder / SCRATCH.replace("*", os.urandom(6).hex())
    with removed_at_last(path):
        yield path


def require_plain(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is not a plain file; choose another place to write")


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn `OSError` into an `InputError` that names the file as the user knows it."""
    try:
        yield
    except OSError as error:
        shown = Path(*[part for part in path.parts if not Path(part).match(SCRATCH)])
        raise InputError(
            f"{shown}: cannot write it ({error.strerror or error}); "
            "choose a writable folder with free space"
        ) from None


def _keep(path: Path, copy: Path) -> None:
    """By a link where the file system has them, so that a reader never finds the file missing."""
    try:
        os.link(path, copy, follow_symlinks=False)
    except OSError:
        path.replace(copy)
