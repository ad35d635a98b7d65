"""What a model's equations imply: its average effects, and each row's conditional means."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import applied, chances, without_noise
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Name,
    Number,
    names_in,
    noises_in,
)
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.equations.scope import needs_population
from covsel_dist.design.truth.effects import (
    STREAMS,
    Comparison,
    Effect,
    Stream,
    UnknownEffectError,
    common_effect,
    integrate,
    weighted_effect,
)
from covsel_dist.numerics.threads import thread_map

_POINTS_PER_DRAW = 2**15  # for the effect under one replicate's parameters
_POINTS_PER_ROW = 1_024  # for a conditional mean that no formula gives
_CHUNK_VALUES = 2**18
NO_SCORES = (
    "It takes the propensity score given the covariates, and the treatment depends on variables "
    "that are not seen. Choose another estimand."
)

Means = dict[str, Expression]  # by outcome, an equation with the same mean and less noise


def population_effect(model: StructuralModel, comparison: Comparison, gives_scores: bool) -> Effect:
    """The true effect, as precisely as a study needs it.

    `gives_scores` tells whether the covariates give each row's chances of treatment.
    """
    means = _compared(model, comparison)
    if effect := _common_effect(model, means, comparison, gives_scores, 2**16):
        return effect
    slow = comparison.needs_scores and not trial_chances(model, 64)[1]
    rngs = np.random.default_rng(0).spawn(STREAMS)
    streams = [_stream(model, means, comparison, rng, 2**12) for rng in rngs]
    # Threads hold all the streams' batches at once, and a population's may be long.
    mapper = map if model.population_size else thread_map
    return integrate(streams, comparison, 1 if slow else math.inf, mapper)


def drawn_effect(
    model: StructuralModel, comparison: Comparison, gives_scores: bool, rng: np.random.Generator
) -> float:
    """The same for one draw of the parameters: quicker, with an error far below an estimate's."""
    means = _compared(model, comparison, comparison.is_difference)
    if effect := _common_effect(model, means, comparison, gives_scores, _POINTS_PER_DRAW // 2):
        return effect.value
    slow = comparison.needs_scores and not trial_chances(model, 2)[1]
    size = _POINTS_PER_DRAW // 8 if slow else _POINTS_PER_DRAW
    return weighted_effect(*_stream(model, means, comparison, rng, size)(), comparison)


def effect_is_drawn(model: StructuralModel, comparison: Comparison) -> bool:
    """Whether the parameters may change the effect."""
    means = list(_compared(model, comparison, comparison.is_difference).values())
    if all(isinstance(mean, Number) for mean in means):
        return False
    varies = any(names_in(mean) or noises_in(mean) for mean in means)
    # Who is treated bears on the effect among the treated, and on an outcome's intercept.
    if (varies and not _is_for_everyone(model, comparison)) or any(map(needs_population, means)):
        means.append(model.equations["T"])
    if varies and comparison.by in model.equations:  # and so does who is in the subgroup
        means.append(model.equations[comparison.by])
    return model.depends_on_parameters(means)


def outcome_means(model: StructuralModel, levels: Sequence[int], cancel: bool = False) -> Means:
    """With `cancel`, terms that all have are left out, which keeps the differences as they are."""
    means = {f"Y{t}": without_noise(model.equations[f"Y{t}"]) for t in levels}
    if not cancel:
        return means
    terms = {name: Counter(_terms(mean)) for name, mean in means.items()}
    first, second = terms.values()
    return {name: applied("sum", [*(x - (first & second)).elements()]) for name, x in terms.items()}


def means_at_horizon(model: StructuralModel, comparison: Comparison) -> Means:
    """The equations of whether the event came by the horizon, or of the time up to it."""
    assert comparison.horizon is not None
    function, until = {"risk": "<=", "rmst": "min"}[comparison.quantity], Number(comparison.horizon)
    return {name: Call(function, (x, until)) for name, x in _compared(model, comparison).items()}


def _compared(model: StructuralModel, comparison: Comparison, cancel: bool = False) -> Means:
    """What happens by a horizon depends on a time's whole distribution, so its noise stays."""
    if comparison.horizon is None:
        return outcome_means(model, comparison.contrast, cancel)
    return {f"Y{t}": model.equations[f"Y{t}"] for t in comparison.contrast}


def conditional_means(
    model: StructuralModel,
    means: Means,
    values: Mapping[str, Array],
    given: Collection[str],
    as_difference: bool = False,
) -> Array:
    """The outcomes' means given the covariates, for rows that have these values of the variables.

    A hidden variable of which the covariates tell nothing is averaged over, and one that they give
    (those in `given`) keeps its value. Any other must make no difference, or the means are unknown.
    """
    held, rows = tied_to_covariates(model), len(values[model.names[0]])
    free = {name: e for name, e in model.causes(means.values()).items() if name not in held}
    used = set().union(*map(names_in, (free | means).values())) & held

    def averaged(known: Mapping[str, Array]) -> Array:
        found = _averaged(model, free | means, list(means), {x: known[x] for x in used}, rows)
        return found[0] - found[1] if as_difference else found

    result = averaged(values)
    if not (doubtful := sorted(used.difference(given))):
        return result
    rng = np.random.default_rng(0)
    with suppress(CovselError):
        other = averaged({**values, **{name: rng.permutation(values[name]) for name in doubtful}})
        if abs(other - result).max() <= 1e-9 * abs(result).max():
            return result
    raise UnknownEffectError(
        f"The outcome's conditional means depend on {listing(doubtful, 6)}, which no method sees "
        "and the covariates partly reveal, so they cannot be worked out. Make that a covariate, "
        "or score against Y1 - Y0 with a measure of your own."
    )


def trial_rows(model: StructuralModel, size: int) -> Array | None:
    """Every row of a population equally often, if that takes no more than its own memory."""
    if not (people := model.population_size):
        return None
    if people > size and len(model.equations) > 10 + len(model.columns):
        return np.random.default_rng(0).permutation(people)[:size]
    return np.tile(np.arange(people), max(1, size // people))


def trial_chances(model: StructuralModel, size: int) -> tuple[Array, bool]:
    """The chances of each treatment in about so many rows, and whether they are exact."""
    rng, rows = np.random.default_rng(0), trial_rows(model, size)
    size = min(size, 10_000_000 // len(model.equations)) if rows is None else len(rows)
    return chances(model.equations["T"], model.simulate(size, rng, rows), model.arms, size, rng)


def _common_effect(
    model: StructuralModel, means: Means, comparison: Comparison, gives_scores: bool, size: int
) -> Effect | None:
    values = model.sampler(means, None, size)()
    first, second = (values[name] for name in means)
    effect = common_effect(first, second, comparison)
    if not effect and comparison.needs_scores and not gives_scores:
        raise UnknownEffectError(NO_SCORES)
    return effect


def _is_for_everyone(model: StructuralModel, comparison: Comparison) -> bool:
    return not comparison.needs_scores and bool(comparison.weights(np.arange(model.arms)).all())


def _stream(
    model: StructuralModel,
    means: Means,
    comparison: Comparison,
    rng: np.random.Generator,
    size: int,
) -> Stream:
    estimand, assignment = ESTIMANDS[comparison.estimand], model.equations["T"]
    # Chances in place of draws of the treatment make a population's effect exact.
    by_chance = comparison.needs_scores or bool(model.population_size)
    by = [] if comparison.by is None else [Name(comparison.by)]
    if everyone := _is_for_everyone(model, comparison):
        batch = model.sampler(means, rng, size, by)
    elif by_chance:
        batch = model.sampler(means, rng, size, [*map(Name, sorted(names_in(assignment))), *by])
    else:
        batch = model.sampler(means | {"T": assignment}, rng, size, by)

    def stream() -> tuple[Array, Array, Array]:
        values = batch()
        first, second = (values[name] for name in means)
        inside = np.ones(len(first), dtype=bool) & _in_subgroup(model, values, comparison)
        if everyone:
            return first, second, inside
        if by_chance:
            scores, _ = chances(assignment, values, model.arms, len(first), rng)
            return first, second, estimand.tilt(scores, comparison.contrast) * inside
        return first, second, comparison.weights(values["T"]) & inside

    return stream


def _in_subgroup(
    model: StructuralModel, values: Mapping[str, Array], comparison: Comparison
) -> Array | bool:
    if comparison.by is None or comparison.level is None:
        return True
    if column := model.columns.get(comparison.by):  # equations see the file's own numbers
        return values[comparison.by] == column.number_of(column.levels[comparison.level])
    return values[comparison.by] == comparison.level


def _terms(node: Expression) -> list[Expression]:
    if isinstance(node, Call) and node.function == "+":
        return [term for arg in node.args for term in _terms(arg)]
    return [node]


def tied_to_covariates(model: StructuralModel, others: Collection[str] = ()) -> set[str]:
    """The covariates and any others, their causes, and whatever is correlated with any of those."""
    held, count = {*model.names, *model.columns, *others}, 0
    while count < (count := len(held)):
        held.update(model.causes(map(Name, held)))
        for correlation in model.correlations:
            held.update(() if held.isdisjoint(correlation.members) else correlation.members)
    return held


def _averaged(
    model: StructuralModel, equations: Means, wanted: list[str], held: dict[str, Array], rows: int
) -> Array:
    """The wanted variables, each averaged within each row over all the equations' noise."""
    noises = sorted(set().union(*map(noises_in, equations.values())))
    normals = np.zeros((0, 1))
    if noises:
        from scipy.stats import qmc

        half = ndtri(qmc.Sobol(len(noises), rng=0).random(_POINTS_PER_ROW // 2).T.clip(2.0**-31))
        # With their mirror images, so that a linear term averages to exactly 0.
        normals = model.noise_root(noises) @ np.hstack([half, -half])
    total, step = np.zeros((len(wanted), rows)), max(1, _CHUNK_VALUES // rows)
    for start in range(0, normals.shape[1], step):
        chunk = normals[:, start : start + step, None]
        values = model.solve(equations, held | dict(zip(noises, chunk, strict=True)), rows)
        total += [np.broadcast_to(values[x], (chunk.shape[1], rows)).sum(axis=0) for x in wanted]
    return total / normals.shape[1]
