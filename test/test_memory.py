"""Recordings that are too large to solve, and rows that are piled up."""

import numpy as np
import pytest

import ugmm_ros as ugmm
from ugmm_ros import memory
from ugmm_ros.cli import main
from ugmm_ros.measurements import Pile
from ugmm_ros.recordings.bags.bag import Bag
from ugmm_ros.simulation.rooms import hall


def ranges(t, ids):
    return ugmm.Uwb(t, t, np.full(len(t), ugmm.NO_ANCHOR), ids, np.ones(len(t)))


def never(*_):
    raise AssertionError("the work began")


def test_a_day_without_odometry_has_too_many_keyframes_for_batch():
    t = np.arange(1.0, 23 * 3600)
    day = ugmm.Recording(ranges(t, np.arange(len(t)) % 8), ugmm.Odometry.empty(), "day")
    with pytest.raises(ugmm.InputError, match=r"day: batch would take .* over the limit of .* GB"):
        ugmm.solve_batch(day, hall().anchors, progress=never)


def test_two_thousand_anchors_that_are_all_heard_are_too_many_for_batch():
    heard = ugmm.Recording(ranges(np.arange(1.0, 2001), np.arange(2000)), ugmm.Odometry.empty())
    with pytest.raises(ugmm.InputError, match=r"over the limit .* `ugmm replay`"):
        ugmm.solve_batch(heard, hall(2000).anchors, progress=never)


def test_a_bag_is_refused_by_its_index(tmp_path, monkeypatch, capsys):
    assert main(["simulate", "--out", str(tmp_path), "--duration", "5"]) == 0
    monkeypatch.setattr(memory, "MAX_MEMORY_BYTES", memory.BASE + 1000)
    monkeypatch.setattr(Bag, "batches", never)
    inputs = [str(tmp_path / "flight.mcap"), "--anchors", str(tmp_path / "anchors.yaml")]
    assert main(["batch", *inputs, "--out", str(tmp_path / "out")]) == 1
    assert "flight.mcap: batch would take about 0.2 GB" in capsys.readouterr().err


def test_a_pile_gives_its_parts_back_in_order():
    whole, pile = ranges(np.arange(500.0), np.arange(500)), Pile(ugmm.Uwb.empty())
    for rows in np.split(np.arange(500), [0, 1, 100, 101, 102, 499]):
        pile.add(whole[rows])
    for ours, theirs in zip(vars(pile.take()).values(), vars(whole).values(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
