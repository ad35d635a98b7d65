"""`replay`: one replicate again, in this process, where a debugger can reach it."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from covsel_dist.core.errors import CovselError, either, listing, option, suggest
from covsel_dist.design.document import by_label
from covsel_dist.design.grid import scenario_ids
from covsel_dist.design.study import Added, StudyLike, load_study
from covsel_dist.design.study_file import StudyFile
from covsel_dist.engine import registration
from covsel_dist.engine.comparison import StoreComparison
from covsel_dist.engine.job import Job, make_job
from covsel_dist.engine.repeating import LATER_NUMBERS, difference, labels_of, result
from covsel_dist.engine.replicate import Replicate
from covsel_dist.engine.stored_sets import read_set
from covsel_dist.engine.versions import is_known, versions
from covsel_dist.numerics.threads import use_threads
from covsel_dist.plugins.python.surroundings import Surroundings
from covsel_dist.render.files import replacing
from covsel_dist.render.formats import as_csv
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.audit import audit
from covsel_dist.store.block import Block, Cell, Score
from covsel_dist.store.location import locate
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.schema import DONE, NO_SELECTION
from covsel_dist.store.storage import Storage

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Replay:
    data: pd.DataFrame | None  # None if drawing them failed
    sets: dict[str, dict[str, tuple[str, ...]]]  # by method
    estimates: pd.DataFrame  # each beside the `stored` one
    errors: list[BaseException]
    warnings: list[str] = field(default_factory=list)  # that the methods gave
    disagreements: list[str] = field(default_factory=list)  # with the store
    scores: pd.DataFrame | None = None  # of the user's measures, each beside the `stored` one


def replay(
    store: str | PathLike[str],
    scenario: str,
    replicate: int,
    *,
    only: str | Iterable[str] = (),
    save_data: str | PathLike[str] | None = None,
    study: StudyLike | None = None,
    methods: Added = None,
    estimators: Added = None,
    measures: Added = None,
    generator: Callable[..., Any] | Mapping[str, Any] | None = None,
) -> Replay:
    """Compute one replicate again in this process, and compare it with the store.

    The traceback of each failure, each warning, and each result that differs from the stored one
    are printed on standard error. The store is not changed.

    Parameters
    ----------
    store
        The folder or the s3:// URL of a store.
    scenario
        The scenario's id.
    replicate
        Its number, from 0.
    only
        Labels of the methods to run; all by default.
    save_data
        A CSV file for the data, written before any method runs.
    study, methods, estimators, measures, generator
        The store holds the study's text, but no functions. Pass those that `run` was passed, or
        the study itself if its files have moved.

    Returns
    -------
    Replay
        It has the `data` as a data frame, the selected `sets` by method, the `estimates` with
        each `stored` one beside it, the exceptions as `errors`, and the lists `warnings` and
        `disagreements`. A study with measures of its own has their `scores` too.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 2, "n": 100,
    ...     "methods": ["oracle"], "estimators": ["unadjusted"],
    ...     "covariates": {"X1..X3": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X1))", "Y": "2*T + X1 + normal(0, 1)"},
    ... }
    >>> _ = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> again = covsel_dist.replay("small.zarr", "n=100", 1)
    >>> again.data.shape, again.sets["oracle"]["X_T"], again.disagreements
    ((100, 5), ('X1',), [])
    """
    manifest = read_manifest(storage := locate(store))
    if scenario not in manifest.scenarios:
        raise CovselError(
            f"{storage} has no scenario '{scenario}'. {suggest(scenario, manifest.scenarios)}"
        )
    if replicate not in range(count := manifest.scenarios[scenario].replicates):
        raise CovselError(f"{scenario} has the replicates 0 to {count - 1}, not {replicate}.")
    if manifest.part and (owner := manifest.part.having(scenario, replicate)) != manifest.part:
        raise CovselError(
            f"{storage} holds {manifest.part}. Replicate {replicate} of {scenario} is in {owner}."
        )
    added = {"methods": methods, "estimators": estimators, "generator": generator}
    added["measures"] = measures
    source = _stored_study(storage, manifest, scenario, generator) if study is None else study
    comparison = StoreComparison(
        load_study(source, [scenario], seed=manifest.seed, **added), manifest
    )
    _warn(_caveats(comparison, manifest, scenario))
    arrays = ResultArrays(storage, manifest)
    stored = arrays.read(scenario, arrays.start_of(replicate))[0]
    audit(stored, manifest)
    stored = stored.take(np.array([replicate]))

    loaded = comparison.study
    registration.enter(loaded, manifest, {scenario: replicate + 1})
    job = _narrowed(make_job(loaded, loaded.scenarios[scenario], manifest), only)
    block = Block.blank(scenario, stored.replicates, manifest.sizes)
    audit(block, manifest)
    observer = _Reporter(manifest)
    data = _compute(job, block, observer, save_data)
    warned, differing = list(_warnings(job, block)), list(_disagreements(job, block, stored))
    _warn(warned)
    if differing:
        _warn([_verdict(differing, bool(comparison.changes), job, manifest)])
    estimates = _estimates(job, block, stored)
    scores = _scores(job, block, stored) if job.scores else None
    return Replay(data, _sets(job, block), estimates, observer.errors, warned, differing, scores)


def _compute(
    job: Job, block: Block, observer: _Reporter, save_data: str | PathLike[str] | None
) -> pd.DataFrame | None:
    computation = Replicate(job, block, 0, observer)
    with use_threads(1), Surroundings(last=[job.folder]).in_force():
        if not computation.draw():
            return None
        data = computation.data.to_frame()
        if save_data is not None:
            with replacing(Path(save_data)) as stream:
                stream.write(as_csv(computation.data.to_frame(test=True)).encode())
        computation.analyse()
    return data


def _warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"Warning: {line}", file=sys.stderr)


class _Reporter:
    def __init__(self, manifest: Manifest) -> None:
        self._labels = manifest.labels
        self.errors: list[BaseException] = []

    def begin(self, cell: Cell | Score) -> bool:
        return True

    def failed(self, cell: Cell | Score, error: BaseException) -> None:
        print(f"Failed: {_named(self._labels, cell[1:]) or 'drawing the data'}", file=sys.stderr)
        traceback.print_exception(error)
        self.errors.append(error)


def _stored_study(
    store: Storage, manifest: Manifest, scenario: str, generator: object
) -> StudyFile:
    """The latest text that has the scenario, less the functions that it only names."""
    latest = {"name": manifest.study_name, "text": manifest.study, "folder": manifest.study_folder}
    for study in (latest, *reversed(manifest.earlier_studies)):
        file = StudyFile(study["name"], study["text"], store.referred_to(study["folder"]))
        content = file.content()
        if scenario not in scenario_ids(content):
            continue
        if "<" in str(content.get("generator")) and generator is None:
            raise CovselError(
                "The data came from a function passed to `run`. Pass it to `replay`"
                f"{either(' in Python', '')}, as generator=."
            )
        if any(str(t.get("use"))[0] == "<" for t in by_label(content.get("targets", {})).values()):
            raise CovselError(
                "A target was a function passed to `run`. Pass the study itself to `replay`"
                f"{either(' in Python', '')}, as study=."
            )
        for key in ("methods", "estimators", "measures"):
            tables = by_label(content.get(key, {}))
            content[key] = {k: t for k, t in tables.items() if str(t.get("use"))[0] != "<"}
        return replace(file, text=tomli_w.dumps(content))
    raise CovselError(
        f"No study that {store} holds has {scenario}. Give the study with {option('study')}."
    )


def _caveats(comparison: StoreComparison, manifest: Manifest, scenario: str) -> Iterator[str]:
    study = comparison.study
    for (kind, label), lines in comparison.changes.items():
        yield from (f"The {kind} {label} has changed since the run: {line}." for line in lines)
    record = manifest.scenarios[scenario]
    labels = {*record.selections, *record.effects} - {*study.methods, *study.estimators}
    for label in sorted(labels | (record.scores.keys() - study.measures.keys())):
        yield f"'{label}' is not in the study's text, and is left out. Pass it to replay in Python."


def _narrowed(job: Job, only: str | Iterable[str]) -> Job:
    labels = job.labels["method"]
    known = [NO_SELECTION, *(labels[m] for m in job.methods)]
    chosen = ([only] if isinstance(only, str) else list(only)) or known
    for label in chosen:
        if label not in known:
            raise CovselError(f"This scenario has no method '{label}'. {suggest(label, known)}")
    return replace(
        job,
        methods={m: method for m, method in job.methods.items() if labels[m] in chosen},
        estimates=[cell for cell in job.estimates if labels[cell[0]] in chosen],
        scores=[score for score in job.scores if labels[score[0]] in chosen],
    )


def _named(labels: Mapping[str, list[str]], positions: Iterable[int]) -> str:
    axes = zip(("method", "set", "estimator", "measure"), positions, strict=False)
    return ", ".join(f"{axis} {labels[axis][k]}" for axis, k in axes if k >= 0)


def _is_done(block: Block, status: str, where: tuple[int, ...]) -> bool:
    """The store's axes may lack a label that the study has now."""
    is_there = block.has(status) and all(np.less(where, block[status].shape[:-1]))
    return is_there and block[status][(*where, 0)] == DONE


