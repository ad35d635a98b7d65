"""R files, and questions to put to their functions."""

import numpy as np

from covsel_dist import Covariates, Sample
from covsel_dist.plugins.r.function import RFile
from support.programs import need_r

ODD_NAMES = ("âge (years)", '2 `x` "y"\\', "if", "年齢")


def r_file(folder, code, **others):
    """Writes and loads mine.R. Each further keyword names another file, without its ending."""
    need_r()
    for name, text in ({"mine": code} | others).items():
        (folder / f"{name}.R").write_bytes(text if isinstance(text, bytes) else text.encode())
    return RFile(folder / "mine.R", folder)


def table(n=30):
    rng = np.random.default_rng(1)
    values = np.column_stack([rng.normal(size=n), *(rng.integers(k, size=n) for k in (2, 3, 3))])
    kinds = "continuous", "unordered", "ordered", "unordered"
    return Covariates(values, ODD_NAMES, kinds, (0, 2, 3, 4))


def sample(seed=0, **changes):
    covariates = table()
    fields = {"covariates": covariates, "candidates": covariates, "treatment": np.arange(30) % 2}
    return Sample(**fields | {"outcome": covariates.values[:, 0] / 3, "_seed": (seed,)} | changes)
