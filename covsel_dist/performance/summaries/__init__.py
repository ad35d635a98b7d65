"""Each summary table as a data frame, built from the rows that one scenario gives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import xarray as xr

from covsel_dist._advice import option
from covsel_dist._errors import CovselError, suggest
from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.options import DEFAULTS, Options
from covsel_dist.performance.results import labels
from covsel_dist.performance.scenario import Row, ScenarioResults, scenarios
from covsel_dist.performance.summaries import comparisons, estimates, overall, running, sets


@dataclass(frozen=True)
class Summary:
    """Columns are written as one string, where ± stands for the name and its NAME_mcse.

    Attributes
    ----------
    rows : those of one scenario
    columns, later : a grid factor gives way to the first, but keeps its name against the later
        ones, so that a column which is added never takes the place of one that a program reads
    every_measure : whether the measures that are not named follow
    combine : makes the table from the rows of all the scenarios, if it is not just those
    """

    rows: Callable[[ScenarioResults], Iterable[Row]]
    columns: str
    later: str = ""
    every_measure: bool = False
    combine: Callable[[list[Row]], list[Row]] = list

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
        sets.criteria,
        f"{_SET} criterion percent± {_COUNTS} unknown",
        f"{_LATER_COUNTS} percent_at_least percent_at_most",
    ),
    "estimation": Summary(
        estimates.measures,
        f"{_CELL} bias± sd± mse± median_size coverage± model_se± se_error± power± {_BASIS}",
        _LATER_BASIS,
        every_measure=True,
    ),
    "intervals": Summary(
        estimates.measures,
        f"{_CELL} sd± model_se± se_error± coverage± power± {_BASIS}",
        f"{_LATER_BASIS} width± bias_eliminated_coverage±",
    ),
    "measures": Summary(estimates.measures, f"{_CELL} {_BASIS} {_LATER_BASIS}", every_measure=True),
    "overall": Summary(
        overall.standings,
        "estimand contrast scale method set estimator scenarios wins relative_rmse± "
        "worst_relative_rmse± worst_scenario coverage± worst_coverage± seconds± "
        f"mostly_failed {_COUNTS} {_LATER_COUNTS} level",
        combine=overall.across_scenarios,
    ),
    "sizes": Summary(
        sets.sizes,
        f"{_SET} target_size mean_size± median_size min_size max_size empty± {_COUNTS}",
        _LATER_COUNTS,
    ),
    "covariates": Summary(
        sets.covariates, f"{_SET} covariate in_target percent± {_COUNTS}", _LATER_COUNTS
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
        estimates.extras, f"{_CELL} extra mean± sd± median± min max {_COUNTS} {_LATER_COUNTS}"
    ),
    "time": Summary(running.time, f"{_CELL} seconds± {_COUNTS}", _LATER_COUNTS),
    "failures": Summary(running.failures, f"{_CELL} failed first_replicate message"),
    "warnings": Summary(running.warnings, f"{_CELL} warned first_replicate message"),
}
# What the cautions on a study's figures rest on. It is no table for users.
DIAGNOSTICS = "diagnostics"
_DIAGNOSTICS = replace(
    TABLES["estimation"],
    later=f"{_LATER_BASIS} not_positive effect_spread middle_sd like_limits own_function",
)


def summary_frames(
    dataset: xr.Dataset,
    names: Sequence[str],
    options: Options = DEFAULTS,
    baseline: str | None = None,
    diagnose: bool = False,
) -> dict[str, pd.DataFrame]:
    """The named tables, from one pass over the results. They do not hold the grid's factors.

    `diagnose` adds the table `DIAGNOSTICS`, which is "estimation" with further columns.
    """
    for name in names:
        if name not in TABLES:
            raise CovselError(f"There is no table '{name}'. {suggest(str(name), TABLES)}")
    tables = {name: TABLES[name] for name in names}
    if baseline is not None:
        if "differences" not in tables:
            raise CovselError(
                "A baseline is for the table 'differences' only. Ask for it with "
                f"{option('table', 'differences')}."
            )
        tables["differences"] = replace(tables["differences"], rows=_against(dataset, baseline))
    return _build(dataset, tables | ({DIAGNOSTICS: _DIAGNOSTICS} if diagnose else {}), options)


def ranking_without(dataset: xr.Dataset, methods: Sequence[str], options: Options) -> pd.DataFrame:
    """The table "ranking", with these methods out of the contest."""
    table = replace(TABLES["ranking"], rows=partial(comparisons.ranking, without=methods))
    return _build(dataset, {"ranking": table}, options)["ranking"]


def _build(
    dataset: xr.Dataset, tables: Mapping[str, Summary], options: Options
) -> dict[str, pd.DataFrame]:
    rows: dict[object, list[Row]] = {}
    for scenario in scenarios(dataset, options):
        for build in dict.fromkeys(table.rows for table in tables.values()):
            rows.setdefault(build, []).extend(
                {"scenario": scenario.id} | row for row in build(scenario)
            )
    return {
        name: pd.DataFrame(table.combine(rows.get(table.rows, [])), columns=table.names())
        for name, table in tables.items()
    }


def _against(dataset: xr.Dataset, baseline: str) -> Callable[[ScenarioResults], Iterable[Row]]:
    methods, estimators = labels(dataset, "method"), labels(dataset, "estimator")
    if baseline in methods:
        return partial(comparisons.between_methods, baseline=baseline)
    if baseline in estimators:
        return partial(comparisons.between_estimators, baseline=baseline)
    hint = suggest(str(baseline), methods + estimators)
    raise CovselError(f"There is no method or estimator '{baseline}'. {hint}")
