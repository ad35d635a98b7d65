"""Errors that are not alike or not independent: their sizes, their tails and their clusters."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.factors import SHARED, Factors, Term
from covsel_dist.numerics.averaging.posterior import Chain, Effort, calibrated
from covsel_dist.numerics.averaging.response import Response
from covsel_dist.numerics.sampling import Sampling

_REACH = 3 * math.sqrt(math.pi / 2)  # three standard deviations of a normal, in mean absolute sizes
_FLOOR = 0.1  # added to every relative variance, so that no few rows can take all the weight
_FEW_ROWS = 30  # from which little can be learnt of the variances, so that the floor is 1
_EFFORT = Effort(rounds=1, proposals=0, search_sweeps=12, sweeps=25)


class _MainEffects(Chain):
    def _offered(self, residuals: Array, weights: Array, proposals: int) -> set[Term]:
        return {one for one in self._pool.standing if one[0] == SHARED}


def as_independent(
    factors: Factors,
    response: Response,
    cluster: Array | None,
    rng: np.random.Generator,
    surprise: Array | None = None,
) -> Response:
    """With the rows worth as much as the clusters let them be, so that no term is taken on for
    fitting a cluster's own error.

    The design effect is that of the slope on `surprise`, the treatment less its probability. For a
    model of the treatment that is the model's own residual.
    """
    if cluster is None:
        return response
    chain = _MainEffects(factors, response, rng)
    chain.step(_EFFORT)
    errors = response.values - response.means(chain.predictor)[0]
    sampling = Sampling(response.weights, cluster)
    effect = sampling.design_effect(
        errors if surprise is None else surprise, sampling.correlation(errors)
    )
    return replace(response, weights=response.weights / effect)


def search_robustly(
    chain: Chain, factors: Factors, effort: Effort, rng: np.random.Generator
) -> Array:
    """Search with each row weighted by its precision, and with the errors' long tails cut.

    The chain must have made its first step, and its response is left so. This returns each
    row's standard deviation, up to a factor.
    """
    given, linear = chain.response, chain.response.link == "identity"
    spread = np.ones(len(given.arm))

    def weigh(trust: float = 1.0) -> None:
        nonlocal spread
        errors = given.values - given.means(chain.predictor)[0]
        expected = 1.0 if linear else np.sqrt(given.linearised(chain.predictor)[1])
        variances = _relative_variances(factors, given, chain.predictor, errors / expected, rng)
        spread = expected * np.sqrt(variances)
        # A log link is already weighted by its mean. In full, the weights would leave the large
        # outcomes, which make up most of an arm's mean, next to no say.
        precision = variances ** (-trust if linear else -trust / 2)
        chain.response = replace(
            given,
            values=given.values - tails(errors, spread, given.weights) * (trust == 1),
            weights=given.weights * precision / np.average(precision, weights=given.weights),
        )

    # A search without weights would fit the noisiest rows' own errors, and then find those rows
    # quiet. With full weights from the start, it would take what it has yet to find for noise.
    chain.trust_weights()
    weigh(0.5)
    chain.search(effort, weigh)
    return spread


def _relative_variances(
    factors: Factors, response: Response, predictor: Array, errors: Array, rng: np.random.Generator
) -> Array:
    """From a log-linear model of the errors' sizes in the arm, covariates and predictor."""
    weights, sizes = response.weights, np.abs(errors) + 1e-9
    sizes = np.minimum(sizes, np.quantile(sizes[weights > 0], 0.99))
    scaled = Response(sizes / np.average(sizes, weights=weights), "log", response.arm, weights)
    standard = (predictor - predictor.mean()) / (predictor.std() + 1e-9)
    chain = _MainEffects(factors.with_scores(standard.clip(-3, 3)[None]), scaled, rng)
    chain.step(_EFFORT)
    found = calibrated(chain.sample(0, _EFFORT.sweeps, 4), scaled)
    floor = max(_FLOOR, _FEW_ROWS / np.count_nonzero(weights))
    return scaled.means(found.design.times(found.coefficients, scaled.arm))[0] ** 2 + floor


def tails(errors: Array, spread: Array, weights: Array) -> Array:
    """The part of each error that lies beyond three standard deviations, as in Huber's loss.

    `spread` is in proportion to each row's standard deviation.
    """
    reach = _REACH * np.average(np.abs(errors) / spread, weights=weights) * spread
    return errors - errors.clip(-reach, reach)


def asymmetry(errors: Array, beyond: Array, arm: Array, weights: Array) -> float:
    """The posterior probability that the errors are not symmetric in every arm.

    If they are, their tails average 0 and only add noise to a mean. The evidence is, in each arm,
    the mean of the tails and the mean of the errors' signs. Without symmetry each of those has a
    normal prior, twice as wide as its standard error. `errors` are standardised, and `beyond` are
    their `tails`.
    """
    log_odds, inner, signs = 0.0, errors - beyond, np.sign(errors)
    for a in np.unique(arm[weights > 0]):
        w = weights * (arm == a)
        # The fit has made the inner parts sum to 0, so only the rest of a sign is evidence.
        rest = signs - inner * ((w @ (signs * inner)) / (w @ inner**2 + 1e-100))
        for values in (w * beyond, w * rest):
            if values.any():
                log_odds += 0.4 * values.sum() ** 2 / (values @ values) - math.log(5) / 2
    return float(expit(log_odds))


def mean_cubes(errors: Array, arm: Array, seen: Array) -> Array:
    """Each arm's third moment, drawn towards the common one as far as chance explains the gap.

    Left apart, they would mostly tell in which arm the largest error fell.
    """
    cubes, counts = errors[seen] ** 3, np.bincount(arm, seen)
    gaps = np.bincount(arm, seen * errors**3) / counts.clip(1) - cubes.mean()
    chance = cubes.var() * (len(counts) - 1) / (counts @ gaps**2 + 1e-300)
    return cubes.mean() + gaps * max(1 - chance, 0.0)
