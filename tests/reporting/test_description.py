"""The ADEMP description."""

import pytest
from markdown_it import MarkdownIt
from support.datasets import fail, made, words
from support.programs import typeset

from covsel_dist import CovselError
from covsel_dist.reporting.ademp import describe

ODD = "1. <b>5% a_b|*c* $x$ &\\"


def described():
    dataset = made(6, ["a-100", "b-100"], [ODD], ["e"]).sel(set=["X", "X_T", "Q"])
    design = {"n": "100", **{f"X{k}": "normal(0, 1)" for k in range(1, 6)}}
    dataset.attrs |= {"title": ODD, "aims": f"{ODD}\nand on.\n\nMore."}
    dataset.attrs["methods"] = {ODD: {"use": "lasso", "settings": {"folds": 5}}}
    dataset.attrs["scenarios"] = {
        "a-100": {
            "design": design | {"T": "bernoulli(0.3)"},
            "covariates": ["U", "V", "W"],
            "targets": {"X_T": ["U", "V"]},
            "shares": [0.7, 0.3],
            "poor_overlap": 0.12,
        },
        "b-100": {"design": design | {"T": "X1^2 < 1"}, "shares": [0.5, 0.2, 0.3]},
    }
    fail(dataset, "no", scenario="a-100", set="Q", replicate=0)
    return dataset


def test_each_heading_has_its_facts():
    html = MarkdownIt("commonmark").enable("table").render(describe(described(), level=0.9))
    assert "<p>1. &lt;b&gt;5% a_b|*c* $x$ &amp;\\ and on.</p>\n<p>More.</p>" in html
    _, _, data, estimands, methods, measures = map(
        words, describe(described(), level=0.9).split("\n## ")
    )
    assert "2 scenarios, which vary design (a, b)." in data
    assert "| a-100 | 100 | 3 | 30 | 12 | 6 | | b-100 | 100 | - | 20 / 30 | unknown | 6 |" in data
    assert data.count("X1..X5 = normal(0, 1)") == 1
    assert "In a-100 | equation | |:--| | T = bernoulli(0.3) |" in data
    assert "| a-100 | 2 |" in estimands
    assert "| X_T | U, V | | Q | unknown |" in estimands
    assert "lasso, with folds = 5" in methods
    assert "90% Wald intervals" in measures
    assert "left out of the figures: 1 estimate, of 36." in measures


def test_the_estimand_in_words():
    dataset = made(3, estimators=["e"]).assign_coords(
        estimand=("estimator", ["att"]), scale=("estimator", ["odds_ratio"])
    )
    assert "by their log odds ratio, over those with treatment 1." in describe(dataset, log=True)
    with pytest.raises(CovselError, match="markdown, latex"):
        describe(dataset, format="csv")


def test_latex_compiles(tmp_path):
    assert "Output written" in typeset(describe(described(), format="latex"), tmp_path)
