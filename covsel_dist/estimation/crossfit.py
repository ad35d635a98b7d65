"""Cross-fitting: each row is predicted by models, and a set, found without it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import WorkingModel
from covsel_dist.core.records import Settings
from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.core.sample import (
    Sample,
    arm_of,
    features_of,
    once,
    row_weights,
    rows_of,
    scaled_outcome,
)
from covsel_dist.estimation.learners import DefaultModels, Features, Prediction, ScikitModel
from covsel_dist.estimation.propensity import Weighting, inverse_weights
from covsel_dist.numerics.canonical import Canonical, draw_folds, is_binary, oriented
from covsel_dist.numerics.sampling import arms_meet, cluster_arms, confined, is_nested
from covsel_dist.numerics.threads import thread_map

_WITH_MODELS = "means"


def forget_models(work: dict[Any, Any]) -> None:
    """Of the work that samples share, free the models' columns. Scores and predictions stay."""
    for key in [key for key in work if isinstance(key, tuple) and key[0] == _WITH_MODELS]:
        del work[key]


def with_ties_settled(
    form: Canonical, responses: Sequence[Array], sample: Sample
) -> tuple[Canonical, Array | None]:
    """The form with its equal rows sorted by what else the sample says of them, and each row's
    cluster under a number that follows from the cluster's content.

    The responses are in the form's order, which they keep.
    """
    table = np.column_stack([form.covariates.values, *responses])
    content = np.cumsum(np.append(False, (table[1:] != table[:-1]).any(axis=1)))
    keys = [content, np.isnan(sample.outcome)[form.rows], row_weights(sample)[form.rows]]
    group = None
    if sample.status is not None:
        keys.append(sample.status[form.rows])
    if sample.strata is not None:
        keys.append(_by_content(sample.strata[form.rows], keys))
    if sample.cluster is not None:
        keys.append(group := _by_content(sample.cluster[form.rows], keys))
    order = np.lexsort(keys[::-1])
    return replace(form, rows=form.rows[order]), None if group is None else group[order]


def _by_content(labels: Array, keys: Sequence[Array]) -> Array:
    """The groups numbered anew, by a hash of their rows' keys."""
    kinds = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    marks = np.random.default_rng(0).integers(2**63, size=len(kinds), dtype=np.uint64)
    group = np.unique(labels, return_inverse=True)[1]
    hashes = np.zeros(group.max() + 1, dtype=np.uint64)
    np.add.at(hashes, group, marks[kinds])
    # Groups with the same hash hold the same rows, so their order does not matter.
    return hashes.argsort(kind="stable").argsort()[group]


def cluster_folds(cluster: Array, arms: Array, folds: int, rng: np.random.Generator) -> Array:
    """A fold for each row. Clusters that lie in one arm are spread evenly within it."""
    if not cluster.any():
        raise CovselError("All rows are in one cluster, so none can be predicted from the others.")
    return draw_folds(cluster_arms(cluster, arms), folds, rng)[cluster]


