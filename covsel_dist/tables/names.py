"""Find the columns that a user names, whatever the letter case and spacing."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from covsel_dist._errors import CovselError, listing, suggest
from covsel_dist.tables.cells import key, shown, tidy


def loose(name: str) -> str:
    """R and Stata turn the spaces of a name into points and underscores."""
    return re.sub(r"[\s._]+", "_", key(name))


def matches(word: str, names: Iterable[str]) -> list[str]:
    """The names that are spelt most nearly like this word."""
    for form in (tidy, key, loose):
        wanted = form(word)
        if found := [name for name in names if form(name) == wanted]:
            return list(dict.fromkeys(found))
    return []


def find(word: Any, names: Sequence[str], option: str) -> str:
    found = matches(str(word), names)
    if not found:
        raise CovselError(
            f"{option}: there is no column {shown(word)}. {suggest(str(word), filter(None, names))}"
        )
    if len(found) > 1:
        raise CovselError(
            f"{option}: {shown(word)} could be {listing(map(shown, found))}. Spell it exactly."
        )
    return found[0]


def find_all(
    words: Iterable[Any], names: Sequence[str], option: str, patterns: bool = True
) -> list[str]:
    """The columns for names, lists with commas, and patterns with * or ?."""
    found: list[str] = []
    for word in map(str, words):
        parts = [word] if matches(word, names) else filter(str.strip, word.split(","))
        for part in parts:
            if matches(part, names) or not re.search(r"[*?]", part):
                found.append(find(part, names, option))
            elif patterns:
                pattern = key(part).replace("[", "[[]")
                if not (fitting := [name for name in names if fnmatchcase(key(name), pattern)]):
                    raise CovselError(f"{option}: no column matches {shown(part)}.")
                found += fitting
    return list(dict.fromkeys(found))
