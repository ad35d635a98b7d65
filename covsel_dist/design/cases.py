"""One scenario's entries: the study's own, overridden by those of each [[case]] that applies."""

import re
from collections.abc import Iterator

from covsel_dist.core.errors import CovselError
from covsel_dist.design.document import Design, Document
from covsel_dist.design.equations.blocks import MOST_VARIABLES, expand, natural_order
from covsel_dist.design.equations.expression import is_reserved
from covsel_dist.design.grid import Factors, matches
from covsel_dist.design.locations import Entry, LocatedError, at

_NAMESPACE = ("covariates", "unobserved", "definitions", "columns", "parameters")


def gather(document: Document, factors: Factors) -> dict[str, dict[str, Entry]]:
    """The entries of each table, with blocks written out.

    A case overrides another only if it names all of the other's factors and more, so the order of
    the cases never matters.
    """
    layers: list[tuple[str, set[str], Design]] = [("", set(), document)]
    for k, case in enumerate(document.case, 1):
        if matches(case.when, factors):
            layers.append((f"case {k}, ", set(case.when), case))
    offers: dict[tuple[str, str], list[tuple[set[str], str, Entry]]] = {}
    for prefix, named, design in layers:
        for table, key, entry in _entries(design, prefix, factors):
            space = "names" if table in _NAMESPACE else table
            offers.setdefault((space, key), []).append((named, table, entry))
            if len(offers) > 3 * MOST_VARIABLES:
                raise LocatedError(entry.place, f"The limit is {MOST_VARIABLES:,} variables.")
    tables: dict[str, dict[str, Entry]] = {table: {} for table in Design.model_fields}
    for (_, key), rivals in offers.items():
        (table, entry), *others = [
            (table, entry)
            for named, table, entry in rivals
            if not any(named < other for other, _, _ in rivals)
        ]
        for other_table, other in others:
            if (other_table, other.value) != (table, entry.value):
                raise LocatedError(
                    other.place,
                    f"'{key}' is also set by {entry.place}. Keep one. A case overrides another "
                    "only if its `when` names more factors.",
                )
        tables[table][key] = entry
    if len(tables["covariates"]) + len(tables["unobserved"]) > MOST_VARIABLES:
        raise LocatedError("covariates", f"The limit is {MOST_VARIABLES:,} variables.")
    return tables


def _entries(design: Design, prefix: str, factors: Factors) -> Iterator[tuple[str, str, Entry]]:
    for table in Design.model_fields:
        for key, value in getattr(design, table).items():
            entry = Entry(value, f"{prefix}{table}.{key:.60}")
            with at(entry.place):
                keys = [key]
                if table in _NAMESPACE:
                    keys = [_unclaimed(name, factors) for name in expand(key, factors)]
                elif table == "sampling" and re.fullmatch(r"missing\..*(\.\.|,|\{).*", key):
                    keys = [f"missing.{x}" for x in expand(key.removeprefix("missing."), factors)]
                elif table == "correlations":
                    members = expand(key, factors)
                    if len(set(members)) < len(members) or (len(members) < 2 and "{" not in key):
                        raise CovselError('Name two or more different covariates: "X1, X2" = 0.5.')
                    # Only under ar1 does their order matter.
                    ordered = members if "ar1" in str(value) else sorted(members, key=natural_order)
                    keys = [", ".join(ordered)] if len(members) > 1 else []
            yield from ((table, one, entry) for one in keys)


def _unclaimed(name: str, factors: Factors) -> str:
    if is_reserved(name):
        raise CovselError(f"{name} is the treatment or an outcome, and goes under [equations].")
    if name in factors or name in ("and", "or", "not"):
        raise CovselError(f"'{name}' is already a grid factor or an operator. Choose another name.")
    return name
