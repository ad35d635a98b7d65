"""Folds that keep a cluster together, and do not depend on the order of rows or on its labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._errors import CovselError
from covsel_dist.estimation.sample import Sample, row_weights
from covsel_dist.numerics.canonical import Canonical, draw_folds
from covsel_dist.numerics.sampling import cluster_arms


def with_ties_settled(
    form: Canonical, responses: Sequence[Array], sample: Sample
) -> tuple[Canonical, Array | None]:
    """The form with its equal rows sorted by what else the sample says of them, and each row's
    cluster under a number that follows from the cluster's content.

    The responses are in the form's order, which they keep.
    """
    table = np.column_stack([form.covariates.values, *responses])
    content = np.cumsum(np.append(False, (table[1:] != table[:-1]).any(axis=1)))
    keys = [content, np.isnan(sample.outcome)[form.rows], row_weights(sample)[form.rows]]
    group = None
    if sample.strata is not None:
        keys.append(_by_content(sample.strata[form.rows], keys))
    if sample.cluster is not None:
        keys.append(group := _by_content(sample.cluster[form.rows], keys))
    order = np.lexsort(keys[::-1])
    return replace(form, rows=form.rows[order]), None if group is None else group[order]


def _by_content(labels: Array, keys: Sequence[Array]) -> Array:
    """The groups numbered anew, by a hash of their rows' keys."""
    kinds = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    marks = np.random.default_rng(0).integers(2**63, size=len(kinds), dtype=np.uint64)
    group = np.unique(labels, return_inverse=True)[1]
    hashes = np.zeros(group.max() + 1, dtype=np.uint64)
    np.add.at(hashes, group, marks[kinds])
    # Groups with the same hash hold the same rows, so their order does not matter.
    return hashes.argsort(kind="stable").argsort()[group]


def cluster_folds(cluster: Array, arms: Array, folds: int, rng: np.random.Generator) -> Array:
    """A fold for each row. Clusters that lie in one arm are spread evenly within it."""
    if not cluster.any():
        raise CovselError("All rows are in one cluster, so none can be predicted from the others.")
    return draw_folds(cluster_arms(cluster, arms), folds, rng)[cluster]
