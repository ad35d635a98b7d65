"""Algorithms A and B of de Luna, Waernbaum and Richardson (2011), over any selector."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.methods import selector_record
from covsel_dist.core.rows import Array, Covariates, Rows, take_columns, take_rows, varies
from covsel_dist.core.sample import Sample, rows_of
from covsel_dist.core.step import Selection, Selector, Step
from covsel_dist.numerics.sampling import arms_meet, confined
from covsel_dist.numerics.threads import thread_map

SOURCE = (
    "de Luna X, Waernbaum I, Richardson TS (2011). Covariate selection for the nonparametric "
    "estimation of an average treatment effect. Biometrika 98, 861–875."
)
ADJUSTMENT_SETS = ("X", "X_T", "Q", "X_Y", "Z")
UNION = "X_TY"  # of X_T and X_Y; a study or an analysis has it only on request
ONE_SET = "S"  # that of a selector that sees treatment and outcome together
EVERY_ADJUSTMENT_SET = (*ADJUSTMENT_SETS, UNION, ONE_SET)
MEANINGS = {
    "X": "all covariates",
    "X_T": "predict the treatment",
    "Q": "of X_T, predict the outcome",
    "X_Y": "predict the outcome",
    "Z": "of X_Y, predict the treatment",
    UNION: "predict the treatment or the outcome",
    ONE_SET: "the selector's one set",
}
_UNIONS = {"Q": "Q", "X_Y": "X", "Z": "Z"}
_Question = tuple[str, tuple[str, ...], int | None]  # a label, candidates, and an outcome's arm


@dataclass(frozen=True)
class SelectedSet:
    candidates: tuple[str, ...]
    kept: tuple[str, ...]
    evidence: Mapping[str, Any]


def step_labels(arms: int) -> list[str]:
    return ["X_T", *(f"{stem}_{t}" for stem in "QXZ" for t in range(arms))]


def set_labels(arms: int) -> list[str]:
    return ["X", *step_labels(arms), *_UNIONS]


def adjustment_sets(one_set: bool, union: bool = False) -> tuple[str, ...]:
    """The selected sets on which a method's effects are estimated."""
    return (ONE_SET,) if one_set else (*ADJUSTMENT_SETS[1:], *[UNION] * union)


def with_unions(
    sets: Mapping[str, Collection[str]], names: tuple[str, ...], arms: int, union: bool = False
) -> dict[str, tuple[str, ...]]:
    """The given sets, the full set X, and the unions over arms whose parts are all there.

    With `union`, X_TY too.
    """
    members = {"X": set(names)} | {label: set(kept) for label, kept in sets.items()}
    for label, stem in _UNIONS.items():
        parts = [f"{stem}_{t}" for t in range(arms)]
        if all(part in members for part in parts):
            members[label] = set().union(*(members[part] for part in parts))
    if union and {"X_T", "X_Y"} <= members.keys():
        members[UNION] = members["X_T"] | members["X_Y"]
    return {label: tuple(n for n in names if n in kept) for label, kept in members.items()}


