"""Standardisation by a blend of models: terms, trees and smooth surfaces, links and chains."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import IMPLIED_WEIGHTS, SAMPLING_FEATURES, EstimatorRecord, Settings
from covsel_dist.core.rows import Array, varies
from covsel_dist.core.sample import Sample, once
from covsel_dist.estimation.aipw import Seed
from covsel_dist.estimation.blend.chain import Models, links_for
from covsel_dist.estimation.extrapolation import extrapolation
from covsel_dist.estimation.standardisation import CanonicalSample, Standardised, one_more
from covsel_dist.estimation.survival import blended
from covsel_dist.estimation.unadjusted import unadjusted

Chains = Annotated[int, Ge(1), Le(100)]

_SMALL_TABLE_CHAINS = 12
_LEAST_WEIGHT = 0.02  # that a link needs in the first chain, to be fitted in the others


def _described(settings: Settings) -> str:
    return (
        "This is the software's own estimator, which its manual specifies. The outcome's model "
        "had an unshrunk intercept for each arm, and was averaged over lines, curves, steps and "
        "products of up to three of them, each shared by the arms or belonging to one, under "
        "spike-and-slab priors. Its covariates included a propensity score from a logit model of "
        "the same form. Gaussian processes in the covariates and in the propensity and prognostic "
        "scores corrected for what those terms missed. Unless the outcome was binary, rows were "
        "weighted by a model of their variances. The estimate is the mean of "
        f"{settings['chains']:,} independent chains."
    )


@EstimatorRecord(
    title="standardisation by a Bayesian blend of outcome models",
    models=_described,
    weights_title=IMPLIED_WEIGHTS,
    honours=(*SAMPLING_FEATURES, "censoring"),
    censored_models=blended.described,
    pools_subgroups=lambda settings: True,
    recommended_on="X",
    follows_seed=True,
    for_small_tables=lambda given: {} if "chains" in given else {"chains": _SMALL_TABLE_CHAINS},
    interval="allows for the choice of covariates and terms, and for extrapolation",
)
def blend(
    sample: Sample,
    *,
    interval: Literal["population", "sample"] = "population",
    chains: Chains = 3,
    seed: Seed = 0,
) -> ArmMeans:
    """Standardisation by outcome models that are averaged over terms, links and chains.

    Each chain models the treatment, searches for the outcome's terms with the propensity score
    among the covariates (Hahn, Murray and Carvalho, 2020), and adds Gaussian processes for what the
    terms miss. Give it all the covariates: it weighs them itself, and its interval allows for that.

    Parameters
    ----------
    interval
        Whether the interval is for the effect in the population that the rows were drawn from, or
        for the effect on these very rows. The estimate is the same.
    chains
        How many independent fits are averaged. Their spread gives the extra number `mcse`.
    seed
        Another value gives other random numbers. They are otherwise a function of the table.
    """
    if not varies(sample.covariates.values).any():
        plain = unadjusted(sample)
        return replace(plain, sample_influence=plain.influence)
    if sample.status is not None:
        return blended.standardised(sample, interval == "sample", chains, seed)
    fit = once(sample, ("blend", chains, seed), lambda: _Blend(sample, chains, seed))
    table, weights = fit.table, fit.weights
    scores = table.by_level(fit.treatment)
    shares, subgroup = sample.shares(scores, table.rows), sample.subgroup[table.rows]
    sides = [fit.arm(table.arm_of[level], shares, subgroup) for level in sample.contrast]
    own = [side.pull * fit.residuals for side in sides]
    spreads = [shares * (side.predicted - shares @ side.predicted) for side in sides]
    whole = [part + spread for part, spread in zip(own, spreads, strict=True)]
    prognosis = (sides[0].predicted + sides[1].predicted) / 2
    lacking, beyond = zip(
        *(fit.beyond(x.arm, shares, subgroup, prognosis) for x in sides), strict=True
    )
    missed = [
        surface.fitted.unseen([side.parts[k] for side in sides], surface.variances)
        for k, surface in enumerate(fit.surfaces)
    ]
    by_surface, floors = [side.means for side in sides], [side.floor for side in sides]

    def unseen(a: float, b: float) -> float:
        """The variance that the influence values miss. It outlives the fit, so it holds none."""
        means = a * by_surface[0] + b * by_surface[1]
        found = weights @ (means - weights @ means) ** 2 + a * a * beyond[0] + b * b * beyond[1]
        found += weights @ [x.doubt(a, b) + x.hidden_noise(a, b) for x in missed]
        least = a * a * floors[0] + b * b * floors[1]
        return float(max(found, least - np.sum((a * own[0] + b * own[1]) ** 2)))

    means = [float(weights @ side.means) for side in sides]
    if sample.test is None or table.levels is not None:
        predicted = np.array([side.predicted for side in sides])[:, table.rows.argsort()]
    else:
        arms = [side.arm for side in sides]
        predicted = np.average([x.predict(sample.test, arms) for x in fit.surfaces], 0, weights)
    tails = [mean - shares @ side.predicted for mean, side in zip(means, sides, strict=True)]
    thirds = [
        (one.leverage - other.leverage) ** 3 @ surface.third_moments
        for one, other, surface in zip(sides[0].parts, sides[1].parts, fit.surfaces, strict=True)
    ]
    varied = spreads[0] - spreads[1]
    by_chain = [np.bincount(fit.chain, weights * side.means) * chains for side in sides]
    pulls = [side.pull for side in sides]
    model = WorkingModel(terms="common", response=fit.residuals, pulls=pulls, shares=shares)
    return ArmMeans(
        means,
        own if interval == "sample" else whole,
        sample_influence=own,
        rows=table.rows,
        model=model if np.any(pulls) else None,  # arms whose outcomes are all alike need none
        link=fit.link,
        unit=table.unit,
        added_variance=unseen,
        third_cumulant=float(weights @ thirds + (interval != "sample") * np.sum(varied**3)),
        chains=np.transpose(by_chain),
        lacking=lacking,
        reliance=fit.reliance,
        row_effects=predicted[0] - predicted[1] + tails[0] - tails[1],
    )


@dataclass(frozen=True, eq=False)
class _Arm:
    arm: int
    parts: list[Standardised]  # by surface
    means: Array  # by surface, with the tails put back
    predicted: Array
    pull: Array  # the mean's derivative with respect to each row's outcome
    floor: float  # the least variance that the rows allow, however well a model fits them


class _Blend:
    """The surfaces of all chains, with their weights. Arrays of rows are in canonical order."""

    def __init__(self, sample: Sample, chains: int, seed: int) -> None:
        self.table = table = CanonicalSample(sample, seed, turned=True)
        tried, rng = links_for(table), table.rng
        fits = [Models.fit(table, tried, rng)]
        shares = zip(tried, fits[0].weights, strict=True)
        links = {link: tried[link] for link, share in shares if share >= _LEAST_WEIGHT}
        fits += [Models.fit(table, links, rng) for _ in range(chains - 1)]
        self.surfaces = [surface for fit in fits for surface in fit.surfaces]
        self.weights = np.concatenate([fit.weights for fit in fits]) / chains
        self.chain = np.repeat(np.arange(chains), [len(fit.weights) for fit in fits])
        self.treatment = np.mean([fit.scores.treatment for fit in fits], axis=0)
        self._observed = np.mean([fit.scores.observed for fit in fits], axis=0)
        models = [surface.fitted for surface in self.surfaces]
        self.residuals = self._mean([x.step * x.errors / x.to_population for x in models])
        importance = self._mean([surface.importance for surface in self.surfaces])
        self.reliance = dict(zip(table.names, importance.tolist(), strict=True))
        by_link = {
            link: float(self.weights @ [x.response.link == link for x in models]) for link in links
        }
        self.link = " and ".join(f"{link} ({share:.0%})" for link, share in by_link.items())
        self.link = self.link if len(links) > 1 else next(iter(links))

    def arm(self, arm: int, shares: Array, subgroup: Array) -> _Arm:
        table, models = self.table, [surface.fitted for surface in self.surfaces]
        known = table.outcome[rows := (table.arm == arm) & table.seen & subgroup]
        if len(known) > 2 and not varies(known):
            parts = [model.constant(known[0]) for model in models]
        else:
            parts = [model.standardised(arm, shares) for model in models]
        pairs = list(zip(parts, models, strict=True))
        tails = [part.leverage @ x.tails for part, x in zip(parts, self.surfaces, strict=True)]
        return _Arm(
            arm,
            parts,
            np.add([part.mean for part in parts], tails),
            self._mean([part.predicted for part in parts]),
            self._mean([part.leverage * x.to_population / x.step for part, x in pairs]),
            models[0].response.binary
            * (models[0].step * one_more(known, table.weights[rows])) ** 2,
        )

    def beyond(
        self, arm: int, shares: Array, subgroup: Array, prognosis: Array
    ) -> tuple[Array, float]:
        """The `extrapolation` of an arm's mean, with counterparts sought within the subgroup."""
        chance = self.treatment[arm] * self._observed
        in_arm, lacking = (self.table.arm == arm) & self.table.seen, np.zeros(len(shares))
        lacking[subgroup], variance = extrapolation(
            *(x[subgroup] for x in (chance, in_arm, shares, prognosis))
        )
        return lacking, variance

    def _mean(self, values: list[Array]) -> Array:
        return self.weights @ np.array(values)
