"""Time mmpc, forest, double_lasso and oal beside their peers in R, on the same tables.

    python benchmarks/modern_selectors.py [SELECTOR]...

It needs R with jsonlite, bnlearn, randomForest, hdm and glmnet, and takes about two minutes. Times
are CPU seconds on one core, with compiled code already loaded. The exit status is 1 if an answer
disagrees with its peer's, or if a selector is less than ten times as fast.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

from measuring import Skipped, Table, cpu_seconds, drawn, in_r, report, saved, steps_of
from threadpoolctl import threadpool_limits

from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection, Step
from covsel_dist.selection.forest import forest
from covsel_dist.selection.lasso.double import double_lasso
from covsel_dist.selection.lasso.outcome_adaptive import oal
from covsel_dist.selection.mmpc import mmpc

LEAST_RATIO = 10
SAVED = ("mixed-linear-500", "continuous-binary-500", "mixed20-nonlinear-500")
HAGGSTROM = ("haggstrom-linear-1000", "haggstrom-binary-1000")
SHORTREED = ("shortreed-1-200",)


def _table(name: str) -> Table:
    return saved(name) if name in SAVED else drawn(name, seed=1, study="classics")


def by_step(selector: Callable[[Step], Selection], package: str, name: str) -> bool:
    """R is given the questions that the two algorithms ask of our selector."""
    asked = steps_of(_table(name), selector)
    questions = [Table(step.covariates, 0 * step.response, step.response) for step, _ in asked]
    peer, answers = in_r("selector", [package], questions, peer=f"by_{package.lower()}")
    ours = cpu_seconds(lambda: [selector(step) for step, _ in asked])
    theirs = sum(answer["seconds"] for answer in answers)
    pairs = [(found, answer) for (_, found), answer in zip(asked, answers, strict=True)]
    differing = [
        (answer, covariate)
        for found, answer in pairs
        for covariate in set(found.kept) ^ set(answer["kept"])
    ]
    check = f"{len(differing)} of {sum(len(s.covariates.names) for s, _ in asked)} decisions differ"
    if selector is forest:
        # Two forests may differ by chance about a covariate that is close to the threshold.
        gap = max((abs(answer["importance"][k] - 0.25) for answer, k in differing), default=0)
        whole = cpu_seconds(lambda: [forest(step, stop_early=False) for step, _ in asked], 0)
        check += f", within {gap:.3f} of the threshold; {theirs / whole:.0f}× with all 1,000 trees"
        agree = gap < 0.04
    else:
        agree = not differing
    agreed = report(f"{len(asked)} steps, {name}", ours, peer, theirs, check, agree)
    return agreed and theirs >= LEAST_RATIO * ours


def of_one_set(selector: Callable[..., Selection], package: str, function: str, name: str) -> bool:
    table = _table(name)
    peer, [answer] = in_r("selector", [package], [table], peer=function)
    work = partial(selector, Sample(**table._asdict()))
    ours, kept = cpu_seconds(work), work().kept
    check, agree = f"{len(kept)} kept, {len(answer['kept'])} in R", set(kept) == set(answer["kept"])
    agreed = report(name, ours, peer, answer["seconds"], check, agree)
    return agreed and answer["seconds"] >= LEAST_RATIO * ours


PARTS = {
    "mmpc": (partial(by_step, mmpc, "bnlearn"), SAVED + HAGGSTROM),
    "forest": (partial(by_step, forest, "randomForest"), SAVED + HAGGSTROM),
    "double_lasso": (partial(of_one_set, double_lasso, "hdm", "by_hdm"), SAVED + SHORTREED),
    "oal": (partial(of_one_set, oal, "glmnet", "by_adaptive_lasso"), SAVED + SHORTREED),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("selectors", nargs="*", metavar="SELECTOR", help=", ".join(PARTS))
    asked = parser.parse_args().selectors or list(PARTS)
    if unknown := set(asked) - set(PARTS):
        parser.error(f"there is no selector {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    sys.stdout.reconfigure(line_buffering=True)
    passed = True
    for selector in asked:
        print(f"\n{selector}")
        compare, tables = PARTS[selector]
        try:
            with threadpool_limits(1):
                passed &= all([compare(name) for name in tables])  # noqa: C419
        except Skipped as reason:
            print(f"  skipped: {reason}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
