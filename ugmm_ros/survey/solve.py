"""A survey from beginning to end."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import EstimationError, InputError
from ugmm_ros.estimation.geometry import inverse, length
from ugmm_ros.estimation.health.review import ranked
from ugmm_ros.estimation.replay import Progress
from ugmm_ros.limits import MAX_COORDINATE_M, MAX_SURVEY_S
from ugmm_ros.measurements import Anchors, Floats, Imu, Ints, Recording
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE
from ugmm_ros.results import Finding, Verdict
from ugmm_ros.settings import Settings
from ugmm_ros.survey import findings, mirrors
from ugmm_ros.survey.frame import Frame, blocks, relative_covariance
from ugmm_ros.survey.graph import Fit, SurveyGraph
from ugmm_ros.survey.prior import Held, Prior
from ugmm_ros.survey.result import Survey
from ugmm_ros.survey.search import Sample
from ugmm_ros.survey.start import Start
from ugmm_ros.survey.walks import cut, heard_ids

ITERATIONS = 8
MIN_KNOWN_SPAN_M = 0.5


@dataclass(frozen=True)
class Request:
    """What the user knows, and the ids of the anchors that are to name the frame."""

    rough: Anchors | None = None
    held: Held = Held()
    origin: int | None = None
    x_axis: int | None = None
    known: Anchors | None = None

    @property
    def all_held(self) -> Held:
        """With the known anchors."""
        if self.known is None:
            return self.held
        known = dict(zip(self.known.ids.tolist(), self.known.positions.tolist(), strict=True))
        heights = {**self.held.heights, **{anchor: point[2] for anchor, point in known.items()}}
        return Held(heights, self.held.distances, {a: point[:2] for a, point in known.items()})

    def check(self, ids: Ints | None = None) -> None:
        """Given `ids`, also that all named anchors are among them."""
        named = [anchor for anchor in (self.origin, self.x_axis) if anchor is not None]
        if named and self.rough is not None:
            raise InputError(
                "--origin and --x-axis name a frame, and the anchors given have one; give either"
            )
        if self.known is not None:
            if named:
                raise InputError("--origin and --x-axis name a frame, as --known does; give either")
            if length(np.ptp(self.known.positions[:, :2], axis=0)) < MIN_KNOWN_SPAN_M:
                raise InputError(
                    "--known needs two or more anchors, far apart in x and y, to turn the frame"
                )
            if twice := set(self.held.heights) & set(self.known.ids.tolist()):
                raise InputError(f"anchor {min(twice)} has --known and --height; keep one")
            named += self.known.ids.tolist()
        if self.x_axis is not None and self.origin in (None, self.x_axis):
            raise InputError("--x-axis needs another anchor as --origin")
        for anchor, height in self.held.heights.items():
            if not abs(height) <= MAX_COORDINATE_M:
                raise InputError(f"--height of anchor {anchor} is {height:g}; give metres")
        for (a, b), distance in self.held.distances.items():
            if a == b or not 0 < distance <= MAX_COORDINATE_M:
                raise InputError(
                    f"--distance {a} {b} {distance:g} needs two anchors, then metres above 0"
                )
        named += [*self.held.heights, *(end for pair in self.held.distances for end in pair)]
        if ids is not None and (unknown := sorted(set(named) - set(ids.tolist()))):
            raise InputError(
                f"anchor {unknown[0]} is named by a flag, but "
                "is heard too little to be placed; check its id"
            )


def survey(
    recordings: Sequence[Recording],
    settings: Settings,
    request: Request | None = None,
    progress: Progress | None = None,
) -> Survey:
    request, report = request or Request(), progress or (lambda _: None)
    recordings = [replace(each, imu=Imu.empty()) for each in recordings]
    _check(recordings, request)
    prior, dropped = Prior(heard_ids(recordings, request.rough), request.rough), Counter[str]()
    request.check(prior.ids)
    has_level = request.known is None and (request.rough is not None or settings.initial_pose)
    prior.floats = not (has_level or settings.motion.planar)
    start = Start(prior, settings)
    try:
        with np.errstate(all="ignore"):
            notes = _add_walks(start, recordings, dropped)
            request.check(prior.ids[start.placed])
            report(0.3)
            graph, fit = _refined(start)
            report(0.6)
            misfits = _misfits(start, request, fit.values.points)
            if held := request.all_held:
                fit, conflicts = _holding(start, graph, fit, held)
                notes += conflicts
            fit, rivals = mirrors.settle(graph, fit, *start.usable())
            covariance = graph.covariance(fit) + graph.hidden_delays(fit)
            covariance += sum(rival.covariance for rival in rivals)
            fit = graph.solve(fit.values, ITERATIONS) if graph.narrow_biases(fit) else fit
            start.take(graph, fit.values)
    except np.linalg.LinAlgError as error:
        raise EstimationError(
            f"the survey is singular ({error}); walk further, and all around"
        ) from error
    report(0.8)
    found = replace(_in_frame(start, graph, covariance, request, dropped), misfits=misfits)
    notes += _judged(found, start, rivals)
    for number in dict.fromkeys(walk.recording for walk in start.walks):
        notes += findings.of_replay(recordings[number], found.anchors, settings, notes)
    return replace(found, findings=ranked(notes))


def _check(recordings: Sequence[Recording], request: Request) -> None:
    if request.rough is None and not len(recordings[0].odometry):
        raise InputError(
            f"{recordings[0].name or 'the first recording'}: it has no odometry, which a survey "
            "with no guess needs; give rough positions with --anchors"
        )
    arrivals = [np.sort(each.uwb.received[np.isfinite(each.uwb.received)]) for each in recordings]
    if sum(np.minimum(np.diff(t), 1.0).sum() for t in arrivals) > MAX_SURVEY_S:
        raise InputError(
            f"the recordings last over {MAX_SURVEY_S // 60} minutes; survey from fewer"
        )


def _add_walks(
    start: Start, recordings: Sequence[Recording], dropped: Counter[str]
) -> list[Finding]:
    notes = []
    for number, recording in enumerate(recordings):
        walks, outages = cut(number, recording, start.prior.ids, start.settings, dropped)
        notes += outages
        added = [start.add(walk, recording) for walk in walks]
        if not (walks and all(added)):
            text = (
                f"{recording.name or 'the recording'}: {'part of it' if any(added) else 'it'} is "
                "too short, or hears fewer than three known anchors, and cannot be used; "
                "check the anchors' ids and the odometry, or record a longer walk"
            )
            if not start.walks and (number + 1 == len(recordings) or not start.placed.any()):
                raise EstimationError(text)
            notes.append(Finding("recording", text))
    if start.placed.sum() < 3:
        raise EstimationError("fewer than three anchors can be placed; walk where more are heard")
    return notes


def _refined(start: Start) -> tuple[SurveyGraph, Fit]:
    """The bi-level loop, as in batch."""
    graph, level = start.graph(coarse=False)
    fit = graph.solve(graph.adopt(start.values), 0)
    if start.settings.noise.learn_level:
        graph.distrust_garbled(fit, level)
    heard = start.usable()[0].heard(len(start.placed)) > 0
    away = fit.values.points - start.prior.vague_centre
    fit = graph.solve(graph.drawn_in(fit, away * (heard / length(away))[:, None]), ITERATIONS)
    for _ in range(start.settings.solver.max_rounds):
        start.prior.match(fit.values.points)
        graph.learn(fit)
        fit = graph.solve(fit.values, ITERATIONS)
    if start.settings.noise.blur:
        graph.blur(fit)
        fit = graph.solve(fit.values, ITERATIONS)
    start.take(graph, fit.values)
    return graph, fit


def _holding(start: Start, graph: SurveyGraph, free: Fit, held: Held) -> tuple[Fit, list[Finding]]:
    """With what the user measured, and a finding if that costs more than chance explains."""
    walk_height = float(np.median(free.values.states[0].position[:, 2]))
    points = start.prior.hold(held, free.values.points, walk_height)
    fit = graph.solve(replace(free.values, points=points), 4 * ITERATIONS)
    start.take(graph, fit.values)
    if (fit.cost - free.cost) / graph.repeats < mirrors.DECISIVE_NATS + len(held):
        return fit, []
    text = (
        "the walk contradicts the places, heights or distances that are held, and is bent to fit "
        "them; check them, or survey without them and compare"
    )
    return fit, [Finding("held_conflict", text, Verdict.BAD)]


def _frame(start: Start, request: Request) -> Frame:
    """Its rows are those of the placed anchors."""
    rows = {anchor: row for row, anchor in enumerate(start.prior.ids[start.placed].tolist())}
    held = request.all_held
    heights = {rows[anchor]: z for anchor, z in held.heights.items()}
    origin, x_axis = (
        None if each is None else rows[each] for each in (request.origin, request.x_axis)
    )
    heights = heights or ({} if origin is None else {origin: 0.0})
    places = {rows[anchor]: place for anchor, place in held.places.items()}
    return Frame(origin, x_axis, heights if start.prior.floats else {}, places)


def _misfits(start: Start, request: Request, points: Floats) -> dict[int, Floats]:
    """Where the walk alone puts each known anchor, less where it is known to be."""
    if request.known is None:
        return {}
    known = points[start.prior.ids.searchsorted(request.known.ids)]
    misfits = _frame(start, request).applied(points[start.placed], known) - request.known.positions
    return dict(zip(request.known.ids.tolist(), misfits, strict=True))


def _in_frame(
    start: Start, graph: SurveyGraph, covariance: Floats, request: Request, dropped: Counter[str]
) -> Survey:
    prior, values, placed = start.prior, start.values, start.placed
    ids, points, (sample, level) = prior.ids[placed], values.points[placed], start.usable()
    frame = _frame(start, request)
    kept = np.repeat(placed, 3)
    covariance = frame.covariance(points, covariance[np.ix_(kept, kept)])
    positions = frame.applied(points, points)
    if not (np.isfinite(covariance).all() and np.abs(positions).max() <= MAX_COORDINATE_M):
        raise EstimationError("the survey has not converged; walk further, and all around")
    learned = {"uwb_noise_level_m": level}
    if (sample.a < 0).any():
        offset, scale = graph.tag_terms(values)[[RANGE_OFFSET, RANGE_SCALE]].tolist()
        learned |= {"range_offset_m": offset, "range_scale_error_ratio": scale}
    if request.rough is not None:
        learned["file_sigma_m"] = prior.file_sigma
    name = "initial_pose" if start.settings.initial_pose else "odometry"
    name = "file" if request.rough is not None else name if frame.origin is None else "anchors"
    return Survey(
        Anchors(ids, positions.round(4) + 0.0),
        blocks(covariance),
        relative_covariance(positions, covariance),
        frame.applied(points, prior.written[placed]),
        np.bincount(np.r_[sample.a, sample.b] + 1, minlength=len(placed) + 1)[1:][placed],
        "known" if frame.places else name,
        [frame.applied(points, states.position) for states in values.states],
        learned,
        +dropped,
    )


def _judged(found: Survey, start: Start, rivals: list[mirrors.Rival]) -> list[Finding]:
    prior, points, placed = start.prior, start.values.points, start.placed
    mirrored, (sample, level) = np.zeros_like(points), start.usable()
    for rival in rivals:
        further = [row for row in rival.rows if length(rival.shift[row]) > length(mirrored[row])]
        mirrored[further] = rival.shift[further]
    before = relative_covariance(points, inverse(prior.linearize(points)[2]))[placed]
    evidence = findings.Evidence(
        prior.ids[prior.entry][placed],
        np.einsum("nii->n", found.relative) / (np.einsum("nii->n", before) + 1e-12),
        mirrored[placed],
        np.array([_sight_spread(sample.of(row), points[row]) for row in placed.nonzero()[0]]),
        sample.misses(points, level)[placed],
    )
    return [
        *findings.of_fit(found, evidence),
        *findings.of_file(found, evidence),
        *findings.of_doubts(found, evidence),
        *findings.of_known(found),
        *findings.of_unplaced(prior.ids[~placed].tolist()),
    ]


def _sight_spread(sample: Sample, point: Floats) -> float:
    """In rad, about their mean."""
    if not len(sample):
        return 0.0
    lines = (sample.tag - point) / length(sample.tag - point)[:, None]
    return math.sqrt(max(1 - float(length(np.average(lines, 0, sample.looks))) ** 2, 0.0))
