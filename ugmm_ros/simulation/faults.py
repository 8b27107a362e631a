"""What goes wrong in the field, done to a simulated flight."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import (
    NO_ANCHOR,
    Anchors,
    Barometer,
    Bools,
    Floats,
    Flow,
    Height,
    Imu,
    Odometry,
    Uwb,
)
from ugmm_ros.simulation.aids import AIDS
from ugmm_ros.simulation.flight import START_STAMP_S, SimulatedFlight, check_choice, check_range
from ugmm_ros.simulation.motion import GRAVITY_M_S2

MIDWAY = 0.4  # of the flight: where a fault that strikes a sound run begins
MAX_SIZE = 1e6
ABSURD_STAMP_S = 2.1e9  # about the last that a message can hold
ACCELEROMETER_LIMIT_M_S2 = 2 * GRAVITY_M_S2


@dataclass(frozen=True)
class Fault:
    """One fault with its defaults filled in. Times count from the simulation's start."""

    name: str
    size: float
    start_s: float
    end_s: float
    anchors: tuple[int, ...]

    def __str__(self) -> str:
        """As `ugmm simulate --fault` takes it."""
        kind = FAULTS[self.name]
        anchors = ":" + ",".join(map(str, self.anchors)) if self.anchors else ""
        size = "" if kind.size is None else f"={self.size:g}"
        times = "" if kind.start is None else f"@{self.start_s:g}-{self.end_s:g}"
        return self.name + anchors + size + times.removesuffix("-inf")

    def during(self, rows: Uwb | Odometry | Imu | Flow | Height | Barometer) -> Bools:
        elapsed = rows.received - START_STAMP_S
        return (elapsed >= self.start_s) & (elapsed < self.end_s)


Spoiler = Callable[[SimulatedFlight, Fault], SimulatedFlight]


@dataclass(frozen=True)
class Kind:
    """The defaults of a fault. It takes no size, no times or no anchors where they are None."""

    spoil: Spoiler
    needs: str  # a key of `_SENSORS`
    size: float | None = None
    start: float | None = None  # as a share of the flight
    lasts_s: float = np.inf
    anchors: int | None = None  # how many
    sizes: tuple[float, float] = (-MAX_SIZE, MAX_SIZE)


FAULTS: dict[str, Kind] = {}

_SENSORS: dict[str, Callable[[SimulatedFlight], Any]] = {
    "UWB": lambda flight: len(flight.recording.uwb),
    "TDOA": lambda flight: (flight.recording.uwb.id_a != NO_ANCHOR).any(),
    "two-way ranges": lambda flight: (flight.recording.uwb.id_a == NO_ANCHOR).any(),
    "valid odometry": lambda flight: (
        len(flight.recording.odometry) > 1
        and (np.linalg.norm(flight.recording.odometry.quaternion, axis=1) > 0).all()
    ),
    "odometry": lambda flight: len(flight.recording.odometry),
    "an IMU": lambda flight: len(flight.recording.imu),
    "flow": lambda flight: len(flight.recording.flow),
    "a height sensor": lambda flight: len(flight.recording.height),
    "a barometer": lambda flight: len(flight.recording.barometer),
}


def with_fault(
    flight: SimulatedFlight,
    name: str,
    size: float | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    anchors: Sequence[int] = (),
) -> SimulatedFlight:
    """A copy of the flight with one of `FAULTS`. `plan_fault` tells what the defaults come to."""
    fault = plan_fault(flight, name, size, start_s, end_s, anchors)
    return FAULTS[name].spoil(flight, fault)


def plan_fault(
    flight: SimulatedFlight,
    name: str,
    size: float | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    anchors: Sequence[int] = (),
) -> Fault:
    """Check the arguments of `with_fault`, and fill in those that are left out."""
    check_choice("fault", name, FAULTS)
    kind, duration_s = FAULTS[name], flight.truth.t[-1] - START_STAMP_S
    if not _SENSORS[kind.needs](flight):
        raise InputError(f"cannot simulate {name} without {kind.needs}")
    for what, given, default in (
        ("size", size is not None, kind.size),
        ("times", (start_s, end_s) != (None, None), kind.start),
        ("anchors", len(anchors), kind.anchors),
    ):
        if given and default is None:
            raise InputError(f"the fault {name} takes no {what}")
    size = (kind.size or 0.0) if size is None else size
    start_s = float(round((kind.start or 0) * duration_s)) if start_s is None else start_s
    end_s = start_s + kind.lasts_s if end_s is None else end_s
    check_range(f"size of {name}", size, *kind.sizes)
    check_range(f"start of {name} in s", start_s, 0, round(duration_s, 3))
    if not end_s > start_s:
        raise InputError(f"the fault {name} must end after it starts, at {start_s:g} s")
    fault = Fault(name, size, start_s, end_s, tuple(anchors))
    return replace(fault, anchors=_victims(flight, fault, kind.anchors)) if kind.anchors else fault


