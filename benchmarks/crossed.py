"""Cross every pair of features under a known truth, and judge each estimator that accepts it.

    python benchmarks/crossed.py crossed.zarr [--replicates 1000] [--pair "weights + binary"]

The product runs the study and summarises it. This prints the cells that fail, and exits with 1 if
there are any. A new feature joins the study by one entry in `FEATURES`.
"""

import argparse
import math
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd

import covsel_dist
from covsel_dist.core.effects import Comparison
from covsel_dist.core.methods import BUILT_IN, configure, gives


@dataclass(frozen=True)
class Design:
    """X1 and X2 confound, X3 changes the effect, and X4 is idle. Main effects are right for the
    treatment, and for the outcome on its link's scale, so no estimator has an excuse."""

    outcome: str = "continuous"
    clusters: str = ""  # what was assigned the treatment: "rows" or "clusters"
    weights: str = ""  # what the chance of being sampled depends on
    missing: bool = False
    arms: int = 2
    category: bool = False
    subgroups: bool = False  # X1 then confounds the other way in one, which has its own effect
    estimand: str = "ate"
    scale: str = "difference"

    @property
    def is_censored(self) -> bool:
        return self.outcome.startswith("censored")


FEATURES: dict[str, dict[str, Any]] = {
    "clusters": {"clusters": "rows"},
    "treated clusters": {"clusters": "clusters"},
    "weights": {"weights": "covariates"},
    "weights by outcome": {"weights": "outcome"},
    "missing": {"missing": True},
    "three arms": {"arms": 3},
    "category": {"category": True},
    "subgroups": {"subgroups": True},
    "binary": {"outcome": "binary"},
    "skewed": {"outcome": "skewed"},
    "censored": {"outcome": "censored"},
    "censored by covariates": {"outcome": "censored by covariates"},
    "att": {"estimand": "att"},
    "atc": {"estimand": "atc"},
    "ato": {"estimand": "ato"},
    "ratio": {"scale": "ratio"},
    "odds ratio": {"scale": "odds_ratio"},
}
# The product must refuse this pair, whatever the estimator.
MEANINGLESS = "skewed + odds ratio"

# What a cell may be off by. Three Monte Carlo errors are allowed on top of each.
MOST_BIAS = 0.25  # standard deviations, which costs under a point of coverage
SE_OVER_SD = 0.9, 1.2
LEAST_COVERAGE = 93.0
# Inexact matches and wide strata leave a bias in any sample. These are shown, and not judged.
BIASED_BY_DESIGN = ("match", "match_norm", "stratify")


class Entry(NamedTuple):
    """An estimator in the study."""

    label: str
    keys: dict[str, Any]


def pairs() -> dict[str, Design]:
    """Two values of one field, such as two estimands, make no pair."""
    found = {}
    for (one, first), (other, second) in combinations(FEATURES.items(), 2):
        if not first.keys() & second.keys():
            design = Design(**first, **second)
            if (design.scale, design.outcome) == ("odds_ratio", "continuous"):
                design = replace(design, outcome="binary")
            found[f"{one} + {other}"] = design
    return found


