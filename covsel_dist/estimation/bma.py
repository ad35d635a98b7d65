"""Bayesian model averaging: predict every row under each treatment, and average."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import IMPLIED_WEIGHTS, EstimatorRecord, Settings
from covsel_dist.core.rows import Array, varies
from covsel_dist.core.sample import Sample, once
from covsel_dist.estimation.aipw import Seed
from covsel_dist.estimation.standardisation import (
    AveragedFit,
    CanonicalSample,
    Scores,
    Standardised,
    one_more,
)
from covsel_dist.estimation.unadjusted import unadjusted
from covsel_dist.numerics.averaging.posterior import Chain, Effort
from covsel_dist.numerics.averaging.prior import SIZES
from covsel_dist.numerics.averaging.response import Link

Sweeps = Annotated[int, Ge(10), Le(10_000)]

_SCORE_EFFORT = Effort(rounds=2, proposals=25, search_sweeps=20, sweeps=80)
_OUTCOME_EFFORT = Effort(rounds=3, proposals=40, search_sweeps=24, sweeps=0)
# A logit's prior is wider than most real effects. With all of its doubt, 95% intervals covered in
# 97–98% of simulated tables.
_LOGIT_DOUBT = 0.5
_LEAST_SKEWNESS, _LEAST_FAN = 1.0, 2.0


def _described(settings: Settings) -> str:
    return (
        "This is the software's own estimator, which its manual specifies. The outcome's model "
        "had an intercept for each arm, and was averaged over linear terms, curves, steps and "
        "products of up to three of them, each shared by the arms or belonging to one. Its "
        "covariates included a propensity score from a logit model of the same form. Under the "
        f"prior, a term's coefficient was 0, or else normal with one of {SIZES} variances, and "
        "each kind of term had a rate of inclusion with a beta prior. Terms were screened into a "
        f"pool, and {settings['sweeps']:,} sweeps of one Gibbs sampler on that pool were averaged. "
        "The estimator is not doubly robust. Another seed gives another estimate, and that Monte "
        "Carlo error was not assessed."
    )


@EstimatorRecord(
    title="standardisation with Bayesian model averaging",
    models=_described,
    weights_title=IMPLIED_WEIGHTS,
    honours=("weights", "missing", "strata"),
    recommended_on="X",
    interval="allows for the choice of covariates and terms",
)
def bma(
    sample: Sample,
    *,
    interval: Literal["population", "sample"] = "population",
    sweeps: Sweeps = 200,
    seed: Seed = 0,
) -> ArmMeans:
    """Standardisation by an outcome model that is averaged over its terms.

    The terms are lines, curves, steps and their products, each shared by the arms or belonging to
    one. The propensity score is among the covariates (Hahn, Murray and Carvalho, 2020). Give it
    all the covariates: it weighs them itself, and its interval allows for that.

    Parameters
    ----------
    interval
        Whether the standard error is for the effect in the population that the rows were drawn
        from, or for the effect on these very rows. The estimate is the same.
    sweeps
        How many sweeps of the Gibbs sampler are averaged.
    seed
        Another value gives other random numbers. They are otherwise a function of the table.
    """
    if not varies(sample.covariates.values).any():
        plain = unadjusted(sample)
        return replace(plain, sample_influence=plain.influence)
    fit = once(sample, "bma", lambda: _Fit(sample, sweeps, seed))
    table = fit.table
    shares = ESTIMANDS[sample.estimand].shares(
        sample.treatment[table.rows], sample.contrast, fit.scores, table.weights
    )
    model, parts = fit.model, [fit.standardised(level, shares) for level in sample.contrast]
    floors = [fit.floor(level) for level in sample.contrast]
    own = [part.leverage * model.errors for part in parts]
    spreads = (shares * (part.predicted - part.mean) for part in parts)
    whole = [part + spread for part, spread in zip(own, spreads, strict=True)]
    link, variance = model.response.link, model.model.error_variance
    variances = variance * model.model.precision ** (-1 if link == "identity" else 1)
    missed = model.unseen(parts, variances)

    def unseen(a: float, b: float) -> float:
        least = a * a * floors[0] + b * b * floors[1] - np.sum((a * own[0] + b * own[1]) ** 2)
        doubt = missed.doubt(a, b) * (_LOGIT_DOUBT if link == "logit" else 1.0)
        return float(max(least, doubt + missed.hidden_noise(a, b)))

    return ArmMeans(
        [part.mean for part in parts],
        own if interval == "sample" else whole,
        sample_influence=own,
        rows=table.rows,
        model=WorkingModel(
            terms="common",
            response=model.step * model.errors / model.to_population,
            pulls=[model.to_population * part.leverage / model.step for part in parts],
            shares=shares,
        ),
        link=link,
        unit=table.unit,
        added_variance=unseen,
    )


class _Fit:
    """The models of the treatment and the outcome. All arrays are in canonical order.

    Attributes
    ----------
    scores : the probabilities of treatment, levels by rows
    """

    def __init__(self, sample: Sample, sweeps: int, seed: int) -> None:
        self.table = table = CanonicalSample(sample, seed)
        scores = Scores(table, lambda x: Chain(table.factors, x, table.rng).average(_SCORE_EFFORT))
        self.scores = table.by_level(scores.treatment)
        factors = table.factors.with_scores(scores.logits)

        def fit(link: Link, origin: float, step: float) -> AveragedFit:
            response, shifts = table.response(link, origin, step)
            chain = Chain(factors, response, table.rng, scores.models)
            model = chain.average(replace(_OUTCOME_EFFORT, sweeps=sweeps))
            return AveragedFit(model, response, response.values, origin, step, shifts)

        if table.binary:
            self.model = fit("logit", *table.binary)
            return
        y = table.outcome
        self.model = model = fit("identity", y.mean(), y.std() or 1.0)
        if side := _fans_out(*np.array([model.values, model.means, model.errors])[:, table.seen]):
            origin = y.min() if side > 0 else y.max()
            self.model = fit("log", origin, y.mean() - origin)

    def standardised(self, level: int, shares: Array) -> Standardised:
        known = self.table.outcome[self._known(level)]
        if len(known) > 2 and not varies(known):
            return self.model.constant(known[0])
        return self.model.standardised(self.table.arm_of[level], shares)

    def floor(self, level: int) -> float:
        """The least variance that an arm's rows allow, however well a model fits them."""
        rows = self._known(level)
        share = one_more(self.table.outcome[rows], self.table.weights[rows])
        return self.model.response.binary * (self.model.step * share) ** 2

    def _known(self, level: int) -> Array:
        return (self.table.arm == self.table.arm_of[level]) & self.table.seen


def _fans_out(standard: Array, fitted: Array, errors: Array) -> int:
    """1 if the outcome is like counts or costs, −1 if it is their mirror image, and otherwise 0.

    Such an outcome is skewed, and far noisier where it is predicted to be large. Its effects then
    multiply, which a sum of terms can follow only where both arms have rows.
    """
    skewness = np.mean(standard**3)
    if abs(skewness) < _LEAST_SKEWNESS or len(standard) < 30:
        return 0
    side = 1 if skewness > 0 else -1
    order = np.argsort(side * fitted, kind="stable")
    low, _, high = (np.abs(third).mean() for third in np.array_split(errors[order], 3))
    return side if high > _LEAST_FAN * low + 1e-4 else 0
