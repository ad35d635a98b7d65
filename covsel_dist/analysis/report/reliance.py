"""What the recommended estimate rests on: its covariates, its chains, and extrapolation."""

from collections.abc import Iterator, Mapping
from typing import Any

from covsel_dist.analysis.findings import Results
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    arm_label,
    decimals,
    digits_for,
    fixed,
    share_text,
    term,
    truncation_note,
    versus,
)
from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.errors import listing

_LEAST_RELIANCE = 0.05


def extrapolation(data: Results) -> Iterator[str]:
    """Who lacks counterparts, and what the data can answer."""
    for overlap in data["diagnostics"]["overlap"]:
        levels = [arm_label(data, level) for level in overlap["contrast"]]
        for one in overlap.get("extrapolated", ()):
            text = (
                f"{share_text(one['share'], 0)} of this answer is extrapolated: that share of the "
                f"rows has no counterpart with {arm_label(data, one['arm'])}."
            )
            if one["traits"]:
                text += f" They differ from that arm in {listing(map(_trait, one['traits']))}."
            if one["estimands"]:
                over = (f"{ESTIMANDS[e].over.format(*levels)} ({e})" for e in one["estimands"])
                text += f" The data can better answer for {', or for '.join(over)}."
            yield text


def _trait(trait: Mapping[str, Any]) -> str:
    values = trait["mean"], trait["in_arm"]
    if trait["level"] is not None:
        return "{} ({} against {})".format(term(trait), *(share_text(x, 0) for x in values))
    digits = decimals(abs(values[0] - values[1]), 2)
    return "{} (a mean of {} against {})".format(term(trait), *(fixed(x, digits) for x in values))


def monte_carlo(data: Results) -> Iterator[str]:
    """How far another seed would move each recommended estimate."""
    if "reliance" not in data["diagnostics"]:  # a user's own extra numbers may mean anything
        return
    rows = [row for row in data["estimates"] if row["recommended"]]
    for row in rows:
        if (error := row.get("extra", {}).get("mcse")) is not None:
            which = f" for {versus(row)}" * (len(rows) > 1)
            yield (
                f"The Monte Carlo error of the estimate{which}, by which another seed would move "
                f"it, is {fixed(error, digits_for([row]) + 1)}."
            )


def reliance(data: Results, most_rows: int) -> Iterator[Block]:
    """The covariates that the model of the outcome leaned on."""
    if (found := data["diagnostics"].get("reliance")) is None:
        return
    names = [name for name, share in found.items() if share >= _LEAST_RELIANCE]
    if names:
        rows = [[name, share_text(found[name], 0)] for name in names[:most_rows]]
        yield Grid(["Covariate", "Leaned on"], rows)
        yield from truncation_note(len(rows), len(names), "likeliest")
    else:
        yield "No covariate had a term of its own that mattered."
    yield Note(
        f"This is about the probability that {data['recommended']['estimator']}'s model of the "
        "outcome has a term in the covariate that matters. The others were adjusted for more "
        "lightly, and through the propensity score."
    )
    yield from monte_carlo(data)
