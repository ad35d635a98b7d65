"""The form on which folds and starts are drawn."""

import zlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata
from support.questions import make_step, rewritten

from covsel_dist import Covariates, CovselError
from covsel_dist.core.step import response_columns
from covsel_dist.numerics.canonical import canonical


def content(step):
    responses, _ = response_columns(step)
    form = canonical(step.covariates, *responses)
    return form.checksum, form.covariates.names, form.covariates.values.tolist()


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), rows=st.integers(25, 60), binary=st.booleans())
def test_rare_and_absent_levels_leave_no_trace_of_their_codes(seed, rows, binary):
    rng = np.random.default_rng(seed)
    columns = {f"x{k}": rng.geometric(p, rows) for k, p in enumerate([0.7, 0.5, 0.3, 0.2, 0.1])}
    step = make_step(columns, np.arange(rows) % 2 if binary else rng.normal(size=rows))
    assert content(rewritten(step, seed)) == content(step)


def plain_form(covariates, response):
    """The names, values, rows and checksum, where no two levels are alike."""
    ranks = rankdata(response, "dense") - 1
    if ranks.max() == 1 and ranks.mean() > 0.5:
        ranks = 1 - ranks
    score, columns = 2 * rankdata(ranks) - len(ranks) - 1, []
    for name, kind, values in zip(
        covariates.names, covariates.kinds, covariates.values.T, strict=True
    ):
        if kind == "unordered":
            tally = {v: (score[values == v].sum(), (values == v).sum()) for v in set(values)}
            assume(len(set(tally.values())) == len(tally))
            levels = sorted(tally, key=lambda v: (-tally[v][1], tally[v][0]))
            key = 0, [tally[v] for v in levels]
            values = codes = np.array([levels.index(v) for v in values])
        else:
            key = 1 + (kind == "continuous"), (2 * rankdata(values) - len(values) - 1) @ score
            codes = values if kind == "ordered" else rankdata(values, "dense") - 1
        columns.append((key, name, values, codes))
    _, names, values, codes = zip(*sorted(columns, key=lambda one: one[:2]), strict=True)
    table = np.column_stack([*codes, ranks])
    rows = sorted(range(len(table)), key=lambda i: table[i].tolist())
    checksum = zlib.crc32(table[rows].astype(">u4").tobytes())
    return names, np.column_stack(values)[rows].tolist(), rows, checksum


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), rows=st.integers(2, 150), count=st.integers(1, 12))
def test_the_form_is_that_of_plain_ranks_and_sorts(seed, rows, count):
    rng = np.random.default_rng(seed)
    columns = {
        f"x{k}": rng.integers(0, levels, rows) if levels else rng.normal(size=rows).round(k % 4)
        for k, levels in enumerate(rng.choice([0, 0, 2, 2, 3, 6], count))
    }
    response = rng.random(rows) < 0.6 if seed % 2 else rng.normal(size=rows).round(1)
    step = make_step(columns, response, ordered=["x0", "x5"])
    form = canonical(step.covariates, step.response)
    found = form.covariates.names, form.covariates.values.tolist(), form.rows.tolist()
    assert (*found, form.checksum) == plain_form(step.covariates, step.response)


@pytest.mark.parametrize("kind", ["ordered", "unordered"])
@pytest.mark.parametrize("code", [-1, 3, 1e12, np.nan])
def test_a_code_that_is_no_level_is_refused(kind, code):
    table = Covariates(np.array([[0], [2], [code]], dtype=float), ("g",), (kind,), (3,))
    with pytest.raises(CovselError, match="must run from 0"):
        canonical(table, np.arange(3.0))
