"""A rough forecast of the time that an analysis takes, so that long work can say so first."""

from covsel_dist._methods import Method
from covsel_dist.tables.table import Table

LONG = 600.0  # seconds


def selection_seconds(method: Method, table: Table, share: float = 1.0) -> float:
    """CPU seconds for all seven sets on this share of the rows, as an order of magnitude."""
    rows, covariates = share * len(table.outcome), len(table.covariates.names)
    columns = sum(max(1, levels - 1) for levels in table.covariates.levels)
    name = method.name if method.built_in else ""
    if name == "kernel":
        from covsel_dist.selection.kernel.fit import MOST_COVARIATES, MOST_ROWS

        if len(table.outcome) > MOST_ROWS or covariates > MOST_COVARIATES:
            return 0.0  # it will be refused
        continuous = table.covariates.levels.count(0)
        # Equal rows are merged, and the optimiser needs more passes for more bandwidths.
        rows = rows if continuous else min(rows, 2.0 ** min(columns, 30))
        seconds = 2.2e-9 * rows**2 * covariates * max(1, covariates / 20) ** 4
        linear = method.settings.get("fit") == "local-linear"
        starts = 1 + method.settings.get("extra_starts", 0) / 5
        return seconds * starts * (40 + 2 * continuous**2 if linear else 1)
    # The caps are about where these selectors refuse a table.
    if name == "lasso":
        return 6e-7 * min(rows * columns**2, 1e8)
    if name in ("aic", "sir", "save"):
        return 2e-8 * min(rows * columns**2, 2e10)
    return 1e-6 * rows * columns


def estimation_seconds(table: Table) -> float:
    """CPU seconds for one contrast. The models on the full set take most of it."""
    rows = len(table.outcome)
    columns = sum(max(1, levels - 1) for levels in table.covariates.levels)
    return 1.5e-6 * rows * columns + 2e-9 * rows * min(columns, 5000) ** 2


def forecast(seconds: float, method: Method, stability: int) -> str | None:
    """What to say before starting, if anything."""
    if seconds < LONG:
        return None
    time = f"{seconds / 3600:.0f} hours" if seconds > 5400 else f"{seconds / 60:.0f} minutes"
    ways = ["fewer covariates"]
    if method.name != "auto":
        ways.insert(0, "--method auto")
    if stability:
        ways.append("fewer --stability subsamples")
    return f"This may take about {time}. Ctrl-C stops it. Faster: {', or '.join(ways)}."
