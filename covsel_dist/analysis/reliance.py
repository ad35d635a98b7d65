"""What an estimate from a model of the outcome rests on: covariates, and extrapolation."""

from typing import Any

import numpy as np

from covsel_dist.analysis.effects import Answer
from covsel_dist.analysis.findings import Extrapolation
from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import row_weights

MUCH_EXTRAPOLATED = 0.1  # the share of an answer from which the headline speaks of it
_TRAITS, _LEAST_DIFFERENCE = 3, 0.5  # in standard deviations


def extrapolated(
    answer: Answer, columns: Array, terms: list[dict[str, Any]]
) -> list[Extrapolation]:
    """For each arm in which much of the answer has no counterpart: who lacks one.

    `columns` are the table's covariates, with a column for each level, and `terms` their names.
    """
    if not answer.splits or (split := answer.splits[0]).lacking is None:
        return []
    sample, found = answer.sample, []
    lacking = np.zeros((2, len(columns)))
    lacking[:, slice(None) if split.rows is None else split.rows] = split.lacking
    arms = [row_weights(sample) * (sample.treatment == level) for level in sample.contrast]
    asked, total = ESTIMANDS[sample.estimand], row_weights(sample).sum()
    others = []
    for estimand in ESTIMANDS.values():
        if (side := estimand.side) is None:
            is_better = estimand.members is None and asked.members is not None
        else:  # only an answer for everyone tells what each arm lacks
            share = lacking[1 - side] @ (arms[side] > 0) * total / arms[side].sum()
            is_better = asked.side is None and bool(asked.members) and share < lacking.sum() / 2
        others += [estimand.name] * bool(is_better)
    for level, shares, arm in zip(answer.levels, lacking.clip(0), arms, strict=True):
        if shares.sum() > MUCH_EXTRAPOLATED:
            traits = _traits(columns, terms, shares, arm)
            found.append(
                Extrapolation(arm=level, share=shares.sum(), traits=traits, estimands=others)
            )
    return found


def _traits(
    columns: Array, terms: list[dict[str, Any]], lacking: Array, arm: Array
) -> list[dict[str, Any]]:
    """The covariates in which the rows that lack a counterpart differ most from the arm."""
    theirs, arms = (np.average(columns, axis=0, weights=w) for w in (lacking, arm))
    gaps = np.abs(theirs - arms) / (columns.std(axis=0) + 1e-300)
    found: dict[str, dict[str, Any]] = {}
    for k in np.argsort(-gaps.round(9), kind="stable"):
        if gaps[k] > _LEAST_DIFFERENCE:
            found.setdefault(
                terms[k]["covariate"], terms[k] | {"mean": theirs[k], "in_arm": arms[k]}
            )
    return list(found.values())[:_TRAITS]
