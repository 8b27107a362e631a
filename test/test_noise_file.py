from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from runs import flight, settings_for, until

import ugmm_ros as ugmm
from ugmm_ros.noise.bias_map import BiasMap
from ugmm_ros.simulation.rooms import ROOMS

FLIGHT = flight(1, 25.0)
VERSION_1 = Path(__file__).with_name("noise_model_v1.yaml")


@cache
def learned():
    return ugmm.solve_batch(FLIGHT.recording, FLIGHT.anchors, settings_for(FLIGHT)).noise_model


@pytest.fixture
def saved(tmp_path):
    ugmm.write_noise_model(tmp_path / "model.yaml", learned())
    return tmp_path / "model.yaml"


def test_a_model_comes_back_whole(saved):
    model, back = learned(), ugmm.read_noise_model(saved, FLIGHT.anchors)
    assert back.samples == model.samples and back.delays.keys() == model.delays.keys()
    for ours, theirs in ((model.mixtures, back.mixtures), (model.delays, back.delays)):
        assert all(ours[key].kl_divergence(theirs[key]) == 0 for key in ours)
    np.testing.assert_array_equal(back.bias_map.mean, model.bias_map.mean)
    np.testing.assert_allclose(back.bias_map.covariance, model.bias_map.covariance, atol=1e-6)


def test_a_large_site_keeps_each_anchors_covariance_on_its_own(tmp_path):
    anchors = ROOMS["hall"].anchors
    known = BiasMap.unknown(anchors, ugmm.Settings().bias)
    covariance = np.diag(np.linspace(0.1, 1.0, len(known.mean))) + 0.01
    joined = replace(known, held=np.arange(200), covariance=covariance)
    ugmm.write_noise_model(tmp_path / "model.yaml", ugmm.NoiseModel(anchors, {}, {}, {}, joined))
    assert (tmp_path / "model.yaml").stat().st_size < 100_000
    back, terms = ugmm.read_noise_model(tmp_path / "model.yaml").bias_map, len(known.amplitudes)
    np.testing.assert_allclose(back.apart[-1], covariance[-terms:, -terms:], atol=1e-6)
    np.testing.assert_allclose(back.covariance, covariance[:5, :5], atol=1e-6)


def test_format_version_1_keeps_its_meaning():
    model = ugmm.read_noise_model(VERSION_1)
    assert model.samples == {(-1, 2): 7, (2, 5): 40}
    assert model.mixtures[2, 5].mean == pytest.approx(0.05)
    assert model.delays[5].sigmas.tolist() == [0.04, 0.1, 0.3]
    bias_map, rows = model.bias_map, np.arange(2)
    pose = np.array([[4.0, 0, 0]]), np.eye(3)[None]
    design = bias_map.design(*pose, model.anchors.positions[None], rows[None], 2)[0]
    np.testing.assert_allclose(
        design @ bias_map.mean, [0.3 + 0.04 + 0.05 - 0.1, 0.3 - 0.04], atol=1e-6
    )
    # The range scale, which that version lacks, is at its prior.
    np.testing.assert_allclose(bias_map.covariance, np.diag(np.insert(np.full(8, 0.25), 4, 1)))


def test_format_version_2_keeps_its_meaning():
    bias_map = ugmm.read_noise_model(VERSION_1.with_name("noise_model_v2.yaml")).bias_map
    pose, rows = (np.array([[0.0, 4.0, 0]]), np.eye(3)[None]), np.arange(2)
    design = bias_map.design(*pose, bias_map.anchors.positions[None], rows[None], 2)[0]
    np.testing.assert_allclose(
        design @ bias_map.mean, [0.5 + 0.16 + 0.05 - 0.1, 0.5 + 0.16], atol=1e-6
    )
    assert bias_map.held.tolist() == [1]
    np.testing.assert_allclose(bias_map.covariance, 0.25 * np.eye(7))
    np.testing.assert_allclose(bias_map.apart[0], 0.5625 * np.eye(2))


