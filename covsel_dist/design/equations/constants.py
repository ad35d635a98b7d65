"""Numbers that follow from the design itself: solved intercepts, and summaries of the population.

They are worked out for the population, not for a table, so rows stay independent and the true
effect stays defined. One that depends on parameters is worked out for each draw of those.
"""

from collections.abc import Callable

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import evaluate, substituted, without_noise
from covsel_dist.design.equations.expression import Call, Expression, Name, Number, text, walk
from covsel_dist.design.equations.functions import INTERCEPT, SUMMARIES
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.locations import at

_POINTS = 2**17
POINTS_PER_DRAW = 2**14  # of parameters; every replicate pays for these
_DIGITS = 6  # more would differ between machines, and the integration does not give them


def work_out_constants(model: StructuralModel, points: int = _POINTS) -> None:
    """Put numbers in their place in the model's equations, but for those that await parameters."""
    alone = [[name] for name in model.equations if name not in model.outcomes]
    for names in (*alone, list(model.outcomes)):
        with at(model.places[names[0]]):
            # Reversed, a summary comes before any other that it is part of.
            while calls := [
                call
                for call in _calls(model, names, *SUMMARIES)
                if not model.depends_on_parameters([call])
            ]:
                _replace(model, names, calls[-1], _summary(model, names[0], calls[-1], points))
            if calls := list(dict.fromkeys(_calls(model, names, INTERCEPT))):
                if len(calls) > 1:
                    raise CovselError(
                        f"There is one mean to aim at, but {text(calls[0])} and {text(calls[1])} "
                        "differ. Keep one."
                    )
                involved = [*names, "T"] if len(names) > 1 else names
                if not model.depends_on_parameters([model.equations[x] for x in involved]):
                    number = Number(_intercept(model, names, calls[0], points))
                    _replace(model, names, calls[0], number)


def _calls(model: StructuralModel, names: list[str], *functions: str) -> list[Call]:
    parts = (part for name in names for part in walk(model.equations[name]))
    return [part for part in parts if isinstance(part, Call) and part.function in functions]


def _replace(model: StructuralModel, names: list[str], call: Call, number: Expression) -> None:
    for name in names:
        model.equations[name] = _substituted(model.equations[name], call, number)
    if "Y0" in names and model.outcome_with_treatment is not None:
        model.outcome_with_treatment = _substituted(model.outcome_with_treatment, call, number)


def _substituted(node: Expression, call: Call, value: Expression) -> Expression:
    return substituted(node, lambda part: value if part == call else None)


def _summary(model: StructuralModel, owner: str, call: Call, points: int) -> Number:
    # Under its owner's name, an error has the right place.
    values = model.sampler({owner: call.args[0]}, np.random.default_rng(0), points)()[owner]
    rest = [evaluate(arg, {}) for arg in call.args[1:]]
    if not all(0 <= share <= 1 for share in rest):
        raise CovselError(f"Write {call.function}(X1, 0.5), with a share from 0 to 1.")
    result = float(SUMMARIES[call.function].apply(values, *rest))
    if result in values or not values.std() > 0:  # as a quantile is, which ties must not pass
        return Number(result)
    return Number(round(result, _DIGITS - int(np.floor(np.log10(values.std())))))


def _intercept(model: StructuralModel, names: list[str], call: Call, points: int) -> float:
    """The value that gives the variable the wanted mean. The outcome's is that of the seen one."""
    wanted = evaluate(call.args[0], {})
    if model.kinds.get(names[0], ("", 0))[1] > 2:
        raise CovselError(f"intercept() aims at a mean, and {names[0]} has more than two levels.")
    unknown = Name("#intercept")
    means = {n: without_noise(_substituted(model.equations[n], call, unknown)) for n in names}
    assigned = {"T": model.equations["T"]} if len(names) > 1 else {}
    values = model.sampler(assigned, np.random.default_rng(0), points, means.values())()
    rows = len(next(iter(values.values()), [0]))

    def gap(intercept: float) -> float:
        solved = model.solve(means, values | {unknown.name: intercept}, rows)
        outcomes: list[Array] = [solved[name] for name in names]
        seen = np.choose(values["T"].astype(int), outcomes) if assigned else outcomes[0]
        return float(seen.mean()) - wanted

    root = _root(gap)
    if root is None or abs(gap(root)) > 0.002 * max(abs(wanted), 0.05):
        raise CovselError(
            f"No intercept gives a mean of {wanted:g}. A share is between 0 and 1, as in "
            "bernoulli(expit(intercept(0.3) + X1)), and the mean must move smoothly with it."
        )
    return float(f"{root:.{_DIGITS + 3}g}")


def _root(gap: Callable[[float], float]) -> float | None:
    """Look ever further from 0 for a change of sign, past values where it is not defined."""
    from scipy.optimize import brentq

    found: dict[bool, float] = {}
    for point in (0.0, *(sign * 2.0**k for k in range(-10, 60) for sign in (1, -1))):
        try:
            value = gap(point)
        except CovselError:
            continue
        if value == 0 and abs(point) < 8:  # further out, it is a chance that has rounded to 1
            return point
        if value:
            found[value > 0] = point
        if len(found) == 2:
            return float(brentq(gap, found[False], found[True], xtol=1e-10, maxiter=500))
    return None
