"""`select` and `analyze`, against R's answers, known effects and hand calculations."""

import json
import threading
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import reference
from support.cohort import EFFECT, QUICK, cohort, read

from covsel_dist.analysis import api, progress
from covsel_dist.analysis.api import select
from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.core.step import Selection
from covsel_dist.estimation.balance import effective_size, standardized_differences

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROLES = {"treatment": "treated", "outcome": "score"}
SEVEN = ["X_T", "Q_0", "Q_1", "X_0", "X_1", "Z_0", "Z_1"]
FRAME = cohort(1500)
SMALL = cohort(200)
analyze = partial(api.analyze, estimators=QUICK)


@pytest.fixture(scope="module")
def result():
    return api.analyze(FRAME, **ROLES)


def cell(result, label, estimator):
    return result.estimates.set_index(["set", "estimator"]).loc[label, estimator]


def kept(result):
    return {label: one["kept"] for label, one in result.sets.items()}


@pytest.mark.parametrize(
    ("name", "method"),
    [("continuous-linear-500", "sir"), ("mixed-linear-500", "aic"), ("lalonde", "aic")],
)
def test_select_gives_rs_sets(name, method):
    answers = reference.load(name)[3]
    roles = {role: answers[role] for role in ("treatment", "outcome")}
    found = json.loads(select(reference.path(name), **roles, method=method).to_json())
    assert (found["method"], list(found["sets"])) == (method, SEVEN)
    for label, expected in answers[method].items():
        ours = found["sets"][label]
        assert (ours["candidates"], ours["kept"]) == (expected["candidates"], expected["kept"])
        for step, theirs in zip(
            ours.get("p_values", []), expected.get("p_values", []), strict=True
        ):
            assert step == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(("estimand", "key"), [("ate", "match_ps"), ("treated", "match_ps_att")])
def test_matching_on_all_covariates_is_rs(estimand, key):
    expected = reference.load("mixed-linear-500")[3]["estimates"][0][key]
    path = reference.path("mixed-linear-500")
    found = cell(analyze(path, treatment="T", outcome="Y", estimand=estimand), "X", "match_ps")
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=1e-6)
    assert found["se"] == pytest.approx(expected["se_one_neighbour"], abs=1e-6)


@pytest.mark.parametrize("name", ["lalonde", "lalonde-categories"])
def test_dollars_or_thousands(name):
    dollars = pd.read_csv(reference.path(name))
    thousands = dollars.assign(**{key: dollars[key] / 1000 for key in ("re74", "re75", "re78")})
    roles = {"treatment": "treat", "outcome": "re78"}
    for method in ("auto", "kernel"):
        first, second = (select(frame, **roles, method=method) for frame in (dollars, thousands))
        assert kept(first) == kept(second)
    # The paper's rule is within reach, and it does depend on units.
    raw = {"method": "kernel", "settings": {"threshold": 100, "threshold_unit": "raw"}}
    assert "re74" not in select(dollars, **roles, **raw).adjustment_sets["X_Y"]
    assert "re74" in select(thousands, **roles, **raw).adjustment_sets["X_Y"]


def test_the_sets_and_the_effect_of_a_known_design(result):
    sets = result.adjustment_sets
    assert {"age", "sex", "smoker"} <= set(sets["X_T"])
    assert {"age", "sex", "city"} <= set(sets["X_Y"])
    assert all({"age", "sex"} <= set(members) for members in sets.values())
    best = result.recommended
    assert (best["set"], best["estimator"]) == ("X", "blend")
    assert abs(best["estimate"] - EFFECT) < 3 * best["se"] < 0.25
    assert cell(result, "none", "unadjusted")["lower"] > EFFECT + 0.5
    assert (len(result.estimates), result.estimates["recommended"].sum()) == (13, 1)
    assert result.warnings == []


def test_the_unadjusted_difference_and_the_intervals():
    result = analyze(SMALL, **ROLES, confidence=0.9)
    arms = [SMALL["score"][SMALL["treated"] == level] for level in (1, 0)]
    plain = cell(result, "none", "unadjusted")
    assert plain["estimate"] == pytest.approx(arms[0].mean() - arms[1].mean())
    assert plain["estimate"] / plain["se"] == pytest.approx(
        stats.ttest_ind(*arms, equal_var=False)[0]
    )
    rows = result.estimates
    lower, upper = stats.norm.interval(0.9, rows["estimate"], rows["se"])
    assert np.allclose(rows[["lower", "upper"]], np.column_stack([lower, upper]))


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_estimands(estimand):
    gain = (FRAME["age"] - 45) / 5
    frame = FRAME.assign(score=FRAME["score"] + FRAME["treated"] * gain)
    over = {
        "ate": FRAME["treated"] >= 0,
        "att": FRAME["treated"] == 1,
        "atc": FRAME["treated"] == 0,
    }
    best = analyze(frame, **ROLES, estimand=estimand, other_thresholds=False).recommended
    assert best["estimate"] == pytest.approx(EFFECT + gain[over[estimand]].mean(), abs=0.25)


