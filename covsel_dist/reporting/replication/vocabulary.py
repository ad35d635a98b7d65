"""What the labels of a published table mean in a study.

A label is cut into phrases that the study knows. All of it must be used, so "weighted elastic net"
is never taken for "elastic net".
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import xarray as xr

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.measures import Measure
from covsel_dist.core.targets import WHERE
from covsel_dist.design.display import beginnings
from covsel_dist.performance.results import Options, labels
from covsel_dist.performance.scenario import effects_of
from covsel_dist.reporting.entries import effect_name, scale_name
from covsel_dist.reporting.labels import Labels, stem_of, subgroup_of, target_key
from covsel_dist.store.schema import NO_SELECTION
from covsel_dist.tables import cells

# What a number is, if it is not a figure. A doubtful one is some kind of standard error.
ERROR, DOUBTFUL, COUNT, NEUTRAL = "error", "doubtful", "count", "neutral"
_ROLES = {
    ERROR: "mcse, mce, mc error, mc standard error, monte carlo se, monte carlo error, "
    "monte carlo standard error",
    DOUBTFUL: "se, std err, std error, standard error",
    COUNT: "replicates, replications, repetitions, reps, nrep, nreps, n replicates, nsim, nsims, "
    "sims, simulations, runs, iterations, number of replicates, number of simulations",
    NEUTRAL: "value, figure, result, published, paper, reported, percent, pct, ci, interval, "
    "intervals, estimates, for, of, the, with, in, on, at, and",
}
_DIMENSIONS = {
    "scenario": "scenario, setting, design, dgp",
    "method": "method, methods, selector, approach",
    "set": "set, adjustment set",
    "estimator": "estimator, estimators",
    "target": "target, estimand, scale",
    "point": "point, contrast",
    "measure": "measure, performance measure, metric, statistic, stat, criterion",
}
_MEASURES = {
    "bias": "mean bias",
    "abs_bias": "abs bias, absolute bias",
    "sd": "std, std dev, empirical se, emp se, ese, empirical sd, emp sd, esd, mcsd, "
    "monte carlo sd, empirical standard error",
    "variance": "var, empirical variance, emp var",
    "mse": "mean square error",
    "rmse": "root mse, root mean square error",
    "coverage": "cov, cover, cp, coverage probability, coverage rate",
    "model_se": "mod se, model based se, mean se, average se, avg se, ase",
    "relative_bias": "rbias, percent bias, % bias, bias %",
    "width": "length, mean width, mean length, average width, average length",
    "test_size": "type i error, type 1 error",
    "true_effect": "true",
    "power": "rejection rate",
    "mean_estimate": "estimate, est, average, average estimate",
    "bias_eliminated_coverage": "becover",
}
_SCALES = {"difference": "rd, risk difference", "ratio": "rr, risk ratio", "odds_ratio": "or"}
_TOKEN = re.compile(
    r"((?:(?<![^\W_])-)?(?:\d+(?:[.,]\d+)*|(?<![^\W_])\.\d+)(?:e[-+]?\d+)?)|[^\W\d_]+"
)
_MULTIPLIED = re.compile(
    r"(?:[×*]|\bx|\btimes|(?<=bias)x|(?<=mse)x) ?(10{1,9})(?:\^\{?-?(\d))?(?![\d.])"
    r"|\b(10{1,9}) ?(?:[×*]|x\b|times)"
)
_THOUSANDS = re.compile(r"(?<=\d)[. '’](?=\d{3}(?!\d))")
_LONGEST = 40  # words and numbers in a label


class Meaning(NamedTuple):
    """One thing that a phrase can stand for.

    Attributes
    ----------
    kind : a dimension such as "method", "factor NAME", or a role
    column, values : the figures that it picks, by their scenario, method, set, estimator or measure
    is_loose : whether it counts only where the phrase's other meanings pick nothing
    """

    kind: str
    column: str = ""
    values: frozenset[str] = frozenset()
    is_loose: bool = False


Phrase = frozenset[Meaning]


class Reading(NamedTuple):
    """A label's phrases, or None if it is unknown, and what its figures were multiplied by."""

    text: str
    phrases: tuple[Phrase, ...] | None
    factor: float = 1.0

    @property
    def kinds(self) -> set[str]:
        """All that it may speak of."""
        every = {meaning.kind for phrase in self.phrases or () for meaning in phrase}
        return every - {NEUTRAL}


