"""The mean and the variance of an equation given its variables, where a formula gives them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import gamma

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import Call, Expression, Name, noises_in
from covsel_dist.design.equations.functions import DISTRIBUTIONS


def _weibull(shape: Any, scale: Any) -> tuple[Any, Any]:
    mean = scale * gamma(1 + 1 / shape)
    return mean, scale**2 * gamma(1 + 2 / shape) - mean**2


# A distribution that is not listed is integrated over, like an unobserved variable.
_FORMULAS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "normal": lambda mean, sd: (mean, sd**2),
    "bernoulli": lambda p: (p, p * (1 - p)),
    "uniform": lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    "lognormal": lambda m, s: (np.exp(m + s**2 / 2), np.expm1(s**2) * np.exp(2 * m + s**2)),
    "exponential": lambda rate: (1 / rate, 1 / rate**2),
    "gamma": lambda shape, rate: (shape / rate, shape / rate**2),
    "chisq": lambda df: (df, 2 * df),
    "noncentral_chisq": lambda df, ncp: (df + ncp, 2 * df + 4 * ncp),
    "beta": lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
    "weibull": _weibull,
    "student_t": lambda df: (0.0 * df, np.divide(df, np.maximum(df - 2, 0.0))),
    "logistic": lambda location, scale: (location, (np.pi * scale) ** 2 / 3),
    "laplace": lambda location, scale: (location, 2 * scale**2),
    "poisson": lambda mean: (mean, mean),
    "binomial": lambda size, p: (size * p, size * p * (1 - p)),
    "negative_binomial": lambda mean, size: (mean, mean + mean**2 / size),
}


def simplified(node: Expression, hidden: dict[str, Expression]) -> Expression:
    """The equation in a form that `moments` takes.

    Each part with a draw that no formula covers becomes a variable of its own, in `hidden`.
    """
    if not isinstance(node, Call) or not noises_in(node):
        return node
    if node.noise and node.function in _FORMULAS:
        return Call(node.function, tuple(as_variable(x, hidden) for x in node.args), node.noise)
    if node.function in ("+", "-", "*"):
        return Call(node.function, tuple(simplified(x, hidden) for x in node.args))
    if node.function == "/":
        return Call("/", (simplified(node.args[0], hidden), as_variable(node.args[1], hidden)))
    if node.function == "if":
        inner: dict[str, Expression] = dict(hidden)
        branches = [simplified(x, inner) for x in node.args[1:]]
        if len(inner) == len(hidden):  # a branch need not be defined in the other's rows
            return Call("if", (as_variable(node.args[0], hidden), *branches))
    return as_variable(node, hidden)


def with_one_draw(node: Expression, hidden: dict[str, Expression]) -> Expression:
    """The treatment's equation with all but one of its draws as variables, in `hidden`."""
    if not isinstance(node, Call) or len(noises_in(node)) < 2:
        return node
    kept = -1 if node.noise else max(k for k, x in enumerate(node.args) if noises_in(x))
    args = (
        (with_one_draw if k == kept else as_variable)(x, hidden) for k, x in enumerate(node.args)
    )
    return Call(node.function, tuple(args), node.noise)


def as_variable(node: Expression, hidden: dict[str, Expression]) -> Expression:
    """A name for a part of an equation, if that part is random."""
    if not noises_in(node):
        return node
    hidden[name := f"#draw {len(hidden)}"] = node
    return Name(name)


def moments(
    node: Expression, values: Mapping[str, Any], live: Array | None = None
) -> tuple[Any, Any]:
    """The mean and the variance of a `simplified` equation. Call it with NumPy's warnings off.

    Each draw has a noise of its own, so the parts of a sum or of a product are independent.
    """
    if not isinstance(node, Call) or not noises_in(node):
        return evaluate(node, values, live), 0.0
    if node.noise:
        args = [evaluate(arg, values, live) for arg in node.args]
        if not np.all(DISTRIBUTIONS[node.function].valid(*args)):
            evaluate(node, {**values, node.noise: np.zeros(1)}, live)  # says what is wrong
        return _FORMULAS[node.function](*args)
    if node.function == "if":
        chosen = np.asarray(evaluate(node.args[0], values, live) != 0)
        sides = (chosen, ~chosen) if live is None else (chosen & live, ~chosen & live)
        yes, no = (moments(x, values, side) for x, side in zip(node.args[1:], sides, strict=True))
        return np.where(chosen, yes[0], no[0]), np.where(chosen, yes[1], no[1])
    (mean, variance), *others = (moments(arg, values, live) for arg in node.args)
    for other, spread in others:
        if node.function == "+":
            mean, variance = mean + other, variance + spread
        elif node.function == "/":
            mean, variance = mean / other, variance / other**2
        else:
            variance = _times(variance, spread + other**2) + _times(spread, mean**2)
            mean = mean * other
    return -mean if node.function == "-" else mean, variance


def _times(first: Any, second: Any) -> Any:
    """An infinite variance that is multiplied by 0 is gone."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)
