"""UWB's way into the filter: from a keyframe's measurements to every member's update."""

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import apply, length
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, VELOCITY
from ugmm_ros.estimation.graph.uwb_factor import Tag, measure
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords, Delays
from ugmm_ros.estimation.motion.hypothesis import Step
from ugmm_ros.estimation.motion.sighter import RESTING_M_S, Trail, travel
from ugmm_ros.estimation.tracking import paths
from ugmm_ros.estimation.tracking.biases import Biases
from ugmm_ros.estimation.tracking.members import RADIO, Members
from ugmm_ros.estimation.tracking.models import LEARNED, Models
from ugmm_ros.estimation.tracking.step import step_of
from ugmm_ros.estimation.tracking.update import Heard, update
from ugmm_ros.measurements import Floats


class Observation(NamedTuple):
    frame: Keyframe
    seen: Sightings  # as the leader read it
    travel: float
    way_m: float  # the same, with no allowance for motion that nothing has seen
    trust: Floats  # (members, paths) the chance that a path's anchor is sound
    biases: Floats  # (members, paths)


class Radio:
    def __init__(self, models: Models, belief: Belief, records: AnchorRecords) -> None:
        self._models, self._records, self._trail = models, records, Trail()
        self.biases = Biases(belief, models.settings)

    def observe(self, members: Members, leader: int, frame: Keyframe, rests: bool) -> Observation:
        """Update the members. They gain the terms of any anchor that is new."""
        step = step_of(members, leader, frame, self._models.inertial)
        speed = length(members.mean[members.coasts, VELOCITY]).max(initial=0.0)
        way = travelled = travel(frame, float(speed))
        if not frame.is_linked:
            way = (RESTING_M_S + float(length(step.state.velocity[0]))) * frame.dt
        way, travelled = (RESTING_M_S * frame.dt,) * 2 if rests else (way, travelled)
        sight = self._models.sighter.sight
        seen, self._trail = sight(frame, step.drive, step.hypothesis, self._trail, travelled)
        self.biases.move_on(members, way)
        if not len(frame.uwb):
            return Observation(frame, seen, travelled, way, *np.ones((2, len(members), 0)))
        self.biases.hold(members, leader, seen.anchor[0].tolist())
        return Observation(frame, seen, travelled, way, *self._update(members, leader, step, seen))

    def score(self, members: Members) -> None:
        """Update others with the newest keyframe, as if it were the first."""
        frame, seen, t, heard = self._newest
        expected = paths.expected(members, frame, seen, t, self.biases.layout, self._models)
        update(members, expected, heard._replace(novelty=np.ones(len(t))))

    def _update(
        self, members: Members, leader: int, step: Step, seen: Sightings
    ) -> tuple[Floats, Floats]:
        models, layout, frame = self._models, self.biases.layout, step.frame
        (incidence,), is_tdoa, none = seen.incidence(), seen.is_tdoa, np.zeros((1, SENSOR_TERMS))
        tags = Tag(seen, step.state, none)
        (innovation,), touched = seen.value - measure(seen, tags.position)[0], np.abs(incidence)
        models.hear(seen, innovation)
        t, level = frame.uwb.t @ touched / touched.sum(axis=0), models.level.sigma
        expected = paths.expected(members, frame, seen, t, layout, models)
        excess, noise = paths.reduced(incidence, innovation, models.of_rows(seen), level)
        lengths = (expected.distances[leader] + excess) * step.hypothesis.wiring.sign**is_tdoa
        slots = layout.bias_map.held.searchsorted(seen.anchor[0])
        mixtures, noise = models.of_paths(seen, noise)
        heard = Heard(lengths, mixtures, noise, slots, seen.novelty[0], is_tdoa, level)
        self._newest = frame, seen, t, heard
        delays, variances = (each[leader] for each in update(members, expected, heard))
        self.biases.fade(members, leader, seen.looks)

        own = self.biases.constants[0]
        delays += expected.jacobian[leader, :, own:] @ members.mean[leader, own:]
        places = expected.tags[leader] + members.position[leader] - step.state.position
        unsound = members.regimes[:, slots, LEARNED:].sum(axis=2)
        self._records.enter(seen, places, Delays(delays, variances, unsound[leader]), level)
        return 1 - unsound, apply(expected.jacobian[..., RADIO:], members.mean[:, RADIO:])