@pytest.mark.parametrize("method", ["ugmm", "gauss"])
def test_the_next_flight_starts_from_it_and_goes_on_adapting(saved, method):
    model, recording = ugmm.read_noise_model(saved), until(FLIGHT.recording, 8)
    settings = settings_for(FLIGHT, False, noise__method=method)
    fresh, taught = (ugmm.replay(recording, FLIGHT.anchors, settings, m) for m in (None, model))
    assert taught.trajectory.covariance[-1, 0, 0] < 0.9 * fresh.trajectory.covariance[-1, 0, 0]
    assert taught.noise_model.mixtures[0, 1].kl_divergence(model.mixtures[0, 1]) > 0


def test_a_model_from_another_site_is_refused_with_the_reason(saved):
    with pytest.raises(ugmm.InputError, match=r"model\.yaml: .*learned with anchors elsewhere"):
        ugmm.read_noise_model(saved, ROOMS["cafeteria"].anchors)


def biases(model, anchor):
    """The mean and the covariance of one anchor's weights."""
    bias_map, row = model.bias_map, model.anchors.index(np.array([anchor]))
    return bias_map.mean[bias_map.columns(row)[5:]], bias_map.all_apart().apart[row[0]]


def test_a_model_keeps_what_still_holds_among_other_anchors(saved):
    """1 is replaced by 30, 4 is moved by 7 cm and 5 by 2 m, 7 is taken down, and 20 is added."""
    positions = FLIGHT.anchors.positions.copy()
    positions[[4, 5, 7], 0] += 0.07, 2.0, 3.0
    anchors = ugmm.Anchors([0, 30, 2, 3, 4, 5, 6, 20], positions)
    old, new = ugmm.read_noise_model(saved), ugmm.read_noise_model(saved, anchors)
    assert set(new.mixtures) == set(new.samples) == {(0, 30), (2, 30), (2, 3), (3, 4)}
    assert set(new.delays) == {0, 30, 2, 3, 4, 6} and len(old.changes(anchors)) == 4
    assert new.mixtures[0, 30].mean == old.mixtures[0, 1].mean
    assert new.mixtures[2, 30].mean == -old.mixtures[1, 2].mean
    np.testing.assert_array_equal(new.bias_map.mean[:5], old.bias_map.mean[:5])
    for kept, before in zip(biases(new, 2), biases(old, 2), strict=True):
        np.testing.assert_array_equal(kept, before)
    for anchor in (5, 20):
        mean, covariance = biases(new, anchor)
        assert not mean.any() and (covariance == np.eye(len(mean))).all()
    assert biases(new, 30)[0].tolist() == [0, *biases(old, 1)[0][1:]]
    (mean, covariance), (old_mean, old_covariance) = biases(new, 4), biases(old, 4)
    assert ((mean / old_mean > 0.5) & (mean / old_mean < 1)).all()
    assert (covariance.diagonal() > old_covariance.diagonal()).all()
    ugmm.write_noise_model(saved, new)
    assert not ugmm.read_noise_model(saved).changes(anchors)


def test_a_flight_gains_from_a_model_that_lacks_one_of_its_anchors():
    fewer = ugmm.Anchors(FLIGHT.anchors.ids[:7], FLIGHT.anchors.positions[:7])
    model = learned().for_anchors(fewer).for_anchors(FLIGHT.anchors)
    recording, settings = until(FLIGHT.recording, 8), settings_for(FLIGHT, False)
    fresh, taught = (ugmm.replay(recording, FLIGHT.anchors, settings, m) for m in (None, model))
    assert taught.trajectory.covariance[-1, 0, 0] < 0.9 * fresh.trajectory.covariance[-1, 0, 0]
    assert (6, 7) in taught.noise_model.mixtures


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("format_version: 1", "format_version: 3", "upgrade"),
        ("format_version: 1", "", "no noise model"),
        ("sigmas: [0.04,", "sigmas: [-0.04,", "damaged"),
        ("means: [0.0,", "means: [.nan,", "damaged"),
        ("id_b: 5", "id_b: 6", "damaged"),
        ("covariance_root: AAAA", "covariance_root: ", "damaged"),
        ("delays:", "other:", "'delays' is missing"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(tmp_path, old, new, message):
    path = tmp_path / "model.yaml"
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ugmm.InputError, match=f"model.yaml: .*{message}"):
        ugmm.read_noise_model(path)
