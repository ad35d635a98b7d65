"""Parts of equations that do nothing in the trial rows, though their text suggests otherwise."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from covsel_dist.core.errors import listing
from covsel_dist.core.rows import Array, varies
from covsel_dist.design.equations.evaluate import kind_of
from covsel_dist.design.equations.expression import Call, Expression, Name, Number, names_in, text
from covsel_dist.design.equations.functions import DISTRIBUTIONS, FUNCTIONS
from covsel_dist.design.equations.model import StructuralModel

# Only these can be constant while their arguments vary independently.
_FLAT = {"cut", "floor", "round", "sign", "min", "max", "if"} | {
    name for name, function in FUNCTIONS.items() if function.logical
}


def pitfalls_in_equations(model: StructuralModel, trial: Mapping[str, Array]) -> Iterator[str]:
    """Warnings of terms that are constant or cancel out, and of an unordered outcome."""
    equations, places = dict(model.equations), dict(model.places)
    if model.outcome_with_treatment is not None:
        equations = {name: e for name, e in equations.items() if name not in model.outcomes}
        equations["Y"], places["Y"] = model.outcome_with_treatment, places["Y0"]
    told = set()
    for name, equation in equations.items():
        # A block's variables have one equation between them.
        if places[name] not in told:
            told.add(places[name])
            yield from (f"{places[name]}: {found}" for found in _idle_parts(equation, trial)[:3])
    last = model.outcomes[-1]
    (kind, levels), place = kind_of(model.equations[last], model.kinds), model.places[last]
    if kind == "unordered" and levels > 2:
        yield (
            f"{place}: The outcome has {levels} unordered levels, and an effect compares "
            "the means of their codes. Make one level the event, as in categorical(...) == 2."
        )


def _idle_parts(node: Expression, trial: Mapping[str, Array]) -> list[str]:
    """The innermost parts of an expression that are constant, or in which a variable cancels."""
    if not isinstance(node, Call):
        return []
    if found := [problem for arg in node.args for problem in _idle_parts(arg, trial)]:
        return list(dict.fromkeys(found))
    named = [{name for name in names_in(arg) if varies(trial[name])} for arg in node.args]
    counts, shown = Counter(name for names in named for name in names), f"{text(node):.80}"
    if node.function in _FLAT and counts and not varies(values := _value(node, trial)):
        return [f"{shown} is {values[0]:g} in all {len(values):,} trial rows."]
    cancelled = []
    for name, count in sorted(counts.items()):
        if count > 1 or (node.function == "if" and name in named[0]):
            part = node
            if node.function in ("+", "*"):
                args = (arg for arg, names in zip(node.args, named, strict=True) if name in names)
                part = Call(node.function, tuple(args))
            cancelled += [name] * _ignores(part, name, trial)
    return [f"{listing(cancelled, 6)} cancels out of {shown}."] * bool(cancelled)


def _ignores(node: Call, name: str, trial: Mapping[str, Array]) -> bool:
    """Whether shuffling a variable leaves the expression's values as they were."""
    shuffled = {**trial, name: np.random.default_rng(0).permutation(trial[name])}
    before, after = _value(node, trial), _value(node, shuffled)
    # Rounding error goes by the size of what was added up, not of what is left.
    size = abs(before) + abs(_value(node.args[0], trial) if node.function == "+" else 0)
    defined = np.isfinite(before) & np.isfinite(after)
    if not defined.any():
        return False
    return bool(abs(after[defined] - before[defined]).max() <= 1e-12 * size[defined].max())


def _value(node: Expression, values: Mapping[str, Array]) -> Any:
    """As `evaluate`, but a part of a branch is NaN in rows that never take that branch."""
    if isinstance(node, Number):
        return np.float64(node.value)
    if isinstance(node, Name):
        return values[node.name]
    args = [_value(arg, values) for arg in node.args]
    with np.errstate(all="ignore"):
        if node.noise:
            return DISTRIBUTIONS[node.function].draw(values[node.noise], *args)
        return FUNCTIONS[node.function].apply(*args) if node.function in FUNCTIONS else np.nan
