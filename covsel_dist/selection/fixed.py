"""A set that is named in advance, as a yardstick or to study one set's effect on an estimator."""

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.records import FEATURES, SelectorRecord
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection


@SelectorRecord(
    title="a list that we gave",
    one_set=True,
    honours=FEATURES,
    seconds=lambda rows, covariates, settings: 0.0,
)
def fixed(sample: Sample, *, covariates: list[str] | tuple[str, ...] | str) -> Selection:
    """Keep the named covariates, whatever the data say.

    Parameters
    ----------
    covariates
        Their names, as a list or separated by commas. An empty list adjusts for nothing.
    """
    names = sample.covariates.names
    if isinstance(covariates, str) and covariates in names:
        covariates = [covariates]
    elif isinstance(covariates, str):
        covariates = [name.strip() for name in covariates.split(",") if name.strip()]
    wanted = set(covariates)
    if unknown := sorted(wanted.difference(names)):
        raise CovselError(
            f"The selector 'fixed' is to keep '{unknown[0]}', which is not among the candidates. "
            + suggest(unknown[0], names)
        )
    return Selection(tuple(name for name in names if name in wanted or name in sample.forced))
