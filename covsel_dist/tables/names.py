"""The names of columns: finding those that a user types, and what a name says of its column."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.tables.cells import key, shown, tidy
from covsel_dist.tables.options import spelt


def loose(name: str) -> str:
    """A name with spaces, points and underscores made alike, since R and Stata swap them."""
    return re.sub(r"[\s._]+", "_", key(name))


def words(name: str) -> str:
    """A name as lower-case words: PatientID and patient_id are both "patient id"."""
    return " ".join(re.findall(r"[^\W_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def matches(word: str, names: Iterable[str]) -> list[str]:
    """The names that are spelt most nearly like this word."""
    for form in (tidy, key, loose):
        wanted = form(word)
        if found := [name for name in names if form(name) == wanted]:
            return list(dict.fromkeys(found))
    return []


def find(word: Any, names: Sequence[str], keyword: str) -> str:
    """The one column that a user means by this word, given for the option `keyword`."""
    found = matches(str(word), names)
    if not found:
        raise CovselError(
            f"{spelt(keyword)}: there is no column {shown(word)}. "
            f"{suggest(str(word), filter(None, names))}"
        )
    if len(found) > 1:
        raise CovselError(
            f"{spelt(keyword)}: {shown(word)} could be {listing(map(shown, found))}. "
            "Spell it exactly."
        )
    return found[0]


def assignment(text: str, names: Sequence[str]) -> tuple[str, str] | None:
    """The two sides of COLUMN=VALUE, either of which may hold = too."""
    splits = [(text[:k], text[k + 1 :]) for k, mark in enumerate(text) if mark == "="]
    return next((pair for pair in splits if matches(pair[0], names)), splits[0] if splits else None)


def find_all(
    given: Iterable[Any], names: Sequence[str], keyword: str, patterns: bool = True
) -> list[str]:
    """The columns for names, lists with commas, and patterns with * or ?."""
    found: list[str] = []
    for word in map(str, given):
        parts = [word] if matches(word, names) else filter(str.strip, word.split(","))
        for part in parts:
            if matches(part, names) or not re.search(r"[*?]", part):
                found.append(find(part, names, keyword))
            elif patterns:
                pattern = key(part).replace("[", "[[]")
                if not (fitting := [name for name in names if fnmatchcase(key(name), pattern)]):
                    raise CovselError(f"{spelt(keyword)}: no column matches {shown(part)}.")
                found += fitting
    return list(dict.fromkeys(found))


_PEOPLE = (
    "pat|patient|subj|subject|usubj|person|pers|individual|indiv|respondent|resp|participant|child"
    "|student|pupil|user|customer|client|member|employee|worker|woman|mother|mom|animal|mouse|rat"
)
_HOMES = "hh|household|family|fam|couple|pair|twin|litter"
_GROUPS = (
    f"{_HOMES}|school|sch|class|classroom|teacher|clinic|hospital|hosp|site|centre|center|ward"
    "|practice|facility|provider|doctor|physician|surgeon|therapist|village|community|cluster|clust"
    "|psu|neighbou?rhood|town|city|municipality|county|district|province|region|state|country|firm"
    "|company|plant|store|branch|team|farm|herd|cage|group"
)
_NUMBER = "id|no|nr|num|number"
_MEASURES = r"score|scale|level|dose|count|total|age|years?|days?|duration|rate|share|pct"

_IDENTIFIER = re.compile(
    rf"(^|.* )(id|uid|uuid|identifier)( (?!(.* )?({_MEASURES})$).*|\d*)|id(code|num|no|nr|pers)"
    rf"|(pat|patient|subj|subject|usubj|person|case|record|study|hh|p|s|row|obs|respondent"
    rf"|participant) ?({_NUMBER})|({_PEOPLE}|{_GROUPS})id"
    r"|seqn|l[oö]p ?nr|pnr|mrn|ssn|pidp|zip( ?code)?|post(al)? ?code"
)
_PERSON = re.compile(
    rf"id( ?(code|{_NUMBER}))?|uu?id|identifier|({_PEOPLE}|case) ?id|id ?({_PEOPLE})"
    rf"|(pat|patient|subj|subject|person|respondent|participant) ?({_NUMBER}|code)"
    r"|seqn|l[oö]p ?nr|pnr|mrn|ssn|pidp"
)
# With few values, each of these could be something else: pid is often a party identification.
_PERSON_IF_MANY = re.compile(
    rf"patient|subject|subj|participant|person|respondent|individual|[ps] ?id|nr|({_HOMES}) ?id"
)
_GROUP = re.compile(rf"(id )?({_GROUPS})( ?({_NUMBER}|code|name))?")
_COUNTER = re.compile(
    r"index|row|rownames|obs|patient|subject|participant|person|record|case|number"
    r"|(.* )?(no|nr|code|key)|(.* )?(chart|serial|record|case|account|phone|file|form|order"
    rf"|registration|security|insurance|nhs|sample|reference|questionnaire"
    rf"|{_PEOPLE}|{_GROUPS}) number"
)


def is_unnamed(name: str) -> bool:
    """Whether a name is empty, or one that pandas or readr made up for an empty one."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None


def is_identifier(name: str) -> bool:
    """Whether the name is that of an identifier, such as id, seqn or zip code."""
    return _IDENTIFIER.fullmatch(words(name)) is not None


def is_person(name: str, values: int) -> bool:
    """Whether a column with so many values says who the row is about, or whose household."""
    name = words(name)
    return (
        bool(_PERSON.fullmatch(name) or (values > 10 and _PERSON_IF_MANY.fullmatch(name)))
        and values > 2
    )


def is_group(name: str) -> bool:
    """Whether it names groups such as schools, and not an age group or a tumour's site."""
    return is_identifier(name) or _GROUP.fullmatch(words(name)) is not None


def is_counter(name: str) -> bool:
    """Whether it identifies the rows, if no value repeats."""
    return _COUNTER.fullmatch(words(name)) is not None
