"""The selector `mmpc`: keep the covariates that no subset of the others makes irrelevant."""

import math
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.errors import CovselError
from covsel_dist.core.records import Count, Evidence, Level, SelectorRecord, Settings, Statistic
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.step import Selection, Step
from covsel_dist.numerics.jit import jit

MOST_OPERATIONS = 1e10  # rows times tests, in one round of the search

_TIE = 1e-7  # log p-values closer than this, relative to their size, are equal


def _nearby_levels(alpha: float) -> tuple[float, float]:
    """A stricter and a looser level."""
    return alpha / 2, min(2 * alpha, (1 + alpha) / 2)


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    alpha = settings["alpha"]
    return {
        name: Statistic(p, alpha, *_nearby_levels(alpha))
        for name, p in evidence["p_values"].items()
    }


@SelectorRecord(
    title="max-min parents and children",
    statistic="greatest p-value among its tests; kept at the threshold or under",
    figures=_figures,
    thresholds=lambda settings, steps: {
        side: {"alpha": alpha}
        for side, alpha in zip(
            ("stricter", "looser"), _nearby_levels(settings["alpha"]), strict=True
        )
    },
)
def mmpc(
    step: Step,
    *,
    alpha: Level = 0.05,
    bins: Annotated[int, Ge(2), Le(100)] = 3,
    most_given: Count | None = None,
) -> Selection:
    """Select by max-min parents and children (Tsamardinos, Brown and Aliferis, 2006).

    As in Häggström (2018), continuous variables are cut at their quantiles, and independence is
    judged by the G² test. The candidate whose weakest association with the response, given any
    subset of the members, is strongest becomes a member, until every other has been found
    independent. Then each member is tested given the subsets of the other members.

    Parameters
    ----------
    alpha
        The level of each test.
    bins
        The number of groups into which a continuous covariate or outcome is cut.
    most_given
        The most covariates that one test conditions on. By default there is no limit.
    """
    covariates, names, n = step.covariates, step.covariates.names, len(step.response)
    levels = np.array([*covariates.levels, 0])
    if step.role == "treatment":
        levels[-1] = step.response.max() + 1
    values = np.empty((len(levels), n))
    values[:-1], values[-1] = covariates.values.T, step.response
    ordered = values[levels == 0]
    ordered.sort()
    codes = _discretise(values, ordered, levels, bins)
    priority = sorted(range(len(names)), key=names.__getitem__)
    if step.forced:
        priority.sort(key=lambda k: names[k] not in step.forced)
    most = len(names) if most_given is None else most_given
    most_tests = int(MOST_OPERATIONS / n)
    weakest, finished = _search(
        codes, levels, np.array(priority), len(step.forced), alpha, most, most_tests
    )
    if not finished:
        raise CovselError(
            f"With {n:,} rows, the selector 'mmpc' makes at most {most_tests:,} "
            f"tests in a round, and {step.name or 'this step'} needs more. Give its setting "
            "'most_given' a small value, such as 2, or use the method 'wide'."
        )
    logs, bound = dict(zip(names, weakest.tolist(), strict=True)), math.log(alpha)
    kept = tuple(name for name in names if logs[name] <= bound or name in step.forced)
    p_values = {name: math.exp(log) for name, log in logs.items()}
    return Selection(kept, {"p_values": p_values, "alpha": alpha})


