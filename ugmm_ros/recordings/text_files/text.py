"""Opening input files, and decoding text as people and their tools save it."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from ugmm_ros.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_MARKED_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_PLAIN_CHARACTERS = {
    "\r\n": "\n",
    "\r": "\n",
    "\x1a": "",  # the end-of-file mark of DOS
    "\ufeff": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{LEFT DOUBLE QUOTATION MARK}": '"',
    "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
}
_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Start every `InputError` raised inside with the path, and turn `OSError` into one."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; give a file") from None
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot read it ({cause}); check path and permissions") from None


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The whole file, unless it is longer than `max_bytes`."""
    with reading(path), open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= max_bytes:
            data = file.read(size or max_bytes + 1)  # a pipe or a device reports no size
            if len(data) <= max_bytes:
                return data
        raise InputError(
            f"the file exceeds the limit of {max_bytes / 2**20:g} MiB for its kind; "
            "check that it is the right one"
        )


def read_text(path: PathLike, max_bytes: int) -> str:
    """The text of a file in any common encoding, with plain line ends, spaces and signs."""
    with reading(path):
        return decode_text(read_bytes(path, max_bytes))


def decode_text(data: bytes) -> str:
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:  # names and numbers are ASCII in every legacy code page
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0")  # a power loss leaves zeros at the end
    if "\0" in text:
        raise InputError("this is not a text file; check the path, or export it as plain text")
    for typed, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(typed, plain)
    return text


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by zeros in every other byte."""
    for marks, encoding in _MARKED_ENCODINGS.items():
        if data.startswith(marks):
            return encoding
    for encoding, high_bytes in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[0:400:2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None


def parse_number(text: str) -> float | None:
    """The value of a decimal number with a point or a comma, or None if it is not one."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
