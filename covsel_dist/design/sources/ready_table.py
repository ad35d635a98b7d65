"""One file of [tables]: its covariates, its treatment and its outcomes."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.rows import Array
from covsel_dist.design.document import listed
from covsel_dist.design.equations.model import MOST_ARMS
from covsel_dist.design.equations.scope import PopulationColumn
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.sources.files import FILE_OPTIONS, Keys, digest, read_file
from covsel_dist.tables.population import Population

OWN_KEYS = (
    *("files", "treatment", "outcome", "potential", "propensity"),
    *("hidden", "treated", "header", "covariate_file", "doses"),
)
_TRUTH_VALUES = {"no": 0.0, "false": 0.0, "yes": 1.0, "true": 1.0}


@dataclass(frozen=True, eq=False)
class ReadyTable:
    """What one file holds, with its own levels, before they are pooled with the other files'."""

    covariates: dict[str, PopulationColumn]
    treatment: Array
    outcome: Array
    potential: Array | None
    scores: Array | None
    named: dict[str, Array]  # the columns that other tables of the study name
    treatment_labels: tuple[str, ...]
    left_out: dict[str, str]
    warnings: tuple[str, ...]
    digest: str


class TableReader:
    """Reads each of a folder's files in the same way."""

    def __init__(self, keys: Keys, n: int | None, named: Collection[str]) -> None:
        self._n, self._header, self._named = n, keys.names("header"), list(named)
        self.doses = _doses(keys)
        self._treatment = keys.value("treatment", str, '"z"')
        self.potential, self._propensity = keys.names("potential"), keys.names("propensity")
        optional = self.potential and self.doses is None
        self._outcomes = keys.names("outcome", "" if optional else '"y"') or self.potential
        if self.doses is not None:
            if len(self.doses) != len(self.potential) or self._propensity or self._outcomes[1:]:
                raise LocatedError(
                    keys.place("doses"),
                    "Name one column under potential for each dose, one outcome and no propensity.",
                )
        elif len(self.potential) == 1 or len(set(self.potential)) < len(self.potential):
            raise LocatedError(
                keys.place("potential"),
                'Name one column for each treatment level, the control first: ["y0", "y1"].',
            )
        self._treated = keys.value("treated")
        roles = [self._treatment, *self._outcomes, *self.potential, *self._propensity, *named]
        if self._treatment in roles[1:]:
            raise LocatedError(keys.place("treatment"), "This column has another role too.")
        self._roles = list(dict.fromkeys(roles))
        self.options = keys.options()
        if hidden := keys.names("hidden"):
            self.options["exclude"] = [*self.options.get("exclude", ()), *hidden]
        self.covariate_file = keys.file("covariate_file")
        self._shared: tuple[dict[str, PopulationColumn], Population] | None = None
        if self.covariate_file is None and self.options.get("missing") == "fill":
            raise LocatedError(
                keys.place("missing"),
                "Filling would give each file other covariates. Without it, rows are dropped.",
            )
        if self.covariate_file is not None:
            with at(keys.place("covariate_file")):
                self._shared = read_file(self.covariate_file, self.options, (), merge=False)
            self.options = keys.options(FILE_OPTIONS) | {"covariates": []}
        if "covariates" in self.options:
            self.options["covariates"] = [*self.options["covariates"], *self._roles]

    def read(self, path: Path, keep: Collection[str] = ()) -> ReadyTable:
        """Covariates in `keep` stay, whatever this one file makes them look like."""
        try:
            return self._read(path, keep)
        except CovselError as error:
            raise CovselError(
                str(error) if path.name in str(error) else f"{path.name}: {error}"
            ) from None

    def _read(self, path: Path, keep: Collection[str]) -> ReadyTable:
        kept = [*self._roles, *keep]
        columns, table = read_file(path, self.options, kept, merge=False, header=self._header)
        for name in self._roles:
            if name in table.left_out:
                raise CovselError(f"'{name}' cannot be used: it is {table.left_out[name]}.")
            if name not in columns:
                hint = suggest(name, [*columns, *table.left_out])
                headless = " If the file has no header, list its columns as header = [...]."
                raise CovselError(
                    f"There is no column '{name}'. {hint}{headless * ('Did you' not in hint)}"
                )
        left_out, warnings = table.left_out, table.warnings
        if self._shared:
            columns = self._joined(columns, table)
            left_out, warnings = self._shared[1].left_out, (*self._shared[1].warnings, *warnings)
        content = digest(columns.values())
        if self._n is not None:
            columns = _some_rows(columns, self._n, content)
        column = columns[self._treatment]
        treatment = self._arms(column) if self.doses is None else _numbers(column)
        arms = treatment if self.doses is None else np.zeros(len(treatment), int)
        outcomes, potential, scores = (
            np.array([_numbers(columns[name]) for name in names]) if names else None
            for names in (self._outcomes, self.potential, self._propensity)
        )
        assert outcomes is not None
        if scores is not None and len(scores) == 1:
            scores = np.vstack([1 - scores, scores])
        if scores is not None and ((scores < 0).any() or abs(scores.sum(axis=0) - 1).max() > 1e-3):
            raise CovselError("The propensity scores must be from 0 to 1, and add up to 1.")
        for key, levels in (
            ("outcome", outcomes),
            ("potential", potential),
            ("propensity", scores),
        ):
            if levels is not None and 1 < len(levels) <= arms.max():
                raise CovselError(
                    f"The treatment has the level {treatment.max()}, so {key} must name a column "
                    "for each level from 0. If it has just two, name one, as in treated = 2."
                )
        return ReadyTable(
            {name: column for name, column in columns.items() if name not in self._roles},
            treatment,
            outcomes[arms * (len(outcomes) > 1), np.arange(len(treatment))],
            potential,
            scores,
            {name: _numbers(columns[name]) for name in self._named},
            columns[self._treatment].levels if self._treated is not None else (),
            left_out,
            warnings,
            content,
        )

    def _joined(
        self, columns: dict[str, PopulationColumn], table: Population
    ) -> dict[str, PopulationColumn]:
        """Row by row with the covariates that all files share."""
        assert self._shared
        covariates, shared = self._shared
        if table.rows_read != shared.rows_read:
            raise CovselError(
                f"It has {table.rows_read:,} rows and {shared.source} has {shared.rows_read:,}. "
                "They are joined row by row."
            )
        _, mine, theirs = np.intersect1d(table.rows, shared.rows, return_indices=True)
        if not len(mine):
            raise CovselError(f"No row is complete both here and in {shared.source}.")
        return _taken(covariates, theirs) | _taken(columns, mine)

    def _arms(self, column: PopulationColumn) -> Array:
        if self._treated is not None:
            wanted = str(self._treated).lower()
            named = [
                code
                for code, label in enumerate(column.levels)
                if label.lower() == wanted or column.numbers[code : code + 1] == (self._treated,)
            ]
            if not named:
                levels = listing(column.levels, 6) or "many"
                raise CovselError(f"'{column.name}' is never {self._treated!r}. It has: {levels}.")
            return np.isin(column.values, named).astype(np.int64)
        plain = not column.is_text or {x.lower() for x in column.levels} <= _TRUTH_VALUES.keys()
        if not plain or not np.isin(arms := _numbers(column), range(MOST_ARMS)).all():
            example = column.levels[-1] if column.levels else "yes"
            raise CovselError(
                f"The treatment '{column.name}' must hold whole numbers from 0 to {MOST_ARMS - 1}. "
                f'If it has two other levels, name one, as in treated = "{example}". If it is '
                "continuous, list the doses whose outcomes the files hold, as in doses = []."
            )
        return arms.astype(np.int64)


