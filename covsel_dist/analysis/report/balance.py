"""Whether the arms can be compared: covariates by arm, balance, overlap and the baseline table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from covsel_dist.analysis.findings import ArmComparison, Findings, Results
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    arm_label,
    by_contrast,
    decimals,
    fixed,
    share_text,
    term,
    truncation_note,
)
from covsel_dist.render.table import Line, Panel, TableColumn, TableEntry

Row = Mapping[str, Any]


def observed(data: Results) -> ArmComparison:
    """The covariates' figures that a report shows, which never count a value that was filled in."""
    return data["diagnostics"].get("observed", data["diagnostics"])


def by_arm(data: Results, most: int) -> Iterator[Block]:
    """The covariates and the outcome in each arm, before any adjustment."""
    table, diagnostics = data["table"], data["diagnostics"]
    treatment, outcome = table["treatment"], table["outcome"]
    arms, covariates = range(len(treatment["levels"])), observed(data)["covariates_by_arm"]
    seen = table.get("status", outcome)
    last = {"covariate": seen["name"], "level": seen["event"]} | diagnostics["outcome_by_arm"]
    rows = [["Rows", *(f"{size:,}" for size in treatment["rows"])]]
    rows += ([term(row), *_unadjusted_cells(row, arms)] for row in covariates[:most])
    rows.append([f"{term(last)} (outcome)", *_unadjusted_cells(last, arms)])
    if lost := table.get("outcomes_missing"):
        rows.append([f"{outcome['name']}, missing", *(f"{count:,}" for count in lost)])
    yield Grid(["", *(arm_label(data, level) for level in treatment["levels"])], rows)
    yield Note(_cells_legend(data))
    yield from truncation_note(most, len(covariates), "rows that come first")


def weightings(findings: Findings) -> dict[str, str]:
    """The keys of the weights under which balance is shown, with their headings.

    The recommended estimator's own are left out where they would repeat one of the others.
    """
    own, found = findings.estimator.name, {}
    if findings.estimator is not findings.weighted_by:
        found["own"] = own
    found["weighted"] = "Weighted"
    if own != "match_ps":
        found["matched"] = "Matched"
    sizes = [one["effective_rows"] for one in findings.data["diagnostics"]["overlap"]]
    return {way: heading for way, heading in found.items() if any(size[way] for size in sizes)}


def balance(findings: Findings, most: int) -> Iterator[Block]:
    """The standardised differences between the arms, before and after each weighting."""
    data, ways = findings.data, {"before": "Before"} | weightings(findings)
    groups, label = by_contrast(observed(data)["balance"]), data["recommended"]["set"]
    for contrast, every in groups.items():
        listed = least_balanced(every, most)
        rows = [
            [term(row), "yes" if row["adjusted"] else "no", *(fixed(row[way], 2) for way in ways)]
            for row in listed
        ]
        yield Grid([contrast * (len(groups) > 1), f"In {label}", *ways.values()], rows, 2)
        yield from truncation_note(len(listed), len(every), "rows that matter most")
    assert findings.weighted_by
    legend = [
        "Differences between the arms in standard deviations; the usual aim is within 0.1.",
        f"Weighted: under {findings.weighted_by.name}'s inverse probability weights, on {label}.",
        f"Matched: after match_ps, on {label}." * ("matched" in ways),
    ]
    if "own" in ways:
        legend.insert(1, f"{ways['own']}: under {_own_weights_legend(findings)}")
    elif findings.estimator is not findings.weighted_by:
        legend.append(f"The balance of {findings.estimator.name} itself is not known.")
    if label != "X":
        legend.append(f"A covariate outside {label} was not adjusted for, and may stay unbalanced.")
    yield Note(" ".join(filter(None, legend)))


def least_balanced(rows: Sequence[Row], most: int) -> list[Row]:
    """The adjusted covariates first, then by their imbalance before adjustment."""

    def rank(row: Row) -> tuple[bool, float]:
        return not row["adjusted"], -math.inf if row["before"] is None else -abs(row["before"])

    return sorted(rows, key=rank)[:most]


def overlap(findings: Findings) -> Iterator[Block]:
    """Each arm's size, its effective sizes, and the range of its propensity scores."""
    data, ways = findings.data, weightings(findings)
    overlaps, rows = data["diagnostics"]["overlap"], []
    for one in overlaps:
        for k, arm in enumerate(one["contrast"]):
            sizes = [one["effective_rows"][way] for way in ways]
            rows.append(
                [
                    f"{arm}, against {one['contrast'][1 - k]}" if len(overlaps) > 1 else arm,
                    f"{one['rows'][k]:,}",
                    *(fixed(size and size[k], 0) for size in sizes),
                    "{:.3f} to {:.3f}".format(*one["score_range"][k]),
                ]
            )
    yield Grid(
        [data["table"]["treatment"]["name"], "Rows", *ways.values(), "Propensity score"], rows
    )
    yield Note("After the number of rows come the effective sample sizes under each weighting.")


