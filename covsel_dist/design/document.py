"""The keys of a study file and their types. `docs/studies.md` describes them for users."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from covsel_dist.core.effects import DEFAULT_ESTIMAND
from covsel_dist.core.errors import suggest
from covsel_dist.design.locations import LocatedError

MOST_REPLICATES = 10_000_000


def _unwrapped(value: Any) -> Any:
    """A study given as a dict may hold NumPy's numbers and arrays."""
    return value.tolist() if type(value).__module__ == "numpy" else value


def listed(value: Any) -> Any:
    value = _unwrapped(value)
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _scalar(value: Any) -> Any:
    value = _unwrapped(value)
    if isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 2**63):
        return value
    raise ValueError("Input should be a finite number, or text in quotes")


def _term(value: Any) -> Any:
    value = _unwrapped(value)
    return [_scalar(item) for item in value] if isinstance(value, list) else _scalar(value)


def _with_dotted_keys(value: Any) -> Any:
    """TOML reads `missing.X1 = ...` as a table within the table."""
    if not isinstance(value, Mapping) or not isinstance(value.get("missing"), Mapping):
        return value
    others = {key: item for key, item in value.items() if key != "missing"}
    return others | {f"missing.{name}": item for name, item in value["missing"].items()}


def _flat(value: Any) -> Any:
    """Labels by name. TOML reads the key of `0.5 = "half"` as two, and a dict may have numbers."""
    if not isinstance(value, Mapping):
        return value
    flat: dict[str, Any] = {}
    for key, item in value.items():
        name = str(key).lower() if isinstance(key, bool) else str(key)
        inner = _flat(item) if isinstance(item, Mapping) else None
        flat |= {name: item} if inner is None else {f"{name}.{k}": x for k, x in inner.items()}
    return flat


def by_label(value: Any) -> Any:
    """`methods = ["sir"]` is short for `[methods.sir]`, and `a = "sir"` for `a.use = "sir"`."""
    if isinstance(value, str | list | tuple):
        items = listed(value)
        if not all(isinstance(item, str) or callable(item) for item in items):
            raise ValueError("Input should be a list of names, or tables such as [methods.kernel]")
        value = {x if isinstance(x, str) else getattr(x, "__name__", ""): x for x in items}
        if "" in value or len(value) < len(items):
            raise ValueError("Input should have a different name for each, or be a table of labels")
    if not isinstance(value, Mapping):
        return value
    return {label: _using(entry) for label, entry in value.items()}


def _using(value: Any) -> Any:
    return {"use": value} if isinstance(value, str) or callable(value) else value


