"""Whether the arms can be compared: covariates by arm, balance, overlap and effective size."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
from scipy.special import chdtrc

from covsel_dist.analysis.effects import NO_SET, Answer, Effects
from covsel_dist.analysis.findings import ArmComparison, Diagnostics, SubgroupRow
from covsel_dist.analysis.reliance import extrapolated
from covsel_dist.core.effects import ESTIMANDS, Contrast
from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.methods import configure
from covsel_dist.core.rows import Array, take_rows
from covsel_dist.core.sample import Sample, features_of, population, row_weights, rows_of
from covsel_dist.estimation.aipw import aipw_weights
from covsel_dist.estimation.balance import (
    balance_columns,
    effective_size,
    moments,
    standardized_differences,
)
from covsel_dist.estimation.matching import matching_weights
from covsel_dist.estimation.subgroups import pools
from covsel_dist.numerics.logit import fit_logit
from covsel_dist.numerics.long_tables import is_long
from covsel_dist.tables.cells import shown
from covsel_dist.tables.table import Table

Row = dict[str, Any]

_BINS = 40
# A row is thinly supported if its chance of an arm is under this part of that arm's share.
_THIN = 0.1
_POOR = 0.1  # the share of such rows above which overlap is poor
_FEW_ROWS, _FEW_EVENTS = 30, 10
# "weighted" is by inverse probabilities, and "own" as the recommended estimator weighs the rows.
_BALANCE_KEYS = (
    "matched",
    "before",
    "weighted",
    "weighted_mean",
    "weighted_sd",
    "own",
    "own_mean",
    "own_sd",
)


def diagnose(effects: Effects, borderline: Collection[str]) -> tuple[Diagnostics, list[str]]:
    """The diagnostics of the recommended set, and warnings for those that are poor.

    `borderline` are the covariates that were near the threshold for that set.
    """
    table, estimator = effects.table, effects.estimation.recommended
    in_arm = [table.treatment == level for level in range(len(table.arms))]
    # The mean of a censored time would mislead, so the share with the event stands in its place.
    outcome = table.outcome if table.status is None else table.status + 0 * table.outcome
    (means,), (sds,) = _by_arm(outcome[:, None], in_arm, table.weights)
    weighings = [_weighings(effects, answer) for answer in effects.answers]
    # The covariates as the estimators see them and, if any were filled in, as they were observed.
    views = [_columns(table, {}), *([_columns(table, table.gaps)] if table.gaps else [])]
    tables = [
        ArmComparison(covariates_by_arm=_covariates_by_arm(table, *view), balance=[])
        for view in views
    ]
    overlaps, warnings = [], list(_small_arms(table))
    for answer, (scores, weights) in zip(effects.answers, weighings, strict=True):
        sample, contrast = effects.sample(NO_SET, answer.sample.contrast), answer.sample.contrast
        for view, one in zip(views, tables, strict=True):
            balance = _balance(answer, *view, weights)
            one["balance"] += balance
        overlap = {"contrast": answer.levels} | _overlap(sample, scores, weights)
        if answer.splits and answer.splits[0].lacking is not None:
            overlap["extrapolated"] = extrapolated(answer, *views[0])
        overlaps.append(overlap)
        pair = "" if len(table.arms) == 2 else f" for {_versus(table, contrast)}"
        # An estimator that weighs the covariates by itself rightly leaves some unbalanced.
        way = "own" if "own" in weights and estimator.record.recommended_on != "X" else "weighted"
        warnings += _poor_overlap(overlap, sample, pair)
        warnings += _poor_weights(balance, overlap, way, pair)
        warnings += _narrowly_left_out(balance, way, borderline, effects.adjust_for, pair)
    splits = effects.answers[0].splits
    found = Diagnostics(
        outcome_by_arm={"mean": means, "sd": sds},
        **tables[0],
        overlap=overlaps,
        outcome_link=splits[0].link if splits else None,
    )
    if splits and (reliance := splits[0].reliance):
        found["reliance"] = dict(sorted(reliance.items(), key=lambda x: (-round(x[1], 9), x[0])))
    if table.gaps:
        found["observed"] = tables[1]
    return found, warnings


def _weighings(effects: Effects, answer: Answer) -> tuple[Array, dict[str, Array]]:
    """The propensity scores on the recommended set, and the rows' weights by each way."""
    sample = effects.sample(effects.adjust_for, answer.sample.contrast)
    method = effects.estimation.weighting
    scores, weighting = method.record.weights(effects.with_models(sample), method.all_settings)
    compared = np.isin(sample.treatment, sample.contrast)
    weights = {"before": row_weights(sample) * compared, "weighted": weighting}
    if ESTIMANDS[sample.estimand].members and not features_of(sample):
        with suppress(CovselError):  # complete separation
            weights["matched"] = matching_weights(sample)
    is_own = method is effects.estimation.recommended
    if (own := weighting if is_own else _own_weights(answer, sample)) is not None:
        weights["own"] = own
    return scores, weights


