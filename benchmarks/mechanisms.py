"""Random causal mechanisms, for judging an estimator on breadth.

A mechanism is a function of its number. It draws its covariates, the surfaces of the treatment, the
outcome and the effect, and a kind of outcome. Those under 1,000 were used in developing `blend`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr

POPULATION = 20_000
SURFACES = ("sparse", "dense", "additive", "products", "trees", "index", "network", "mixed")
OUTCOMES = ("normal",) * 3 + ("binary",) * 3 + ("unequal", "heavy", "count", "zero-inflated")
CURVES = (
    np.square,
    np.abs,
    np.tanh,
    lambda x: np.sin(1.5 * x),
    lambda x: np.cos(2 * x),
    lambda x: np.exp(x.clip(-3, 3) / 1.5),
    lambda x: np.maximum(x, 0),
    lambda x: np.log1p(np.abs(x)),
    lambda x: expit(5 * (x - 0.3)),
)


@dataclass(frozen=True)
class Mechanism:
    """A population, with each row's chance of treatment and its mean under each treatment."""

    covariates: np.ndarray
    chance: np.ndarray
    means: np.ndarray
    noise: np.ndarray
    surface: str
    outcome: str
    real: bool

    @property
    def ate(self) -> float:
        return float(np.mean(self.means[1] - self.means[0]))

    @property
    def overlaps(self) -> bool:
        """Whether under a twentieth of the rows have a chance beyond 0.02 or 0.98."""
        return bool(np.mean(np.abs(self.chance - 0.5) > 0.48) < 0.05)

    def table(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        rows = rng.integers(POPULATION, size=n)
        treated = (rng.random(n) < self.chance[rows]).astype(int)
        mean = self.means[treated, rows]
        if self.outcome == "binary":
            y = rng.random(n) < mean
        elif self.outcome == "count":
            y = rng.poisson(mean * rng.gamma(3, 1 / 3, n))
        elif self.outcome == "zero-inflated":
            seen = expit(self.noise[rows])
            y = (rng.random(n) < seen) * mean / seen * rng.lognormal(-0.18, 0.6, n)
        else:
            errors = rng.standard_t(3, n) if self.outcome == "heavy" else rng.normal(size=n)
            y = mean + errors * np.exp((self.outcome == "unequal") * 0.6 * self.noise[rows])
        frame = pd.DataFrame(self.covariates[rows]).add_prefix("X")
        return frame.assign(T=treated, Y=y.astype(float))


def draw(rng: np.random.Generator, n: int, design: int | str, folder: str) -> pd.DataFrame:
    """A study's generator, for a mechanism whose fields were saved by `numpy.savez`."""
    with np.load(f"{folder}/{design}.npz") as saved:
        return Mechanism(**saved).table(rng, n)


def mechanism(number: int) -> Mechanism:
    rng = np.random.default_rng([24, number])
    real = rng.random() < 0.25
    x = _real_covariates(rng) if real else _covariates(rng)
    z, p = _standard(x).clip(-4, 4), x.shape[1]
    order, causes = rng.permutation(p), int(rng.integers(2, min(p, 9) + 1))
    surface, outcome = str(rng.choice(SURFACES)), str(rng.choice(OUTCOMES))
    of_outcome = z[:, order if surface == "dense" else order[:causes]]
    prognosis = _surface(surface, of_outcome, rng)
    # The treatment follows the same covariates, instruments, and perhaps the prognosis itself.
    kind = str(rng.choice([surface, "sparse"]))
    index = _surface(kind, of_outcome, rng) + rng.choice([0, 0.7, 2, -1]) * prognosis
    if p > causes and rng.random() < 0.4:
        index = _standard(index) + _surface("sparse", z[:, order[causes : causes + 3]], rng)
    index, share = rng.uniform(0.5, 2) * _standard(index), rng.uniform(0.2, 0.6)
    chance = expit(index + brentq(lambda a: expit(index + a).mean() - share, -30, 30))
    varying = _surface(str(rng.choice(SURFACES)), z[:, order[: rng.integers(2, 4)]], rng)
    effect = rng.choice([-1, 1]) * rng.uniform(0.4, 1.2) + rng.choice([0, 0, 0.4, 1]) * varying
    predictors = np.exp(rng.uniform(-0.5, 1.3)) * prognosis + np.outer([0, 1], effect)
    if outcome == "binary":
        means = expit(rng.uniform(-2, 0) + 0.7 * predictors)
    elif outcome in ("count", "zero-inflated"):
        means = np.exp(rng.uniform(0, 1.5) + (0.7 * predictors / predictors.std()).clip(-4, 3))
    else:
        means = predictors
    noise = _surface("sparse", z[:, order[:2]], rng)
    return Mechanism(x, chance, means, noise, surface, outcome, real)


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)


