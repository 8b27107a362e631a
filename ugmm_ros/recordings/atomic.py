"""Writing files so that they hold either the old content or all of the new."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.text import PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path to write to. It becomes `path` if the block ends without an error."""
    target = Path(path)
    scratch = target.parent / f".ugmm-{os.urandom(6).hex()}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: this is not a plain file; choose another place to write")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror or error}); "
            "choose a writable folder with free space"
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_atomically(path: PathLike, data: str | bytes) -> None:
    """Write a whole file, text as UTF-8, making its folder if need be."""
    with replacing(path) as scratch:
        scratch.write_bytes(data.encode(errors="replace") if isinstance(data, str) else data)
