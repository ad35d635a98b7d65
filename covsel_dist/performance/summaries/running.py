"""The rows that say how the run went: its time, failures and warnings."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.performance.monte_carlo import mean
from covsel_dist.performance.scenario import Row, ScenarioResults
from covsel_dist.store.causes import like
from covsel_dist.store.schema import DONE, FAILED


def time(scenario: ScenarioResults) -> Iterator[Row]:
    def seconds(values: Array, status: Array) -> Row:
        return mean(values[status == DONE].astype(float)).columns("seconds")

    for selection in scenario.selections():
        row = {"set": "", "estimator": "", **selection.key, **selection.tally}
        yield row | seconds(selection.read("selection_seconds"), selection.status)
    for cell in scenario.cells():
        yield cell.key | cell.tally | seconds(cell.read("seconds"), cell.status)


def failures(scenario: ScenarioResults) -> Iterator[Row]:
    unselected = {}
    for selection in scenario.selections():
        failed = unselected[selection.method] = selection.status == FAILED
        yield from _causes(scenario, selection.key, "selection_error", failed, "failed")
    for cell in scenario.cells():
        own = (cell.status == FAILED) & ~unselected.get(cell.method, np.False_)
        yield from _causes(scenario, cell.key, "error", own & ~cell.not_positive, "failed")
        if (unlogged := own & cell.not_positive).any():
            first = np.atleast_1d(scenario.dataset["replicate"].values)[unlogged][0]
            cause = "The ratio is not above 0, so it has no logarithm."
            yield cell.key | {"failed": unlogged.sum(), "first_replicate": first, "message": cause}


def warnings(scenario: ScenarioResults) -> Iterator[Row]:
    for selection in scenario.selections():
        yield from _causes(scenario, selection.key, "selection_warning", selection.warned, "warned")
    for cell in scenario.cells():
        yield from _causes(scenario, cell.key, "warning", cell.warned, "warned")


def _causes(
    scenario: ScenarioResults, key: dict[str, str], variable: str, affected: Array, column: str
) -> Iterator[Row]:
    """The count of each kind of cause, commonest first, with its first replicate and message."""
    if not affected.any():
        return
    messages = scenario.read(variable, **key)[affected].tolist()
    numbers = np.atleast_1d(scenario.dataset["replicate"].values)[affected]
    counts, examples = Counter[str](), dict[str, Row]()
    for number, message in zip(numbers.tolist(), messages, strict=True):
        # A replicate has one failure, but may have several warnings, one to a line.
        texts = message.splitlines() if column == "warned" else [message]
        for cause, text in {like(text): text for text in reversed(texts)}.items():
            counts[cause] += 1
            examples.setdefault(cause, {"first_replicate": number, "message": text})
    for cause, count in counts.most_common():
        yield {"set": "", "estimator": "", **key, column: count, **examples[cause]}
