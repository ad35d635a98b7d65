"""Text for a paper, as Markdown or LaTeX: enough for a reviewer to repeat and judge the analysis.

It says only what is known. Of a user's own function that is little more than its name.
"""

import json
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from covsel_dist._version import __version__
from covsel_dist.analysis.effects import NO_SET
from covsel_dist.analysis.findings import Findings, Results
from covsel_dist.analysis.report import effects, reliance, subgroups, survival
from covsel_dist.analysis.report.balance import baseline
from covsel_dist.analysis.report.blocks import (
    arm_label,
    by_contrast,
    confidence_text,
    counts_text,
    digits_for,
    fixed,
    limit_text,
    main_estimates,
    outcome_measure,
    settings_text,
    versus,
)
from covsel_dist.analysis.report.confounding import verdict
from covsel_dist.analysis.report.sections import assumptions, title
from covsel_dist.analysis.report.selection import why_dropped
from covsel_dist.core.effects import ESTIMANDS, SCALES
from covsel_dist.core.errors import CovselError, counted, listing
from covsel_dist.core.methods import Method
from covsel_dist.plugins.setting_up import r_versions
from covsel_dist.render.files import local_path, replacing
from covsel_dist.render.formats import DOCUMENT_FORMATS, check_format
from covsel_dist.render.table import Panel, Section, TableColumn
from covsel_dist.selection.algorithms import ONE_SET, SOURCE

_ENDINGS = {".md": "markdown", ".markdown": "markdown", ".tex": "latex"}
_LIBRARIES = ("NumPy", "SciPy", "Numba", "pandas")
_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_MOST_NAMES = 40

_CLUSTERS = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Survey Methodology 28(2)."
)
_TRIMMING = (
    "Crump RK, Hotz VJ, Imbens GW, Mitnik OA (2009). Dealing with limited overlap in estimation "
    "of average treatment effects. Biometrika 96, 187–199."
)
_E_VALUE = (
    "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing "
    "the E-value. Annals of Internal Medicine. doi:10.7326/M16-2607."
)
_BOUNDS = (
    "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V (2021). Long story short: omitted "
    "variable bias in causal machine learning. NBER Working Paper 30302."
)


def manuscript(findings: Findings, path: str | os.PathLike[str] | None, format: str | None) -> str:
    """The whole text in this format, or in that of the path, to which it is then also written."""
    format = format or (format_of(path) if path else "markdown")
    check_format(format, DOCUMENT_FORMATS)
    found = contents(findings)
    if format == "markdown":
        found = [Section(heading, [*map(_ungrouped, parts)]) for heading, parts in found]
    text = DOCUMENT_FORMATS[format](title(findings.data), found)
    if path:
        with replacing(path) as stream:
            stream.write(text.encode(errors="replace"))
    return text


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file's ending stands for."""
    if (ending := local_path(path).suffix.lower()) not in _ENDINGS:
        raise CovselError(f"Give the manuscript a name that ends in .md or .tex, not {path}.")
    return _ENDINGS[ending]


def contents(findings: Findings, most_rows: int | None = None) -> list[Section]:
    """The sections, before they have a format. The baseline table is cut to `most_rows`."""
    data, cite = findings.data, _References()
    methods = [
        " ".join([*_rows(data), *_covariates(data), *_adjustment(findings, cite)]),
        " ".join([*_estimator(findings, cite), *_uncertainty(findings, cite)]),
        *filter(None, [" ".join(subgroups.methods(findings))]),
        " ".join([*_sensitivity(findings, cite), *_software(findings)]),
    ]
    caveats = [assumptions(data), *reliance.extrapolation(data)]
    if warnings := data["warnings"]:
        caveats += [f"The software gave {counted(len(warnings), 'warning')}, in these words."]
        caveats += warnings
    found = [
        Section("Methods", methods),
        Section(
            "Results",
            [
                *_results(findings),
                *reliance.monte_carlo(data),
                *subgroups.results(data),
                *baseline(findings, most_rows),
            ],
        ),
        Section("Caveats", caveats),
        Section("References", [f"[{k}] {source}" for k, source in enumerate(cite.cited, 1)]),
    ]
    return [section for section in found if section.parts]


def _ungrouped(part: str | Panel) -> str | Panel:
    """Markdown has no heading over several columns, so each column repeats its own."""
    if isinstance(part, str):
        return part
    columns = [TableColumn(f"{c.group}: " * bool(c.group) + c.heading) for c in part.columns]
    return replace(part, columns=columns)


