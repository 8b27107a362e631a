"""Errors of a trajectory against the truth."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Bools, Floats, Ints
from ugmm_ros.results import Status, Trajectory

PERCENTILES = (50, 90, 95, 99)
CHI_SQUARE_95 = {2: 5.991, 3: 7.815}  # by degrees of freedom
SAME_INSTANT_S = 0.01
PLANAR_TOLERANCE_M = 1e-3
MAX_GAP_PERIODS = 5  # poses further apart than this are not interpolated


@dataclass(frozen=True, eq=False)
class Errors:
    """Estimated minus true position at the stamps `t`.

    `nees` is the squared error normalised by the reported covariance, over `dimensions` axes.
    It is None if there is no covariance. `exceeded` gives the shares of the offered poses whose
    horizontal and vertical error is over its bound, if there are any.
    """

    t: Floats
    error: Floats
    nees: Floats | None
    dimensions: int
    exceeded: tuple[float, float] | None = None

    @property
    def distance_m(self) -> Floats:
        return np.linalg.norm(self.error, axis=1)

    @property
    def rmse_m(self) -> float:
        return _root_mean_square(self.error)

    @property
    def percentiles(self) -> dict[int, float]:
        values = np.percentile(self.distance_m, PERCENTILES).tolist()
        return dict(zip(PERCENTILES, values, strict=True))

    @property
    def coverage_95(self) -> float | None:
        """How often the 95% position ellipsoid holds the truth, from 0 to 1."""
        if self.nees is None:
            return None
        return float(np.mean(self.nees <= CHI_SQUARE_95[self.dimensions]))

    def summary(self) -> dict[str, float | None]:
        """Every figure by name, as `summary.json` and `ugmm eval --json` give them."""
        over_xy, over_z = self.exceeded or (None, None)
        return {
            "poses": len(self.t),
            "rmse_m": self.rmse_m,
            "rmse_xy_m": _root_mean_square(self.error[:, :2]),
            "rmse_z_m": _root_mean_square(self.error[:, 2:]),
            **{f"p{level}_m": value for level, value in self.percentiles.items()},
            "max_m": float(self.distance_m.max()),
            "coverage_95": self.coverage_95,
            "nees_per_axis": None if self.nees is None else self.nees.mean() / self.dimensions,
            "over_bound_xy": over_xy,
            "over_bound_z": over_z,
        }


def evaluate(
    trajectory: Trajectory, truth: Trajectory, align: bool = False, start_s: float = 0.0
) -> Errors:
    """The absolute position error, from `start_s` after the trajectory's first pose.

    It is taken at the stamps of the sparser of the two, with the other interpolated, but not
    across its gaps. `align` first moves the estimate rigidly on to the truth.
    """
    if not len(trajectory) or not len(truth):
        raise InputError(f"the {'truth' if len(trajectory) else 'trajectory'} holds no pose")
    sparse, dense = sorted((trajectory, truth), key=_period_s, reverse=True)
    t = sparse.t[_is_covered(sparse.t, dense) & (sparse.t >= trajectory.t[0] + start_s)]
    if not len(t):
        raise InputError(
            f"the trajectory (stamps {trajectory.t[0] + start_s:.1f} to {trajectory.t[-1]:.1f} s) "
            f"and the truth ({truth.t[0]:.1f} to {truth.t[-1]:.1f} s) share no instant; "
            "give the truth of the same run, on the same clock"
        )
    estimated, true = position_at(trajectory, t), position_at(truth, t)
    dimensions = moving_axes(trajectory)
    rows = _nearest(trajectory.t, t)
    covariance = trajectory.covariance[rows, :dimensions, :dimensions]
    rotation = np.eye(3)
    if align:
        estimated, true = estimated - estimated.mean(axis=0), true - true.mean(axis=0)
        rotation = _best_rotation(estimated, true)
    error = estimated - true @ rotation  # about the estimate's axes, as its covariance is
    errors = Errors(t, error @ rotation.T, None, dimensions)
    if not (np.linalg.det(covariance) > 0).all():
        return errors
    scored = error[:, :dimensions, None]
    nees = (scored * np.linalg.solve(covariance, scored)).sum(axis=(1, 2))
    offered = ~np.isin(trajectory.status[rows], (Status.STARTING, Status.LOST))
    over_xy = (np.hypot(error[:, 0], error[:, 1]) > trajectory.bound_xy[rows])[offered]
    over_z = (np.abs(error[:, 2]) * (dimensions == 3) > trajectory.bound_z[rows])[offered]
    exceeded = (float(over_xy.mean()), float(over_z.mean())) if offered.any() else None
    return replace(errors, nees=nees, exceeded=exceeded)


def moved_onto(truth: Trajectory, trajectory: Trajectory, aligned: Errors) -> Trajectory:
    """The truth's positions in the trajectory's frame, by the fit that gave these errors."""
    estimated, true = position_at(trajectory, aligned.t), position_at(truth, aligned.t)
    middle, true_middle = estimated.mean(axis=0), true.mean(axis=0)
    rotation = _best_rotation(estimated - middle, true - true_middle)
    return replace(truth, position=(truth.position - true_middle) @ rotation + middle)


def position_at(trajectory: Trajectory, t: Floats) -> Floats:
    """Linear interpolation, which holds the first and last position beyond the ends."""
    return np.column_stack([np.interp(t, trajectory.t, axis) for axis in trajectory.position.T])


def moving_axes(trajectory: Trajectory) -> int:
    """2 for a trajectory that keeps its height, as in the planar mode; otherwise 3."""
    return 3 if np.ptp(trajectory.position[:, 2]) > PLANAR_TOLERANCE_M else 2


def _period_s(trajectory: Trajectory) -> float:
    return float(np.median(np.diff(trajectory.t))) if len(trajectory) > 1 else np.inf


def _nearest(stamps: Floats, t: Floats) -> Ints:
    return np.searchsorted((stamps[:-1] + stamps[1:]) / 2, t)


def _is_covered(t: Floats, trajectory: Trajectory) -> Bools:
    """Whether each instant has a pose, or lies in a short interval between two."""
    intervals = np.diff(trajectory.t, prepend=-np.inf, append=np.inf)
    around = intervals[np.searchsorted(trajectory.t, t)]
    is_between = around < MAX_GAP_PERIODS * _period_s(trajectory)
    return is_between | (np.abs(trajectory.t[_nearest(trajectory.t, t)] - t) <= SAME_INSTANT_S)


def _best_rotation(points: Floats, targets: Floats) -> Floats:
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # along a line, any of the equally good rotations will do
        return Rotation.align_vectors(targets, points)[0].as_matrix()


def _root_mean_square(vectors: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))
