"""The models that `aipw` fits in each fold: its own, or scikit-learn's."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from scipy.special import expit, softmax

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.methods import SettingError
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.numerics.anova.basis import ALONE, CROSSED, Basis, Term, expand, unit_scale
from covsel_dist.numerics.anova.design import rows_in
from covsel_dist.numerics.anova.model import Model, precisions
from covsel_dist.numerics.anova.search import refit, sample_rows, search
from covsel_dist.numerics.long_tables import row_blocks
from covsel_dist.numerics.sampling import Sampling

_SEARCH_ROWS = 30_000  # terms are sought on a sample this large, and then fitted on all rows
_MOST_HELD = 250  # with more columns than this, linear effects too must earn their place
_MOST_CELLS = 20_000_000  # in a larger table, curves would take too much memory


@dataclass(frozen=True, eq=False)
class Features:
    """The covariates that one fold adjusts for, on all rows, in canonical form.

    `by` names the one whose levels are subgroups.
    """

    covariates: Covariates
    weights: Array | None = None
    cluster: Array | None = None
    by: str | None = None

    @cached_property
    def basis(self) -> Basis:
        large = self.covariates.values.size > _MOST_CELLS
        basis = expand(self.covariates, large, Sampling.of(self.weights, self.cluster))
        names = self.covariates.names
        return basis.crossed(names.index(self.by)) if self.by in names else basis

    @cached_property
    def held(self) -> list[Term]:
        """The terms that need not earn their place: every line, and its products with `by`."""
        basis, lines = self.basis, self.basis.leads()
        if sum(basis.size[block] for block, _ in lines) > _MOST_HELD:
            return []
        return lines + [(block, ALONE) for block in np.flatnonzero(basis.role == CROSSED).tolist()]

    @cached_property
    def matrix(self) -> Array:
        """Standardised numbers, and dummies for unordered covariates."""
        table = self.covariates
        blocks = []
        for column, kind in zip(table.values.T, table.kinds, strict=True):
            if kind != "unordered":
                # Rounded, so that a change of units cannot tip a tree's tie.
                blocks.append(unit_scale(column[:, None]).astype(np.float32))
            else:
                levels = np.unique(column)
                blocks.append(column[:, None] == (levels[1:] if len(levels) == 2 else levels))
        return np.hstack(blocks, dtype=float)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predicted means, and how they rest on the training outcomes if the model can tell.

    `pull` takes a weight for each prediction, and gives the derivative of their weighted sum with
    respect to each training outcome. A squared residual, divided by `inflation`, stands for the
    variance of its row.
    """

    values: Array
    pull: Callable[[Array], Array] | None = None
    inflation: Array | float = 1.0


