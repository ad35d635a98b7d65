"""The summary tables as data frames: the rows that a scenario gives, and each table's columns."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, option, suggest
from covsel_dist.core.measures import Measure, Measured, Replicates
from covsel_dist.core.rows import Array
from covsel_dist.performance import comparisons, curves, parameters
from covsel_dist.performance.measures import MEASURES, OCCASIONAL, measures_in, mse
from covsel_dist.performance.monte_carlo import known, mean, median, percent, spread
from covsel_dist.performance.plausibility import evidence_on_se
from covsel_dist.performance.results import DEFAULTS, Options, answers_of, is_own_function, labels
from covsel_dist.performance.scenario import (
    CRITERIA,
    CellResults,
    CellTarget,
    Row,
    ScenarioResults,
    SetResults,
    effects_of,
    scenarios,
)
from covsel_dist.store.causes import like
from covsel_dist.store.schema import DONE, FAILED


def _measure_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each cell, every performance measure and the counts behind it."""
    return map(_measured, scenario.cells())


def _extra_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each cell, a summary of each further number that its estimator returned."""
    for cell in scenario.cells():
        for name, numbers in cell.extra().items():
            numbers = known(numbers)
            yield {
                **cell.key,
                "extra": name,
                **mean(numbers).columns("mean"),
                **spread(numbers).columns("sd"),
                **median(numbers).columns("median"),
                "min": numbers.min() if len(numbers) else math.nan,
                "max": numbers.max() if len(numbers) else math.nan,
                **cell.tally,
                "replicates": len(numbers),
            }


def _measured(cell: CellResults) -> Row:
    replicates, done = cell.replicates(), cell.done
    row: Row = cell.key | cell.effect._asdict() | cell.tally | _truth(replicates)
    for measure in cell.scenario.measures_of("estimate"):
        row |= measure(replicates).columns(measure.name)
        if measure.scored:
            row[f"missing_{measure.name}"] = cell.missing_scores(measure.name)
    return row | {
        "missing_se": int(np.isnan(replicates.standard_errors[done]).sum()),
        "missing_interval": int((np.isnan(replicates.limits[0]) & done).sum()),
        "missing_truth": int((np.isnan(replicates.truth) & done).sum()),
        "own_intervals": int(replicates.gave_limits.sum()),
        "level": replicates.level,
        "clipped": int((cell.read("clipped")[done] > 0).sum()),
        "median_size": float(median(cell.selected().size).value),
        "no_estimate": int(np.isnan(replicates.estimates[done]).sum()),
        "not_positive": int(cell.not_positive.sum()),
        "effect_spread": cell.effect_spread,
        "own_function": is_own_function(cell.scenario.dataset, "estimator", cell.estimator),
        "bound_reason": cell.bound().reason,
        "declined": "" if replicates.controlled else cell.declined,
        **evidence_on_se(replicates),
    }


def _truth(replicates: Replicates) -> Row:
    """Where each replicate has its own true effect, their mean and standard deviation."""
    truths = np.atleast_1d(replicates.truth)
    return {
        "true_effect": float(mean(truths).value),
        "true_effect_se": replicates.truth_se,
        "true_effect_sd": float(spread(truths).value) if len(truths) > 1 else 0.0,
    }


def _set_measures(selected: SetResults) -> Row:
    row: Row = {}
    for name in (measure.name for measure in selected.scenario.measures_of("set")):
        row |= mean(selected.scores(name)).columns(name)
        row[f"missing_{name}"] = selected.missing_scores(name)
    return row


def _criterion_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each selected set, how often it meets each criterion."""
    for selected in scenario.selected_sets():
        own = _set_measures(selected)
        for criterion in CRITERIA:
            met = selected.meets(criterion)
            done, judged, count = selected.tally["replicates"], len(known(met)), np.nansum(met)
            yield {
                **selected.key,
                "criterion": criterion,
                # The sets that can be judged are no fair sample of all.
                **(percent(met) if judged == done else Measured()).columns("percent"),
                "percent_at_least": 100 * count / done if judged else math.nan,
                "percent_at_most": 100 * (count + done - judged) / done if judged else math.nan,
                **selected.tally,
                "replicates": judged,
                "unknown": done - judged,
                **own,
            }