def select_sets(
    whole: Rows,
    selector: Selector,
    *,
    arms: int = 2,
    forced: Collection[str] = (),
    seed: tuple[int, ...] = (0,),
    wanted: str | None = None,
    known: Mapping[str, SelectedSet] | None = None,
) -> dict[str, SelectedSet]:
    """Run both algorithms, or only the steps that the adjustment set `wanted` rests on.

    A: X_T for the treatment, then Q_t within it for the outcome in arm t.
    B: X_t for the outcome in arm t, then Z_t within it for the treatment.
    Steps in `known` are not asked again. A selector of one set is asked once, for S. A row
    whose outcome is NaN counts only in the steps for the treatment. A continuous treatment has
    one arm, of all rows, and the steps for its outcome hold the dose fixed.

    Under censoring a row's outcome is seen only if it both gets the treatment and stays under
    follow-up, so the steps for the treatment also keep what predicts censoring: X_T in any arm,
    and Z_t in its own. A set that holds all that predicts the outcome needs nothing more.
    """
    covariates, treatment, cluster = whole.covariates, whole.treatment, whole.cluster
    record = selector_record(selector)
    if record.one_set:
        held = tuple(name for name in covariates.names if name in forced)
        sample = Sample(**whole.by_role(), forced=held, _seed=seed)
        return dict(known or {ONE_SET: _one_set(sample, selector)})

    def ask(question: _Question, of_censoring: bool = False) -> SelectedSet:
        label, candidates, arm = question
        rows = None if arm is None else observed[arm]
        response = (treatment if rows is None else whole.outcome[rows]).astype(float)
        role: Any = "treatment" if arm is None else "censoring" if of_censoring else "outcome"
        status = None if whole.status is None or rows is None else whole.status[rows] ^ of_censoring
        table = covariates.take(candidates, rows)
        # What does not vary can neither explain nor be explained.
        usable = (
            varies(table.values) & varies(response) & (status is None or status.any())
        ).tolist()
        if not all(usable):
            table = table.take(compress(candidates, usable))
        answer = Selection(())
        if table.names:
            held = tuple(name for name in table.names if name in forced)
            offered = candidates
            if arms == 1 and rows is not None:
                table = _with_dose(table, treatment[rows])
                held, offered = (*held, "T"), (*candidates, "T")
            step = Step(
                covariates=table,
                response=response,
                role=role,
                name=label,
                forced=held,
                weights=take_rows(whole.weights, rows),
                cluster=None if of_clusters & set(candidates) else take_rows(cluster, rows),
                columns=take_columns(whole.columns, rows),
                status=status,
                _seed=seed,
            )
            answer = _checked(selector(step), offered)
        kept = {*answer.kept, *forced}
        return SelectedSet(candidates, tuple(n for n in candidates if n in kept), answer.evidence)

    def with_censoring(label: str, found: SelectedSet) -> SelectedSet:
        levels = range(arms) if label == "X_T" else [int(label.removeprefix("Z_"))]
        answers = [ask((label, found.candidates, t), of_censoring=True) for t in levels]
        needed = {name for answer in answers for name in answer.kept}.difference(forced)
        evidence = {
            "predict_censoring": [name for name in found.candidates if name in needed],
            "censoring": {str(t): dict(x.evidence) for t, x in zip(levels, answers, strict=True)},
        }
        kept = tuple(name for name in found.candidates if name in needed or name in found.kept)
        # A step that was not asked has no evidence, and a selector's record counts on that.
        return SelectedSet(
            found.candidates, kept, found.evidence and {**found.evidence, **evidence}
        )

    def ask_all(questions: list[_Question]) -> None:
        # The same question has the same answer: Z_0 serves as Z_1 when X_0 equals X_1.
        questions = [question for question in questions if question[0] not in sets]
        first: dict[Any, Any] = {}
        for question in questions:
            first.setdefault(question if by_label else question[1:], question)
        answers = dict(zip(first, thread_map(ask, first.values()), strict=True))
        sets.update({q[0]: answers[q if by_label else q[1:]] for q in questions})
        for label, _, arm in questions if whole.status is not None else ():
            if arm is None:
                sets[label] = with_censoring(label, sets[label])

    # A selector that discounts what a cluster's rows share would discount these away, though they
    # are what the rows share, and can be adjusted for.
    of_clusters: set[str] = set()
    if cluster is not None and "cluster" in record.honours and arms_meet(cluster, treatment):
        of_clusters.update(confined(covariates, cluster))
    by_label, has_outcome = not record.deterministic, ~np.isnan(whole.outcome)
    observed = [
        (((treatment == arm) | (arms == 1)) & has_outcome).nonzero()[0] for arm in range(arms)
    ]
    run_a, run_b = wanted in (None, "X_T", "Q", UNION), wanted in (None, "X_Y", "Z", UNION)
    sets = dict(known or {})
    questions: list[_Question] = []
    if run_b:
        questions += [(f"X_{t}", covariates.names, t) for t in range(arms)]
    if run_a:
        questions += [("X_T", covariates.names, None)]
    ask_all(questions)
    questions = []
    if wanted in (None, "Q"):
        questions += [(f"Q_{t}", sets["X_T"].kept, t) for t in range(arms)]
    if wanted in (None, "Z"):
        questions += [(f"Z_{t}", sets[f"X_{t}"].kept, None) for t in range(arms)]
    ask_all(questions)
    return {label: sets[label] for label in step_labels(arms) if label in sets}


def _with_dose(table: Covariates, dose: Array) -> Covariates:
    values = np.column_stack([table.values, dose])
    return Covariates(values, (*table.names, "T"), (*table.kinds, "continuous"), (*table.levels, 0))


def _one_set(sample: Sample, selector: Callable[..., Any]) -> SelectedSet:
    names = sample.covariates.names
    answer = _checked(selector(rows_of(sample, np.flatnonzero(~np.isnan(sample.outcome)))), names)
    kept = {*answer.kept, *sample.forced}
    return SelectedSet(names, tuple(name for name in names if name in kept), answer.evidence)


class Reselector:
    """Selects again on some rows of one table, for estimators that do so inside their folds.

    Steps are remembered by their rows, so X_Y and Z share Algorithm B's first step.
    """

    def __init__(self, whole: Rows, selector: Selector, *, arms: int = 2, **options: Any) -> None:
        """The `options` are those of `select_sets`."""
        self._whole, self._arms = whole, arms
        self._select = partial(select_sets, selector=selector, arms=arms, **options)
        self._known: dict[bytes, dict[str, SelectedSet]] = {}

    def __call__(self, label: str, rows: Array) -> Covariates:
        """The adjustment set `label` as these rows select it, with its values on all rows."""
        covariates, rows = self._whole.covariates, np.arange(len(self._whole.treatment))[rows]
        key, part = hashlib.sha256(rows.tobytes()).digest(), Rows(**self._whole.by_role(rows))
        sets = self._known[key] = self._select(whole=part, wanted=label, known=self._known.get(key))
        kept = {name: selected.kept for name, selected in sets.items()}
        return covariates.take(with_unions(kept, covariates.names, self._arms, union=True)[label])


def _checked(answer: object, candidates: tuple[str, ...]) -> Selection:
    if not isinstance(answer, Selection):
        if isinstance(answer, str) or not isinstance(answer, Iterable):
            raise CovselError(f"A selector must return a list of names, not {answer!r:.80}.")
        answer = Selection(tuple(answer))
    known = set(candidates)
    for name in answer.kept:
        if not isinstance(name, str) or name not in known:
            raise CovselError(
                f"The selector returned {name!r:.80}, which is not the name of a candidate. "
                + suggest(str(name), candidates)
            )
    return answer
