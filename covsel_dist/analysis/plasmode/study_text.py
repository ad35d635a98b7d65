"""The plasmode as a study file that explains itself."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from covsel_dist.analysis.plasmode.mechanism import Mechanism
from covsel_dist.analysis.plasmode.models import (
    CandidateTerms,
    DefinitionNames,
    FittedModel,
    signed,
)
from covsel_dist.analysis.plasmode.population import StudyPopulation
from covsel_dist.analysis.plasmode.times import Times
from covsel_dist.core.effects import DEFAULT_SCALE
from covsel_dist.core.errors import listing
from covsel_dist.core.methods import configure
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.table import Table

METHODS = ("auto", "lasso", "double_lasso", "oal")
ESTIMATORS = ("regression", "ipw_normalized", "match_ps", "aipw", "bma", "blend")
CENSORED_METHODS = ("auto", "lasso", "aic")
SETS = ("X", "X_Y", "Z", "S")

CAVEAT = (
    "The fitted models favour methods like themselves. They are regressions on some of the "
    "covariates, with a constant {} and no unmeasured confounder, so regression and selectors "
    "that assume such a model will look better here than they may be on the real data. Take a "
    "method's failure here as stronger evidence than its success."
)
_WIDTH = 96


def study_text(
    table: Table,
    cohort: StudyPopulation,
    terms: CandidateTerms,
    mechanism: Mechanism,
    names: DefinitionNames,
    sizes: Mapping[str, int],
) -> str:
    """The whole study file. `sizes` are its seed, replicates and n."""
    source = "the data frame" if table.source == "The data frame" else tidy(table.source)
    binary = table.event is not None
    question = (
        f"Which method works on data like mine? Each table draws rows of {source}, with their real "
        f"covariates. The treatment {shown(table.treatment_name)} and the outcome "
        f"{shown(table.outcome_name)} are drawn from models that were fitted to the real ones, "
        "with the effect set to a known value."
    )
    constant = "conditional odds ratio" if binary else "effect"
    caveat = CAVEAT.format("conditional hazard ratio" if mechanism.times else constant)
    parts = [
        _comment(
            "A plasmode: real covariates, with a simulated treatment and outcome. Edit it as you "
            "like, check it with `covsel check`, and run it with `covsel run`."
        ),
        _keys({"title": f"Which method works on data like {source}?"})
        + _multiline("aims", [*textwrap.wrap(question, _WIDTH), "", *textwrap.wrap(caveat, _WIDTH)])
        + _keys(sizes),
        _population(cohort),
        *_models(table, cohort, terms, mechanism, names),
        *_methods(table, cohort, mechanism),
    ]
    return "\n".join(parts)


def _population(cohort: StudyPopulation) -> str:
    return _comment(
        f"Each table draws n of these {len(cohort.population.rows):,} rows, with replacement. "
        "The real treatment and outcome are not among the covariates."
    ) + tomli_w.dumps({"population": cohort.keys})


def _models(
    table: Table,
    cohort: StudyPopulation,
    terms: CandidateTerms,
    mechanism: Mechanism,
    names: DefinitionNames,
) -> Iterator[str]:
    """The tables [definitions] and [equations], in parts."""
    arms, binary = range(1, len(table.arms)), table.event is not None
    numbered = [f" {code}" * (len(arms) > 1) for code in arms]
    times = mechanism.times
    shift = "log hazard ratio" if times else "log odds ratio" if binary else "effect"
    shifts = [names.new(shift + k) for k in numbered]
    scores = [names.new(f"treatment score{k}") for k in numbered]
    strength, prognosis = names.new("strength"), names.new("outcome score")
    yield (
        "[definitions]\n"
        + _comment(_effects_text(table, mechanism))
        + _keys(dict(zip(shifts, mechanism.shifts, strict=True)))
    )
    yield _comment(
        "How strongly the covariates decide the treatment: 1 is as fitted, and 0 is a randomised "
        "trial. To compare several values of this or of the effect, move its line to a [grid]."
    ) + _keys({strength: 1})
    leaving = [times.censoring.hazard] if times and times.censoring else []
    models = *mechanism.treatment, mechanism.outcome, *leaving
    used = {term.text for model in models for term in model.terms}
    if standardised := {name: text for name, text in terms.definitions.items() if name in used}:
        yield _comment("The measurements, in standard deviations from their means.") + _keys(
            standardised
        )
    for name, model, level in zip(scores, mechanism.treatment, table.arms[1:], strict=True):
        about = (
            f"The log odds of {shown(level)} against {shown(table.arms[0])}, less the intercept."
        )
        yield _comment(about) + _score_definition(name, model)
    about = (
        f"The log odds that {shown(table.outcome_name)} is {shown(table.event)}, less the "
        "intercept."
        if binary
        else f"The mean of {shown(table.outcome_name)}, less the intercept. With the treatment, it "
        f"explains {mechanism.explained:.0%} of the real variance."
    )
    about = "The log hazard of the event, less the baseline." if times else about
    yield _comment(f"{about} {_confounders_text(table, cohort, mechanism)}") + _score_definition(
        prognosis, mechanism.outcome
    )
    loss = names.new("censoring score")
    for model in leaving:
        about = "The log hazard of censoring, less the baseline."
        yield _comment(about) + _score_definition(loss, model)

    if len(arms) == 1:
        share = np.mean(table.treatment)
        treatment = f"bernoulli(expit(intercept({share:.4g}) + {strength} * {scores[0]}))"
        effect = f"{shifts[0]} * T"
    else:
        starts = (f"{model.intercept:.6g}" for model in mechanism.treatment)
        each = (
            f"{start} + {strength} * {score}" for start, score in zip(starts, scores, strict=True)
        )
        treatment = f"multinomial_logit(0, {', '.join(each)})"
        effect = " + ".join(f"{name} * (T == {k})" for k, name in enumerate(shifts, start=1))
    mean = f"{mechanism.outcome.intercept:.15g} + {effect} + {prognosis}"
    outcome = (
        f"bernoulli(expit({mean}))"
        if binary
        else f"{mean} + {mechanism.error}".replace("+ -", "- ")
    )
    codes = ", ".join(f"{code} for {shown(level)}" for code, level in enumerate(table.arms))
    about = f"T is {codes}." + " intercept() keeps the real share treated." * (len(arms) == 1)
    if times:
        about += f" Y is the time of the event, in the units of {shown(table.outcome_name)}."
        outcome = times.event.equation(f"{effect} + {prognosis}")
    elif not binary:
        about += " The error has the variance and the shape of the real residuals."
    yield "[equations]\n" + _comment(about) + _keys({"T": treatment, "Y": outcome})
    if times:
        yield _censoring(times, loss)


def _censoring(times: Times, score: str) -> str:
    equation = f"{times.end:.15g}"
    if model := times.censoring:
        arms = "".join(f"{signed(x)} * (T == {k})" for k, x in enumerate(model.hazard.held, 1) if x)
        equation = f"min({model.equation(score + arms)}, {equation})"
    about = "When follow-up ends. Nobody is followed for longer than in the real table."
    return "[sampling]\n" + _comment(about) + _keys({"censoring": equation})


def _effects_text(table: Table, mechanism: Mechanism) -> str:
    against = f"{listing(map(shown, table.arms[1:]))} against {shown(table.arms[0])}"
    if table.event is None and not mechanism.times:
        return f"The true effect of {against}, which is the same for everyone."
    return (
        f"The conditional effect of {against}. With the outcome's model as it stands, it makes the "
        f"true {risk_measure(mechanism)} {listing(f'{effect:g}' for effect in mechanism.effects)} "
        "in the whole population. After an edit, `covsel check` gives the new value."
    )


def risk_measure(mechanism: Mechanism) -> str:
    """The name of a binary outcome's effect, such as "risk ratio"."""
    scale = mechanism.scale
    name = scale.label if scale.of_risks in scale.label else f"{scale.of_risks} {scale.label}"
    return name + (f" at the time {mechanism.times.horizon:g}" if mechanism.times else "")


