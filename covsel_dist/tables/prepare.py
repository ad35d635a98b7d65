"""From a file or a data frame to covariates, treatment and outcome."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, counted, option
from covsel_dist.core.rows import Array, varies
from covsel_dist.numerics.sampling import arms_meet, is_nested
from covsel_dist.tables import clusters, left_out, sampling
from covsel_dist.tables.candidates import Candidates
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.covariates import (
    Covariate,
    as_matrix,
    interaction,
    partition,
    same_but_for_units,
)
from covsel_dist.tables.files import read_table
from covsel_dist.tables.misleading import (
    censored_outcome,
    missing_by_outcome,
    outcome_leaks,
    refuse_separation,
    thin_levels,
)
from covsel_dist.tables.missing_codes import suspect_codes
from covsel_dist.tables.options import TableOptions, checked, several, spelt
from covsel_dist.tables.raw import RawTable, Request
from covsel_dist.tables.roles import Outcome, read_outcome, read_treatment
from covsel_dist.tables.status import other_times, read_status, read_times, refuse_marked_times
from covsel_dist.tables.subgroups import divisions
from covsel_dist.tables.table import Table

FEWEST_IN_ARM = 5
_FEWEST_LOST = 5


def prepare(data: Any, treatment: Any, outcome: Any, options: Mapping[str, Any]) -> Table:
    """Read a path or a data frame into the arrays of an analysis, with notes and warnings."""
    given = checked(options)
    raw = read_table(data, Request([str(treatment), str(outcome)], given))
    if "frequency" in given:
        raw, given = _uncollapsed(raw, (treatment, outcome), given)
    table = _build_table(raw, (treatment, outcome), given)
    if table.missing.get(table.outcome_name, 0) < _FEWEST_LOST:
        return table
    try:
        whole = _build_table(raw, (treatment, outcome), given | {"missing_outcome": "weight"})
    except CovselError:  # for a cell in a row that is not used
        return table
    return replace(table, with_lost_rows=whole) if np.isnan(whole.outcome).any() else table


def _uncollapsed(
    raw: RawTable, roles: tuple[Any, Any], given: TableOptions
) -> tuple[RawTable, TableOptions]:
    """The table with each row repeated by its count, and the options for reading that.

    Columns that only number the rows are excluded first: repeated, they would look like data.
    """
    found = Candidates(raw, given, roles)
    assert found.choices.frequency
    labels = [
        name
        for name in found.choices.candidates
        if name not in found.choices.insisted
        and (column := found.read(name)).filled
        and left_out.reason(column) in ("an identifier", "a running number")
    ]
    whole = sampling.repeated(raw, found.read(found.choices.frequency))
    notes = [f"{shown(name)} numbers the rows, so it is no covariate." for name in labels]
    excluded = [*several(given.get("exclude")), *labels]
    return replace(whole, notes=[*whole.notes, *notes]), given | {"exclude": excluded}


def _build_table(raw: RawTable, roles: tuple[Any, Any], given: TableOptions) -> Table:
    """The table with these columns as the treatment and the outcome."""
    found = Candidates(raw, given, roles)
    treatment_name, outcome_name = found.choices.roles[:2]
    assigned = found.role(treatment_name, as_levels=True)
    arms = read_treatment(assigned, given)
    compared, status_name, status = arms.arm != -1, found.choices.status, None
    if status_name:
        refuse_marked_times(raw, outcome_name)
    measured = found.role(outcome_name, as_levels="event" in given and not status_name)
    if status_name:
        times = read_times(raw, measured, compared)
        status = read_status(found.role(status_name, as_levels=True), times, given)
        result = Outcome(np.where(np.isnan(status.values), np.nan, times), warning=status.warning)
    else:
        as_numbers = found.choices.kinds.get(outcome_name) == "continuous"
        result = read_outcome(measured, given, as_numbers)
    found.warnings += filter(None, [arms.warning, result.warning])
    found.warnings += [*suspect_codes(measured), *suspect_codes(assigned.take(compared))]

    weights_name, frequency_name = found.choices.weights, found.choices.frequency
    weighing = found.read(weights_name) if weights_name else None
    wanted = compared
    if weighing and weighing.form == "number" and (zero := compared & (weighing.values == 0)).any():
        found.warnings.append(f"Dropped {counted(zero.sum(), 'row')} of weight 0.")
        wanted = compared & ~zero
    gaps = {treatment_name: np.isnan(arms.arm)}
    if given.get("missing_outcome") != "weight":
        gaps[outcome_name] = np.isnan(measured.values if status else result.values)
        gaps |= {str(status_name): np.isnan(status.values)} if status else {}
    columns, rows, missing = _complete_rows(found, wanted, gaps, arms.arm)
    arm, y = arms.arm[rows].astype(np.intp), result.values[rows]
    by_outcome = missing_by_outcome(found, columns, wanted, arms.arm, result)
    dropped = found.dropped(missing, len(arm), int(wanted.sum()), advise=not by_outcome)
    found.warnings += by_outcome
    dropped, seen = " ".join([dropped, *by_outcome]).strip(), ~np.isnan(y)
    collapsed = []
    if weighing and not frequency_name:
        others = [column for column in raw.columns if column.name != weights_name]
        collapsed = list(sampling.weights_like_counts(weighing, others, found.choices.roles))
    found.warnings += collapsed
    _check_arms(treatment_name, arm[seen], arms.levels, " ".join([dropped, *collapsed]).strip())
    if not varies(y[seen]):
        raise CovselError(
            f"The outcome {shown(outcome_name)} is the same in every usable row. {dropped}".rstrip()
        )
    ended = None if status is None else (status.values[rows] == 1) & seen
    if status and ended is not None and not ended.any():
        raise CovselError(
            f"No usable row has the event, which is {shown(status.event)} in {shown(status_name)}. "
            f"{dropped}".rstrip()
        )
    weights = sampling.weights_of(raw, weighing, rows) if weighing else None
    grouping = [list(map(found.read, c)) for c in (found.choices.cluster, found.choices.strata)]
    units = sampling.units(raw, grouping[0], grouping[1], rows)
    cluster, (cluster_name, strata_name) = units.cluster, map(sampling.joined, grouping)
    found.warnings += units.warnings
    if cluster is not None:
        found.warnings += sampling.check_clusters(
            cluster_name, cluster[seen], arm[seen], arms.levels, bool(strata_name)
        )

    covariates = [c for column in columns for c in found.covariates(column, rows)]
    found.left_out |= _uninformative(covariates, arm, y, cluster)
    if ended is not None:
        copies = (c for c in covariates if partition(c.values) == partition(ended))
        found.left_out |= {c.name: "a copy of the status" for c in copies if varies(ended)}
    covariates = found.merged([c for c in covariates if c.name not in found.left_out])
    for covariate in covariates:
        refuse_separation(covariate, arm, arms.levels)
    observed = covariates if seen.all() else [replace(c, values=c.values[seen]) for c in covariates]
    # The copies of a collapsed table's row are people of their own.
    ignored = {*found.choices.roles, *found.choices.strata, weights_name, frequency_name}
    if frequency_name:
        ignored |= {c.name for c in raw.columns if c.cells.nunique() == len(set(raw.row_numbers))}
    found.warnings += clusters.dependent_rows(
        [c for c in raw.columns if c.name not in ignored],
        rows & ~np.isnan(result.values),
        found.left_out,
        observed,
        arm[seen],
        y[seen],
        None if cluster is None else cluster[seen],
        found.peek,
        copies_expected=bool(frequency_name),
    )
    if cluster is not None and observed and arms_meet(cluster, arm):
        found.warnings += sampling.confounding_clusters(
            grouping[0], cluster[seen], as_matrix(observed), arm[seen], y[seen]
        )
    for covariate in covariates:
        found.warnings += thin_levels(covariate, arm, len(arms.levels), found.fill)
    known = rows & ~np.isnan(result.values)
    if ended is None:
        found.warnings += censored_outcome(
            measured.take(known), partial(found.other_columns, known), {c.name for c in covariates}
        )
    else:
        found.warnings += other_times(observed, y[seen])
        found.warnings += outcome_leaks(observed, ended[seen] * 1.0) if varies(ended[seen]) else ()
    found.warnings += outcome_leaks(observed, y[seen])
    by = divisions(found, columns, rows, weights, covariates)
    covariates, forced = _with_interactions(found, covariates)
    found.conclude(covariates)
    return Table(
        source=raw.source,
        covariates=as_matrix(covariates),
        levels={c.name: c.levels for c in covariates if c.levels},
        forced=tuple(c.name for c in covariates if c.name in forced),
        treatment=arm,
        treatment_name=treatment_name,
        arms=tuple(arms.levels),
        outcome=y,
        outcome_name=outcome_name,
        event=result.event,
        file_columns=tuple(
            dict.fromkeys(name for c in covariates for name in c.columns or [c.name])
        ),
        rows=np.flatnonzero(rows),
        rows_read=len(rows),
        rows_in_other_arms=int((~compared).sum()),
        rows_of_weight_zero=int((compared & ~wanted).sum()),
        missing=missing,
        filled=found.filled,
        gaps={c.name: found.gaps[c.name] for c in covariates if c.name in found.gaps},
        left_out=found.left_out,
        notes=(*found.notes, *units.notes),
        warnings=tuple(found.warnings),
        cluster=cluster,
        cluster_name=cluster_name or None,
        strata=units.strata,
        stratum_size=units.stratum_size,
        strata_name=strata_name or None,
        frequency_name=frequency_name,
        weights=weights,
        weights_name=weights_name,
        status=ended,
        status_name=status_name,
        status_event=status.event if status else None,
        by=by,
    )


def _complete_rows(
    found: Candidates, wanted: Array, gaps: dict[str, Array], arm: Array
) -> tuple[list[Column], Array, dict[str, int]]:
    """The usable columns, the rows without a gap, and the number of gaps in each column."""
    rows = wanted & ~np.any(list(gaps.values()), axis=0)
    columns = found.usable(rows, arm[rows].astype(np.intp))
    columns = found.without_replicate_weights(columns, rows)
    if not found.fill:
        gaps = gaps | {column.name: np.isnan(column.values) for column in columns}
    counts = {name: int((gap & wanted).sum()) for name, gap in gaps.items()}
    missing = {n: counts[n] for n in sorted(counts, key=lambda n: (-counts[n], n)) if counts[n]}
    return columns, wanted & ~np.any(list(gaps.values()), axis=0), missing


def _check_arms(name: str, arm: Array, levels: list[str], dropped: str) -> None:
    for level, size in zip(levels, np.bincount(arm, minlength=len(levels)), strict=True):
        if size < FEWEST_IN_ARM:
            stray = f" If that level is a slip or a code, give {option('na', {name: level})}."
            raise CovselError(
                f"The treatment {shown(name)} is {shown(level)} in {counted(size, 'usable row')}, "
                f"and an arm needs at least {FEWEST_IN_ARM}."
                f"{stray * (len(levels) > 2)} {dropped}".rstrip()
            )


def _uninformative(
    covariates: list[Covariate], arm: Array, outcome: Array, cluster: Array | None
) -> dict[str, str]:
    """The covariates that say nothing, or just what the treatment or the outcome says."""
    seen = ~np.isnan(outcome)
    by_outcome, found = partition(outcome[seen]), {}
    others = {partition(seen): "a mark of the missing outcomes"}
    if cluster is not None and is_nested(cluster, arm):
        others[partition(cluster)] = "a copy of the cluster"
    others[partition(arm)] = "a copy of the treatment"
    for c in covariates:
        groups = partition(c.values)
        if not varies(c.values):
            found[c.name] = "constant"
        elif groups in others and (c.levels or len(np.unique(c.values)) <= arm.max() + 1):
            found[c.name] = others[groups]
        elif by_outcome == (groups if seen.all() else partition(c.values[seen])) and (
            c.levels or same_but_for_units(c.values[seen], outcome[seen])
        ):
            found[c.name] = "a copy of the outcome"
    return found


def _with_interactions(
    found: Candidates, covariates: list[Covariate]
) -> tuple[list[Covariate], set[str]]:
    """All the covariates, and the names of those that are forced in."""
    by_name = {c.name: c for c in covariates}

    def needed(name: str) -> Covariate:
        while name in found.stands_for:
            name = found.stands_for[name]
        if name not in by_name:
            raise CovselError(
                f"{spelt('force')} or {spelt('interactions')} needs {shown(name)}, which cannot be "
                f"used: it is {found.left_out[name]}."
            )
        return by_name[name]

    forced = {needed(name).name for name in found.choices.forced}
    for pair in found.choices.pairs:
        both = [*map(needed, pair)]
        # A category's missing values are a level, so only the others' were made up.
        gaps = [found.gaps[c.name] for c in both if c.name in found.gaps and c.kind != "unordered"]
        for term in interaction(*both):
            if gaps:
                found.gaps[term.name] = np.any(gaps, axis=0)
            if varies(term.values):
                by_name.setdefault(term.name, term)
                if pair in found.choices.forced_pairs:
                    forced.add(term.name)
    return list(by_name.values()), forced
