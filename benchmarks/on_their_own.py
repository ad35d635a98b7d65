"""Measurements that need no peer."""

import dataclasses
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from measuring import cpu_seconds, drawn, duration, steps_of

from covsel_dist.core.rows import Covariates, Rows
from covsel_dist.core.step import Selection, Step
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.threads import available_cores, use_threads
from covsel_dist.numerics.vectors import LANES, fma, splat, total
from covsel_dist.selection.aic import aic
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.inverse_regression import save, sir
from covsel_dist.selection.kernel import local_constant
from covsel_dist.selection.kernel.problem import Problem, make_workspace
from covsel_dist.selection.kernel.selector import KernelRegression, kernel
from covsel_dist.selection.lasso.selector import lasso

DESIGNS = [
    "continuous-linear",
    "discrete-linear",
    "discrete-binary",
    "mixed-linear",
    "mixed-binary",
    "mixed-nonlinear",
    "mixed20-nonlinear",
]


def designs(replicates: int = 10) -> None:
    print(f"  mean time for the seven sets, over {replicates} tables")
    selectors = [kernel, aic, lasso, sir, save]
    print(f"  {'':24}", *(f"{selector.__name__:>9}" for selector in selectors))
    for name in (f"{design}-{n}" for design in DESIGNS for n in (500, 1000)):
        tables = [drawn(name, seed) for seed in range(replicates)]
        times = []
        for selector in selectors if name.startswith("continuous") else selectors[:3]:
            select_sets(Rows.of(*tables[0]), selector)
            start = time.process_time()
            for table in tables:
                select_sets(Rows.of(*table), selector)
            times.append((time.process_time() - start) / replicates)
        print(f"  {name:24}", *(f"{duration(seconds):>9}" for seconds in times))


def optimum(replicates: int = 50) -> None:
    print("  the kernel's CV error above that found with 100 more starts")
    everything = []
    for design in DESIGNS:
        excess = np.array(
            [
                found.evidence["cv"] / kernel(step, extra_starts=100).evidence["cv"] - 1
                for seed in range(replicates)
                for step, found in steps_of(drawn(f"{design}-500", seed), kernel)
            ]
        )
        everything += list(excess)
        _print_excess(f"{design}-500", excess)
    _print_excess("all", np.array(everything))


def pairs() -> None:
    rounds = 1_000_000
    peak = 3 * LANES * rounds / cpu_seconds(lambda: _multiply_adds(rounds, 0.5))
    print(f"  the core's peak: {peak / 1e9:.0f} billion float32 multiply-adds a second")
    for n in (500, 1000, 10_000):
        problem = KernelRegression(_treatment_step(n, 10)).problem
        rate = n * (n - 1) / 2 / _pass_seconds(problem)
        print(
            f"  n = {n:,}: {rate / 1e9:.2f} billion pairs a second, with the gradient; "
            f"a pair takes as long as {peak / rate:.0f} multiply-adds"
        )


def growth() -> None:
    print("  one fit of the treatment: time, and peak memory beyond the table's")
    heads = ["kernel pass", "ps/(n²·p)", "kernel", "sir", "aic", "lasso"]
    print(f"  {'n':>6} {'p':>3}", *(f"{head:>17}" for head in heads))
    for p in (10, 50):
        for n in (1000, 3000, 10_000):
            step = _treatment_step(n, p)
            one_pass = _pass_seconds(KernelRegression(step).problem)
            numbers = Covariates(
                step.covariates.values, step.covariates.names, ("continuous",) * p, (0,) * p
            )
            cells = [
                duration(one_pass),
                f"{one_pass / n**2 / p * 1e12:.1f}",
                _time_and_memory(kernel, step),
                _time_and_memory(sir, dataclasses.replace(step, covariates=numbers)),
                _time_and_memory(aic, step),
                _time_and_memory(lasso, step),
            ]
            print(f"  {n:6,} {p:3}", *(f"{cell:>17}" for cell in cells))


def threads() -> bool:
    table, cores, same = drawn("mixed-linear-500", seed=1, n=5000), available_cores(), True
    for selector in (kernel, lasso):
        select_sets(Rows.of(*table), selector)
        times, answers = [], []
        for count in (1, cores):
            with use_threads(count):
                start = time.perf_counter()
                answers.append(select_sets(Rows.of(*table), selector))
                times.append(time.perf_counter() - start)
        same &= answers[0] == answers[1]
        print(
            f"  {selector.__name__}, seven sets, n = 5,000, by the clock: {duration(times[0])} on "
            f"one core, {duration(times[1])} on {cores}: {times[0] / times[1]:.2f}×; "
            f"{'the same bits' if answers[0] == answers[1] else 'DISAGREE'}"
        )
    return same


def _print_excess(name: str, excess: np.ndarray) -> None:
    print(
        f"  {name:24} {len(excess):4} fits: {np.mean(excess <= 0.001):6.1%} within 0.1%, "
        f"{np.mean(excess <= 0.01):6.1%} within 1%, at most {excess.max():.1%}"
    )


def _treatment_step(n: int, p: int) -> Step:
    """The paper's ten mixed covariates, and further draws of them as noise."""
    first, *rest = (drawn("mixed-linear-500", seed, n) for seed in range(p // 10))
    covariates = Covariates(
        np.hstack([table.covariates.values for table in (first, *rest)]),
        tuple(f"X{k + 1}" for k in range(p)),
        first.covariates.kinds * (p // 10),
        first.covariates.levels * (p // 10),
    )
    return Step(covariates=covariates, response=first.treatment * 1.0, role="treatment")


def _pass_seconds(problem: Problem) -> float:
    work, p = make_workspace(problem), len(problem.x)
    theta, gradient = np.full(p, 5 / p), np.zeros(p)

    def one_pass() -> None:
        local_constant.loss(problem, work, theta, 0)
        local_constant.add_gradient(problem, work, theta, 0, gradient)

    return cpu_seconds(one_pass, budget=0.2)


def _time_and_memory(selector: Callable[[Step], Selection], step: Step) -> str:
    small = step.covariates.take(step.covariates.names[:3], np.arange(100))
    selector(Step(covariates=small, response=step.response[:100]))
    work = partial(selector, step)
    tracemalloc.start()
    start = time.process_time()
    work()
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Tracing slows the Python between compiled calls, which only quick fits notice.
    seconds = cpu_seconds(work, budget=0.1) if seconds < 0.3 else seconds
    return f"{duration(seconds)}, {peak / 1e6:.1f} MB"


@jit
def _multiply_adds(rounds: int, value: float) -> float:
    """Twelve independent chains of whole registers, enough to keep every multiplier busy."""
    a, b, c, factor = splat(value), splat(value + 1), splat(value + 2), splat(value)
    for _ in range(rounds):
        a, b, c = fma(a, factor, factor), fma(b, factor, factor), fma(c, factor, factor)
    return total(a + b + c)
