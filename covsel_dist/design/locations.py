"""Where in a study file a value stands, so that an error can say so."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from covsel_dist.core.errors import CovselError


class Entry(NamedTuple):
    """One value of a study file, with its place."""

    value: Any
    place: str  # such as "equations.T" or "case 3, covariates.X1"


class LocatedError(CovselError):
    """An error that starts with the place in the study file that caused it."""

    def __init__(self, place: str, problem: str) -> None:
        super().__init__(f"{place}: {problem}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Give this place to any error that has none yet."""
    try:
        yield
    except LocatedError:
        raise
    except CovselError as error:
        raise LocatedError(place, str(error)) from error.__cause__
