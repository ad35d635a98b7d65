"""What `blend` expects its terms to miss, and how large it expects that to be."""

import math

import numpy as np

from covsel_dist.core.rows import Array, standardize
from covsel_dist.numerics.averaging.background import Matern, RandomFunction

_LANDMARKS, _SCORE_LANDMARKS = 60, 24
# Prior sizes, in standard deviations of the error.
_SHARED, _BY_ARM, _BY_LEVEL, _WITH_NOISE = 0.1, 0.05, 0.2, 0.3
_SLOPES_BY_LEVEL, _NOISE_COVARIATES = 8, 20


class Processes:
    """Smooth functions of the covariates and of the scores, and the errors' own size.

    Parameters
    ----------
    covariates, scores : by rows
    relevance : for each covariate, how much it counts in the distance between two rows
    noise : each row's standard deviation on the predictor's scale, up to a factor
    levels : with subgroups, which rows are in each

    Attributes
    ----------
    own : the processes in these rows
    """

    def __init__(
        self,
        covariates: Array,
        scores: Array,
        relevance: Array,
        noise: Array | None,
        arm: Array,
        levels: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self._relevance, marks = (
            np.sqrt(relevance / (relevance.sum() or 1.0)),
            rng.permutation(len(arm)),
        )
        self._kernels = (
            Matern(covariates, self._relevance / 1.5, marks[:_LANDMARKS]),
            Matern(scores, np.full(len(scores), 0.5), marks[:_SCORE_LANDMARKS]),
        )
        self._noise = None if noise is None else _Noise([*covariates, *scores], noise, arm)
        self.own = self._by_level(covariates, scores, levels) + _functions(
            self._noise.sizes if self._noise else None, [kernel.columns for kernel in self._kernels]
        )

    def at(self, covariates: Array, scores: Array) -> list[RandomFunction]:
        """The processes in other rows, if there are no subgroups."""
        smooth = [k.at(x) for k, x in zip(self._kernels, (covariates, scores), strict=True)]
        return _functions(self._noise.at([*covariates, *scores]) if self._noise else None, smooth)

    def _by_level(
        self, covariates: Array, scores: Array, levels: Array | None
    ) -> list[RandomFunction]:
        """Each subgroup has an effect of its own, and slopes that are drawn towards the common."""
        if levels is None or len(levels) < 2:
            return []
        leading = np.argsort(-self._relevance.round(6), kind="stable")[:_SLOPES_BY_LEVEL]
        slopes = np.vstack([covariates[leading[self._relevance[leading] > 0]], scores])
        slopes = standardize(slopes.T).T.clip(-3, 3) / math.sqrt(len(slopes))
        slopes, own = np.vstack([slopes * level for level in levels]), levels[1:] * 1.0
        return [
            RandomFunction(own, math.inf),
            RandomFunction(own, math.inf, by_arm=True),
            RandomFunction(slopes, _BY_LEVEL),
            RandomFunction(slopes, _SHARED, by_arm=True),
        ]


def _functions(sizes: Array | None, smooth: list[Array]) -> list[RandomFunction]:
    found = []
    if sizes is not None:
        # Weighting by precision would take the quiet rows' effect for everyone's. But effects
        # are often largest where the noise is, as they are in money.
        found += [RandomFunction(sizes[None], _WITH_NOISE, by_arm) for by_arm in (False, True)]
    found += [RandomFunction(columns, _SHARED) for columns in smooth]
    return found + [RandomFunction(columns, _BY_ARM, by_arm=True) for columns in smooth]


class _Noise:
    """The rows' standard deviations as a log-linear function of their inputs, whatever the arm.

    It is centred, and in units of that of a row with the average precision. `sizes` are its
    values in the rows that it was fitted to.
    """

    def __init__(self, inputs: list[Array], noise: Array, arm: Array) -> None:
        logs = np.log(noise)
        logs = logs - (np.bincount(arm, logs) / np.bincount(arm))[arm]
        fit = np.abs([logs @ standardize(line) for line in inputs]).round(6)
        self._used = np.argsort(-fit, kind="stable")[:_NOISE_COVARIATES]
        x = np.array([inputs[k] for k in self._used])
        self._centre = x.mean(axis=1, keepdims=True)
        x -= self._centre
        self._slopes = np.linalg.solve(x @ x.T + np.diag(x.var(axis=1) + 1e-9), x @ logs)
        self._range = logs.min(), logs.max()
        sizes = self._unscaled(x)
        self._mean, self._unit = sizes.mean(), np.mean(sizes**-2) ** -0.5
        self.sizes = (sizes - self._mean) / self._unit

    def at(self, inputs: list[Array]) -> Array:
        centred = np.array([inputs[k] for k in self._used]) - self._centre
        return (self._unscaled(centred) - self._mean) / self._unit

    def _unscaled(self, centred: Array) -> Array:
        return np.exp((self._slopes @ centred).clip(*self._range))