def case(design: Design) -> dict[str, Any]:
    """The design as the keys of a study. Its draws are bounded, so that a ratio has a meaning."""
    covariates = {
        "X1": "uniform(-1.7, 1.7)",
        "X2": "bernoulli(0.4)",
        "X3, X4": "uniform(-1.7, 1.7)",
    }
    index, signal, effect = "0.5*X1 + 0.5*X2 - 0.2", "0.6*X1 + 0.5*X2 + 0.4*X3", "0.6 + 0.3*X3"
    unobserved: dict[str, str] = {}
    sampling: dict[str, Any] = {}
    if design.clusters:
        unobserved = {"U": "uniform(-0.7, 0.7)", "V": "uniform(-0.4, 0.4)"}
        signal, effect = f"{signal} + U", f"{effect} + V"
        sampling = {"clusters": 30, "by_cluster": ["U", "V"], "cluster_size": "gamma(16)"}
    if design.clusters == "clusters":
        shared = ["U", "V", "X1", "X2", "T"]
        sampling |= {"clusters": 60 * design.arms, "by_cluster": shared, "cluster_size": "gamma(4)"}
    if design.category:
        # Among 30 clusters, most of 24 levels lie in one or two.
        levels = {"": 8, "rows": 24, "clusters": 3}[design.clusters]
        covariates["G"] = f"multinomial_logit({', '.join(['0'] * levels)})"
        index, signal = f"{index} + 0.5*cos(2*G)", f"{signal} + 0.8*cos(2*G)"
        sampling |= {"by_cluster": [*sampling["by_cluster"], "G"]} if sampling else {}
    if design.subgroups:
        covariates["S"] = "bernoulli(0.4)"
        index, signal, effect = f"{index} - S*X1", f"{signal} - 1.2*S*X1", f"{effect} - 0.4*S"
        if design.clusters == "clusters":
            sampling["by_cluster"] = [*sampling["by_cluster"], "S"]
    treatment = f"bernoulli(expit({index}))"
    if design.arms == 3:
        treatment = f"multinomial_logit(0, 0.5*({index}), {index})"
    mean = f"{signal} + T*({effect})/{design.arms - 1}"
    time = f"weibull(1.4, 6*exp(-({mean})/1.4))"
    if design.is_censored:
        rate = "0.3*T" + " + 0.6*X3 + 0.4*X1" * (design.outcome != "censored")
        sampling["censoring"] = f"exponential(0.12*exp({rate}))"
    outcome, high = {
        "continuous": (f"6 + {mean} + uniform(-1.7, 1.7)", "Y > 7.5"),
        "binary": (f"bernoulli(expit(intercept(0.2) + {mean}))", "Y"),
        "censored": (time, "Y < 2"),
        "censored by covariates": (time, "Y < 2"),
        "skewed": (f"exp(0.6*({mean})) * gamma(2, 2)", "Y > 3"),
    }[design.outcome]
    if design.weights == "covariates":
        sampling["chance"] = "0.2 + 0.8*expit(2*X3 + T - 1)"
    if design.weights == "outcome":
        sampling["chance"] = f"if({high}, 1, 0.2)"
    if design.missing:
        sampling["observed"] = "bernoulli(expit(intercept(0.75) - 0.5*X3 + 0.3*X1 - 0.3*(T > 0)))"
    parts = {"covariates": covariates, "unobserved": unobserved, "sampling": sampling}
    return {key: part for key, part in parts.items() if part} | {
        "equations": {"T": treatment, "Y": outcome}
    }


def estimators(design: Design) -> dict[str, dict[str, Any]]:
    """Each built-in on all the covariates, and `aipw` as `analyze` quotes it, after selection."""
    found = {name: {"use": name, "methods": ["none"]} for name in BUILT_IN["estimator"]}
    del found["unadjusted"]  # it claims nothing under confounding
    found["aipw after auto"] = {"use": "aipw", "methods": ["auto"], "sets": ["X_Y"]}
    found["match, corrected"] = found["match"] | {"bias_correction": True}
    found["stratify, 20 strata"] = found["stratify"] | {"strata": 20}
    if design.outcome == "skewed":
        found["regression"]["family"] = "poisson"
    asked = {"estimand": design.estimand, "scale": design.scale, "contrast": [design.arms - 1, 0]}
    if design.is_censored:  # a risk has every scale, and the others go with the restricted mean
        is_rmst = design.outcome != "censored" and design.scale != "odds_ratio"
        asked |= {"horizon": 3, "quantity": "rmst" if is_rmst else "risk"}
    if design.outcome == "censored by covariates":  # which Kaplan–Meier curves do not allow for
        found = {k: x for k, x in found.items() if k not in ("ipw", "ipw_normalized", "entropy")}
    asked |= {"by": "S"} if design.subgroups else {}
    return {label: entry | asked for label, entry in found.items()}


def accepts(name: str, design: Design) -> bool:
    record = configure("estimator", name).record
    features = {"cluster": design.clusters, "weights": design.weights, "missing": design.missing}
    features["censoring"] = design.is_censored
    honoured = all(feature in record.honours for feature, given in features.items() if given)
    return honoured and gives(record, design.estimand, design.scale)


def scenario(design: Design) -> str:
    """Designs that differ only in the effect that is asked for share their tables."""
    tables = replace(design, estimand="ate", scale="difference")
    has = (name for name, part in FEATURES.items() if part.items() <= vars(tables).items())
    return ", ".join(has) or "plain"