def overlap_in_subgroup(sample: Sample) -> Row:
    """By the scores of the default `aipw`, whose slopes differ between subgroups."""
    rows, whole = np.flatnonzero(sample.subgroup), pools(configure("estimator", "aipw"), sample)
    own = rows_of(sample, rows)
    scores, weights = (x[rows] if whole else x for x in aipw_weights(sample if whole else own))
    return _overlap(own, scores, {"weighted": weights})


def poor_subgroups(rows: Sequence[SubgroupRow], estimand: str, pair: str) -> Iterator[str]:
    """Warnings of the levels of one column in which the arms hardly overlap."""
    thin, uneven = [], []
    for row in rows:
        level, sizes = (
            shown(row["level"]),
            zip(row["effective_rows"] or (), row["rows"], strict=False),
        )
        if (share := row["thin_share"] or 0) > _POOR and ESTIMANDS[estimand].members:
            thin.append(f"{level} ({share:.0%})")
        elif any(effective < count / 4 for effective, count in sizes):
            uneven.append(level)
    where = f"{pair} where {shown(rows[0]['column'])} is"
    if thin:
        yield (
            f"Poor overlap{where} {listing(thin)}: those shares of the rows had almost no chance "
            "of one of the treatments, so the estimates there lean on extrapolation. "
            f"{option('estimand', 'ato')} leaves such rows aside."
        )
    if uneven:
        yield (
            f"Small effective sample{where} {listing(uneven)}: under inverse probability weights, "
            "an arm's rows count as under a quarter of their number."
        )


def _covariates_by_arm(table: Table, columns: Array, terms: list[Row]) -> list[Row]:
    """Each column's mean and standard deviation in each arm, and the counts of missing values."""
    in_arm = [table.treatment == level for level in range(len(table.arms))]
    rows = [
        term | {"mean": mean, "sd": sd if term["level"] is None else None}
        for term, mean, sd in zip(terms, *_by_arm(columns, in_arm, table.weights), strict=True)
    ]
    for row, column in zip(rows, columns.T, strict=True):
        if "missing_of" in row:
            row["missing"] = [int(column[arm].sum()) for arm in in_arm]
    return rows


def _balance(
    answer: Answer, columns: Array, terms: list[Row], weights: dict[str, Array]
) -> list[Row]:
    """Each column's standardised difference between the contrast's arms, under each weighting."""
    sample = answer.sample
    first, second = (sample.treatment == level for level in sample.contrast)
    rows = [
        {"contrast": answer.levels, **term}
        | {"adjusted": term["covariate"] in sample.covariates.names}
        | dict.fromkeys(_BALANCE_KEYS)
        for term in terms
    ]
    for way, w in weights.items():
        differences = np.hstack(
            [standardized_differences(x, first, second, w, sample.weights) for x in _few(columns)]
        )
        means, sds = _by_arm(columns, [first, ~first], w)
        for row, difference, mean, sd in zip(rows, differences, means, sds, strict=True):
            row[way] = difference
            if f"{way}_mean" in row:
                row |= {f"{way}_mean": mean, f"{way}_sd": sd if row["level"] is None else None}
    return rows