def _size_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each selected set, the distribution of its size."""
    for selected in scenario.selected_sets():
        size = known(selected.size)
        yield {
            **selected.key,
            "target_size": selected.target_size,
            **mean(size).columns("mean_size"),
            "median_size": float(median(size).value),
            "min_size": size.min() if len(size) else math.nan,
            "max_size": size.max() if len(size) else math.nan,
            **percent(1.0 * (size == 0)).columns("empty"),
            **_set_measures(selected),
            **selected.tally,
        }


def _covariate_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each selected set, how often it holds each covariate."""
    for selected in scenario.selected_sets():
        names, done = scenario.axes["covariate"], selected.done
        for name, flags, target in zip(names, selected.flags, selected.target, strict=True):
            flags = flags[done & (flags >= 0)]
            if len(flags) or target >= 0:
                row = {"covariate": name, "in_target": int(target) if target >= 0 else None}
                yield selected.key | row | percent(1.0 * flags).columns("percent") | selected.tally


def _time_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """The mean time of each selection and each estimate."""

    def seconds(values: Array, status: Array) -> Row:
        return mean(values[status == DONE].astype(float)).columns("seconds")

    for selection in scenario.selections():
        row = {"set": "", "estimator": "", **selection.key, **selection.tally}
        yield row | seconds(selection.read("selection_seconds"), selection.status)
    for cell in scenario.cells():
        yield cell.key | cell.tally | seconds(cell.read("seconds"), cell.status)


def _failure_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """The causes of failure. A failed selection is listed once, and not under its estimates."""
    unselected = {}
    for selection in scenario.selections():
        failed = unselected[selection.method] = selection.status == FAILED
        yield from _causes(scenario, selection.key, "selection_error", failed, "failed")
    for cell in scenario.cells():
        own = (cell.status == FAILED) & ~unselected.get(cell.method, np.False_)
        yield from _causes(scenario, cell.key, "error", own & ~cell.not_positive, "failed")
        if (unlogged := own & cell.not_positive).any():
            first = np.atleast_1d(scenario.dataset["replicate"].values)[unlogged][0]
            cause = "The ratio is not above 0, so it has no logarithm."
            yield cell.key | {"failed": unlogged.sum(), "first_replicate": first, "message": cause}
    yield from _measures_causes(scenario, "failed")


def _warning_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """The kinds of warning that each selection and each estimate gave."""
    for selection in scenario.selections():
        yield from _causes(scenario, selection.key, "selection_warning", selection.warned, "warned")
    for cell in scenario.cells():
        yield from _causes(scenario, cell.key, "warning", cell.warned, "warned")
    yield from _measures_causes(scenario, "warned")


def _measures_causes(scenario: ScenarioResults, column: str) -> Iterator[Row]:
    """The failures or the warnings of the user's measures, under what they were judging."""
    for name in scenario.axes["measure"]:
        is_of_sets = scenario.measures[name].of == "set"
        for entry in scenario.selected_sets() if is_of_sets else scenario.cells():
            variable = entry.scoring.error if column == "failed" else entry.scoring.warning
            key = entry.key | {"measure": name}
            for row in _causes(scenario, key, variable, scenario.has(variable, **key), column):
                yield row | {"message": f"In the measure {name}: {row['message']}"}


def _causes(
    scenario: ScenarioResults, key: dict[str, str], variable: str, affected: Array, column: str
) -> Iterator[Row]:
    """The count of each kind of cause, commonest first, with its first replicate and message."""
    if not affected.any():
        return
    messages = scenario.read(variable, **key)[affected].tolist()
    numbers = np.atleast_1d(scenario.dataset["replicate"].values)[affected]
    counts, examples = Counter[str](), dict[str, Row]()
    for number, message in zip(numbers.tolist(), messages, strict=True):
        # A replicate has one failure, but may have several warnings, one to a line.
        texts = message.splitlines() if column == "warned" else [message]
        for cause, text in {like(text): text for text in reversed(texts)}.items():
            counts[cause] += 1
            examples.setdefault(cause, {"first_replicate": number, "message": text})
    for cause, count in counts.most_common():
        yield {"set": "", "estimator": "", **key, column: count, **examples[cause]}


