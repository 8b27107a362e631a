"""A plain table of ranges or TDOA, as the scripts of most kits save it."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHORS
from ugmm_ros.measurements import NO_ANCHOR, NO_TAG, Bools, Floats, Imu, Ints, Odometry, Uwb
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.ids import INVALID_ID, as_ids, parse_id
from ugmm_ros.recordings.logs.log import Log
from ugmm_ros.recordings.logs.uwb_header import LONG, LONG_SERIES, Series, read_header
from ugmm_ros.recordings.logs.uwb_rows import check_lengths, check_stamps, in_order
from ugmm_ros.recordings.text_files.hints import ids_as_hinted
from ugmm_ros.recordings.text_files.layout import BLANKS, possible_headers
from ugmm_ros.recordings.text_files.stamps import stamps
from ugmm_ros.recordings.text_files.table import Table

_HELD_SHARE = 0.45  # of values that equal the one above: no radio's noise repeats so often


def parse_uwb_table(text: str, name: str) -> Log:
    table, series = _table(text)
    t, tags, dropped = stamps(table), _tags(table), Counter[str]()
    ids, parts = _anchor_ids(table, series), []
    series = sorted(series, key=lambda s: [int(ids[a]) for a in s.anchors] if s.is_wide else [])
    values = np.column_stack([table.numbers[each.name] for each in series])
    is_new = _is_new(values, tags, series, dropped)
    for column, each in enumerate(series):
        check_lengths(table, each.name)
        ends = [np.broadcast_to(ids[anchor], len(t)) for anchor in each.anchors]
        id_a = ends[0] if len(ends) == 2 else np.full(len(t), NO_ANCHOR)
        parts.append(Uwb(t, t, id_a, ends[-1], values[:, column], tags)[is_new[:, column]])
    uwb = Uwb.concatenate(parts)[np.argsort(np.nonzero(is_new.T)[1], kind="stable")]  # row by row
    is_whole = np.isfinite(uwb.t) & (uwb.id_a != INVALID_ID) & (uwb.id_b != INVALID_ID)
    dropped["uwb undecodable"] = int((~is_whole).sum())
    check_stamps(uwb := uwb[is_whole], table, "t")
    uwb = uwb[in_order(uwb.t)]
    kinds = {"ranges": uwb.id_a == NO_ANCHOR, "tdoa": uwb.id_a != NO_ANCHOR}
    topics = {Topic(k, "table columns", ""): uwb.t[rows] for k, rows in kinds.items() if rows.any()}
    return Log(uwb, Imu.empty(), Odometry.empty(), topics, table.cut_warnings(name), +dropped)


def _table(text: str) -> tuple[Table, list[Series]]:
    if headers := list(filter(None, map(read_header, possible_headers(text)))):
        form, series = max(headers, key=lambda header: len(header[0].required))
        table = Table(text, form)
        if all(each.is_wide for each in series):
            _refuse_ids_as_ranges(table, series)
        return table, series
    with suppress(InputError):  # with no header, only what can be nothing but time, anchor, range
        table = Table(text, LONG)
        anchors, ranges = set(table.texts["anchor"]), table.numbers["range"]
        are_ids = all(parse_id(anchor, is_hex=True) is not None for anchor in anchors)
        if are_ids and 1 < len(anchors) <= len(ranges) / 2 and (ranges % 1 > 0).any():
            return table, LONG_SERIES
    raise InputError(
        "this text has no header that is understood; name its columns time, anchor, range; or "
        "time, id_a, id_b, tdoa; or time, then one like range_3 or tdoa_0_1 for each anchor or pair"
    )


def _refuse_ids_as_ranges(table: Table, series: list[Series]) -> None:
    """As in: time, anchor1, anchor2, value."""
    for each in series:
        values, label = table.numbers[each.name], table.label(each.name)
        is_bare = label.lower().startswith(("anchor", "beacon", "node")) and "range" not in label
        if is_bare and values.any() and not (table.found[each.name].unit or (values % 1).any()):
            raise InputError(
                f"its column {label!r:.40} has whole numbers, which may be ids or ranges; "
                f'name a column of TDOA tdoa, or give the unit, as in "{label:.40} (mm)"'
            )


def _is_new(values: Floats, tags: Ints, series: list[Series], dropped: Counter[str]) -> Bools:
    """Kits write zero, a negative range or the last value again where they have measured none."""
    is_range = np.array([len(each.anchors) == 1 for each in series])
    is_wide = np.array([each.is_wide for each in series])
    is_none = ((values == 0) & (is_range | is_wide)) | ((values < 0) & is_range)
    is_value = ~np.isnan(values) & ~is_none
    is_held, order = np.zeros_like(is_value), np.argsort(tags, kind="stable")
    is_held[order[1:]] = values[order[1:]] == values[order[:-1]]
    is_held &= is_value & is_wide
    is_held &= _HELD_SHARE * is_value[1:].sum() < is_held.sum() < is_value[1:].sum()
    dropped["uwb zero or negative table value"] = int(is_none.sum())
    dropped["uwb held table value"] = int(is_held.sum())
    return is_value & ~is_held


def _anchor_ids(table: Table, series: list[Series]) -> dict[str, Ints]:
    """Of each anchor that the series name: its id, or that of each row. One base holds for all."""
    named = [anchor for each in series if each.is_wide for anchor in each.anchors]
    columns = [anchor for each in series if not each.is_wide for anchor in each.anchors]
    ids = _ids(table, columns, named)
    found = {name: np.array([ids[cell] for cell in table.texts[name]]) for name in columns}
    pairs = [frozenset(ids[anchor] for anchor in each.anchors) for each in series if each.is_wide]
    if len({pair for pair in pairs if len(pair) == 1}) < sum(len(pair) == 1 for pair in pairs):
        raise InputError("its header has two columns for one anchor; keep one")
    return found | {name: np.array(ids[name]) for name in named}


def _tags(table: Table) -> Ints:
    cells = table.texts.get("tag", [""] * len(table.lines))
    if len(set(cells)) == 1 and parse_id(cells[0], is_hex=True) is None:  # a name, or none
        return np.full(len(cells), NO_TAG)
    ids = _ids(table, ["tag"], [])
    return np.array([ids[cell] for cell in cells])


def _ids(table: Table, columns: list[str], more: list[str]) -> dict[str, int]:
    """By the text of each cell in these columns."""
    texts = dict.fromkeys(more)
    for name in columns:
        for cell in dict.fromkeys(table.texts[name]):
            if cell.lower() not in (*BLANKS, "nan"):
                if parse_id(cell, is_hex=True) is None:
                    line = table.lines[table.texts[name].index(cell)]
                    raise InputError(
                        f"line {line} has {cell!r:.40} for an id; give one like 7, 0x6e2a or A7"
                    )
                texts[cell] = None
    if len(texts) > 2 * MAX_ANCHORS:
        raise InputError(f"it has {len(texts)} different ids; check the names of its columns")
    notes = "\n".join([table.notes, *table.remarks])
    ids = ids_as_hinted(list(texts), " ".join(map(table.label, columns)), notes)
    known = dict(zip(texts, as_ids(np.array(ids, float)).tolist(), strict=True))
    return {cell: INVALID_ID for name in columns for cell in set(table.texts[name])} | known
