"""A simulated quadrotor that is steered only by what passes the gate.

Its UWB errors are those of ../shared/flights where they are present, and else simulated ones.
`python -m benchmarks.closed_loop N` flies N flights of each kind in place of the usual number.
"""

import math
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.common import FLIGHTS, LEVER_ARM, in_parallel, load, print_table
from ugmm_ros.live.gate import AUTOPILOT
from ugmm_ros.live.loop import Loop
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.closed_loop import FAULTS, ClosedLoopFlight
from ugmm_ros.simulation.flight import SimulatedFlight

TUBE_M, FAULT_TUBE_M = 0.5, 1.0
STAND_M = 0.7  # that docs/flying.md asks for: on the floor, most signals arrive by reflection
ADVISED = ("odometry", "imu+barometer", "imu+height", "flow_deck")  # by that page too
FAULTY = [(fault, "odometry") for fault in FAULTS[1:]] + [(fault, "imu") for fault in FAULTS[3:]]


@dataclass(frozen=True)
class Outcome:
    """Distances are from the path, while the gate had not yet closed in flight."""

    took_off: bool
    landed: bool  # at the mission's end, with no failsafe
    farthest_m: float
    hover_rms_m: float
    alert_s: float  # from the fault, or else from arming, until the gate closed
    over_limit_s: float  # the longest that poses passed while further off than the alert limit


def flight_for(seed, motion, stand_m=STAND_M, **options):
    donor = None
    if FLIGHTS:
        donor = SimulatedFlight(*load(FLIGHTS[seed % len(FLIGHTS)]), LEVER_ARM)
    return ClosedLoopFlight(seed, motion, donor, stand_m=stand_m, **options)


def fly(flight, spoil=lambda position, flight: position):
    """With default settings and the take-off pose. The autopilot has a compass, so needs no yaw."""
    settings, pilot, now = Settings().updated(flight.parameters), flight.autopilot, flight.start
    loop, rows, closed_at = Loop(flight.anchors, settings), [], math.inf
    wrong_since, over_limit_s = math.inf, 0.0

    def send(passed):
        nonlocal wrong_since, over_limit_s
        x, y, z = passed.estimate.position - flight.body.position
        is_wrong = np.greater((math.hypot(x, y), abs(z)), loop.gate.alert_limit).any()
        wrong_since = min(wrong_since, now) if is_wrong else math.inf
        over_limit_s = max(over_limit_s, now - wrong_since)
        pilot.send(now, spoil(passed.estimate.position, flight), passed.resets)

    loop.gate.connect(AUTOPILOT["ned"], send)
    while now < flight.end:
        now += 1 / settings.output.rate_hz
        loop.step(now, flight.until(now))
        if flight.body.is_flying and (loop.gate.waits or not loop.gate.is_open):
            closed_at = min(closed_at, now)
        if flight.body.is_flying and now < closed_at:
            rows.append([now - pilot.armed_at, *flight.body.position])
    if not rows:
        return Outcome(False, False, math.nan, math.nan, math.inf, over_limit_s)
    t, track = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    path = np.array([pilot.mission.position(s) for s in np.arange(0, t[-1] + 2, 0.02)])
    away = np.array([np.linalg.norm(path - place, axis=1).min() for place in track])
    first, last = pilot.mission.hover_s
    hover = track[(t > first) & (t < last)] - pilot.mission.position(last)
    return Outcome(
        took_off=np.ptp(track[:, 2]) > 0.5,
        landed=pilot.failsafe_at == math.inf and not flight.body.is_flying,
        farthest_m=away.max(),
        hover_rms_m=np.sqrt((hover**2).sum(axis=1).mean()) if len(hover) else math.nan,
        alert_s=closed_at - (pilot.armed_at if flight.fault_at == math.inf else flight.fault_at),
        over_limit_s=over_limit_s,
    )


def fly_sound(seed, stand_m, motions):
    motion = motions[seed % len(motions)]  # each meets each of the 15 flights in turn
    return motion, fly(flight_for(seed, motion, stand_m))


def fly_faulty(seed):
    fault, motion = FAULTY[seed % len(FAULTY)]
    after_s = np.random.default_rng(seed).uniform(5.0, 15.0)
    flight = flight_for(100 + seed, motion, fault=fault, fault_after_s=after_s)
    return f"{fault}, on {motion}", fly(flight)


def _groups(function, count):
    flown = in_parallel(function, [(seed,) for seed in range(count)])
    return {name: [o for own, o in flown if own == name] for name in dict(flown)}


def _largest(values):
    return max((value for value in values if not math.isnan(value)), default=math.nan)


def _title(what):
    return f"{what}, with {'real' if FLIGHTS else 'simulated'} UWB errors"


def sound(count=60, stand_m=STAND_M, motions=ADVISED):
    rows = []
    for motion, flown in _groups(
        partial(fly_sound, stand_m=stand_m, motions=motions), count
    ).items():
        hovers = [each.hover_rms_m**2 for each in flown if each.hover_rms_m >= 0]
        counts = (
            len(flown),
            sum(each.took_off for each in flown),
            sum(each.landed for each in flown),
            sum(each.farthest_m > TUBE_M for each in flown),
        )
        sizes = _largest(each.farthest_m for each in flown), np.sqrt(np.mean(hovers or math.nan))
        rows.append([motion, *map(str, counts), *(f"{100 * size:.0f}" for size in sizes)])
    header = ["motion sensor", "flights", "took off", "flew to the end", "left the 50 cm tube"]
    title = _title(f"Closed loop from {'a stand' if stand_m else 'the floor'}")
    print_table(title, [*header, "farthest, cm", "hover RMS, cm"], rows)


def with_less(count=30):
    sound(count, motions=("imu", "none"))


def from_the_floor():
    sound(stand_m=0.0)


def faulty(count=50):
    rows = []
    for name, flown in _groups(fly_faulty, count).items():
        met = [each for each in flown if each.took_off and each.alert_s >= 0]
        alerts = [each.alert_s for each in met if each.alert_s < math.inf]
        counts = len(flown), len(met), sum(each.farthest_m > FAULT_TUBE_M for each in flown)
        row = [name, *map(str, counts), f"{100 * _largest(o.farthest_m for o in flown):.0f}"]
        times = f"{np.median(alerts):.1f} / {max(alerts):.1f}" if alerts else "-"
        rows.append([*row, str(len(alerts)), times, f"{max(o.over_limit_s for o in flown):.1f}"])
    header = ["fault", "flights", "reached the fault", "over 1 m off with the gate open"]
    header += ["farthest, cm", "gate closed", "time to alert, median / longest, s"]
    print_table(_title("Faults in flight"), [*header, "passed over the alert limit, s"], rows)


if __name__ == "__main__":
    sound(int(sys.argv[1]))
    faulty(int(sys.argv[1]))