def test_small_tables_average_ten_splits_unless_told_otherwise():
    def best(**settings):
        return analyze(SMALL, **ROLES, estimators={"aipw": settings}).recommended["estimate"]

    assert best() == best(repeats=10) != best(repeats=1)


def test_three_arms_give_every_pair():
    high = FRAME["treated"] * (np.arange(len(FRAME)) % 2)
    arms = np.array(["placebo", "low", "high"])[FRAME["treated"] + high]
    result = analyze(FRAME.assign(treated=arms, score=FRAME["score"] + 3 * high), **ROLES)
    assert len(result.sets) == 10
    best = result.estimates.query("recommended").set_index("contrast")["estimate"]
    truth = {"high vs placebo": 5, "low vs placebo": 2, "low vs high": -3}
    assert best.to_dict() == pytest.approx(truth, abs=0.3)
    assert "treated = low rather than treated = high" in repr(result)


def test_covariates_by_arm_and_balance(result):
    diagnostics, groups = result.to_dict()["diagnostics"], FRAME.groupby("treated")
    age = diagnostics["covariates_by_arm"][0]
    assert age["mean"] == pytest.approx(groups["age"].mean().tolist())
    assert age["sd"] == pytest.approx(groups["age"].std().tolist())
    balance = result.balance.query("covariate == 'age'").iloc[0]
    by_hand = np.diff(groups["age"].mean())[0] / np.sqrt(groups["age"].var().mean())
    assert balance["before"] == pytest.approx(by_hand)
    assert by_hand > 0.5
    assert max(abs(balance["weighted"]), abs(balance["matched"])) < 0.1
    overlap = diagnostics["overlap"][0]
    assert [sum(bins) for bins in overlap["score_histogram"]] == groups.size().tolist()[::-1]


def test_balance_formulas():
    x, first = np.array([[1.0], [3], [0], [4], [8]]), np.array([True, True, False, False, False])
    weights = np.array([1.0, 1, 3, 1, 0])
    assert standardized_differences(x, first, ~first) == pytest.approx([(2 - 4) / 3])
    assert standardized_differences(x, first, ~first, weights) == pytest.approx([(2 - 1) / 3])
    assert standardized_differences(0 * x + 0.1, first, ~first, weights).tolist() == [0]
    assert effective_size(weights) == pytest.approx(36 / 12)


def test_poor_overlap_is_said_plainly_and_only_where_it_matters():
    # The young are never treated, so only the effect on the treated can be learnt.
    frame = FRAME[(FRAME["age"] > 45) | (FRAME["treated"] == 0)]
    with pytest.warns(UserWarning, match="Poor overlap") as caught:
        analyze(frame, **ROLES, other_thresholds=False)
    assert caught[0].filename == __file__
    assert not any("overlap" in w for w in analyze(frame, **ROLES, estimand="att").warnings)


@pytest.mark.parametrize(("t_statistic", "warned"), [(0, False), (1.85, True), (2.4, False)])
def test_a_confounder_that_is_narrowly_left_out_is_warned_of(t_statistic, warned):
    rng, arms = np.random.default_rng(0), []
    for level in (0, 1):
        x, noise = rng.normal(size=(2, 400))
        x = (x - x.mean()) / x.std()
        noise -= np.polyval(np.polyfit(x, noise, 1), x)
        y = t_statistic / 20 * x + noise / noise.std()
        arms.append(pd.DataFrame({"x": x + 2 * level, "t": level, "y": y}))
    warnings = analyze(pd.concat(arms), treatment="t", outcome="y").warnings
    assert any("Narrowly left out" in w and "force=['x']" in w for w in warnings) == warned
    if warned:
        best = analyze(pd.concat(arms), treatment="t", outcome="y", force=["x"]).recommended
        assert best["lower"] < 0 < best["upper"]


def test_covariates_that_determine_the_outcome_are_warned_of():
    derived = SMALL["score"] - 3 * (SMALL["sex"] == "male")
    for frame, warned in [(SMALL, False), (SMALL.assign(derived=derived), True)]:
        warnings = analyze(frame, **ROLES, other_thresholds=False).warnings
        assert any("Too good a fit" in warning for warning in warnings) == warned