def _columns(table: Table, hidden: Mapping[str, Array]) -> tuple[Array, list[Row]]:
    """A column for each measurement and level, with NaN in a covariate's `hidden` rows.

    Such a covariate is followed by the indicator of those rows, whose `missing_of` names it.
    """
    coded, labels = balance_columns(table.covariates)
    marks = {(f"{name} (missing)", "yes") for name in hidden}
    marks |= {(name, "(missing)") for name in hidden}
    columns: list[Array] = []
    terms: list[Row] = []
    for name, group in groupby(zip(labels, coded.T, strict=True), lambda one: one[0][0]):
        gaps = hidden.get(name)
        for (_, code), column in group:
            level = None if code is None else table.levels[name][code]
            if (name, level) not in marks:
                columns.append(column if gaps is None else np.where(gaps, np.nan, column))
                terms.append({"covariate": name, "level": level})
        if gaps is not None:
            columns.append(gaps)
            as_level = "(missing)" in table.levels.get(name, ())
            covariate, level = (name, "(missing)") if as_level else (f"{name} (missing)", "yes")
            terms.append({"covariate": covariate, "level": level, "missing_of": name})
    if not hidden:  # all were kept
        return coded, terms
    return np.column_stack(columns).astype(float, copy=False), terms


def _own_weights(answer: Answer, sample: Sample) -> Array | None:
    """What each row's outcome counts for in the recommended estimate, if the estimator tells."""
    method = answer.estimator
    if method.record.own_weights:
        return method.record.own_weights(sample, method.all_settings)
    weights = np.zeros(len(sample.treatment))
    for split in answer.splits:
        if split.model:
            first, second = split.model.pulls
            weights[slice(None) if split.rows is None else split.rows] += first - second
    weights[sample.treatment != sample.contrast[0]] *= -1
    # They sum to about 1 in each arm, unless the outcomes there are all alike and had no model.
    least = min(weights[sample.treatment == level].sum() for level in sample.contrast)
    return weights if least > len(answer.splits) / 10 else None


def _by_arm(columns: Array, arms: list[Array], weights: Array | None) -> tuple[Any, Any]:
    """For each column, the arms' means, and their standard deviations."""
    found = [[moments(x[rows], take_rows(weights, rows)) for rows in arms] for x in _few(columns)]
    means, sds = np.concatenate(found, axis=2).transpose(1, 2, 0).tolist()
    return means, sds


def _few(columns: Array) -> list[Array]:
    """Some columns at a time, so that the copies of a long table's stay small."""
    step = 8 if is_long(len(columns)) else columns.shape[1]
    return [columns[:, start : start + step] for start in range(0, columns.shape[1], step)]


def _overlap(sample: Sample, scores: Array, weights: dict[str, Array]) -> dict[str, Any]:
    first, second = sample.contrast
    arms = [sample.treatment == level for level in sample.contrast]
    target = population(sample)
    thin = np.zeros(len(target), dtype=bool)
    for level, rows in zip(sample.contrast, arms, strict=True):
        if not (rows == target).all():  # an arm that is the population needs no stand-ins
            thin |= target & (scores[:, level] < _THIN * np.average(rows, weights=sample.weights))
    score = scores[:, first] / np.maximum(scores[:, first] + scores[:, second], 1e-300)
    return {
        "rows": [int(rows.sum()) for rows in arms],
        "effective_rows": {
            way: [effective_size(weights[way][rows]) for rows in arms] if way in weights else None
            for way in ("weighted", "matched", "own")
        },
        "negative_weights": int((weights["own"][arms[0] | arms[1]] < 0).sum())
        if "own" in weights
        else None,
        "score_range": [[score[rows].min(), score[rows].max()] for rows in arms],
        "score_histogram": [
            np.histogram(score[rows].round(9), _BINS, (0, 1))[0].tolist() for rows in arms
        ],
        "thin_share": row_weights(sample)[thin].sum() / row_weights(sample)[target].sum(),
    }


def _poor_overlap(overlap: dict[str, Any], sample: Sample, pair: str) -> Iterator[str]:
    estimand = ESTIMANDS[sample.estimand]
    # Weights from the scores give up by themselves the rows that have no counterpart.
    if overlap["thin_share"] > _POOR and estimand.members:
        remedy = "Restrict the table to rows that could have had either treatment"
        smaller = int(overlap["rows"][1] <= overlap["rows"][0])
        others = [e for e in ESTIMANDS.values() if not e.members]
        if estimand.side is None:
            others[:0] = [e for e in ESTIMANDS.values() if e.side == smaller]
        remedy += ", or try " + " or ".join(option("estimand", other.name) for other in others)
        yield (
            f"Poor overlap{pair}: {overlap['thin_share']:.0%} of the rows that the effect is "
            "averaged over had almost no chance of one of the treatments, so the estimate leans "
            f"on extrapolation. {remedy}."
        )


