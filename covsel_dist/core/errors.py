"""The one exception that means "the input is wrong", and help with wording it.

Advice is given in the reader's own terms: flags, Python's keywords, or a study file's keys.
"""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches
from typing import Any

_MOST_CHOICES = 20
_KEYBOARD = "qwertyuiop asdfghjkl zxcvbnm"
_SHORT = 4  # letters; among abbreviations, one letter more or less often names another thing
_TERMS = {"aicc", "mae"}  # terms of the field that would pass for slips of aic and mse


class CovselError(Exception):
    """A study, table, store or option cannot be used. The message says why and where.

    Examples
    --------
    >>> import covsel_dist
    >>> try:
    ...     covsel_dist.select("cohort.csv", treatment="t", outcome="y", method="kernal")
    ... except covsel_dist.CovselError as error:
    ...     print(error)
    There is no selector 'kernal'. Did you mean 'kernel'?
    """


def listing(words: Iterable[object], most: int = 12) -> str:
    items = [str(word) for word in words]
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most:,} more"
    return ", ".join(items)


def first_lines(lines: list[str], most: int = 8) -> list[str]:
    return lines[:most] + [f"and {len(lines) - most:,} more"] * (len(lines) > most)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name of which the word is a misspelling, or lists them.

    A name that is merely similar is not offered: whoever asks for cate does not mean ate.
    """
    names, word = list(dict.fromkeys(known)), word[:100]
    slips = {name: count for name in names if (count := _slips(word, name)) is not None}
    if slips:
        return f"Did you mean '{min(slips, key=slips.__getitem__)}'?"
    if len(names) > _MOST_CHOICES:  # the list will be cut, so the likeliest go first
        names = list(dict.fromkeys([*get_close_matches(word, names), *names]))
    return f"Choose from: {listing(names, _MOST_CHOICES)}." if names else "There are none."


def _slips(typed: str, name: str) -> int | None:
    """How many typing errors turn the name into what was typed, or None if it is another name."""
    pairs = (typed.casefold(), name.casefold()), (_as_spoken(typed), _as_spoken(name))
    counts = (_slips_in_words(*map(_words, pair)) for pair in pairs)
    return min((count for count in counts if count is not None), default=None)


def _slips_in_words(ours: list[str], theirs: list[str]) -> int | None:
    if len(ours) != len(theirs) or "".join(ours) == "".join(theirs):
        ours, theirs = ["".join(ours)], ["".join(theirs)]
    wrong = [(a, b) for a, b in zip(ours, theirs, strict=True) if a != b]
    if len(wrong) > 2 or not all(_is_misspelling(a, b) for a, b in wrong):
        return None
    return sum(1 if _within_edits(a, b, 1) else 2 for a, b in wrong)


def _words(name: str) -> list[str]:
    return re.split(r"[\s_.-]+", name)


def _as_spoken(name: str) -> str:
    """In lower case, and with one spelling for ph and f, and for ck and k."""
    return name.casefold().replace("ph", "f").replace("ck", "k")


def _is_misspelling(typed: str, word: str) -> bool:
    if typed in _TERMS or re.findall(r"\d+", typed) != re.findall(r"\d+", word):
        return False  # X9 is another variable than X1
    if not _within_edits(typed, word, 2 if min(len(typed), len(word)) >= 8 else 1):
        return False
    k = _first_difference(typed, word)
    if sorted(typed) == sorted(word) or typed == word[:k] + word[k - 1 :]:
        return True  # two letters swapped, or one doubled
    if len(typed) > len(word):  # a letter in front qualifies a name, as in ctmle or glasso
        return typed == f"{word}s" or (k > 0 and len(word) > _SHORT)
    if len(typed) < len(word):
        return len(typed) > (2 if k else _SHORT)
    if len(word) > _SHORT:
        return k > 0
    keys = typed[k] + word[k]  # a neighbouring key, or in a word that is spoken, another vowel
    vowels = len(word) == _SHORT and set(keys) <= set("aeiou")
    return k > 0 and len(word) > 2 and (vowels or keys in _KEYBOARD or keys[::-1] in _KEYBOARD)


def _within_edits(a: str, b: str, most: int) -> bool:
    """Whether so many letters added, dropped, replaced or swapped make one word of the other."""
    k = _first_difference(a, b)
    a, b = a[k:], b[k:]
    if not (a and b and most):
        return max(len(a), len(b)) <= most
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])] + [(a[2:], b[2:])] * (a[:2] == b[1::-1])
    return any(_within_edits(*rest, most - 1) for rest in rests)


def _first_difference(a: str, b: str) -> int:
    shared = min(len(a), len(b))
    return next((k for k in range(shared) if a[k] != b[k]), shared)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


# A flag is given once for each value, so its name is singular.
_FLAGS = {
    "measures": "measure",
    "names": "name",
    "covariates": "covariate",
    "estimators": "estimator",
    "interactions": "interaction",
}
_reader = "python"


@contextmanager
def _reading(reader: str) -> Iterator[None]:
    """It holds for every thread of the process."""
    global _reader
    before, _reader = _reader, reader
    try:
        yield
    finally:
        _reader = before


def on_command_line() -> AbstractContextManager[None]:
    """Inside it, advice names flags."""
    return _reading("command line")


def in_study_file() -> AbstractContextManager[None]:
    """Inside it, advice names the keys of a study file."""
    return _reading("study file")


def either(command_line: str, python: str) -> str:
    """The one of two wordings that the reader can follow."""
    return command_line if _reader == "command line" else python


def option(keyword: str, value: Any = None) -> str:
    """An option as the reader would type it, with its value if one is given.

    Examples
    --------
    >>> option("exclude"), option("exclude", ["id", "site"]), option("na", {"age": "-9"})
    ('exclude=', "exclude=['id', 'site']", "na={'age': '-9'}")
    >>> with on_command_line():
    ...     option("exclude", ["id", "home town"]), option("na", {"age": "-9"})
    ("--exclude id --exclude 'home town'", '--na age=-9')
    """
    if _reader == "study file" and value is not None:
        return f"{keyword} = {_toml(value)}"
    if _reader != "command line":
        return f"{keyword}=" if value is None else f"{keyword}={value!r}"
    flag = _FLAGS.get(keyword, keyword).replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, items in value.items() for item in _several(items)]
    else:
        words = [str(item) for item in _several(value)]
    return " ".join(f"--{flag} {shlex.quote(word)}" for word in words)


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(k))} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)
