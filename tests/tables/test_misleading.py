"""Tables that would give a wrong number get a warning, and their innocent twins get none.

The names say nothing unless a test is about names. Public tables are in benchmarks/false_alarms.py.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support.cohort import read

from covsel_dist.core.errors import CovselError
from covsel_dist.tables.prepare import prepare

N = 1500


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def people(rng, binary=False):
    x, z = rng.normal(size=(2, N))
    treated = (rng.random(N) < expit(x)).astype(int)
    score = x + 0.5 * treated + rng.normal(size=N)
    score = (score > 0.9).astype(int) if binary else score
    return pd.DataFrame({"x": x, "z": z, "treated": treated, "score": score})


def followed(rng, ends, shape=1.0):
    frame = people(rng).drop(columns="score")
    event = 900 * rng.weibull(shape, N) * np.exp(0.3 * frame["x"])
    return frame.assign(a=np.ceil(np.minimum(event, ends)), b=(event <= ends).astype(int))


def said(frame, outcome="score", **options):
    return " ".join(prepare(frame, "treated", outcome, options).warnings)


ENDS = {
    "on one day": lambda rng: np.full(N, 730),
    "staggered entry": lambda rng: rng.uniform(600, 1800, N),
    "loss and a last day": lambda rng: np.minimum(rng.exponential(2000, N), 1000),
}


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("shape", [0.8, 1.4])
@pytest.mark.parametrize("options", [{}, {"exclude": "b"}, {"covariates": "x"}])
def test_a_censored_time_is_found_by_its_shape(rng, ends, shape, options):
    text = said(followed(rng, ENDS[ends](rng), shape), "a", **options)
    assert "'a' looks like a censored time, with 'b' as the flag" in text


@pytest.mark.parametrize("codes", [[1, 0], [1, 2], ["p", "q"], [False, True]])
def test_the_flag_may_have_any_codes(rng, codes):
    frame = followed(rng, rng.uniform(600, 1800, N))
    text = said(frame.assign(b=np.array(codes)[frame["b"]]), "a", exclude="b")
    assert f"in the {(frame['b'] == 0).sum():,} rows where" in text


def test_a_flag_is_censored_only_if_follow_up_differs(rng):
    text = said(followed(rng, rng.uniform(600, 1800, N)), "b")
    assert "'b' looks like the flag of a censored time, 'a'" in text
    assert "give exclude=['a']" in text
    assert said(followed(rng, 730), "b", exclude="a") == ""


@pytest.mark.parametrize(("time", "flag"), [("time", "status"), ("OS_MONTHS", "died")])
def test_censoring_at_random_shows_only_in_the_names(rng, time, flag):
    frame = followed(rng, rng.exponential(900, N)).rename(columns={"a": time, "b": flag})
    assert f"with '{flag}' as the flag" in said(frame, time, exclude=flag)
    assert f"censored time, '{time}'" in said(frame, flag, exclude=time)


def test_a_time_that_stops_at_a_last_day_without_a_flag(rng):
    frame = followed(rng, 730).drop(columns="b").rename(columns={"a": "days_to_relapse"})
    assert "have its greatest value, 730" in said(frame, "days_to_relapse")


@pytest.mark.parametrize("name", ["a", "time"])
def test_amounts_and_complete_times_are_not_censored(rng, name):
    frame = people(rng).drop(columns="score").assign(b=rng.integers(0, 2, N))
    scale = 100 * np.exp(0.7 * frame["b"])
    for values in (
        scale * rng.lognormal(size=N),
        scale * rng.weibull(1, N),
        scale * rng.weibull(2, N),
        scale + rng.normal(300, 50, N),
    ):
        assert said(frame.assign(**{name: values}), name) == ""


def test_risk_factors_are_no_times_of_follow_up(rng):
    dose, years = rng.uniform(0, 100, N), rng.gamma(4, 6, N)
    death = (rng.random(N) < expit(years / 10 - dose / 20)).astype(int)
    frame = people(rng).assign(dose=dose, years_smoked=years, month=rng.integers(1, 13, N))
    assert said(frame.drop(columns="score").assign(death=death), "death") == ""


def flipped(rng, values, share):
    return np.where(rng.random(N) < share, 1 - values, values)


@pytest.mark.parametrize(
    ("binary", "leak"),
    [
        (True, lambda rng, y: flipped(rng, y, 0.03)),
        (True, lambda rng, y: rng.normal(-4 * y)),
        (True, lambda rng, y: np.where(flipped(rng, y, 0.02), "c", rng.choice([*"abde"], N))),
        (True, lambda rng, y: np.where(y * (rng.random(N) < 0.7), "morgue", "ward")),
        (False, lambda rng, y: rng.normal(y, 0.15)),
        (False, lambda rng, y: np.exp(-rng.normal(y, 0.15))),
        (False, lambda rng, y: flipped(rng, 1 * (y > 0), 0.01)),
        (False, lambda rng, y: np.minimum(y, rng.normal(1, 2, N))),
        (False, lambda rng, y: pd.qcut(rng.normal(y, 0.1), 12, labels=[*"qwertyuiopas"])),
    ],
)
def test_a_covariate_that_nearly_gives_the_outcome(rng, binary, leak):
    frame = people(rng, binary)
    frame["w"] = leak(rng, frame["score"].to_numpy())
    assert "'w' nearly gives the outcome away" in said(frame)
    assert "exclude='w'" in said(frame)
    assert said(frame, exclude="w") == ""


def test_a_baseline_or_a_category_with_small_levels_gives_nothing_away(rng):
    frame = people(rng)
    assert said(frame.assign(w=rng.normal(frame["score"], 0.5))) == ""
    frame = people(rng, binary=True)
    assert said(frame.assign(w=flipped(rng, frame["score"], 0.15))) == ""
    assert "away" not in said(frame.assign(w=np.arange(N) // 3), unordered="w")


def test_of_a_change_the_end_is_to_be_left_out(rng):
    frame = people(rng).assign(before=rng.normal(size=N))
    frame.insert(0, "after", frame["before"] + frame["score"])
    assert "exclude='after'" in said(frame)


@pytest.mark.parametrize("binary", [False, True])
def test_rows_dropped_by_their_outcome(rng, binary):
    frame = people(rng, binary)
    high = frame["score"] > 0.9
    for chance in np.where(high, 0.4, 0.1), np.where(high == frame["treated"], 0.5, 0.1):
        lacking = frame.assign(z=frame["z"].mask(rng.random(N) < chance))
        text = said(lacking)
        assert "'z' is missing by the outcome" in text
        assert "Dropping rows by their outcome biases" in text
        assert "fill" not in text
        assert said(lacking, exclude="z") == ""


@pytest.mark.parametrize("binary", [False, True])
def test_rows_dropped_by_their_covariates_or_treatment(rng, binary):
    frame = people(rng, binary)
    for index in np.zeros(N), frame["x"], 2 * frame["treated"] - 1:
        text = said(frame.assign(z=frame["z"].mask(rng.random(N) < expit(index - 1))))
        assert "Dropped" in text
        assert "by the outcome" not in text


def test_a_gap_that_gives_the_outcome_away(rng):
    frame = people(rng, binary=True)
    of_survivors = frame.assign(z=frame["z"].mask(frame["score"] == 1))
    with pytest.raises(CovselError, match=r"same in every usable row.*'z' is missing by the out"):
        read(of_survivors)
    assert "Filling it in lets the outcome into" in said(of_survivors, missing="fill")
    table = read(frame.assign(z=frame["z"].mask(frame["score"] == 0)))
    assert table.left_out == {"z": "missing by the outcome"}
    assert "fill" not in " ".join(table.warnings)


@pytest.mark.parametrize(
    "spell", [lambda years: years, lambda years: [f"{k} years" for k in years]]
)
@pytest.mark.parametrize("cut", [lambda k: k > 12, lambda k: (k > 9) & (k < 15)])
def test_a_treatment_that_is_a_cut_of_a_column_makes_no_clusters(rng, spell, cut):
    years = rng.binomial(20, 0.6, N)
    frame = people(rng).assign(treated=cut(years), w=spell(years))
    frame["score"] += 0.3 * years
    assert said(frame, exclude="w") == ""
    with pytest.raises(CovselError, match="perfectly") as refusal:
        read(frame.assign(w=years, treated=years > 12))
    assert "cluster" not in str(refusal.value)


def test_groups_that_are_numbered_by_their_arm_are_still_clusters(rng):
    group = np.arange(N) // 50
    frame = people(rng).assign(treated=group >= 15, w=group)
    frame["score"] += rng.normal(size=30)[group]
    assert "assigned by 'w'" in said(frame, exclude="w")


def factors(rng, kind):
    """Twenty factors for each row, by its sampling unit."""
    unit = rng.integers(0, 20, N)
    halves = rng.permuted(np.tile([0, 2], (20, 10)), axis=1)[unit]
    return {
        "jackknife": (unit[:, None] != np.arange(20)) * 20 / 19,
        "half-samples": halves,
        "Fay": 1 + (halves - 1) / 2,
        "calibrated": (1 + (halves - 1) / 2) * rng.normal(1, 0.02, (N, 20)),
        "bootstrap": rng.multinomial(19, [0.05] * 20, 20).T[unit] * 20 / 19,
        "smooth": rng.exponential(size=(N, 20)),
    }[kind]


NAMES = [f"v{k}" for k in range(20)]
WEIGHTS = {
    "varied": lambda rng: rng.lognormal(3.7, 0.5, N),
    "nearly equal": lambda rng: rng.uniform(36, 44, N),
    "by stratum": lambda rng: rng.choice([15.1, 20.4, 74.2], N),
}


@pytest.mark.parametrize("kind", ["jackknife", "half-samples", "Fay", "calibrated", "bootstrap"])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_replicate_weights_are_left_out(rng, kind, weights):
    frame = people(rng).assign(age=rng.integers(20, 70, N), w=WEIGHTS[weights](rng))
    frame[NAMES] = (frame[["w"]].to_numpy() * factors(rng, kind)).round(2)
    table = read(frame, weights="w")
    assert table.covariates.names == ("x", "z", "age")
    assert {table.left_out[name] for name in NAMES} == {"a replicate weight"}
    assert read(frame.drop(columns="w")).covariates.names == ("x", "z", "age")
    assert "The weight itself seems to be 'w'" in said(frame)
    assert "v3" in read(frame, weights="w", continuous="v3").covariates.names


def test_other_signs_of_replicate_weights(rng):
    frame = people(rng).assign(w=WEIGHTS["varied"](rng))
    frame[NAMES] = frame[["w"]].to_numpy() * factors(rng, "smooth")
    assert read(frame, weights="w").covariates.names == ("x", "z")
    named = frame.drop(columns="w").rename(columns=lambda name: name.replace("v", "REPWT"))
    assert read(named).covariates.names == ("x", "z")
    frame[NAMES] = 7.5 * factors(rng, "jackknife")
    assert read(frame.drop(columns="w")).covariates.names == ("x", "z")


@pytest.mark.parametrize("options", [{"exclude": "w"}, {"weights": "w"}])
def test_repeated_measurements_are_no_replicate_weights(rng, options):
    own, noise = rng.lognormal(3.7, 0.5, (N, 1)), rng.normal(size=(N, 20))
    frame = people(rng).assign(w=WEIGHTS["varied"](rng))
    for values in (
        own * np.exp(0.02 * noise),
        own * np.exp(0.4 * noise),
        own * (noise > rng.normal(-2, 1, (N, 1))),  # wages, with months out of work
        rng.poisson(own / 15, (N, 20)),
        rng.binomial(2, 0.4, (N, 20)),
        10 * 2 ** np.cumsum(noise > 1.7, axis=1),  # doses
        rng.uniform(0, 80, (N, 20)),
        noise.argsort(axis=1),
    ):
        frame[NAMES] = values
        assert set(NAMES) <= set(read(frame, **options).covariates.names)


def test_weights_that_look_like_counts(rng):
    frame = people(rng, binary=True)
    frame = frame.assign(x=frame["x"].round().clip(-1, 1), z=frame["z"] > 0)
    collapsed = frame.value_counts().rename("w").reset_index()
    text = said(collapsed.assign(id=range(len(collapsed))), weights="w")
    assert f"{N:,} in all, give frequency='w' instead" in text
    assert "counts" not in said(collapsed, frequency="w")
    with pytest.raises(CovselError, match=r"at least 5.*frequency='w'"):
        read(frame.drop(columns="x").value_counts().rename("w").reset_index(), weights="w")
    # Sampling weights may be whole numbers too.
    for sample in frame, people(rng):
        assert said(sample.assign(w=np.where(sample["score"] > 0, 1, 20)), weights="w") == ""
        assert said(sample.assign(w=rng.integers(200, 9000, N)), weights="w") == ""
