"""What may be wrong with the input, each as a change to a candidate's start and prior."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import length, yaw_of, yaw_rotation
from ugmm_ros.estimation.motion.hypothesis import Corrections
from ugmm_ros.estimation.motion.links import tilt_sigma
from ugmm_ros.estimation.motion.sighter import COASTING_M_S
from ugmm_ros.estimation.rivals import fit
from ugmm_ros.estimation.rivals.fit import FIXED, Candidates
from ugmm_ros.estimation.rivals.sampling import Evidence
from ugmm_ros.estimation.rivals.site import Site
from ugmm_ros.estimation.tracking.floor import OTHER_HEIGHTS_M
from ugmm_ros.measurements import Anchors, Bools, Floats
from ugmm_ros.noise.bias_map import RANGE_OFFSET_SIGMA_M, RANGE_SCALE_SIGMA
from ugmm_ros.settings import Settings

# Nats against each fault: few robots have any one, and UWB's own errors can pass for some.
PENALTIES = {
    "clock": 2.0,
    "scale": 4.0,
    "tilt": 5.0,
    "creep": 6.0,
    "anchor": 5.0,
    "broke": 4.0,
    "flat": 20.0,
}
PENALTY = 10.0  # against each of the others
WIDE: dict[str, tuple[int | slice, float]] = {
    "scale": (fit.SCALE, 0.4),
    "tilt": (fit.TILT, 0.25),
    "clock": (fit.CLOCK, 0.25),
}
CREEP_SIGMA = 0.2  # of the speed that a robot with no odometry is taken to have
SLIP_S = 0.7
TURNS = {
    "mirror": np.diag([1.0, -1.0, 1.0]),
    "upside down": np.diag([1.0, -1.0, -1.0]),
    "z down": np.diag([1.0, 1.0, -1.0]),
}
BROKE = "broke"  # not a correction: the odometry has been of no use for the last few knots


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a candidate starts. `fault` is the one thing that it adds to `corrections`."""

    corrections: Corrections
    knots: Floats
    yaw: float
    ranges: Floats | None  # their offset and scale error; None holds both at zero at first
    height: tuple[float, float] | None = None  # and its sigma, as a take-off from the floor has it
    fault: str = ""
    anchors: tuple[int, ...] = ()  # of the sample: the one that moved, or the two that are swapped
    farther: float = 0.0  # how much the one that moved seems to be
    is_accused: bool = False  # whether more than the fit speaks for its fault
    clock_s: float | None = None  # a value that the arrival times suggest
    slip: int | None = None  # the stretch between two knots in which the odometry once slipped