class _References:
    """Numbers the sources in the order in which they are first cited."""

    def __init__(self) -> None:
        self.cited: list[str] = []

    def __call__(self, *sources: str) -> str:
        """The numbers of these sources, to follow a word."""
        self.cited += (source for source in sources if source and source not in self.cited)
        numbers = [str(self.cited.index(source) + 1) for source in sources if source]
        return f" [{', '.join(numbers)}]" if numbers else ""


def _rows(data: Results) -> Iterator[str]:
    """Which observations were analysed, and why the others were not."""
    table = data["table"]
    treatment = table["treatment"]
    arms = listing(
        f"{size:,} with {arm_label(data, level)}"
        for level, size in zip(treatment["levels"], treatment["rows"], strict=True)
    )
    if frequency := table.get("frequency"):
        yield f"Each row of the table stood for as many observations as {frequency['name']} says."
    yield f"We analysed {table['rows_used']:,} of {table['rows_read']:,} observations ({arms})."
    if table["rows_in_other_arms"]:
        yield f"We excluded {table['rows_in_other_arms']:,} at other levels of the treatment."
    if dropped := table["rows_dropped"] - table["rows_in_other_arms"]:
        yield f"We excluded {dropped:,} for {why_dropped(data, _MOST_NAMES)}."


def _covariates(data: Results) -> Iterator[str]:
    """Which columns were left out, which were categories, and what became of missing values."""
    table = data["table"]
    kinds = table["kinds"]
    if unused := [f"{name} ({why})" for name, why in table["left_out"].items()]:
        yield f"These columns were not covariates: {listing(unused, _MOST_NAMES)}."
    for kind in ("unordered", "ordered"):
        if names := [n for n in kinds if kinds[n] == kind and len(table["levels"][n]) > 2]:
            yield f"We took {listing(names, _MOST_NAMES)} to have {kind} categories."
    for as_level, how in (
        (False, "replaced by the median and marked by an indicator"),
        (True, "kept as a category of their own"),
    ):
        filled = {
            name: count
            for name, count in table["filled"].items()
            if name in kinds and (kinds[name] == "unordered") == as_level
        }
        if filled:
            yield f"Missing values of {counts_text(filled, _MOST_NAMES)} were {how}."


def _adjustment(findings: Findings, cite: _References) -> Iterator[str]:
    """The covariates that were adjusted for, and how they were selected."""
    data, label, selector = findings.data, findings.plan.adjust_for, findings.plan.method
    chosen, count = data["adjustment_sets"][label], len(data["adjustment_sets"]["X"])
    if not effects.adjusts(findings):
        yield "We adjusted for no covariates."
        return
    if label == "X":
        every = {1: "the one covariate", 2: "both covariates"}.get(
            count, f"all {count:,} covariates"
        )
        yield f"We adjusted for {every}: {listing(chosen, _MOST_NAMES)}."
        return
    if label == ONE_SET:
        what = "the adjustment set was chosen"
    else:
        what = f"those that predict the outcome in any arm{cite(SOURCE)} were selected"
    yield f"From {counted(count, 'candidate covariate')}, {what} by {_named(selector, cite)}."
    if forced := data["table"]["forced"]:
        yield f"We always kept {listing(forced, _MOST_NAMES)}."
    yield f"We adjusted for {', '.join(chosen) or 'no covariates'}."


def _named(method: Method, cite: _References) -> str:
    """A method with its sources, its name in the software, and all its settings."""
    settings = settings_text({k: v for k, v in method.all_settings.items() if v is not None})
    with_settings = f" with {settings}" * bool(settings)
    if not method.built_in:
        return f"our own function {method.name}{with_settings}"
    what = method.record.title or f"one of the software's {method.role}s"
    return f"{what}{cite(*method.record.sources)} ({method.name}{with_settings})"


def _estimator(findings: Findings, cite: _References) -> Iterator[str]:
    """What was estimated, and by which models."""
    data, method = findings.data, findings.estimator
    levels = ["the first treatment of each pair", "the second treatment of each pair"]
    if "contrast" in data["recommended"]:
        levels = [arm_label(data, level) for level in data["recommended"]["contrast"]]
    if "survival" in data:
        yield from survival.method_sentences(data)
    how = "ratio of" if SCALES[data["scale"]].logarithmic else "difference in"
    yield (
        f"The marginal {how} the {outcome_measure(data)}, averaged over "
        f"{effects.population(findings, *levels)}{cite(*ESTIMANDS[data['estimand']].sources)}, "
        f"was estimated by {_named(method, cite)}."
    )
    if not method.built_in:
        return
    described = method.record.censored_models if "survival" in data else method.record.models
    if models := described(method.all_settings):
        yield models
    if link := _link(findings):
        yield f"The outcome's model had the {link} link{'s' * (' and ' in link)}."
    if trim := method.settings.get("trim"):
        yield (
            f"Observations whose chance of any treatment was under {trim}, by a logit on main "
            f"effects, were first trimmed{cite(_TRIMMING)}."
        )