def target(design: Design) -> str:
    return Comparison(design.estimand, scale=design.scale).key


def entries(designs: dict[str, Design], only: Collection[str]) -> dict[tuple[str, str], Entry]:
    """By pair and estimator. The pairs that share their tables share an entry, and so one fit."""
    found, shared = {}, dict[str, Entry]()
    for pair, design in designs.items():
        for name, keys in estimators(design).items():
            if accepts(keys["use"], design) and (not only or name in only):
                keys |= {"when": {"tables": scenario(design)}}
                label = f"{name} ({scenario(design)}) {keys.get('quantity', '')}".rstrip()
                del keys["estimand"], keys["scale"]
                entry = shared.setdefault(label, Entry(label, keys | {"target": []}))
                entry.keys["target"] += {target(design)} - set(entry.keys["target"])
                found[pair, name] = entry
    return found


def study(
    designs: dict[str, Design], replicates: int, only: Collection[str] = ()
) -> dict[str, Any]:
    cases = {scenario(design): case(design) for design in designs.values()}
    asked = dict(entries(designs, only).values())
    used = [name for name in cases if any(x["when"]["tables"] == name for x in asked.values())]
    return {
        "title": "Every pair of features",
        "seed": 2002,
        "replicates": replicates,
        "n": 1200,
        "id": "{tables}",
        "grid": {"tables": used},
        "case": [{"when": {"tables": name}} | cases[name] for name in used],
        "methods": ["auto"],
        "estimators": asked,
    }


def judged(
    results: Any, designs: dict[str, Design], replicates: int, only: Collection[str] = ()
) -> pd.DataFrame:
    """Each cell's figures, and in `fault` those that are off."""
    wanted = {
        (pair + level, name): (scenario(designs[pair]), f"{label}{level}:{target(designs[pair])}")
        for (pair, name), (label, _) in entries(designs, only).items()
        for level in ((":S=0", ":S=1") if designs[pair].subgroups else ("",))
    }
    summary = covsel_dist.summarize(results, "measures").set_index(["scenario", "estimator"])
    summary = summary.reindex(list(wanted.values())).reset_index()
    cells = pd.DataFrame(list(wanted), columns=["pair", "estimator"])
    cells["answered"] = summary["replicates"] / replicates
    cells["bias/sd"] = summary["bias"] / summary["sd"]
    cells["se/sd"] = summary["model_se"] / summary["sd"]
    cells["coverage"] = summary["coverage"]
    low, high = SE_OVER_SD
    chance = 3 / math.sqrt(replicates)
    passed = {
        "failures": cells["answered"] >= 0.99,
        "bias": cells["bias/sd"].abs() <= MOST_BIAS + chance,
        "se": cells["se/sd"].between(low * (1 - chance / 2**0.5), high * (1 + chance / 2**0.5)),
        "coverage": cells["coverage"]
        >= LEAST_COVERAGE - chance * math.sqrt(LEAST_COVERAGE * (100 - LEAST_COVERAGE)),
    }
    faults = [", ".join(name for name, ok in passed.items() if not ok[k]) for k in cells.index]
    return cells.assign(fault=faults, judged=~cells["estimator"].isin(BIASED_BY_DESIGN))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--pair", action="append", choices=list(pairs()), metavar="'A + B'")
    parser.add_argument("--estimator", action="append", default=[], metavar="NAME")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    names = [name for name in given.pair or pairs() if name != MEANINGLESS]
    designs = {name: pairs()[name] for name in names}
    asked = designs, given.replicates, given.estimator
    cells = judged(covsel_dist.run(study(*asked), given.store, workers=given.workers), *asked)
    figures = cells.groupby("estimator")[["bias/sd", "se/sd", "coverage"]]
    print(figures.agg(["count", "min", "median", "max"]).round(2).to_string())
    failed = cells[cells["judged"] & (cells["fault"] != "")].drop(columns="judged")
    print(f"\n{len(failed)} of {cells['judged'].sum()} cells fail, in {len(names)} pairs.")
    if len(failed):
        print(failed.round(2).to_string(index=False))
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main())