@dataclass(frozen=True)
class Summary:
    """A summary table: how its rows are made, and its columns.

    Columns are written as one string, where ± stands for the name and its NAME_mcse.

    Attributes
    ----------
    rows : those of one scenario
    columns, later : a grid factor gives way to the first, but keeps its name against the later
        ones, so that a column which is added never takes the place of one that a program reads
    every_measure : whether the measures that are not named follow
    judged : "estimate" or "set", if it ends with a study's further measures of those
    only_scored : whether it lacks those that are no mean of scores
    combine : makes the table from the rows of all the scenarios, if it is not just those
    """

    rows: Callable[[ScenarioResults], Iterable[Row]]
    columns: str
    later: str = ""
    every_measure: bool = False
    judged: str = ""
    only_scored: bool = False
    combine: Callable[[list[Row]], list[Row]] = list

    def having(self, measures: Mapping[str, Measure]) -> "Summary":
        """The table of a study with these measures."""
        further = [m for m in measures.values() if m.name not in MEASURES and m.of == self.judged]
        further = [m for m in further if m.scored or not self.only_scored]
        words = [*self.later.split(), *[f"{name}±" for name in MEASURES] * self.every_measure]
        words += [f"{m.name}±" + f" missing_{m.name}" * m.scored for m in further]
        return replace(self, later=" ".join(words))

    def of(self, dataset: xr.Dataset) -> "Summary":
        """The table of these results. With users' targets, it says what those are."""
        table = self.having(measures_in(dataset))
        if "estimand" not in self.columns or all(x.is_plain for x in effects_of(dataset).values()):
            return table
        return replace(table, later=" ".join([table.later, *CellTarget._fields]))

    def names(self) -> list[str]:
        measures = [f"{name}±" for name in MEASURES] * self.every_measure
        return _expanded([*self.columns.split(), *self.later.split(), *measures])

    def later_names(self) -> list[str]:
        return self.names()[len(_expanded(self.columns.split())) :]


def _expanded(words: Sequence[str]) -> list[str]:
    return [
        name
        for word in dict.fromkeys(words)
        for name in ([word[:-1], f"{word[:-1]}_mcse"] if word.endswith("±") else [word])
    ]


