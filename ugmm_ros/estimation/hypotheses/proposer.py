"""Which new hypotheses are put to the bank, and when. Each enters with its prior probability, and
from then on has the same data and the same score as all others."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.hypotheses import bank, seeds
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords
from ugmm_ros.estimation.hypotheses.heights import Heights
from ugmm_ros.estimation.hypotheses.hint import Hint
from ugmm_ros.estimation.hypotheses.search import Place, Search, Site
from ugmm_ros.estimation.motion import modes
from ugmm_ros.estimation.motion.hypothesis import FRAMES, Wiring
from ugmm_ros.estimation.motion.modes import MODES, Source
from ugmm_ros.estimation.tracking.biases import Biases
from ugmm_ros.estimation.tracking.members import Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.radio import Radio

SEARCH_S, QUIET_SEARCH_S, REWIRE_S, MOVE_S = 1.5, 8.0, 3.0, 2.0
ELSEWHERE_NATS, MOVING_NATS, HINT_NATS = 2.0, 1.0, 4.0
WORTH_NATS = 8.0
MOST_GAIN, CREDIT = 15.0, 2.0
UNSOUND_ANCHORS = 0.7
FAILING_S, FRAME_S = 2.0, 0.7


class Proposer:
    def __init__(
        self, models: Models, heights: Heights, records: AnchorRecords, radio: Radio
    ) -> None:
        self._models, self._records, self._radio = models, records, radio
        self.search, self._frames = Search(models, heights), itertools.cycle(FRAMES)
        self._last = dict.fromkeys(("modes", "search", "rewire", "move", "frame"), -math.inf)
        self._failing_s = 0.0

    def first(self, frame: Keyframe, hint: Hint | None, wiring: Wiring) -> Members | None:
        """The members to begin with, once there is a pose or UWB fixes a position."""
        models, biases, starts = self._models, self._radio.biases, []
        is_enough = hint and hint.suffices(frame)
        places = [] if is_enough else self.search.places(wiring)
        if not (places or is_enough):
            return None
        for place in places:
            starts.append(seeds.at_place(place, frame, biases, models))
            starts[-1].weight[:] -= (
                (place.offset / 0.5) ** 2 / 4
                + math.log(len(places))
                + bool(hint and hint.is_sure) * HINT_NATS
            )
        if hint is not None:
            starts.append(seeds.at_pose(hint.prior(frame, wiring), wiring, biases, models))
            if not hint.is_complete:
                starts[-1].mean[0, HEIGHT] = places[0].position[2]
                starts[-1].variances[0, HEIGHT] = starts[0].variances[0, HEIGHT]
        self._last["modes"] = frame.t
        return Members.concatenate([self._begun(each, frame) for each in starts])

    def _begun(self, seed: Members, frame: Keyframe) -> Members:
        possible = bank.possible_modes(frame, self._models.settings.motion.planar)
        total = sum(MODES[k].first for k in possible)
        chances = {k: MODES[k].first / total for k in possible if MODES[k].first}
        return bank.in_modes(seed, chances, frame.tags_turn)

    def others(self, members: Members, row: int, frame: Keyframe, support: float) -> list[Members]:
        """Beside the members, of which the one in `row` leads."""
        biases = self._radio.biases
        settings, leader, held = self._models.settings, members[[row]], biases.layout.bias_map.held
        seconds, self._last["modes"] = min(max(frame.t - self._last["modes"], 0.1), 5.0), frame.t
        possible = bank.possible_modes(frame, settings.motion.planar)
        found = [bank.switched(leader, possible, seconds, frame.tags_turn)]
        if not len(held):
            return found
        site = Site(leader.wiring[0].points(self._models.anchors, held), self._models.free)
        if site.is_flat:
            found.append(bank.mirrored(leader, site, seconds))
            for each in (members, *found):
                normals = np.outer(
                    np.sign((each.position - site.centre) @ site.normal + 1e-9), site.normal
                )
                each.cut(normals, normals @ site.centre)
        sensed = [k for k in possible if not MODES[k].is_fault]
        if sensed:
            members.weight[:] -= (
                modes.RECOVERY_HZ * seconds * np.array([MODES[k].is_fault for k in members.mode])
            )
        if not settings.solver.watchdog:
            return found
        is_failing = bool(sensed) and MODES[leader.mode[0]].is_fault
        self._failing_s = max(self._failing_s + (seconds if is_failing else -seconds / 4), 0.0)
        if is_failing and self._failing_s > FAILING_S and self._is_due("frame", frame, FRAME_S):
            name = next(self._frames)
            if FRAMES[name][2, 2] > 0 or not (settings.motion.planar or site.is_flat):
                found.append(bank.in_frame(leader, name, sensed[0]))
        unsound = self._records.unsound[held]
        is_troubled = unsound.sum() > UNSOUND_ANCHORS or is_failing
        if len(frame.uwb) and self._is_due(
            "search", frame, SEARCH_S if is_troubled else QUIET_SEARCH_S
        ):
            places = [each._replace(cost=0.0) for each in self.search.places(leader.wiring[0])]
            if is_troubled and self._is_due("rewire", frame, REWIRE_S):
                places += self.search.rewired(leader.wiring[0])
            places = [each for each in places if not _is_taken(each, members)]
            if places:
                fresh = Members.concatenate(
                    [leader, *(seeds.at_place(p, frame, biases, self._models) for p in places)]
                )
                fresh.regimes[0], fresh.weight[:] = fresh.regimes[1], 0.0
                self._radio.score(fresh)
                fresh.weight[1:] = (
                    leader.weight
                    + np.minimum(
                        fresh.weight[1:] - fresh.weight[0] - [each.cost for each in places],
                        MOST_GAIN,
                    )
                    - ELSEWHERE_NATS
                    - support * CREDIT
                )
                fresh.parent[:] = leader.parent
                fresh.sensor_s[fresh.wiring == leader.wiring] = leader.sensor_s
                found += [self._begun(fresh[[k]], frame) for k in range(1, len(fresh))]
        is_biased = leader.prior[0, biases.constants] > 2
        if ((unsound > 0.5) | is_biased).any() and self._is_due("move", frame, MOVE_S):
            for slot in ((unsound > 0.5) | is_biased).nonzero()[0].tolist():
                others = self._moved(leader, int(held[slot]), unsound[slot] > 0.5, site, biases)
                alive = [dict(w.moved).keys() for w in members.wiring if w != leader.wiring[0]]
                found += [each for each in others if dict(each.wiring[0].moved).keys() not in alive]
        return found

    def _moved(
        self, leader: Members, row: int, is_unsound: bool, site: Site, biases: Biases
    ) -> list[Members]:
        was_moved = row in dict(leader.wiring[0].moved)
        if was_moved and not is_unsound:
            return []
        move, found = self._records.move(row, self._models.free, self._models.level.sigma), []
        if move is not None and move.nats > WORTH_NATS:
            found.append(seeds.with_anchor_at(leader, row, move.point, biases))
        if was_moved:
            found.append(seeds.with_anchor_at(leader, row, None, biases))
        for member in found:
            member.weight[:] -= MOVING_NATS
        return found

    def _is_due(self, job: str, frame: Keyframe, period_s: float) -> bool:
        if is_due := frame.t - self._last[job] >= period_s:
            self._last[job] = frame.t
        return is_due


def _is_taken(place: Place, members: Members) -> bool:
    """Whether a member that can move freely is there already."""
    away = members.position - place.position
    is_near = (away @ np.linalg.inv(place.covariance + 0.1**2 * np.eye(3)) * away).sum(axis=1) < 4
    is_free = [MODES[k].source is Source.NONE for k in members.mode]
    return bool((is_near & is_free & (members.wiring == place.wiring)).any())
