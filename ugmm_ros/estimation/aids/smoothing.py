"""The aids' factors in batch, with the trust and the steps of the member that won. Their terms are
more shared variables. Being linear, they are solved for at each linearisation."""

import numpy as np

from ugmm_ros.estimation.aids.aid import MISFIT_S, Aid, Readings
from ugmm_ros.estimation.geometry import apply
from ugmm_ros.estimation.graph.state import ROTATION, TRANSLATION, States
from ugmm_ros.estimation.smoothing.chain import ChainSystem
from ugmm_ros.estimation.tracking.step import Record, lineage
from ugmm_ros.measurements import Ints

KNOT_S, MOST_KNOTS = 4.0, 300  # a term that walks is held for so long, or longer in a long run


class AidFactors:
    def __init__(self, records: list[Record]) -> None:
        knot_s = max(KNOT_S, sum(record.frame.dt for record in records) / MOST_KNOTS)
        newest: dict[Aid, tuple[int, float]] = {}  # its term, and since when
        priors, places, readings = [], [], []  # a prior: the term before or -1, a mean, a sigma
        for k, (record, row) in enumerate(zip(records, lineage(records, -1), strict=True)):
            for aid, (used, begun) in record.aided.items():
                (mean, sigma, _), t = begun[row], record.frame.t
                term, since = newest.get(aid, (-1, t))
                if sigma or (aid.walk and t - since > knot_s):
                    walked = term, 0.0, aid.walk * (t - since) ** 0.5
                    priors.append((-1, mean, sigma) if sigma else walked)
                    newest[aid] = term, _ = len(priors) - 1, t
                has_failed = any(0 <= failure - t < MISFIT_S for failure in aid.failures)
                for one in used:
                    if term >= 0 and np.isfinite(one.variance[row]) and not has_failed:
                        places.append((k, term))
                        readings.append(one[[row]])
        self.count = len(priors) * bool(readings)
        self._rows, self._terms = np.array(places, int).reshape(-1, 2).T
        if self.count:
            self._readings = Readings.concatenate(readings)
            before, mean, sigma = np.array(priors).T
            root = np.eye(self.count) - (before[:, None] == np.arange(self.count))
            self._root, self._mean = root / sigma[:, None], mean / sigma

    def columns(self, segments: int, length: int) -> Ints:
        """The terms that each segment of the chain meets, filled up with the first."""
        self._slots, met = np.zeros_like(self._terms), []
        for segment in range(segments):
            is_in = self._rows // length == segment
            terms, self._slots[is_in] = np.unique(self._terms[is_in], return_inverse=True)
            met.append(terms)
        self._slots -= (width := max(map(len, met)))  # they are the border's last columns
        return np.array([np.pad(terms, (0, width - len(terms))) for terms in met])

    def add_to(self, system: ChainSystem, states: States) -> float:
        """Returns the cost."""
        if not self.count:
            return 0.0
        readings, rows, terms, own = self._readings, self._rows, self._terms, states[self._rows]
        (innovation, slope, by_term), weight = readings.linearize(own, 0.0), 1 / readings.variance
        for part in (ROTATION, TRANSLATION):
            slope[:, part] = apply(own.rotation.swapaxes(1, 2), slope[:, part])
        told = np.bincount(terms, weight * by_term**2, self.count)
        pull = np.bincount(terms, weight * by_term * innovation, self.count)
        information = self._root.T @ self._root + np.diag(told)
        values = np.linalg.solve(information, pull + self._mean @ self._root)
        innovation -= by_term * values[terms]
        weighted, slots = slope * weight[:, None], self._slots
        np.add.at(system.diagonal, rows, weighted[..., None] * slope[:, None])
        np.add.at(system.gradient, rows, -weighted * innovation[:, None])
        np.add.at(system.border.swapaxes(1, 2), (rows, slots), weighted * by_term[:, None])
        system.corner[-self.count :, -self.count :] += information
        return float(weight @ innovation**2 + ((self._root @ values - self._mean) ** 2).sum()) / 2