_SET, _CELL = "scenario method set", "scenario method set estimator"
_COUNTS, _LATER_COUNTS = "replicates failed pending", "warned set_aside"
_BASIS = f"{_COUNTS} missing_se clipped estimand contrast true_effect true_effect_se"
_LATER_BASIS = (
    f"{_LATER_COUNTS} missing_interval missing_truth own_intervals level scale true_effect_sd"
)
TABLES = {
    "selection": Summary(
        _criterion_rows,
        f"{_SET} criterion percent± {_COUNTS} unknown",
        f"{_LATER_COUNTS} percent_at_least percent_at_most",
        judged="set",
    ),
    "estimation": Summary(
        _measure_rows,
        f"{_CELL} bias± sd± mse± median_size coverage± model_se± se_error± power± {_BASIS}",
        _LATER_BASIS,
        every_measure=True,
        judged="estimate",
    ),
    "intervals": Summary(
        _measure_rows,
        f"{_CELL} sd± model_se± se_error± coverage± power± {_BASIS}",
        f"{_LATER_BASIS} width± bias_eliminated_coverage±",
        judged="estimate",
    ),
    "measures": Summary(
        _measure_rows, f"{_CELL} {_BASIS} {_LATER_BASIS}", every_measure=True, judged="estimate"
    ),
    "overall": Summary(
        comparisons.standings,
        "estimand contrast scale method set estimator scenarios wins relative_rmse± "
        "worst_relative_rmse± worst_scenario coverage± worst_coverage± seconds± "
        f"mostly_failed {_COUNTS} {_LATER_COUNTS} level",
        combine=comparisons.across_scenarios,
    ),
    "sizes": Summary(
        _size_rows,
        f"{_SET} target_size mean_size± median_size min_size max_size empty± {_COUNTS}",
        _LATER_COUNTS,
        judged="set",
    ),
    "covariates": Summary(
        _covariate_rows, f"{_SET} covariate in_target percent± {_COUNTS}", _LATER_COUNTS
    ),
    "differences": Summary(
        comparisons.between_methods,
        f"{_CELL} baseline baseline_set measure difference± replicates failed",
        "baseline_estimator",
    ),
    "ranking": Summary(
        comparisons.ranking,
        "scenario estimand contrast rank method set estimator mse± excess± clearly_behind "
        + _COUNTS,
        f"{_LATER_COUNTS} scale capped_excess± critical_excess",
    ),
    "extras": Summary(
        _extra_rows, f"{_CELL} extra mean± sd± median± min max {_COUNTS} {_LATER_COUNTS}"
    ),
    "time": Summary(_time_rows, f"{_CELL} seconds± {_COUNTS}", _LATER_COUNTS),
    "failures": Summary(_failure_rows, f"{_CELL} failed first_replicate message"),
    "warnings": Summary(_warning_rows, f"{_CELL} warned first_replicate message"),
    "curves": Summary(
        curves.curve_rows,
        f"{_CELL} estimand contrast scale",
        "points integrated_bias± chance_bias integrated_rmse± integrated_mse± coverage± "
        f"simultaneous_coverage± rank excess± clearly_behind {_COUNTS} {_LATER_COUNTS} "
        "missing_interval missing_truth level",
        judged="estimate",
        only_scored=True,
    ),
    "parameters": Summary(
        parameters.bin_rows,
        f"{_CELL} estimand contrast scale",
        "parameter lower upper centre rmse± bias± coverage± competes best clearly_behind "
        "replicates failed level",
        judged="estimate",
        only_scored=True,
    ),
    "crossings": Summary(
        parameters.crossing_rows,
        "scenario estimand contrast scale",
        "parameter crossing lower upper below_method below_set below_estimator below_from below_to "
        "above_method above_set above_estimator above_from above_to",
    ),
    "efficiency": Summary(
        _measure_rows,
        f"{_CELL} estimand contrast scale",
        f"bound± efficiency± sd± rmse± bound_reason {_COUNTS} {_LATER_COUNTS}",
    ),
}
RANKED = ("ranking", "parameters", "crossings")  # the tables that can go by another measure
# Those whose figures control variates change.
CONTROLLED = (
    "estimation",
    "intervals",
    "measures",
    "efficiency",
    "differences",
    "ranking",
    "overall",
)
# What the cautions on a study's figures rest on. It is no table for users.
DIAGNOSTICS = "diagnostics"
_DIAGNOSTICS = replace(
    TABLES["estimation"],
    later=f"{_LATER_BASIS} no_estimate not_positive effect_spread middle_sd like_limits "
    "own_function bound_reason declined",
)


def summary_frames(
    dataset: xr.Dataset,
    names: Sequence[str],
    options: Options = DEFAULTS,
    baseline: str | None = None,
    diagnose: bool = False,
    ranked_by: Measure = mse,
    whole: bool = False,
) -> dict[str, pd.DataFrame]:
    """The named tables, from one pass over the results. They do not hold the grid's factors.

    `diagnose` adds the table `DIAGNOSTICS`, which is "estimation" with further columns.
    `whole` makes "ranking" and "overall" take each curve as a whole, and not point by point.
    """
    for name in names:
        if name not in TABLES:
            raise CovselError(f"There is no table '{name}'. {suggest(str(name), TABLES)}")
    tables = {name: TABLES[name] for name in names}
    cells = curves.wholes if whole else ScenarioResults.cells
    if "ranking" in tables:
        tables["ranking"] = _ranking(ranked_by, cells)
    if "overall" in tables:
        rows = partial(comparisons.standings, cells=cells)
        tables["overall"] = replace(tables["overall"], rows=rows)
    for name in tables.keys() & RANKED[1:]:
        tables[name] = _along_parameters(tables[name], ranked_by)
    if baseline is not None:
        if "differences" not in tables:
            raise CovselError(
                "A baseline is for the table 'differences' only. Ask for it with "
                f"{option('table', 'differences')}."
            )
        tables["differences"] = replace(tables["differences"], rows=_against(dataset, baseline))
    return _build(dataset, tables | ({DIAGNOSTICS: _DIAGNOSTICS} if diagnose else {}), options)