def is_factor(kind: str) -> bool:
    return kind.startswith("factor ")


class Vocabulary:
    """The names of one study's results, their labels, and the literature's words for measures."""

    def __init__(
        self,
        dataset: xr.Dataset,
        measures: Mapping[str, Measure],
        options: Options,
        names: Mapping[str, str],
    ) -> None:
        self._meanings: dict[str, set[Meaning]] = {}
        self._dimensions: dict[str, str] = {}
        self._read: dict[tuple[str, str], Reading] = {}
        self._level, self.words = options.percent, list[str]()
        self._names = {self._key(theirs): ours for theirs, ours in names.items()}
        for role, words in _ROLES.items():
            self._add(words.split(", "), Meaning(role))
        self._add(["estimate", "est", "mean", "average"], Meaning(NEUTRAL, is_loose=True))
        for kind, words in _DIMENSIONS.items():
            self._add_dimension(kind, words.split(", "))
        named = Labels(dataset)
        self._own = [*labels(dataset, "estimator"), *labels(dataset, "method"), *measures]
        self._own += [x.split(":")[-1] for x in self._own]
        for name, measure in measures.items():
            own = [name, measure.heading, measure.labelled(options.level), named.measure(measure)]
            own += _MEASURES.get(name, name).split(", ")
            self._add(own, Meaning("measure", "measure", frozenset([name])))
        self._add_scenarios(named)
        for name in labels(dataset, "method"):
            own = [name, named.method(name), *["full set"] * (name == NO_SELECTION)]
            self._add(own, Meaning("method", "method", frozenset([name])))
        for name in labels(dataset, "set"):
            own = [name, named.given("sets").get(name, name)]
            self._add(own, Meaning("set", "set", frozenset([name])))
        self._add_estimators(dataset, named)
        self.kinds_of_levels = [
            x for x in self._dimensions.values() if is_factor(x) or x == "point"
        ]

    def _add(self, texts: Iterable[str], meaning: Meaning) -> None:
        for text in texts:
            if key := self._key(text):
                self._meanings.setdefault(key, set()).add(meaning)
                self.words += [text] * (not text[:1].isdigit())

    def _add_dimension(self, kind: str, names: Collection[str]) -> None:
        self._dimensions |= {self._key(name): kind for name in names}
        self._add(names, Meaning(NEUTRAL, is_loose=True))

    def _add_scenarios(self, named: Labels) -> None:
        levels: dict[tuple[str, object], list[str]] = {}
        for id, factors in named.factors.items():
            self._add([id], Meaning("scenario", "scenario", frozenset([id])))
            for pair in (pair for pair in factors.items() if pair[1] is not None):
                levels.setdefault(pair, []).append(id)
        for (name, value), ids in levels.items():
            names = [name, named.factor(name), *["sample size"] * (name == "n")]
            self._add_dimension(kind := f"factor {name}", names)
            bare = [str(value), named.level(name, value, named=False)]
            texts = [*bare, *(f"{x} = {y}" for x in names for y in bare)]
            self._add(texts, Meaning(kind, "scenario", frozenset(ids)))

    def _add_estimators(self, dataset: xr.Dataset, named: Labels) -> None:
        groups: dict[tuple[str, str, bool], set[str]] = {}
        for label, effect in effects_of(dataset).items():
            stem, scale, whole = stem_of(label, effect), effect.scale, effect.curve_of(label)
            parts = [*beginnings(stem), *stem.split(":")]
            parts += [named.given("estimators").get(part, part) for part in parts]
            targets = [
                effect.estimand.partition(WHERE)[0],
                scale,
                scale_name(scale),
                *_SCALES[scale].split(", "),
            ]
            exact = [target_key(effect), named.target(effect), effect.title]
            exact += [effect_name(effect._asdict()), subgroup_of(effect)]
            found = [("estimator", x, False) for x in (stem, named.estimator(stem))]
            found += [("estimator", x, True) for x in parts]
            found += [("target", x, False) for x in exact] + [("target", x, True) for x in targets]
            for key in found:
                groups.setdefault(key, set()).update([label, whole])
            groups.setdefault(("estimator", label, False), set()).add(label)
            for text in (effect.contrast, f"{effect.axis} = {effect.contrast}"):
                groups.setdefault(("point", text, False), set()).add(label)
            self._add_dimension("point", [effect.axis] * bool(effect.axis))
        for (kind, text, is_loose), own in groups.items():
            self._add([text], Meaning(kind, "estimator", frozenset(own), is_loose))

    def _tokens(self, text: str) -> list[str]:
        """Words in lower case, and numbers in one form between signs that no word has."""
        text = re.sub(r"\|\s*bias\s*\|", "abs bias", _folded(text).replace(self._level, ""))
        text = re.sub(r"% ?bias|bias,? ?\(?%", "percent bias", text) if "rel" not in text else text
        tokens = []
        for found in _TOKEN.finditer(text):
            values = [cells.number(found[0], mark) for mark in ".,"] if found[1] else []
            tokens.append(next((f"#{x + 0.0:.12g};" for x in values if x is not None), found[0]))
        return tokens

    def _key(self, text: str) -> str:
        return "".join(self._tokens(text))

    def check_names(self) -> None:
        """Refuse a name that the user gave as the study's, but which the study lacks."""
        for ours in self._names.values():
            if self.read(ours).phrases is None:
                raise CovselError(f"These results have no '{ours:.60}'. {suggest(ours, self._own)}")

    def dimension(self, text: str) -> str:
        """The kind of label that a heading such as "Method" or "n" announces, or ""."""
        return self._dimensions.get(self._key(self._renamed(text)), "")

    def _renamed(self, text: str) -> str:
        return self._names.get(self._key(text), text)

    def read(self, text: str, kind: str = "") -> Reading:
        """A label, which is of this kind if it can be, and must be if that is a factor."""
        if (text, kind) not in self._read:
            ours = re.sub(r"^table \w+[.:]", "", _folded(self._renamed(text)))
            # 1.000 may be a thousand, and 1,125 a little over one.
            spellings = ours, _THOUSANDS.sub("", ours), re.sub(r"(?<=\d),(?=\d)", ".", ours)
            found = (Reading(text, *self._parts(x, kind)) for x in spellings)
            known = (x for x in found if x.phrases is not None)
            self._read[text, kind] = next(known, Reading(text, None))
        return self._read[text, kind]

    def _parts(self, text: str, kind: str) -> tuple[tuple[Phrase, ...] | None, float]:
        phrases, factor = self._phrases(self._tokens(text), kind) if kind else None, 1.0
        if phrases is None and not is_factor(kind):
            if found := _MULTIPLIED.search(text):
                factor = float(found[1] or found[3]) ** int(found[2] or 1)
                text = text.replace(found[0], " ")
            phrases = self._phrases(self._tokens(text), "")
        return phrases, factor

    def _phrases(self, tokens: list[str], kind: str) -> tuple[Phrase, ...] | None:
        """The fewest that use every token."""
        best: dict[int, tuple[Phrase, ...]] = {0: ()}
        for stop in range(1, min(len(tokens), _LONGEST) + 1):
            for start in [k for k in best if k < stop]:
                key = "".join(tokens[start:stop])
                known = self._meanings.get(self._key(self._names.get(key, "")) or key, ())
                phrase = frozenset(x for x in known if not kind or x.kind == kind)
                # A small number beside a name, as in "IPW 2", is more likely a part of that name.
                is_part = re.fullmatch(r"#1?\d;", key) and start and not _is_neutral(best[start])
                if (
                    phrase
                    and not is_part
                    and len(best[start]) + 1 < len(best.get(stop, [*tokens, ""]))
                ):
                    best[stop] = (*best[start], phrase)
        return best.get(len(tokens))


def _is_neutral(phrases: Iterable[Phrase]) -> bool:
    return all(meaning.kind == NEUTRAL for phrase in phrases for meaning in phrase)


def _folded(text: str) -> str:
    """In lower case, without LaTeX's type styles, and with Greek letters by their names."""
    text = re.sub(r"\\(text\w\w|math\w\w|bf|emph)\b", "", text).replace("\\%", "%")
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text)
    text = unicodedata.normalize("NFKC", text).casefold().replace("−", "-")
    return re.sub("[α-ω]", lambda x: unicodedata.name(x[0]).split()[-1].lower(), text).replace(
        "lamda", "lambda"
    )
