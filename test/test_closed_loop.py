"""A quadrotor that flies on what passes the gate. `make bench` has the sweeps."""

import numpy as np
import pytest

from benchmarks import closed_loop, gate
from ugmm_ros.simulation.closed_loop import ClosedLoopFlight


@pytest.mark.parametrize(
    ("seed", "motion", "laps"),
    [(0, "odometry", 1.0), (1, "imu", 0.5), (2, "imu+barometer", 0.5), (3, "flow_deck", 0.5)],
)
def test_it_takes_off_flies_its_eight_within_the_tube_and_lands(seed, motion, laps):
    flight = closed_loop.flight_for(seed, motion, laps=laps)
    outcome = closed_loop.fly(flight)
    assert outcome.took_off and outcome.landed and outcome.farthest_m < closed_loop.TUBE_M
    assert (np.ptp(flight.truth.position, axis=0) > (2.5 * laps, 1.2, 0.5)).all()


def test_a_pose_that_lies_leads_it_off_its_path():
    def drifting(position, flight):
        return position + np.array([0.0, 0.2 * (flight.t - flight.start), 0.0])

    outcome = closed_loop.fly(ClosedLoopFlight(laps=0.0), drifting)
    assert outcome.farthest_m > closed_loop.FAULT_TUBE_M


@pytest.mark.parametrize(("fault", "motion"), [("odometry_jumps", "odometry"), ("uwb_dark", "imu")])
def test_after_a_fault_it_keeps_to_its_path_or_the_gate_closes_first(fault, motion):
    flight = closed_loop.flight_for(2, motion, laps=0.25, fault=fault, fault_after_s=4.0)
    outcome = closed_loop.fly(flight)
    assert outcome.took_off and outcome.farthest_m < closed_loop.FAULT_TUBE_M
    assert outcome.alert_s > 0 and outcome.over_limit_s < 1 and not flight.body.is_flying
    if fault == "uwb_dark":  # an IMU alone does not last
        assert outcome.alert_s < 5 and not outcome.landed


def test_when_its_odometry_dies_the_autopilot_is_cut_off_before_it_swings():
    flight = closed_loop.flight_for(2, "odometry", fault="odometry_dies", fault_after_s=4.0)
    outcome = closed_loop.fly(flight)
    assert 1.5 < outcome.alert_s < 3 and outcome.farthest_m < closed_loop.FAULT_TUBE_M


def test_on_a_real_imu_flight_the_gate_opens_once_and_passes_nothing_far_off(shared):
    openings, share, over_limit_s = gate.measure(shared / "flights/0426-traj1")
    assert len(openings) == 1 and share > 0.3 and over_limit_s < 1