def ranking_without(
    dataset: xr.Dataset, methods: Sequence[str], options: Options, measure: Measure = mse
) -> pd.DataFrame:
    """The table "ranking", of whole curves, with benchmarks and these methods left out."""
    table = _ranking(measure, curves.competing_wholes, methods)
    return _build(dataset, {"ranking": table}, options)["ranking"]


def _along_parameters(table: Summary, measure: Measure) -> Summary:
    if not comparisons.can_rank(measure) or measure.best == "zero" or measure.of == "set":
        raise CovselError(
            f"The best along a parameter cannot go by {measure.name}. It takes mse, pehe, or a "
            "measure of estimates of your own, of which the lowest or the highest is `best`."
        )
    return replace(table, rows=partial(table.rows, measure=measure))  # type: ignore[call-arg]


def _ranking(measure: Measure, cells: comparisons.Cells, without: Sequence[str] = ()) -> Summary:
    if not comparisons.can_rank(measure):
        raise CovselError(
            f"There is no ranking by {measure.name}. It takes mse, pehe, or a measure of your own "
            "for which the study says what is `best`."
        )
    table = TABLES["ranking"]
    rows = partial(comparisons.ranking, without=without, measure=measure, cells=cells)
    return replace(table, rows=rows, columns=table.columns.replace("mse±", f"{measure.name}±"))


def further_names(columns: Collection[str]) -> list[str]:
    """The measures in a table or a row of it that not every study has."""
    occasional = {measure.name for measure in OCCASIONAL.values()}
    measured = (name for name in columns if f"{name}_mcse" in columns)
    return [name for name in measured if name in occasional or f"missing_{name}" in columns]


def column_names() -> set[str]:
    """All that the summaries use for their own columns, and for measures in their rows."""
    names = {name for table in (*TABLES.values(), _DIAGNOSTICS) for name in table.names()}
    names |= {
        *CRITERIA,
        *CellTarget._fields,
        "size",
        "precision_gain",
        *(m.name for m in OCCASIONAL.values()),
    }
    return names | {f"{m.name}_mcse" for m in OCCASIONAL.values()} | {"missing_pehe"}


def _build(
    dataset: xr.Dataset, tables: Mapping[str, Summary], options: Options
) -> dict[str, pd.DataFrame]:
    rows: dict[object, list[Row]] = {}
    for scenario in scenarios(dataset, options):
        for build in dict.fromkeys(table.rows for table in tables.values()):
            rows.setdefault(build, []).extend(
                {"scenario": scenario.id} | row for row in build(scenario)
            )
    frames = {}
    for name, table in tables.items():
        columns = table.of(dataset).names()
        frames[name] = pd.DataFrame(table.combine(rows.get(table.rows, [])), columns=columns)
        if options.control_variates and name in (*CONTROLLED, DIAGNOSTICS):
            frames[name].attrs["control_variates"] = True
    return frames


def _against(dataset: xr.Dataset, baseline: str) -> Callable[[ScenarioResults], Iterable[Row]]:
    """The maker of the rows of "differences", for a method or an estimator as the baseline."""
    methods, estimators = labels(dataset, "method"), labels(dataset, "estimator")
    if baseline in methods:
        return partial(comparisons.between_methods, baseline=baseline)
    if baseline in estimators or answers_of(baseline, estimators):
        return partial(comparisons.between_estimators, baseline=baseline)
    hint = suggest(str(baseline), methods + estimators)
    raise CovselError(f"There is no method or estimator '{baseline}'. {hint}")
