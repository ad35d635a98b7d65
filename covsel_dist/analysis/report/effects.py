"""The estimates: the recommended answer, each arm's adjusted outcome, and every other estimate."""

from collections.abc import Iterator, Mapping
from typing import Any

from covsel_dist.analysis.findings import Adjusted, EffectRow, Findings, Results
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    arm_label,
    by_contrast,
    confidence_text,
    digits_for,
    effect_text,
    fixed,
    interval_text,
    main_estimates,
    outcome_measure,
    set_text,
    versus,
)
from covsel_dist.analysis.report.reliance import extrapolation
from covsel_dist.analysis.report.subgroups import summary
from covsel_dist.core.effects import DEFAULT_SCALE, ESTIMANDS, SCALES
from covsel_dist.core.errors import listing
from covsel_dist.selection.algorithms import MEANINGS


def answer(findings: Findings) -> list[str]:
    """The recommended answer: a sentence for each contrast, one on how it was found, and then
    any on extrapolation and on subgroups."""
    data, label = findings.data, findings.plan.adjust_for
    chosen = set_text(data["adjustment_sets"][label])
    if "estimates" not in data:
        return [f"Adjust for {label}: {chosen}."]
    lines = [effect_sentence(findings, row) for row in data["estimates"] if row["recommended"]]
    if not adjusts(findings):
        return [
            *lines,
            "By the unadjusted comparison, which ignores the covariates.",
            *summary(data),
        ]
    how = f"By {findings.estimator.name}, adjusting for {label}: {chosen}."
    return [*lines, how, *extrapolation(data), *summary(data)]


def adjusts(findings: Findings) -> bool:
    """False if the user asked for the unadjusted comparison alone."""
    return not (findings.estimator.built_in and findings.estimator.name == "unadjusted")


def effect_sentence(findings: Findings, row: EffectRow) -> str:
    """One recommended estimate in words."""
    data = findings.data
    first, second = (arm_label(data, level) for level in row["contrast"])
    verb = "multiplies" if SCALES[data["scale"]].logarithmic else "changes"
    return (
        f"{first} rather than {second} {verb} the {outcome_measure(data)} by "
        f"{with_interval(data, row)}, averaged over {population(findings, first, second)}."
    )


def population(findings: Findings, first: str, second: str) -> str:
    """Whom the effect is averaged over, given the labels of the contrast's two arms."""
    over = ESTIMANDS[findings.data["estimand"]].over.format(first, second)
    if findings.estimator.built_in and (trim := findings.estimator.settings.get("trim")):
        over += f" whose chance of each treatment is at least {trim}"
    return over


def with_interval(data: Results, row: Mapping[str, Any]) -> str:
    """An estimate, followed by its interval in brackets."""
    digits, scale = digits_for([row]), data["scale"]
    interval = f"{confidence_text(data)} interval {interval_text(row, digits, scale)}"
    if row["lower"] is None or row["se"] == 0:
        interval = "no standard error" if row["lower"] is None else "a standard error of 0"
    return f"{effect_text(row['estimate'], digits, scale)} ({interval})"


def adjusted(data: Results) -> Iterator[Block]:
    """Each arm's adjusted mean, and the effect on every scale."""
    binary = data["table"]["outcome"]["event"] is not None
    for found in data["adjusted"]:
        rows: list[tuple[str, Mapping[str, Any], str]] = []
        alike = _all_alike(data, found)
        for level, mean in zip(found["contrast"], found["means"], strict=True):
            shown: dict[str, Any] = dict(mean)
            if level in alike:  # the standard error says nothing there
                shown["lower"] = None
            elif binary and mean["lower"] is not None:
                shown |= {"lower": max(mean["lower"], 0), "upper": min(mean["upper"], 1)}
            label = f"{'Risk' if binary else 'Mean'} if {arm_label(data, level)}"
            rows.append((label, shown, DEFAULT_SCALE))
        scales = found["scales"]
        rows += ((SCALES[s].label.capitalize(), scales[s], s) for s in SCALES if s in scales)
        best = next(
            row for row in by_contrast(data["estimates"])[versus(found)] if row["recommended"]
        )
        if "sample_se" in best:
            limits = {"lower": best["sample_lower"], "upper": best["sample_upper"]}
            own = {"estimate": best["estimate"], "se": best["sample_se"], **limits}
            label = f"{SCALES[data['scale']].label.capitalize()} in these very rows"
            rows.append((label, own, data["scale"]))
        yield Grid(
            [
                versus(found) * (len(data["adjusted"]) > 1),
                "Estimate",
                f"{confidence_text(data)} interval",
            ],
            [
                [
                    name,
                    effect_text(row["estimate"], digits_for([row]), scale),
                    interval_text(row, digits_for([row]), scale),
                ]
                for name, row, scale in rows
            ],
        )
        if alike:
            yield Note(
                "A ratio needs events in both arms, and an odds ratio also rows without. An arm "
                "whose outcomes are all alike gets no interval."
            )
        elif binary and len(scales) < len(SCALES):
            yield Note("A ratio needs adjusted risks above 0, and an odds ratio also under 1.")
    if data["adjusted"]:
        advice = data["recommended"]
        yield Note(f"Marginal figures, by {advice['estimator']} on {advice['set']}.")


def _all_alike(data: Results, found: Adjusted) -> list[str]:
    """The contrast's arms in which a binary outcome has only events, or none."""
    table, risks = data["table"], data["diagnostics"]["outcome_by_arm"]["mean"]
    if table["outcome"]["event"] is None:
        return []
    by_level = dict(zip(table["treatment"]["levels"], risks, strict=True))
    return [level for level in found["contrast"] if round(by_level[level], 12) in (0, 1)]


def effects(findings: Findings) -> Iterator[Block]:
    """The table of all estimates, by set and estimator."""
    data = findings.data
    groups = by_contrast(main_estimates(data))
    for contrast, estimates in groups.items():
        digits, rows = digits_for(estimates), []
        for row in estimates:
            rows.append(
                [
                    row["set"],
                    row["estimator"],
                    str(row["size"]),
                    effect_text(row["estimate"], digits, data["scale"]),
                    fixed(row["se"], digits),
                    interval_text(row, digits, data["scale"]),
                    f"{row['clipped']:,}",
                ]
            )
        if len(groups) > 1:
            yield f"{contrast}:"
        header = [
            "Set",
            "Estimator",
            "Size",
            "Estimate",
            "SE",
            f"{confidence_text(data)} interval",
            "Clipped",
        ]
        yield Grid(header, rows, 2, chosen=[i for i, r in enumerate(estimates) if r["recommended"]])
    meanings = "; ".join(f"{label}: {MEANINGS[label]}" for label in data["adjustment_sets"])
    if "horizons" in data:
        meanings = meanings.replace("the treatment", "the treatment or censoring")
    over = ESTIMANDS[data["estimand"]].over.format("the first treatment", "the second treatment")
    ways: dict[str, list[str]] = {}
    for method in findings.plan.methods[1:]:
        if method.built_in:  # of a user's function, nothing is known
            ways.setdefault(method.record.interval, []).append(method.name)
    intervals = " ".join(f"The interval of {listing(names)} {way}." for way, names in ways.items())
    what = f", in the {outcome_measure(data)}" if "horizons" in data else ""
    yield Note(
        f"Each estimate is the {SCALES[data['scale']].label} between the treatments{what}, "
        f"averaged over {over}. {meanings}. Clipped counts the rows that an estimator clipped, "
        f"trimmed or found to have no counterpart. {intervals}".rstrip()
    )
