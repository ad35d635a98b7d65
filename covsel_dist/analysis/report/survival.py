"""The sections, the figure and the manuscript's sentences for a censored outcome."""

from collections.abc import Iterator, Mapping
from typing import Any

from covsel_dist.analysis.findings import AtHorizon, Results
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    arm_label,
    confidence_text,
    digits_for,
    effect_text,
    event_label,
    fixed,
    interval_text,
    time_text,
    versus,
)
from covsel_dist.core.effects import DEFAULT_SCALE, QUANTITIES, SCALES
from covsel_dist.core.errors import listing

ASSUMPTION = (
    " Given the treatment and the covariates, censoring must say nothing of when the event would "
    "have come, and every kind of row must have had some chance of being followed to the horizon."
)
_HAZARD = (
    "The hazard ratio is that of a Cox model with the treatment alone, had the adjusted curves "
    "been followed to the horizon without censoring. It is not recommended: it changes with the "
    "horizon unless hazards are proportional, and compares survivors, who are no longer alike."
)


def follow_up(data: Results) -> Iterator[Block]:
    """The numbers at risk, and the events, in each arm."""
    if "survival" not in data:
        return
    found, table = data["survival"]["follow_up"], data["table"]
    labels = [arm_label(data, level) for level in table["treatment"]["levels"]]
    rows = [
        [f"{what}, {label}", *(f"{count:,}" for count in arm[key])]
        for key, what in (
            ("at_risk", "At risk"),
            ("events_by", "Events by then"),
            ("censored_before", "Censored before"),
        )
        for label, arm in zip(labels, found["arms"], strict=True)
    ]
    yield Grid([table["outcome"]["name"], *map(time_text, found["times"])], rows)
    yield Note(" ".join([*follow_up_sentences(data), *_censoring(data)]))


def follow_up_sentences(data: Results) -> Iterator[str]:
    table, arms = data["table"], data["survival"]["follow_up"]["arms"]
    labels = [arm_label(data, level) for level in table["treatment"]["levels"]]
    events = listing(
        f"{arm['events']:,} of {arm['rows']:,} with {label}"
        for label, arm in zip(labels, arms, strict=True)
    )
    yield f"Over the whole follow-up the event, {event_label(data)}, came in {events}."
    if all(arm["median"] is not None for arm in arms):
        medians = " and ".join(time_text(arm["median"]) for arm in arms)
        yield f"The median follow-up, by the reverse Kaplan–Meier method, was {medians}."


def _censoring(data: Results) -> Iterator[str]:
    """Whether it depends on what the outcome depends on, which decides whom to believe."""
    found = data["sets"].get("X_T", {}).get("predict_censoring", ())
    if both := [name for name in found if name in data["adjustment_sets"]["X_Y"]]:
        yield (
            f"Both the censoring and the outcome seem to depend on {listing(both)}. Kaplan–Meier "
            "curves, weighted or not, do not allow for that; blend, aipw and regression do."
        )


def at_horizons(data: Results) -> Iterator[Block]:
    """Each arm's risk and restricted mean, and their comparisons, at each horizon."""
    each = data["survival"]["at_horizons"]
    for found in each:
        pair = f"{versus(found)}, up" if len(data["survival"]["curves"]) > 1 else "Up"
        heading = f"{pair} to {data['table']['outcome']['name']} = {time_text(found['horizon'])}"
        rows = [
            [
                name,
                effect_text(row["estimate"], digits_for([row]), scale),
                interval_text(row, digits_for([row]), scale),
            ]
            for name, row, scale in _figures(data, found)
        ]
        yield Grid([heading, "Estimate", f"{confidence_text(data)} interval"], rows)
    if each:
        advice = data["recommended"]
        yield Note(
            f"Marginal figures, by {advice['estimator']} on {advice['set']}. The restricted mean "
            f"is the mean time without the event, up to the horizon. {_HAZARD}"
        )


def _figures(data: Results, found: Any) -> Iterator[tuple[str, Mapping[str, Any], str]]:
    for key, name in ("risk", "Risk"), ("rmst", "Restricted mean"):
        most = 1 if key == "risk" else found["horizon"]
        for level, mean in zip(found["contrast"], found[key].get("means", ()), strict=False):
            if mean["lower"] is not None:
                mean = mean | {"lower": max(mean["lower"], 0), "upper": min(mean["upper"], most)}
            yield f"{name} if {arm_label(data, level)}", mean, DEFAULT_SCALE
        for scale in (scale for scale in QUANTITIES[key].scales if scale in found[key]):
            label = SCALES[scale].label
            yield (
                label.capitalize() if "odds" in label else f"{name} {label}",
                found[key][scale],
                scale,
            )
    if found["hazard_ratio"]:
        yield "Marginal hazard ratio", found["hazard_ratio"], "ratio"


def unmeasured(data: Results) -> Iterator[Block]:
    """The E-value of each contrast's risk ratio at the first horizon."""
    each = data["survival"]["at_horizons"] if "survival" in data else []
    for found in (x for x in each if x["horizon"] == data["horizons"][0] and x["e_value"]):
        yield f"{versus(found)}: " * (len(data["survival"]["curves"]) > 1) + _e_value(found)


def _e_value(found: AtHorizon) -> str:
    return (
        "To explain the risk ratio away, an unmeasured confounder would need a risk ratio of "
        f"{fixed(found['e_value'], 2)} with both the treatment and the event (the E-value). For "
        f"the interval to reach no effect it would need {fixed(found['e_value_interval'], 2)}."
    )


def result_sentences(data: Results, pair: str) -> Iterator[str]:
    """For the manuscript: a paragraph on each horizon of one contrast."""

    def quoted(row: Mapping[str, Any], scale: str) -> str:
        digits = digits_for([row])
        return (
            f"{effect_text(row['estimate'], digits, scale)} ({interval_text(row, digits, scale)})"
        )

    found: Any
    for found in (x for x in data["survival"]["at_horizons"] if versus(x) == pair):
        parts = []
        for key in (key for key in ("risk", "rmst") if DEFAULT_SCALE in found[key]):
            own = found[key]
            first, second = (fixed(x["estimate"], digits_for(own["means"])) for x in own["means"])
            ratio = f" and a ratio of {quoted(own['ratio'], 'ratio')}" if "ratio" in own else ""
            parts.append(
                f"the {QUANTITIES[key].label} was {first} against {second}, a difference of "
                f"{quoted(own[DEFAULT_SCALE], DEFAULT_SCALE)}{ratio}"
            )
        if found["hazard_ratio"]:
            parts.append(f"the marginal hazard ratio was {quoted(found['hazard_ratio'], 'ratio')}")
        yield (
            f"Up to {data['table']['outcome']['name']} = {time_text(found['horizon'])}, with "
            f"{confidence_text(data)} intervals, {'; '.join(parts)}."
        )
        if found["horizon"] == data["horizons"][0] and found["e_value"]:
            yield _e_value(found)


def method_sentences(data: Results) -> Iterator[str]:
    """For the manuscript: what the outcome was, and how the hazard ratio is defined."""
    yield (
        f"The outcome was the time {data['table']['outcome']['name']} to the event "
        f"{event_label(data)}, and was censored in the other observations."
    )
    if any(found["hazard_ratio"] for found in data["survival"]["at_horizons"]):
        yield _HAZARD.partition(" It is")[0]