Values = Annotated[
    list[Annotated[Any, AfterValidator(_scalar)]], BeforeValidator(listed), Field(min_length=1)
]
Names = Annotated[list[str], BeforeValidator(listed)]
Terms = dict[str, Annotated[Any, AfterValidator(_term)]]
Labels = Annotated[dict[str, Annotated[str, Field(max_length=200)]], BeforeValidator(_flat)]
Replicates = Annotated[int, Field(ge=1, le=MOST_REPLICATES)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Above0 = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class _Function(_Table):
    """Any other key is a setting of the function."""

    model_config = ConfigDict(extra="allow")
    use: Any = None


class MethodTable(_Function):
    when: dict[str, Values] = {}
    force: Names = []


class EstimatorTable(_Function):
    when: dict[str, Values] = {}
    methods: Names | None = None
    sets: Names | None = None
    estimand: str | list[str] = DEFAULT_ESTIMAND
    contrast: (
        Annotated[list[int], BeforeValidator(listed), Field(min_length=2, max_length=2)] | None
    ) = None


class TargetTable(_Function):
    doses: Annotated[list[Finite], BeforeValidator(listed), Field(min_length=1)] | None = None
    over: Literal["population", "table"] = "population"
    title: str = ""
    axis: str = ""
    scale: str = ""
    is_effect: bool | None = None


class MeasureTable(_Function):
    of: Literal["estimate", "set"] = "estimate"
    best: Literal["lowest", "highest", "zero"] | None = None
    when: dict[str, Values] = {}
    estimators: Names | None = None
    methods: Names | None = None
    sets: Names | None = None
    title: str = ""
    definition: str = ""
    headline: bool | None = None


class DesignTables(_Table):
    covariates: Terms = {}
    unobserved: Terms = {}
    definitions: Terms = {}
    correlations: Terms = {}
    equations: Terms = {}
    truth: Terms = {}
    generator: Annotated[dict[str, Any], BeforeValidator(_using)] = {}
    population: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    sampling: Annotated[Terms, BeforeValidator(_with_dotted_keys)] = {}
    columns: Terms = {}
    parameters: Terms = {}


class Case(DesignTables):
    when: Annotated[dict[str, Values], Field(min_length=1)]


class Stop(_Table):
    mcse: Above0
    max_replicates: Replicates
    measure: str = "bias"
    control_variates: bool = False


class Display(_Table):
    benchmarks: Names = []
    methods: Labels = {}
    sets: Labels = {}
    estimators: Labels = {}
    targets: Labels = {}
    measures: Labels = {}
    factors: Labels = {}
    levels: dict[str, Labels] = {}


class Document(DesignTables):
    title: str = ""
    aims: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    replicates: Replicates = 0  # until a folder's files have been counted
    n: Values | None = None
    id: str | None = None
    time_limit: Above0 | None = None
    stop: Stop | None = None
    display: Display = Display()
    grid: Annotated[list[dict[str, Values]], BeforeValidator(listed)] = []
    case: Annotated[list[Case], BeforeValidator(listed)] = []
    methods: Annotated[dict[str, MethodTable], BeforeValidator(by_label)] = {}
    estimators: Annotated[dict[str, EstimatorTable], BeforeValidator(by_label)] = {}
    targets: Annotated[dict[str, TargetTable], BeforeValidator(by_label)] = {}
    measures: Annotated[dict[str, MeasureTable], BeforeValidator(by_label)] = {}

    def conditions(self) -> dict[str, dict[str, list[Any]]]:
        """Each `when`, by its place."""
        found = {f"case {k}, when": case.when for k, case in enumerate(self.case, 1)}
        for key in ("methods", "estimators", "measures"):
            found |= {f"{key}.{label}.when": t.when for label, t in getattr(self, key).items()}
        return found


def validate(content: Mapping[str, Any], added: Mapping[str, Any]) -> Document:
    """Check a study's keys and types. Methods and estimators in `added` join its own."""
    content = dict(content)
    for key, value in added.items():
        if key in ("methods", "estimators", "targets", "measures"):
            value = _labelled(key, content.get(key, {})) | _labelled(key, value)
        content[key] = value
    content = {key: _unwrapped(value) for key, value in content.items()}
    _check_top_keys(content)
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and is the better clue.
        problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise LocatedError(_place(problem["loc"]), _advice(problem)) from None


def _labelled(key: str, value: Any) -> dict[str, Any]:
    try:
        return dict(by_label(value))
    except (ValueError, TypeError):
        raise LocatedError(
            key, "Give a list of names and functions that all differ in name, or a dict by label."
        ) from None


def _check_top_keys(content: Mapping[str, Any]) -> None:
    """In TOML, a key written below a [table] silently belongs to it."""
    for key in ("seed", "replicates", "methods", "estimators"):
        for table in DesignTables.model_fields.keys() - {"generator"} | {"grid"}:
            if isinstance(content.get(table), Mapping) and key in content[table]:
                raise LocatedError(
                    f"{table}.{key}",
                    f"Below [{table}], this line is part of that table. Move it to the top of "
                    "the file.",
                )


def _place(path: tuple[int | str, ...]) -> str:
    keys = ".".join(f"{key:.60}" for key in path if isinstance(key, str))
    if path[0] == "case" and len(path) > 1:
        return f"case {int(path[1]) + 1}, {keys.removeprefix('case.')}"
    return keys


def _advice(problem: Mapping[str, Any]) -> str:
    path = problem["loc"]
    if problem["type"] == "extra_forbidden":
        inner: dict[str, type[_Table]] = {"case": Case, "stop": Stop, "display": Display}
        table = Document if len(path) == 1 else inner[path[0]]
        return f"There is no such key. {suggest(str(path[-1]), table.model_fields)}"
    if problem["type"] == "missing":
        examples = {"seed": 1, "when": '{ outcome = "linear" }', "mcse": 0.01}
        return f"This key is missing. Add it, as in {path[-1]} = {examples.get(path[-1], 5000)}."
    if problem["type"] in ("dict_type", "model_type"):
        return f"This should be a table of keys and values, not {problem['input']!r:.60}."
    if problem["type"] == "too_short" and not problem["input"]:
        return "This is empty. Give it at least one value."
    message = problem["msg"].removeprefix("Value error, ").replace("Input", "This")
    return f"{message.replace('a valid integer', 'a whole number')}, not {problem['input']!r:.60}."
