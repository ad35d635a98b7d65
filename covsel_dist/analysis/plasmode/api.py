"""Writing a plasmode: a study with a table's real covariates, and a known effect."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Unpack

from covsel_dist.analysis.api import _warn
from covsel_dist.analysis.horizons import checked_horizons, horizons_for
from covsel_dist.analysis.plasmode.mechanism import (
    MOST_FITTED,
    Mechanism,
    checked_effects,
    fit_mechanism,
)
from covsel_dist.analysis.plasmode.models import CandidateTerms, DefinitionNames
from covsel_dist.analysis.plasmode.population import StudyPopulation, study_population
from covsel_dist.analysis.plasmode.study_text import risk_measure, study_text
from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.design.study import load_study
from covsel_dist.design.study_file import StudyFile
from covsel_dist.render.files import local_path, replacing
from covsel_dist.tables.clusters import without_advice
from covsel_dist.tables.options import TableOptions, checked, refuse_sampling, spelt
from covsel_dist.tables.prepare import prepare
from covsel_dist.tables.table import Table


@dataclass(frozen=True)
class PlasmodeSettings:
    """The arguments of `plasmode` that are about the study, and not about reading the table."""

    effect: Any
    scale: str
    output: str | os.PathLike[str]
    n: int | None
    replicates: int
    seed: int
    overwrite: bool
    horizon: Any = None


def plasmode(
    data: Any,
    *,
    treatment: str,
    outcome: str,
    effect: float | list[float] | None = None,
    scale: str = "difference",
    output: str | os.PathLike[str] = "plasmode.toml",
    n: int | None = None,
    replicates: int = 200,
    seed: int = 1,
    overwrite: bool = False,
    horizon: float | None = None,
    **options: Unpack[TableOptions],
) -> Path:
    """Write a study that asks which method works on data like yours.

    The study draws rows of your table with their real covariates. It draws their treatment and
    outcome from models that are fitted here, with the effect set to a known value (a plasmode:
    Franklin, Schneeweiss, Polinski and Rassen, 2014). The models favour methods like themselves.

    Parameters
    ----------
    data
        A data frame or a path, which is read as `analyze` reads it. If the study cannot get the
        same covariates from that file, they are saved beside it as NAME-population.csv.
    treatment, outcome
        Column names. The outcome may be continuous, binary or, with a `status`, a censored time.
    effect
        The true average effect. With more than two arms it is that of every arm against the first,
        or a list with one for each. By default it is the fitted one, rounded.
    scale
        For a binary outcome, whether the effect is a risk "difference", a "ratio" or an
        "odds_ratio". All are marginal.
    output
        The study file to write.
    n
        The rows of each simulated table; by default as many as yours has.
    replicates, seed
        Of the study.
    overwrite
        Whether to replace files that exist already.
    horizon
        For a censored outcome, the time by which the effect is that on the risk.
    **options
        Those of `select` that say how the table is read.

    Returns
    -------
    pathlib.Path
        The study file, which `check` and `run` take.

    Examples
    --------
    >>> import numpy as np
    >>> import covsel_dist
    >>> rng = np.random.default_rng(1)
    >>> age = rng.normal(50, 10, 300)
    >>> treated = rng.random(300) < 1 / (1 + np.exp((50 - age) / 10))
    >>> cohort = {"age": age, "drug": treated, "pressure": age + rng.normal(80, 5, 300)}
    >>> study = covsel_dist.plasmode(cohort, treatment="drug", outcome="pressure", effect=-5)
    >>> study.name, "effect = -5.0" in study.read_text()
    ('plasmode.toml', True)
    """
    settings = PlasmodeSettings(effect, scale, output, n, replicates, seed, overwrite, horizon)
    return write_plasmode(data, treatment, outcome, options, settings, _warn)


def write_plasmode(
    data: Any,
    treatment: str,
    outcome: str,
    options: Mapping[str, Any],
    settings: PlasmodeSettings,
    warn: Callable[[str], None],
    note: Callable[[str], None] = lambda text: None,
) -> Path:
    """Fit the models and write the study, for both `plasmode` and its command."""
    study, given = local_path(settings.output), checked(options)
    refuse_sampling(given)
    _check_sizes(settings)
    _check_output(study, data, settings.overwrite)
    try:
        table = prepare(data, treatment, outcome, given)
    except CovselError as error:
        raise CovselError(without_advice(str(error))) from None
    effects, scale = checked_effects(settings.effect, settings.scale, table)
    horizons, _ = checked_horizons(settings.horizon, "risk", scale.name)
    if horizons[1:]:
        raise CovselError(f"The effect is set at one {spelt('horizon')}. Add others in the study.")
    horizons, said = horizons_for(table, horizons, "risk")
    for text in table.notes:
        note(text)
    for text in (*table.warnings, *said):
        warn(without_advice(text))
    cohort = study_population(data, table, given, study)
    files = {study.with_name(cohort.keys["file"]): cohort.copy} if cohort.copy else {}
    for path in files:
        _check_output(path, data, settings.overwrite)
    names = DefinitionNames(cohort.population.covariates.names)
    terms = CandidateTerms(cohort.population, names)
    mechanism = fit_mechanism(table, cohort, terms, effects, scale, settings.seed, *horizons)
    sizes = {
        "seed": settings.seed,
        "replicates": settings.replicates,
        "n": settings.n or len(table.rows),
    }
    text = study_text(table, cohort, terms, mechanism, names, {k: int(v) for k, v in sizes.items()})
    _check_study_loads(study, text, cohort)
    for path, content in (files | {study: text.encode()}).items():
        with replacing(path) as stream:
            stream.write(content)
    _summarise_models(table, mechanism, warn, note)
    for path in files:
        note(f"The study draws its rows from {path}, a copy of your covariates.")
    return study


def _check_sizes(settings: PlasmodeSettings) -> None:
    n = 10 if settings.n is None else settings.n
    for keyword, value, least in (
        ("n", n, 10),
        ("replicates", settings.replicates, 1),
        ("seed", settings.seed, 0),
    ):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise CovselError(
                f"{spelt(keyword)} must be a whole number of at least {least}, not {value!r:.60}."
            )


def _check_output(path: Path, data: Any, overwrite: bool) -> None:
    """Refuse a path that cannot or must not be written, before any work is done."""
    if path.is_dir() or not path.parent.is_dir():
        why = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise CovselError(f"Cannot write {path}: {why}.")
    source = Path(data).expanduser() if isinstance(data, str | os.PathLike) else None
    if source and source.exists() and path.exists() and path.samefile(source):
        raise CovselError(f"Cannot write {path}: it is the data. Give another {spelt('output')}.")
    if os.path.lexists(path) and not overwrite:
        raise CovselError(
            f"{path} exists already, and was left as it is. Give another {spelt('output')}, or "
            f"{option('overwrite', True)} to replace it."
        )


def _check_study_loads(study: Path, text: str, cohort: StudyPopulation) -> None:
    """Load the study's text, so that one that cannot be run is never written."""
    with tempfile.TemporaryDirectory() as scratch:
        if cohort.copy:
            Path(scratch, cohort.keys["file"]).write_bytes(cohort.copy)
        load_study(StudyFile(study.name, text, Path(scratch) if cohort.copy else study.parent))


