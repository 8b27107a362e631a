"""The inner loop: the MAP trajectory for given mixtures, and its Laplace covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.estimation.geometry import apply
from ugmm_ros.estimation.graph import motion_factor
from ugmm_ros.estimation.graph.motion_factor import Links, loosened
from ugmm_ros.estimation.graph.state import OWN, OWN_SIZE, SHARED, Calibration, PosePrior, States
from ugmm_ros.estimation.graph.uwb_factor import Linearization, Sightings, UwbFactor, blocks
from ugmm_ros.estimation.smoothing.chain import ChainFactorization, ChainSystem
from ugmm_ros.measurements import Floats

CONVERGED_M = 2e-3
NOISE_PRIOR_DEGREES = 3.0


@dataclass(frozen=True, eq=False)
class Point:
    """Values of all variables, with the graph linearised about them."""

    states: States
    calibration: Calibration
    cost: float
    fitted: list[Linearization]  # one for each block of keyframes
    system: ChainSystem


@dataclass(frozen=True, eq=False)
class Posterior:
    states: States
    calibration: Calibration
    covariance: Floats  # of each keyframe's tangent space
    fitted: list[Linearization]
    cost: float
    log_determinant: float
    noise_factor: float  # what the odometry's residuals ask for


class BatchGraph:
    def __init__(
        self,
        factor: UwbFactor,
        seen: list[Sightings],
        links: Links,
        priors: list[tuple[int, PosePrior]],
        calibration: Calibration,
        planar: bool = False,
        memory: float = 0.0,
    ) -> None:
        self._axes = 2 if planar else 3
        self.blocks = blocks(len(seen), len(factor.anchors))
        self.seen = [Sightings.stack(seen[rows]) for rows in self.blocks]
        self.priors = priors
        self.noise_factor = 1.0
        self._factor = factor
        self._links = links
        self._prior = calibration
        self._whitening = calibration.whitening()
        # Lap after lap brings the same errors. Evidence beyond `memory` is matched by as much
        # more prior, and does not narrow the calibration's covariance.
        self._excess = max(sum(one.looks for one in seen) / memory - 1, 0.0) if memory else 0.0

    def solve(self, start: Posterior | Point, iterations: int, widening: float = 0.0) -> Posterior:
        """Gauss-Newton, halving a step that does not lower the cost."""
        places = start.states  # where the bias map is read; it is smooth
        point = self.linearize(
            start.states, start.calibration, places, widening, start.fitted, realign=True
        )
        solved = ChainFactorization(point.system)
        for _ in range(iterations):
            for share in (1.0, 0.4, 0.1):
                mean = point.calibration.mean + share * solved.shared_step
                states = point.states.retracted(share * solved.step)
                calibration = replace(point.calibration, mean=mean)
                trial = self.linearize(states, calibration, places, widening, point.fitted)
                if trial.cost < point.cost:
                    break
            else:
                break
            moved = np.sqrt(((trial.states.position - point.states.position) ** 2).mean())
            point, solved = trial, ChainFactorization(trial.system)
            if moved < CONVERGED_M / 2:
                break
        return self.laplace(point, solved)

    def linearize(
        self,
        states: States,
        calibration: Calibration,
        places: States,
        widening: float = 0.0,
        warm: list[Linearization] | None = None,
        realign: bool = False,
        with_uwb: bool = True,
    ) -> Point:
        """The paper's least-squares cost, as a negative log-likelihood."""
        system = ChainSystem(len(states), OWN_SIZE, len(calibration.mean))
        error = self._whitening @ (calibration.mean - self._prior.mean)
        system.corner += self._whitening.T @ self._whitening
        system.shared_gradient += self._whitening.T @ error
        system.corner += self._excess * np.eye(len(error))
        system.shared_gradient += self._excess * calibration.mean
        cost, fitted = (error @ error + self._excess * calibration.mean @ calibration.mean) / 2, []
        states = States(states.rotation, states.values.copy())
        for index, (rows, seen) in enumerate(zip(self.blocks, self.seen, strict=True)):
            design = calibration.design(places[rows], seen.odom_R_body)
            states.values[rows, SHARED] = design @ calibration.mean
            ranges = warm[index].ranges if warm else None
            aligned = warm[index].aligned if warm and not realign else None
            fitted.append(self._factor.linearize(seen, states[rows], widening, ranges, aligned))
            if with_uwb:
                cost += _add_uwb(system, rows, fitted[-1], design)
        cost += self._add_links(system, states)
        for row, prior in self.priors:
            error, jacobian = prior.linearize(states[row : row + 1])
            system.diagonal[row] += jacobian.T @ jacobian
            system.gradient[row] += jacobian.T @ error
            cost += error @ error / 2
        return Point(states, calibration, float(cost), fitted, system)

    def laplace(self, point: Point, solved: ChainFactorization) -> Posterior:
        """The covariance from the curvature at `point`."""
        shared = (1 + self._excess) * solved.shared_covariance
        own, with_next, with_shared = solved.marginals(shared)
        count, size = point.states.values.shape
        covariance = np.empty((count, size, size))
        covariance[:, OWN, OWN] = own
        for rows, seen in zip(self.blocks, self.seen, strict=True):
            design = point.calibration.design(point.states[rows], seen.odom_R_body)
            transposed = design.swapaxes(1, 2)
            covariance[rows, OWN, SHARED] = with_shared[rows] @ transposed
            covariance[rows, SHARED, SHARED] = design @ shared @ transposed
        covariance[:, SHARED, OWN] = covariance[:, OWN, SHARED].swapaxes(1, 2)
        covariance += 1e-9 * np.eye(covariance.shape[1])
        calibration = replace(point.calibration, covariance=(shared + shared.T) / 2)
        noise_factor = self._fitting_noise_factor(point.states, covariance, with_next)
        return Posterior(
            point.states,
            calibration,
            covariance,
            point.fitted,
            point.cost,
            solved.log_determinant,
            noise_factor,
        )

    def _linearize_links(self, states: States) -> tuple[Floats, Floats]:
        links = loosened(self._links, self.noise_factor)
        return motion_factor.linearize(links, states[:-1], states[1:])

    def _add_links(self, system: ChainSystem, states: States) -> float:
        error, jacobian = self._linearize_links(states)
        jacobian[..., -2:] *= self._prior.sensor_sigmas[:2]
        transposed = jacobian.swapaxes(1, 2)
        hessian, gradient = transposed @ jacobian, apply(transposed, error)
        after = slice(OWN_SIZE, 2 * OWN_SIZE)
        for rows, own in ((slice(None, -1), OWN), (slice(1, None), after)):
            system.diagonal[rows] += hessian[:, own, own]
            system.border[rows, :, :2] += hessian[:, own, -2:]
            system.gradient[rows] += gradient[:, own]
        system.below[:-1] += hessian[:, after, OWN]
        system.corner[:2, :2] += hessian[:, -2:, -2:].sum(axis=0)
        system.shared_gradient[:2] += gradient[:, -2:].sum(axis=0)
        normaliser = 3 * np.count_nonzero(self._links.coast_s == 0) * np.log(self.noise_factor)
        return float((error**2).sum() / 2 + normaliser)

    def _fitting_noise_factor(self, states: States, covariance: Floats, with_next: Floats) -> float:
        """MacKay's update: the odometry's squared residuals over their degrees of freedom."""
        error, jacobian = self._linearize_links(states)
        axes = self._axes
        error, before, after = (
            error[:, :axes],
            jacobian[:, :axes, OWN],
            jacobian[:, :axes, OWN_SIZE:],
        )
        own = np.s_[: OWN_SIZE + 2]
        across = np.concatenate([with_next[:-1], covariance[:-1, OWN_SIZE : own.stop, OWN]], axis=1)
        leverage = ((before @ covariance[:-1, OWN, OWN] + 2 * after @ across) * before).sum((1, 2))
        leverage += (after @ covariance[1:, own, own] * after).sum((1, 2))
        used = self._links.coast_s == 0
        squares = self.noise_factor**2 * (error[used] ** 2).sum() + NOISE_PRIOR_DEGREES
        return float(
            np.sqrt(squares / (max((axes - leverage[used]).sum(), 0) + NOISE_PRIOR_DEGREES))
        )


def _add_uwb(system: ChainSystem, rows: slice, fitted: Linearization, design: Floats) -> float:
    by_shared = fitted.hessian[:, :, SHARED] @ design
    flat = design.reshape(-1, design.shape[2])
    system.diagonal[rows] += fitted.hessian[:, OWN, OWN]
    system.border[rows] += by_shared[:, OWN]
    system.corner += flat.T @ by_shared[:, SHARED].reshape(flat.shape)
    system.gradient[rows] += fitted.gradient[:, OWN]
    system.shared_gradient += fitted.gradient[:, SHARED].ravel() @ flat
    return float(fitted.cost.sum())
