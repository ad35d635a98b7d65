"""A rough forecast of the time that an analysis takes, so that long work can say so first."""

from covsel_dist.analysis.plan import SELECTOR
from covsel_dist.core.errors import option
from covsel_dist.core.methods import Method
from covsel_dist.core.records import columns_of
from covsel_dist.tables.table import Table

LONG = 600.0  # seconds


def selection_seconds(method: Method, table: Table, share: float = 1.0) -> float:
    """CPU seconds for all the sets on this share of the rows, as an order of magnitude."""
    return method.record.seconds(share * len(table.outcome), table.covariates, method.all_settings)


def estimation_seconds(table: Table) -> float:
    """CPU seconds for one contrast. The models on the full set take most of it."""
    rows = len(table.outcome)
    columns = columns_of(table.covariates)
    return 1.5e-6 * rows * columns + 2e-9 * rows * min(columns, 5000) ** 2


def forecast(seconds: float, method: Method, stability: int) -> str | None:
    """What to say before starting, if anything."""
    if seconds < LONG:
        return None
    time = f"{seconds / 3600:.0f} hours" if seconds > 5400 else f"{seconds / 60:.0f} minutes"
    ways = ["fewer covariates"]
    if method.name != SELECTOR:
        ways.insert(0, option("method", SELECTOR))
    if stability:
        ways.append(f"fewer subsamples for {option('stability')}")
    return f"This may take about {time}. Ctrl-C stops it. Faster: {', or '.join(ways)}."
