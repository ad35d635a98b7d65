"""The section on unmeasured confounding."""

from collections.abc import Iterator

from covsel_dist.analysis.findings import Results, Sensitivity
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    decimals,
    interval_text,
    limit_text,
    share_text,
    versus,
)
from covsel_dist.core.effects import SCALES


def confounding(data: Results) -> Iterator[Block]:
    """For each contrast, the verdict and the bounds for confounders like the measured ones."""
    for found in data["sensitivity"]:
        yield f"{versus(found)}: " * (len(data["table"]["treatment"]["levels"]) > 2) + verdict(
            data, found
        )
        digits = decimals(max(abs(found["difference"]), found["bias_scale"] / 10), 3)
        rows = [
            [
                one["covariate"],
                _share(one["outcome_share"]),
                _share(one["treatment_share"]),
                "any" if one["lower"] is None else interval_text(one, digits),
            ]
            for one in found["benchmarks"]
        ]
        if rows:
            yield Grid(["As strong as", "Outcome", "Treatment", "The difference could be"], rows)
    if data["sensitivity"]:
        yield Note(
            "The ranges are bounds on the estimate, for the worst such confounder; they leave out "
            "sampling error. The E-value is the risk ratio that a confounder would need with both "
            "the treatment and the outcome."
        )


def verdict(data: Results, found: Sensitivity) -> str:
    """How strong a confounder would have to be, beside the strongest that was measured."""
    text = (
        "To explain the estimate away, an unmeasured confounder would have to account for "
        f"{_share(found['robustness_value'])} of what the covariates leave unexplained, in both "
        "the outcome and the treatment"
    )
    if found["benchmarks"]:
        best = found["benchmarks"][0]
        could = best["lower"] is None or best["lower"] <= 0 <= best["upper"]
        text += (
            f"; one as strong as {best['covariate']} ({_share(best['outcome_share'])} and "
            f"{_share(best['treatment_share'])}) {'could' if could else 'could not'}"
        )
    # The bounds are on the difference, whose interval may disagree with that of a reported ratio.
    scale, needed = SCALES[data["scale"]], found["robustness_value_interval"]
    row = next(r for r in data["estimates"] if r["recommended"] and versus(r) == versus(found))
    lower, upper = row["lower"], row["upper"]
    includes = lower is not None and lower <= scale.null and (upper is None or scale.null <= upper)
    interval = "interval of the difference" if scale.logarithmic else "interval"
    if includes:
        text = f"The reported interval already includes no effect. {text}"
    elif needed:
        text += f". For the {interval} to reach no effect, {_share(needed)} would do"
    elif needed == 0:
        text += f". The {interval} already includes no effect"
    return f"{text}. {_e_values(found, includes)}"


def _e_values(found: Sensitivity, includes: bool) -> str:
    """`includes` says whether the reported interval includes no effect."""
    estimate, limit = found["e_value"], found["e_value_interval"]
    about = "about " * found["e_value_approximate"]
    if estimate is None:
        text = f"The estimate has no E-value, since {found['e_value_lacking']}"
        if limit is None:
            return f"{text}."
        text += f"; the risk ratio's confidence limit that is nearer to 1 has one of {_e(limit)}"
    else:
        text = f"The E-value, from the {found['e_value_basis']}, is {about}{_e(estimate)}"
        text += "" if limit is None else f" ({_e(limit)} for the interval)"
    if limit is not None and (limit == 1) != includes:
        text += f": the {found['e_value_basis']}'s interval, unlike the reported one, "
        text += "includes no effect" if limit == 1 else "excludes no effect"
    return f"{text}."


def _e(value: float) -> str:
    return limit_text(value, 2 if value < 10 else 1, "ratio")


def _share(value: float) -> str:
    return share_text(value, 0 if value >= 0.0995 else 1)
