"""A figure as someone typed it from a paper: its value, its rounding, and what follows it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from covsel_dist.tables import cells

# Bold type and the signs of footnotes, as they come from LaTeX, Markdown or a PDF.
_MARKUP = re.compile(r"\\(textbf|mathbf|bf|emph|textit|dag+(er)?)\b|[\\${}*†‡§ᵃᵇᶜᵈᵉ]|^'")
_POWER = re.compile(r" ?(?:×|x|times|·) ?10(?:\^|(?=[⁻⁰¹²³⁴-⁹]))([-−⁻]?[\d⁰¹²³⁴-⁹])")
_SECOND = re.compile(r"(.*?) ?(?:[(\[](.*)[)\]]|(?:±|\+/?-|pm) ?(.*))")


class Typed(NamedTuple):
    """One number.

    Attributes
    ----------
    decimals : the place of its last digit
    side : "<" or ">" if it is only a limit
    """

    text: str
    value: float
    decimals: int
    is_percent: bool
    side: str


def is_blank(text: str) -> bool:
    """Whether a cell says that there is no figure."""
    return cells.is_missing(text) or cells.is_unknown(text)


def decimal_mark(texts: Iterable[str], separator: str) -> str:
    """The one that more figures need. Only 1,234 can be either, and goes by the separator."""
    needs = {".": 0, ",": 0}
    for text in texts:
        marks = [mark for mark in needs if any(parsed(text, mark))]
        if len(marks) == 1:
            needs[marks[0]] += 1
        elif "." in text and marks:
            needs["."] += separator != ";"
    has_commas = needs[","] > needs["."] or (not needs["."] and separator == ";")
    return "," if has_commas else "."


def parsed(text: str, mark: str) -> tuple[Typed | None, Typed | None]:
    """A cell's figure, and the one in parentheses or after ±.

    >>> [(x.value, x.decimals) for x in parsed("−0,120* (4e-3)", ",")]
    [(-0.12, 3), (0.004, 3)]
    >>> parsed("1.2 × 10⁻³", ".")[0].value, parsed("0.5²", ".")[0].value
    (0.0012, 0.5)
    """
    text = _POWER.sub(r"e\1", _MARKUP.sub("", text))
    text = unicodedata.normalize("NFKC", re.sub("(?<![e⁻])[⁰¹²³⁴-⁹]+$", "", text)).strip()
    if found := _SECOND.fullmatch(text):
        first, second = _number(found[1], mark), _number(found[2] or found[3] or "", mark)
        return (first, second) if first or not found[1] else (None, None)
    return _number(text, mark), None


def _number(text: str, mark: str) -> Typed | None:
    text = text.strip()
    side = text[:1] if text[:1] in ("<", ">") else ""
    bare = re.sub(r"^([-−–+]) ", r"\1", text.removeprefix(side).removesuffix("%").strip())
    if (value := cells.number(bare, mark)) is None or not math.isfinite(value):
        return None
    digits = re.sub(rf"[^\d{mark}e-]", "", bare.lower().replace("−", "-")).replace(",", ".")
    decimals = -int(Decimal(digits.strip("-")).as_tuple().exponent)
    return Typed(text, value, min(max(decimals, -300), 300), text.endswith("%"), side)
