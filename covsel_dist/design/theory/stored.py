"""A scenario made again from the study's text that a store holds. No user's code is run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.design.builder import ScenarioBuilder
from covsel_dist.design.document import validate
from covsel_dist.design.grid import grid_points
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study_file import StudyFile
from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.plugins.loading import Loader

_METHODS = ("methods", "estimators", "measures", "targets")


class _NoCode(Loader):
    def load(self, reference: str) -> Callable[..., Any]:
        raise CovselError("It takes a function of yours.")


def stored_scenario(
    texts: list[tuple[str, Path]], label: str, design: Mapping[str, str]
) -> Scenario:
    """From the first of these studies, each with its folder, that gives it this design."""
    causes = []
    for text, folder in texts:
        try:
            content = StudyFile("The study", text, folder).content()
            document = validate({k: x for k, x in content.items() if k not in _METHODS}, {})
            if (factors := grid_points(document).get(label)) is None:
                continue
            with np.errstate(all="ignore"):
                scenario = ScenarioBuilder(document, _NoCode(folder)).build(label, factors, ())
            if not (changes := scenario.changes(design)):
                return scenario
            causes.append(changes[0])
        except CovselError as error:
            causes.append(str(error).rstrip("."))
    if causes and "<DataFrame>" in causes[0]:
        raise UnknownError(
            "the population was a data frame, which the store lacks. Call `run` with it once more, "
            "which computes nothing again"
        )
    cause = f" ({causes[0]:.200})" if causes else ""
    raise UnknownError(f"the design cannot be made again from the store's copy of the study{cause}")
