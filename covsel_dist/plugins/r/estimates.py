"""Reading an estimate from the names that R's summaries, broom and `confint` give its parts."""

import math
import re
import warnings
from typing import Any

from covsel_dist.core.errors import CovselError

_KEYS = ("estimate", "se", "lower", "upper", "clipped")
_USUAL = [("estimate", float)], [("estimate", float), ("se", float)]  # need no reading
_SYNONYMS = {
    "estimate": ("Estimate",),
    "se": ("SE", "std.err", "std.error", "Std. Error", "Std..Error", "Std.Error"),
    "lower": ("conf.low", "CI Lower", "ci.lower", "ci.lb", "asymp.LCL", "lwr"),
    "upper": ("conf.high", "CI Upper", "ci.upper", "ci.ub", "asymp.UCL", "upr"),
}
_KEY_OF = {name: key for key, names in _SYNONYMS.items() for name in names}
# "2.5 %" from confint, "2.5%" from quantile, and "X2.5.." once data.frame has mended the name.
_PERCENT = re.compile(r"(?:^X?|[A-Za-z]\.)(\d+(?:\.\d+)?)(?: ?%|\.\.)$")
_INTERVAL = re.compile(r"X?\d|(ci|CI|conf\.int|confint|interval|limits)\.\d")
_OTHER_LEVELS = (0.5, 0.8, 0.9, 0.975, 0.98, 0.99, 0.995, 0.999)


def estimate_from(named: list[tuple[str, Any]], is_list: bool) -> Any:
    """A dict with the keys of an `Estimate`, or one or two numbers whose names mean nothing."""
    if [(name, type(item)) for name, item in named] in _USUAL:
        return dict(named)
    numbers, sources = _by_key(named, is_list)
    if len(named) == 1 and named[0][0].partition(".")[0] == "p_value":
        return {"p_value": named[0][1]}
    if not is_list and len(named) <= 2 and not numbers.keys() & _KEYS:
        if _percent(named[0][0]) is not None and _percent(named[-1][0]) and len(named) == 2:
            raise CovselError("The estimator returned an interval's limits, but no estimate.")
        return named[0][1] if len(named) == 1 else [item for _, item in named]
    if "estimate" not in numbers and not is_list and len(numbers) > 2:
        first, *others = numbers  # as in c(coef(fit)["T"], confint(fit)["T", ])
        if first not in _KEYS and all(x in _KEYS or _percent(x) for x in others):
            numbers["estimate"] = numbers.pop(first)
    if isinstance(rows := numbers.get("estimate"), list | dict):
        raise CovselError(
            f"An estimator must return a number as its estimate, and this one has {len(rows)}. "
            "From a table of terms, return the treatment's row alone."
        )
    # A term's label is no result. Text in angle brackets stands for an object, and is refused.
    numbers = {
        key: item
        for key, item in numbers.items()
        if item is not None and (key in _KEYS or not isinstance(item, str) or item[:1] == "<")
    }
    is_logged = _is_exponentiated(numbers)
    if level := _other_level(numbers, sources, is_logged):
        warnings.warn(
            f"The limits {sources['lower']} and {sources['upper']} are those of {level} interval, "
            "not a 95% one. They are stored as further numbers, and not used for coverage.",
            stacklevel=1,
        )
        numbers |= {sources[key]: numbers.pop(key) for key in ("lower", "upper")}
    if is_logged:
        numbers["se"] *= numbers["estimate"]  # the delta method
    return numbers