def baseline(findings: Findings, most: int | None = None) -> Iterator[Panel]:
    """For each contrast, the table of a paper: the arms before adjustment, and under the reported
    estimator's own weights if it has any."""
    data = findings.data
    diagnostics, table = data["diagnostics"], data["table"]
    balances = by_contrast(observed(data)["balance"])
    for (pair, rows), overlap in zip(balances.items(), diagnostics["overlap"], strict=True):
        arms = [table["treatment"]["levels"].index(level) for level in overlap["contrast"]]
        effective = overlap["effective_rows"]["own"]
        cells = [["Observations", *(fixed(n, 0) for n in overlap["rows"]), ""]]
        cells[0] += [*(fixed(n, 0) for n in effective), ""] if effective else []
        for row, before in zip(rows[:most], observed(data)["covariates_by_arm"], strict=False):
            cells.append([term(row), *_unadjusted_cells(before, arms), fixed(row["before"], 2)])
            if effective:
                after = _mean_cells(row["own_mean"], row["own_sd"], _digits(before))
                cells[-1] += [*after, fixed(row["own"], 2)]
        if lost := table.get("outcomes_missing"):
            cells.append([f"{table['outcome']['name']} (outcome), missing"])
            cells[-1] += [*(f"{lost[k]:,}" for k in arms), *[""] * (len(cells[0]) - 3)]
        headings = [*(arm_label(data, level) for level in overlap["contrast"]), "SMD"]
        groups = ["Before", "After"] if effective else [""]
        notes = [_baseline_legend(findings, overlap)]
        if most and most < len(rows):
            notes.append(f"Only the first {most:,} of {len(rows):,} rows are shown.")
        yield Panel(
            "Baseline characteristics"
            + " before and after adjustment" * bool(effective)
            + f", {pair}" * (len(balances) > 1),
            ["Covariate"],
            [TableColumn(heading, group) for group in groups for heading in headings],
            [Line([label], [TableEntry(cell) for cell in rest]) for label, *rest in cells],
            notes,
            nested=False,
        )


def _unadjusted_cells(row: Row, arms: Sequence[int]) -> list[str]:
    """One covariate in these arms. The row of its missing values has their number too."""
    sds = [row["sd"][k] for k in arms] if row["level"] is None else None
    cells = _mean_cells([row["mean"][k] for k in arms], sds, _digits(row))
    if "missing" in row:
        return [f"{row['missing'][k]:,} ({cell})" for k, cell in zip(arms, cells, strict=True)]
    return cells


def _mean_cells(
    means: Sequence[float | None], sds: Sequence[float | None] | None, digits: int
) -> list[str]:
    """Means with the standard deviations that are known, or percentages if `sds` is None."""
    if sds is None:
        return [share_text(share) for share in means]
    return [
        fixed(mean, digits) + ("" if sd is None else f" ({fixed(sd, digits)})")
        for mean, sd in zip(means, sds, strict=True)
    ]


def _digits(row: Row) -> int:
    """Decimals that show the largest of the arms' standard deviations to three figures."""
    return decimals(max(sd or 0 for sd in row["sd"] or [0]), 3)


def _cells_legend(data: Results) -> str:
    table = data["table"]
    text = "Mean (standard deviation), or percentage"
    if table["filled"] or "outcomes_missing" in table:
        text += ", of the observed values; the number that are missing has a row of its own"
    return text + "." + " All but the counts are under the survey weights." * ("weights" in table)


def _baseline_legend(findings: Findings, overlap: Row) -> str:
    text = (
        f"{_cells_legend(findings.data)} SMD is the difference in means over the root of the two "
        "arms' mean variance before adjustment. "
    )
    if not overlap["effective_rows"]["own"]:
        return text + (
            f"The estimator {findings.estimator.name} gave no weights, so its balance is not known."
        )
    text += (
        f"After adjustment, observations are effective ones under {_own_weights_legend(findings)}"
    )
    if negative := overlap["negative_weights"]:
        text += (
            f" Of these weights {negative:,} {'is' if negative == 1 else 'are'} negative, which is "
            "extrapolation."
        )
    return text


def _own_weights_legend(findings: Findings) -> str:
    """Names the recommended estimator's weights, and ends the sentence."""
    method = findings.estimator
    text = f"{method.record.weights_title} of {method.name}, the reported estimator."
    if method.record.recommended_on == "X":
        text += (
            " They may reweight both arms, and balance a covariate only as far as it seems to "
            "bear on the outcome."
        )
    return text
