"""Effects and their true values, in words."""

import math

from covsel_dist.estimation.scales import DEFAULT_SCALE, SCALES
from covsel_dist.performance.replicates import OWN_LEVEL
from covsel_dist.performance.scenario import Row
from covsel_dist.render.table import UNKNOWN
from covsel_dist.reporting.layouts.panels import Rows, distinct


def scale_name(scale: str) -> str:
    stem = scale.removeprefix("log_")
    return "log " * (stem != scale) + SCALES[stem].label


def effect_name(row: Row) -> str:
    """Such as "ATE", "ATT 2-0" or "ATE (log ratio)"."""
    contrast = "" if row["contrast"] in ("", "1-0") else f" {row['contrast']}"
    scale = "" if row["scale"] == DEFAULT_SCALE else f" ({scale_name(row['scale'])})"
    return f"{row['estimand'].upper() or 'effect'}{contrast}{scale}"


def true_value(row: Row) -> str:
    """The true effect, without the digits that are only the error of integrating it."""
    value, error = row["true_effect"], row["true_effect_se"]
    if math.isnan(value):
        return UNKNOWN
    if value and 0 < error < math.inf:
        # Rounded once, to the coarser of the two limits: 1.00147 by way of 1.0015 would be 1.002.
        last_digit = max(math.log10(5 * error), math.log10(abs(value)) - 3)
        value = round(value, -math.floor(last_digit))
    return f"{value:z.4g}" + " on average" * (_varies(row) or row.get("effect_spread", 0) > 0)


def _varies(row: Row) -> bool:
    return bool(row["true_effect_sd"] > 1e-9 * abs(row["true_effect"]))


def notes(rows: Rows) -> list[str]:
    """What the estimates in a scenario's rows were judged against, and by which intervals."""
    return [*_truths(rows), *_own_intervals(rows), *_heavy_tails(rows)]


def _truths(rows: Rows) -> list[str]:
    effects: dict[str, list[str]] = {}
    for row in rows:
        shown, error = true_value(row), row["true_effect_se"]
        if error > row.get("bias_mcse", math.inf) / 3:
            shown += f" with a standard error of {error:.1g}, which bias and MSE inherit"
        effects.setdefault(f"{effect_name(row)} = {shown}", []).append(row["estimator"])
    named = [
        f"{name} ({', '.join(distinct(users))})" if len(effects) > 1 else name
        for name, users in effects.items()
    ]
    own = " Each replicate is judged against its own true effect." * any(map(_varies, rows))
    return [f"True {'; '.join(named)}.{own}"]


def _heavy_tails(rows: Rows) -> list[str]:
    # Where the SD is over twice as uncertain as that of normal estimates would be.
    heavy = [x for x in rows if x["sd_mcse"] * math.sqrt(max(x["replicates"] - 1, 0) / 2) > x["sd"]]
    if not heavy:
        return []
    return [
        f"The estimates of {', '.join(distinct(row['estimator'] for row in heavy))} have heavy "
        "tails, so a few replicates decide the SD and MSE, and their Monte Carlo errors are rough."
    ]


def _own_intervals(rows: Rows) -> list[str]:
    if not (
        givers := ", ".join(distinct(row["estimator"] for row in rows if row["own_intervals"]))
    ):
        return []
    if rows[0]["level"] == OWN_LEVEL:
        return [f"The intervals are the estimator's own for {givers}."]
    return [f"The 95% intervals that came from {givers} are not used at this level."]
