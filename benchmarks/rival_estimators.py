"""Time the classical estimators beside their peers in R, on the same tables.

    python benchmarks/rival_estimators.py

It needs R with jsonlite, sandwich, MatchIt, ebal and tmle. Times are CPU seconds on one core, with
compiled code already loaded. The exit status is 1 if an estimate disagrees with its peer's, or
takes longer.
"""

import sys
from functools import partial

from measuring import Skipped, Table, cpu_seconds, drawn, in_r, report
from threadpoolctl import threadpool_limits

from covsel_dist.core.methods import configure
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.answers import estimate_with_means

# Our estimator, its estimand and settings; then the peer's package and function.
PAIRS = [
    ("unadjusted", "ate", {}, "stats", "by_t_test"),
    ("regression", "ate", {}, "sandwich", "by_lm"),
    ("ipw_normalized", "ato", {}, "sandwich", "by_overlap"),
    ("stratify", "ate", {}, "MatchIt", "by_matchit"),
    ("entropy", "att", {}, "ebal", "by_ebal"),
    ("tmle", "ate", {"clip": 0.02, "by_arm": False, "targeting": "weights"}, "tmle", "by_tmle"),
]


def compare(
    table: Table, name: str, estimand: str, settings: dict, package: str, peer: str
) -> bool:
    version, [answer] = in_r("estimator", [package], [table], peer=peer)
    sample = Sample(**table._asdict(), estimand=estimand)
    work = partial(estimate_with_means, configure("estimator", name, settings), sample)
    ours, gap = cpu_seconds(work), abs(work()[0].estimate - answer["estimate"])
    work_done = f"{name}, {estimand}, {len(table.outcome):,} rows"
    agreed = report(work_done, ours, version, answer["seconds"], f"{gap:.0e} apart", gap < 1e-4)
    return agreed and ours <= answer["seconds"]


def main() -> int:
    passed = True
    for n in (500, 10_000):
        table = drawn("mixed-linear-500", seed=1, n=n)
        for pair in PAIRS:
            try:
                with threadpool_limits(1):
                    passed &= compare(table, *pair)
            except Skipped as reason:
                print(f"  {pair[0]} skipped: {reason}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