def _covariates(rng: np.random.Generator) -> np.ndarray:
    p, correlation = int(np.exp(rng.uniform(1.4, 4.1))), rng.choice([0, 0, 0.3, 0.6])
    x = rng.normal(size=(POPULATION, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    margins = (lambda v: v, ndtr, lambda v: v > rng.uniform(-1, 1), lambda v: np.exp(0.7 * v))
    shares = [(1, 0, 0, 0), (0, 1, 0, 0), (0.5, 0, 0.5, 0), (0.3, 0.2, 0.3, 0.2)][rng.integers(4)]
    return np.column_stack([margins[rng.choice(4, p=shares)](v) for v in x.T]).astype(float)


def _real_covariates(rng: np.random.Generator) -> np.ndarray:
    """Columns of NHEFS or of the Current Population Survey, as the package causaldata has them."""
    from causaldata import cps_mixtape, nhefs

    data = [nhefs, cps_mixtape][rng.integers(2)].load_pandas().data
    data = data.apply(pd.to_numeric, errors="coerce").dropna(axis=1).astype(float)
    data = data.loc[:, data.apply(lambda column: column.value_counts().iloc[0] < 0.95 * len(data))]
    columns = rng.permutation(data.shape[1])[: rng.integers(6, 30)]
    return data.to_numpy()[rng.integers(len(data), size=POPULATION)][:, columns]


def _surface(kind: str, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A function of these columns, with mean 0 and variance 1."""
    p = z.shape[1]

    def curve(x: np.ndarray) -> np.ndarray:
        return _standard(CURVES[rng.integers(len(CURVES))](x))

    def some(count: int) -> np.ndarray:
        return z[:, rng.permutation(p)[:count]].T

    def box() -> np.ndarray:
        sides = [rng.choice([-1, 1]) * x for x in some(rng.choice([1, 2, 2, 3]))]
        return np.prod([x >= np.quantile(x, rng.uniform(0.2, 0.8)) for x in sides], axis=0)

    line = _standard(z @ (rng.normal(size=p) + rng.choice([0, 1.5])))
    count = int(rng.integers(2, 6))
    if kind == "additive":
        found = sum(rng.normal() * (curve(x) + rng.normal() * x) for x in z.T)
    elif kind == "products":
        products = (np.prod(some(rng.choice([2, 2, 2, 3])), axis=0) for _ in range(count))
        found = line + sum(0.6 * rng.normal() * _standard(x) for x in products)
    elif kind == "trees":
        found = sum(rng.normal() * box() for _ in range(count + 1)) + 0.05 * line
    elif kind == "index":
        found = curve(line) + 0.5 * rng.normal() * line
    elif kind == "network":
        units = np.tanh(z @ rng.normal(0, 1.5 / p**0.5, (p, 8)) + rng.normal(size=8))
        found = units @ rng.normal(size=8)
    elif kind == "mixed":
        found = 0.7 * line + 0.6 * curve(np.prod(some(2), axis=0)) + 0.5 * curve(some(1)[0]) + box()
    else:
        found = line
    return _standard(found)
