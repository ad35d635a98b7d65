"""Outcome regression, also known as g-computation or standardisation."""

from covsel_dist._records import IMPLIED_WEIGHTS, SAMPLING_FEATURES, EstimatorRecord
from covsel_dist._settings import Clip
from covsel_dist.estimation.estimands import ESTIMANDS
from covsel_dist.estimation.influence import ArmMeans
from covsel_dist.estimation.outcome_regression import FamilyName, fit_outcome, working_model
from covsel_dist.estimation.propensity import propensity
from covsel_dist.estimation.sample import Sample, population
from covsel_dist.estimation.trimming import on_trimmed


@EstimatorRecord(
    title="outcome regression (g-computation)",
    models=lambda _: "The outcome model had main effects.",
    honours=SAMPLING_FEATURES,
    weights_title=IMPLIED_WEIGHTS,
)
def regression(
    sample: Sample, *, family: FamilyName = "auto", by_arm: bool = True, trim: Clip = 0.0
) -> list[ArmMeans]:
    """Fit the outcome on main effects, and average every row's prediction under each treatment.

    The standard error is the sandwich of the model's and the average's estimating equations, as
    in Lunceford and Davidian (2004).

    Parameters
    ----------
    family
        "gaussian", "binomial" or "poisson", each with its canonical link. "auto" is a logit for
        an outcome with two values, and least squares otherwise.
    by_arm
        Fit each arm alone, so that the effect may vary with every covariate. Otherwise there is
        one model, with a term for the treatment.
    trim
        First drop the rows with a propensity score under this; see `on_trimmed`.
    """
    return on_trimmed(sample, trim, lambda kept: [_standardised(kept, family, by_arm)])


def _standardised(sample: Sample, family: FamilyName, by_arm: bool) -> ArmMeans:
    estimand = ESTIMANDS[sample.estimand]
    scores = None if estimand.members else propensity(sample).scores
    shares = estimand.shares(sample.treatment, sample.contrast, scores, sample.weights)
    fits, unit = fit_outcome(sample, family, by_arm)
    means = [float(shares @ fit.values) for fit in fits]
    pulls = [fit.pull(shares) for fit in fits]
    influence = [
        shares * (fit.values - mean) + pull * fit.residuals
        for fit, mean, pull in zip(fits, means, pulls, strict=True)
    ]
    unsupported = (fits[0].unsupported | fits[1].unsupported) & population(sample)
    model = working_model(sample, fits, by_arm, pulls, shares)
    return ArmMeans(means, influence, model=model, unit=unit, clipped=int(unsupported.sum()))
