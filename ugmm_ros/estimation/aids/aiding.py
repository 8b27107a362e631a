"""The aids' way into the filter. Like odometry, an aid is an input: it weighs the members that use
it against each other, and whether they are better than one that has it off is left to UWB."""

import math

import numpy as np

from ugmm_ros.estimation.aids.aid import IDLE, OFF, ON, Aid, Readings
from ugmm_ros.estimation.aids.barometer import BarometerAid
from ugmm_ros.estimation.aids.flow import FlowAid
from ugmm_ros.estimation.aids.height import HeightAid
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.state import OWN, VELOCITY, YAW
from ugmm_ros.estimation.hypotheses.bank import with_yaws
from ugmm_ros.estimation.tracking.members import ANY_YAW, GIVEN, GROUND, Members
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings

OUTLIERS = 0.005  # the density of a reading that is one, per m or per rad/s
FAILURE_HZ, RECOVERY_HZ, STILL_FAULTY = 0.003, 0.3, 0.5  # the last are odds, after a pause
SWEEP_S, TELLING_M, OPEN_YAW_RAD = 10.0, 0.8, 0.45  # until it goes so far so soon, yaw is open
_SIDEWAYS = slice(VELOCITY.start, VELOCITY.stop - 1)
Use = tuple[list[Readings], Floats]  # with the variances that each member gave them; and `settle`


class Aiding:
    def __init__(self, settings: Settings, anchors: Anchors) -> None:
        self.height, self._flow = HeightAid(settings, anchors), FlowAid(settings)
        self.aids = self.height, self._flow, BarometerAid(settings)
        self.uses: dict[Aid, Use] = {}  # at the newest keyframe
        self._swept, self._knows_yaw = np.zeros(2), False
        self.t = self._branched = -math.inf

    def update(self, members: Members, leader: int, frame: Keyframe) -> None:
        """The members may gain more, at their end."""
        self.t, self.uses, self.height.rests = frame.t, {}, False
        present = {aid: frame.aids[aid.name] for aid in self.aids if aid.name in frame.aids}
        position = members.position[leader]
        heard = [aid for aid, samples in present.items() if aid.hear(samples, frame, position)]
        for aid in heard:
            _set_in(members, aid)
        for aid, samples in present.items():
            members.mean[members.aids[:, self.height.column] < ON, GROUND] = self.height.floor
            members.variances[:, aid.term] += aid.walk**2 * frame.dt
            if aid in heard and (readings := aid.read(samples, members, frame)):
                self.uses[aid] = _weigh(members, aid, readings, frame)
            if frame.t < aid.paused_until:
                members.aids[:, aid.column] = IDLE
        self._flow.heard += frame.dt * self.height.rests  # a camera on the ground may say nothing

    def switched(self, members: Members, leader: int) -> list[Members]:
        """The leader with each of its aids off, by the chance that this one has failed. And at any
        yaw, while it hovers: that tells none, though a linearised filter comes to think so."""
        seconds, self._branched, found = min(self.t - self._branched, 5.0), self.t, []
        for aid in (aid for aid in self.aids if members.aids[leader, aid.column] >= ON):
            found.append(member := members[[leader]])
            member.aids[0, aid.column] = OFF
            member.weight[:] += math.log(FAILURE_HZ * seconds)
        velocity = members.mean[leader, _SIDEWAYS]
        self._swept = self._swept * math.exp(-seconds / SWEEP_S) + velocity * seconds
        self._knows_yaw |= math.hypot(*self._swept) > TELLING_M or members.origin[leader] == GIVEN
        if self._flow in self.uses and not self._knows_yaw:
            members.variances[:, YAW] = np.maximum(members.variances[:, YAW], OPEN_YAW_RAD**2)
            (member := members[[leader]]).forget(YAW, ANY_YAW)
            member.forget(_SIDEWAYS, member.variances[:, _SIDEWAYS] + velocity @ velocity)
            member.mean[:, _SIDEWAYS] = 0.0
            found.append(with_yaws(member, False))
        return found

    def unused(self) -> list[Finding]:
        idle = [aid for aid in self.aids if aid.heard < math.inf and not aid.is_used]
        texts = (f"the {a.label} is not used: {a.hindrance or 'no reading served'}" for a in idle)
        return [Finding("unused_stream", text, Verdict.GOOD) for text in texts]


def _set_in(members: Members, aid: Aid) -> None:
    """Put each idle member into all of the aid's own modes. Its term has no prior yet."""
    idle, count = np.flatnonzero(members.aids[:, aid.column] == IDLE), len(members)
    chances = dict(enumerate(aid.chances, ON)) | ({OFF: STILL_FAULTY} if aid.is_on_trial else {})
    if len(modes := np.repeat([*chances], len(idle))) > len(idle):
        vars(members).update(vars(members[np.r_[:count, np.tile(idle, len(chances) - 1)]]))
    rows = np.r_[idle, count : len(members)]
    members.aids[rows, aid.column], members.prior[rows, aid.term] = modes, 0.0
    members.weight[rows] += np.log([chances[mode] / sum(chances.values()) for mode in modes])


def _weigh(members: Members, aid: Aid, readings: list[Readings], frame: Keyframe) -> Use:
    """A robust update with each reading in turn."""
    is_on, is_new = members.aids[:, aid.column] >= ON, members.prior[:, (term := aid.term)] == 0
    begun = np.where(is_on[:, None], aid.settle(members, readings[0], is_new), 0.0)
    rows, (means, sigmas, scores) = begun[:, 1] > 0, begun.T.copy()
    members.covariance[rows, term] = members.covariance[rows, :, term] = 0.0
    members.variances[rows, term] = members.prior[rows, term] = sigmas[rows] ** 2
    members.mean[rows, term], misfit = means[rows], 1.0 * (rows & ~is_new | ~is_on)
    for one in readings:
        innovation, jacobian, by_term = one.linearize(members.states, members.mean[:, term])
        across = (jacobian[:, None] @ members.covariance[:, OWN])[:, 0]
        across += by_term[:, None] * members.covariance[:, term]
        spread = (across[:, OWN] * jacobian).sum(axis=1) + across[:, term] * by_term + one.variance
        fit = np.exp(-(innovation**2) / spread / 2) / np.sqrt(2 * np.pi * spread)
        trust, is_read = fit / (fit + OUTLIERS) * is_on, np.isfinite(spread)
        members.shift_along(across, trust * innovation / spread, trust / spread)
        scores += aid.novelty * np.log(fit + OUTLIERS**is_read)
        misfit, one.variance[:] = np.maximum(misfit, (1 - trust) * is_read), one.variance / trust
        aid.is_used |= bool(trust.any())
    if is_on.any():
        before, after = (np.logaddexp.reduce((members.weight + x)[is_on]) for x in (0, scores))
        usual = max(after - before, aid.least_score)
        members.weight[:] += np.where(is_on, scores - usual, -RECOVERY_HZ * frame.dt)
    aid.enter(np.exp(members.weight - np.logaddexp.reduce(members.weight)) @ misfit, frame)
    return readings, begun