def _victims(flight: SimulatedFlight, fault: Fault, count: int) -> tuple[int, ...]:
    """The anchors asked for, or else the highest of those that are heard well at the time."""
    known, uwb = flight.anchors, flight.recording.uwb
    chosen = fault.anchors
    if not chosen:
        rows = known.index(uwb.id_b[fault.during(uwb)])
        heard = np.bincount(rows[rows >= 0], minlength=len(known))
        order = np.lexsort((-known.positions[:, 2], heard < 0.7 * heard.max()))
        chosen = tuple(known.ids[order[:count]].tolist())
    if not len(chosen) == len(set(chosen) & set(known.ids.tolist())) == count:
        raise InputError(
            f"the fault {fault.name} takes {count} of the room's anchors, "
            f"whose ids are {known.ids[0]} to {known.ids[-1]}"
        )
    return chosen


def _fault(
    needs: str, part: str = "", name: str = "", **defaults: Any
) -> Callable[[Callable[..., Any]], Any]:
    """Register a function under its name. With a `part`, it maps that stream to a spoilt one."""

    def register(change: Callable[..., Any]) -> Any:
        def spoil(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
            return _with(flight, **{part: change(getattr(flight.recording, part), fault)})

        FAULTS[name or change.__name__] = Kind(spoil if part else change, needs, **defaults)
        return change

    return register


def _with(flight: SimulatedFlight, **streams: Any) -> SimulatedFlight:
    return replace(flight, recording=replace(flight.recording, **streams))


def _random(fault: Fault) -> np.random.Generator:
    return np.random.default_rng(list(fault.name.encode()))


# The survey


def _moved(anchors: Anchors, ids: Sequence[int], to: Floats) -> Anchors:
    positions = anchors.positions.copy()
    positions[anchors.index(np.array(ids))] = to
    return Anchors(anchors.ids, positions)


def _places(anchors: Anchors, ids: Sequence[int]) -> Floats:
    return anchors.positions[anchors.index(np.array(ids))]


def _written_as(flight: SimulatedFlight, ids: Sequence[int], places: Floats) -> SimulatedFlight:
    return replace(flight, anchors=_moved(flight.anchors, ids, places), site=flight.true_anchors)


def _tag_positions(flight: SimulatedFlight) -> Floats:
    """Where the tag was at each UWB message."""
    uwb, truth = flight.recording.uwb, flight.truth
    arms = np.tile(np.array(flight.lever_arm, float), (len(uwb), 1))
    for tag, arm in flight.tags.items():
        arms[uwb.tag == tag] = arm
    body = np.column_stack([np.interp(uwb.received, truth.t, axis) for axis in truth.position.T])
    nearest = np.searchsorted(truth.t, uwb.received).clip(max=len(truth) - 1)
    return body + Rotation.from_quat(truth.quaternion[nearest]).apply(arms)


def _rearranged(
    flight: SimulatedFlight, hit: Bools, tag: Floats, anchors: Anchors
) -> SimulatedFlight:
    """Some values as if measured with the tag and the anchors elsewhere. Their errors stay."""
    uwb = flight.recording.uwb

    def exact(tag: Floats, anchors: Anchors) -> Floats:
        a, b = (
            np.linalg.norm(tag - anchors.positions[rows], axis=1) * (rows >= 0)
            for rows in map(anchors.index, (uwb.id_a, uwb.id_b))
        )
        return b - a

    change = exact(tag, anchors) - exact(_tag_positions(flight), flight.true_anchors)
    return _with(flight, uwb=replace(uwb, value=uwb.value + hit * change))


@_fault("UWB", anchors=2)
def swapped(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    return _written_as(flight, fault.anchors, _places(flight.anchors, fault.anchors)[::-1])


@_fault("UWB", size=1.0, anchors=1)
def missurveyed(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    place = _places(flight.anchors, fault.anchors) + np.array([fault.size, 0, 0])
    return _written_as(flight, fault.anchors, place)


@_fault("UWB", size=3.0, start=MIDWAY, anchors=1)
def fallen(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """It goes down, and towards the middle of the floor."""
    place = _places(flight.true_anchors, fault.anchors)[0]
    outwards = np.arctan2(place[1], place[0])
    place -= fault.size * np.array([0.6 * np.cos(outwards), 0.6 * np.sin(outwards), 0.8])
    anchors = _moved(flight.true_anchors, fault.anchors, place)
    return _rearranged(flight, fault.during(flight.recording.uwb), _tag_positions(flight), anchors)


@_fault("UWB")
def left_handed(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """x and y change places, in the truth too, since it is in the anchors' frame."""
    written, true = (
        Anchors(anchors.ids, anchors.positions[:, [1, 0, 2]])
        for anchors in (flight.anchors, flight.true_anchors)
    )
    quaternion = flight.truth.quaternion[:, [1, 0, 2, 3]] * (-1, -1, -1, 1)
    position = flight.truth.position[:, [1, 0, 2]]
    truth = replace(flight.truth, position=position, quaternion=quaternion)
    return replace(flight, anchors=written, site=true, truth=truth)


# The radios


@_fault("two-way ranges", "uwb", size=0.75, start=0)
def range_offset(uwb: Uwb, fault: Fault) -> Uwb:
    return replace(uwb, value=uwb.value + fault.size * fault.during(uwb))


@_fault("UWB", "uwb", size=1.07, start=0)
def range_scale(uwb: Uwb, fault: Fault) -> Uwb:
    return replace(uwb, value=uwb.value * np.where(fault.during(uwb), fault.size, 1))


@_fault("TDOA", "uwb", start=0)
def tdoa_sign(uwb: Uwb, fault: Fault) -> Uwb:
    return range_scale(uwb, replace(fault, size=-1))


@_fault("UWB", "uwb", size=0.4, start=0)
def clock_offset(uwb: Uwb, fault: Fault) -> Uwb:
    return replace(uwb, t=uwb.t + fault.size * fault.during(uwb))


@_fault("UWB", "uwb", start=MIDWAY)
def uwb_stuck(uwb: Uwb, fault: Fault) -> Uwb:
    hit, value = fault.during(uwb), uwb.value.copy()
    links = np.column_stack([uwb.tag, uwb.id_a, uwb.id_b])[hit]
    _, first, link = np.unique(links, axis=0, return_index=True, return_inverse=True)
    value[hit] = value[hit][first[link.ravel()]]
    return replace(uwb, value=value)


@_fault("UWB", "uwb", size=0.1, start=MIDWAY, sizes=(0, 1))
def rate_falls(uwb: Uwb, fault: Fault) -> Uwb:
    return uwb[~fault.during(uwb) | (_random(fault).random(len(uwb)) < fault.size)]


@_fault("UWB", "uwb", start=MIDWAY, lasts_s=3)
def uwb_blackout(uwb: Uwb, fault: Fault) -> Uwb:
    return uwb[~fault.during(uwb)]


@_fault("UWB", size=0.2, start=0, sizes=(0, 1))
def second_robot(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """The other robot is always opposite ours, across the middle of the floor."""
    uwb = flight.recording.uwb
    theirs = fault.during(uwb) & (_random(fault).random(len(uwb)) < fault.size)
    return _rearranged(flight, theirs, _tag_positions(flight) * (-1, -1, 1), flight.true_anchors)


@_fault("UWB", "uwb", start=MIDWAY, anchors=1)
def anchor_silent(uwb: Uwb, fault: Fault) -> Uwb:
    named = np.isin(uwb.id_a, fault.anchors) | np.isin(uwb.id_b, fault.anchors)
    return uwb[~(named & fault.during(uwb))]


@_fault("UWB", start=MIDWAY, anchors=1)
def anchor_renamed(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    uwb = flight.recording.uwb
    unknown = max(flight.anchors.ids[-1], uwb.id_b.max()) + 1
    id_a, id_b = (
        np.where(fault.during(uwb) & np.isin(ids, fault.anchors), unknown, ids)
        for ids in (uwb.id_a, uwb.id_b)
    )
    return _with(flight, uwb=replace(uwb, id_a=id_a, id_b=id_b))


@_fault("UWB", "uwb", start=MIDWAY, lasts_s=5)
def uwb_garbage(uwb: Uwb, fault: Fault) -> Uwb:
    """Of every 11 messages, two are not finite, one is absurd, and two name no true pair."""
    rows, id_a, value = np.flatnonzero(fault.during(uwb)), uwb.id_a.copy(), uwb.value.copy()
    value[rows[0::11]], value[rows[1::11]], value[rows[2::11]] = np.nan, np.inf, 150.0
    id_a[rows[3::11]], id_a[rows[4::11]] = 99, uwb.id_b[rows[4::11]]
    return replace(uwb, id_a=np.where(uwb.id_a == NO_ANCHOR, NO_ANCHOR, id_a), value=value)


@_fault("UWB", "uwb", size=1 / 3, start=MIDWAY, lasts_s=5, sizes=(0, 1))
def uwb_outliers(uwb: Uwb, fault: Fault) -> Uwb:
    random = _random(fault)
    hit = fault.during(uwb) & (random.random(len(uwb)) < fault.size)
    return replace(uwb, value=uwb.value + hit * random.choice([-4, -0.5, 0.5, 3, 5, 25], len(uwb)))


@_fault("UWB", "uwb", start=MIDWAY, lasts_s=5)
def uwb_duplicates(uwb: Uwb, fault: Fault) -> Uwb:
    return uwb[np.repeat(np.arange(len(uwb)), 1 + fault.during(uwb))]


# The odometry


def _misread(odometry: Odometry, fault: Fault, gain: Any = 1.0, extra: Any = 0.0) -> Odometry:
    """The velocity in the odometry's frame reads `gain` times the truth, plus `extra`."""
    hit, attitude = fault.during(odometry)[:, None], Rotation.from_quat(odometry.quaternion)
    gain, extra = np.where(hit, gain, 1.0), hit * extra
    steps = np.diff(odometry.position, axis=0) * gain[1:] + extra[1:] * np.diff(odometry.t)[:, None]
    velocity = attitude.inv().apply(attitude.apply(odometry.twist[:, :3]) * gain + extra)
    position = np.vstack([odometry.position[0], steps]).cumsum(axis=0)
    return replace(odometry, position=position, twist=np.hstack([velocity, odometry.twist[:, 3:]]))


def _reframed(odometry: Odometry, new_R_odom: Rotation, body_R_new: Rotation) -> Odometry:
    attitude = new_R_odom * Rotation.from_quat(odometry.quaternion) * body_R_new
    twist = body_R_new.inv().apply(odometry.twist.reshape(-1, 3)).reshape(-1, 6)
    position = new_R_odom.apply(odometry.position)
    return replace(odometry, position=position, quaternion=attitude.as_quat(), twist=twist)


@_fault("valid odometry", "odometry")
def z_down(odometry: Odometry, fault: Fault) -> Odometry:
    """North, east, down for the frame, and forward, right, down for the body."""
    ned_R_enu = Rotation.from_euler("xz", (180, 90), degrees=True)
    return _reframed(odometry, ned_R_enu, Rotation.from_rotvec((np.pi, 0, 0)))


@_fault("valid odometry", "odometry", size=15.0)
def odometry_tilt(odometry: Odometry, fault: Fault) -> Odometry:
    """A sensor that is mounted askew, and takes its own first attitude for level."""
    tilt = Rotation.from_rotvec((0, fault.size, 0), degrees=True)
    return _reframed(odometry, tilt, tilt.inv())


@_fault("valid odometry", "odometry", start=0)
def no_height(odometry: Odometry, fault: Fault) -> Odometry:
    return _misread(odometry, fault, gain=np.array([1.0, 1.0, 0.0]))


@_fault("valid odometry", "odometry", size=0.7, start=0)
def odometry_scale(odometry: Odometry, fault: Fault) -> Odometry:
    return _misread(odometry, fault, gain=fault.size)


@_fault("valid odometry", "odometry", size=0.15, start=MIDWAY)
def creep(odometry: Odometry, fault: Fault) -> Odometry:
    return _misread(odometry, fault, extra=np.array([fault.size, 0, 0]))


@_fault("valid odometry", "odometry", size=0.3, start=MIDWAY, lasts_s=5)
def slip(odometry: Odometry, fault: Fault) -> Odometry:
    forwards = Rotation.from_quat(odometry.quaternion).apply((fault.size, 0, 0))
    return _misread(odometry, fault, extra=forwards)


@_fault("valid odometry", "odometry", start=MIDWAY)
def freeze(odometry: Odometry, fault: Fault) -> Odometry:
    return _misread(odometry, fault, gain=0.0)


@_fault("valid odometry", "odometry", size=1.0, start=MIDWAY)
def runaway(odometry: Odometry, fault: Fault) -> Odometry:
    elapsed = odometry.received - START_STAMP_S - fault.start_s
    return _misread(odometry, fault, extra=np.outer(elapsed, (fault.size, 0, 0)))


@_fault("valid odometry", "odometry", size=120.0, start=MIDWAY, lasts_s=5)
def carried(odometry: Odometry, fault: Fault) -> Odometry:
    """The pose is held, and then goes on from there with its heading wrong by `size`."""
    held, later = fault.during(odometry), odometry.received - START_STAMP_S >= fault.end_s
    spoilt = freeze(odometry, fault)[np.arange(len(odometry))]
    spoilt.quaternion[held], spoilt.twist[held] = spoilt.quaternion[held.argmax()], 0.0
    if later.any():
        turn = Rotation.from_rotvec((0, 0, fault.size), degrees=True)
        rest = _reframed(spoilt[later], turn, Rotation.identity())
        shift = spoilt.position[later.argmax()] - rest.position[0]
        spoilt.put(later, replace(rest, position=rest.position + shift))
    return spoilt


@_fault("valid odometry", "odometry", size=0.0, start=0)
def invalid_quaternion(odometry: Odometry, fault: Fault) -> Odometry:
    length = np.where(fault.during(odometry), fault.size, 1)
    return replace(odometry, quaternion=odometry.quaternion * length[:, None])


@_fault("odometry", "odometry", start=MIDWAY, lasts_s=5)
def odometry_outage(odometry: Odometry, fault: Fault) -> Odometry:
    return odometry[~fault.during(odometry)]


@_fault("valid odometry", "odometry", size=0.1, start=0)
def skid(odometry: Odometry, fault: Fault) -> Odometry:
    """Wheels that scrub in a bend: each turn reads too large by the share `size`."""
    attitude = Rotation.from_quat(odometry.quaternion)
    turns = (attitude[1:] * attitude[:-1].inv()).as_rotvec()[:, 2]
    error = np.cumsum(np.r_[0, turns] * fault.size * fault.during(odometry))
    turned = Rotation.from_rotvec(np.outer(error, (0, 0, 1)))
    steps = turned.apply(np.diff(odometry.position, axis=0, prepend=odometry.position[:1]))
    position = odometry.position[0] + steps.cumsum(axis=0)
    return replace(odometry, position=position, quaternion=(turned * attitude).as_quat())


@_fault("valid odometry", "odometry", size=1.7, start=MIDWAY)
def odometry_jumps(odometry: Odometry, fault: Fault) -> Odometry:
    jump = fault.size * np.array([6, -3, 2]) / 7
    return replace(odometry, position=odometry.position + np.outer(fault.during(odometry), jump))


@_fault("valid odometry", "odometry", size=115.0, start=MIDWAY)
def odometry_restarts(odometry: Odometry, fault: Fault) -> Odometry:
    """It counts from zero again, in a frame that is turned by `size`."""
    hit, spoilt = fault.during(odometry), odometry[np.arange(len(odometry))]
    if hit.any():
        turn = Rotation.from_rotvec((0, 0, fault.size), degrees=True)
        rest = _reframed(odometry[hit], turn, Rotation.identity())
        spoilt.put(hit, replace(rest, position=rest.position - rest.position[0]))
    return spoilt


@_fault("odometry", "odometry", start=MIDWAY, lasts_s=5)
def odometry_unsure(odometry: Odometry, fault: Fault) -> Odometry:
    """It wanders, and gives the variances of a T265 that has lost its confidence."""
    hit = fault.during(odometry)[:, None]
    walk = (hit * _random(fault).normal(0, 0.02, odometry.position.shape)).cumsum(axis=0)
    variance = np.where(hit, np.repeat([10.0, 0.1], 3), odometry.pose_variance)
    return replace(odometry, position=odometry.position + hit * walk, pose_variance=variance)


@_fault("odometry", "odometry", start=MIDWAY, lasts_s=5)
def huge_variance(odometry: Odometry, fault: Fault) -> Odometry:
    hit, huge = fault.during(odometry)[:, None], np.finfo(float).max
    pose, twist = (
        np.where(hit, huge, v) for v in (odometry.pose_variance, odometry.twist_variance)
    )
    return replace(odometry, pose_variance=pose, twist_variance=twist)


@_fault("odometry", "odometry", start=MIDWAY, lasts_s=5)
def odometry_nan(odometry: Odometry, fault: Fault) -> Odometry:
    nan = np.where(fault.during(odometry), np.nan, 0.0)[:, None]
    return replace(odometry, position=odometry.position + nan, quaternion=odometry.quaternion + nan)


# The IMU


@_fault("an IMU", "imu")
def imu_units(imu: Imu, fault: Fault) -> Imu:
    return replace(imu, rate=np.degrees(imu.rate), force=imu.force / GRAVITY_M_S2)


@_fault("an IMU")
def no_gravity(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """The driver has taken it out of the force."""
    imu, truth = flight.recording.imu, flight.truth
    attitude = truth.quaternion[np.searchsorted(truth.t, imu.received).clip(max=len(truth) - 1)]
    gravity = Rotation.from_quat(attitude).inv().apply((0, 0, GRAVITY_M_S2))
    return _with(flight, imu=replace(imu, force=imu.force - gravity))


@_fault("an IMU", "imu", size=2.0, start=0)
def gyro_bias(imu: Imu, fault: Fault) -> Imu:
    bias = np.radians(fault.size) * np.array([1, -1, 1])
    return replace(imu, rate=imu.rate + np.outer(fault.during(imu), bias))


@_fault("an IMU", "imu", size=15.0, start=MIDWAY, lasts_s=15)
def vibration(imu: Imu, fault: Fault) -> Imu:
    shaken = imu.force + fault.size * _random(fault).normal(size=imu.force.shape)
    clipped = shaken.clip(-ACCELEROMETER_LIMIT_M_S2, ACCELEROMETER_LIMIT_M_S2)
    return replace(imu, force=np.where(fault.during(imu)[:, None], clipped, imu.force))


@_fault("an IMU", "imu", size=2.0, start=0.0)
def rectified(imu: Imu, fault: Fault) -> Imu:
    """What a damaged propeller does: x and y read off by an amount that wanders about `size`."""
    elapsed, phases = imu.received - START_STAMP_S, _random(fault).uniform(0, 2 * np.pi, 3)
    wander = 1 + np.sin(np.outer(elapsed, [0.7, 1.3, 2.3]) + phases).sum(axis=1) / 4
    return replace(
        imu, force=imu.force + np.outer(fault.during(imu) * wander, [1, 0.5, 0]) * fault.size
    )


@_fault("an IMU", "imu", start=MIDWAY)
def imu_stops(imu: Imu, fault: Fault) -> Imu:
    return imu[~fault.during(imu)]


@_fault("an IMU", "imu", start=MIDWAY)
def imu_freezes(imu: Imu, fault: Fault) -> Imu:
    return _frozen(imu, fault)


@_fault("an IMU", "imu", size=90.0)
def imu_turned(imu: Imu, fault: Fault) -> Imu:
    """It is mounted at `size` degrees of yaw to the body."""
    turn = Rotation.from_rotvec((0, 0, -fault.size), degrees=True)
    return replace(imu, rate=turn.apply(imu.rate), force=turn.apply(imu.force))


# The aids


def _frozen(rows: Any, fault: Fault) -> Any:
    hit = fault.during(rows)
    held = rows[np.where(hit, hit.argmax(), np.arange(len(rows)))]
    return replace(held, t=rows.t, received=rows.received)


def _stopped(rows: Any, fault: Fault) -> Any:
    return rows[~fault.during(rows)]


def _wander(rows: Any, fault: Fault) -> Floats:
    """A smooth error that begins at 0, and swings by about `size` within seconds."""
    elapsed = rows.received - START_STAMP_S - fault.start_s
    return fault.size * fault.during(rows) * np.sin(np.outer(elapsed, [0.5, 1.3])).mean(axis=1)


for _aid, _needs in zip(AIDS, ("flow", "a height sensor", "a barometer"), strict=True):
    _fault(_needs, _aid, f"{_aid}_freezes", start=MIDWAY)(_frozen)
    _fault(_needs, _aid, f"{_aid}_stops", start=MIDWAY)(_stopped)


@_fault("flow", "flow", size=0.5, start=MIDWAY)
def flow_lies(flow: Flow, fault: Fault) -> Flow:
    """It follows something that moves, such as the robot's shadow."""
    return replace(flow, rate=flow.rate + np.outer(fault.during(flow), (fault.size, 0)))


@_fault("a height sensor", "height", size=1.0, start=MIDWAY)
def height_lies(height: Height, fault: Fault) -> Height:
    return replace(height, distance=np.abs(height.distance + _wander(height, fault)))


@_fault("a barometer", "barometer", size=3.0, start=MIDWAY)
def barometer_lies(barometer: Barometer, fault: Fault) -> Barometer:
    return replace(barometer, altitude=barometer.altitude + _wander(barometer, fault))


@_fault("a height sensor", size=0.5, start=MIDWAY, lasts_s=4, sizes=(0, MAX_SIZE))
def box(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """No fault of a sensor: the path leads over something of this height."""
    height, flow = flight.recording.height, flight.recording.flow
    nearer = np.maximum(height.distance - fault.size * fault.during(height), height.distance / 10)
    gain = (np.interp(flow.t, height.t, height.distance / nearer) ** fault.during(flow))[:, None]
    attitude = Rotation.from_quat(flight.truth.quaternion)
    rates = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / np.diff(flight.truth.t)[:, None]
    wx, wy = (np.interp(flow.t, flight.truth.t[1:], rates[:, axis]) for axis in (0, 1))
    turning = np.column_stack([-wy, wx])
    flow = replace(flow, rate=turning + gain * (flow.rate - turning))
    return _with(flight, height=replace(height, distance=nearer), flow=flow)


# The recording


def _in_each_stream(flight: SimulatedFlight, change: Callable[[Any], Any]) -> SimulatedFlight:
    parts = "uwb", "odometry", "imu", *AIDS
    return _with(flight, **{part: change(getattr(flight.recording, part)) for part in parts})


@_fault("UWB", size=0.3, start=MIDWAY, lasts_s=5, sizes=(0, 60))
def late_messages(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """Each by up to `size`, so that they are out of order too."""
    random = _random(fault)

    def delayed(rows: Any) -> Any:
        received = rows.received + fault.during(rows) * random.uniform(0, fault.size, len(rows))
        return replace(rows, received=received)[np.argsort(received, kind="stable")]

    return _in_each_stream(flight, delayed)


@_fault("UWB", start=MIDWAY, lasts_s=5)
def zero_stamps(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    return _in_each_stream(flight, lambda rows: replace(rows, t=rows.t * ~fault.during(rows)))


@_fault("UWB", start=MIDWAY, lasts_s=5)
def absurd_stamps(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """About one in a hundred."""

    def spoilt(rows: Any) -> Any:
        t = rows.t.copy()
        t[np.flatnonzero(fault.during(rows))[::97]] = ABSURD_STAMP_S
        return replace(rows, t=t)

    return _in_each_stream(flight, spoilt)


@_fault("UWB", size=10.0)
def late_start(flight: SimulatedFlight, fault: Fault) -> SimulatedFlight:
    """The first `size` seconds are missing, so that it begins in mid-air."""
    truth = flight.truth
    check_range("size of late_start", fault.size, 0, round(truth.t[-1] - START_STAMP_S) - 1)
    kept = replace(fault, start_s=fault.size)
    flight = _in_each_stream(flight, lambda rows: rows[kept.during(rows)])
    return replace(flight, truth=truth[truth.t - START_STAMP_S >= fault.size])
