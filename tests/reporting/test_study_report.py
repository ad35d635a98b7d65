import numpy as np
import pytest
from scipy import stats
from support.browser import opened
from support.datasets import fail, made

from covsel_dist.core.errors import CovselError
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.reporting.findings import leaders
from covsel_dist.reporting.html import report
from covsel_dist.store.schema import PENDING

ODD = "<script>alert(1)</script>"


def verdicts(dataset):
    (panel,) = leaders(*summary_frames(dataset, ["ranking", "estimation"]).values()).panels
    return [line.entries[5].value for line in panel.lines]


def test_a_tie_is_seldom_called_a_win():
    dataset = made(50, [f"a-{k}" for k in range(100)], ["m"], ["e"])
    dataset.estimate[:] = np.random.default_rng(0).normal(2, size=dataset.estimate.shape)
    assert verdicts(dataset).count("clearly best") <= 5
    dataset.estimate.loc[{"set": "Q"}] = 2.0
    assert verdicts(dataset).count("clearly best") >= 95


def test_the_report_in_a_browser(tmp_path):
    dataset = made(100, ["a-1"], [ODD, "second"], ["e"]).sel(set=["X", "X_0", "X_Y"])
    dataset.attrs |= {"title": ODD, "study": f"# {ODD}", "command": "covsel run mine.toml"}
    dataset.attrs["aims"] = f"Why?\n\nThe models favour {ODD}."
    dataset.attrs["versions"] = [{"numpy": "2.3.4"}]
    dataset.estimate.loc[{"method": ODD}] = 2 + 0.1 * (-1) ** np.arange(100)
    fail(dataset, f"broke {ODD}", method="second", replicate=[4, 9])
    report(dataset, tmp_path / "report.html")
    with opened(tmp_path / "report.html", width=420) as page:
        assert page.title() == ODD
        first = page.locator("h1 + * p").inner_text()
        assert first.startswith(f"In 100 replicates, e on the set XY of {ODD} estimated the ATE")
        assert page.locator(".headline + #aims p").last.inner_text().endswith(f"favour {ODD}.")
        assert "standard errors of e are 5.2 times" in page.locator(".warning").inner_text()
        assert (
            f"{ODD} with e on XY has the lowest MSE, and is" in page.locator(".answer").inner_text()
        )
        assert "clearly best" in page.locator("#best tbody").inner_text()
        assert "2 selections and 2 estimates" in page.locator(".warning").inner_text()
        assert f"2\t4\tbroke {ODD}" in page.locator("#failures").inner_text()
        assert page.locator("img").count() == 5
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        for link in page.locator("nav a").all():
            assert page.locator(link.get_attribute("href")).count() == 1
        assert not page.get_by_text(f"# {ODD}").is_visible()
        page.get_by_text("The study file", exact=True).click()
        repeat = page.locator("#repeat").inner_text()
        assert all(part in repeat for part in (f"# {ODD}", "covsel run mine.toml", "numpy 2.3.4"))


def test_a_study_that_has_only_begun(tmp_path):
    dataset = made()
    fail(dataset, "", PENDING)
    report(dataset, tmp_path / "report.html")
    assert (
        "Still pending: 160 selections and 1,440 estimates"
        in (tmp_path / "report.html").read_text()
    )


def test_another_kind_of_file_is_not_replaced(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(CovselError, match="not an HTML file"):
        report(made(), tmp_path / "study.toml")
    assert (tmp_path / "study.toml").read_text() == "mine"
    (tmp_path / "study.html").write_text("an older report")
    report(made(2, ["a-1"], [], ["e"]), tmp_path / "study.html")
    assert "<h1>" in (tmp_path / "study.html").read_text()


def test_the_oracle_does_not_compete(tmp_path):
    dataset = made(50, ["a-1"], ["told", "mine"], ["e"]).sel(set=["X", "Q", "Z"])
    dataset.attrs["methods"] = {"told": {"use": "oracle", "settings": {}}}
    dataset.estimate.loc[{"method": "told"}], dataset.estimate.loc[{"method": "mine"}] = 2.0, 2.01
    report(dataset, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (
        "<b>mine</b> with <b>e</b> on <b>Q</b> has the lowest MSE, and is the best method" in page
    )
    assert "being told the target sets: told" in page


def test_a_heavy_tail_is_not_level_with_the_best():
    dataset = made(500, ["a-1"], ["m"], ["e"]).sel(set=["X", "Z"])
    noise = np.random.default_rng(0).normal(size=500)
    dataset.estimate.loc[{"set": "X"}], dataset.estimate.loc[{"set": "Z"}] = (
        2 + 2 * noise,
        2 + noise,
    )
    dataset.estimate.loc[{"set": "X", "replicate": 0}] = 1e4
    assert verdicts(dataset) == ["clearly best"]


def test_the_verdict_follows_from_the_figures_beside_it():
    dataset = made(40, [f"a-{k}" for k in range(60)], ["m", "other"], ["e"]).sel(set=["X", "Z"])
    rng = np.random.default_rng(0)
    sizes = np.exp(0.6 * rng.normal(size=(*dataset.estimate.shape[:-1], 1)))
    dataset.estimate[:] = 2 + sizes * rng.standard_t(3, dataset.estimate.shape)
    ranking, estimation = summary_frames(dataset, ["ranking", "estimation"]).values()
    sheet = leaders(ranking, estimation)
    assert "largest 1%" in sheet.caption
    clear = []
    for line in sheet.panels[0].lines:
        behind, needed = (float(entry.value) for entry in line.entries[-2:])
        clear.append(line.entries[5].value == "clearly best")
        assert behind >= needed if clear[-1] else behind <= needed
    assert 5 < sum(clear) < 55
    rivals = ranking[ranking["rank"] > 1]
    critical = stats.t.isf(0.05 / 3 / 2, 39) * rivals.capped_excess_mcse
    assert rivals.clearly_behind.equals(rivals.capped_excess > critical)
