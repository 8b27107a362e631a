"""Which files make up a bag, and readable copies of those that cannot be read in place."""

from __future__ import annotations

import os
import re
import shutil
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_METADATA_BYTES
from ugmm_ros.recordings.bags.mcap_records import MAGIC
from ugmm_ros.recordings.bags.salvage import decompressed_blocks
from ugmm_ros.recordings.text_files.yaml_file import read_yaml

METADATA = "metadata.yaml"
RESULT_BAG = "result.mcap"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SUFFIX_BY_MAGIC = {
    MAGIC: ".mcap",
    b"SQLite format 3\0": ".db3",
    b"#ROSBAG V2.0\n": ".bag",
    ZSTD_MAGIC: ".zstd",
}
# A recorder that splits a bag numbers the files; ROS 1's also puts the date in each name.
_FILE_NAME = re.compile(
    r"(?!\.)(?P<file>(?P<bag>.*?)(_?\d{4}(-\d\d){5}(?=_\d))?(_(?P<part>\d+))?"
    r"\.(mcap|db3|bag)(\.active)?)(\.zstd?)?",
    re.IGNORECASE,
)


def storage_suffix(path: Path) -> str | None:
    """The usual suffix for the content of a bag's file, or None if it is something else."""
    with path.open("rb") as file:
        start = file.read(16)
        if suffix := next((s for m, s in _SUFFIX_BY_MAGIC.items() if start.startswith(m)), None):
            return suffix
        file.seek(max(file.seek(0, os.SEEK_END) - len(MAGIC), 0))  # its start may be damaged
        end = file.read()
    if end == MAGIC:
        return ".mcap"
    return path.suffix if start == bytes(16) and path.suffix in _SUFFIX_BY_MAGIC.values() else None


def files_in_folder(folder: Path) -> tuple[list[Path], list[str]]:
    """The bag's files in order, and warnings. A recorder that lost power lists none of them."""
    listed = _listed_files(folder / METADATA)
    bags: dict[str, dict[tuple[int, str], Path]] = {}
    for path in sorted(folder.iterdir()):  # so a file comes before its unfinished .zstd
        if (match := _FILE_NAME.fullmatch(path.name)) and path.is_file():
            part = int(match["part"] or 0), match["file"]
            bags.setdefault(match["bag"], {}).setdefault(part, path)
    named = {match["bag"] for match in map(_FILE_NAME.fullmatch, listed) if match} & set(bags)
    chosen = named or set(bags) - {Path(RESULT_BAG).stem} or set(bags)
    if len(chosen) > 1 and not named:
        names = ", ".join(min(bags[name].values()).name for name in sorted(chosen))
        raise InputError(f"the folder holds several bags ({names:.300}); give one of these files")
    parts = {part: path for name in chosen for part, path in bags[name].items()}
    found = {name for _, name in parts}
    missing = [name for name in listed if named and name.removesuffix(".zstd") not in found]
    warnings = [f"{name} is listed in {METADATA} but is missing" for name in missing]
    return [parts[part] for part in sorted(parts)], warnings


def readable_copy(path: Path, cleanup: ExitStack) -> Path:
    """The file itself, or a temporary one of its content with the suffix that `rosbags` goes by."""
    suffix = storage_suffix(path)
    if suffix == path.suffix == ".mcap":
        return path
    from tempfile import TemporaryDirectory

    scratch = Path(cleanup.enter_context(TemporaryDirectory(prefix="ugmm-")))
    if suffix == ".zstd":
        packed, path = path, scratch / "unpacked"
        with packed.open("rb") as source, path.open("wb") as target, suppress(EOFError):
            target.writelines(decompressed_blocks(source, "zstd"))  # if cut short, so is its bag
    copy = scratch / f"bag{storage_suffix(path) or '.mcap'}"
    if copy.suffix == ".db3" and was_left_open(path, ("-wal",)):
        import sqlite3

        # The newest messages are still in the write-ahead log, and merging it changes both files.
        shutil.copyfile(path, copy)
        shutil.copyfile(f"{path}-wal", f"{copy}-wal")
        with suppress(sqlite3.Error), closing(sqlite3.connect(copy)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    else:
        copy.symlink_to(path.resolve())
    return copy


def was_left_open(path: Path, journals: tuple[str, ...] = ("-wal", "-journal")) -> bool:
    """Whether SQLite has left a journal beside the file, as it does when it is killed."""
    return any(j.is_file() and j.stat().st_size for j in (Path(f"{path}{s}") for s in journals))


def _listed_files(metadata: Path) -> list[str]:
    try:
        information = read_yaml(metadata, MAX_METADATA_BYTES)["rosbag2_bagfile_information"]
        return [Path(name).name for name in information["relative_file_paths"]]
    except (InputError, KeyError, TypeError):
        return []
