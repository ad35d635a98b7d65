"""Efficiency bounds and limiting biases, against closed forms and one-dimensional quadrature."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import expit, log_ndtr, ndtr
from support.studies import run, tiny

import covsel_dist
from covsel_dist.cli.study_text import check_text
from covsel_dist.core.effects import Comparison
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import Call, Number
from covsel_dist.design.study import build_study
from covsel_dist.design.theory import moments
from covsel_dist.design.theory.bounds import Bounds
from covsel_dist.design.theory.scope import Aim

Z, W = np.polynomial.hermite_e.hermegauss(101)
W = W / W.sum()
ATE = Comparison("ate")


def bound(T, Y, members=None, comparison=ATE, **design):
    (scenario,) = build_study(tiny(equations={"T": T, "Y": Y}, **design)).scenarios.values()
    members = scenario.source.names if members is None else members
    return Bounds(scenario.source, members)(Aim(comparison))


def averaged(function, centres, sd):
    """E function(centre + sd Z), for each centre."""
    return function(np.add.outer(centres, sd * Z)) @ W


def inverses(e):
    return W @ (1 / e + 1 / (1 - e))


def close(variance):
    return pytest.approx(math.sqrt(variance), rel=0.01)


def test_each_set_of_the_papers_design():
    """T has the index X1 + X2 + X3 + X4 + X7, and Y has 2 (X1 + X2 + X5 + X6 + X8)."""
    table = covsel_dist.check("paper", scenarios="continuous-linear-500", timing=False, bounds=True)
    row, known = table.iloc[0], 2 + 0.7**2
    partly = inverses(averaged(expit, known**0.5 * Z, (5 - known) ** 0.5))
    variances = {
        "X": 2 + 2 * math.exp(5 / 2),
        "X_T": (1 + 4 * (5 - known)) * (2 + 2 * math.exp(5 / 2)),
        "Q": (1 + 4 * (5 - known)) * inverses(averaged(expit, 3**0.5 * Z, 2**0.5)),
        "X_Y": partly,
        "Z": (1 + 8) * partly,
    }
    for label, variance in variances.items():
        assert row[f"bound_{label}"] == close(variance / 500), label
        assert row[f"limiting_bias_{label}"] == 0
    shown = "  ".join(f"{row[f'bound_{label}']:.3f}" for label in variances)
    assert f"continuous-linear-500  {shown}" in check_text(table)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_estimands_with_an_effect_and_a_variance_that_vary(estimand):
    e, effect, v1, v0 = expit(Z - 0.5), 1 + 2 * Z, (1 + Z**2 / 4) ** 2, (1 + Z**2 / 4) ** 2
    h = {"ate": 1 + 0 * e, "att": e, "atc": 1 - e, "ato": e * (1 - e)}[estimand]
    # The mean square of what multiplies the row's effect: 1, T, 1 − T or (T − e)².
    square = e * (1 - e) ** 4 + (1 - e) * e**4 if estimand == "ato" else h
    truth = W @ (h * effect) / (W @ h)
    noise = h**2 * (v1 / e + v0 / expit(0.5 - Z))
    found = bound(
        "bernoulli(expit(X1 - 0.5))",
        "T*(1 + 2*X1) + X2 + normal(0, 1 + X1^2/4)",
        comparison=Comparison(estimand),
    )
    assert found.sd == close(W @ (noise + square * (effect - truth) ** 2) / (W @ h) ** 2)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
@pytest.mark.parametrize("Y", ["bernoulli(pnorm(T + X1 - 1))", "T + X1 - 1 + normal() > 0"])
def test_scales_of_a_binary_outcome(scale, Y):
    e, p1, p0 = expit(Z), ndtr(Z), ndtr(Z - 1)
    a, b = W @ p1, W @ p0
    odds = a / (1 - a) / (b / (1 - b))
    g1, g0 = {
        "difference": (1, -1),
        "ratio": (1 / b, -a / b**2),
        "odds_ratio": (odds / a / (1 - a), -odds / b / (1 - b)),
    }[scale]
    terms = g1**2 * p1 * (1 - p1) / e + g0**2 * p0 * (1 - p0) / expit(-Z)
    found = bound("bernoulli(expit(X1))", Y, comparison=Comparison("ate", scale=scale))
    assert found.sd == close(W @ (terms + (g1 * (p1 - a) + g0 * (p0 - b)) ** 2))


def test_three_arms():
    found = bound(
        "multinomial_logit(0, X1, X2)", "T + X1 + normal()", comparison=Comparison("ate", (2, 1))
    )
    assert found.sd == close(2 * (math.exp(0.5) + 1 + math.exp(1)))


def test_correlated_binary_covariates():
    """Leaving out X1, the set knows X2 and not the normal behind it."""
    joint = {
        (a, b): (1 + 0.6 * (1 if a == b else -1)) / 4
        for a, b in itertools.product((0, 1), repeat=2)
    }
    e = [2 * sum(joint[a, b] * expit(4 * a - 2.5) for a in (0, 1)) for b in (0, 1)]
    design = {"covariates": {"X1, X2": "bernoulli(0.5)"}, "correlations": {"X1, X2": 0.6}}
    found = bound("bernoulli(expit(4*X1 - 2.5))", "T + X2 + normal()", ["X2"], **design)
    assert found.sd == close(sum(1 / x / (1 - x) for x in e) / 2) and found.is_unbiased


@pytest.mark.parametrize(
    "design",
    [
        {"unobserved": {"U": "normal()"}, "covariates": {"X": "U + normal()"}},
        {
            "unobserved": {"U": "X / 2 + normal(0, sqrt(0.5))"},
            "covariates": {"X": "normal(0, sqrt(2))"},
        },
        {
            "unobserved": {"U": "normal()"},
            "covariates": {"X": "normal()"},
            "correlations": {"U, X": 0.5**0.5},
        },
    ],
    ids=["child", "parent", "correlated"],
)
def test_a_confounder_that_a_covariate_half_reveals(design):
    """Given X, U is normal with the variance 1/2, about a centre that has that variance too."""
    centres, e, variances, means = 0.5**0.5 * Z, [], [], []
    for sign in (1, -1):
        m = [
            averaged(lambda u, k=k, s=sign: u**k * expit(s * u), centres, 0.5**0.5)
            for k in range(3)
        ]
        (
            e.append(m[0]),
            means.append(m[1] / m[0]),
            variances.append(1 + m[2] / m[0] - means[-1] ** 2),
        )
    gap = means[0] - means[1]
    found = bound("bernoulli(expit(U))", "T + U + normal()", **design)
    assert found.limit - 1 == pytest.approx(W @ gap, rel=0.01) and not found.is_unbiased
    assert found.sd == close(W @ (np.divide(variances, e).sum(axis=0) + (gap - W @ gap) ** 2))


def test_a_misclassified_binary_confounder_in_check():
    design = {
        "unobserved": {"U": "bernoulli(0.5)"},
        "covariates": {"X": "bernoulli(0.2 + 0.6*U)"},
        "equations": {"T": "bernoulli(0.3 + 0.4*U)", "Y": "T + 2*U + normal()"},
    }
    table = covsel_dist.check(tiny(**design), timing=False, bounds=True)
    # By symmetry both levels of X have the same bias. At X = 1, U = 1 has the chance 0.8.
    bias = 2 * (0.56 / 0.62 - 0.24 / 0.38)
    assert table["limiting_bias_X"].item() == pytest.approx(bias, rel=0.01)
    assert "The bias that remains in the limit" in check_text(table)


def test_several_kinds_of_evidence_against_the_cells_of_a_large_table():
    study = tiny(
        unobserved={"U": "normal()"},
        covariates={"X1, X2": "bernoulli(0.3)", "X3": "ordered(0.2, 0.5, 0.3)", "X4": "U + X1 > 1"},
        correlations={"U, X1, X2, X3": 0.35},
        equations={"T": "bernoulli(expit(U + X2 - 0.5))", "Y": "T*U + X1 + normal(0, 0.3)"},
    )
    (scenario,) = build_study(study).scenarios.values()
    table = scenario.source.draw(1_000_000, np.random.default_rng(0)).to_frame()
    cells = table.groupby(["X2", "X3", "X4", "T"])["Y"].agg(["size", "mean", "var"]).unstack()
    rows, gap = cells["size"].sum(axis=1), cells["mean"][1] - cells["mean"][0]
    limit = np.average(gap, weights=rows)
    terms = rows * (cells["var"] / cells["size"]).sum(axis=1) + (gap - limit) ** 2
    found = Bounds(scenario.source, ["X2", "X3", "X4"])(Aim(ATE))
    assert found.sd == close(np.average(terms, weights=rows))
    assert found.limit == pytest.approx(limit, abs=4 * found.sd / 1000)


def test_an_outcome_without_noise_has_the_bound_0():
    assert bound("bernoulli(expit(X1))", "0.3*T + 0.7*X1 - 0.1*X2")[:2] == (0, 0)


def test_covariates_that_give_hidden_ones_exactly():
    design = {"unobserved": {"U": "normal()"}, "covariates": {"X": "exp(U / 2)"}}
    found = bound("bernoulli(expit(U))", "T + U + normal()", **design)
    assert found.sd == close(2 + 2 * math.exp(0.5))


def test_a_treatment_with_a_latent_index_or_with_two_draws():
    e = ndtr(Z / 2).clip(1e-300), ndtr(-Z / 2).clip(1e-300)
    assert bound("X1 / 2 + normal() > 0", "T + X1 + normal()").sd == close(
        W @ (1 / e[0] + 1 / e[1])
    )
    found = bound("bernoulli(expit(X1 + normal()))", "T + X1 + normal()")
    assert found.sd == close(2 * W @ (1 / averaged(expit, Z, 1)))


def test_a_chance_that_is_valid_only_where_rows_fall():
    e = (0.5 + Z / 14).clip(0.01, 0.99)
    assert bound("bernoulli(0.5 + X1 / 14)", "T + normal()").sd == close(inverses(e))


def test_a_population(tmp_path):
    age = np.random.default_rng(0).normal(size=(300, 2)).round(3)
    np.savetxt(tmp_path / "p.csv", age, delimiter=",", header="a,b", comments="")
    design = {"covariates": None, "population": {"file": str(tmp_path / "p.csv")}}
    equations, e = ("bernoulli(expit(a))", "T*b + a + normal()"), expit(age[:, 0])
    variance = np.mean(1 / e / (1 - e)) + age[:, 1].var()
    assert bound(*equations, **design).sd == pytest.approx(variance**0.5, rel=1e-6)
    assert "the set lacks b" in bound(*equations, ["a"], **design).reason


@pytest.mark.parametrize(
    ("T", "Y", "X", "cause"),
    [
        ("bernoulli(pnorm(X1))", "T + normal()", "normal()", "diverges"),  # ∫ du / u
        ("X1 + normal() > 0", "T + normal()", "normal()", "diverges"),
        ("bernoulli(pnorm(5*X1))", "T + normal()", "normal()", "diverges"),
        ("bernoulli(X1)", "T + normal()", "uniform()", "diverges"),
        ("bernoulli(expit(X1 - 1))", "T + normal()", "exponential(1)", "diverges"),
        ("bernoulli(expit(X1))", "T + normal()", "lognormal()", "diverges"),
        ("bernoulli(expit(X1^2 / 2 - 1))", "T + normal()", "normal()", "diverges"),
        ("bernoulli(expit(2*X1*X2))", "T + normal()", "normal()", "diverges"),
        ("bernoulli(if(X1 > 2, 1, 0.5))", "T + normal()", "normal()", "no chance"),
        ("X1 > 0", "T + X1", "normal()", "no chance"),
        ("bernoulli(0.5)", "T + student_t(2)", "normal()", "variance is infinite"),
    ],
)
def test_infinite_bounds(T, Y, X, cause):
    found = bound(T, Y, covariates={"X1, X2": X})
    assert found.sd == math.inf and cause in found.reason


@pytest.mark.parametrize(
    ("T", "X"),
    [
        ("bernoulli(expit(15*X1))", "normal()"),
        ("bernoulli(expit(200*X1))", "normal()"),
        ("bernoulli(1 / (1 + exp(-12*X1)))", "normal()"),
        ("bernoulli(pnorm(0.995*X1))", "normal()"),
        ("bernoulli(expit(50*X1 + X2))", "uniform(-30, 30)"),
        ("bernoulli(X1^0.99)", "uniform(0, 0.5)"),
        ("bernoulli(expit(0.99*X1))", "exponential(1)"),
    ],
)
def test_a_finite_bound_that_is_out_of_reach_is_not_called_infinite(T, X):
    found = bound(T, "T + normal()", covariates={"X1, X2": X})
    assert math.isnan(found.sd) and "too large to work out" in found.reason


@pytest.mark.parametrize("b", [3, 5, 7])
@pytest.mark.parametrize(
    "T", ["bernoulli(expit(b*X1))", "b*X1 > logistic()", "multinomial_logit(0, b*(X1 + X2)/2^0.5)"]
)
def test_steep_logits(T, b):
    found = bound(T, "T + normal()", definitions={"b": b})
    assert found.sd == close(2 + 2 * math.exp(b**2 / 2))


@pytest.mark.parametrize("T", ["bernoulli(pnorm(0.95*X1))", "1.9*X1 - normal(0, 2) <= 0"])
def test_a_probit_near_the_border(T):
    x = np.linspace(-60, 60, 12_001)
    terms = np.exp(-(x**2) / 2 - log_ndtr(0.95 * x)) / math.sqrt(2 * math.pi)
    assert bound(T, "T + normal()").sd == close(2 * np.trapezoid(terms, x))


def test_a_variance_that_falls_with_the_chance_keeps_the_bound_finite():
    found = bound("bernoulli(pnorm(X1))", "bernoulli(pnorm(X1))")
    assert found.sd == close(1)  # p (1 − p) / p + p (1 − p) / (1 − p)


def test_outcomes_that_are_missing_at_random():
    """E[1 / e π] factors, since the chances have different causes."""
    design = {"sampling": {"observed": "bernoulli(expit(1 + T - X2))"}}
    equations, treated = ("bernoulli(expit(X1))", "T + X1 + normal()"), 1 + math.exp(0.5)
    found = bound(*equations, **design)
    assert found.sd == close(treated * (2 + math.exp(-0.5) + math.exp(-1.5))) and found.is_unbiased
    found = bound(*equations, ["X1"], **design)
    assert found.sd == close(treated * sum(1 / (W @ expit(a - Z)) for a in (1, 2)))
    assert found.is_unbiased


def test_a_set_that_lacks_a_cause_of_the_outcome_and_of_its_loss():
    design = {"sampling": {"observed": "bernoulli(if(T, expit(X2), 0.5))"}}
    found = bound("bernoulli(0.5)", "T + X2 + normal()", ["X1"], **design)
    shift = 2 * W @ (Z * expit(Z))  # X2 keeps its mean square, by symmetry
    assert found.limit == pytest.approx(1 + shift, abs=0.005) and not found.is_unbiased
    assert found.sd == close(4 * (2 - shift**2) + 4 * 2)


def test_subgroups_and_full_data_in_a_summary_and_in_check(tmp_path):
    study = tiny(
        n=200,
        replicates=2,
        methods=None,
        covariates={"X1": "normal()", "G": "bernoulli(0.25)"},
        equations={"T": "bernoulli(expit(X1))", "Y": "T*(1 + G*X1) + normal(0, 1 + G)"},
        sampling={"observed": "bernoulli(0.8)"},
        estimators={"regression": {"by": "G"}, "ipw": {"full_data": True}},
    )
    inverse = 2 + 2 * math.exp(0.5)
    variances = [inverse / 0.8 / 0.75, (4 * inverse / 0.8 + 1) / 0.25, 1.75 * inverse + 0.25]
    wanted = [close(x / 200) for x in variances]
    assert covsel_dist.summarize(run(study, tmp_path / "s.zarr"))["bound"].tolist() == wanted
    table = covsel_dist.check(study, timing=False, bounds=True)
    assert table.filter(regex="^bound_X( |$)").iloc[0].tolist() == wanted


def test_large_bounds_that_are_finite():
    found = bound("bernoulli(expit(X1))", "T + normal()", covariates={"X1": "exponential(2)"})
    assert found.sd == close(2 + 2 + 2 / 3)
    # Those who are never treated are no part of the effect on the treated.
    found = bound("bernoulli((X1 > 0) / 2)", "T + normal()", comparison=Comparison("att"))
    assert found.sd == close(8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sampling": {"clusters": 10, "by_cluster": ["X1"]}}, "clusters"),
        ({"sampling": {"chance": "expit(X1)"}}, "survey weights"),
        ({"sampling": {"observed": "bernoulli(expit(Y))"}}, "depends on that outcome"),
        (
            {
                "parameters": {"b": "normal()"},
                "equations": {"T": "bernoulli(0.5)", "Y": "T + b*X1"},
            },
            "parameters",
        ),
        ({"estimators": {"aipw": {"over": "table"}}}, "each table's own"),
        (
            {"unobserved": {"X1, U": "normal()"}, "covariates": {"X2": "X1 + U"}},
            "exact function",
        ),
    ],
)
def test_check_says_what_it_cannot_work_out(changes, cause):
    table = covsel_dist.check(tiny(**changes), timing=False, bounds=True)
    assert math.isnan(table["bound_X"].item())
    said = " ".join(check_text(table).split())
    assert "The efficiency bound is unknown" in said and cause in said


def test_each_formula_is_that_of_the_distribution():
    normals = np.linspace(-8, 8, 16_001)
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    special = {"bernoulli": [0.3], "binomial": [5, 0.3], "student_t": [7], "lognormal": [1, 0.5]}
    for name in moments._FORMULAS:
        count = moments._FORMULAS[name].__code__.co_argcount
        draw = Call(name, tuple(map(Number, special.get(name, [1.5, 2.5][:count]))), "z")
        values = evaluate(draw, {"z": normals})
        mean = weights @ values
        wanted = pytest.approx((mean, weights @ (values - mean) ** 2), rel=2e-3, abs=1e-9)
        assert moments.moments(draw, {}) == wanted, name
