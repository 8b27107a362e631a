"""Real runs, begun in mid-air or with fewer anchors: the pose may be far off, but must say so."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from runs import misleading_s

import ugmm_ros as ugmm

NTU = {"lever_arm": [0.0, -0.45, 0.0]}
TWO_TAGS = {
    "tags.ids": [8, 9],
    "tags.lever_arms": [0.0132, 0.1645, -0.1044, 0.0076, -0.1559, -0.0758],
}


@pytest.mark.parametrize(
    "name, parameters, start_s, end_s",
    [
        pytest.param("SquareBob", TWO_TAGS, 63.12, 97.0, id="near level anchors"),
        pytest.param("eee_03", NTU, 91.0, 153.0, id="long ranges pass for height"),
        pytest.param("nya_01", NTU, 137.84, 190.0, id="one of three anchors is blocked"),
    ],
)
def test_a_start_in_mid_air_does_not_mislead(shared, name, parameters, start_s, end_s):
    folder = shared / "field" / name
    whole = ugmm.read_recording(folder / "run.mcap")
    start, end = (whole.uwb.received[0] + seconds for seconds in (start_s, end_s))
    streams = {name: getattr(whole, name) for name in ("uwb", "odometry", "imu")}
    part = {key: x[(x.received > start) & (x.received < end)] for key, x in streams.items()}
    anchors = ugmm.read_anchors(folder / "anchors.yaml")
    solution = ugmm.replay(replace(whole, **part), anchors, ugmm.Settings().updated(parameters))
    assert misleading_s(solution, SimpleNamespace(truth=ugmm.read_truth(folder / "truth.tum"))) < 3


def test_with_six_anchors_a_blocked_one_is_not_taken_for_a_swap(shared):
    folder = shared / "flights/0426-traj13"
    whole, anchors = (
        ugmm.read_recording(folder / "flight.mcap"),
        ugmm.read_anchors(folder / "anchors.yaml"),
    )
    six = ugmm.Anchors(anchors.ids[:6], anchors.positions[:6])
    solution = ugmm.replay(whole, six, ugmm.Settings(lever_arm=(-0.01245, 0.00127, 0.0908)))
    assert misleading_s(solution, SimpleNamespace(truth=ugmm.read_truth(folder / "truth.tum"))) < 3