def _confounders_text(table: Table, cohort: StudyPopulation, mechanism: Mechanism) -> str:
    treatment = set().union(*(model.covariates for model in mechanism.treatment))
    names = map(cohort.name_of, table.covariates.names)
    both = [name for name in names if name in treatment & mechanism.outcome.covariates]
    return f"In both models, and so confounders: {listing(both, 30) or 'none'}."


def _methods(table: Table, cohort: StudyPopulation, mechanism: Mechanism) -> Iterator[str]:
    """The tables of the selectors and the estimators to compare."""
    methods = CENSORED_METHODS if mechanism.times else METHODS
    forced = {"force": list(map(cohort.name_of, table.forced))} if table.forced else {}
    yield _comment(
        'The selectors to compare. The full set X comes too, under the method "none". For a '
        'function of your own, add a table with use = "mine.py:my_selector" or "mine.R:f".'
    ) + "".join(f"[methods.{name}]\n" + _keys(forced) for name in methods)
    scale: dict[str, Any] = {"horizon": mechanism.times.horizon} if mechanism.times else {}
    scale |= {} if mechanism.scale.name == DEFAULT_SCALE else {"scale": mechanism.scale.name}
    yield (
        _comment(
            "The estimators, and the sets that each is run on. The first shows how large the "
            "confounding is."
        )
        + "[estimators.unadjusted]\n"
        + _keys({"sets": ["X"]} | scale)
    )
    for name in ESTIMATORS:
        record = configure("estimator", name, None).record
        sets = ["X"] if record.recommended_on == "X" else list(SETS)
        if mechanism.times and "censoring" not in record.honours:
            continue
        if record.scales is None or mechanism.scale.name in record.scales:
            yield f"[estimators.{name}]\n" + _keys({"sets": sets} | scale)


def _score_definition(name: str, model: FittedModel) -> str:
    """A model's terms as one definition, with a line for each."""
    lines = [f"   {signed(slope)} * {term.text}" for term, slope in model.terms.items() if slope]
    return _multiline(name, lines) if lines else _keys({name: 0})


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(text, _WIDTH, break_long_words=False))


def _keys(keys: Mapping[str, Any]) -> str:
    """Keys and their values as TOML, with each list on one line."""

    def value(item: Any) -> str:
        return f"[{', '.join(map(value, item))}]" if isinstance(item, list) else _value(item)

    return "".join(f"{key} = {value(item)}\n" for key, item in keys.items())


def _multiline(key: str, lines: Iterable[str]) -> str:
    """A key whose value is a TOML string of several lines."""
    return f'{key} = """\n' + "\n".join(_value(line)[1:-1] for line in lines) + '"""\n'


def _value(value: Any) -> str:
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")
