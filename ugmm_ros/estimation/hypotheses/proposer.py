"""Which new hypotheses are put to the bank, and when. Each enters with its prior probability, and
from then on has the same data and the same score as all others."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.hypotheses import bank, seeds
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords
from ugmm_ros.estimation.hypotheses.heights import Heights
from ugmm_ros.estimation.hypotheses.hint import Hint
from ugmm_ros.estimation.hypotheses.integrity import Monitor
from ugmm_ros.estimation.hypotheses.search import Place, Search, Site
from ugmm_ros.estimation.motion import modes
from ugmm_ros.estimation.motion.hypothesis import FRAMES, Wiring
from ugmm_ros.estimation.motion.modes import MODES
from ugmm_ros.estimation.tracking.members import GIVEN, Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.radio import Radio
from ugmm_ros.measurements import Ints

SEARCH_S, QUIET_SEARCH_S, REWIRE_S, MOVE_S, FRAME_S = 1.5, 8.0, 3.0, 2.0, 0.7  # its jobs' periods
ELSEWHERE_NATS, HINT_NATS = 2.0, 4.0  # against a new place; more beside a pose that was given
PROVEN_NATS = 30.0  # anchors that have agreed for so long were not swapped
TWIN_NATS = 5.0  # for the other sign, if the sensor was contradicted before it was ever proven
WORTH_NATS = 8.0  # by which another place must explain an anchor's record better
MOST_GAIN, CREDIT, REWIRED_CREDIT = 15.0, 2.0, 1.0  # the credit is the weight of the support
UNSOUND_ANCHORS, YOUNG_NATS = 0.7, 9.0  # with more of the one, or less support, it searches more
FAILED_S = 2.0  # other frames wait so long, or they would crowd out the likelier faults


class Proposer:
    def __init__(
        self, models: Models, heights: Heights, records: AnchorRecords, radio: Radio
    ) -> None:
        self._models, self._heights, self._records, self._radio = models, heights, records, radio
        self.search, self._frames = Search(models, heights), itertools.cycle(FRAMES)
        self._last = dict.fromkeys(("modes", "search", "rewire", "move", "frame"), -math.inf)

    def first(self, frame: Keyframe, hint: Hint | None, wiring: Wiring) -> Members | None:
        """The members to begin with, once there is a pose or UWB fixes a position."""
        models, biases, starts = self._models, self._radio.biases, []
        is_enough = hint and hint.suffices(frame)
        places = [] if is_enough else self.search.places(wiring)
        if not (places or is_enough):
            return None
        against = HINT_NATS * bool(hint and hint.is_sure)
        for place in places:
            starts.append(seeds.at_place(place, frame, biases, models))
            starts[-1].weight[:] -= place.error**2 / 4 + math.log(len(places)) + against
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

    def others(
        self, members: Members, row: int, frame: Keyframe, monitor: Monitor
    ) -> list[Members]:
        """Beside the members, of which the one in `row` leads."""
        settings, leader = self._models.settings, members[[row]]
        seconds, self._last["modes"] = min(max(frame.t - self._last["modes"], 0.1), 5.0), frame.t
        possible = bank.possible_modes(frame, settings.motion.planar)
        rates = bank.switching(leader, possible)
        found = [bank.in_modes(leader, {k: x * seconds for k, x in rates.items()}, frame.tags_turn)]
        held = self._radio.biases.layout.bias_map.held
        site = Site(leader.wiring[0].points(self._models.anchors, held), self._models.free)
        if site.is_flat:  # each member keeps to its own side
            found.append(bank.mirrored(members, row, site, seconds))
            for each in (members, *found):
                sides = np.sign(site.heights(each.position))
                each.cut(np.outer(sides, site.normal), sides * (site.normal @ site.centre))
        sensed = [k for k in possible if not MODES[k].is_fault]
        if not settings.solver.watchdog:
            return found
        is_failing = bool(sensed) and not leader.is_sound[0]
        has_sunk, self._heights.has_sunk = self._heights.has_sunk and sensed, False
        has_failed = is_failing and leader.sensor_s[0, 1:].sum() > FAILED_S
        is_wrong = has_failed or leader.mode[0] == modes.BIASED
        if has_sunk or (is_wrong and self._is_due("frame", frame, FRAME_S)):
            name = "upside down" if has_sunk else next(self._frames)
            if FRAMES[name][2, 2] > 0 or not (settings.motion.planar or site.is_flat):
                found.append(bank.in_frame(leader, name, sensed[0]))
        is_troubled = is_failing or self._records.unsound[held].sum() > UNSOUND_ANCHORS
        is_troubled |= monitor.support < YOUNG_NATS
        # In a symmetric room, the wrong sign fits as well elsewhere. A pose that was given tells.
        is_new = leader.origin[0] == GIVEN and monitor.proof < YOUNG_NATS
        if is_troubled and is_new and leader.wiring[0].sign > 0 and not self._models.has_ranges:
            found.append(seeds.with_sign_flipped(leader))
        if self._is_due("search", frame, SEARCH_S if is_troubled else QUIET_SEARCH_S):
            places = [each._replace(cost=0.0) for each in self.search.places(leader.wiring[0])]
            if is_troubled and self._is_due("rewire", frame, REWIRE_S):
                places += self.search.rewired(leader.wiring[0])
            if places := [each for each in places if not _is_taken(each, members)]:
                found += self._elsewhere(leader, places, frame, monitor)
        return [*found, *self._with_moves(leader, held, frame)]

    def _elsewhere(
        self, leader: Members, places: list[Place], frame: Keyframe, monitor: Monitor
    ) -> list[Members]:
        """Each enters by how it explains this keyframe, against the leader and its support."""
        found = [seeds.at_place(each, frame, self._radio.biases, self._models) for each in places]
        fresh = Members.concatenate([leader, *found])
        fresh.regimes[0], fresh.weight[:] = fresh.regimes[1], 0.0
        self._radio.score(fresh)
        gain = fresh.weight - fresh.weight[0] - [0, *(each.cost for each in places)]
        fresh.weight[:] = leader.weight + np.minimum(gain, MOST_GAIN)
        # A swap has been tested on more than this keyframe, and pays a prior of its own. The
        # support says nothing against a twin of the other sign, which fits just as well.
        swaps = np.array([each.wiring.is_swap and each.cost < 0 for each in places])
        twins = fresh.of_wiring("sign")[1:] < leader.wiring[0].sign
        credit = np.where(swaps & (monitor.proof < PROVEN_NATS), REWIRED_CREDIT, CREDIT * ~twins)
        fresh.weight[1:] -= ELSEWHERE_NATS + credit * monitor.support
        fresh.weight[1:] += TWIN_NATS * twins * (leader.sensor_s[0, 1] > 1.0)
        fresh.parent[:] = leader.parent
        fresh.sensor_s[fresh.wiring == leader.wiring] = leader.sensor_s
        return [self._begun(fresh[[k]], frame) for k in range(1, len(fresh))]

    def _with_moves(self, leader: Members, held: Ints, frame: Keyframe) -> Iterator[Members]:
        """The leader, with an unsound anchor where its record says, or back where the file does."""
        models, biases, moved = self._models, self._radio.biases, dict(leader.wiring[0].moved)
        is_biased = (leader.prior[0, biases.constants] > 2) & ~np.isin(held, [*moved])
        suspects = held[(self._records.unsound[held] > 0.5) | is_biased].tolist()
        suspects = [row for row in suspects if not (leader.wiring[0].is_swap and row in moved)]
        for row in suspects if suspects and self._is_due("move", frame, MOVE_S) else ():
            move = self._records.move(row, models.free, models.level.sigma)
            if move is not None and move.nats > WORTH_NATS:
                yield seeds.with_anchor_at(leader, row, move.point, biases)
            if row in moved:
                yield seeds.with_anchor_at(leader, row, None, biases)

    def _is_due(self, job: str, frame: Keyframe, period_s: float) -> bool:
        if is_due := frame.t - self._last[job] >= period_s:
            self._last[job] = frame.t
        return is_due


def _is_taken(place: Place, members: Members) -> bool:
    """Whether a member that can move freely is there already."""
    away = members.position - place.position
    is_near = (away @ np.linalg.inv(place.covariance + 0.1**2 * np.eye(3)) * away).sum(axis=1) < 4
    return bool((is_near & members.coasts & (members.wiring == place.wiring)).any())
