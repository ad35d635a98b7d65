"""Count the warnings that a table misleads, on public tables that do and that do not.

    python benchmarks/false_alarms.py [--verbose]

The tables come with the packages causaldata and statsmodels, and with R's datasets, survival and
survey. Those of R are skipped without Rscript. Which tables are clean is model-labelled, from their
documentation: the columns that were measured after the treatment are excluded.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import pandas as pd

from covsel_dist.tables.prepare import prepare

SIGNS = {
    "censoring": "censored time",
    "leak": "gives the outcome away|The outcome follows from",
    "missing by the outcome": "missing by the outcome",
    "clusters": "The intervals assume that rows are independent",
    "replicate weights": "replicate weights",
    "counts": "look like counts",
}
NHEFS = "sex,age,race,income,marital,school,ht,wt71,smokeintensity,smokeyrs,exercise,active"
SCHOOLS = "stype,meals,ell,mobility,col.grad,full,emer,enroll,api99"

# The package, the table, the treatment as an expression, the outcome, and the options.
CLEAN = [
    ("causaldata", "nsw_mixtape", "treat", "re78", {}),
    ("causaldata", "cps_mixtape", "marr", "re78", {}),
    ("causaldata", "nhefs", "qsmk", "wt82_71", {"covariates": NHEFS}),
    ("causaldata", "nhefs", "qsmk", "death", {"covariates": NHEFS}),
    ("causaldata", "nhefs", "qsmk", "wt82", {"covariates": NHEFS}),
    ("causaldata", "close_college", "nearc4", "lwage", {}),
    ("causaldata", "close_college", "educ > 12", "lwage", {"exclude": "educ"}),
    ("causaldata", "Mroz", "wc", "lfp", {"exclude": "lwg"}),
    ("causaldata", "black_politicians", "treat_out", "responded", {}),
    ("causaldata", "credit_cards", "LateApril", "LateSept", {}),
    ("causaldata", "titanic", "sex", "survived", {}),
    ("causaldata", "auto", "foreign", "price", {}),
    ("causaldata", "thornton_hiv", "any", "got", {"exclude": "tinc,villnum"}),
    ("causaldata", "social_insure", "intensive", "takeup_survey", {"cluster": "address"}),
    ("causaldata", "ccdrug", "male", "custody", {}),
    ("statsmodels", "anes96", "educ > 4", "vote", {"exclude": "educ"}),
    ("statsmodels", "fair", "children > 0", "affairs", {"exclude": "children"}),
    ("statsmodels", "randhie", "idp", "mdvis", {"covariates": "physlm,disea,hlthg,hlthf,hlthp"}),
    ("statsmodels", "ccard", "OWNRENT", "AVGEXP", {}),
    ("datasets", "ToothGrowth", "supp == 'OJ'", "len", {"exclude": "supp"}),
    ("datasets", "airquality", "Temp > 79", "Ozone", {"exclude": "Temp"}),
    ("datasets", "infert", "spontaneous > 0", "case", {"covariates": "education,age,parity"}),
    ("datasets", "quakes", "depth > 300", "stations", {"exclude": "depth"}),
    ("survey", "apistrat", "awards == 'Yes'", "api00", {"covariates": SCHOOLS, "weights": "pw"}),
    (
        "survey",
        "nhanes",
        "RIAGENDR == 2",
        "HI_CHOL",
        {"exclude": "RIAGENDR", "weights": "WTMEC2YR"},
    ),
    ("survival", "solder", "Solder == 'Thin'", "skips", {"exclude": "Solder"}),
    ("survival", "pbc", "sex == 'f'", "bili", {"exclude": "sex,time,status,trt"}),
    ("survival", "flchain", "sex == 'F'", "kappa", {"exclude": "sex,futime,death,chapter"}),
    ("survival", "gbsg", "meno", "pgr", {"exclude": "rfstime,status"}),
]
# R's survival: the table, the treatment, the time and its flag, and other columns of follow-up.
CENSORED = [
    ("rotterdam", "hormon", "dtime", "death", ["rtime", "recur"]),
    ("gbsg", "hormon", "rfstime", "status", []),
    ("colon", "sex", "time", "status", ["etype"]),
    ("pbc", "age > 50", "time", "status", []),
    ("lung", "sex == 2", "time", "status", []),
    ("veteran", "trt == 2", "time", "status", []),
    ("flchain", "mgus", "futime", "death", ["chapter"]),
    ("mgus2", "age > 70", "futime", "death", ["ptime", "pstat"]),
    ("myeloid", "trt == 'B'", "futime", "death", ["txtime", "crtime", "rltime"]),
    ("nafld1", "male", "futime", "status", []),
    ("nwtco", "histol == 2", "edrel", "rel", []),
    ("retinopathy", "trt", "futime", "status", []),
    ("rats", "rx", "time", "status", []),
    ("stanford2", "age > 45", "time", "status", []),
    ("udca1", "trt", "futime", "status", []),
    ("transplant", "sex == 'f'", "futime", "event", []),
]


def load(package: str, name: str) -> pd.DataFrame | None:
    if package == "causaldata":
        return import_module(f"causaldata.{name}").load_pandas().data
    if package == "statsmodels":
        return import_module(f"statsmodels.datasets.{name}").load_pandas().data
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        get = f"survival::{name}"
        if package != "survival":
            file = "api" if name.startswith("api") else name
            get = f"{{data({file}, package = '{package}'); {name}}}"
        code = f"write.csv({get}, 'table.csv', row.names = FALSE)"
        subprocess.run(["Rscript", "-e", code], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "table.csv"))


def with_treatment(frame: pd.DataFrame, expression: str) -> tuple[pd.DataFrame, str]:
    if expression in frame:
        return frame, expression
    return frame.assign(treatment=frame.eval(expression)), "treatment"


def signs(warnings: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    return ((sign, text) for text in warnings for sign in SIGNS if re.search(SIGNS[sign], text))


def false_alarms() -> None:
    alarms, tables, analyses = Counter[str](), set(), 0
    for package, name, treatment, outcome, options in CLEAN:
        if (frame := load(package, name)) is None:
            continue
        tables.add(name)
        analyses += 1
        for sign, text in signs(
            prepare(*with_treatment(frame, treatment), outcome, options).warnings
        ):
            alarms[sign] += 1
            print(f"{name}, {outcome}: {text if '--verbose' in sys.argv else sign}")
    print(f"False alarms in {analyses} analyses of {len(tables)} tables:")
    print("\n".join(f"  {sign}: {alarms[sign]}" for sign in SIGNS))


def censored_times() -> None:
    """Each pair under its own names, and under names that say nothing."""
    found, tables = Counter[str](), 0
    for name, expression, time, flag, later in CENSORED:
        if (frame := load("survival", name)) is None:
            continue
        tables += 1
        frame, treatment = with_treatment(frame.drop(columns=later), expression)
        codes = frame[flag].astype("category").cat.codes
        nameless = frame.drop(columns=[time, flag]).assign(v1=frame[time], v2=codes)
        first = {"event": "death"} if frame[flag].dtype.kind not in "if" else {}
        used = re.findall(r"^\w+(?= )", expression)
        for case, table, outcome, other, options in [
            ("the time as outcome", frame, time, flag, {}),
            ("the flag as outcome", frame, flag, time, first),
            ("the time as outcome, without names", nameless, "v1", "v2", {}),
            ("the flag as outcome, without names", nameless, "v2", "v1", {}),
        ]:
            given = {"exclude": [other, *used], "missing": "fill", **options}
            said = signs(prepare(table, treatment, outcome, given).warnings)
            right = any(sign == "censoring" and f"'{other}'" in text for sign, text in said)
            found[case] += right
            if not right:
                print(f"{name}: missed with {case}")
    print(f"Censoring found, and its other column named, in {tables} tables:")
    print("\n".join(f"  {case}: {count}" for case, count in found.items()))


if __name__ == "__main__":
    false_alarms()
    censored_times()
