"""Fuzz the loading of a study, from bytes to true effects. Only a clear refusal may be raised.

pip install atheris
python tests/fuzz/study_file.py -max_total_time=600 -rss_limit_mb=2000 -timeout=120
"""

import random
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import networkx  # noqa: F401 (before the instrumenting, which would slow them)
import pandas  # noqa: F401
import scipy.stats  # noqa: F401

with atheris.instrument_imports(include=["covsel_dist.design"]):
    from covsel_dist.core.errors import CovselError
    from covsel_dist.design.sources import equations, files
    from covsel_dist.design.study import load_study
    from covsel_dist.design.truth import effects
    from covsel_dist.plugins.loading import Loader

FOLDER = tempfile.TemporaryDirectory()
TOP = 'seed = 1\nreplicates = 2\nmethods = ["oracle"]\nestimators.ipw.estimand = "att"\n'
SEEDS = [
    TOP + 'n = 50\nunobserved."U1..U2" = "normal(0, 1)"\ncovariates.X1 = "exp(U1) + U2"\n'
    'covariates.X2 = "U2 > 0"\ncorrelations."U1, U2" = "ar1(0.3)"\ndefinitions.b = [1, 2]\n'
    'equations.T = "bernoulli(expit(U1))"\nequations.Y = "T + dot(b, X1..X2)"\ntruth.ate = 1\n',
    'seed = 1\nreplicates = 2\nid = "{p}"\nmethods.a.use = "fixed"\nmethods.a.covariates = ["X1"]\n'
    'estimators.ipw.scale = "ratio"\ngrid.p = [1, 2]\ngrid.n = 20\nstop.mcse = 0.1\n'
    'stop.max_replicates = 9\ncovariates."X1..X{p}" = "uniform(0, 1)"\n'
    'equations.T = "cut(X1 + normal(), 0)"\nequations.Y = "exp(T + X1)"\n[[case]]\nwhen.p = 2\n'
    'truth.unconfounded = "X1 or X2"\n',
    TOP + 'n = 20\npopulation.file = "1.csv"\npopulation.hidden = ["y0..y1", "z"]\n'
    'population.replace = false\nequations.T = "bernoulli(expit(intercept(0.3) + x))"\n'
    "equations.Y = \"T * (`a b` == 'u') + population_mean(x)\"\n",
    'seed = 1\nestimators = ["ipw"]\ntables.files = "*.csv"\ntables.treatment = "z"\n'
    'tables.potential = ["y0", "y1"]\ntables.unordered = "a b"\ntruth.S = ["x"]\n',
]
VALUE = re.compile(r'"[^"\n]*"|[\w.]+')
WORDS = sorted({word for seed in SEEDS for word in VALUE.findall(seed) + re.findall(r"\w+", seed)})
WORDS += ["0", "-1", "1e308", "nan", "true", "[]", "{}", "[[1]]", '""', "{ a = 1 }", "2020-01-01"]
WORDS += ["na", "sheet", "ordered", "header", "treated", "outcome", "propensity", "missing", "ato"]
WORDS += ["covariate_file", "encoding", "separator", "one_set", "force", "sets", "contrast"]


def mutate(data: bytes, most: int, seed: int) -> bytes:
    """Mostly whole words and lines, so that most inputs are still TOML."""
    rng, text = random.Random(seed), data.decode(errors="replace")
    words = list(re.finditer(rng.choice([VALUE.pattern, r"\w+", r"(?<== ).*"]), text))
    if rng.random() < 0.2 or not words:
        return atheris.Mutate(data, most)
    if rng.random() < 0.15:
        return (rng.choice(rng.choice(SEEDS).splitlines(True)) + text).encode()[:most]
    word = rng.choice(words)
    return (text[: word.start()] + rng.choice(WORDS) + text[word.end() :]).encode()[:most]


def load(data: bytes) -> None:
    Path(FOLDER.name, "study").write_bytes(data)
    with suppress(CovselError), warnings.catch_warnings(action="error", category=RuntimeWarning):
        for scenario in load_study(Path(FOLDER.name, "study")).scenarios.values():
            assert scenario.changes(scenario.description) == []
            if scenario.n < 1000:
                scenario.draw(1, 0)


def confine() -> None:
    """Random text must neither run code nor read outside the folder. Fewer rows are quicker."""
    path = files.Keys.path

    def refuse(*arguments):
        raise CovselError("Not while fuzzing.")

    def inside(*arguments):
        return refuse() if re.search(r"[/\\~]|\.\.", found := path(*arguments)) else found

    Loader.load, files.Keys.path = refuse, inside
    equations._MOST_TRIAL_ROWS, effects._MOST_POINTS = 1_000, 1


if __name__ == "__main__":
    confine()
    for k in (1, 2):
        rows = (
            f"{i * k % 7 / 3 + i / 9},{'uvw'[i % 3]},{i % 2},{i % 11},{i % 13 + k}\n"
            for i in range(30)
        )
        Path(FOLDER.name, f"{k}.csv").write_text("x,a b,z,y0,y1\n" + "".join(rows))
    corpus = Path(FOLDER.name, "corpus")
    corpus.mkdir()
    for k, seed in enumerate(SEEDS):
        (corpus / str(k)).write_text(seed)
        Path(FOLDER.name, "study").write_text(seed)
        load_study(Path(FOLDER.name, "study"))  # each seed is a sound study
    atheris.Setup([*sys.argv, str(corpus)], load, custom_mutator=mutate)
    atheris.Fuzz()
