"""Whether the rows dropped for want of an outcome are like the others."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from covsel_dist.core.errors import option
from covsel_dist.numerics.logit import fit_logit
from covsel_dist.tables.table import Table

_LEVEL = 0.01
_MOST_COLUMNS = 500


def predictable_loss(table: Table) -> Iterator[str]:
    """A warning, if a logit on the treatment and the main effects predicts which rows were lost."""
    if (whole := table.with_lost_rows) is None:
        return
    lost = np.isnan(whole.outcome)
    columns = whole.treatment[:, None] == np.arange(1, len(whole.arms))
    covariates = whole.covariates.main_effects()[0]
    # With more columns than this the likelihood-ratio test would find something in any table.
    if covariates.shape[1] <= min(len(lost) / 10, _MOST_COLUMNS):
        columns = np.column_stack([columns, covariates])
    fall = fit_logit(columns[:, :0], lost).deviance - fit_logit(columns, lost).deviance
    if chdtrc(columns.shape[1], max(fall, 0.0)) < _LEVEL:
        yield (
            f"Loss is predictable: the {lost.sum():,} rows dropped for want of an outcome "
            "differ from the others in treatment or covariates, which can bias the effect. "
            f"{option('missing_outcome', 'weight')} keeps them, and weights for being observed."
        )