def _poor_weights(
    balance: list[Row], overlap: dict[str, Any], way: str, pair: str
) -> Iterator[str]:
    """Warnings of uneven weights, and of what they leave unbalanced."""
    sizes = overlap["effective_rows"][way]
    under = "after weighting" if way == "own" else "under inverse probability weights"
    for arm, rows, effective in zip(overlap["contrast"], overlap["rows"], sizes, strict=True):
        if effective < rows / 4 or effective < _FEW_ROWS <= rows:
            yield (
                f"Small effective sample{pair}: {under}, the {rows:,} rows of the arm "
                f"{shown(arm)} count as {effective:,.0f}. The estimate rests on a few rows"
                + ("." if way == "own" else ", or on extrapolation from the others.")
            )
    # 0.1 is the usual mark, but in a small table chance alone passes it.
    limit = min(max(0.1, 2 * math.sqrt(sum(1 / size for size in sizes))), 0.25)
    worst: dict[str, float] = {}
    for row in balance:
        if row["adjusted"] and abs(row[way]) > max(limit, worst.get(row["covariate"], 0)):
            worst[row["covariate"]] = abs(row[way])
    if worst:
        named = [
            f"{shown(name)} ({worst[name]:.2f})" for name in sorted(worst, key=lambda n: -worst[n])
        ]
        yield (
            f"Poor balance{pair}: {under}, the arms still differ in {listing(named, 6)}, "
            "in standard deviations. Only a right model of the outcome can correct for this."
        )


def _narrowly_left_out(
    balance: list[Row], way: str, borderline: Collection[str], label: str, pair: str
) -> Iterator[str]:
    unlike = [row["covariate"] for row in balance if not row["adjusted"] and abs(row[way]) > 0.25]
    if risky := sorted(set(unlike).intersection(borderline)):
        yield (
            f"Narrowly left out of {label}, and far from balance{pair}: "
            f"{listing(map(shown, risky), 6)}. Leaving out such a covariate can bias the estimate, "
            f"so run again with {option('force', risky[:6])} and compare."
        )


def _small_arms(table: Table) -> Iterator[str]:
    for level, arm in enumerate(table.arms):
        outcome = table.outcome[(table.treatment == level) & ~np.isnan(table.outcome)]
        rarer = int(min(outcome.sum(), len(outcome) - outcome.sum()))
        if len(outcome) < _FEW_ROWS:
            held = f"only {len(outcome)} rows" + " with an outcome" * bool(
                np.isnan(table.outcome).any()
            )
        elif table.event is not None and rarer < _FEW_EVENTS:
            side = "with" if rarer == outcome.sum() else "without"
            held = f"{counted(rarer, 'row')} {side} the event"
        else:
            continue
        yield (
            f"The arm {shown(arm)} has {held}. Selection can miss confounders in so few, and the "
            "intervals may be too narrow."
        )


def _versus(table: Table, contrast: Contrast) -> str:
    return " against ".join(shown(table.arms[level]) for level in contrast)


_LEVEL = 0.01
_MOST_COLUMNS = 500


def predictable_loss(table: Table) -> Iterator[str]:
    """A warning, if a logit on the treatment and the main effects predicts which rows were lost."""
    if (whole := table.with_lost_rows) is None:
        return
    lost = np.isnan(whole.outcome)
    columns = whole.treatment[:, None] == np.arange(1, len(whole.arms))
    covariates = whole.covariates.main_effects()[0]
    # With more columns than this the likelihood-ratio test would find something in any table.
    if covariates.shape[1] <= min(len(lost) / 10, _MOST_COLUMNS):
        columns = np.column_stack([columns, covariates])
    fall = fit_logit(columns[:, :0], lost).deviance - fit_logit(columns, lost).deviance
    if chdtrc(columns.shape[1], max(fall, 0.0)) < _LEVEL:
        yield (
            f"Loss is predictable: the {lost.sum():,} rows dropped for want of an outcome "
            "differ from the others in treatment or covariates, which can bias the effect. "
            f"{option('missing_outcome', 'weight')} keeps them, and weights for being observed."
        )