@jit(allocates=True)
def _discretise(values: Array, ordered: Array, levels: Array, bins: int) -> Array:
    """Codes from 0 with none unused, and their numbers in `levels`.

    `ordered` holds the sorted values of the continuous variables, which are those with 0 levels.
    """
    n = values.shape[1]
    codes = np.zeros(values.shape, np.uint32)
    continuous = 0
    for k in range(len(values)):
        column, code = values[k], codes[k]
        if levels[k]:
            for i in range(n):
                code[i] = np.int32(column[i])
        else:
            rising = ordered[continuous]
            continuous, levels[k] = continuous + 1, bins
            for group in range(1, bins):
                cut = rising[(n - 1) * group // bins]
                # A value that fills a whole group starts one, so that ties hide no variation.
                if cut == rising[(n - 1) * (group + 1) // bins]:
                    cut = np.nextafter(cut, -np.inf)
                for i in range(n):
                    code[i] += column[i] > cut
        renamed, present = np.zeros(levels[k], np.uint32), 0
        for i in range(n):
            present += renamed[code[i]] == 0
            renamed[code[i]] = 1
            if present == levels[k]:
                break
        if present < levels[k]:
            present = 0
            for level in range(levels[k]):
                renamed[level], present = present, present + renamed[level]
            for i in range(n):
                code[i] = renamed[code[i]]
            levels[k] = present
    return codes


@jit(allocates=True)
def _search(
    codes: Array,
    levels: Array,
    priority: Array,
    forced: int,
    alpha: float,
    most_given: int,
    most_tests: int,
) -> tuple[Array, bool]:
    """The greatest log p-value that each candidate met, and whether the search was finished.

    The last row of `codes` is the response. Candidates are kept if that p-value is at most `alpha`.
    `priority` lists them in the order that settles ties, and starts with the `forced` ones. The
    search is given up before a round that could need more than `most_tests`.
    """
    p, n = len(priority), codes.shape[1]
    bound, weakest = math.log(alpha), np.full(p, -np.inf)
    n_log_n = np.zeros(n + 1)
    for count in range(2, n + 1):
        n_log_n[count] = count * math.log(count)
    # Members are listed from the newest, at `members[first]`, to the oldest.
    members, first = np.empty(p, np.int64), p
    waiting = priority.copy()
    left = p
    while left:
        given = members[first:]
        if _count_subsets(len(given) - 1, most_given - 1) * left > most_tests:
            return weakest, False
        _test_subsets(
            codes,
            levels,
            waiting[:left],
            given,
            min(1, len(given)),
            most_given,
            bound,
            weakest,
            n_log_n,
        )
        best, left_before, left = -1, left, 0
        for at in range(left_before):
            k = waiting[at]
            if weakest[k] <= bound:
                if best < 0 or weakest[k] < weakest[waiting[best]] * (1 + _TIE) - _TIE:
                    best = left
                waiting[left] = k
                left += 1
        if left:
            first, left = first - 1, left - 1
            members[first] = waiting[best]
            for at in range(best, left):
                waiting[at] = waiting[at + 1]
    if _count_subsets(p - first - 1, most_given) * (p - first) > most_tests:
        return weakest, False
    for at in range(p - 1, first, -1):
        held = False
        for k in range(forced):
            held |= priority[k] == members[at]
        if held:
            continue
        others = 0
        for other in range(first, p):
            if other != at and weakest[members[other]] <= bound:
                waiting[others] = members[other]
                others += 1
        # Subsets of the older members alone were tried before this one entered.
        _test_subsets(
            codes,
            levels,
            members[at : at + 1],
            waiting[:others],
            at - first,
            most_given,
            bound,
            weakest,
            n_log_n,
        )
    return weakest, True


@jit
def _count_subsets(members: int, most_given: int) -> float:
    subsets = of_size = 1.0
    for size in range(min(members, most_given)):
        of_size *= (members - size) / (size + 1)
        subsets += of_size
    return subsets


@jit(allocates=True)
def _test_subsets(
    codes: Array,
    levels: Array,
    candidates: Array,
    given: Array,
    new: int,
    most_given: int,
    bound: float,
    weakest: Array,
    n_log_n: Array,
) -> None:
    """Test candidates given each subset that has one of the first `new` members of `given`.

    With nothing in `given`, test them given nothing. A candidate's tests end with the first whose
    log p-value is over the bound.
    """
    n, classes = codes.shape[1], levels[-1]
    deepest = min(len(given), most_given)
    # For the subset path[:depth], each row's stratum and response as one number.
    cells = np.empty((deepest + 1, n), np.uint32)
    path, strata = np.empty(deepest + 1, np.int64), np.empty(deepest + 1, np.int64)
    for i in range(n):
        cells[0, i] = codes[-1, i]
    strata[0], path[0], depth = 1, 0, 0
    counts = np.empty(256, np.uint32)
    alive = len(candidates)
    while alive:
        if len(given):
            while depth and (depth == deepest or path[depth] == len(given)):
                depth -= 1
            if not deepest or (not depth and path[0] == new):
                return
            k = given[path[depth]]
            stride, column = np.uint32(strata[depth] * classes), codes[k]
            for i in range(n):
                cells[depth + 1, i] = cells[depth, i] + stride * column[i]
            path[depth] += 1
            path[depth + 1], strata[depth + 1] = path[depth], strata[depth] * levels[k]
            depth += 1
        cell = cells[depth]
        for k in candidates:
            if weakest[k] > bound:
                continue
            df = (levels[k] - 1.0) * (classes - 1) * strata[depth]
            # G² is at most half of this, so the p-value is 1 and the table need not be made.
            if df > 4 * n * math.log(min(levels[k], classes)) + 200:
                weakest[k] = 0.0
            else:
                width, column = np.uint64(levels[k]), codes[k]
                size = strata[depth] * classes * levels[k]
                if size > len(counts):
                    counts = np.empty(2 * size, np.uint32)
                for at in range(size):
                    counts[at] = 0
                for i in range(n):
                    counts[cell[i] * width + column[i]] += 1
                statistic = _g_squared(counts, strata[depth], classes, levels[k], n_log_n)
                weakest[k] = max(weakest[k], log_p_value(statistic, int(df)))
            alive -= weakest[k] > bound
        if not len(given):
            return


@jit
def _g_squared(counts: Array, strata: int, rows: int, columns: int, n_log_n: Array) -> float:
    """G², summed over strata, of counts laid out by stratum, row and column."""
    half = 0.0
    for stratum in range(strata):
        start, size = stratum * rows * columns, 0
        for row in range(rows):
            margin = 0
            for cell in range(start + row * columns, start + (row + 1) * columns):
                margin += counts[cell]
                half += n_log_n[counts[cell]]
            half -= n_log_n[margin]
            size += margin
        for column in range(columns):
            margin = 0
            for row in range(rows):
                margin += counts[start + row * columns + column]
            half -= n_log_n[margin]
        half += n_log_n[size]
    return 2 * half


@jit
def log_p_value(statistic: float, df: int) -> float:
    """The log of the upper tail of the chi-squared distribution.

    Compiled code that calls SciPy cannot be cached, and SciPy's p-values underflow to 0 where the
    strongest candidates must still be ranked. For whole df the tail is a finite sum of Poisson
    terms, plus a normal tail if df is odd (Abramowitz and Stegun, 26.4.4 and 26.4.5).
    """
    if statistic < 1e-9:
        return 0.0
    x, shape = statistic / 2, df / 2
    # The terms are x^(a − 1) e^(−x) / Γ(a), for a = df/2, df/2 − 1, ...
    lead = (shape - 1) * math.log(x) - x - math.lgamma(shape)
    term, total = 1.0, 0.0
    if x < shape:  # the lower tail, from the terms above df/2, has the smaller ones
        while term > 1e-17 * total:
            term *= x / shape
            total, shape = total + term, shape + 1
        return math.log1p(-math.exp(lead) * total)
    while shape >= 1:
        total, shape = total + term, shape - 1
        term *= shape / x
    if df % 2:
        # The normal tail, as a multiple of the term for a = ½.
        if x < 600:
            total += term * math.erfc(math.sqrt(x)) * math.exp(x) * math.sqrt(math.pi * x)
        else:
            total += term * (1 - 0.5 / x + 0.75 / (x * x))
    return lead + math.log(total)
