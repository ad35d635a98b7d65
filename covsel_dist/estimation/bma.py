"""Bayesian model averaging: predict every row under each treatment, and average."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le
from scipy.special import log_expit, softmax

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import IMPLIED_WEIGHTS, EstimatorRecord, Settings
from covsel_dist.core.rows import Array, varies
from covsel_dist.core.sample import Sample, once, row_weights, scaled_outcome
from covsel_dist.estimation.aipw import Seed
from covsel_dist.estimation.unadjusted import unadjusted
from covsel_dist.numerics.averaging.factors import Factors
from covsel_dist.numerics.averaging.posterior import Effort, Posterior, average
from covsel_dist.numerics.averaging.prior import SIZES
from covsel_dist.numerics.averaging.response import Link, Response
from covsel_dist.numerics.canonical import is_binary, oriented
from covsel_dist.numerics.sampling import beyond_chance, case_control, evidence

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
    first, second = (fit.arm_mean(level, shares) for level in sample.contrast)
    own = [part.leverage * fit.errors for part in (first, second)]
    whole = [own[0] + first.spread, own[1] + second.spread]

    def unseen(a: float, b: float) -> float:
        leverage = a * first.leverage + b * second.leverage
        seen = np.sum((a * own[0] + b * own[1]) ** 2)
        least = a * a * first.floor + b * b * second.floor - seen
        return max(least, fit.unseen_variance(a * first.gradient + b * second.gradient, leverage))

    return ArmMeans(
        [first.mean, second.mean],
        own if interval == "sample" else whole,
        sample_influence=own,
        rows=fit.rows,
        model=fit.working_model([first.leverage, second.leverage], shares),
        link=fit.link,
        unit=fit.unit,
        added_variance=unseen,
    )


@dataclass(frozen=True, eq=False)
class _ArmMean:
    mean: float
    gradient: Array  # with respect to the coefficients
    leverage: Array  # the derivative with respect to each row's outcome, given the models
    spread: Array  # each row's influence through being in the population
    floor: float  # the least variance that the rows allow, however well a model fits them


class _Fit:
    """The models of the treatment and the outcome. All arrays are in canonical order.

    Attributes
    ----------
    rows : where each row came from
    scores : the probabilities of treatment, levels by rows
    link : that of the outcome's model
    errors : the residuals, enlarged for each row's pull on its own fitted value (HC2)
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
        chances = softmax(log_expit(np.vstack([-logits, logits]) if len(arms) == 2 else logits), 0)
        self.scores = chances[self._arm_of] * (np.bincount(self._treatment) > 0)[:, None]
        if not self._seen.all():
            # Whether an outcome is seen is one more thing to adjust for.
            more, seen_logits = _logits(factors, [self._seen], weights, rng)
            related, logits = related + more, np.vstack([logits, seen_logits])
        factors, self._weights = factors.with_scores(logits), weights * self._seen

        def fit(origin: float, step: float, link: Link) -> None:
            """Model the outcome as so many steps from the origin."""
            self._origin, self._step, values = origin, step, (self._outcome - origin) / step
            counts, self._shifts = evidence(self._weights, arm), np.zeros(len(arms))
            if link == "logit":
                counts, self._shifts = case_control(self._weights, values, arm)
            self.link, self._response = link, Response(values, link, arm, counts)
            effort = replace(_OUTCOME_EFFORT, sweeps=sweeps)
            self._model = average(factors, self._response, effort, rng, related)
            self.errors = (values - self._predict(arm)[0]) / np.sqrt(1 - self._hat_values())

        y = self._outcome
        if is_binary(y):
            fit(y[coded.argmin()], y[coded.argmax()] - y[coded.argmin()], "logit")
            return
        fit(y.mean(), y.std() or 1.0, "identity")
        figures = np.array([self._response.values, self._predict(arm)[0], self.errors])
        if side := _fans_out(*figures[:, self._seen]):
            origin = y.min() if side > 0 else y.max()
            fit(origin, y.mean() - origin, "log")

    def arm_mean(self, level: int, shares: Array) -> _ArmMean:
        model, response, n = self._model, self._response, len(shares)
        known = self._outcome[rows := (self._treatment == level) & self._seen]
        # With m rows and no event, or no surprise, a rate of 1/m is still plausible.
        floor = response.binary * (self._step * _one_more(known, self._weights[rows])) ** 2
        if len(known) > 2 and not varies(known):  # no model can say more
            flat = np.zeros(len(model.covariance))
            return _ArmMean(known[0], flat, np.zeros(n), np.zeros(n), floor)
        everyone = np.full(n, self._arm_of[level])
        predicted, slopes = self._predict(everyone, self._shifts[everyone])
        mean = shares @ predicted
        gradient = self._step * model.design.totals(shares * slopes, everyone)
        leverage = model.design.times(model.covariance @ gradient, response.arm) * response.weights
        return _ArmMean(
            self._origin + self._step * mean,
            gradient,
            leverage * model.precision if response.link == "identity" else leverage,
            self._step * shares * (predicted - mean),
            floor,
        )

    def working_model(self, leverages: list[Array], shares: Array) -> WorkingModel:
        """With the leverages as pulls, which are for outcomes that are not counted in steps."""
        arm, values, ratio = self._response.arm, self._response.values, 1.0
        if self._shifts.any():  # the model's residuals are then not the population's
            own, real = (values - self._predict(arm, by)[0] for by in (0.0, self._shifts[arm]))
            ratio = np.divide(own, real, out=np.ones(len(arm)), where=own * real > 0)
        pulls = [ratio * leverage / self._step for leverage in leverages]
        response = self._step * self.errors / ratio
        return WorkingModel(terms="common", response=response, pulls=pulls, shares=shares)

    def unseen_variance(self, gradient: Array, leverage: Array) -> float:
        """The posterior variance that the influence values miss: that of what the leverages leave
        unbalanced, that between models, and any noise that a few residuals happen to hide."""
        model, response = self._model, self._response
        direction = model.covariance @ gradient
        moves = model.design.times(direction, response.arm)
        unbalanced = gradient @ direction - (model.precision * response.weights) @ moves**2
        noise = model.error_variance * model.precision ** (-1 if response.link == "identity" else 1)
        # If rows were sampled by their outcome, the heavy ones are not as noisy as the others.
        heavy, all_ = (
            (w @ self.errors**2 + 1e-100) / (w @ noise)
            for w in (response.weights**2, response.weights)
        )
        hidden = leverage**2 @ (noise * beyond_chance(heavy / all_) - self.errors**2)
        between = (model.draws @ gradient).var()
        doubt = model.error_variance * max(unbalanced, 0.0) + between
        return float(doubt * (_LOGIT_DOUBT if response.binary else 1.0) + max(hidden, 0.0))

    def _predict(self, arm: Array, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """The rows' means in these arms, and their derivatives with respect to the predictor."""
        return self._response.means(self._model.design.times(self._model.coefficients, arm) + shift)

    def _hat_values(self) -> Array:
        model, response = self._model, self._response
        blocks = (block for _, block in model.design.blocks(response.arm))
        spread = np.concatenate([np.einsum("ij,ij->j", model.covariance @ b, b) for b in blocks])
        return (spread * model.precision * response.weights).clip(0, 0.9)


def _one_more(outcome: Array, weights: Array) -> float:
    """The share of an arm that one more row would be, if it had the arm's rarer outcome."""
    upper = outcome == outcome.max()
    rarer = upper if 2 * weights @ upper <= weights.sum() else ~upper
    one = weights[rarer].mean() if rarer.any() else weights.mean()
    return float(one / (weights.sum() + one))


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
