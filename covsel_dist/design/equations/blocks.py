"""Blocks of numbered variables: X1..X10, or X1..X{p} with a grid factor p."""

import re
from collections.abc import Mapping
from typing import Any

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.design.equations.expression import NAME

MOST_VARIABLES = 5_000


def expand(written: str, factors: Mapping[str, Any]) -> list[str]:
    """The names in a comma-separated list of names and blocks."""

    def fill(match: re.Match[str]) -> str:
        if type(factors.get(match[1])) is not int:
            whole = [name for name, value in factors.items() if type(value) is int]
            raise CovselError(
                f"'{match[1]}' is not a grid factor of whole numbers. {suggest(match[1], whole)}"
            )
        return str(factors[match[1]])

    names: list[str] = []
    for part in re.sub(rf"\{{({NAME})\}}", fill, written).split(","):
        ends = [end.strip() for end in part.split("..")]
        if len(ends) > 2 or not all(re.fullmatch(NAME, end) and len(end) <= 100 for end in ends):
            raise CovselError(
                f"'{part.strip():.60}' is not a name. A name is up to 100 letters, digits and "
                "underscores, and starts with a letter. A block is written X1..X10."
            )
        names += ends if len(ends) == 1 else _block(*ends)
        if len(names) > MOST_VARIABLES:
            raise CovselError(f"The limit is {MOST_VARIABLES:,} variables in a scenario.")
    return names


def block_index(name: str) -> dict[str, int]:
    """What j means in a variable's equation: the number at the end of its name, if it has one."""
    digits = name[len(name.rstrip("0123456789")) :]
    return {"j": int(digits)} if digits else {}


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts X2 before X10."""
    parts = re.split("([0-9]+)", name)
    return [part.zfill(20) if i % 2 else part for i, part in enumerate(parts)], name


def _block(first: str, last: str) -> list[str]:
    stem = first.rstrip("0123456789")
    if stem != last.rstrip("0123456789") or stem in (first, last):
        raise CovselError(
            f"The ends of the block {first}..{last} must be one name with two numbers, as in "
            "X1..X10."
        )
    digits = first[len(stem) :]
    start, stop = int(digits), int(last[len(stem) :])
    if stop < start - 1:  # X11..X{p} is empty when p is 10
        raise CovselError(f"The block {first}..{last} runs backwards.")
    width = len(digits) if digits.startswith("0") else 0
    return [f"{stem}{k:0{width}}" for k in range(start, min(stop, start + MOST_VARIABLES) + 1)]
