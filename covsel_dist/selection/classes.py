"""An order for a response's classes that is free of their codes, even in a balanced design."""

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.selection.step import Step, response_columns


def canonical_responses(step: Step) -> tuple[Array, bool]:
    """As `response_columns`, but the covariates decide between classes of equal size."""
    responses, indicators = response_columns(step)
    if not indicators:
        return responses, False
    classes = responses if len(responses) > 1 else np.vstack([1 - responses, responses])
    sizes = classes.sum(axis=1)
    if len(set(sizes.tolist())) < len(sizes):
        keys = [_fingerprint(step, members > 0) for members in classes]
        classes = classes[sorted(range(len(sizes)), key=lambda c: (-sizes[c], keys[c]))]
    return classes[len(responses) == 1 :], True


def _fingerprint(step: Step, members: Array) -> list[tuple[int, int]]:
    """What the covariates look like in one class, in ranks and counts."""
    marks = []
    for column, kind in zip(step.covariates.values.T, step.covariates.kinds, strict=True):
        _, code, count = np.unique(column, return_inverse=True, return_counts=True)
        mark = (count if kind == "unordered" else count.cumsum())[code[members]]
        within = np.bincount(code[members])
        marks.append((int(mark.sum()), int(within @ within)))
    return sorted(marks)