def _has_result(block: Block, place: tuple[int, ...]) -> bool:
    """Of an estimate or a score."""
    if not place[3:]:
        return _is_done(block, "status", place)
    score = Score(0, *place)
    return _is_done(block, score.scoring.status, score.where[:-1])


def _warnings(job: Job, block: Block) -> Iterator[str]:
    for name in ("selection_warning", "warning"):
        for where in np.argwhere(block[name][..., 0] != "").tolist():
            for line in block[name][(*where, 0)].splitlines():
                yield f"{_named(job.labels, where)}: {line}"
    for score in (Score(0, *place) for place in job.scores):
        for line in block[score.scoring.warning][score.where].splitlines():
            yield f"{_named(job.labels, score[1:])}: {line}"


def _disagreements(job: Job, block: Block, stored: Block) -> Iterator[str]:
    """Only where both have a result: a failure may be a time limit, or have been mended."""
    for m in job.methods:
        if all(_is_done(b, "selection_status", (m,)) for b in (block, stored)):
            for s, old in enumerate(stored["selected"][m, ..., 0]):
                now, before = read_set(job, block["selected"][m, s, :, 0]), read_set(job, old)
                if now != before and (old >= 0).any():
                    yield (
                        f"{_named(job.labels, (m, s))}: it is {{{listing(now)}}}, and the store "
                        f"has {{{listing(before)}}}"
                    )
    for cell in (*job.estimates, *job.scores):
        if all(_has_result(b, cell) for b in (block, stored)):
            was, present = (result(job, b, (cell, int(b.replicates[0]))) for b in (stored, block))
            present = {k: x for k, x in present.items() if k in was or k not in LATER_NUMBERS}
            if line := difference(was, present) or difference(present, was):
                name = line.split()[0]
                new, old = (numbers.get(name, np.nan) for numbers in (present, was))
                where = _named(job.labels, cell)
                yield f"{where}: {name} is {new:.12g}, and the store has {old:.12g}"


