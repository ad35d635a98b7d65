"""Fuzz the parsers of numbers, dates and durations. They never fail, and agree with Python's.

pip install atheris
python tests/fuzz/number_text.py -max_total_time=600 -rss_limit_mb=1500 -timeout=20
"""

import re
import sys

import atheris
import numpy as np
import pandas  # noqa: F401 (before the instrumenting, which would slow it)

with atheris.instrument_imports(include=["covsel_dist"]):
    from covsel_dist.tables import cells, quantities
    from covsel_dist.tables.raw import RawTable

# Most bytes stand for a piece of a number, since coverage cannot guide through a regex.
PIECES = [
    *"0123456789" * 4,
    *"..,,,+-−eE '’%$€()::/;;;;;٣²",
    *["000", "inf", "kg", "jan", "PT", "H", " days ", " pm", "2020-", "12"],
]


def parse(data: bytes) -> None:
    spelt = "".join(PIECES[byte % len(PIECES)] for byte in data)
    for text in spelt, data.decode(errors="replace"):
        texts = [cells.tidy(part) for part in text.split(";")]
        reader = quantities.NumberReader(RawTable("", [], np.arange(0)), None, [])
        values, fault = reader.read("x", texts)
        quick = reader.read_plain(";".join(texts), len(texts))
        assert quick is None or (not fault and np.array_equal(quick, values))
        for part in texts:
            if re.fullmatch(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?", part, re.ASCII):
                assert cells.number(part, ".") == cells.number(part.replace(".", ","), ",")
                assert cells.number(part, ".") == float(part)
        quantities.read_durations("x", texts)
        quantities.days_since_1970(texts)


if __name__ == "__main__":
    atheris.Setup(sys.argv, parse)
    atheris.Fuzz()
