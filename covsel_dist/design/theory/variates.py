"""Control variates: numbers of a table whose mean is exactly 0, and that move with its errors.

Each is a sum over the rows, of one of three kinds:

- The outcome less its true mean, under weights that depend only on covariates and treatments. They
  are those of the efficient influence function, and of regressions on the outcome's true terms.
- The treatment less its true chance, times a function of the covariates. That is the imbalance
  which weighting and matching leave.
- The row's own effect less the true one.

The terms of two rows, or of two clusters, are uncorrelated. So the sum of the terms' products has
the variates' covariance as its mean, and no integral is needed.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.effects import ESTIMANDS, SCALES, Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, standardize, varies
from covsel_dist.core.targets import TABLE
from covsel_dist.design.equations.evaluate import chances, evaluate
from covsel_dist.design.equations.expression import Call, Expression, Name, names_in, noises_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.sources.source import Data, Source
from covsel_dist.design.theory.moments import moments, simplified
from covsel_dist.design.theory.scope import NO_EQUATIONS, Question, UnknownError, check_features
from covsel_dist.design.truth.from_equations import tied_to_covariates

COUNT = 8
_ALLOWED = ("cluster", "weights", "missing", "missing_covariates")
_REDRAWS = 16  # of what no formula averages. Any number leaves the mean at 0
_ROWS_A_TERM, _MOST_TERMS = 8, 100
_LINKS = ("expit", "exp", "pnorm")


class Variates:
    """Works out the variates of a source's tables. Raises if their means would not be 0."""

    def __init__(self, source: Source) -> None:
        if not isinstance(source, Equations):
            raise UnknownError(NO_EQUATIONS)
        check_features(source.features, _ALLOWED)
        if "Y" in source.sampling_uses("chance"):
            raise UnknownError("the chance of being sampled depends on the outcome")
        self._source = source
        self._form: _Form | None = None
        self._skips_missing = "Y" not in source.sampling_uses("observed")

    @np.errstate(all="ignore")
    def of(
        self, data: Data, truths: Mapping[Question, float], rng: np.random.Generator
    ) -> list[Array]:
        """For each question, the variates in a first row, and under it the sums of products."""
        source = self._source
        model, values = source.variables(data)
        if self._form is None or self._form.model is not model:
            self._form = _Form(model, source.sampling_uses("chance", "observed"))
        seen = ~np.isnan(data.outcome) | (not self._skips_missing)
        table = _Table(self._form, data.full or data, values, seen, rng)
        found = []
        for question, truth in truths.items():
            terms = np.zeros((COUNT, len(seen)))
            terms[:4] = table.outcome_terms(question.comparison)
            if data.weights is None:  # who is sampled may depend on the treatment and the effect
                terms[4:7] = table.treatment_terms(question.comparison)
                terms[7] = table.effect_terms(question, truth if source.replaces else math.nan)
            if data.cluster is not None:
                terms = np.array([np.bincount(data.cluster, row) for row in terms])
            found.append(np.vstack([terms.sum(axis=1), terms @ terms.T]))
        return found


class _Form:
    """The outcome's equations, split into what a table's rows keep and what counts as noise."""

    def __init__(self, model: StructuralModel, selecting: set[str]) -> None:
        self.model = model
        held = tied_to_covariates(model, ["T", *model.shown, *selecting & model.equations.keys()])
        hidden: dict[str, Expression] = {}
        equations = [model.equations[name] for name in model.outcomes]
        self.outcomes = [simplified(equation, hidden) for equation in equations]
        self.free = {x: e for x, e in model.causes(equations).items() if x not in held} | hidden
        self.noises = sorted(set().union(*map(noises_in, self.free.values())))
        self.root = model.noise_root(self.noises)
        found = dict.fromkeys(term for equation in equations for term in _terms(equation))
        self.terms = [term for term in found if names_in(term) <= held]
        self.causes = sorted(names_in(model.equations["T"]).intersection(model.names))
        # For these the variance is also the mean's slope in the linear predictor.
        self.is_curved = all(
            isinstance(e, Call) and e.function in ("bernoulli", "poisson") for e in equations
        )

    def moments(self, values: Mapping[str, Any], rows: int, rng: np.random.Generator) -> Array:
        """The means and the variances, as two arrays of levels by rows. The means are unbiased."""
        if self.noises:
            steps = np.sqrt(2.0 + np.arange(len(self.noises)) ** 2)
            steps[0] = 1 / _REDRAWS
            lattice = np.multiply.outer(steps, np.arange(_REDRAWS))[..., None]
            normals = ndtri(((lattice + rng.random((len(steps), 1, rows))) % 1).clip(2.0**-53))
            values = {
                **values,
                **dict(zip(self.noises, np.tensordot(self.root, normals, 1), strict=True)),
            }
        values = dict(values)
        for name, equation in self.free.items():
            values[name] = evaluate(equation, values)
        found = np.empty((2, len(self.outcomes), rows))
        for level, equation in enumerate(self.outcomes):
            for k, x in enumerate(moments(equation, values)):
                found[k, level] = x.mean(axis=0) if np.ndim(x) == 2 else x
        return found


