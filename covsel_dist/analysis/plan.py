"""What a user has asked of an analysis, checked before the table is read."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from covsel_dist.analysis.horizons import checked_horizons
from covsel_dist.core.effects import DEFAULT_QUANTITY, ESTIMANDS, SCALES
from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.methods import Method, Role, check_effect, check_features, configure, gives
from covsel_dist.selection.algorithms import ONE_SET
from covsel_dist.tables.options import several
from covsel_dist.tables.table import Table

SELECTOR = "auto"
ESTIMATORS = ("aipw", "match_ps", "bma", "blend")
# For a censored outcome, the usual two take the place of those that cannot allow for it.
FOR_CENSORED = ("ipw_normalized", "regression")
# Of the estimators asked for, the first of these is recommended, or else the first asked for.
RECOMMENDED = ("blend", "bma", "aipw")
RECOMMENDED_SET = "X_Y"  # by `select`, which knows of no estimator
MOST_SUBSAMPLES = 1000
SMALL_TABLE = 50_000  # rows times covariates, up to which every built-in step is quick


def is_small(table: Table) -> bool:
    return table.covariates.values.size <= SMALL_TABLE


@dataclass(frozen=True)
class Estimation:
    estimators: list[Method]
    given: list[Mapping[str, Any]]  # each one's settings as the user gave them
    estimand: str
    scale: str
    confidence: float
    by_default: bool
    horizons: tuple[float, ...] = ()
    quantity: str = DEFAULT_QUANTITY

    def up_to(self, horizon: Any, quantity: Any) -> "Estimation":
        """With the horizons and the quantity that the user gave for a censored outcome."""
        horizons, quantity = checked_horizons(horizon, quantity, self.scale)
        return replace(self, horizons=horizons, quantity=quantity)

    def suited_to(self, table: Table, features: Collection[str], seed: int) -> "Estimation":
        """Without the default estimators that cannot allow for the table's features, and with
        the settings that its size affords. The seed reaches those that follow it."""
        estimators, kept = [], []
        further = FOR_CENSORED if self.by_default and "censoring" in features else ()
        asked = [*zip(self.estimators, self.given, strict=True)]
        for method, given in asked + [(configure("estimator", name), {}) for name in further]:
            if self.by_default and not given and not set(features) <= set(method.record.honours):
                continue
            check_features(method, features)
            added = method.record.for_small_tables(given) if is_small(table) else {}
            if method.record.follows_seed and seed and "seed" not in given:
                added |= {"seed": seed}
            estimators.append(replace(method, settings={**method.settings, **added}))
            kept.append(given)
        return replace(self, estimators=estimators, given=kept)

    def pairs(self, labels: Iterable[str], adjust_for: str) -> list[tuple[str, Method]]:
        """Each set with each estimator, except that one that selects for itself runs once."""
        return [
            (label, estimator)
            for label in labels
            for estimator in self.estimators
            if estimator.record.recommended_on != "X" or label == adjust_for
        ]

    def fallback(self) -> "Estimation | None":
        """Without the recommended estimator, if the user did not name it and another can be."""
        others = [k for k, method in enumerate(self.estimators) if method is not self.recommended]
        if not self.by_default or not any(self.estimators[k].name in RECOMMENDED for k in others):
            return None
        estimators, given = [self.estimators[k] for k in others], [self.given[k] for k in others]
        return replace(self, estimators=estimators, given=given)

    @property
    def recommended(self) -> Method:
        built_in = {method.name: method for method in self.estimators if method.built_in}
        return next(
            (built_in[name] for name in RECOMMENDED if name in built_in), self.estimators[0]
        )

    @property
    def weighting(self) -> Method:
        """The recommended one if it has weights to show, and else a default one that has."""
        defaults = (configure("estimator", name) for name in RECOMMENDED)
        return next(m for m in chain([self.recommended], defaults) if m.record.weights)


@dataclass(frozen=True)
class Plan:
    method: Method
    other_thresholds: bool
    stability: int
    seed: int
    threads: int | None
    progress: bool
    union: bool = False
    estimation: Estimation | None = None

    def __post_init__(self) -> None:
        _check_whole("stability", self.stability, 0, MOST_SUBSAMPLES)
        _check_whole("seed", self.seed, 0, 2**63)
        if self.threads is not None:
            _check_whole("threads", self.threads, 1, 1024)
        if self.stability is True:
            raise CovselError(f"Give a number of subsamples, as in {option('stability', 50)}.")
        if self.union and self.method.record.one_set:
            raise CovselError(
                f"'{self.method.name}' selects one set, so there is no union of X_T and X_Y. "
                f"Leave out {option('union', True)}."
            )

    @property
    def methods(self) -> list[Method]:
        """The selector, and then any estimators."""
        return [self.method, *(self.estimation.estimators if self.estimation else ())]

    @property
    def adjust_for(self) -> str:
        """The recommended set."""
        if self.method.record.one_set:
            return ONE_SET
        if self.estimation:
            return self.estimation.recommended.record.recommended_on
        return RECOMMENDED_SET


def configured(role: Role, use: Any, settings: Mapping[str, Any] | None) -> Method:
    """As in a study file, "mine.py:f" and "mine.R:f" name a user's function."""
    if isinstance(use, str) and ":" in use:
        from covsel_dist.plugins.loading import Loader

        use = Loader(Path.cwd()).load(use)
    return configure(role, use, settings)


def plan_estimation(
    estimators: Any, estimand: Any, scale: Any, confidence: Any, by_default: bool = False
) -> Estimation:
    """`estimators` are names or functions, or a dict from those to their settings.

    Of those that came `by_default`, any that cannot give this effect is left out.
    """
    wanted = estimators if isinstance(estimators, Mapping) else dict.fromkeys(several(estimators))
    chosen = [(configured("estimator", use, given), given or {}) for use, given in wanted.items()]
    names = [method.name for method, _ in chosen]
    if not names or len(set(names)) < len(names):
        raise CovselError("There must be at least one estimator, and each needs its own name.")
    estimand, scale = _estimand(estimand), _scale(scale)
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) <= 0.999999):
        raise CovselError(
            f"{option('confidence')} must be a share such as 0.95, not {confidence!r:.80}."
        )
    if by_default:
        chosen = [(m, given) for m, given in chosen if given or gives(m.record, estimand, scale)]
    for method, _ in chosen:
        check_effect(method, estimand, scale)
    methods, settings = map(list, zip(*chosen, strict=True))
    return Estimation(methods, settings, estimand, scale, float(confidence), by_default)


def _estimand(word: Any) -> str:
    for estimand in ESTIMANDS.values():
        if str(word).lower() in (estimand.name, estimand.alias):
            return estimand.name
    known = listing(f"{one.name} ({one.alias})" for one in ESTIMANDS.values())
    raise CovselError(f"{option('estimand')} must be one of {known}, not {word!r:.80}.")


def _scale(word: Any) -> str:
    if (name := str(word).lower().replace("-", "_").replace(" ", "_")) not in SCALES:
        raise CovselError(f"{option('scale')} must be one of {listing(SCALES)}, not {word!r:.80}.")
    return name


def _check_whole(keyword: str, value: Any, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise CovselError(
            f"{option(keyword)} must be a whole number from {least} to {most:,}, not {value!r:.80}."
        )