class DefaultModels:
    """Sparse ANOVA models that hold every covariate's linear effect."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def means(
        self, features: Features, outcome: Array, binary: bool, train: Array, test: Array
    ) -> Prediction:
        known = outcome[train]
        centre, spread = (0.0, 1.0) if binary else (known.mean(), known.std())
        model = self.fit(features, train, (known - centre) / spread, binary)
        design, _ = features.basis.lean_design(model.terms, test)
        predictor = model.coefficients @ design
        if binary:
            values = expit(predictor)
            slopes = values * (1 - values)
        else:
            free = centre + spread * predictor
            values = free.clip(*_bounds(known, outcome))
            slopes = values == free
        # The design is rebuilt on demand, so that large folds are not all held in memory.
        terms, covariance, basis = model.terms, model.covariance, features.basis

        counts = 1.0 if basis.sampling is None else basis.sampling.take(train).weights

        def pull(weights: Array) -> Array:
            direction = basis.design(terms, test)[0] @ (weights * slopes)
            return covariance @ direction @ basis.lean_design(terms, train)[0] * counts

        prior, noise = precisions(model.levels, model.edges)[:, None], np.empty(len(test))
        for rows in row_blocks(len(test)):
            moves = covariance @ (some := rows_in(design, rows))
            noise[rows] = (moves * (some - prior * moves)).sum(0)
        # A residual's variance is 1 + noise times its row's. Taking all of that out would suit a
        # fixed, true model, and taking none out is the jackknife. Midway allows for the search.
        return Prediction(values, pull, np.sqrt(1 + np.maximum(noise * slopes, 0.0)))

    def probabilities(self, features: Features, arms: Array, train: Array, test: Array) -> Array:
        """Test rows by the levels that the training rows have: each against the rest."""
        levels = np.unique(arms[train])
        logits = []
        for level in levels[1:] if len(levels) == 2 else levels:
            model = self.fit(
                features, train, (arms[train] == level).astype(float), True, cautious=True
            )
            logits.append(model.coefficients @ features.basis.lean_design(model.terms, test)[0])
        if len(levels) == 2:
            logits.insert(0, -logits[0])
        return softmax(-np.logaddexp(0, -np.array(logits)), axis=0).T

    def fit(
        self,
        features: Features,
        train: Array,
        response: Array,
        binary: bool,
        cautious: bool = False,
    ) -> Model:
        basis, held = features.basis, features.held
        # Weak linear effects are shrunk, never dropped: together they may explain as much as the
        # error does.
        floor = -round(math.log(max(len(held), 1), 3))
        if len(response) <= _SEARCH_ROWS:
            part = basis.take(train)
            return search(
                _discounted(part, response) if cautious else part, response, binary, held, floor
            )
        rows = sample_rows(response, binary, _SEARCH_ROWS, np.random.default_rng(self._seed))
        found = search(basis.take(train[rows]), response[rows], binary, held, floor)
        return refit(basis.take(train, found.terms), response, binary, found.terms, found.levels)


def _discounted(basis: Basis, response: Array) -> Basis:
    """Rows that count only for as much as their clusters allow.

    A treatment that was given by cluster is otherwise all but separated by the clusters' own
    covariates, and the scores of other clusters come out extreme.
    """
    if not (sampling := basis.sampling) or sampling.cluster is None:
        return basis
    correlation = sampling.correlation(response - np.average(response, weights=sampling.weights))
    leads = (basis.design([term])[0][1:] for term in basis.leads())
    effect = max((sampling.design_effect(lead, correlation) for lead in leads), default=1.0)
    return replace(basis, sampling=replace(sampling, weights=sampling.weights / effect))


def _bounds(known: Array, outcome: Array) -> tuple[float, float]:
    """Limits on predictions, so that one wild covariate value cannot carry the estimate away.

    An extreme that many rows share, such as earnings of 0, is taken for a limit of the scale.
    """
    margin, many = np.ptp(known) / 2, max(3, len(outcome) // 20)
    low, high = outcome.min(), outcome.max()
    return (
        low if np.count_nonzero(outcome == low) >= many else known.min() - margin,
        high if np.count_nonzero(outcome == high) >= many else known.max() + margin,
    )


@dataclass(frozen=True)
class _Checked:
    """Has a model built, and so refused, when the estimator is configured."""

    setting: str

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        def check(model: Any) -> Any:
            if model is not None:
                ScikitModel(self.setting, model, 0)
            return model

        return core_schema.no_info_plain_validator_function(check)


OutcomeModel = Annotated[Any, _Checked("outcome_model")]
PropensityModel = Annotated[Any, _Checked("propensity_model")]


class ScikitModel:
    """A user's model: an object, a class's name, or a table of its name (`use`) and parameters.

    Every fit is of a fresh copy, and any `random_state` left unset gets the seed.
    """

    def __init__(self, setting: str, model: Any, seed: int) -> None:
        self._setting = setting
        try:
            from sklearn.base import clone
        except ImportError:
            raise self._refusal("needs scikit-learn. Install the extra 'sklearn'.") from None
        if isinstance(model, str | Mapping):
            model = self._build({"use": model} if isinstance(model, str) else dict(model))
        if isinstance(model, type) or not all(hasattr(model, m) for m in ("fit", "get_params")):
            raise self._refusal(
                "must be a scikit-learn model such as RandomForestRegressor(), or the name of "
                f"one such as 'sklearn.ensemble.RandomForestRegressor', not {model!r:.80}."
            )
        self._classifies = hasattr(model, "predict_proba")
        self._name = type(model).__name__
        if not self._classifies and not (setting == "outcome_model" and _regresses(model)):
            wanted = "a regressor or " if setting == "outcome_model" else ""
            raise self._refusal(
                f"must be {wanted}a classifier with predict_proba, and {self._name} is not."
            )
        unset = [
            key
            for key, value in model.get_params().items()
            if key.rpartition("__")[2] == "random_state" and value is None
        ]
        self._model = clone(model).set_params(**dict.fromkeys(unset, seed))

    def means(
        self, features: Features, outcome: Array, binary: bool, train: Array, test: Array
    ) -> Prediction:
        if self._classifies and not binary:
            raise self._refusal(
                f"is a classifier, {self._name}, but the outcome has more than two values."
            )
        values = self._predict(features, outcome, train, test)
        return Prediction(values[:, 1] if self._classifies else values.reshape(len(test)))

    def probabilities(self, features: Features, arms: Array, train: Array, test: Array) -> Array:
        return self._predict(features, arms, train, test)

    def _predict(self, features: Features, response: Array, train: Array, test: Array) -> Array:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        known = response[train].astype(int) if self._classifies else response[train]
        weighted = {}
        if features.weights is not None:
            if not has_fit_parameter(self._model, "sample_weight"):
                raise self._refusal(f"is {self._name}, which cannot take survey weights.")
            weighted["sample_weight"] = features.weights[train]
        try:
            fitted = clone(self._model).fit(features.matrix[train], known, **weighted)
            predict = fitted.predict_proba if self._classifies else fitted.predict
            return predict(features.matrix[test])
        except ValueError as error:
            raise CovselError(
                f"The {self._setting}, {self._name}, failed on a fold of "
                f"{len(train):,} rows: {error}"
            ) from error

    def _build(self, parameters: dict[str, Any]) -> Any:
        from sklearn.base import BaseEstimator

        name = parameters.pop("use", None)
        if not isinstance(name, str):
            raise self._refusal("needs the model's name under the key 'use'.")
        # A study file may name a model, but may not import or call anything else.
        parts, kind = name.split("."), None
        public = all(part.isidentifier() and not part.startswith("_") for part in parts)
        if len(parts) == 3 and parts[0] == "sklearn" and parts[1] != "conftest" and public:
            try:
                kind = getattr(import_module(f"sklearn.{parts[1]}"), parts[2], None)
            except ImportError:
                kind = None
        if not (isinstance(kind, type) and issubclass(kind, BaseEstimator)):
            from sklearn.utils import all_estimators

            known = [
                f"sklearn.{found.__module__.split('.')[1]}.{short}"
                for short, found in all_estimators(["regressor", "classifier"])
            ]
            raise self._refusal(
                f"names no scikit-learn model: {name!r:.80}. {suggest(name, known)}"
            )
        for key in parameters:
            if key not in (known := list(inspect.signature(kind).parameters)):
                raise self._refusal(
                    f"gives {parts[2]} the unknown parameter {key!r:.80}. {suggest(key, known)}"
                )
        try:
            model = kind(**parameters)
            if hasattr(model, "_parameter_constraints"):
                model._validate_params()
        except (TypeError, ValueError) as error:
            raise self._refusal(f"cannot be built: {error}") from None
        return model

    def _refusal(self, reason: str) -> SettingError:
        return SettingError(self._setting, f"The setting '{self._setting}' {reason}")


def _regresses(model: Any) -> bool:
    from sklearn.base import is_regressor

    return is_regressor(model) if hasattr(model, "__sklearn_tags__") else hasattr(model, "predict")
