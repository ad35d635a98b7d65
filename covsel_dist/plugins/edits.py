"""What a store keeps of a user's function, and what two such records say of each other.

No reading of code can tell all that a function depends on, so a record makes a modest claim. It
is a dict of these parts:

form : what kind of digests it has. Those of two forms cannot be compared.
named : the function and the definitions that it names, at any remove. A change is an edit.
other : the rest of its files, and what they computed. A change may or may not matter.
read : the files that calls were seen to read or run, with the same standing.
answers : its results for a few fixed tables, by which `merge` compares stores.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

OWN_CODE = "the function's code"
STATEMENT = "the statement "  # begins the label of one that defines nothing
Record = dict[str, Any]
_MOST_OTHERS = 300


class Definition(NamedTuple):
    digest: str
    uses: frozenset[str] = frozenset()  # the labels of the definitions that it names


def digest_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]


def reached(uses: Mapping[str, Any], roots: Iterable[str]) -> dict[str, Any]:
    """These definitions, with all that they name in turn."""
    found, waiting = {}, list(roots)
    while waiting:
        if (label := waiting.pop()) in uses and label not in found:
            found[label] = uses[label]
            waiting += found[label].uses
    return dict(sorted(found.items()))


def words_in(settings: Mapping[str, Any]) -> list[str]:
    """A setting may name a function, alone or in a formula."""
    return re.findall(r"[\w.]+", repr(outline(list(settings.values()))))


def make_record(form: str, named: Mapping[str, str], other: Mapping[str, str]) -> Record:
    listed = sorted(item for item in other.items() if item[0] not in named)
    if len(listed) > _MOST_OTHERS:
        listed[_MOST_OTHERS:] = [("one of many other objects", digest_of(listed[_MOST_OTHERS:]))]
    return {"form": form, "named": dict(named), "other": dict(listed), "read": {}, "answers": {}}


def record_of_file(
    form: str, definitions: Mapping[str, Definition], roots: list[str], other: Mapping[str, str]
) -> Record:
    """The first root is the function, whose own name does not count."""
    digests = {OWN_CODE if x == roots[0] else x: found.digest for x, found in definitions.items()}
    used = [OWN_CODE if x == roots[0] else x for x in reached(definitions, roots)]
    return make_record(form, {label: digests[label] for label in used}, {**digests, **other})


def read_record(stored: Any) -> Record:
    """A store's record, also if version 0.1 wrote it as one digest, or 0.2 as one by object."""
    if isinstance(stored, Mapping) and isinstance(stored.get("named"), Mapping):
        return dict(stored)
    if isinstance(stored, str) or not stored:
        return make_record("0.1", {OWN_CODE: stored} if stored else {}, {})
    return make_record("0.2", {k: x.partition("/")[0] or x for k, x in stored.items()}, {})


def is_old(record: Record) -> bool:
    return record["form"] in ("0.1", "0.2")


def edits(old: Record, new: Record) -> list[str]:
    """The changes that surely make another function of it."""
    if old["form"] != new["form"] and {old["form"], new["form"]} != {"0.2", "R"}:
        return []
    both = (label for label in new["named"] if label in old["named"])
    return [f"{x} has changed" for x in both if old["named"][x] != new["named"][x]]


def other_changes(old: Record, new: Record) -> list[str]:
    """The changes that may do so. A new definition is none, but a new statement is."""
    if old["form"] != new["form"]:
        return ["its code was recorded in another way, which cannot be compared"]
    first, second = (record["other"] | record["named"] for record in (old, new))
    lines = [f"{x} has changed" for x in first if second.get(x, first[x]) != first[x]]
    lines += [f"{x} is new" for x in second if x.startswith(STATEMENT) and x not in first]
    lines += [f"{x} is gone" for x in first if x not in second]
    files = (x for x, digest in old["read"].items() if new["read"].get(x, digest) != digest)
    return lines + [f"the file {x} has changed" for x in files]


def is_unchanged(old: Record, new: Record) -> bool:
    """Whether nothing at all was changed or added."""
    return all(old[part] == new[part] for part in ("form", "named", "other", "read"))


def outline(setting: object) -> Any:
    """A setting as JSON, with the name of its type in place of any object."""
    if _is_scalar(setting):
        return setting
    if isinstance(setting, list | tuple):
        return [outline(item) for item in setting]
    if isinstance(setting, Mapping):
        return {str(key): outline(item) for key, item in setting.items()}
    return f"<{setting if isinstance(setting, float) else type(setting).__name__}>"


def is_plain(setting: Any) -> bool:
    """Whether its outline says all that there is to say."""
    if type(setting) in (list, tuple, dict):
        return all(map(is_plain, setting.items() if type(setting) is dict else setting))
    return _is_scalar(setting) and not hasattr(setting, "name")  # as a member of an Enum has


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | int | None) or (
        isinstance(value, float) and math.isfinite(value)
    )
