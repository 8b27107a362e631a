"""Occupancy maps as Nav2's map server reads them: a YAML file, and the image that it names."""

from __future__ import annotations

import io
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_COORDINATE_M, MAX_MAP_CELLS, MAX_SMALL_FILE_BYTES
from ugmm_ros.measurements import Bools, Floats
from ugmm_ros.recordings.text_files.text import (
    PathLike,
    decode_text,
    parse_number,
    read_bytes,
    reading,
)
from ugmm_ros.recordings.text_files.yaml_file import parse_yaml

_MODES = ("trinary", "scale", "raw")
_FORMATS = ("PPM", "PNG", "BMP")  # the first is PGM's too
_SAVED = {"negate": "0", "occupied_thresh": "0.65", "free_thresh": "0.25", "mode": "trinary"}
_CURE = "give the YAML file that Nav2's map saver writes"


@dataclass(frozen=True, eq=False)
class OccupancyMap:
    """Cells are [row, column], with rows along the map's y. One that is neither is unknown."""

    occupied: Bools
    free: Bools
    resolution: float  # a cell's side, in m
    origin: Floats  # x and y of the outer corner of cell [0, 0]
    yaw: float

    @property
    def world_T_cell(self) -> Floats:
        """3 x 3, from (column, row, 1) to (x, y, 1). A cell's centre is at a half."""
        c, s = self.resolution * math.cos(self.yaw), self.resolution * math.sin(self.yaw)
        return np.array([[c, -s, self.origin[0]], [s, c, self.origin[1]], [0.0, 0.0, 1.0]])

    def kinds(
        self, step: int, part: tuple[slice, slice] = (slice(None), slice(None))
    ) -> NDArray[np.uint8]:
        """Of each step x step cells: 2 if any is occupied, else 1 if any is unknown, else 0."""
        kinds = (~self.free[part]).astype(np.uint8) + self.occupied[part]
        for axis in (0, 1):
            kinds = np.maximum.reduceat(kinds, np.arange(0, kinds.shape[axis], step), axis)
        return kinds


def read_map(path: PathLike) -> OccupancyMap:
    with reading(path):
        with open(path, "rb") as file:
            if file.read(2) in (b"P2", b"P5", b"\x89P", b"BM"):
                raise InputError(f"this is the map's image, which has no scale; {_CURE}")
        given = parse_yaml(decode_text(read_bytes(path, MAX_SMALL_FILE_BYTES)), as_text=True)
        if not isinstance(given, dict) or not {"image", "resolution", "origin"} <= set(given):
            raise InputError(f"it lacks one of image, resolution and origin; {_CURE}")
        given = _SAVED | given
        (resolution,) = _numbers(given, "resolution", 1e-4, 100.0)
        x, y, yaw = _numbers(given, "origin", -MAX_COORDINATE_M, MAX_COORDINATE_M, count=3)
        (high,), (low,) = (_numbers(given, f"{n}_thresh", 0.0, 1.0) for n in ("occupied", "free"))
        if low > high or abs(yaw) > 2 * math.pi:
            cure = "swap the thresholds" if low > high else "give the origin's yaw in radians"
            raise InputError(f"its values cannot be meant as they are; {cure}")
        mode = _choice(given, "mode", _MODES)
        is_negated = _choice(given, "negate", ("0", "false", "1", "true")) in ("1", "true")
        image = Path(path).parent / Path(str(given["image"])).expanduser()
    with reading(f"{path}: its image {image}"):
        sums, white, is_opaque = _pixels(image, with_alpha=mode == "trinary")
    shade = np.arange(white + 1) / white
    occupancy = shade if is_negated else 1 - shade
    if mode == "raw":  # the value is a percentage, and any other is unknown
        occupancy = np.where(np.round(255 * shade) <= 100, np.round(255 * shade) / 100, np.nan)
    is_known = is_opaque if mode == "scale" else True
    occupied, free = (kind[sums] & is_known for kind in (occupancy > high, occupancy < low))
    return OccupancyMap(occupied[::-1], free[::-1], resolution, np.array([x, y]), yaw)


def _numbers(
    given: dict[str, Any], name: str, low: float, high: float, count: int = 1
) -> list[float]:
    texts = given[name] if isinstance(given[name], list) else [given[name]]
    values = [parse_number(text.strip()) if isinstance(text, str) else None for text in texts]
    sound = [value for value in values if value is not None and low <= value <= high]
    if not len(sound) == len(values) == count:
        wanted = "x, y and yaw" if count > 1 else f"a number from {low:g} to {high:g}"
        raise InputError(f"its {name} is {given[name]!s:.60}; give {wanted}")
    return sound


def _choice(given: dict[str, Any], name: str, choices: tuple[str, ...]) -> str:
    if (word := str(given[name]).strip().lower().removesuffix(".0")) not in choices:
        raise InputError(f"its {name} is {word:.40}; give one of {', '.join(choices)}")
    return word


def _pixels(path: Path, with_alpha: bool) -> tuple[NDArray[np.uint16], int, Bools | bool]:
    """Each pixel's sum over its channels, the sum of white, and which pixels are opaque."""
    if path.exists() and not path.is_file():
        raise InputError("this is no plain file; name a PGM or PNG image")
    data = read_bytes(path, 4 * MAX_MAP_CELLS)
    too_large = InputError(f"it has over {MAX_MAP_CELLS:,} cells; crop it, or make it coarser")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
        if image.width * image.height > MAX_MAP_CELLS:
            raise too_large
        if image.mode.startswith("I"):  # 16 bits of grey
            return np.asarray(image).astype(np.uint16), 65535, True
        has_alpha = "A" in image.mode or "transparency" in image.info
        if image.mode in ("1", "L") and not has_alpha:
            return np.asarray(image.convert("L")), 255, True
        pixels = np.asarray(image.convert("RGBA"))
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError):
        raise InputError("it is cut short, damaged, or no PGM, PNG or BMP; save it again") from None
    count = 3 + (has_alpha and with_alpha)  # as Nav2, which averages the opacity in
    return pixels[..., :count].sum(axis=2, dtype=np.uint16), 255 * count, pixels[..., 3] == 255
