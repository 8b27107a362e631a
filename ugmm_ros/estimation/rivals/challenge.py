"""The rival "UWB alone": where the last moment's measurements would put the body."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.geometry import spread
from ugmm_ros.estimation.rivals.fit import CREEP, FIXED, Fitter, Sample, finished, loss
from ugmm_ros.estimation.rivals.site import Site, anchor_errors, localized
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Floats

ROWS = 64
LOOKS_PER_S = 2.0  # the most independent sets of errors that a second can bring
BLOCKED_NATS = 2.0  # against a blocked anchor, at each look
UNCHECKED = 1 / 3  # what a rival's gain counts for if no anchor is to spare
SEARCH_RATIO = 3.0  # of the misfit to the noise level, beyond which the whole site is searched


@dataclass(frozen=True, eq=False)
class Rival:
    position: Floats
    gain: float  # log-likelihood over the estimate's, for one look at the anchors
    misfit: float
    fresh: float  # the looks in the sample that no earlier rival has had
    is_beyond: bool  # whether it lies where reflections lead, and the estimate does not


def challenge(
    steps: Sequence[Step], models: Models, level: float, last: Rival | None
) -> Rival | None:
    """The rival must fit at the noise `level`. The estimate has its pleas."""
    newest = steps[-1]
    assert newest.state is not None
    position = newest.state.position[0]
    sample, heard = localized(Sample.concatenate([_rows(step, newest) for step in steps]))
    site = Site(newest.hypothesis.corrections.points(models.anchors, heard), models.settings)
    freedom = len(heard) - (sample.a >= 0).all()
    if freedom < site.axes:
        return None
    looks = max(min(LOOKS_PER_S * float(sample.age.max()), len(sample) / freedom), 1.0)
    sample.weight[:] = looks * freedom / len(sample)
    fitter = Fitter(sample.thinned(ROWS), np.zeros(1), level)
    here = fitter.residuals(site.candidates(position[None, None]))[0]
    seeds = np.array([position, position if last is None else last.position])
    if spread(here) > SEARCH_RATIO * level and not (last and last.misfit < 1.5 * level):
        seeds = np.concatenate([seeds, site.seeds()])
    found = site.candidates(seeds[:, None])
    found.sigmas[:, CREEP] = site.free * models.settings.motion.acceleration / 2 + FIXED
    fits = finished(fitter.fit(found, 4 if len(seeds) == 2 else 7))
    losses = loss(fits.residual, fitter.sample.weight, level)
    # Of places that fit alike, the one that the estimate itself leads to.
    best = int((losses - (np.arange(len(seeds)) == 0) * looks).argmin())
    gain = (_plea(fitter.sample, here, len(heard), level, looks) - float(losses[best])) / looks
    if freedom == site.axes:  # then some place fits any errors
        gain *= UNCHECKED
    # Reflections lead far above or below anchors that stand both high and low.
    own = site.height_beyond(position)
    beyond = site.height_beyond(found.knots[best, 0]) - own
    heights = float(np.ptp(site.points[:, 2]))
    gain -= min(2 * max(beyond, 0.0) / heights, 3.0) ** 2 if heights > 5 * level else 0.0
    is_beyond = not site.is_flat and beyond > heights / 5 > own
    fresh = looks * len(newest.frame.uwb) / len(sample)
    return Rival(found.knots[best, 0], gain, float(fits.misfit[best]), fresh, is_beyond)


def _plea(sample: Sample, residual: Floats, anchors: int, level: float, looks: float) -> float:
    """The estimate's loss, if all of UWB is disturbed or one anchor is blocked."""
    errors = anchor_errors(sample, residual, anchors)
    worst = int(errors.argmax())
    unblocked = residual - max(errors[worst], 0.0) * (
        (sample.b == worst) * 1.0 - (sample.a == worst)
    )
    both = np.array([residual, unblocked])
    losses = loss(both, sample.weight, np.maximum(level, spread(both)))
    return float(min(losses[0], losses[1] + BLOCKED_NATS * looks))


def _rows(step: Step, newest: Step) -> Sample:
    """A keyframe's measurements, less what was learned of their biases."""
    node, now = step.node, newest.state
    assert node is not None and now is not None
    seen = node.seen
    tag = node.tags()[0] - now.position
    a, b = np.where(seen.a < 0, -1, seen.anchor[0, seen.a])[0], seen.anchor[0, seen.b[0]]
    age = np.maximum(newest.frame.t - seen.t[0], 0.0)
    return Sample(
        age, a, b, (seen.value - node.biases())[0], tag, 0 * tag, 0 * tag, np.ones(len(a))
    )