def _verdict(differing: list[str], is_edited: bool, job: Job, manifest: Manifest) -> str:
    lines = differing[:8] + [f"and {len(differing) - 8:,} more"] * (len(differing) > 8)
    if is_edited:
        cause = "The study has changed since the run."
    elif not is_known(manifest.versions, versions()):
        cause = "The store was computed with other versions of covsel-dist or its libraries."
    elif not job.own_functions:
        cause = "The store may have been computed on another kind of processor."
    else:
        cause = "A function may depend on the clock, a file, or the state of a library."
        if os.environ.get("PYTHONHASHSEED") != "0":
            cause += " If it loops over a set of texts, sort them: their order varies by process."
    heading = "This replicate does not agree with the store."
    return "\n".join([heading, *(f"  {line}" for line in lines), cause])


def _sets(job: Job, block: Block) -> dict[str, dict[str, tuple[str, ...]]]:
    names = np.array(job.labels["covariate"], dtype=object)
    return {
        job.labels["method"][m]: {
            label: tuple(names[flags == 1])
            for label, flags in zip(job.labels["set"], block["selected"][m, ..., 0], strict=True)
            if label != "X" and (flags >= 0).any()
        }
        for m in job.methods
        if _is_done(block, "selection_status", (m,))
    }


def _estimates(job: Job, block: Block, stored: Block) -> pd.DataFrame:
    import pandas as pd

    columns, rows = ["estimate", "se", "error", "stored", "lower", "upper", "warning"], []
    for m, s, e in job.estimates:
        labels = job.labels["method"][m], job.labels["set"][s], job.labels["estimator"][e]
        before = stored["estimate"][m, s, e, 0] if _is_done(stored, "status", (m, s, e)) else np.nan
        rows.append(
            [*labels, *(before if x == "stored" else block[x][m, s, e, 0] for x in columns)]
        )
    table = pd.DataFrame(rows, columns=["method", "set", "estimator", *columns])
    if block.has("replicate_effect"):
        table["replicate_effect"] = [block["replicate_effect"][e, 0] for _, _, e in job.estimates]
    for name in filter(block.has, LATER_NUMBERS):
        table[name] = [block[name][(*cell, 0)] for cell in job.estimates]
    return table


def _scores(job: Job, block: Block, stored: Block) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for place in job.scores:
        score, (method, label, *estimator, measure) = Score(0, *place), labels_of(job, place)
        numbers = [
            b[score.scoring.score][score.where] if _has_result(b, place) else np.nan
            for b in (block, stored)
        ]
        error = block[score.scoring.error][score.where]
        rows.append([method, label, "".join(estimator), measure, *numbers, error])
    columns = ["method", "set", "estimator", "measure", "score", "stored", "error"]
    return pd.DataFrame(rows, columns=columns)
