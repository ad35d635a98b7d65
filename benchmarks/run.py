"""Time the selectors and matching beside their peers, and measure how they grow.

    python benchmarks/run.py [PART]...

Without a part, all but the slow ones run; "all" includes those. Times are CPU seconds on one core,
with compiled code already loaded. The exit status is 1 if an answer disagrees with its peer's.
"""

import argparse
import sys
from functools import partial

import against_peers
import on_their_own
from measuring import Skipped
from threadpoolctl import threadpool_limits

SLOW = {
    "kernel-mixed20": partial(against_peers.kernel_fits, "mixed20-nonlinear-500"),
    "statsmodels": against_peers.one_kernel_fit,
    "optimum": on_their_own.optimum,
}
USUAL = {
    "kernel": partial(against_peers.kernel_fits, "mixed-linear-500"),
    "kernel-discrete": partial(against_peers.kernel_fits, "discrete-linear-500"),
    "sir": against_peers.sir_fits,
    "aic": against_peers.aic_fits,
    "lasso": against_peers.lasso_fits,
    "matching": against_peers.matching,
    "designs": on_their_own.designs,
    "pairs": on_their_own.pairs,
    "growth": on_their_own.growth,
    "threads": on_their_own.threads,
}


def main() -> int:
    parts = USUAL | SLOW
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"all, {', '.join(parts)}")
    asked = parser.parse_args().parts or list(USUAL)
    if unknown := set(asked) - {"all", *parts}:
        parser.error(f"there is no part {unknown.pop()!r}; choose from all, {', '.join(parts)}")
    asked = list(parts) if "all" in asked else asked
    sys.stdout.reconfigure(line_buffering=True)
    agreed = True
    for name in asked:
        print(f"\n{name}")
        try:
            with threadpool_limits(1):
                agreed &= parts[name]() is not False
        except Skipped as reason:
            print(f"  skipped: {reason}")
    if left := [name for name in parts if name not in asked]:
        print(f"\nNot asked for: {', '.join(left)}")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
