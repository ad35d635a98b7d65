"""Fuzz the parser of equations. Any text gives values or a clear refusal.

pip install atheris
python tests/fuzz/equation_text.py -max_total_time=600 -rss_limit_mb=1500 -timeout=20
"""

import sys
import warnings
from contextlib import suppress

import atheris
import numpy as np
import scipy.stats  # noqa: F401 (before the instrumenting, which would slow it)

with atheris.instrument_imports(include=["covsel_dist"]):
    from covsel_dist.core.errors import CovselError
    from covsel_dist.design.equations.evaluate import evaluate
    from covsel_dist.design.equations.expression import Call, Name, noises_in, text, walk
    from covsel_dist.design.equations.functions import (
        DISTRIBUTIONS,
        FUNCTIONS,
        INTERCEPT,
        SUMMARIES,
    )
    from covsel_dist.design.equations.scope import PopulationColumn, Scope, names_written
    from covsel_dist.design.locations import Entry

# Most bytes stand for a token, since coverage cannot guide through a regex.
TOKENS = [
    *(f" {name}(" for name in (*FUNCTIONS, *DISTRIBUTIONS, *SUMMARIES) if name.isidentifier()),
    *"()))),,,+-*/^<>=[]{}0012.'`",
    *["X1", "X1", "X2", "T", "X1..X{p}", "b", "p", "1e308", "0.5", "==", " and ", " not ", "sd="],
    *["`a b`", "'it''s'", "intercept(", "dot("],
]
ROWS = np.linspace(-2, 2, 5)


def resolve(equation: str):
    definitions = {"b": Entry([1, 2], "b"), "loop": Entry("loop", "loop")}
    scope = Scope({"p": 2, "word": "text"}, definitions, ["X1", "X2"])
    scope.columns = {"a b": PopulationColumn("a b", "ordered", ROWS, ("it's", "x"))}
    return scope.resolve(Entry(equation, "here"), "Y", Name("T"))


def check(data: bytes) -> None:
    for equation in "".join(TOKENS[b % len(TOKENS)] for b in data), data.decode(errors="replace"):
        with suppress(CovselError):
            names_written(equation, {"p": 2})
        try:
            tree = resolve(equation)
        except CovselError as error:
            assert str(error).startswith(("here: ", "loop: "))
            continue
        calls = {part.function for part in walk(tree) if isinstance(part, Call)}
        assert text(tree)
        if not calls & {INTERCEPT, *SUMMARIES}:
            values = dict.fromkeys(["X1", "X2", "T", "a b", *noises_in(tree)], ROWS)
            with suppress(CovselError), np.errstate(all="ignore"):
                evaluate(tree, values)


if __name__ == "__main__":
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
