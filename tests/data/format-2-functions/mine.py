# ruff: noqa: NPY002
import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from helper import size

HERE = Path(__file__).parent
SLOPES = np.loadtxt(HERE / "slopes.csv", skiprows=1)
OFFSETS = np.random.normal(size=2) + np.random.default_rng().normal(size=2)
NOISE, COIN, JITTER = np.random.default_rng(7), random.Random(1), np.random.RandomState(3)
CUTOFF = 0.1
ASKED = []


@dataclass
class Design:
    effect: float = 2.0


def draw(rng, n, spread):
    global SCORES
    x = rng.normal(size=(n, 2)) + OFFSETS / 10
    y0 = x @ SLOPES + spread * NOISE.normal(size=n) + np.random.normal(size=n) / 10
    SCORES = 1 / (1 + np.exp(-x[:, 0]))
    treated = rng.random(n) < SCORES
    return {"a": x[:, 0], "b": x[:, 1], "T": treated, "Y0": y0, "Y1": y0 + Design().effect}


def pick(step):
    ASKED.append(step.name)
    r = [np.corrcoef(x, step.response)[0, 1] for x in step.covariates.values.T]
    cutoff = CUTOFF * len(ASKED) * random.random()
    return [name for name, x in zip(step.covariates.names, r, strict=True) if size(x) > cutoff]


def gap(sample):
    first, second = (sample.outcome[sample.treatment == t] for t in sample.contrast)
    return first.mean() - second.mean()


def noisy(sample, share=0.01):
    given = sample.rng.random() + np.random.random() + random.random()
    held = JITTER.rand() + COIN.random() + NOISE.random()
    unseeded = np.random.default_rng().random() + random.Random().random()
    return gap(sample) + share * (given + 2 * held + 3 * unseeded), 0.5


def weighted(sample):
    t, y = sample.treatment, sample.outcome
    return np.mean(t * y / SCORES - (1 - t) * y / (1 - SCORES)) + np.random.random() / 100


def shifted(sample):
    import helper

    return gap(sample) + helper.size(-float((HERE / "shift.txt").read_text()))
