"""What the readers of bags share: topics, and bytes as far as they can be had."""

from __future__ import annotations

import io
import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from ugmm_ros.limits import MAX_LOG_BYTES

_BLOCK_BYTES = 1 << 16
_MIN_BLANK_BYTES = 1024  # more zeros than end any message of ours


class Topic(NamedTuple):
    name: str
    type: str
    encoding: str  # "cdr", "ros1", or one that we cannot decode


Messages: TypeAlias = Iterator[tuple[Topic, int, bytes]]
"""Each message's topic, log time in nanoseconds, and serialized bytes."""

Parts: TypeAlias = Iterator[tuple[Topic, list[bytes], list[int]]]
"""Successive messages of one topic, and their log times in nanoseconds."""

Bytes: TypeAlias = bytes | mmap.mmap


def decompressed_blocks(file: IO[bytes], compression: str) -> Iterator[bytes]:
    """The content of a compressed stream. After as much as there is, damage raises `EOFError`."""
    stream: Any
    if compression == "zstd":
        import zstandard

        stream = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    elif compression == "lz4":
        import lz4.frame

        stream = lz4.frame.open(file, "rb")
    else:
        import bz2

        stream = bz2.open(file, "rb")  # noqa: SIM115
    try:
        while block := stream.read1(_BLOCK_BYTES):
            yield block
    except Exception as error:  # each library has its own
        raise EOFError from error


def decompress(data: bytes, compression: str) -> tuple[bytes, bool]:
    """As much of a chunk as can be had, and whether its compression found nothing amiss."""
    if compression in ("", "none"):
        return data, True
    blocks, size = [], 0
    with suppress(EOFError):
        for block in decompressed_blocks(io.BytesIO(data), compression):
            blocks.append(block)
            if (size := size + len(block)) > MAX_LOG_BYTES:
                break
        else:
            return b"".join(blocks), True
    return b"".join(blocks), False


def data_end(file: IO[bytes]) -> int:
    """The file's size, less the blank space that a power loss can leave where data was to go."""
    size = end = file.seek(0, io.SEEK_END)
    while end:
        start = file.seek(max(0, end - _BLOCK_BYTES))
        end = start + len(file.read(end - start).rstrip(b"\0"))
        if end > start:
            break
    return end if size - end >= _MIN_BLANK_BYTES else size


@contextmanager
def mapped(path: Path) -> Iterator[mmap.mmap]:
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), data_end(file), access=mmap.ACCESS_READ) as data,
    ):
        yield data


def ros2_name(type_name: str) -> str:
    return type_name.replace("/", "/msg/") if type_name.count("/") == 1 else type_name
