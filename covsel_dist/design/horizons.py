"""An estimator's `horizon` and `quantity`: the built-in effects on the time to an event."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from covsel_dist.core.effects import DEFAULT_QUANTITY, ESTIMANDS, QUANTITIES, SCALES, Comparison
from covsel_dist.core.errors import listing, suggest
from covsel_dist.core.targets import Target, label_of
from covsel_dist.design.document import listed
from covsel_dist.design.locations import LocatedError
from covsel_dist.design.targets import MOST_LABELS, EffectTarget, Question

HORIZON_KEYS = ("horizon", "quantity")


@dataclass(frozen=True, eq=False)
class HorizonTarget(EffectTarget):
    """One point of a curve over time. Summaries judge its horizons together too."""

    @property
    def name(self) -> str:
        """Such as "ate_risk", "att_rmst_ratio" or "ate_hazard_ratio"."""
        effect = self.comparison
        is_implied = effect.scale == QUANTITIES[effect.quantity].scales[0]
        return f"{effect.estimand}_{effect.quantity}" + f"_{effect.scale}" * (not is_implied)

    @property
    def record(self) -> Target:
        effect = self.comparison
        first, second = (f"treatment {level}" for level in effect.contrast)
        title = f"the effect on the {QUANTITIES[effect.quantity].label}"
        if effect.contrast != (1, 0):
            title += f" of {first} against {second}"
        if effect.estimand != "ate":
            title += f" in {ESTIMANDS[effect.estimand].over.format(first, second)}"
        return Target(title=title, axis="time", scale=effect.scale, comparison=effect)

    def describe(self, label: str) -> dict[str, Any]:
        effect, record = self.comparison, self.record
        time, pair = label_of(effect.horizon), " {}-{}".format(*effect.contrast)
        target = {"over": self.over, "label": time, "position": effect.horizon}
        target |= {"title": record.title, "axis": record.axis, "is_effect": True}
        found = {"estimand": self.name + pair * (effect.contrast != (1, 0)), "contrast": time}
        return found | {"target": target, "horizon": effect.horizon}


def at_horizons(
    questions: Mapping[str, tuple[str, Question]], shared: Mapping[str, Any], place: str
) -> dict[str, tuple[str, Question]]:
    """Each question for every quantity and horizon. Those that are lists end its label."""
    horizons, quantities = _checked(shared, place)
    lists = [isinstance(shared.get(key), list | tuple) for key in ("quantity", "horizon")]
    found = {}
    for name, (answer, question) in questions.items():
        if not isinstance(question.target, EffectTarget) and any(lists):
            raise LocatedError(
                place, "With a target of your own, give one horizon and one quantity, not lists."
            )
        for quantity in quantities:
            effect = _of_quantity(question.comparison, quantity, "scale" in shared, place)
            for horizon in horizons:
                comparison, target = effect._replace(horizon=horizon), question.target
                if isinstance(target, EffectTarget):
                    target = HorizonTarget(comparison, target.over)
                parts = f":{quantity}" * lists[0] + f":{label_of(horizon)}" * lists[1]
                found[name + parts] = (
                    answer,
                    replace(question, target=target, comparison=comparison),
                )
    return found


def _of_quantity(effect: Comparison, name: str, has_scale: bool, place: str) -> Comparison:
    quantity = QUANTITIES[name]
    if effect.is_difference and not has_scale:
        effect = effect._replace(scale=quantity.scales[0])
    if effect.scale not in quantity.scales:
        raise LocatedError(
            f"{place}.quantity",
            f"The {quantity.label} has no {SCALES[effect.scale].label}. Its scales are: "
            f"{listing(quantity.scales)}.",
        )
    return effect._replace(quantity=name)


def _checked(shared: Mapping[str, Any], place: str) -> tuple[list[float], list[str]]:
    if "horizon" not in shared:
        raise LocatedError(f"{place}.quantity", "Say up to what time, as in horizon = 5.")
    horizons, quantities = (
        listed(shared["horizon"]),
        listed(shared.get("quantity", DEFAULT_QUANTITY)),
    )
    is_time = [
        isinstance(x, Real) and type(x) is not bool and 0 < float(x) < math.inf for x in horizons
    ]
    if not (all(is_time) and 0 < len(horizons) <= MOST_LABELS):
        raise LocatedError(
            f"{place}.horizon",
            f"Give a time above 0, or a list of up to {MOST_LABELS}, as in horizon = [1, 5].",
        )
    for name in (str(x) for x in quantities or [""] if str(x) not in QUANTITIES):
        hint = suggest(name, QUANTITIES)
        raise LocatedError(f"{place}.quantity", f"'{name:.60}' is unknown. {hint}")
    return list(map(float, horizons)), quantities
