"""Fuzz the reading of a text table, from bytes to arrays. Only a clear refusal may be raised.

pip install atheris
python tests/fuzz/delimited_text.py -max_total_time=600 -rss_limit_mb=1500 -timeout=20
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import pandas  # noqa: F401 (before the instrumenting, which would slow it)

with atheris.instrument_imports(include=["covsel_dist"]):
    from covsel_dist.core.errors import CovselError
    from covsel_dist.tables.prepare import prepare

FOLDER = tempfile.TemporaryDirectory()
CELLS = [
    ["1.5", "2", "-3e2", "NA", "12%", "0.4", "1,5", "999"],
    ["a", "B", '"c, d"', "b", "å", "-", "1.10", "1.1"],
    ["2020-01-31", "31/12/2020", "1jan2020", "Mar 3, 2020 1:05 pm"],
    ["1:05", "27:00:01", "3 days 01:00:00", "PT5M", "0:07.5"],
]


def read(data: bytes) -> None:
    path = Path(FOLDER.name, "table")
    path.write_bytes(data[1:])
    options = [{}, {"missing": "fill"}, {"continuous": "x"}, {"ordered": "x", "na": "9"}]
    with suppress(CovselError), warnings.catch_warnings(action="error", category=RuntimeWarning):
        table = prepare(path, "t", "y", options[data[0] % 4] if data else {})
        assert np.isfinite(table.covariates.values).all()
        assert np.isfinite(table.outcome).all()


def seeds() -> str:
    corpus = Path(FOLDER.name, "corpus")
    corpus.mkdir()
    for n, (cells, mark) in enumerate((cells, mark) for cells in CELLS for mark in ",;\t "):
        rows = [(k % 2, k * k % 7, cells[k % len(cells)], k // 3) for k in range(14)]
        lines = (mark.join(map(str, row)) for row in [("t", "y", "x", "id"), *rows])
        (corpus / str(n)).write_bytes(bytes([n]) + "\n".join(lines).encode())
    return str(corpus)


if __name__ == "__main__":
    atheris.Setup([*sys.argv, seeds()], read)
    atheris.Fuzz()
