"""Ids of anchors and tags as people and drivers spell them: 7, 0x6e2a, 8C1A, A0 or anchor_3."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID
from ugmm_ros.measurements import NO_ANCHOR, Ints

INVALID_ID = NO_ANCHOR - 1
"""An id that no anchor or tag has, and that does not stand for "none" either."""

_MARKED_HEX = re.compile(r"0x([0-9a-f]{1,16})|dw([0-9a-f]{4})")  # DW5722 is a Decawave label
_BARE_HEX = re.compile(r"[0-9a-f]{1,16}")
_HEX_DIGITS = (
    r"(?:[a-z]+[ _#-]|anchor|an|)([0-9a-f]+)(?:[.,]0*)?"  # of anchor_1f, or a sheet's 10.0
)
_LABEL = re.compile(r"([^\W\d](?:[^\W\d]|[ .#-])*|)(\d{1,20})(?:[.,]0*)?")


def parse_id(text: str, is_hex: bool = False) -> int | None:
    """The number in an id, or None. With `is_hex`, 1151 and C584 are hexadecimal too."""
    text = text.strip().lower()
    if marked := _MARKED_HEX.fullmatch(text):
        return int(marked[1] or marked[2], 16)
    label = _LABEL.fullmatch(text)
    if _BARE_HEX.fullmatch(text) and (is_hex or (len(text) == 4 and not label)):
        return int(text, 16)
    return int(label[2]) if label else None


def parse_ids(texts: Sequence[str], is_hex: bool = False) -> list[int]:
    """The ids of one file. Where one of them can only be hexadecimal, all are."""
    plain = [text.strip().lower() for text in texts]
    bare = [text for text in plain if not _MARKED_HEX.fullmatch(text)]
    prefixes = {label[1] if (label := _LABEL.fullmatch(text)) else None for text in bare}
    is_hex = is_hex or (
        all(_BARE_HEX.fullmatch(text) for text in bare)
        and any(len(text) == 4 and not text.isdigit() for text in bare)
        and (None in prefixes or len(prefixes) > 1)
    )
    ids = []
    for text in texts:
        if is_hex and (digits := re.fullmatch(_HEX_DIGITS, text.strip().lower())):
            text = digits[1]
        if (number := parse_id(text, is_hex)) is None:
            raise InputError(
                f"anchor id {text:.40} is invalid; "
                "give the whole number that the radio reports, like 7, 0x6e2a or A7"
            )
        ids.append(number)
    return ids


def as_ids(values: NDArray[Any]) -> Ints:
    """What is negative, too large or no whole number becomes `INVALID_ID`."""
    if values.dtype.kind == "f":
        whole = (np.abs(values) <= MAX_ANCHOR_ID) & (values == np.floor(values))
        values = np.where(whole, values, INVALID_ID)
    ids = values.astype(np.int64)
    ids[ids.view(np.uint64) > MAX_ANCHOR_ID] = INVALID_ID  # the negative ones too
    return ids
