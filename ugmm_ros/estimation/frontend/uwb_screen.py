"""Drops the UWB measurements that cannot be true, and counts why."""

from __future__ import annotations

from collections import Counter, deque

import numpy as np

from ugmm_ros.limits import MAX_PAIRS
from ugmm_ros.measurements import NO_ANCHOR, Anchors, Bools, Floats, Uwb

BASELINE_MARGIN_M = 1.0  # a true TDOA reaches the baseline, and noise carries it a little beyond
RADIO_RANGE_M = 300.0
MAX_PER_KEYFRAME = 2000
SILENT_S = 5.0


class UwbScreen:
    def __init__(self, anchors: Anchors, dropped: Counter[str]) -> None:
        self._anchors = anchors
        self._dropped = dropped
        points = anchors.positions
        baselines = np.linalg.norm(points[:, None] - points, axis=2)
        self._strays = np.append(anchors.strays(), False)
        placed = np.flatnonzero(~anchors.strays())
        self._span = max(float(baselines[placed][:, placed].max()), 1.0)
        # A last row for two-way ranges: what is a large value, and what is the largest.
        self._scales = np.vstack([baselines, np.full(len(anchors), self._span)])
        self._limits = self._scales + BASELINE_MARGIN_M
        self._limits[-1] += RADIO_RANGE_M
        self._seen: deque[set[tuple[float, ...]]] = deque(maxlen=12)
        self._pairs = np.zeros(self._scales.shape, bool)
        self._sizes = np.empty(0)
        self._unknown_ids: set[int] = set()
        self._last_heard = np.full(len(anchors) + 1, np.nan)

    def screen(self, uwb: Uwb) -> Uwb:
        """The usable rows, with anchors as rows of `Anchors` and each pair in rising order."""
        a, b = self._anchors.index(uwb.id_a), self._anchors.index(uwb.id_b)
        is_range = uwb.id_a == NO_ANCHOR
        size = np.abs(uwb.value)
        keep = np.ones(len(uwb), bool)

        def drop(cause: str, bad: Bools) -> None:
            if np.count_nonzero(bad) and (count := int(np.count_nonzero(bad & keep))):
                self._dropped[f"uwb {cause}"] += count
                keep[bad] = False

        unknown_a, unknown_b = (a < 0) & ~is_range, b < 0
        drop("unknown anchor", unknown_a | unknown_b)
        if not keep.all() and len(self._unknown_ids) < 20:
            self._unknown_ids.update(uwb.id_a[unknown_a].tolist(), uwb.id_b[unknown_b].tolist())
        drop("anchor far from all others", self._strays[a] | self._strays[b])
        drop("pair of an anchor with itself", a == b)
        drop("not finite", ~np.isfinite(size))
        self._sizes = np.concatenate([self._sizes, (size / self._scales[a, b])[keep]])[-500:]
        drop("impossible value", (size > self._limits[a, b]) | (is_range & (uwb.value <= 0)))
        a, b, value = np.minimum(a, b), np.maximum(a, b), np.where(a > b, -uwb.value, uwb.value)
        drop("duplicate", self._repeats(uwb.t, a * len(self._anchors) + b + 0.0, value))
        if np.count_nonzero(self._pairs) >= MAX_PAIRS:
            drop("over the limit of pairs", ~self._pairs[a, b])
        if len(uwb) > MAX_PER_KEYFRAME:
            drop("over the rate limit", np.cumsum(keep[::-1])[::-1] > MAX_PER_KEYFRAME)
        usable = Uwb(uwb.t, uwb.received, a, b, value)[keep]
        self._pairs[usable.id_a, usable.id_b] = True
        if len(usable):
            if not usable.t[0] - self._last_heard.max() < SILENT_S / 2:  # all were silent
                self._last_heard[:] = usable.t[0]
            self._last_heard[usable.id_a] = self._last_heard[usable.id_b] = usable.t[-1]
        return usable

    def warnings(self) -> dict[str, str]:
        found = {}
        heard, strays = self._last_heard[:-1], self._strays[:-1]
        for anchor in self._anchors.ids[strays].tolist():
            found[f"stray {anchor}"] = (
                f"anchor {anchor} lies far from all the others, so it is not used: "
                "it was moved or mistyped; check its position"
            )
        for anchor in self._anchors.ids[(heard < heard.max() - SILENT_S) & ~strays].tolist():
            found[f"silent {anchor}"] = (
                f"anchor {anchor} has been silent for {SILENT_S:g} s; check its power and id"
            )
        if self._unknown_ids:
            ids = ", ".join(map(str, sorted(self._unknown_ids)[:20]))
            found["unknown"] = f"anchor ids {ids} are heard but not surveyed; add them to use them"
        if len(self._sizes) >= 100:
            # In metres, most values are some tenths of their baseline.
            size = float(np.sort(self._sizes)[len(self._sizes) // 2])
            if size > 4:
                unit = "millimetres" if size > 90 else "centimetres"
                found["unit"] = f"UWB values look like {unit}, the wrong unit; send metres"
            elif size < 0.02 and self._span > 150:
                found["unit"] = (
                    f"the anchors span {self._span:.0f} m, far more than UWB measures: "
                    "a wrong unit is likely; give their positions in metres"
                )
        return found

    def _repeats(self, *columns: Floats) -> Bools:
        keys = list(zip(*(column.tolist() for column in columns), strict=True))
        fresh = set(keys)
        repeats = np.zeros(len(keys), bool)
        if len(fresh) < len(keys) or not all(map(fresh.isdisjoint, self._seen)):
            known = set().union(*self._seen)
            for row, key in enumerate(keys):
                repeats[row] = key in known
                known.add(key)
        self._seen.append(fresh)
        return repeats
