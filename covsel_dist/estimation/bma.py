"""Bayesian model averaging: predict every row under each treatment, and average."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import IMPLIED_WEIGHTS, EstimatorRecord, Settings
from covsel_dist.core.rows import Array, varies
from covsel_dist.core.sample import Sample, once, row_weights, scaled_outcome
from covsel_dist.estimation.aipw import Seed
from covsel_dist.estimation.standardisation import Fitted, Standardised, chances, one_more
from covsel_dist.estimation.unadjusted import unadjusted
from covsel_dist.numerics.averaging.factors import Factors
from covsel_dist.numerics.averaging.posterior import Effort, Posterior, average
from covsel_dist.numerics.averaging.prior import SIZES
from covsel_dist.numerics.averaging.response import Link, Response
from covsel_dist.numerics.canonical import is_binary, oriented
from covsel_dist.numerics.sampling import case_control, evidence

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
    shares = ESTIMANDS[sample.estimand].shares(
        sample.treatment[fit.rows], sample.contrast, fit.scores, row_weights(sample)[fit.rows]
    )
    model, parts = fit.model, [fit.standardised(level, shares) for level in sample.contrast]
    floors = [fit.floor(level) for level in sample.contrast]
    own = [part.leverage * model.errors for part in parts]
    spreads = (shares * (part.predicted - part.mean) for part in parts)
    whole = [part + spread for part, spread in zip(own, spreads, strict=True)]
    link, variance = model.response.link, model.model.error_variance
    variances = variance * model.model.precision ** (-1 if link == "identity" else 1)

    def unseen(a: float, b: float) -> float:
        least = a * a * floors[0] + b * b * floors[1] - np.sum((a * own[0] + b * own[1]) ** 2)
        hidden = model.hidden_noise(a * parts[0].leverage + b * parts[1].leverage, variances)
        doubt = model.doubt(parts, a, b) * (_LOGIT_DOUBT if link == "logit" else 1.0)
        return float(max(least, doubt + hidden))

    return ArmMeans(
        [part.mean for part in parts],
        own if interval == "sample" else whole,
        sample_influence=own,
        rows=fit.rows,
        model=WorkingModel(
            terms="common",
            response=model.step * model.errors / model.to_population,
            pulls=[model.to_population * part.leverage / model.step for part in parts],
            shares=shares,
        ),
        link=link,
        unit=fit.unit,
        added_variance=unseen,
    )


class _Fit:
    """The models of the treatment and the outcome. All arrays are in canonical order.

    Attributes
    ----------
    rows : where each row came from
    scores : the probabilities of treatment, levels by rows
    """

    def __init__(self, sample: Sample, sweeps: int, seed: int) -> None:
        outcome, self.unit = scaled_outcome(sample)
        form, arm, coded = oriented(sample.covariates, outcome, sample.treatment)
        self.rows, rng = form.rows, form.rng(seed)
        self._treatment, self._outcome = sample.treatment[self.rows], outcome[self.rows]
        factors, weights = Factors(form.covariates), row_weights(sample)[self.rows]
        self._seen = ~np.isnan(sample.outcome[self.rows])
        self._arm_of = np.zeros(self._treatment.max() + 1, dtype=np.intp)
        self._arm_of[self._treatment] = arm
        arms = range(arm.max() + 1)
        related, logits = _logits(factors, [arm == a for a in arms[len(arms) == 2 :]], weights, rng)
        present = np.bincount(self._treatment) > 0
        self.scores = chances(logits, len(arms))[self._arm_of] * present[:, None]
        if not self._seen.all():
            # Whether an outcome is seen is one more thing to adjust for.
            more, seen_logits = _logits(factors, [self._seen], weights, rng)
            related, logits = related + more, np.vstack([logits, seen_logits])
        factors, self._weights = factors.with_scores(logits), weights * self._seen

        def fit(origin: float, step: float, link: Link) -> Fitted:
            values = (self._outcome - origin) / step
            counts, shifts = evidence(self._weights, arm), np.zeros(len(arms))
            if link == "logit":
                counts, shifts = case_control(self._weights, values, arm)
            response, effort = Response(values, link, arm, counts), _OUTCOME_EFFORT
            model = average(factors, response, replace(effort, sweeps=sweeps), rng, related)
            return Fitted(model, response, values, origin, step, shifts)

        y = self._outcome
        if is_binary(y):
            self.model = fit(y[coded.argmin()], y[coded.argmax()] - y[coded.argmin()], "logit")
            return
        self.model = model = fit(y.mean(), y.std() or 1.0, "identity")
        if side := _fans_out(*np.array([model.values, model.means, model.errors])[:, self._seen]):
            origin = y.min() if side > 0 else y.max()
            self.model = fit(origin, y.mean() - origin, "log")

    def standardised(self, level: int, shares: Array) -> Standardised:
        known = self._outcome[(self._treatment == level) & self._seen]
        if len(known) > 2 and not varies(known):
            return self.model.constant(known[0])
        return self.model.standardised(self._arm_of[level], shares)

    def floor(self, level: int) -> float:
        """The least variance that an arm's rows allow, however well a model fits them."""
        rows = (self._treatment == level) & self._seen
        share = one_more(self._outcome[rows], self._weights[rows])
        return self.model.response.binary * (self.model.step * share) ** 2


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


def _logits(
    factors: Factors, events: list[Array], weights: Array, rng: np.random.Generator
) -> tuple[tuple[Posterior, ...], Array]:
    """A model of each event, and the posterior means of their log odds."""
    nobody = np.zeros(len(weights), dtype=np.intp)
    models, logits = [], []
    for event in events:
        counts, shift = case_control(weights, event, nobody)
        response = Response(event.astype(float), "logit", nobody, counts)
        models.append(model := average(factors, response, _SCORE_EFFORT, rng))
        logits.append(model.design.times(model.coefficients, nobody) + shift)
    return tuple(models), np.array(logits)
