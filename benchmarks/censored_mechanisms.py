"""The estimators for a censored outcome, on random mechanisms.

    python benchmarks/censored_mechanisms.py [--first 1000] [--mechanisms 120] [--tables 4]

Each mechanism draws its size, its covariates, the surfaces of the treatment, the event and the
censoring, and the way in which the effect changes with time. `blend` was developed on mechanisms 0
to 119. The RMSE is a ratio to that of `aipw`, as a geometric mean over the mechanisms.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from covsel_dist import Covariates, CovselError, Sample
from covsel_dist.core.methods import configure
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import sharing
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import Reselector

COURSES = ("proportional", "accelerated", "crossing", "delayed", "waning", "cured")
SURFACES = ("lines", "dense lines", "curves", "steps and products")
CURVES = (np.abs, np.square, np.tanh, lambda x: np.sin(2 * x), lambda x: np.maximum(x, 0))
QUANTITIES, POPULATION = ("rmst", "risk"), 100_000
ESTIMATORS = {"blend": "X", "aipw": "X_Y", "regression": "X_Y", "ipw_normalized": "X_Y"}


class Mechanism:
    def __init__(self, number: int) -> None:
        rng = np.random.default_rng([number, 0])
        self.course, self.surface = COURSES[number % 6], SURFACES[number // 6 % 4]
        self.n, self.p = int(rng.choice([400, 800, 1500])), int(rng.choice([5, 8, 15]))
        self.confounding = rng.choice([0.5, 0.9, 1.6])  # the spread of the treatment's log odds
        self._correlation, self._forms = rng.choice([0, 0.3]), rng.choice(3, self.p)
        self._forms[:2] %= 2
        self._features = [self._feature(k, rng) for k in range(self.p)]
        self._sizes = rng.uniform(0.3, 1.0), rng.choice([0, 0.3]), rng.choice([0, 0.4, 0.8])
        self._share, self._effect = rng.uniform(-1.2, 0.3), rng.uniform(-0.3, 0.9)
        self._shape, self._loss = rng.uniform(0.7, 2), np.exp(rng.uniform(-2.3, -0.5))
        # The slopes of the treatment, the event, the effect and the censoring. The first two agree
        # in sign, so that the biases add up.
        used = rng.random((4, self.p)) < (1 if self.surface == "dense lines" else 2.5 / self.p)
        used[:2, 0] = used[2:, 1] = True
        self._slopes = used * rng.uniform(0.3, 1, used.shape)
        self._slopes[2:] *= rng.choice([-1, 1], (2, self.p))
        x = self._covariates(POPULATION, rng)
        raw = self._slopes @ [feature(x) for feature in self._features]
        self._centre, self._spread = raw.mean(axis=1), raw.std(axis=1)
        self._unit, self._grain = 1.0, 0.0
        times = self._times(self._scores(x), rng)
        self._unit = float(np.quantile(times, rng.uniform(0.25, 0.7)))  # the horizon is then 1
        self._grain = rng.choice([0, 0, 0, 1 / 8])
        times = self._recorded(times)
        self.truth = {
            "rmst": np.diff(times.clip(max=1).mean(axis=1))[0],
            "risk": np.diff((times <= 1).mean(axis=1))[0],
        }

    def draw(self, rng: np.random.Generator) -> Sample:
        x = self._covariates(self.n, rng)
        scores = self._scores(x)
        treated = (rng.random(self.n) < expit(self._share + self.confounding * scores[0])) * 1
        event = self._recorded(self._times(scores, rng))[treated, np.arange(self.n)]
        rate = self._loss * np.exp(self._sizes[2] * (scores[3] + treated - 0.5))
        loss = np.minimum(rng.exponential(1 / rate), rng.uniform(0.7, 2.5, self.n))
        loss = self._recorded(loss * self._unit)
        names, binary = tuple(f"X{k}" for k in range(self.p)), self._forms == 2
        kinds = tuple("unordered" if b else "continuous" for b in binary)
        covariates = Covariates(x.T, names, kinds, tuple((2 * binary).tolist()))  # type: ignore[arg-type]
        outcome, status = np.minimum(event, loss), event <= loss
        return Sample(
            covariates=covariates, treatment=treated, outcome=outcome, status=status, horizon=1.0
        )

    def _covariates(self, n: int, rng: np.random.Generator) -> Array:
        z = rng.normal(size=(self.p + 1, n))
        z = self._correlation**0.5 * z[0] + (1 - self._correlation) ** 0.5 * z[1:]
        forms = (lambda x: x, lambda x: 1.6 * np.tanh(x), lambda x: 1.0 * (x > 0.3))
        return np.array([forms[form](x) for form, x in zip(self._forms, z, strict=True)])

    def _feature(self, k: int, rng: np.random.Generator) -> Callable[[Array], Array]:
        other, cut, kind = (k + rng.integers(1, 4)) % self.p, rng.uniform(0, 0.8), rng.integers(5)
        if self.surface == "curves":
            return lambda x: CURVES[kind](x[k])
        if self.surface == "steps and products" and kind < 2:
            return lambda x: x[k] * x[other]
        if self.surface == "steps and products":
            return lambda x: 2.0 * (x[k] > cut) * (x[other] < cut if kind == 2 else 1)
        return lambda x: x[k]

    def _scores(self, x: Array) -> Array:
        raw = self._slopes @ [feature(x) for feature in self._features]
        return (raw - self._centre[:, None]) / self._spread[:, None]

    def _times(self, scores: Array, rng: np.random.Generator) -> Array:
        """Under control and under treatment."""
        risk, treated = self._sizes[0] * scores[1], np.array([[0], [1]])
        gain, u = treated * (self._effect + self._sizes[1] * scores[2]), rng.random(len(risk))
        clock = -np.log(u) * np.exp(-risk)  # the cumulative baseline hazard at the event
        early, late = np.minimum(clock, 0.3), np.maximum(clock - 0.3, 0)
        found = {
            "proportional": lambda: clock * np.exp(gain),
            "accelerated": lambda: np.exp(ndtri(u) - risk + 0.7 * gain),
            "crossing": lambda: clock ** (1 + 0.5 * treated) * np.exp(gain),
            "delayed": lambda: early + late * np.exp(1.5 * gain),
            "waning": lambda: early * np.exp(1.5 * gain) + late,
            "cured": lambda: np.where(clock * np.exp(gain) < 1.8, clock, 1e3),
        }
        return found[self.course]() ** (1 / self._shape)

    def _recorded(self, times: Array) -> Array:
        times = times / self._unit
        return np.ceil(times / self._grain) * self._grain if self._grain else times


def answers(number: int, tables: int) -> list[dict[str, object]]:
    mechanism, rows = Mechanism(number), []
    about = {"number": number, "course": mechanism.course, "surface": mechanism.surface}
    about["confounding"] = f"confounding {mechanism.confounding}"
    for table in range(tables):
        whole = mechanism.draw(np.random.default_rng([number, 1, table]))
        chosen = Reselector(whole, configure("selector", "auto"))("X_Y", np.arange(mechanism.n))
        part = Sample(**whole.by_role(names=chosen.names), candidates=whole.covariates, horizon=1.0)
        for name, label in ESTIMATORS.items():
            work: dict[object, object] = {}
            for quantity in QUANTITIES:
                sample = sharing(replace(whole if label == "X" else part, quantity=quantity), work)
                try:
                    found = estimate_effect(configure("estimator", name), sample)
                    error, se = found.estimate - mechanism.truth[quantity], found.se
                except CovselError:
                    error = se = np.nan
                row = {"estimator": name, "quantity": quantity, "error": error, "se": se}
                rows.append(about | row)
    return rows


def summary(rows: pd.DataFrame) -> pd.Series:
    """A refusal counts as a miss."""
    rows = rows.assign(square=rows["error"] ** 2, covers=rows["error"].abs() <= 1.96 * rows["se"])
    logs = np.log(rows.groupby(["quantity", "number", "estimator"])["square"].mean()).unstack() / 2
    ratios = np.exp(logs.sub(logs["aipw"], axis=0).groupby("quantity").mean()).stack()
    coverage = 100 * rows.groupby(["quantity", "estimator"])["covers"].mean()
    return pd.concat({"rmse": ratios, "coverage": coverage})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--mechanisms", type=int, default=120)
    parser.add_argument("--tables", type=int, default=4)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with use_threads(1):
        numbers = range(given.first, given.first + given.mechanisms)
        rows = pd.DataFrame([row for k in numbers for row in answers(k, given.tables)])
    parts = {"all": rows}
    for kind in ("course", "surface", "confounding"):
        parts |= dict(list(rows.groupby(kind)))
    table = pd.DataFrame({name: summary(part) for name, part in parts.items()}).T
    for quantity in QUANTITIES:
        print(quantity, table.xs(quantity, axis=1, level=1).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
