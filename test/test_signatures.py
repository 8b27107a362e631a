"""The one test for faults, against a Kalman filter that had the fault's wide prior all along."""

import numpy as np
import pytest
from hypotheses import members, tracker
from scipy import stats

from ugmm_ros.estimation.graph.state import TRANSLATION, YAW
from ugmm_ros.estimation.hypotheses import signatures
from ugmm_ros.estimation.hypotheses.signatures import SIGNATURES, Signatures
from ugmm_ros.estimation.tracking.level import NoiseLevel

each_fault = pytest.mark.parametrize("name", SIGNATURES)


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(signatures, "BLUR", 1e-12)  # nothing is merged here
    return Signatures(tracker()._radio.biases, NoiseLevel(0.1))


def filtered(name, sigmas, wide):
    """A member after measuring its position plus a multiple of each of a fault's terms, which are
    so many of the fault's sigmas large. Its weight is the likelihood."""
    member, fault = members([[0.0, 0, 0]]), SIGNATURES[name]
    terms = np.atleast_1d(np.arange(member.mean.shape[1])[fault.terms])
    member.prior[0, terms] = member.variances[0, terms] = (fault.sigma / (1 if wide else 8)) ** 2
    design = np.zeros((len(terms), member.mean.shape[1]))
    design[:, TRANSLATION], design[:, terms] = np.eye(3)[: len(terms)], np.eye(len(terms))
    design[:, terms] /= fault.sigma
    value, (covariance,) = np.full(len(terms), float(sigmas)), member.covariance
    innovation = design @ covariance @ design.T + 0.1**2 * np.eye(len(terms))
    gain = covariance @ design.T @ np.linalg.inv(innovation)
    member.mean[0], member.covariance[0] = gain @ value, covariance - gain @ design @ covariance
    member.weight[0] = stats.multivariate_normal.logpdf(value, cov=innovation)
    return member


@each_fault
@pytest.mark.parametrize("sigmas", [0.0, 0.3, 1.5])
def test_the_odds_the_shift_and_the_covariance_are_those_of_the_wide_filter(table, name, sigmas):
    narrow, wide = (filtered(name, sigmas, each) for each in (False, True))
    odds, shift, added = (x[list(SIGNATURES).index(name)] for x in table.alternatives(narrow, 0))
    assert odds == pytest.approx(wide.weight[0] - narrow.weight[0] + SIGNATURES[name].odds)
    assert narrow.position[0] + shift == pytest.approx(wide.position[0])
    own = 0, TRANSLATION, TRANSLATION
    np.testing.assert_allclose(narrow.covariance[own] + added, wide.covariance[own], atol=1e-10)


@each_fault
def test_a_member_that_adopts_a_fault_becomes_the_wide_filter_once(table, name):
    member, wide = (filtered(name, 1.5, each) for each in (False, True))
    for _ in range(2):
        table.adopt(member)
        assert member.weight[0] == pytest.approx(wide.weight[0] + SIGNATURES[name].odds)
        for field in ("mean", "covariance", "prior"):
            np.testing.assert_allclose(getattr(member, field), getattr(wide, field), atol=1e-9)


@each_fault
def test_no_fault_is_adopted_that_the_data_do_not_show(table, name):
    member = filtered(name, 0.1, False)
    table.adopt(member)
    np.testing.assert_array_equal(member.covariance, filtered(name, 0.1, False).covariance)


def test_without_data_a_fault_has_its_prior_odds(table):
    odds = table.alternatives(members([[0.0, 0, 0]]), 0).odds[: len(SIGNATURES)]
    assert odds == pytest.approx([fault.odds for fault in SIGNATURES.values()])


def test_the_odometry_is_not_blamed_while_yaw_is_unknown(table):
    member = filtered("scale", 1.5, False)
    member.variances[0, YAW] = 1.0
    assert table.alternatives(member, 0).odds[: len(SIGNATURES)].max() == -np.inf


def reading_long(delays_m):
    """A member that has measured each anchor's constant bias, with its position unknown."""
    member, biases = members([[0.0, 0, 0]], sigma=1.0), tracker()._radio.biases
    away = tracker().models.anchors.positions - [0.0, 0.0, 1.0]
    design = np.zeros((len(away), member.mean.shape[1]))
    design[:, TRANSLATION] = away / np.linalg.norm(away, axis=1, keepdims=True)
    design[:, biases.constants] = np.eye(len(away)) * biases.layout.bias_map.amplitudes[0]
    member.prior[0, biases.constants] = member.variances[0, biases.constants] = 1.0
    (covariance,) = member.covariance
    innovation = design @ covariance @ design.T + 0.05**2 * np.eye(len(away))
    gain = covariance @ design.T @ np.linalg.inv(innovation)
    member.mean[0], member.covariance[0] = gain @ delays_m, covariance - gain @ design @ covariance
    return member


@pytest.mark.parametrize("walled", [[], [0, 1, 3]])
def test_anchors_that_read_long_together_are_freed_together(table, walled):
    member = reading_long(0.8 * np.isin(np.arange(8), walled))
    before = np.linalg.norm(member.position)
    table.alternatives(member, 0)
    table.adopt_wall(member, 0)
    assert np.flatnonzero(member.prior[0, tracker()._radio.biases.constants] > 2).tolist() == walled
    assert np.linalg.norm(member.position) <= before / 2
    assert np.linalg.eigvalsh(member.covariance[0]).min() > -1e-9
