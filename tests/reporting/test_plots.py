import io

import numpy as np
import pytest
from matplotlib.colors import to_hex
from support.datasets import fail, made, one_cell

from covsel_dist.core.errors import CovselError
from covsel_dist.render.style import VERMILION
from covsel_dist.reporting.plots import KINDS, plot
from covsel_dist.reporting.summary import summarize

OF_ANY_STUDY = [kind for kind in KINDS if kind not in ("curve", "parameters")]


def small(**options):
    return made(**{"scenarios": ["a-100"], "methods": ["m"], "estimators": ["e"]} | options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", OF_ANY_STUDY)
def test_labels_are_not_read_as_mathematics(kind):
    odd = r"_$\bad{$"
    dataset = small(scenarios=[f"{odd}-1"], methods=[odd], estimators=[odd], covariates=[odd, "V"])
    image = io.StringIO()
    plot(dataset.sel(set=["X", "Q", "Q_0"]), kind).savefig(image, format="svg")
    assert odd in image.getvalue()  # in a comment on the glyphs


def test_estimation_shows_each_figure_with_its_interval():
    dataset = small()
    table = summarize(dataset)
    for ax, name in zip(plot(dataset).axes, ["bias", "mse"], strict=True):
        assert ax.lines[0].get_ydata().tolist() == table[name].tolist()
        tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
        assert tops == pytest.approx((table[name] + 1.96 * table[f"{name}_mcse"]).tolist(), 1e-4)


def test_lollipop_sticks_start_at_the_ideal():
    dataset = small()
    (ax,) = plot(dataset, "lollipop", measure="coverage").axes
    sticks = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert sticks == [[95, value] for value in summarize(dataset).coverage]


def test_zipper_marks_the_misses_at_the_top():
    dataset = small(replicates=200).sel(set="Z")
    missed = [
        to_hex(c) == VERMILION.lower()
        for c in plot(dataset, "zipper").axes[0].collections[0].get_colors()
    ]
    assert missed == sorted(missed)
    assert 100 - sum(missed) / 2 == summarize(dataset).coverage.item() < 100


def test_nested_loop_orders_the_scenarios_by_their_factors():
    dataset = small(scenarios=["a-1000", "b-200", "a-200", "b-1000"]).sel(set=["Z"])
    drawn = plot(dataset, "nested-loop").axes[0].lines[1].get_ydata()
    mse = summarize(dataset).set_index("scenario").mse
    assert drawn.tolist() == mse[["a-200", "a-1000", "b-200", "b-1000"]].tolist()


def test_a_wide_design_shows_its_targets_and_the_most_selected():
    dataset = small(covariates=[f"V{k}" for k in range(100)])
    (
        dataset.selected.loc[{"covariate": ["V0", "V1"]}],
        dataset.selected.loc[{"covariate": "V77"}],
    ) = 0, 1
    (ax,) = plot(dataset, "covariates").axes
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert len(names) == 24
    shades = np.asarray(ax.collections[0].get_array())
    assert shades[0, [names.index(name) for name in ("V0", "V1", "V77")]].tolist() == [0, 0, 100]


def test_what_cannot_be_plotted_is_refused():
    dataset = small()
    with pytest.raises(CovselError, match="Did you mean 'nested-loop'"):
        plot(dataset, "nested_loops")
    fail(dataset, "always")
    for kind in KINDS:
        with pytest.raises(CovselError, match="hold no"):
            plot(dataset, kind)


def test_mse_ratio_is_against_the_full_set():
    dataset = small(scenarios=["a-1", "a-2"]).sel(set=["X", "Z"])
    drawn = plot(dataset, "nested-loop", measure="mse_ratio").axes[0].lines[1].get_ydata()
    mse = ((dataset.estimate - 2) ** 2).mean("replicate").sum(["method", "estimator"])
    assert drawn.tolist() == pytest.approx((mse.sel(set="Z") / mse.sel(set="X")).values.tolist())


@pytest.mark.parametrize("kind", OF_ANY_STUDY)
def test_a_method_that_always_failed_is_mentioned(kind):
    dataset = small(methods=["m", "broken"]).sel(set=["X", "Z"])
    fail(dataset, "always", method="broken")
    assert "failed in every replicate" in " ".join(plot(dataset, kind).get_supxlabel().split())


def test_zipper_draws_own_intervals_about_own_truths():
    limits = {"lower": [9, 21, -np.inf], "upper": [12, 22, 33]}
    dataset = one_cell([10.0, 21.5, 30], np.nan, replicate_effect=[10, 20, 30], **limits)
    (ax,) = plot(dataset, "zipper").axes
    *hits, miss = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert (miss, hits[1], hits[0][1]) == ([1, 2], [-1, 2], 3)
    assert hits[0][0] < ax.get_xlim()[0]
    assert [to_hex(c) == VERMILION.lower() for c in ax.collections[0].get_colors()] == [0, 0, 1]


def test_the_level_moves_the_ideal():
    (ax,) = plot(small(), "lollipop", measure="coverage", level=0.8).axes
    assert {segment[0, 0] for segment in ax.collections[0].get_segments()} == {80}


def test_an_unknown_rate_is_not_drawn_as_zero():
    dataset = small().sel(set=["X_T"])
    dataset.target[:] = -1
    assert [ax.texts[0].get_text() for ax in plot(dataset, "selection").axes][1:] == ["?", "?"]


def test_the_advice_of_plots():
    with pytest.raises(CovselError, match="kind='lollipop'"):
        plot(small(), measure="width")
    assert "width" in plot(small(), kind="lollipop", measure="width").axes[0].get_xlabel()
    large = small(replicates=3, scenarios=[f"a-{k}" for k in range(121)]).sel(set=["Z"])
    with pytest.raises(CovselError, match=r'121 panels.*results\.sel\(\{"scenario"'):
        plot(large)
    assert len(plot(large.sel({"scenario": ["a-7"]})).axes) == 2


def panels_of(figure):
    return [ax for ax in figure.axes if ax.get_title("left")]


def test_nested_loop_puts_estimators_in_one_panel():
    dataset = made(5, methods=[], estimators=["a", "b", "c"]).sel(set=["X"])
    (ax,) = panels_of(plot(dataset, "nested-loop"))
    drawn = [line.get_ydata().tolist() for line in ax.lines[1::2]]
    assert drawn == summarize(dataset).groupby("estimator").mse.agg(list).tolist()
    mixed = dataset.assign_coords(scale=("estimator", ["difference", "ratio", "ratio"]))
    mixed.estimate[:] = abs(mixed.estimate)
    assert [len(ax.lines) for ax in panels_of(plot(mixed, "nested-loop"))] == [2, 4]
    assert len(panels_of(plot(mixed, "nested-loop", measure="coverage"))) == 1


def test_with_too_many_lines_they_still_share_a_scale():
    dataset = made(5, estimators=["a", "b", "c"]).sel(set=["X", "Q", "Z"])
    dataset.estimate.loc[{"estimator": "b"}] *= 3
    panels = panels_of(plot(dataset, "nested-loop"))
    assert len(panels) == 6
    assert len({ax.get_ylim() for ax in panels}) == 1
