"""What `blend` expects its terms to miss, and how large it expects that to be."""

import math

import numpy as np

from covsel_dist.core.rows import Array, standardize
from covsel_dist.numerics.averaging.background import Matern, Process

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
    """

    def __init__(
        self,
        covariates: Array,
        scores: Array,
        relevance: Array,
        noise: Array | None,
        arm: Array,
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
        self._noise = None if noise is None else _Noise(np.vstack([covariates, scores]), noise, arm)

    def at(self, covariates: Array, scores: Array, levels: Array | None = None) -> list[Process]:
        """In these rows. With subgroups, `levels` marks the rows of each."""
        found = []
        if levels is not None and len(levels) > 1:
            # Each has an effect of its own, and slopes that are drawn towards the common ones.
            leading = np.argsort(-self._relevance.round(6), kind="stable")[:_SLOPES_BY_LEVEL]
            slopes = np.vstack([covariates[leading[self._relevance[leading] > 0]], scores])
            slopes = standardize(slopes.T).T.clip(-3, 3) / math.sqrt(len(slopes))
            slopes, own = np.vstack([slopes * level for level in levels]), levels[1:] * 1.0
            found += [Process(own, math.inf), Process(own, math.inf, by_arm=True)]
            found += [Process(slopes, _BY_LEVEL), Process(slopes, _SHARED, by_arm=True)]
        if self._noise is not None:
            # Weighting by precision would take the quiet rows' effect for everyone's. But effects
            # are often largest where the noise is, as they are in money.
            sizes = self._noise.at(np.vstack([covariates, scores]))[None]
            found += [Process(sizes, _WITH_NOISE), Process(sizes, _WITH_NOISE, by_arm=True)]
        smooth = [k.at(x) for k, x in zip(self._kernels, (covariates, scores), strict=True)]
        found += [Process(columns, _SHARED) for columns in smooth]
        return found + [Process(columns, _BY_ARM, by_arm=True) for columns in smooth]


class _Noise:
    """The rows' standard deviations as a log-linear function of their inputs, whatever the arm.

    It is centred, and in units of that of a row with the average precision.
    """

    def __init__(self, inputs: Array, noise: Array, arm: Array) -> None:
        logs = np.log(noise)
        logs = logs - (np.bincount(arm, logs) / np.bincount(arm))[arm]
        fit = np.abs(logs @ standardize(inputs.T)).round(6)
        self._used = np.argsort(-fit, kind="stable")[:_NOISE_COVARIATES]
        x = inputs[self._used]
        self._centre = x.mean(axis=1, keepdims=True)
        x = x - self._centre
        self._slopes = np.linalg.solve(x @ x.T + np.diag(x.var(axis=1) + 1e-9), x @ logs)
        self._range = logs.min(), logs.max()
        self._mean, self._unit = 0.0, 1.0
        sizes = self.at(inputs)
        self._mean, self._unit = sizes.mean(), np.mean(sizes**-2) ** -0.5

    def at(self, inputs: Array) -> Array:
        logs = (self._slopes @ (inputs[self._used] - self._centre)).clip(*self._range)
        return (np.exp(logs) - self._mean) / self._unit