def _summarise_models(
    table: Table, mechanism: Mechanism, warn: Callable[[str], None], note: Callable[[str], None]
) -> None:
    """Tell the user what the fitted models hold, and warn if nothing confounds."""
    offered = counted(len(table.covariates.names), "covariate")
    models = {"treatment": mechanism.treatment, "outcome": [mechanism.outcome]}
    if mechanism.times and mechanism.times.censoring:
        models["censoring"] = [mechanism.times.censoring.hazard]
    for role, fitted in models.items():
        chosen = {term for model in fitted for term in model.terms}
        used = len({name for term in chosen for name in term.covariates})
        curves = sum(len(term.parents) == 1 for term in chosen)
        products = sum(len(term.parents) == 2 for term in chosen)
        note(
            f"The {role}'s model has {used} of the {offered}, "
            f"with {counted(curves, 'curve')} and {counted(products, 'product')}."
        )
    if len(table.rows) > MOST_FITTED:
        note(f"The models were fitted to {MOST_FITTED:,} random rows.")
    measure = "effect" if table.event is None and not mechanism.times else risk_measure(mechanism)
    note(f"The true {measure} is {listing(f'{effect:g}' for effect in mechanism.effects)}.")
    if not any(model.covariates & mechanism.outcome.covariates for model in mechanism.treatment):
        warn("No covariate is in both fitted models, so the study has little or no confounding.")
