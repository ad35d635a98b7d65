"""Targets: what an estimator estimates, and the labels of their values."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from covsel_dist.core.effects import DEFAULT_SCALE, ESTIMANDS, SCALES, Comparison
from covsel_dist.core.records import Record

SINGLE = ""  # the label of a target that is one number
POPULATION, TABLE = "population", "table"  # what a true value is taken over
MOST_SUBGROUPS = 50  # of one covariate
WHERE = " where "  # between a target's name and its subgroup, as in "ate where sex=f"


@dataclass(frozen=True, kw_only=True)
class Target(Record):
    """What is being estimated. It decorates a function that gives the true value.

    The function takes the complete table, and then any settings. It returns a number, or a mapping
    from labels to numbers. A study names it under `[targets.NAME]`, where the keys `title`, `axis`,
    `scale` and `is_effect` do what the decorator does.

    Parameters
    ----------
    title : str
        Its name in a sentence.
    axis : str
        What its labels are. If they are numbers, the target is a curve along this axis.
    scale : "difference", "ratio" or "odds_ratio"
        For a ratio, no effect is 1, and an interval is formed on the log scale.
    is_effect : bool
        False for a level, such as a mean outcome. Its intervals then have no power.
    comparison : Comparison, optional
        For a built-in target, which needs no function: its estimand, contrast and scale.

    Examples
    --------
    >>> import pandas as pd
    >>> from covsel_dist import Target
    >>> @Target(title="the quantile effect", axis="probability")
    ... def quantile_effects(table, probs=(0.25, 0.5, 0.75)):
    ...     return {p: float(table["Y1"].quantile(p) - table["Y0"].quantile(p)) for p in probs}
    >>> quantile_effects(pd.DataFrame({"Y0": [0, 1, 2], "Y1": [0, 2, 4]}))
    {0.25: 0.5, 0.5: 1.0, 0.75: 1.5}
    """

    title: str = ""
    axis: str = ""
    scale: str = DEFAULT_SCALE
    is_effect: bool = True
    comparison: Comparison | None = None


def effect_target(comparison: Comparison) -> Target:
    """A built-in target: the comparison of two treatments' mean outcomes in some population."""
    first, second = (f"treatment {level}" for level in comparison.contrast)
    over = ESTIMANDS[comparison.estimand].over.format(first, second)
    title = f"the {SCALES[comparison.scale].label} of {first} against {second}, over {over}"
    return Target(title=title, scale=comparison.scale, comparison=comparison)


def label_of(key: object) -> str:
    """A key of a user's mapping as a label. A number is the same label however it is written.

    >>> label_of(0.1 + 0.2), label_of("2.0"), label_of("low")
    ('0.3', '2', 'low')
    """
    if isinstance(key, tuple):
        return "-".join(map(label_of, key))
    is_number = isinstance(key, Real) and not isinstance(key, bool)
    if is_number or re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?", str(key)):
        return f"{float(key) + 0.0:.12g}"  # type: ignore[arg-type]
    return str(key)


def position_of(label: str) -> float | None:
    """Where a label lies on a curve's axis, if it is a number or a percentage."""
    try:
        value = float(label.removesuffix("%")) / (100 if label.endswith("%") else 1)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def by_label(value: Any) -> dict[str, Any] | None:
    """The items of a mapping, a series, or a data frame's rows; None for anything else."""
    if hasattr(value, "iterrows"):
        frame = value.set_index("label") if "label" in value.columns else value
        value = {label: row.to_dict() for label, row in frame.iterrows()}
    if not (isinstance(value, Mapping) or hasattr(value, "to_dict")):
        return None
    return {label_of(key): item for key, item in value.items()}
