"""Covariates that say the same thing twice: copies, and full sets of dummies."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from covsel_dist._covariates import Array, standardize
from covsel_dist.tables.kinds import Covariate

_MOST_DUMMIES = 1000


def partition(values: Array) -> bytes:
    """Equal for two columns that group the rows alike, whatever the groups are called."""
    return pd.factorize(values)[0].astype(np.int32).tobytes()


def same_but_for_units(first: Array, second: Array) -> bool:
    a, b = standardize(first), standardize(second)
    return bool(min(np.abs(a - b).max(), np.abs(a + b).max()) < 1e-6)


def copies(covariates: Sequence[Covariate], preferred: Collection[str]) -> dict[str, str]:
    """Each copy, and the covariate that stays for it. Names decide which, not positions."""

    def precedence(c: Covariate) -> tuple[bool, bool, bool, bool, int, str]:
        spare = re.search(r"copy|dup", c.name, re.IGNORECASE) is not None
        asked = c.name in preferred
        return not asked, not c.levels, c.kind != "ordered", spare, len(c.name), c.name

    groups = defaultdict(list)
    for covariate in sorted(covariates, key=precedence):
        groups[partition(covariate.values)].append(covariate)
    found: dict[str, str] = {}
    for group in groups.values():
        categories = [c for c in group if c.levels]
        if categories:
            found |= {c.name: group[0].name for c in group[1:]}
            continue
        # Measurements without ties all group the rows alike, so compare them only if one
        # projection, which neither units nor sign can change, nearly agrees.
        probe = np.cos(np.arange(len(group[0].values))) / len(group[0].values)
        marks = np.abs([standardize(c.values) @ probe for c in group])
        for k, covariate in enumerate(group):
            for j in np.flatnonzero(np.abs(marks[:k] - marks[k]) < 1e-6):
                if same_but_for_units(group[j].values, covariate.values):
                    found[covariate.name] = found.get(group[j].name, group[j].name)
                    break
    return found


def dummy_sets(covariates: Sequence[Covariate]) -> list[tuple[Covariate, list[str]]]:
    """One category for each set of three or more binary covariates that is a full set of dummies.

    Such a set is a linear dependence, so each column is regressed on the independent ones before
    it. The signs of the coefficients say which value of each dummy marks its level.
    """
    binary = sorted((c for c in covariates if len(c.levels) == 2), key=lambda c: c.name)
    if not 3 <= len(binary) <= _MOST_DUMMIES:
        return []
    values = np.column_stack([c.values for c in binary])
    centred = values - values.mean(axis=0)
    gram = centred.T @ centred
    basis: list[int] = []
    inverse = np.empty((0, 0))  # of the basis's part of `gram`
    taken, merged = {c.name for c in covariates}, []
    used: set[int] = set()
    for k in range(len(binary)):
        slopes = inverse @ gram[basis, k]
        left = gram[k, k] - slopes @ gram[basis, k]
        if left > 1e-7 * gram[k, k]:
            step = np.append(-slopes, 1)
            inverse = np.pad(inverse, (0, 1)) + np.outer(step, step) / left
            basis.append(k)
            continue
        signs = {j: -np.sign(s) for j, s in zip(basis, slopes, strict=True) if abs(s) > 0.5}
        members = [*signs, k]
        marks = values[:, members] == (np.array([*signs.values(), 1]) > 0)
        for marked in (marks, ~marks):
            if len(members) > 2 and (marked.sum(axis=1) == 1).all() and not used & {*members}:
                names = [binary[j].name for j in members]
                name, levels = _split_names(names, taken)
                codes = marked.argmax(axis=1).astype(float)
                columns = tuple(
                    part for j in members for part in binary[j].columns or [binary[j].name]
                )
                merged.append((Covariate(name, "unordered", codes, levels, columns), names))
                taken.add(name)
                used.update(members)
    return merged


def _split_names(names: list[str], taken: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """race_black and race_white are the levels black and white of race."""
    prefix = os.path.commonprefix(names)  # noqa: RUF071 (letters, not paths)
    cut = max(prefix.rfind(mark) for mark in "_.=: ") + 1 or len(prefix)
    stem, levels = prefix[:cut].rstrip("_.=: "), tuple(name[cut:] for name in names)
    if len(stem) > 2 and stem not in taken and all(levels):
        return stem, levels
    return "/".join(names), tuple(names)