class CrossFit:
    """A sample in canonical order, split into folds. All arrays here are in that order.

    Attributes
    ----------
    adjusts : whether anything in the set varies; if not, the models are plain shares and means
    rows : where each row came from
    table : the candidates if the set was selected, or else the set
    ordered : the sample in this order, with no covariate but that of its subgroups
    treatment, outcome : those of the sample, the outcome as `scaled_outcome` gives it
    splits : each fold's training rows and test rows
    features, treatment_features : for each fold, what the outcome's and the treatment's model
        adjust for; None if nothing
    seed : for any random choice of a model
    whole_clusters : whether the folds keep clusters together, and the models allow for them
    """

    def __init__(self, sample: Sample, folds: int, reselect: bool, seed: int) -> None:
        self.adjusts = bool(varies(sample.covariates.values).any())
        again = sample.reselect if reselect and self.adjusts else None
        # Every set of one table then gets the same folds.
        table = sample.candidates or sample.covariates
        outcome, self.unit = scaled_outcome(sample)
        self._response = sample.outcome if sample.observed is None else outcome
        form, self._arms, coded = oriented(table, self._response, sample.treatment)
        group = None
        if features_of(sample):
            form, group = with_ties_settled(form, [self._arms, coded], sample)
        self.rows, self.table = form.rows, form.covariates
        by = sample.covariates.take(name for name in sample.covariates.names if name == sample.by)
        self.ordered = rows_of(replace(sample, covariates=by, candidates=None), form.rows)
        self.treatment, self.outcome = self.ordered.treatment, outcome[form.rows]
        self._sampled = row_weights(self.ordered)
        self.binary = is_binary(self.outcome)
        self._coded = coded
        rng = form.rng(seed)
        strata = 2 * self._arms + coded if self.binary else self._arms
        apart = sample.treatment_covariates
        in_play = [table if again else sample.covariates, *filter(None, [apart])]
        self.whole_clusters = all(_keeps_clusters(sample, one) for one in in_play)
        if group is None or not self.whole_clusters:
            fold = draw_folds(strata, folds, rng)
        else:
            fold = cluster_folds(group, self._arms, folds, rng)
        self.seed = int(rng.integers(2**31))
        self.splits = [
            (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)
        ]
        sets = [sample.covariates] * len(self.splits)
        if again:
            sets = thread_map(lambda split: again(self.rows[split[0]]), self.splits)
        distinct = {chosen.names: chosen for chosen in sets}
        features = {names: self._in_form(form, one, sample) for names, one in distinct.items()}
        self.features = self.treatment_features = [features[chosen.names] for chosen in sets]
        if apart:
            self.treatment_features = [self._in_form(form, apart, sample)] * len(sets)
        self._weighs = bool(varies(apart.values).any()) if apart else self.adjusts
        self._sample, self._split = sample, (folds, seed, again is None)

    def probabilities(self, model: Any) -> Array:
        """Rows by treatment levels."""
        key = "scores", self._split, model is None
        return once(self._sample, key, lambda: self._probabilities(model))

    def means(self, level: int, model: Any, adjust: bool) -> Prediction:
        """Every row's predicted outcome at this level. `pull` gives a derivative for every row."""
        asked = self._split, model is None, level, adjust
        found = once(self._sample, (_WITH_MODELS, asked), lambda: self._means(level, model, adjust))
        once(self._sample, ("predicted", asked), lambda: found.values)
        return found

    def predicted(self, level: int, model: Any) -> Array:
        """The values of the adjusted `means` alone, which outlast `forget_models`."""
        key = "predicted", (self._split, model is None, level, True)
        return once(self._sample, key, lambda: self._means(level, model, True).values)

    def _probabilities(self, model: Any) -> Array:
        learner = self._learner("propensity_model", model)
        if not self._weighs:
            shares = np.bincount(self.treatment, self._sampled) / self._sampled.sum()
            return np.tile(shares, (len(self.rows), 1))
        level_of = np.zeros(self._arms.max() + 1, dtype=np.intp)
        level_of[self._arms] = self.treatment
        scores = np.zeros((len(self.rows), self.treatment.max() + 1))

        def fill(k: int) -> None:
            (train, test), features = self.splits[k], self.treatment_features[k]
            counts = np.bincount(self._arms[train], self._sampled[train])
            seen = counts.nonzero()[0]
            if features is None or len(seen) == 1:
                scores[np.ix_(test, level_of[seen])] = counts[seen] / counts.sum()
            else:
                found = learner.probabilities(features, self._arms, train, test)
                scores[np.ix_(test, level_of[seen])] = found

        thread_map(fill, range(len(self.splits)))
        return scores

    def weighting(self, model: Any, clip: float | None) -> Weighting:
        """By the chance of the treatment and of having an outcome, both from this model."""
        seen = [self._observation(level, model) for level in self.ordered.contrast]
        return inverse_weights(self.ordered, self.probabilities(model), seen, clip, self._weighs)

    def _observation(self, level: int, model: Any) -> Array | None:
        assigned, observed = self.treatment == level, self.ordered.observed
        if observed is None or observed[assigned].all():
            return None
        learner, labels = self._learner("propensity_model", model), observed.astype(np.intp)
        chance = np.full(len(labels), np.average(labels[assigned], weights=self._sampled[assigned]))

        def fill(k: int) -> None:
            (train, test), features = self.splits[k], self.treatment_features[k]
            train = train[assigned[train]]
            if features is not None and varies(labels[train]):
                chance[test] = learner.probabilities(features, labels, train, test)[:, 1]

        thread_map(fill, range(len(self.splits)))
        return chance

    def _means(self, level: int, model: Any, adjust: bool) -> Prediction:
        learner = self._learner("outcome_model", model)
        arm = arm_of(self.ordered, level)
        if not (adjust and self.adjusts):
            mean, size = np.average(self.outcome[arm], weights=self._sampled[arm]), arm.sum()
            # A residual from a mean that includes its row is too small, not too large.
            return Prediction(np.full(len(self.rows), mean), None, 1 - 1 / max(size, 2))
        outcome, low, high = self.outcome, 0.0, 1.0
        if self.binary:
            low, high = outcome[self._coded.argmin()], outcome[self._coded.argmax()]
            outcome = self._coded

        def predict(k: int) -> tuple[Array, Array, Prediction]:
            (train, test), features = self.splits[k], self.features[k]
            train = train[arm[train]]
            if not len(train):  # the level's only row has to predict itself
                train = np.flatnonzero(arm)
            if features is None or not varies(outcome[train]):
                return train, test, _mean_only(outcome[train], self._sampled[train], len(test))
            return train, test, learner.means(features, outcome, self.binary, train, test)

        folds = thread_map(predict, range(len(self.splits)))
        values, inflation = np.empty(len(outcome)), np.empty(len(outcome))
        for _, test, part in folds:
            values[test], inflation[test] = part.values, part.inflation

        def pull(weights: Array) -> Array:
            total = np.zeros(len(weights))
            for train, test, part in folds:
                if part.pull:
                    total[train] += part.pull(weights[test])
            return total

        return Prediction(low + (high - low) * values, pull, inflation)

    def working_model(
        self, errors: Sequence[Array], pulls: Sequence[Array], shares: Array
    ) -> WorkingModel:
        """From each arm's residuals. A row or a cluster that was held out cannot shrink its own."""
        held_out = self.whole_clusters or self.ordered.cluster is None
        return WorkingModel(
            terms="means" if held_out else "by arm",
            response=np.where(self.treatment == self.ordered.contrast[0], *errors),
            pulls=pulls,
            shares=shares,
        )

    def _learner(self, setting: str, model: Any) -> DefaultModels | ScikitModel:
        if model is None:
            return DefaultModels(self.seed)
        return ScikitModel(setting, model, self.seed)

    def _in_form(self, form: Canonical, chosen: Covariates, sample: Sample) -> Features | None:
        """A set in the canonical order of rows, columns and codes; None if nothing in it varies."""
        names = {name for name, ok in zip(chosen.names, varies(chosen.values), strict=True) if ok}
        if not names:
            return None
        if names == set(form.covariates.names):
            table = form.covariates
        elif names <= set(form.covariates.names):
            table = form.covariates.take(n for n in form.covariates.names if n in names)
        else:
            own = oriented(chosen, self._response, sample.treatment)[0]
            table = own.covariates.take(rows=own.rows.argsort()[self.rows])
        cluster = self.ordered.cluster if self.whole_clusters else None
        return Features(table, self.ordered.weights, cluster, sample.by)