def _link(findings: Findings) -> str | None:
    """The link of a built-in estimator's model of the outcome, if it has one of ours."""
    data, settings = findings.data, findings.estimator.all_settings
    if "family" not in settings or settings.get("outcome_model") is not None or "survival" in data:
        return data["diagnostics"]["outcome_link"]
    binary = data["table"]["outcome"]["event"] is not None
    return _LINKS.get(settings["family"], "logit" if binary else "identity")


def _uncertainty(findings: Findings, cite: _References) -> Iterator[str]:
    """How the sample's design entered the estimate, and what the interval allows for."""
    data, table, method = findings.data, findings.data["table"], findings.estimator
    rows = [row for row in data["estimates"] if row["recommended"]]
    design = {}
    if lost := sum(table.get("outcomes_missing", ())):
        design[f"the {counted(lost, 'observation')} without an outcome"] = (
            "We kept {}, and took outcomes to be missing at random given the treatment and the "
            "covariates."
        )
    if weights := table.get("weights"):
        design[f"the survey weights {weights['name']}"] = (
            "The estimate and its standard error allow for {}."
        )
    if cluster := table.get("cluster"):
        design[f"the {cluster['count']:,} clusters of {cluster['name']}"] = (
            "The standard error allows for {}."
        )
    if strata := table.get("strata"):
        design[f"the {strata['count']:,} strata of {strata['name']}"] = (
            f"The variance is that of sampling {'clusters' if cluster else 'observations'} with "
            "replacement within {}."
        )
    if not method.built_in:
        yield from [f"The function was given {listing(design)}."] * bool(design)
    else:
        yield from (sentence.format(what) for what, sentence in design.items())
        if cluster and cluster["name"] in data["adjustment_sets"][findings.plan.adjust_for]:
            yield f"Adjusting for {cluster['name']} also compares the arms within clusters."
        if cluster and not strata:
            yield (
                "The variance has the CR2 correction, with Bell and McCaffrey's degrees of freedom"
                f"{cite(_CLUSTERS)}, for the linear model most like the estimator."
            )
        elif cluster:
            yield "It has no small-sample correction. The degrees of freedom are Satterthwaite's."
    if all(row["lower"] is None for row in rows):
        yield "There is no standard error, and so no confidence interval."
        return
    text = f"Confidence intervals are {confidence_text(data)}"
    if method.built_in:
        if degrees := [fixed(r["extra"]["df"], 1) for r in rows if r.get("extra", {}).get("df")]:
            text += (
                f", from Student's t distribution with {listing(degrees, 45)} degrees of freedom"
            )
        else:
            text += ", from the normal distribution"
        if any(row.get("extra", {}).get("skewness") for row in rows):
            text += ", with a correction for the estimate's skewness"
        text += ", and were formed on the log scale" * SCALES[data["scale"]].logarithmic
    yield text + "; they are not adjusted for the number of comparisons" * (len(rows) > 1) + "."
    if method.built_in and effects.adjusts(findings):
        if method.settings.get("interval") == "sample":
            yield "They are for the effect on these very observations, and not on a population."
        if findings.plan.adjust_for != "X" and not _allows_for_selection(method):
            yield "They take the adjustment set as given, and do not allow for its selection."


def _allows_for_selection(method: Method) -> bool:
    settings = method.all_settings
    return settings.get("models") == "flexible" and any(map(settings.get, ("widen", "reselect")))


def _sensitivity(findings: Findings, cite: _References) -> Iterator[str]:
    if any(survival.unmeasured(findings.data)):
        yield f"Sensitivity to unmeasured confounding was assessed by the E-value{cite(_E_VALUE)}."
    if not (found := findings.data["sensitivity"]):
        return
    assert findings.weighted_by
    e_values = any(one["e_value"] or one["e_value_interval"] for one in found)
    yield (
        "Sensitivity to unmeasured confounding was assessed by "
        + (f"the E-value{cite(_E_VALUE)}, and by " if e_values else "")
        + f"bounds on omitted-variable bias{cite(_BOUNDS)}, for which the outcome and the "
        f"treatment had the cross-fitted models of {findings.weighted_by.name}."
    )
    if any(one["e_value_approximate"] for one in found):
        yield "For the E-value, d standard deviations stood for a risk ratio of exp(0.91 d)."
    if any(one["e_value"] is None and (one["e_value_interval"] or 1) > 1 for one in found):
        yield (
            "Against an arm without events, the risk ratio's limit came from the two risks' exact "
            "limits, by the method of variance estimates recovery."
        )