def test_few_rows_and_few_events_are_warned_of():
    assert any("has only" in w for w in analyze(cohort(40), **ROLES).warnings)
    rare = SMALL.assign(score=np.arange(200) % 25 == 0)
    assert any("with the event" in w for w in analyze(rare, **ROLES).warnings)


def test_forced_and_excluded_covariates():
    result = select(SMALL, **ROLES, force="income", exclude="smoker")
    assert all("income" in one["kept"] for one in result.sets.values())
    assert all("smoker" not in one["candidates"] for one in result.sets.values())


def test_flags_and_other_thresholds_follow_rs_p_values():
    path, roles = reference.path("continuous-linear-500"), {"treatment": "T", "outcome": "Y"}
    found = select(path, **roles, method="sir", other_thresholds=True).to_dict()
    for label, answer in reference.load("continuous-linear-500")[3]["sir"].items():
        last = {name: p for step in answer["p_values"] for name, p in step.items()}
        near = [name for name in answer["candidates"] if 0.05 <= last.get(name, 0) < 0.2]
        assert found["sets"][label]["near_threshold"] == near
    assert any(one["near_threshold"] for one in found["sets"].values())
    assert found["other_thresholds"]["looser"]["settings"] == {"alpha": 0.2}


@pytest.mark.parametrize("method", ["auto", "wide", "kernel", "aic", "lasso"])
def test_other_thresholds_can_be_asked_for_by_their_settings(method):
    result = select(SMALL, **ROLES, method=method, other_thresholds=True)
    others = result.to_dict()["other_thresholds"]
    assert others and "(threshold)" in repr(result)
    for other in others.values():
        again = select(SMALL, **ROLES, method=method, settings=other["settings"])
        assert kept(again) == {label: other["sets"][label] for label in SEVEN}


def test_stability_draws_halves_of_each_arm_without_replacement():
    seen = []

    def selector(step):
        if step.name == "X_T":
            seen.append((step.covariates.to_frame()["income"], step.response))
        return ["age"] if len(seen) % 2 and "age" in step.covariates.names else []

    found = select(SMALL, **ROLES, method=selector, stability=4, threads=1).to_dict()["stability"]
    assert (found["sets"]["X_T"]["age"], found["sets"]["X_T"]["sex"]) == (0.5, 0)
    for income, treated in seen[1:]:
        assert (len(income), income.is_unique) == (100, True)
        assert abs(treated.sum() - SMALL["treated"].sum() / 2) <= 0.5
    assert len({frozenset(income) for income, _ in seen}) == 5


def test_a_users_own_selector_and_estimator():
    def first_few(step, count=1):
        return Selection(step.covariates.names[:count], {"rows": np.int64(3), "odd": np.nan})

    def size(sample):
        return len(sample.covariates.names)

    result = analyze(SMALL, **ROLES, method=first_few, settings={"count": 2}, estimators=size)
    assert (result.method, result.adjustment_sets["Z"]) == ("first_few", ["age", "income"])
    assert json.loads(result.to_json())["sets"]["X_T"]["odd"] is None
    assert (result.recommended["estimate"], result.recommended["se"]) == (2, None)
    assert "no standard error" in " ".join(repr(result).split())
    assert "no standard error" in result.to_html()


def test_empty_sets_give_the_difference_in_means():
    result = analyze(SMALL, **ROLES, method=lambda step: [])
    plain = cell(result, "none", "unadjusted")["estimate"]
    assert result.recommended["estimate"] == pytest.approx(plain)
    assert "(none)" in repr(result)


def test_more_covariates_than_rows():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 110))).add_prefix("g")
    result = analyze(pd.concat([cohort(100), noise], axis=1), **ROLES, other_thresholds=False)
    assert "forward search" in repr(result)
    assert [(f["set"], f["estimator"]) for f in result.to_dict()["failed"]] == [("X", "match_ps")]
    assert any("no estimate by match_ps on X" in warning for warning in result.warnings)


def test_aipw_is_recommended_where_the_models_have_no_answer(monkeypatch):
    def refusing(*arguments):
        raise CovselError("It cannot.")

    monkeypatch.setattr("covsel_dist.estimation.bma._Fit", refusing)
    monkeypatch.setattr("covsel_dist.estimation.blend.estimator._Blend", refusing)
    with warnings.catch_warnings(action="ignore"):
        result = api.analyze(SMALL, **ROLES, other_thresholds=False)
    assert (result.recommended["set"], result.recommended["estimator"]) == ("X_Y", "aipw")
    for name in ("blend", "bma"):
        assert f"There is no estimate by {name} on X: It cannot." in result.warnings
    with pytest.raises(CovselError, match="bma on X: It cannot"):
        api.analyze(SMALL, **ROLES, estimators=["bma", "aipw"])


