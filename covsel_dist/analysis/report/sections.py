"""The report's title and sections, which the terminal and the HTML page both show."""

from covsel_dist.analysis.findings import Findings, Results
from covsel_dist.analysis.report import balance, effects, selection, survival
from covsel_dist.analysis.report.blocks import Block
from covsel_dist.analysis.report.confounding import confounding
from covsel_dist.analysis.report.reliance import reliance
from covsel_dist.analysis.report.subgroups import subgroups


def sections(findings: Findings, most_rows: int) -> dict[str, list[Block]]:
    """The sections by title. A table of covariates is cut to `most_rows`, and says so."""
    data = findings.data
    found = {"How the table was read": list(selection.reading(data, most_rows))}
    found["Selected sets"] = list(selection.selected_sets(findings))
    found["Evidence"] = list(selection.evidence(findings, most_rows))
    found["Other thresholds"] = list(selection.other_thresholds(data))
    found["Stability"] = list(selection.stability_of_sets(data, most_rows))
    if "estimates" in data:
        found["Covariates by arm"] = list(balance.by_arm(data, most_rows))
        found["Balance"] = list(balance.balance(findings, most_rows // 3))
        found["Overlap"] = list(balance.overlap(findings))
        found["Follow-up"] = list(survival.follow_up(data))
        found["Effects"] = list(effects.effects(findings))
        adjusted = survival.at_horizons if "survival" in data else effects.adjusted
        found["Adjusted outcomes"] = list(adjusted(data))
        found["What the estimate leans on"] = list(reliance(data, most_rows))
        found["Subgroups"] = list(subgroups(findings))
        found["Unmeasured confounding"] = [*confounding(data), *survival.unmeasured(data)]
    found["Assumptions"] = [assumptions(data)]
    return {title: blocks for title, blocks in found.items() if blocks}


def title(data: Results) -> str:
    what = "The effect" if "estimates" in data else "Covariates for the effect"
    return f"{what} of {data['table']['treatment']['name']} on {data['table']['outcome']['name']}"


def assumptions(data: Results) -> str:
    """What a causal reading of the answer rests on."""
    table = data["table"]
    units = "Clusters" if "cluster" in table else "Rows"
    within = " within strata" * ("strata" in table)
    lost = " Given the treatment and the covariates, outcomes must be missing at random."
    filled = " A covariate that was filled in is adjusted for only where it was observed."
    return (
        "Selection cannot find a confounder that was not measured, and every covariate must "
        f"precede the treatment. The data can check neither. {units} are taken as independent"
        f"{within}, and every kind of row must have had some chance of each treatment."
        f"{lost * any(table.get('outcomes_missing', ()))}{filled * bool(table['filled'])}"
        f"{survival.ASSUMPTION * ('status' in table)}"
    )
