"""The selector interface: a function from a `Step` to a `Selection`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from covsel_dist.core.rows import Array, Covariates


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """One question to a selector: which of these covariates does this response depend on?

    Attributes
    ----------
    covariates : Covariates
        The candidates. There is at least one, and each varies.
    response : float array
        The outcome within one arm, or the treatment level of every row. It varies.
        With a continuous treatment all rows have the outcome, and the dose is then a forced
        covariate called T.
    role : "treatment", "outcome" or "censoring"
        What the response is. The last is the time at which follow-up ends, within one arm.
    name : str
        The set being selected, such as "X_T" or "Q_0".
    forced : tuple of str
        Candidates that stay whatever the selector answers. It should condition on them.
    weights : float array or None
        The rows' survey weights, if there are any.
    cluster : int array or None
        The cluster of each row, if rows are not independent.
    columns : dict of float arrays
        The study's [columns] by name, in these rows.
    status : bool array or None
        If the response is a censored time: true where it was seen, and false where the row was
        followed only up to it. In a step for the censoring, that is where the event came first.
    rng : numpy.random.Generator
        The stream for any random choice, so that a study repeats exactly.

    Examples
    --------
    >>> import numpy as np
    >>> from covsel_dist import Covariates, Step
    >>> def correlated(step, least=0.5):
    ...     sizes = step.covariates.to_frame().apply(lambda x: np.corrcoef(x, step.response)[0, 1])
    ...     return list(sizes.index[sizes.abs() > least])
    >>> values = np.array([[1.0, 1], [2, 0], [3, 0], [4, 1]])
    >>> table = Covariates(values, ("age", "sex"), ("continuous", "unordered"), (0, 2))
    >>> correlated(Step(covariates=table, response=np.array([2.0, 4, 6, 8])))
    ['age']
    """

    covariates: Covariates
    response: Array
    role: Literal["treatment", "outcome", "censoring"] = "outcome"
    name: str = ""
    forced: tuple[str, ...] = ()
    weights: Array | None = None
    cluster: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    status: Array | None = None
    _seed: tuple[int, ...] = (0,)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *self.name.encode()])


@dataclass(frozen=True)
class Selection:
    """A selector's answer, when it has evidence to give beside the names.

    Parameters
    ----------
    kept : tuple of str
        The covariates that it keeps.
    evidence : dict, optional
        Any JSON-like values. `select` and `analyze` report them with the set.

    Examples
    --------
    >>> from covsel_dist import Selection
    >>> Selection(("age",), {"p_values": {"age": 0.001, "sex": 0.4}}).kept
    ('age',)
    """

    kept: tuple[str, ...]
    evidence: Mapping[str, Any] = field(default_factory=dict)


Selector = Callable[[Step], Selection | Iterable[str]]


def response_columns(step: Step) -> tuple[Array, bool]:
    """The response as rows of numbers to model, and whether those are 0/1 indicators.

    A two-valued response gives the indicator of its rarer value, and a treatment with more levels
    gives one indicator per level, the commonest first. The covariates decide between classes of
    equal size, so that their codes never do.
    """
    response = step.response
    if step.role == "outcome" and len(set(response[:3].tolist())) == 3:
        return response[None].astype(float), False
    classes = [response == response[at] for at in (response.argmin(), response.argmax())]
    if sum(map(np.count_nonzero, classes)) < len(response):
        if step.role == "outcome":
            return response[None].astype(float), False
        classes = [response == level for level in np.unique(response)]
    sizes = [int(np.count_nonzero(members)) for members in classes]
    tied = len(set(sizes)) < len(sizes)
    keys = [_fingerprint(step, members) if tied else [] for members in classes]
    order = sorted(range(len(sizes)), key=lambda c: (-sizes[c], keys[c]))
    return np.array([classes[c] for c in order[len(order) == 2 :]], dtype=float), True


def _fingerprint(step: Step, members: Array) -> list[tuple[int, int]]:
    """What the covariates look like in one class, in ranks and counts."""
    marks = []
    for column, kind in zip(step.covariates.values.T, step.covariates.kinds, strict=True):
        _, code, count = np.unique(column, return_inverse=True, return_counts=True)
        mark = (count if kind == "unordered" else count.cumsum())[code[members]]
        within = np.bincount(code[members])
        marks.append((int(mark.sum()), int(within @ within)))
    return sorted(marks)