def test_long_work_says_so_before_it_starts():
    frame = cohort(37_500).assign(**{f"x{k}": np.arange(37_500) ** (0.1 * k) for k in (1, 2)})
    slow = {"method": "kernel", "settings": {"fit": "local-linear"}, "stability": 500, "threads": 1}
    with (
        pytest.raises(UserWarning, match=r"may take about \d+ hours.*method='auto'"),
        warnings.catch_warnings(action="error"),
    ):
        select(frame, **ROLES, **slow)
    quick = progress.selection_seconds(configure("selector", "auto"), read(frame))
    assert progress.forecast(quick, configure("selector", "auto"), 0) is None


def test_progress_appears_once_work_has_lasted(monkeypatch):
    lines, written, reading = [], threading.Event(), threading.Event()

    class Log:
        isatty = flush = staticmethod(lambda: False)

        def write(self, text):
            lines.append(text)
            if "Selecting" in text:
                written.set()
            if "Reading" in text:
                reading.set()

    class SlowTable:
        def to_pandas(self):
            assert reading.wait(30)
            return SMALL

    def slow(step):
        assert written.wait(30)
        return []

    monkeypatch.setattr(progress, "_LINE_AFTER", 0.01)
    monkeypatch.setattr(progress, "_LINE_EVERY", 0.01)
    monkeypatch.setattr("sys.stderr", Log())
    select(SlowTable(), **ROLES, method=slow)
    assert any(line.startswith("Reading and checking the table (") for line in lines)
    assert any(line.startswith("Selecting (step 1 of 1") for line in lines)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "kernal"}, "Did you mean 'kernel'"),
        ({"method": "sir"}, "sex, city, smoker are categorical.*continuous="),
        ({"settings": {"alpha": 0.1}}, "no setting 'alpha'"),
        ({"estimand": "all"}, "estimand= must be"),
        ({"estimators": []}, "at least one estimator"),
        ({"estimators": {"aipw": {"folds": 1}}}, "'folds' of 'aipw'"),
        ({"confidence": 95}, "confidence= must be a share"),
        ({"stability": 10**6}, "from 0 to 1,000"),
        ({"stability": True}, "number of subsamples"),
        ({"threads": 0}, "threads="),
        ({"seed": -1}, "seed="),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(CovselError, match=message):
        analyze(SMALL, **ROLES, **arguments)


def test_a_table_too_long_for_the_kernel_is_refused():
    with pytest.raises(CovselError, match="at most 50,000 rows"):
        select(pd.concat([FRAME] * 34), **ROLES, method="kernel")


def test_nhefs_agrees_with_the_textbooks_model():
    """Weighting by the textbook's logit, fitted by statsmodels, is the independent answer."""
    frame = pytest.importorskip("causaldata").nhefs_complete.load_pandas().data
    formulas = pytest.importorskip("statsmodels.formula.api")
    categories = ["sex", "race", "education", "exercise", "active"]
    measures = ["age", "smokeintensity", "smokeyrs", "wt71"]
    terms = [f"C({name})" for name in categories] + [f"{x} + I({x}**2)" for x in measures]
    score = formulas.logit(f"qsmk ~ {' + '.join(terms)}", frame).fit(disp=0).predict()
    means = [
        np.average(frame["wt82_71"], weights=weights)
        for weights in (frame["qsmk"] / score, (1 - frame["qsmk"]) / (1 - score))
    ]
    roles = {"treatment": "qsmk", "outcome": "wt82_71"}
    best = analyze(frame, **roles, covariates=categories + measures).recommended
    assert abs(best["estimate"] - (means[0] - means[1])) < best["se"] < 0.6


def test_survey_controls_recover_the_job_training_experiment():
    causaldata = pytest.importorskip("causaldata")
    trial, survey = (d.load_pandas().data for d in (causaldata.nsw_mixtape, causaldata.cps_mixtape))
    experiment = np.diff(trial.groupby("treat")["re78"].mean())[0]
    frame = pd.concat([trial[trial["treat"] == 1], survey])
    roles = {"treatment": "treat", "outcome": "re78", "exclude": "data_id"}
    result = analyze(frame, **roles, estimand="att", other_thresholds=False)
    assert cell(result, "none", "unadjusted")["upper"] < -7000
    assert result.recommended["lower"] < experiment < result.recommended["upper"]
    assert result.recommended["se"] < 1000
