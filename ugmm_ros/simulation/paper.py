"""The paper's simulated problems (its section V-A), with independent two-component noise.

The paper gives their form but not their numbers; these are ours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ugmm_ros.measurements import Anchors, Floats, Odometry, Recording, Uwb
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.results import Trajectory

STEPS, STEP_S = 300, 0.1
ODOMETRY_SIGMA_M, ODOMETRY_SIGMA_RAD = 0.02, 0.002  # of each step
LEVER_ARM = (0.05, 0.0, 0.1)  # in 3-D
_ANCHORS: dict[int, list[tuple[float, float, float]]] = {
    1: [(-10, 0, 0), (10, 0, 0)],
    2: [(-5, -5, 0), (5, 5, 0), (-5, 5, 0), (5, -5, 0)],
    3: [
        *[(-4, -4, 0.2), (4, 4, 3), (-4, 4, 0.2), (4, -4, 3)],
        *[(4, 4, 0.2), (-4, -4, 3), (4, -4, 0.2), (-4, 4, 3)],
    ],
}


@dataclass(frozen=True, eq=False)
class PaperProblem:
    recording: Recording
    anchors: Anchors
    truth: Trajectory
    noise: dict[tuple[int, int], Mixture]
    parameters: dict[str, object]  # what the estimator is told, by dotted name


def paper_problem(
    dimensions: int,
    seed: int,
    odometry_sigma_m: float = ODOMETRY_SIGMA_M,
    steps: int = STEPS,
    rate: float = 1.0,
) -> PaperProblem:
    """A robot on a line, in a plane or in space, where the pairs (1, 2), (3, 4)... each measure
    `rate` times a step."""
    rng = np.random.default_rng([seed, dimensions])
    anchors = Anchors(1 + np.arange(len(_ANCHORS[dimensions])), _ANCHORS[dimensions])
    t = 1000 + STEP_S * np.arange(steps)
    position, rotation = _path(dimensions, steps)
    lever_arm = LEVER_ARM if dimensions == 3 else (0.0, 0.0, 0.0)
    tag = position + rotation.apply(lever_arm)
    rows = (np.arange(round(steps * rate)) / rate).astype(int)
    distances = np.linalg.norm(tag[rows, None] - anchors.positions, axis=2)
    noise = {(a, a + 1): _two_components(rng) for a in anchors.ids[::2].tolist()}
    errors = np.stack([mixture.sample(rng, len(rows)) for mixture in noise.values()], axis=1)
    values = distances[:, 1::2] - distances[:, ::2] + errors
    stamps, id_a = np.repeat(t[rows], len(noise)), np.tile(anchors.ids[::2], len(rows))
    uwb = Uwb(stamps, stamps, id_a, id_a + 1, values.ravel())
    quaternion = rotation.as_quat()
    parameters = {
        "lever_arm": lever_arm,
        "initial_pose": (*position[0], *quaternion[0]),
        "start.position_sigma": 1e-3,
        "start.yaw_sigma": 1e-3,
        "motion.planar": dimensions < 3,
        "odometry.noise_from": "twist",
        "solver.keyframe_period_s": STEP_S / 2,
        "solver.watchdog": False,
    }
    truth = Trajectory(t, position, quaternion, np.zeros((steps, 6, 6)), np.ones(steps, np.int64))
    odometry = _odometry(t, position, rotation, dimensions, odometry_sigma_m, rng)
    return PaperProblem(Recording(uwb, odometry), anchors, truth, noise, parameters)


def _path(dimensions: int, steps: int) -> tuple[Floats, Rotation]:
    angle = 4 * np.pi * np.arange(steps) / (STEPS - 1)
    position = np.stack([2 * np.cos(angle), 2 * np.sin(angle), 1.5 + 0.5 * np.sin(angle / 2)], 1)
    position[:, dimensions:] = 0.0
    euler = np.stack([angle / 2, 0.1 * np.cos(angle), 0.1 * np.sin(angle)], axis=1)
    return position, Rotation.from_euler("ZYX", euler * (dimensions == 3))


def _two_components(rng: np.random.Generator) -> Mixture:
    """A slightly biased narrow component, and a wider one that an obstacle has shifted."""
    in_sight = rng.uniform(0.5, 0.8)
    return Mixture(
        np.array([in_sight, 1 - in_sight]),
        np.array([rng.uniform(-0.1, 0.1), rng.choice([-1, 1]) * rng.uniform(0.2, 0.5)]),
        np.array([rng.uniform(0.03, 0.08), rng.uniform(0.08, 0.2)]),
    )


def _odometry(
    t: Floats,
    position: Floats,
    rotation: Rotation,
    dimensions: int,
    sigma_m: float,
    rng: np.random.Generator,
) -> Odometry:
    """Dead reckoning from noisy steps. As with any VIO, roll and pitch do not drift."""
    sigmas = np.full(6, 1e-5)
    sigmas[:dimensions] = sigma_m
    if dimensions == 3:
        sigmas[5] = ODOMETRY_SIGMA_RAD
    noise = rng.normal(0, sigmas, (len(t), 6))
    noise[0] = 0.0
    drift = Rotation.from_rotvec(np.cumsum(noise[:, 5])[:, None] * [0, 0, 1])
    steps = drift[:-1].apply(np.diff(position, axis=0)) + noise[1:, :3]
    reckoned = np.cumsum(np.vstack([np.zeros(3), steps]), axis=0)
    odometry = Odometry.from_poses(t, reckoned, (drift * rotation).as_quat())
    return replace(odometry, twist_variance=np.tile((sigmas / STEP_S) ** 2, (len(t), 1)))
