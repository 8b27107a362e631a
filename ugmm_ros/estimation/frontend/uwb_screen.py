"""Drops the UWB measurements that cannot be true, and counts why."""

import math
from collections import Counter

import numpy as np

from ugmm_ros.estimation.geometry import length
from ugmm_ros.limits import MAX_PAIRS
from ugmm_ros.measurements import NO_ANCHOR, NO_TAG, Anchors, Bools, Floats, Ints, Uwb
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings

BASELINE_MARGIN = 0.15  # a true TDOA reaches the baseline, and errors carry it a little beyond
RADIO_RANGE_M = 300.0
MAX_PER_KEYFRAME = 2000  # a duplicate is looked for among as many
SILENT_S, SILENT_TURNS = 5.0, 10  # an anchor is silent once it has missed both
NEIGHBOURS, HEARD_NEIGHBOURS = 7, 0.7  # and most of its nearest are heard
STUCK_S, STUCK_REPEATS = 2.0, 3

_Held = tuple[float, float, list[float] | None, int]
"""A pair's newest value, when and where it was first sent, and how often since."""


class UwbScreen:
    def __init__(self, anchors: Anchors, settings: Settings, dropped: Counter[str]) -> None:
        self._anchors, self._dropped = anchors, dropped
        self._tags, self._sigma = np.array(settings.tags.ids, np.int64), settings.noise.sigma
        self._strays = np.append(anchors.strays(), False)
        self._span = float(length(np.ptp(anchors.positions[~self._strays[:-1]], axis=0)))
        self._seen: tuple[set[object], set[object]] = set(), set()  # the newest rows, and older
        self._held: dict[int, _Held] = {}
        self._sizes, self._impossible = np.empty(0), False
        self._unknown_ids: set[int] = set()
        self._unknown_tags: set[int] = set()
        # Of each anchor: when it was last heard, how many messages had come by then, when stuck.
        self._heard_at, self._heard_after, self._stuck_at = np.full((3, len(anchors) + 1), -np.inf)
        self._count, self._newest = 0, -math.inf

    def screen(self, uwb: Uwb, place: Floats | None) -> Uwb:
        """The usable rows, with anchors and tags as rows, and each pair in rising order.

        `place` is where the odometry has the body.
        """
        a, b = self._anchors.index(uwb.id_a), self._anchors.index(uwb.id_b)
        is_range, size = uwb.id_a == NO_ANCHOR, np.abs(uwb.value)
        keep, tag = np.ones(len(uwb), bool), np.zeros(len(uwb), np.int64)

        def drop(cause: str, bad: Bools) -> None:
            if np.count_nonzero(bad) and (count := int(np.count_nonzero(bad & keep))):
                self._dropped[f"uwb {cause}"] += count
                keep[bad] = False

        if len(self._tags):
            ours = uwb.tag[:, None] == self._tags
            ours |= (uwb.tag == NO_TAG)[:, None] & (len(self._tags) == 1)
            tag = ours.argmax(axis=1)
            drop("from another tag", ~ours.any(axis=1))
        elif len(self._unknown_tags) < 20:
            self._unknown_tags.update(uwb.tag[uwb.tag != NO_TAG].tolist())
        unknown_a, unknown_b = keep & (a < 0) & ~is_range, keep & (b < 0)
        drop("unknown anchor", unknown := unknown_a | unknown_b)
        if np.count_nonzero(unknown) and len(self._unknown_ids) < 20:
            self._unknown_ids.update(uwb.id_a[unknown_a].tolist(), uwb.id_b[unknown_b].tolist())
        drop("anchor far from all others", self._strays[a] | self._strays[b])
        drop("pair of an anchor with itself", a == b)
        drop("not finite", ~np.isfinite(size))
        points = self._anchors.positions
        scale = np.where(is_range, self._span, length(points.take(a, 0) - points.take(b, 0)))
        self._sizes = np.concatenate([self._sizes, (size / scale)[keep]])[-500:]
        limit = (1 + BASELINE_MARGIN) * scale + np.where(is_range, RADIO_RANGE_M, 5 * self._sigma)
        if len(size):
            self._impossible = bool(2 * np.count_nonzero(size > limit) > len(size))
        drop("impossible value", (size > limit) | (is_range & (uwb.value <= 0)))
        a, b, value = np.minimum(a, b), np.maximum(a, b), np.where(a > b, -uwb.value, uwb.value)
        rows = Uwb(uwb.t, uwb.received, a, b, value, tag)
        pairs = (tag * (len(points) + 1) + a) * len(points) + b
        drop("duplicate", self._duplicates(rows, pairs))
        if len(uwb) > MAX_PER_KEYFRAME:
            drop("over the rate limit", np.cumsum(keep[::-1])[::-1] > MAX_PER_KEYFRAME)
        self._note_heard(rows if np.count_nonzero(keep) == len(keep) else rows[keep])
        stale, excess = self._stale(rows, pairs, keep, None if place is None else place.tolist())
        drop("value stuck", stale)
        drop("over the limit of pairs", excess)
        return rows if np.count_nonzero(keep) == len(keep) else rows[keep]

    def findings(self, position: Floats | None) -> list[Finding]:
        """`position` is the estimate's, if there is one."""
        ids, found = self._anchors.ids, []
        for anchor in ids[self._strays[:-1]].tolist():
            text = f"anchor {anchor} lies far from all the others, so it is not used"
            text += ": it was moved or mistyped; check its position"
            found.append(Finding("anchor_position", text, anchors=(anchor,)))
        for anchor in ids[self._silent(position)].tolist():
            text = f"anchor {anchor} has been silent while others are heard; check its power and id"
            found.append(Finding("anchor_silent", text, anchors=(anchor,)))
        if stuck := ids[self._stuck_at[:-1] > self._newest - STUCK_S].tolist():
            text = (
                f"UWB values repeat exactly for over {STUCK_S:g} s, so they are not used; "
                "restart the tag, or stop its driver from sending old values"
            )
            found.append(Finding("uwb_stuck", text, anchors=tuple(stuck)))
        if self._unknown_ids:
            listed = ", ".join(map(str, sorted(self._unknown_ids)[:20]))
            text = f"anchor ids {listed} are heard but not surveyed; add them to use them"
            found.append(Finding("anchor_unknown", text))
        if len(self._unknown_tags) > 1:
            listed = ", ".join(map(str, sorted(self._unknown_tags)[:20]))
            text = f"tags {listed} are taken for one; give the body's own with --tag or tags.ids"
            found.append(Finding("tag_unknown", text))
        return found + [Finding("uwb_units", text, Verdict.BAD) for text in self._wrong_unit()]

    def _wrong_unit(self) -> list[str]:
        """In metres, most values are some tenths of their baseline."""
        size = np.sort(self._sizes)[len(self._sizes) // 2] if len(self._sizes) >= 100 else 1.0
        if size > 8 and self._impossible:
            unit = "millimetres" if size > 90 else "centimetres"
            return [f"UWB values look like {unit}, the wrong unit; send metres"]
        if size < 0.02 and self._span > RADIO_RANGE_M / 2:
            return [
                f"the anchors span {self._span:.0f} m, far more than UWB measures: "
                "a wrong unit is likely; give their positions in metres"
            ]
        return []

    def _note_heard(self, uwb: Uwb) -> None:
        if len(uwb):
            if uwb.t[0] - self._newest > SILENT_S / 2:  # all were silent
                self._heard_at[:], self._heard_after[:] = uwb.t[0], self._count
            self._count, self._newest = self._count + len(uwb), float(uwb.t[-1])
            for ends in (uwb.id_a, uwb.id_b):
                self._heard_at[ends], self._heard_after[ends] = self._newest, self._count

    def _silent(self, position: Floats | None) -> list[int]:
        """Anchors that are not heard, and are not merely out of earshot."""
        points, placed = self._anchors.positions, ~self._strays[:-1]
        waits = (self._newest - self._heard_at[:-1]) / SILENT_S
        turns = (self._count - self._heard_after[:-1]) / np.count_nonzero(~(waits > 1))
        waits = np.minimum(waits, turns / SILENT_TURNS)
        heard, silent = placed & ~(waits > 0.5), np.flatnonzero(placed & (waits > 1))
        if not len(silent) or (position is None and len(points) <= 2 * NEIGHBOURS):
            return silent.tolist()
        away = length(points - (points[heard].mean(axis=0) if position is None else position))
        if len(silent) > 1:  # several may be the next room's
            reach = 0.75 * away[heard].max() + (len(silent) < 3) * away.max()
            silent = silent[away[silent] < reach]
        apart = length(points[silent, None] - points[placed])
        nearest = heard[placed][np.argsort(apart, axis=1)[:, 1 : NEIGHBOURS + 1]]
        return silent[nearest.mean(axis=1) >= HEARD_NEIGHBOURS].tolist()

    def _duplicates(self, uwb: Uwb, pairs: Ints) -> Bools:
        """The rows that came before, in this keyframe or a recent one."""
        if len(self._seen[0]) > MAX_PER_KEYFRAME:
            self._seen = set(), self._seen[0]
        (newer, older), repeats = self._seen, []
        for row in zip(uwb.t.tolist(), pairs.tolist(), uwb.value.tolist(), strict=True):
            repeats.append(row in newer or row in older)
            newer.add(row)
        return np.array(repeats, bool)

    def _stale(
        self, uwb: Uwb, pairs: Ints, keep: Bools, place: list[float] | None
    ) -> tuple[Bools, Bools]:
        """The values that repeat though the body may have moved, and the pairs past the limit."""
        stale, excess = np.zeros(len(uwb), bool), np.zeros(len(uwb), bool)
        rows, known = keep.nonzero()[0], self._held
        columns = (column.tolist() for column in (rows, pairs[rows], uwb.value[rows], uwb.t[rows]))
        for row, pair, value, t in zip(*columns, strict=True):
            held = known.get(pair)
            if held is None and len(known) >= MAX_PAIRS:
                excess[row] = True
            elif held is None or held[0] != value:
                known[pair] = value, t, place, 0
            else:
                _, since, there, repeats = held
                often = repeats + 1 >= STUCK_REPEATS
                stale[row] = math.dist(place, there) > self._sigma if place and there else often
                if stale[row] and often:
                    there = None  # or it would count again where the odometry comes back to
                    if t - since > STUCK_S:
                        self._stuck_at[[uwb.id_a[row], uwb.id_b[row]]] = t
                known[pair] = value, since, there, repeats + 1
        return stale, excess
