"""Cox's proportional hazards model, with Efron's handling of ties, as in R's survival."""

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array

_MOST_STEPS = 200
_CONVERGED = 1e-12  # the Newton decrement, for each event


class Cox:
    """A fit by Newton's method. Each step takes time in proportion to the rows.

    The design (rows by terms) must be centred, of about unit size and of full rank. Where the
    likelihood has no maximum, as for a level without events, the fit is next to the limit.

    Attributes
    ----------
    times : the distinct times of events
    increments : at each of them, the rise of the cumulative hazard where all terms are 0
    """

    def __init__(self, design: Array, time: Array, event: Array, weights: Array) -> None:
        self._design, self._weights, self._event = design, weights, event
        self.times, tie, self._sizes = np.unique(
            time[event], return_inverse=True, return_counts=True
        )
        self._order = np.argsort(-time, kind="stable")
        self._at_risk = len(time) - np.sort(time).searchsorted(self.times)
        self._reached = self.times.searchsorted(time, "right")
        # The likelihood has a term for each event. In the k-th of d tied ones, counted from 0,
        # the rows that have the event there are at risk for 1 − k/d.
        self._cases = np.flatnonzero(event)[tie.argsort(kind="stable")]
        self._tie, self._starts = np.sort(tie), self._sizes.cumsum() - self._sizes
        self._gone = (np.arange(len(tie)) - self._starts[self._tie]) / self._sizes[self._tie]
        self._counts = (self._by_time(weights[self._cases]) / self._sizes)[self._tie]
        self.coefficients = np.zeros(design.shape[1])
        self._maximise()
        self.increments = self._by_time(self._hazards)

    @property
    def residuals(self) -> Array:
        """Each row's event, less its cumulative hazard."""
        return self._event - self._risks * self._exposure(self._hazards)

    def influence(self, on_coefficients: Array, on_increments: Array) -> tuple[Array, Array]:
        """Each row's part in the error of a function with these derivatives, and its pull on it.

        The first is the infinitesimal jackknife: the derivative in the row's weight, times that
        weight. The pull is what its residual counts for, on average over its time at risk.
        """
        slopes = on_increments[self._tie]
        direction = self._inverse @ (on_coefficients - (slopes * self._hazards) @ self._means)
        own, terms = self._design @ direction, slopes / self._totals - self._means @ direction
        seen = own * self._event
        seen[self._cases] += (self._by_time(terms) / self._sizes)[self._tie]
        exposure = self._exposure(self._hazards)
        expected = own * exposure + self._exposure(terms * self._hazards)
        pull = expected / np.where(exposure > 0, exposure, 1)
        return self._weights * (seen - self._risks * expected), self._weights * pull

    def _maximise(self) -> None:
        design, total = self._design, max(self._counts.sum(), 1.0)
        observed = (self._weights * self._event) @ design
        current = self._likelihood(self.coefficients)
        for _ in range(_MOST_STEPS):
            weighted = self._weights * self._risks
            self._means = self._in_risk_sets(weighted[:, None] * design) / self._totals[:, None]
            self._hazards = self._counts / self._totals
            information = (design.T * (weighted * self._exposure(self._hazards))) @ design
            information -= (self._means.T * self._counts) @ self._means
            score = observed - self._counts @ self._means
            self._inverse = np.linalg.inv(information + 1e-11 * total * np.eye(len(score)))
            step = self._inverse @ score
            if score @ step < _CONVERGED * total:
                return
            for _ in range(60):
                if (trial := self._likelihood(self.coefficients + step)) >= current - 1e-13 * total:
                    break
                step /= 2
            else:
                break
            self.coefficients, current = self.coefficients + step, trial
        raise CovselError("The Cox model did not converge. Adjust for fewer covariates.")

    def _likelihood(self, coefficients: Array) -> float:
        predictor = (self._design @ coefficients).clip(-200, 200)
        self._risks = np.exp(predictor)
        self._totals = self._in_risk_sets(self._weights * self._risks)
        return (self._weights * self._event) @ predictor - self._counts @ np.log(self._totals)

    def _by_time(self, terms: Array) -> Array:
        return np.add.reduceat(terms, self._starts) if len(terms) else terms

    def _in_risk_sets(self, values: Array) -> Array:
        """For each term, the sum of the rows' values over those at risk."""
        whole = values[self._order].cumsum(axis=0)[self._at_risk - 1]
        return whole[self._tie] - (self._by_time(values[self._cases])[self._tie].T * self._gone).T

    def _exposure(self, terms: Array) -> Array:
        """For each row, the sum of the terms' values over those in which it is at risk."""
        found = np.append(0, self._by_time(terms).cumsum())[self._reached]
        found[self._cases] -= self._by_time(terms * self._gone)[self._tie]
        return found
