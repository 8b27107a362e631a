"""A keyframe's UWB as one length for each path, and what each member expects those to be."""

from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import GRAVITY, apply, identity, inverse, length, skew, spread
from ugmm_ros.estimation.graph.calibration import Layout
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import ROTATION, TRANSLATION, VELOCITY, YAW
from ugmm_ros.estimation.motion.modes import THRUST
from ugmm_ros.estimation.tracking.members import CLOCK, CREEP, RADIO, SCALE, Members
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.measurements import Floats

UNSEEN = 1e-3  # the information, in 1 / m^2, on what no pair measures: TDOA's common length


class Expected(NamedTuple):
    """(members, paths) each."""

    tags: Floats
    distances: Floats
    lengths: Floats  # with the biases
    jacobian: Floats  # of `lengths`, by the state


def reduced(
    incidence: Floats, innovation: Floats, mixtures: Floats, level: float
) -> tuple[Floats, Floats]:
    """How much longer each path is than was predicted, and the covariance of that.

    `mixtures` are the measurements' own, as in `NoiseLearner.table`. The prediction only serves as
    a start, so the result favours no hypothesis.
    """
    (weights, means, variances), damping = mixtures, UNSEEN * identity(incidence.shape[1])
    residual, scale = innovation, max(float(spread(innovation)), level)
    for _ in range(2):
        weighted = incidence.T / (scale**2 + residual**2)
        excess = np.linalg.solve(weighted @ incidence + damping, weighted @ innovation)
        residual, scale = innovation - incidence @ excess, max(scale / 3, level)
    shares = np.log(weights**2 / variances) - (residual - means) ** 2 / variances
    shares = np.exp((shares - shares.max(axis=0)) / 2)
    precisions = shares / (shares.sum(axis=0) * variances)
    covariance = inverse(incidence.T * precisions.sum(axis=0) @ incidence + damping)
    return covariance @ ((precisions * (innovation - means)).sum(axis=0) @ incidence), covariance


def expected(
    members: Members, frame: Keyframe, seen: Sightings, t: Floats, layout: Layout, models: Models
) -> Expected:
    """The paper's measurement model for the paths of `seen`, at their mean stamps `t`."""
    mean, led, tag = members.mean, members.is_led(frame)[:, None, None], seen.tag[0]
    since = (t - frame.t - mean[:, CLOCK, None])[..., None]
    axes, velocity, coasts = members.rotation, mean[:, None, VELOCITY], np.ones(1, bool)
    body = rate = np.zeros((1, 1, 3))
    world_R_body, arm = axes, models.arms[tag][None]
    if sensor := frame.odometry or frame.imu:
        along = sensor.path.at(frame.t + since.ravel(), np.tile(tag, len(members)))
        body, arm, rate = (each.reshape(len(members), -1, 3) for each in along)
    if frame.odometry:
        axes, scale = members.odometry_axes, led * (1 + mean[:, SCALE, None, None])
        body, rate, world_R_body = body * scale, rate * scale, axes @ frame.odometry.odom_R_body
        velocity, coasts = np.where(led, mean[:, None, CREEP], velocity), ~led
    elif frame.imu:
        force = frame.imu.force * (1 - np.outer(members.mode == THRUST, [1, 1, 0]))
        force += members.of_wiring("up")[:, None] * (GRAVITY @ axes)
        body = led * (body + force[:, None] * since**2 / 2)
    back = axes.swapaxes(1, 2)
    body, arm = body @ back, arm @ back
    arm[..., :2] *= np.exp(-members.variances[:, YAW, None, None] / 2)  # its mean over the yaws
    tags = mean[:, None, TRANSLATION] + body + arm + velocity * since
    points = np.array([wiring.points(models.anchors, seen.anchor[0]) for wiring in members.wiring])
    distances = length(tags - points)
    direction = (tags - points) / distances[..., None]
    jacobian = np.zeros((*distances.shape, mean.shape[1]))
    jacobian[..., ROTATION] = apply(skew(body + arm), direction)
    jacobian[..., TRANSLATION], jacobian[..., VELOCITY] = direction, direction * since * coasts
    jacobian[..., CLOCK] = -(direction * (rate @ back + velocity * led)).sum(axis=2)
    if frame.odometry:
        jacobian[..., SCALE] = (direction * body).sum(axis=2)
    jacobian[..., RADIO:] = design = layout.of_paths(seen, members.position, world_R_body, points)
    return Expected(tags, distances, distances + apply(design, mean[:, RADIO:]), jacobian)