def _keeps_clusters(sample: Sample, covariates: Covariates) -> bool:
    """Not if that would hide a category's levels from the models which must adjust for them."""
    if sample.cluster is None:
        return False
    hidden = confined(covariates, sample.cluster)
    if hidden and arms_meet(sample.cluster, sample.treatment):
        return False
    for name in hidden:
        level = covariates.take([name]).values[:, 0]
        if is_nested(level.astype(np.intp), sample.cluster):
            warnings.warn(
                f"'{name}' is not adjusted for: each of its levels lies in one cluster, and most "
                "clusters had one treatment.",
                stacklevel=1,
            )
    return True


def described(settings: Settings) -> str:
    """The models of a doubly robust estimator with these settings, for the methods paragraph."""
    if settings["outcome_model"] is not None or settings["propensity_model"] is not None:
        return f"The models were cross-fitted in {settings['folds']} folds."
    if settings["models"] == "glm":
        return "The outcome and the propensity score had generalised linear models on main effects."
    return (
        "The outcome and the propensity score were modelled by linear terms, splines and two-way "
        f"products chosen by marginal likelihood, and cross-fitted in {settings['folds']} folds."
    )


def pools_subgroups(settings: Settings) -> bool:
    """Only the default models can be made to let every slope differ between the subgroups."""
    given = settings["outcome_model"] is not None or settings["propensity_model"] is not None
    return settings["models"] == "flexible" and not given and not settings["trim"]


def _mean_only(known: Array, sampled: Array, count: int) -> Prediction:
    return Prediction(
        np.full(count, np.average(known, weights=sampled)),
        lambda weights: sampled * (weights.sum() / sampled.sum()),
    )
