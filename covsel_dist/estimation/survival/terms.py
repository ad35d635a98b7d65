"""The terms of `blend`'s model of the hazard, and what it believes of them beforehand.

Searches only propose terms. Each proposal then has a prior probability, and the model weighs it on
the whole likelihood. All sizes are in log odds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, ndtr

from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.estimation.learners import Features
from covsel_dist.estimation.survival.hazards import search_hazard
from covsel_dist.numerics.anova.basis import ALONE, CURVE, LEAD, STEPS, Term, expand
from covsel_dist.numerics.anova.model import Model
from covsel_dist.numerics.anova.search import prices
from covsel_dist.numerics.risk_sets import sample_risk_sets
from covsel_dist.numerics.step_hazards import Group

_FREE = 5.0  # so large that it only keeps an arm without events finite
_TERM, _OVER_TIME, _AFTER_HORIZON, _SCORE, _BY_LEVEL = 0.3, 0.15, 0.2, 0.1, 0.15
_CHANGE = 0.15  # of a term between the arms, as a share of its size. With time it is less.
_MATTERS = 0.05  # the least size of a term that does
_LINE_CHANCE, _CONFOUNDER_CHANCE = 0.3, 0.5
_FEW_COVARIATES = 12  # of which each is given a slight curve, found or not
_MOST_CHANGING, _CHANGING_COLUMNS = 12, 60  # the largest terms, which may all change a little

_CONSTANT, _LINE, _BEND = range(3)  # the first waves
Place = tuple[int, int]  # the wave that multiplies a column, and its number among that wave's
_BASELINE = -1  # in the place of that wave, for a wave by itself


@dataclass(frozen=True, eq=False)
class Proposals:
    """What the searches found. It serves every horizon.

    Attributes
    ----------
    shared : terms in the covariates alone, each with the spread of its part of the log hazard
    by_arm, by_time : the covariates' blocks whose effects seemed to change with these
    prognosis : the sum of the shared terms
    reliance : for each covariate, about the probability that it has a term that matters
    """

    shared: dict[Term, float]
    by_arm: list[int]
    by_time: list[int]
    prognosis: Array
    reliance: dict[str, float]


def proposals(
    features: Features,
    arm: Array,
    time: Array,
    status: Array,
    searches: int,
    rng: np.random.Generator,
) -> Proposals:
    """From searches in all arms together, with the arm as a covariate. Each has other controls."""
    basis, rows = features.basis, np.flatnonzero(~np.isnan(time))
    arms = Covariates(arm[:, None] * 1.0, ("arm",), ("unordered",), (int(arm.max()) + 1,))
    dummies, of_arm = expand(arms), len(basis.size)
    totals: dict[Term, Array] = {}
    for _ in range(searches):
        sets = sample_risk_sets(time[rows], status[rows], False, rng.random()).among(rows)
        if found := search_hazard(basis, features.held, sets, rng, dummies):
            for term, span in zip(found.terms, pairwise(found.edges), strict=True):
                totals[term] = totals.get(term, 0.0) + found.coefficients[slice(*span)]
    shared, prognosis = {}, np.zeros(len(arm))
    for term in (term for term in totals if max(term) < of_arm):
        part = totals[term] @ basis.design([term])[0][1:] / searches
        shared[term], prognosis = float(part.std()), prognosis + part
    products = [term for term in totals if ALONE < min(term) < of_arm]
    by_arm = [min(term) for term in products if max(term) == of_arm]
    by_time = sorted({min(term) for term in products if max(term) > of_arm})
    largest = np.zeros(basis.covariates)
    for term, total in totals.items():
        owners = basis.owner[[block for block in term if ALONE < block < of_arm]]
        size = shared.get(term, np.linalg.norm(total) / searches)
        largest[owners] = largest[owners].clip(size)
    error = 1.25 / np.sqrt(status.sum())  # about that of a slope, which the searches hardly shrink
    leaned = ndtr((largest - max(_MATTERS, 2 * error)) / error) * (largest > 0)
    reliance = dict(zip(features.covariates.names, leaned.tolist(), strict=True))
    return Proposals(shared, by_arm, by_time, prognosis, reliance)


class Terms:
    """The waves, columns and groups of a `StepHazards`.

    Parameters
    ----------
    treatment : the models of the treatment
    steps, before : how many steps there are, and how many of them are up to the horizon
    """

    def __init__(
        self,
        features: Features,
        found: Proposals,
        treatment: Sequence[Model],
        arms: int,
        steps: int,
        before: int,
    ) -> None:
        self._features, self._basis = features, features.basis
        self._sides = helmert(arms).T / 2**0.5  # the difference of any two arms has a size of 1
        self._blocks: list[list[Array]] = [[np.empty((0, len(found.prognosis)))] for _ in range(3)]
        self._wanted: list[tuple[list[Place], Array, float, float | None]] = []
        self._baseline(steps, before)
        shared = self._shared(found, [term for model in treatment for term in model.terms])
        self._changes(found, shared)
        self._scores([model.predictor for model in treatment], found.prognosis)
        self.columns = [np.vstack(blocks) for blocks in self._blocks]
        starts = [*np.cumsum([len(self.waves), *map(len, self.columns)])[:-1], 0]
        self.groups = [
            Group(np.array([starts[wave] + k for wave, k in places]), loadings, size, chance)
            for places, loadings, size, chance in self._wanted
        ]

    def _baseline(self, steps: int, before: int) -> None:
        """It is free, and so is each arm's level. The gap between the arms follows a line and a
        random walk, and may break at the horizon: what comes later need tell nothing of it."""
        place, speed = (np.arange(steps) + 0.5) / steps, np.arange(max(steps, 3))
        cosines = 2**0.5 * np.cos(np.pi * speed[2:, None] * place)
        later = np.arange(steps) >= before
        self.waves = np.vstack([np.ones(steps), 12**0.5 * (place - 0.5), cosines, later])
        waves = [(_BASELINE, j) for j in range(len(self.waves))]
        self._add(waves[:-1], _FREE, None)
        self._add(waves[:1], _FREE, None, by_arm=True)
        self._add(waves[1:2], _OVER_TIME, by_arm=True)
        self._add(waves[2:-1], _OVER_TIME, by_arm=True, relative=1 / speed[2:])
        self._add(waves[-1:], _AFTER_HORIZON, by_arm=True)

    def _shared(self, found: Proposals, of_treatment: list[Term]) -> dict[Term, list[Place]]:
        """The terms that are the same in all arms and at all times."""
        basis, held = self._basis, self._features.held
        _, curve, product = expit(1 - np.array(prices(basis.covariates + 2)))
        chances = {term: curve if term[1] == ALONE else product for term in found.shared}
        chances |= dict.fromkeys(of_treatment, _CONFOUNDER_CHANCE)
        chances |= dict.fromkeys(held, _LINE_CHANCE)
        places = {term: self._placed(self._of(term)) for term in chances}
        if basis.covariates <= _FEW_COVARIATES:
            for term in ((block, ALONE) for block in np.flatnonzero(basis.role == CURVE).tolist()):
                if term not in chances:
                    places[term], chances[term] = self._placed(self._of(term)[:2]), curve / 4
        for term, chance in chances.items():
            self._add(places[term], _TERM, chance)
        # Many lines that are each too weak to be seen may still matter together.
        lines = [place for term in held for place in places[term]]
        self._add(lines, _TERM, _LINE_CHANCE, relative=max(len(held), 1) ** -0.5)
        return places

    def _changes(self, found: Proposals, shared: dict[Term, list[Place]]) -> None:
        """How the covariates' effects differ between the arms, and change with time."""
        largest = sorted(found.shared, key=lambda term: -round(found.shared[term], 6))
        largest = [term for term in largest if len(shared[term]) <= _CHANGING_COLUMNS / 4]
        widths = np.cumsum([len(shared[term]) for term in largest[:_MOST_CHANGING]])
        largest = largest[: widths.searchsorted(_CHANGING_COLUMNS, "right")]
        sizes = np.hypot([found.shared[term] for term in largest for _ in shared[term]], 0.1)
        timed = [place for term in largest for place in self._placed(self._of(term), _LINE)]
        fixed = [place for term in largest for place in shared[term]]
        self._add(fixed, _CHANGE, by_arm=True, relative=sizes)
        self._add(timed, _CHANGE / 2, relative=sizes)
        self._add(timed, _CHANGE / 4, by_arm=True, relative=sizes)
        chance = expit(1 - prices(self._basis.covariates + 2)[2])
        for term in ((block, ALONE) for block in found.by_arm):
            self._add(self._placed(self._of(term)), _TERM, chance, by_arm=True)
        for term in ((block, ALONE) for block in found.by_time):
            self._add(self._over_time(self._of(term)), _TERM, chance)

    def _scores(self, logits: list[Array], prognosis: Array) -> None:
        """Splines in the propensity score take up the confounding that the terms miss. Those in the
        prognosis allow for another link, and for effects that fade as the frail die."""
        splines = [_spline(logit) for logit in logits if varies(logit.round(9))]
        for places in map(self._placed, splines):
            self._add(places, _SCORE)
            self._add(places, _SCORE / 2, by_arm=True)
        if varies(prognosis.round(9)):
            splines.append(spline := _spline(prognosis))
            size = 2 * _SCORE * float(prognosis.std())
            # Its line would stand in for the terms, and hide that they were fitted to these rows.
            bends = spline[1:3] - np.outer(spline[1:3] @ spline[0] / len(prognosis), spline[0])
            self._add(self._placed(bends), size)
            self._add(self._placed(spline[:1]), size, by_arm=True)
            self._add(self._over_time(spline[:1]), 1.5 * size)
        if self._features.by in self._features.covariates.names:
            self._subgroups([spline[0] for spline in splines])

    def _subgroups(self, scores: list[Array]) -> None:
        """Each has a hazard and an effect of its own. Their courses and the scores' slopes in it
        are drawn towards the common ones, as the covariates' slopes already are."""
        basis, by = self._basis, self._features.covariates.names.index(str(self._features.by))
        for block in np.flatnonzero((basis.owner == by) & (basis.role == LEAD)).tolist():
            levels = self._of((block, ALONE))
            own, courses = self._placed(levels), self._over_time(levels)
            slopes = [place for score in scores for place in self._placed(levels * score)]
            for by_arm in (False, True):
                self._add(own, _FREE, None, by_arm)
                self._add(courses, _BY_LEVEL, by_arm=by_arm)
                self._add(slopes, _BY_LEVEL, by_arm=by_arm)

    def _of(self, term: Term) -> Array:
        return self._basis.design([term])[0][1:]

    def _placed(self, columns: Array, wave: int = _CONSTANT) -> list[Place]:
        first = sum(map(len, self._blocks[wave]))
        self._blocks[wave].append(columns)
        return [(wave, first + k) for k in range(len(columns))]

    def _over_time(self, columns: Array) -> list[Place]:
        return self._placed(columns, _LINE) + self._placed(columns / 2, _BEND)

    def _add(
        self,
        places: list[Place],
        size: float,
        chance: float | None = 1.0,
        by_arm: bool = False,
        relative: Array | float = 1.0,
    ) -> None:
        """A `Group` that the arms share, or by which they differ, with `relative` sizes."""
        if places:
            sides = self._sides if by_arm else np.ones((len(self._sides), 1))
            loadings = np.kron(sides, np.ones(len(places)) * relative)
            self._wanted.append((places * sides.shape[1], loadings, size, chance))


def _spline(score: Array) -> Array:
    """A line, and the smoothest of the shapes that level off."""
    basis = expand(Covariates(score.round(9)[:, None], ("score",), ("continuous",), (0,)))
    blocks = np.flatnonzero(np.isin(basis.role, [LEAD, STEPS])).tolist()
    columns = basis.design([(block, ALONE) for block in blocks])[0][1:]
    return np.vstack([columns[:1], 0.7 * columns[1:6]])
