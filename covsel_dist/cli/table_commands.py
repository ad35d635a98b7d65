"""The commands for a user's own table: select, analyze and plasmode."""

import inspect
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option, Typer

from covsel_dist.cli.table_options import (
    Data,
    Outcome,
    Text,
    Treatment,
    Words,
    flag,
    with_signature,
    with_table_options,
)
from covsel_dist.core.errors import CovselError

if TYPE_CHECKING:
    from covsel_dist.analysis.plan import Estimation


commands = Typer()


def _run(
    estimation: "Estimation | None",
    other_thresholds: bool,
    manuscript: Path | None = None,
    *,
    data: Data,
    treatment: Treatment,
    outcome: Outcome,
    method: Annotated[
        str, flag("--method", "NAME", "The selector, such as kernel, lasso or oal.")
    ] = "auto",
    settings: Annotated[
        Words,
        flag("--set", "KEY=VALUE", "A setting of the method; as aipw.folds=10, of an estimator."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the summary.")] = False,
    output: Annotated[
        Path | None, flag("--output", "FILE.html", "Also write a self-contained report.")
    ] = None,
    options: dict[str, Any],
    cluster: Annotated[
        Words,
        flag("--cluster", "COL", "Rows that share it, or all of several, are not independent."),
    ] = None,
    strata: Annotated[Words, flag("--strata", "COL", "The strata of a survey.")] = None,
    weights: Annotated[Text, flag("--weights", "COL", "Survey weights.")] = None,
    frequency: Annotated[
        Text, flag("--frequency", "COL", "How many rows each row of a collapsed table stands for.")
    ] = None,
    missing_outcome: Annotated[
        Text, flag("--missing-outcome", "drop|weight", "Drop rows without one, or weight for them.")
    ] = None,
    union: Annotated[
        bool, Option("--union", help="Also give X_TY, the union of X_T and X_Y.")
    ] = False,
    stability: Annotated[
        int, flag("--stability", "N", "Select again on N random halves of the rows.")
    ] = 0,
    seed: Annotated[int, flag("--seed", "N", "For those halves, and for blend's chains.")] = 0,
    threads: Annotated[int | None, flag("--threads", "N", "By default, one a core.")] = None,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress and no notes.")] = False,
) -> None:
    """The options that both commands take, and what both do with them."""
    from covsel_dist.analysis.plan import Plan, configured
    from covsel_dist.analysis.results import AnalysisResult, SelectionResult
    from covsel_dist.analysis.run import run

    if output:
        from covsel_dist.render.page import check_page_path

        check_page_path(output)
        _check_output("--output", output, data)
    if manuscript:
        from covsel_dist.analysis.report.manuscript import format_of

        format_of(manuscript)
        _check_output("--manuscript", manuscript, data)
    chosen = _settings(settings)
    if stray := next((owner for owner in chosen if owner), None):
        raise CovselError(f"--set: '{stray}' is not one of this command's estimators.")
    selector = configured("selector", method, chosen.get(""))
    plan = Plan(selector, other_thresholds, stability, seed, threads, not quiet, union, estimation)

    def say(prefix: str, wanted: bool = True) -> Callable[[str], None]:
        return lambda text: print(f"{prefix}: {text}", file=sys.stderr) if wanted else None

    options |= {"cluster": cluster, "strata": strata, "weights": weights, "frequency": frequency}
    options |= {"missing_outcome": missing_outcome}
    findings = run(data, treatment, outcome, options, plan, say("Warning"), say("Note", not quiet))
    result = AnalysisResult(findings) if estimation else SelectionResult(findings)
    print(result.to_json() if as_json else result, flush=True)
    if output:
        result.to_html(output)
        say("Report", not quiet)(str(output))
    if manuscript and isinstance(result, AnalysisResult):
        result.manuscript(manuscript)
        say("Manuscript", not quiet)(str(manuscript))


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command that has its own options among those of `_run`."""
    shared, own = (
        [p for p in inspect.signature(f).parameters.values() if p.kind == p.KEYWORD_ONLY]
        for f in (_run, function)
    )
    at = [parameter.name for parameter in shared].index("as_json")
    parameters = shared[:at] + own + shared[at:]
    return commands.command()(with_table_options(with_signature(function, parameters)))


@_command
def select(
    *,
    other_thresholds: Annotated[
        bool, Option("--other-thresholds", help="Also select at a stricter and a looser threshold.")
    ] = False,
    **shared: Any,
) -> None:
    """Select covariate sets from your own table.

    Options that name columns or levels may be repeated.
    """
    _run(None, other_thresholds, **shared)


@_command
def analyze(
    *,
    estimand: Annotated[
        str, flag("--estimand", "NAME", "Over whom: ate (everyone), att (the treated), and so on.")
    ] = "ate",
    scale: Annotated[
        str, flag("--scale", "NAME", "difference, ratio or odds_ratio.")
    ] = "difference",
    by: Annotated[
        Words,
        flag(
            "--by", "COL", "Also give the effect in each level, or quartile; COL=50,65 cuts there."
        ),
    ] = None,
    horizon: Annotated[
        list[float] | None,
        flag("--horizon", "TIME", "With --status: compare the arms up to this time, or several."),
    ] = None,
    quantity: Annotated[
        str, flag("--quantity", "NAME", "With --status: risk, or rmst (restricted mean time).")
    ] = "risk",
    estimators: Annotated[
        Words, flag("--estimator", "NAME", "In place of the default ones.")
    ] = None,
    confidence: Annotated[float, flag("--confidence", "SHARE", "Of the intervals.")] = 0.95,
    other_thresholds: Annotated[
        bool, Option(help="Also select at a stricter and a looser threshold.")
    ] = True,
    manuscript: Annotated[
        Path | None,
        flag(
            "--manuscript", "FILE.md|.tex", "Also write methods, results and caveats for a paper."
        ),
    ] = None,
    **shared: Any,
) -> None:
    """Estimate a treatment's effect from your own table.

    It selects covariates, estimates the effect on each set, checks balance and overlap, and
    recommends one answer. Options that name columns or levels may be repeated.
    """
    from covsel_dist.analysis.plan import ESTIMATORS, plan_estimation

    names, words = estimators or ESTIMATORS, shared["settings"] or []
    chosen = _settings(words)
    wanted = {name: chosen.get(name) for name in names}
    estimation = plan_estimation(wanted, estimand, scale, confidence, by_default=not estimators)
    estimation = estimation.up_to(horizon, quantity)
    shared["settings"] = [word for word in words if next(iter(_settings([word]))) not in names]
    shared["options"] |= {"by": by}
    _run(estimation, other_thresholds, manuscript, **shared)


def _settings(words: Words) -> dict[str, dict[str, Any]]:
    """By estimator, with the selector's under "". A value is TOML, or else text."""
    import tomllib

    found: dict[str, dict[str, Any]] = {}
    for word in words or []:
        key, equals, text = word.partition("=")
        if not equals:
            raise CovselError(f"--set takes KEY=VALUE, as in threshold=2.5, not {word!r:.80}.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            try:
                value = float(text)  # .05, which TOML does not allow
            except ValueError:
                value = {"True": True, "False": False}.get(text.strip(), text.strip())
        owner, _, key = key.strip().rpartition(".")
        found.setdefault(owner, {})[key] = value
    return found


def _check_output(option: str, output: Path, data: Path) -> None:
    """Before the work, so that none is lost."""
    from covsel_dist.render.files import local_path

    target = local_path(output)
    if target.is_dir() or (target.exists() and data.exists() and target.samefile(data)):
        raise CovselError(f"{option} {output} is {'a folder' if target.is_dir() else 'the data'}.")
    if not target.parent.is_dir():
        raise CovselError(f"{option}: there is no folder {target.parent}.")


@commands.command()
@with_table_options
def plasmode(
    *,
    data: Data,
    treatment: Treatment,
    outcome: Outcome,
    effect: Annotated[
        list[float] | None,
        flag("--effect", "NUMBER", "The true effect, or one for each arm. By default, as fitted."),
    ] = None,
    scale: Annotated[
        str, flag("--scale", "NAME", "For a binary outcome: difference, ratio or odds_ratio.")
    ] = "difference",
    output: Annotated[str, flag("--output", "FILE", "The study file to write.")] = "plasmode.toml",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace it if it exists.")] = False,
    n: Annotated[int | None, flag("--n", "ROWS", "Of each table; by default, as in yours.")] = None,
    replicates: Annotated[int, flag("--replicates", "N", "Of the study.")] = 200,
    seed: Annotated[int, flag("--seed", "N", "Of the study.")] = 1,
    horizon: Annotated[
        float | None, flag("--horizon", "TIME", "With --status: the effect is on the risk by then.")
    ] = None,
    options: dict[str, Any],
) -> None:
    """Write a study that asks which method works on data like yours.

    It keeps your table's covariates, fits models of the treatment and the outcome, and sets the
    effect to a known value.
    """
    from covsel_dist.analysis.plasmode.api import PlasmodeSettings, write_plasmode

    def warn(text: str) -> None:
        print(f"Warning: {text}", file=sys.stderr)

    def note(text: str) -> None:
        print(f"Note: {text}", file=sys.stderr)

    settings = PlasmodeSettings(effect, scale, output, n, replicates, seed, overwrite, horizon)
    study = write_plasmode(data, treatment, outcome, options, settings, warn, note)
    print(
        f"Wrote {study}. Read it, then use: covsel run {shlex.quote(str(study))}", file=sys.stderr
    )
