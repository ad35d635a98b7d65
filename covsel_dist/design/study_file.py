"""Finding and reading a study file."""

import glob
import os
import re
import tomllib
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.tables.encoding import decode

STARTER = Path(__file__).with_name("starter.toml")
_MOST_BYTES = 1_000_000


@dataclass(frozen=True)
class StudyFile:
    """A study's text, before it is parsed."""

    name: str  # as errors call it
    text: str
    folder: Path  # where the files of its functions are

    def content(self) -> dict[str, Any]:
        text = self.text.replace("\r\n", "\n").replace("\r", "\n")
        text = text.replace("\N{NO-BREAK SPACE}", " ")  # from copying a web page
        if re.search(r"(?m)^(?:[^.\n=]{0,100}\.){200}[^=\n]*[=\]]", text):  # slow to parse
            raise CovselError(f"{self.name}: a key is nested more than 200 deep.")
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise CovselError(f"{self.name}: its lists or tables are nested too deep.") from None
        except ValueError as error:
            raise CovselError(
                f"{self.name} is not valid TOML: {error}.{_hint(error, text)}"
            ) from None


def bundled_studies() -> dict[str, Path]:
    """The files of the studies that come with the package, by name."""
    package = Path(__file__).parents[1]
    folder = (
        package / "scenarios" if (package / "scenarios").is_dir() else package.parent / "scenarios"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def study_name(study: object) -> str:
    """What errors call a study that is given as a path, a bundled name, a file or a dict."""
    if isinstance(study, StudyFile):
        return study.name
    return os.fspath(study) if isinstance(study, str | PathLike) else "study"


def read_study(study: str | PathLike[str]) -> StudyFile:
    """Read a file or, if there is none of that name, a bundled study."""
    path, bundled = Path(study), bundled_studies()
    if str(study) in bundled and not os.path.isfile(path):
        return replace(read_toml(bundled[str(study)]), name=str(study))
    if not os.path.exists(path):
        near = suggest(path.name, [*bundled, *glob.glob("*.toml", root_dir=path.parent)])
        hint = near if "Did you" in near else f"The bundled ones are {listing(bundled)}."
        raise CovselError(f"There is no study file or bundled study '{study}'. {hint}")
    return read_toml(study)


def read_toml(path: str | PathLike[str]) -> StudyFile:
    """Read a TOML file in any of the encodings that tables may have."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise CovselError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > _MOST_BYTES:
        raise CovselError(f"{path} is over {_MOST_BYTES:,} bytes, the limit for such a file.")
    return StudyFile(str(path), decode(data, str(path)), Path(path).parent)


def _hint(error: ValueError, text: str) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    advice = ""
    if re.search("[“”‘’]", line):
        advice = ' Use straight quotes (").'
    elif re.search(r"=\s*\[?\s*-?\d+,\d", line):
        advice = " Write decimals with a point."
    elif re.match(r"[^\"'=\[]*(\.\.|,)[^=]*=", line):
        advice = ' A key with several names needs quotes, as in "X1..X10" or "X7, X8".'
    elif re.match(r"[^=]*=\s*[^\"'\s\[{]", line) and "overwrite" not in str(error):
        advice = ' Equations and other text need quotes, as in X1 = "normal(0, 1)".'
    return f" The line reads: {line:.100}{'.' * bool(advice)}{advice}" if line else ""