def _doses(keys: Keys) -> tuple[float, ...] | None:
    """For a continuous treatment, the dose under which each potential outcome is."""
    if (written := keys.value("doses")) is None:
        return None
    doses = listed(written)
    if not all(type(dose) in (int, float) for dose in doses) or len(set(doses)) < len(doses):
        raise LocatedError(keys.place("doses"), "This should be a list of different numbers.")
    return tuple(map(float, doses))


def _numbers(column: PopulationColumn) -> Array:
    if not column.is_text:
        return column.numbers_at()
    if not {label.lower() for label in column.levels} <= _TRUTH_VALUES.keys():
        raise CovselError(f"'{column.name}' must hold numbers, not {listing(column.levels, 4)}.")
    return replace(
        column, numbers=tuple(_TRUTH_VALUES[x.lower()] for x in column.levels)
    ).numbers_at()


def _taken(columns: dict[str, PopulationColumn], rows: Array) -> dict[str, PopulationColumn]:
    return {name: replace(column, values=column.values[rows]) for name, column in columns.items()}


def _some_rows(
    columns: dict[str, PopulationColumn], n: int, content: str
) -> dict[str, PopulationColumn]:
    """At random, as files are often sorted, but always the same ones of a file."""
    size = len(next(iter(columns.values())).values)
    if n > size:
        raise CovselError(f"It has {size:,} usable rows, and n is {n:,}. Remove n, to use all.")
    return _taken(columns, np.sort(np.random.default_rng(int(content, 16)).permutation(size)[:n]))
