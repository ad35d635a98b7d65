"""What the text of a cell means: a word, a missing value, a number or a date."""

import re
import unicodedata
from collections.abc import Sequence

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0-\x08\x0e-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]")

_MISSING = re.compile(
    r"|[.?*_–—-]{1,3}|\.[a-z]|n/?a|n\.a\.?|-?nan|<na>|nat|null|\\n|missing|\(missing\)|\(blank\)"
    r"|#(n/a|na|div/0!|value!|ref!|null!|num!|name\?)"
)
# Among numbers these mean that one is missing. Among words they are levels like any other.
_UNKNOWN = re.compile(
    r"unknown|unk|refused|n\.?[dkr]\.?|n/[dk]|don['’]?t know|no (data|answer)"
    r"|not (known|available|applicable|recorded|reported|measured|done|stated)"
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands} '’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}
_SIGNS = re.compile(r"\s*[$€£¥₹%]\s*")
_UNIT = re.compile(r"(.*\d) ?([^\W\d][^\d\s]{0,7}\d?)")

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yij]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{{4}})"
    rf"|\d\d?\.?[ /-]?{_MONTH}[ /-]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[ t:]{_TIME})?|{_TIME}",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """The text without invisible characters or stray spaces, and with accents in one form."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def key(text: str) -> str:
    """What two spellings of one name or level have in common."""
    folded = unicodedata.normalize("NFKC", tidy(text)).casefold()
    return folded[:-1] if folded.endswith(".") and folded[-2:-1].isalpha() else folded


def is_missing(text: str) -> bool:
    """Whether the text is a usual mark of a missing value, such as NA or #N/A."""
    return _MISSING.fullmatch(text.casefold()) is not None


def is_unknown(text: str) -> bool:
    """Whether the text says "unknown", "refused" or the like."""
    return _UNKNOWN.fullmatch(key(text)) is not None


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def number(text: str, decimal: str) -> float | None:
    """The number that is written with this decimal mark, if there is one."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if not _NUMBER[decimal].fullmatch(text):
        text = _SIGNS.sub("", text, count=1)
        if text.startswith("(") and text.endswith(")"):  # an accountant's minus
            text = f"-{text[1:-1]}"
        elif text.endswith("-") and re.search(r"[.,]", text):  # not the open class "65-"
            text = f"-{text[:-1]}"
        if not _NUMBER[decimal].fullmatch(text):
            return None
    return float(text.translate(_PLAIN[decimal]))


def is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None


def without_unit(texts: Sequence[str]) -> Sequence[str]:
    """Measurements such as "72 kg" as bare numbers, if they all end in the same unit."""
    found = [_UNIT.fullmatch(text) for text in texts] if len(texts) > 12 else []
    parts = [match.groups() for match in found if match and is_number(match[1])]
    if len(parts) == len(texts) and len({unit.casefold() for _, unit in parts}) == 1:
        return [amount for amount, _ in parts]
    return texts


def shown(text: object) -> str:
    """A user's text, quoted and short enough for a message."""
    whole = tidy(str(text))
    return f"'{whole}'" if len(whole) <= 60 else f"'{whole[:57]}...'"


def number_text(value: float) -> str:
    """A number as a person would write it, without a needless point or exponent."""
    return f"{value:.0f}" if 1e15 <= abs(value) <= 2**53 else f"{value + 0.0:.15g}"


def hundredth(value: float) -> float:
    """The number that 12.3% would be if typed as 0.123, which dividing misses in the last digit."""
    return float(f"{value / 100:.15g}")
