"""A study's labels and benchmarks in its report, summaries and plots."""

import base64
import html
import re

import numpy as np
import pytest
from support.datasets import made, with_errors, words

from covsel_dist import describe, plot, relabel, report, summarize


def text_of(dataset, folder):
    """All the words of a report, with those in its pictures."""
    report(dataset, folder / "r.html")
    page = (folder / "r.html").read_text(encoding="utf-8")
    pictures = [base64.b64decode(x).decode() for x in re.findall('base64,([^"]*)', page)]
    return words(
        html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page + "".join(pictures)))
    )


def test_a_report_without_selectors_and_with_a_benchmark(tmp_path):
    z, drawn = np.random.default_rng(0).normal(size=200), np.linspace(0, 1, 200)
    dataset = with_errors({"told": z / 9, "reg": z, "crude": 3 * z}, {"rho": drawn})
    display = {"benchmarks": ["told"], "estimators": {"reg": "OLS", "told": "Seer"}}
    text = text_of(relabel(dataset, display), tmp_path)
    assert "In 200 replicates, OLS on all the covariates estimated the ATE" in text
    assert "OLS has the lowest MSE, and is clearly best." in text
    assert "being benchmarks: Seer." in text
    assert "1 OLS" in text and "3 Seer" in text
    assert "Seer (benchmark)" in text
    assert "design = a, n = 100" in text
    assert not re.search(r"\bnone\b|\breg\b", text + describe(dataset).replace("reg", ""))


def test_a_selector_as_a_benchmark(tmp_path):
    dataset = made(50, ["a-1"], ["told", "mine"], ["e"]).sel(set=["X", "Q"])
    dataset.estimate.loc[{"method": "told"}], dataset.estimate.loc[{"method": "none"}] = 2.0, 2.01
    display = {"benchmarks": "told", "methods": {"none": "Everything", "mine": "Ours"}}
    text = text_of(relabel(dataset, display), tmp_path)
    assert "e on all the covariates has the lowest MSE" in text
    assert "1 Everything X e" in text and "2 Ours Q e" in text and "3 told Q e" in text


@pytest.mark.parametrize("format", ["latex", "markdown"])
def test_captions_name_the_factors(format):
    dataset = made(5, ["p=100-400"]).drop_vars("design").assign_coords(p=("scenario", [100]))
    dataset = relabel(dataset.assign_attrs(factors=["p", "n"]), {"methods": {"first": "Ours"}})
    text = summarize(dataset, format=format)
    assert "p = 100, n = 400" in text and "Ours" in text and "p=100-400" not in text
    for other in ("text", "csv"):  # they keep the names that the options take
        assert "p=100-400" in (plain := summarize(dataset, format=other)) and "Ours" not in plain


@pytest.mark.parametrize("kind", ["estimation", "lollipop", "nested-loop", "zipper", "selection"])
def test_plots_have_the_labels(kind):
    display = {"methods": {"m": "Ours"}, "levels": {"design": {"a": "Easy"}}}
    dataset = relabel(made(9, methods=["m"], estimators=["e"]).sel(set=["X", "X_T"]), display)
    texts = " ".join(
        x.get_text() for x in plot(dataset, kind).findobj(lambda x: hasattr(x, "get_text"))
    )
    assert "Ours" in texts and "Easy" in texts


def test_ids_that_were_written_to_be_read_are_kept():
    dataset = made(5, ["a-1"], [], ["e"]).assign_coords(scenario=["easy at 1"])
    assert "### easy at 1:" in summarize(dataset, format="markdown")
    assert plot(dataset, "box").axes[0].get_title("left") == "easy at 1"
    labelled = relabel(dataset, {"levels": {"design": {"a": "Easy"}}})
    assert "### Easy, n = 1:" in summarize(labelled, format="markdown")
