"""Equations against Python's own arithmetic, and distributions against SciPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import text
from covsel_dist.design.equations.functions import DISTRIBUTIONS
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.locations import Entry
from covsel_dist.design.study import load_study

VALUES = {"X1": 1.5, "X2": 0.25, "X3": 3.0}
Z = np.linspace(-4.01, 4, 41)


def resolve(equation):
    definitions = {"b": Entry([1, 10, 100], "b"), "lambda": Entry("X1 + 1", "lambda")}
    return Scope({"p": 3, "zero": 0}, definitions, VALUES).resolve(Entry(equation, "here"), "V")


def value(equation, **noise):
    with np.errstate(all="ignore"):
        return evaluate(resolve(equation), VALUES | noise)


arithmetic = st.recursive(
    st.sampled_from([*VALUES, "2.0", "0.5", "1.0", "0.0", "3e-1"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{} / {}".format, inner, st.sampled_from(["X3", "(X1 + X2)", "-2.0"])),
        st.builds("({})^2.0".format, inner),
        st.builds("-{}".format, inner),
        st.builds("({})".format, inner),
    ),
    max_leaves=10,
)


@given(arithmetic)
@settings(max_examples=300)
def test_arithmetic_is_pythons_and_its_text_means_the_same(equation):
    expected = pytest.approx(eval(equation.replace("^", "**"), dict(VALUES)), rel=1e-9, abs=1e-9)
    assert value(equation) == expected
    assert value(text(resolve(equation))) == expected


@given(st.text("X12 ()[],.+-*/^<>=!&|{}pe_'", max_size=25))
@settings(max_examples=500)
def test_any_text_gives_a_tree_or_a_clear_error(equation):
    try:
        assert text(resolve(equation))
    except CovselError as error:
        assert str(error).startswith("here: ")


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("-X3^2", -9),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("X3 ** 2 − 1", 8),
        ("8 / 2 / 2 * 3", 6),
        ("(X1 > 1) + (X2 > 0)", 2),
        ("not X1 > 2 and X2 < 1 or X3 == 0", 1),
        ("sum(X1..X{p})", 4.75),
        ("sum(X4..X{p})", 0),
        ("mean(X1..X2, 1.25)", 1),
        ("dot(b, X1..X3)", 304),
        ("dot([2, -1], [X1, X3])", 0),
        ("2 * lambda", 5),
        ("cut(X1, 0, 1, 2)", 2),
        ("if(X2 > 1, log(X2 - 1), 7)", 7),
        ("if(zero > 0, 1 / zero, 4)", 4),
        ("max(X1..X3) + min(X1, X2)", 3.25),
        ("logit(expit(X1)) + qnorm(pnorm(X2)) + cos(pi)", 0.75),
    ],
)
def test_known_values(equation, expected):
    assert value(equation) == pytest.approx(expected)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["X2"] * 4000)) == 1000


@pytest.mark.parametrize(
    ("equation", "law"),
    [
        ("normal()", stats.norm()),
        ("normal(sd = 2, mean = 1)", stats.norm(1, 2)),
        ("bernoulli(0.3)", stats.bernoulli(0.3)),
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("exponential(4)", stats.expon(scale=0.25)),
        ("gamma(2, 4)", stats.gamma(2, scale=0.25)),
        ("chisq(3)", stats.chi2(3)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("weibull(2, 3)", stats.weibull_min(2, scale=3)),
        ("student_t(4)", stats.t(4)),
        ("logistic(1, 2)", stats.logistic(1, 2)),
        ("laplace(1, 2)", stats.laplace(1, 2)),
        ("poisson(3)", stats.poisson(3)),
        ("poisson(0)", stats.randint(0, 1)),
        ("binomial(6, 0.3)", stats.binom(6, 0.3)),
        ("negative_binomial(6, 2)", stats.nbinom(2, 0.25)),
        ("categorical(0.2, 0.5, 0.3)", stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))),
        ("ordered([0.2, 0.5, 0.3])", stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))),
        ("multinomial_logit(0, log(3))", stats.bernoulli(0.75)),
    ],
)
def test_a_draw_is_the_quantile_of_its_noise(equation, law):
    np.testing.assert_allclose(
        value(equation, **{"V#1": Z}), law.ppf(stats.norm.cdf(Z)), 1e-8, 1e-9
    )


def test_kinds_follow_from_the_equations():
    covariates = {
        "X1": "normal()",
        "X2": "X1 > 0",
        "X3": "cut(X1 + normal(), -1, 1)",
        "X4": "categorical(0.2, 0.3, 0.5)",
        "X5": "poisson(2)",
        "X6": "if(X2, bernoulli(0.1), 1)",
        "X7": "X2 * X6",
        "X10": "X2 + X6",
    }
    source = load_study(tiny(covariates=covariates)).scenarios["n=40"].source
    assert source.names == tuple(covariates)
    assert "".join(kind[0] for kind in source.kinds) == "cuoucuuc"
    assert source.levels == (0, 2, 3, 3, 0, 2, 2, 0)


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        ("normal(3, 2)", "bernoulli(0.2)", 0.5),
        ("exponential(1)", "uniform(0, 1)", -0.6),
        ("ordered(0.1, 0.6, 0.3)", "poisson(2)", 0.7),
        ("-exp(0.5 * normal())", "bernoulli(0.5)", 0.4),
    ],
)
def test_correlations_are_those_of_the_observed_variables(first, second, wanted):
    study = tiny(covariates={"X1": first, "X2": second}, correlations={"X1, X2": wanted})
    data = load_study(study).scenarios["n=40"].source.draw(200_000, np.random.default_rng(0))
    assert np.corrcoef(data.covariates.values.T)[0, 1] == pytest.approx(wanted, abs=0.008)


def test_the_latent_correlation_of_two_coins_is_sheppards():
    study = tiny(covariates={"X1, X2": "bernoulli(0.5)"}, correlations={"X1, X2": 0.7})
    root = load_study(study).scenarios["n=40"].source.model.noise_root(["X1#1", "X2#1"])
    assert root[1, 0] == pytest.approx(np.sin(0.7 * np.pi / 2), abs=1e-9)


def test_ar1_and_a_block_size_from_the_grid():
    study = tiny(
        grid={"p": [3, 5], "rho": 0.6},
        covariates={"X1..X{p}": "normal()"},
        correlations={"X1..X{p}": "ar1(rho)"},
    )
    source = load_study(study).scenarios["p=5-rho=0.6-40"].source
    found = np.corrcoef(source.draw(200_000, np.random.default_rng(0)).covariates.values.T)
    np.testing.assert_allclose(found[0], 0.6 ** np.arange(5), atol=0.008)


@pytest.mark.parametrize("call", ["X1..X3(0)", "no³rmal(0, 1)", "X{n}(1)"])
def test_only_a_function_can_be_called(call):
    with pytest.raises(CovselError, match="no function or distribution"):
        load_study(tiny(equations={"T": "bernoulli(0.5)", "Y": f"T + {call}"}))


@pytest.mark.parametrize("p", [0.0, 1e-9, 2e-6, 0.35, 0.5, 0.999, 1.0])
def test_a_bernoulli_draw_is_its_quantile_function_even_at_the_threshold(p):
    threshold = np.clip(-special.ndtri(p), -9, 9)
    for gap in (1e-16, 1e-12, 1e-7, 1):
        z = threshold + gap * np.array([-3, -2, -1, 1, 2, 3])
        assert (DISTRIBUTIONS["bernoulli"].draw(z, p) == (special.ndtr(-z) < p)).all()
