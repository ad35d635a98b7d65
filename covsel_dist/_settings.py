"""Ranges for the settings of built-in methods, checked when a method is configured."""

from typing import Annotated

from annotated_types import Ge, Gt, Le, Lt

Positive = Annotated[float, Gt(0), Le(1e300)]
Share = Annotated[float, Ge(0), Le(1)]
Level = Annotated[float, Gt(0), Lt(1)]
Clip = Annotated[float, Ge(0), Lt(0.5)]
Count = Annotated[int, Ge(0), Le(1000)]
PositiveCount = Annotated[int, Ge(1), Le(1000)]
Folds = Annotated[int, Ge(2), Le(100)]