def _terms(node: Expression) -> Iterator[Expression]:
    """What a regression would need as its columns, to be the true model."""
    if isinstance(node, Name):
        yield node
    elif isinstance(node, Call):
        varying = [arg for arg in node.args if names_in(arg) or noises_in(arg)]
        is_linear = node.function in ("+", "-", "sum", "mean") or (
            node.function in ("*", "/")
            and varying == list(node.args[:1] if node.function == "/" else varying[:1])
        )
        if node.noise:
            varying = [
                x.args[0] if isinstance(x, Call) and x.function in _LINKS else x for x in varying
            ]
        if is_linear or noises_in(node):
            yield from (term for arg in varying for term in _terms(arg))
        else:
            yield node


class _Table:
    """One table's true nuisances, from which the terms for each effect follow."""

    def __init__(
        self,
        form: _Form,
        data: Data,
        values: dict[str, Array],
        seen: Array,
        rng: np.random.Generator,
    ) -> None:
        model, rows = form.model, len(seen)
        assert data.potential is not None
        self._treatment, self._potential = data.treatment, data.potential
        self._weights = np.ones(rows) if data.weights is None else data.weights
        self._arms = data.treatment == np.arange(model.arms)[:, None]
        self._counted = self._arms * seen * self._weights
        self._means, variances = form.moments(values, rows, rng)
        self._noises = data.potential - self._means
        self._guides = self._means  # for weights, which must not share the means' own error
        if form.noises:
            self._guides, variances = form.moments(values, rows, rng)
        self._slopes = variances + 1e-9 if form.is_curved else np.ones_like(variances)
        assignment = model.equations["T"]
        self._scores, self._has_scores = self._arms.mean(axis=1)[:, None] + np.zeros(rows), False
        if len(noises_in(assignment)) == 1:
            self._scores, self._has_scores = chances(assignment, values, model.arms, rows, rng)
        most = min(rows // _ROWS_A_TERM, _MOST_TERMS)
        own = [_column(term, values, rows) for term in form.terms[:most]]
        covariates = data.covariates
        if len(covariates.names) > most:
            covariates = covariates.take(form.causes[:most])
        terms = _basis(np.array(own).reshape(-1, rows).T)
        self._linear = _basis(covariates.main_effects()[0][:, : 2 * most])
        self._wide, self._own_terms = np.vstack([terms, self._linear[1:]]), len(terms)

    def _shares(self, comparison: Comparison) -> tuple[Array, Array, Array]:
        """The tilt, each row's share in the effect, and the effect's slopes in the two means."""
        tilt = ESTIMANDS[comparison.estimand].tilt(self._scores, comparison.contrast)
        shares = _normalized(comparison.weights(self._treatment, self._scores) * self._weights)
        means = self._guides[list(comparison.contrast)] @ _normalized(tilt * self._weights)
        try:
            return tilt, shares, np.array(SCALES[comparison.scale].gradient(*means))
        except (CovselError, ZeroDivisionError):
            return tilt, shares, np.zeros(2)

    def outcome_terms(self, comparison: Comparison) -> Array:
        pair = list(comparison.contrast)
        tilt, shares, gradient = self._shares(comparison)
        counted, slopes = self._counted[pair], self._slopes[pair]
        inverse = _normalized(counted * tilt / self._scores[pair].clip(1e-9))
        found = [gradient @ inverse]  # the efficient influence function's
        pulls, information = gradient[:, None] * shares * slopes, counted * slopes
        grams = np.array([(self._wide * x) @ self._wide.T for x in information])
        grams += np.diag([1e-6, *[1.0] * (len(self._wide) - 1)]) * (information.mean() or 1.0)
        targets, own = pulls @ self._wide.T, slice(self._own_terms)
        for fit, part in ((_by_arm, slice(None)), (_in_common, slice(None)), (_in_common, own)):
            coefficients = fit(grams[:, part, part], targets[:, part])
            found.append((coefficients @ self._wide[part] * counted).sum(axis=0))
        return np.array(found) * (self._noises * self._arms).sum(axis=0)

    def treatment_terms(self, comparison: Comparison) -> Array:
        if not self._has_scores:
            return np.zeros(1)
        pair = list(comparison.contrast)
        tilt, _, gradient = self._shares(comparison)
        tilt, scores, means = _normalized(tilt), self._scores[pair], self._guides[pair]
        surprises = gradient[:, None] * (self._arms[pair] - scores)
        centred = means - (means @ tilt)[:, None]
        inverse = tilt / scores.clip(5 / len(tilt))
        basis, spread = self._linear, scores * (1 - scores)

        def left(values: Array, weights: Array) -> Array:
            gram = (basis * weights) @ basis.T + 1e-3 * (weights.mean() + 1e-12) * np.eye(
                len(basis)
            )
            return values - np.linalg.solve(gram, basis @ (weights * values)) @ basis

        # What a fitted logistic model of the treatment, or a linear one of the outcome, leaves.
        fitted = np.array([left(x, w) for x, w in zip(inverse * centred, spread, strict=True)])
        curved = np.array([left(x, w) for x, w in zip(means, spread, strict=True)])
        flat = 1 / len(tilt) / spread.mean(axis=1, keepdims=True).clip(1e-3)
        factors = fitted, flat * centred, flat * curved
        return np.array([(surprises * x).sum(axis=0) for x in factors])

    def effect_terms(self, question: Question, truth: float) -> Array:
        comparison, pair = question.comparison, list(question.comparison.contrast)
        _, shares, gradient = self._shares(comparison)
        if question.over == TABLE:
            return shares * (gradient @ self._noises[pair])
        first, second = self._means[pair]
        gaps = {"difference": first - second - truth, "ratio": first - truth * second}
        # An odds ratio has no such sum, and the scores here need not be those of the true effect.
        if comparison.scale not in gaps or comparison.needs_scores or math.isnan(truth):
            return np.zeros(1)
        gap = gaps[comparison.scale]
        is_rounding = abs(gap).max() < 1e-9 * abs(self._means[pair]).max()
        return comparison.weights(self._treatment) * gap / len(gap) * (not is_rounding)


def _by_arm(grams: Array, targets: Array) -> Array:
    """From each arm's information and gradient, what gives an outcome's pull on the effect."""
    return np.linalg.solve(grams, targets[..., None])[..., 0]


def _in_common(grams: Array, targets: Array) -> Array:
    """The same for a model in which the arms differ only in their intercepts, which come first."""
    size = targets.shape[1]
    embed = np.zeros((2, size, size + 1))
    embed[0, 0, 0], embed[1, 0, 1], embed[:, 1:, 2:] = 1, 1, np.eye(size - 1)
    gram = (embed.transpose(0, 2, 1) @ grams @ embed).sum(axis=0)
    return embed @ np.linalg.solve(gram, np.einsum("ts,tsk->k", targets, embed))


def _column(term: Expression, values: Mapping[str, Array], rows: int) -> Array:
    try:
        return evaluate(term, values) + np.zeros(rows)
    except CovselError:  # it stood in a branch of an if()
        return np.zeros(rows)


def _basis(columns: Array) -> Array:
    """Ones and the standardized columns, as rows."""
    return np.vstack([np.ones(len(columns)), standardize(columns[:, varies(columns)]).T])


def _normalized(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True).clip(1e-300)
