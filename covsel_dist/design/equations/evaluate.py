"""Computing with an equation: its values, its simplest form, its kind, and its levels' chances."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.rows import Array, Kind
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Name,
    Number,
    Parameter,
    noises_in,
    text,
)
from covsel_dist.design.equations.functions import DISTRIBUTIONS, FUNCTIONS
from covsel_dist.design.locations import LocatedError

_ZERO, _ONE = Number(0.0), Number(1.0)

_EDGE = 8.0  # no standard normal that is ever drawn lies beyond it
_HALVINGS = 30
_REDRAWS = 512


def evaluate(node: Expression, values: Mapping[str, Any], live: Array | None = None) -> Any:
    """Compute from the values of variables and noises. Call it with NumPy's warnings off.

    Only the `live` rows must be defined: if(X > 0, log(X), 0) is a sound equation.
    """
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Name):
        return values[node.name]
    if node.function == "if":
        test = evaluate(node.args[0], values, live)
        chosen = np.asarray(test != 0)
        sides = (chosen, ~chosen) if live is None else (chosen & live, ~chosen & live)
        args = [test, *map(evaluate, node.args[1:], (values, values), sides)]
    else:
        args = [evaluate(arg, values, live) for arg in node.args]
    if node.noise:
        family = DISTRIBUTIONS[node.function]
        _require(family.valid(*args), live, node, args, f"needs {family.requirement}")
        return family.draw(values[node.noise], *args)
    function = FUNCTIONS[node.function]
    result = function.apply(*args)
    if function.partial:
        _require(np.isfinite(result), live, node, args, "is not a finite number (NaN or infinite)")
    return result


def _all(flags: Array) -> bool:
    return np.count_nonzero(flags) == flags.size  # on a small table, quicker than `all`


def _require(ok: Any, live: Array | None, node: Call, args: list[Any], complaint: str) -> None:
    if ok is True or _all(np.asarray(ok)):
        return
    bad, *columns = np.broadcast_arrays(np.logical_not(ok) & (live is None or live), *args)
    if bad.any():
        given = ", ".join(f"{column.flat[bad.argmax()]:.6g}" for column in columns[:8])
        raise CovselError(f"{text(node):.100} {complaint}: it was given {given}.")


def applied(name: str, args: list[Expression]) -> Expression:
    """A call of a function, with what is constant in it worked out."""
    if name == "sum":
        name, args = "+", args or [_ZERO]
    function = FUNCTIONS[name]
    if len(args) < function.arguments or (len(args) > function.arguments and not function.or_more):
        wanted = counted(function.arguments, "argument") + " or more" * function.or_more
        raise CovselError(f"{name}() takes {wanted}, not {len(args)}.")
    if name == "if" and isinstance(args[0], Number):
        return args[1] if args[0].value else args[2]
    if all(isinstance(arg, Number) for arg in args):
        call = Call(name, tuple(args))
        try:
            with np.errstate(all="ignore"):
                return Number(float(evaluate(call, {})))
        except CovselError:
            return call  # an error only if it is used: if(k > 0, 1 / k, 0) is sound
    if (name in ("*", "and") and _ZERO in args) or (name == "/" and args[0] == _ZERO):
        return _ZERO
    if name == "or" and _ONE in args:
        return _ONE
    if name == "^" and args[1] in (_ZERO, _ONE):
        return _ONE if args[1] == _ZERO else args[0]
    if name in ("+", "*"):
        args = [arg for arg in args if arg != (_ZERO if name == "+" else _ONE)]
        if len(args) == 1:
            return args[0]
    return Call(name, tuple(args))


def substituted(node: Expression, new: Callable[[Expression], Expression | None]) -> Expression:
    """The equation with each part for which `new` has another replaced, and then simplified."""
    if (other := new(node)) is not None:
        return other
    if not isinstance(node, Call):
        return node
    args = [substituted(arg, new) for arg in node.args]
    if node.function in FUNCTIONS:
        return applied(node.function, args)
    return Call(node.function, tuple(args), node.noise)


def with_parameters(node: Expression, values: Mapping[str, float]) -> Expression:
    """The equation with these numbers in place of its parameters."""
    return substituted(node, lambda x: Number(values[x.name]) if isinstance(x, Parameter) else None)


def solve(
    equations: Mapping[str, Expression], values: dict[str, Any], n: int, places: Mapping[str, str]
) -> dict[str, Array]:
    """Add to `values` those of these equations, taken in order."""
    with np.errstate(all="ignore"):
        for name, equation in equations.items():
            try:
                value = evaluate(equation, values)
                if not _all(np.isfinite(value)):
                    raise CovselError("It gives values that are NaN or infinite.")
            except CovselError as error:
                raise LocatedError(places[name], str(error)) from None
            values[name] = value if getattr(value, "ndim", 0) else np.full(n, value)
    return values


def kind_of(node: Expression, known: Mapping[str, tuple[Kind, int]]) -> tuple[Kind, int]:
    """The kind of the values, and their number of levels (0 if continuous)."""
    if isinstance(node, Parameter):
        return "continuous", 0
    if isinstance(node, Name):
        return known[node.name]
    if isinstance(node, Number):
        return ("unordered", 2) if node.value in (0, 1) else ("continuous", 0)
    if node.noise and DISTRIBUTIONS[node.function].kind != "continuous":
        kind, levels = DISTRIBUTIONS[node.function].kind, max(2, len(node.args))
    elif node.function == "cut":
        kind, levels = "ordered", len(node.args)
    elif node.function == "binomial":
        kind, levels = ("unordered", 2) if node.args[0] == Number(1) else ("continuous", 0)
    elif node.function in FUNCTIONS and FUNCTIONS[node.function].logical:
        kind, levels = "unordered", 2
    elif node.function in ("if", "*", "min", "max"):
        parts = {kind_of(arg, known) for arg in node.args[node.function == "if" :]}
        closed = len(parts) == 1 and (node.function == "if" or parts == {("unordered", 2)})
        kind, levels = parts.pop() if closed else ("continuous", 0)
    else:
        kind, levels = "continuous", 0
    return ("unordered" if levels == 2 else kind), levels


def without_noise(node: Expression) -> Expression:
    """An equation with the same mean given its variables, and less noise to integrate over."""
    if not isinstance(node, Call):
        return node
    if node.noise:
        return without_noise(node.args[0]) if DISTRIBUTIONS[node.function].first_is_mean else node
    # Each draw has a noise of its own, so even the factors of a product are independent.
    if node.function in ("+", "-", "*") or (node.function == "if" and not noises_in(node.args[0])):
        return Call(node.function, tuple(without_noise(arg) for arg in node.args))
    return node


def chances(
    equation: Expression, values: Mapping[str, Any], arms: int, rows: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """The chances, levels by rows, and whether they are exact rather than simulated."""
    values, noises = dict(values), sorted(noises_in(equation))
    levels = np.arange(arms)[:, None]

    def assigned(*normals: Any) -> Array:
        drawn = {noise: z + np.zeros(rows) for noise, z in zip(noises, normals, strict=True)}
        return evaluate(equation, values | drawn) + np.zeros(rows)

    with np.errstate(all="ignore"):
        equation = _precomputed(equation, values)
        if not noises:
            return (assigned() == levels) * 1.0, True
        assert isinstance(equation, Call)
        if noises == [equation.noise] and (formula := DISTRIBUTIONS[equation.function].chances):
            parameters = (evaluate(arg, values) + np.zeros(rows) for arg in equation.args)
            return np.array(formula(*parameters)), True
        if len(noises) == 1:
            steps = np.diff([assigned(z) for z in np.linspace(-_EDGE, _EDGE, 33)], axis=0)
            for sign in (1, -1):
                if (sign * steps >= 0).all():
                    return _by_thresholds(lambda z, s=sign: assigned(s * z), arms, rows), True
        from scipy.stats import qmc

        points = ndtri(qmc.Sobol(len(noises), rng=rng).random(_REDRAWS).clip(2.0**-31))
        counts = sum((assigned(*z) == levels for z in points), np.zeros((arms, rows)))
        return counts / _REDRAWS, False


def _by_thresholds(assigned: Any, arms: int, rows: int) -> Array:
    """For a treatment that rises with one normal: bisect for where it reaches each level."""
    below = [np.zeros(rows)]
    for level in range(1, arms):
        low, high = np.full(rows, -_EDGE), np.full(rows, _EDGE)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            reached = assigned(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        below.append(np.select([low == -_EDGE, high == _EDGE], [0, 1], ndtr((low + high) / 2)))
    return np.diff([*below, np.ones(rows)], axis=0)


def _precomputed(node: Expression, values: dict[str, Any]) -> Expression:
    """The equation with its parts that have no noise worked out, once, into `values`."""
    if not isinstance(node, Call):
        return node
    if not noises_in(node):
        name = f"#{len(values)}"
        values[name] = evaluate(node, values)
        return Name(name)
    if node.function == "if":  # a branch need not be defined in the other's rows
        return Call("if", (_precomputed(node.args[0], values), *node.args[1:]))
    return Call(node.function, tuple(_precomputed(arg, values) for arg in node.args), node.noise)