class Explainer:
    """Turns guesses into candidates, and fitted candidates back into corrections."""

    def __init__(
        self,
        evidence: Evidence,
        site: Site,
        held: Corrections,
        anchors: Anchors,
        settings: Settings,
    ) -> None:
        """The sample's clock is corrected as in `held`."""
        self._evidence, self._site, self._held = evidence, site, held
        self._anchors, self._settings = anchors, settings
        self._has_spare = len(site.points) > site.axes + 1

    def small_faults(self, best: Guess, clock_s: float) -> Iterator[Guess]:
        """Those that leave the body about where `best` has it."""
        odometry, planar = self._settings.odometry, self._settings.motion.planar
        if self._evidence.path is not None:
            learned = {"scale": odometry.scale_sigma, "clock": odometry.time_offset_sigma_s}
            climbs = not planar and "flat" not in best.corrections.faults
            learned |= {"tilt": climbs, "creep": True, BROKE: True}
            yield from (replace(best, fault=fault) for fault, on in learned.items() if on)
            if climbs:
                yield replace(best, fault="flat", is_accused=self._evidence.is_flat)
            if odometry.time_offset_sigma_s and abs(clock_s - best.corrections.clock_s) > 0.1:
                yield replace(best, fault="clock", clock_s=clock_s)

    def slips(self, best: Guess) -> Iterator[Guess]:
        """One that is over needs no correction, but would pass for a scale or a creep."""
        if self._evidence.path is not None:
            best = replace(best, height=None)  # the climb from the floor may be what slipped
            yield from (replace(best, slip=k) for k in range(2, len(self._evidence.ages) - 1))

    def anchor_faults(self, best: Guess, errors: Floats, accused: Bools) -> Iterator[Guess]:
        """`errors` says how much too far each anchor reads."""
        if self._has_spare:
            best = replace(best, fault="anchor")
            for k in np.argsort(-np.abs(errors))[:2].tolist():
                yield replace(best, anchors=(k,), farther=errors[k], is_accused=bool(accused[k]))

    def large_faults(self, best: Guess, yaws: Floats) -> Iterator[Guess]:
        """Those after which the body may be elsewhere, or turned."""
        is_checked = self._evidence.path is not None or self._has_spare
        if is_checked and (self._evidence.sample.a >= 0).all():
            opposite = self._site.centre + (self._site.centre - best.knots) * self._site.free
            yield from (replace(best, fault="sign", knots=opposite, yaw=yaw) for yaw in yaws)
        if self._evidence.path is not None:
            yield from (replace(best, fault="mirror", yaw=yaw) for yaw in yaws)
            if not self._settings.motion.planar:
                yield from (replace(best, fault="upside down", yaw=yaw) for yaw in yaws)
                yield replace(best, fault="z down")

    def swaps(self, best: Guess, errors: Floats) -> Iterator[Guess]:
        if self._has_spare:
            for pair in itertools.combinations(np.argsort(-np.abs(errors))[:10].tolist(), 2):
                yield replace(best, fault="swap", anchors=pair)

    def candidates(self, guesses: list[Guess]) -> Candidates:
        settings, evidence = self._settings, self._evidence
        found = self._site.candidates(np.array([guess.knots for guess in guesses]))
        found.walk[:] = evidence.walk
        if settings.bias.offset_sigma:
            found.sigmas[:, fit.RANGE_OFFSET] = RANGE_OFFSET_SIGMA_M
            found.sigmas[:, fit.RANGE_SCALE] = RANGE_SCALE_SIGMA
        if evidence.path is not None:
            found.sigmas[:, fit.YAW] = 2.5
            found.sigmas[:, fit.SCALE] += settings.odometry.scale_sigma
            found.sigmas[:, fit.CLOCK] += settings.odometry.time_offset_sigma_s
        for row, guess in enumerate(guesses):
            self._prepare(found[row : row + 1], guess)
        return found

    def corrections(self, guess: Guess, found: Candidates) -> tuple[Corrections, float]:
        """Of one fitted candidate, and its yaw. Only what its fault set free is taken over."""
        before, terms = self._with_fault(guess), found.terms[0]
        turn = found.matrix[0] / (before.scale * np.exp(terms[fit.SCALE]))
        yaw = float(yaw_of(turn @ before.turn.T))
        back, rows = yaw_rotation(-yaw), self._evidence.anchors
        changes: dict[str, dict[str, object]] = {
            "scale": {"scale": before.scale * float(np.exp(terms[fit.SCALE]))},
            "tilt": {"turn": back @ turn},
            "clock": {"clock_s": self._held.clock_s + float(terms[fit.CLOCK])},
            "creep": {"creep": back @ terms[fit.CREEP]},
            "anchor": {
                "moved": before.moved | {int(rows[k]): found.points[0, k] for k in guess.anchors}
            },
        }
        change = changes.get(guess.fault)
        return replace(before, **change) if change else before, yaw  # type: ignore[arg-type]

    def _with_fault(self, guess: Guess) -> Corrections:
        """The guess's corrections, with as much of its fault as needs no fit."""
        known, fault = guess.corrections, guess.fault
        if fault in ("", BROKE):
            return known
        faults = known.faults | {fault}
        if fault == "sign":
            return replace(known, faults=known.faults ^ {fault}, sign=-known.sign)
        if fault in TURNS:
            return replace(known, faults=known.faults ^ {fault}, turn=TURNS[fault] @ known.turn)
        rows = self._evidence.anchors[list(guess.anchors)]
        points = dict(zip(rows.tolist(), known.points(self._anchors, rows)[::-1], strict=True))
        clock_s = known.clock_s if guess.clock_s is None else guess.clock_s
        return replace(known, faults=faults, moved=known.moved | points, clock_s=clock_s)

    def _prepare(self, one: Candidates, guess: Guess) -> None:
        known, fault, site = self._with_fault(guess), guess.fault, self._site
        heading, ages = yaw_rotation(guess.yaw), self._evidence.ages
        one.sign[0], one.points[0] = known.sign, known.points(self._anchors, self._evidence.anchors)
        one.penalty[0] = self._penalty(guess)
        one.terms[0, fit.RANGE_OFFSET :] = 0.0 if guess.ranges is None else guess.ranges
        if guess.height is not None and known.climb(1.0):
            one.centre[0, 2], one.reach[0, 2] = guess.height
            one.penalty[0] += max(np.log(2.5 * site.reach[2] / OTHER_HEIGHTS_M), 0.0)
        if fault == "anchor":
            one.shifted[0], one.sigmas[0, fit.SHIFT] = guess.anchors[0], site.reach / 4
            away = (one.points[0, guess.anchors[0]] - guess.knots[0]) * site.free
            one.terms[0, fit.SHIFT] = guess.farther * away / length(away)
            one.points[0, guess.anchors[0]] += one.terms[0, fit.SHIFT]
        if self._evidence.path is None:
            return
        one.matrix[0] = heading @ known.turn * known.scale
        one.terms[0, fit.CLOCK] = known.clock_s - self._held.clock_s
        one.terms[0, fit.CREEP] = heading @ known.creep
        one.centres[0, : fit.SHIFT.start] = one.terms[0, : fit.SHIFT.start]
        one.sigmas[0, fit.TILT] = FIXED if site.axes == 2 else tilt_sigma(known)
        free = np.outer((COASTING_M_S * np.diff(ages)) ** 2, site.free)
        if fault in WIDE and guess.clock_s is None:
            one.sigmas[0, WIDE[fault][0]] = WIDE[fault][1]
        elif fault == "creep":
            one.sigmas[0, fit.CREEP] += CREEP_SIGMA * COASTING_M_S * site.free
        elif fault == BROKE:
            one.walk[0, :2] += free[:2]
        if guess.slip is not None:
            one.walk[0, guess.slip] += np.minimum(free[guess.slip], (COASTING_M_S * SLIP_S) ** 2)
            one.penalty[0] += PENALTIES[BROKE]
        if "flat" in known.faults:
            one.walk[0, :, 2] += free[:, 2] / 25

    def _penalty(self, guess: Guess) -> float:
        """The faults that are held cost nothing, and it takes evidence to give them up. Not so a
        moved anchor, which may only have been blocked for long."""
        is_undone = guess.corrections is not self._held and self._held.faults != {"anchor"}
        fault, undoing = guess.fault, PENALTY * is_undone
        if (
            not fault
            or guess.clock_s is not None
            or fault in guess.corrections.faults & {*WIDE, "creep"}
        ):
            return undoing
        if fault == "flat" and self._evidence.is_flat:
            return undoing - 2.0
        return undoing + PENALTIES.get(fault, PENALTY)