def _software(findings: Findings) -> Iterator[str]:
    """The versions, and a call that gives the reported estimate again."""
    data, plan, method = findings.data, findings.plan, findings.estimator
    libraries = [*_LIBRARIES]
    if any(method.all_settings.get(k) is not None for k in ("outcome_model", "propensity_model")):
        libraries.append("scikit-learn")
    versions = listing(f"{name} {version(name)}" for name in libraries)
    yield (
        f"The analysis used covsel-dist {__version__} on Python {platform.python_version()}, with "
        f"{versions}."
    )
    if own := [one.name for one in (plan.method, method) if not one.built_in]:
        yield f"It also used our own code for {listing(own)}, and whatever software that calls."
        if in_r := [f"{name.removesuffix(' (R)')} {number}" for name, number in r_versions.items()]:
            yield f"The R code ran on {listing(in_r, 100)}."
    arguments = {
        "treatment": data["table"]["treatment"]["name"],
        "outcome": data["table"]["outcome"]["name"],
        **{key: value for key, value in findings.options.items() if value is not None},
        "method": plan.method,
        **({"settings": plan.method.settings} if plan.method.settings else {}),
        "estimators": {method: method.settings},
        **{key: data[key] for key in ("estimand", "scale", "confidence")},  # type: ignore[literal-required]
        **(
            {"horizon": data["horizons"], "quantity": data["quantity"]}
            if "survival" in data
            else {}
        ),
        "seed": plan.seed,
    }
    call = ", ".join(f"{key} = {_python(value)}" for key, value in arguments.items())
    yield f"This call repeats it: covsel_dist.analyze(data, {call})"


def _python(value: Any) -> str:
    """A value as Python code, in the quotes and brackets that Markdown and LaTeX leave alone."""
    if isinstance(value, Method):
        return _python(value.name) if value.built_in else value.name
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_python(k)}: {_python(v)}" for k, v in value.items()) + "}"
    if hasattr(value, "tolist"):  # NumPy's and pandas' values
        return _python(value.tolist())
    if isinstance(value, Iterable) and not hasattr(value, "fit"):
        items = [_python(item) for item in value]
        return f"({', '.join(items)}{',' * (len(items) == 1)})"
    return " ".join(repr(value).split())


def _results(findings: Findings) -> Iterator[str]:
    """For each contrast, the estimate beside the other estimates, and then its sensitivity."""
    data, scale = findings.data, findings.data["scale"]
    sensitivity = {versus(one): one for one in data["sensitivity"]}
    means = {versus(one): one["means"] for one in data["adjusted"]}
    if "survival" in data:
        means = {}  # each horizon's paragraph has them
        yield " ".join(survival.follow_up_sentences(data))
    for pair, rows in by_contrast(main_estimates(data)).items():
        best: Any = next(row for row in rows if row["recommended"])
        sentences = [effects.effect_sentence(findings, best)]
        if effects.adjusts(findings):
            if pair in means:
                what = "means" if data["table"]["outcome"]["event"] is None else "risks"
                digits = digits_for(means[pair])
                first, second = (fixed(mean["estimate"], digits) for mean in means[pair])
                sentences.append(f"The adjusted {what} were {first} and {second}.")
            crude = effects.with_interval(data, next(r for r in rows if r["set"] == NO_SET))
            sentences.append(f"Without adjustment the {SCALES[scale].label} was {crude}.")
        if best["clipped"]:
            sentences.append(
                f"The estimator clipped, trimmed or found no counterpart for "
                f"{counted(best['clipped'], 'observation')}."
            )
        others = [row for row in rows if row is not best and row["set"] != NO_SET]
        if len(others) > 1 and effects.adjusts(findings):
            values = sorted(row["estimate"] for row in others)
            names = listing(dict.fromkeys(row["estimator"] for row in others))
            low, high = (limit_text(v, digits_for([best]), scale) for v in (values[0], values[-1]))
            span = f"all {low}" if low == high else f"from {low} to {high}"
            sentences.append(
                f"The software also gave {len(others):,} further estimates, on other sets or by "
                f"other estimators ({names}), {span}."
            )
        yield " ".join(sentences)
        if "survival" in data:
            yield from survival.result_sentences(data, pair)
        if pair in sensitivity:
            yield verdict(data, sensitivity[pair])