def _by_key(named: list[tuple[str, Any]], is_list: bool) -> tuple[dict[str, Any], dict[str, str]]:
    """The items under our keys where they have one, and the full name that each had in R."""
    items: list[tuple[str, str, Any]] = []
    for name, item in named:
        if name == "extra" or not isinstance(item, dict):
            items.append((name, name, item))
        elif len(item) == 1:
            items += [(name, f"{name}.{inner}", value) for inner, value in item.items()]
        elif all(_INTERVAL.match(f"{name}.{inner}") for inner in item):
            items += [(f"{name}.{x}", f"{name}.{x}", value) for x, value in item.items()]
        else:
            items.append((name, name, item))
    names = [name for name, _, _ in items]
    numbers: dict[str, Any] = {}
    sources: dict[str, str] = {}
    for name, source, item in items:
        # c(estimate = coef(fit)["T"]) has the name "estimate.T".
        stems = [] if is_list else [x for x in (*_KEYS, *_KEY_OF) if name.startswith(f"{x}.")]
        key = name if name in _KEY_OF else next(iter(stems), name)
        key = _KEY_OF.get(key, key)
        key = name if key in names or key in numbers else key
        if key in numbers and numbers.keys() & _KEYS:
            raise CovselError(f"The estimator's answer has two numbers called '{key}'.")
        numbers[key], sources[key] = item, source
    limits = {p: name for name in numbers if _INTERVAL.match(name) and (p := _percent(name))}
    pair = [2.5, 97.5] if {2.5, 97.5} <= limits.keys() else sorted(limits)
    if len(named) > 2 or is_list:
        is_interval = len(pair) == 2 and math.isclose(sum(pair), 100)
        if is_interval and not numbers.keys() & {"lower", "upper"}:
            for key, percent in zip(("lower", "upper"), pair, strict=True):
                numbers[key], sources[key] = numbers.pop(limits[percent]), limits[percent]
    return numbers, sources


def _percent(name: str) -> float | None:
    found = _PERCENT.search(name)
    return float(found[1]) if found else None


def _floats(numbers: dict[str, Any], *keys: str) -> list[float]:
    """NaN for any that is absent, so that comparisons with it are false."""
    return [x if isinstance(x := numbers.get(key), float) else math.nan for key in keys]


def _is_exponentiated(numbers: dict[str, Any]) -> bool:
    """With `exponentiate = TRUE`, broom gives a ratio but the standard error of its logarithm."""
    estimate, se, statistic = _floats(numbers, "estimate", "se", "statistic")
    return estimate > 0 and math.isclose(statistic * se, math.log(estimate), rel_tol=1e-9)


def _other_level(numbers: dict[str, Any], sources: dict[str, str], is_logged: bool) -> str | None:
    """Such as "a 90%", if the limits are known not to be those of a 95% interval."""
    estimate, se, lower, upper, df = _floats(numbers, "estimate", "se", "lower", "upper", "df")
    if math.isnan(upper - lower):
        return None
    (level,) = _floats(numbers, "conf.level")
    low, high = _percent(sources["lower"]), _percent(sources["upper"])
    are_ours = sources["lower"].startswith("lower")
    if low is not None and high is not None and math.isclose(low + high, 100):
        # A bootstrap may take a 95% interval from slightly other quantiles.
        level = abs(high - low) / 100 if not are_ours or (high - low).is_integer() else 0.95
    if not math.isnan(level) and sources["lower"] != "lower":
        return None if math.isclose(level, 0.95) else f"a {100 * level:g}%"
    statistic, p_value, parameter = _floats(numbers, "statistic", "p.value", "parameter")
    if math.isnan(se) and statistic and parameter > 0:  # a row of t.test
        se, df = estimate / statistic, parameter
    if are_ours or not se > 0 or (is_logged and lower <= 0):
        return None
    if is_logged:
        estimate, lower, upper = map(math.log, (estimate, lower, upper))
    # broom does not record the level, but a Wald interval's width gives it away.
    quantile = (upper - lower) / 2 / se
    for level in (0.95, *_OTHER_LEVELS):
        if _is_t_quantile(quantile, (1 + level) / 2, df):
            return None if level == 0.95 else f"a {100 * level:g}%"
    # A profile likelihood's limits lie near those of the normal distribution.
    is_normal = math.isclose(p_value, math.erfc(abs(statistic) / math.sqrt(2)), rel_tol=1e-9)
    if is_normal and min(upper - estimate, estimate - lower) / se > 2.3:
        return "a wider"
    return "a narrower" if {"se", "statistic"} <= numbers.keys() and quantile < 1.75 else None


def _is_t_quantile(quantile: float, p: float, df: float) -> bool:
    """With these degrees of freedom, with a whole number of them, or in the normal limit."""
    from scipy.special import ndtr, stdtr, stdtridf

    whole = round(float(stdtridf(p, quantile)), 0)
    found = ndtr(quantile), stdtr(df, quantile), stdtr(whole, quantile)
    return any(abs(x - p) < 1e-11 for x in found)
