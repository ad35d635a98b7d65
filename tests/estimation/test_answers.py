"""What an estimator may return, and what only looks like an answer."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from support.samples import confounded, sample_of

from covsel_dist import CovselError, Estimate
from covsel_dist.core.means import ArmMeans
from covsel_dist.estimation.answers import estimate_effect, estimate_with_means

SAMPLE = confounded(0, n=20)
WHOLE = {"estimate": 2, "se": 0.5, "lower": 1, "upper": 4, "trees": 200}
EXPECTED = Estimate(2.0, 0.5, lower=1.0, upper=4.0, extra={"trees": 200.0})


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (np.array(2.0), Estimate(2.0)),
        (np.array([2.0]), Estimate(2.0)),
        ((2, None), Estimate(2.0)),
        (np.array([2.0, 0.5]), Estimate(2.0, 0.5)),
        ((np.array([2.0]), np.array(0.5)), Estimate(2.0, 0.5)),
        (namedtuple("Fit", "estimate stderr")(2, 0.5), Estimate(2.0, 0.5)),
        (WHOLE, EXPECTED),
        (pd.Series(WHOLE), EXPECTED),
        (
            Estimate(np.array(2), 0.5, lower=1, upper=4, extra={"trees": np.int8(100) * 2.0}),
            EXPECTED,
        ),
    ],
)
def test_forms_that_are_accepted(answer, expected):
    assert estimate_effect(lambda sample: answer, SAMPLE) == expected


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("2", "must return a number"),
        (None, "must return a number"),
        (np.arange(3.0), "must return a number"),
        (np.ones((2, 2)), "must return a number"),
        (pd.Series({"2.5%": 1.0, "97.5%": 3.0}), "must return a number"),
        ({"effect": 2}, "key 'estimate'"),
        (np.array([np.nan, 1]), "estimate is nan"),
        ((2, -1), "standard error is -1"),
        (Estimate(2, lower=1), "needs both limits"),
        (Estimate(2, lower=3, upper=1), "lower one first"),
        (Estimate(2, extra={"model": "forest"}), "'model' is 'forest'"),
        (Estimate(2, extra={f"x{k}": k for k in range(101)}), "limit is 100"),
    ],
)
def test_forms_that_are_refused(answer, message):
    with pytest.raises(CovselError, match=message):
        estimate_effect(lambda sample: answer, SAMPLE)


def test_a_negative_ratio_counts_in_a_study_but_is_not_reported():
    sample = confounded(0, n=20, scale="ratio")
    assert estimate_effect(lambda sample: -0.2, sample).estimate == -0.2
    with pytest.raises(CovselError, match="not its logarithm"):
        estimate_with_means(lambda sample: -0.2, sample)


@pytest.mark.parametrize(
    ("scale", "formula"),
    [("ratio", lambda a, b: a / b), ("odds_ratio", lambda a, b: a * (1 - b) / (b * (1 - a)))],
)
def test_so_does_a_ratio_of_an_augmented_mean_below_zero(scale, formula):
    sample = sample_of([1, 2, 3, 4], [1, 1, 0, 0], [0, 1, 0, 1], scale=scale)
    influence = np.array([[0.03, -0.03, 0, 0], [0, 0, 0.05, -0.05]])
    means = ArmMeans((-0.02, 0.2), influence)
    found = estimate_effect(lambda sample: means, sample)
    slopes = [formula(-0.02 + 1e-9j, 0.2).imag / 1e-9, formula(-0.02, 0.2 + 1e-9j).imag / 1e-9]
    assert found.estimate == pytest.approx(formula(-0.02, 0.2))
    assert found.se == pytest.approx(np.linalg.norm(slopes @ influence))
    with pytest.raises(CovselError, match="needs both"):
        estimate_with_means(lambda sample: means, sample)
