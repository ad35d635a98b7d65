"""The store's root attributes: what it holds, what was asked for, and what computed it.

They are the one source of truth, and are replaced in a single atomic write. Array shapes,
coordinates and true values are derived from them, so growth cut short can always be finished.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from covsel_dist.core.errors import CovselError, either
from covsel_dist.selection.algorithms import ONE_SET, UNION
from covsel_dist.store.part import WHOLE, Part, parse_part
from covsel_dist.store.schema import (
    AXES,
    ESTIMATOR_COORDINATES,
    FORMAT,
    OPTIONAL_AXES,
    PLAIN_FORMAT,
    RESULTS,
    Variable,
    name_beside,
)
from covsel_dist.store.storage import Storage, reading

APPLICATION = "covsel-dist"
ROOT_FILE = "zarr.json"
# One for each attribute, so that other software may add its own. Older stores have none.
_CHECKSUMS = "checksums"
# Left out while they are empty, so that version 0.2 can read such a store.
_SINCE_FORMAT_3 = ("measures", "parameters", "scores", "display")


@dataclass
class ScenarioRecord:
    """What a store knows of one scenario: its design, its truth, and what was asked of it."""

    factors: dict[str, Any]
    design: dict[str, str]
    covariates: list[str]
    sets: list[str]
    targets: dict[str, list[str]]
    full_set_unconfounded: int  # 0, 1 or UNKNOWN
    # By estimator: the true effect, its error, and its SD between tables if that is not 0.
    effects: dict[str, list[float]] = field(default_factory=dict)
    # How many replicates were asked for: by method, and by method, estimator and set.
    selections: dict[str, int] = field(default_factory=dict)
    estimates: dict[str, dict[str, dict[str, int]]] = field(default_factory=dict)
    # Since format 2: the share at each treatment level, and the share with poor overlap.
    shares: list[float] = field(default_factory=list)
    poor_overlap: float | None = None
    code: dict[str, Any] = field(default_factory=dict)  # the record of a generator
    mechanism: dict[str, str] = field(default_factory=dict)  # how the data arise, for a reader
    method_sets: dict[str, list[str]] = field(default_factory=dict)  # where not the usual ones
    subtle: bool = False  # whether some sets can be judged for unconfoundedness, and others not
    table_count: int = 0  # if each replicate is a file
    integrals: dict[str, list[Any]] = field(default_factory=dict)  # only to save time
    # Since format 3: those that each replicate draws, and how many scores were asked for, by
    # measure, method, estimator and set. A score of a selected set has the estimator "".
    parameters: list[str] = field(default_factory=list)
    scores: dict[str, dict[str, dict[str, dict[str, int]]]] = field(default_factory=dict)

    def asked_scores(self) -> Iterator[tuple[str, str, str, str, int]]:
        """The measure, method, set, estimator and count of each entry of `scores`."""
        for measure, methods in self.scores.items():
            for method, estimators in methods.items():
                for estimator, counts in estimators.items():
                    for label, count in counts.items():
                        yield measure, method, label, estimator, count

    def sets_of(self, method: str) -> list[str]:
        """The sets that a finished selection of this method has."""
        usual = [label for label in self.sets if label not in (ONE_SET, UNION)]
        return self.method_sets.get(method, usual)

    @property
    def replicates(self) -> int:
        by_set = [sets for method in self.estimates.values() for sets in method.values()]
        return max([0, *self.selections.values(), *(n for sets in by_set for n in sets.values())])


@dataclass
class Manifest:
    """All that a store knows besides its cells."""

    seed: int
    title: str = ""
    aims: str = ""
    display: dict[str, Any] = field(default_factory=dict)  # labels and benchmarks, for readers
    command: str = ""
    stops: bool = False  # whether a stopping rule was in force
    study: str = ""  # the text of the study that was run last
    study_name: str = ""
    study_folder: str = ""  # as the storage refers to it
    earlier_studies: list[dict[str, str]] = field(default_factory=list)
    versions: list[dict[str, str]] = field(default_factory=list)
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    estimators: dict[str, dict[str, Any]] = field(default_factory=dict)
    measures: dict[str, dict[str, Any]] = field(default_factory=dict)  # the user's own
    scenarios: dict[str, ScenarioRecord] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)  # by axis; only ever appended to
    replicates: int = 0
    chunks: dict[str, int] = field(default_factory=dict)  # by axis; fixed at creation
    format: int = PLAIN_FORMAT
    part: Part | None = None  # if the store holds only that
    merged_from: int | None = None  # how many parts a merge expected; 1 if it joined whole stores

    @property
    def share(self) -> Part:
        return self.part or WHOLE

    @property
    def factors(self) -> list[str]:
        names = dict.fromkeys(name for s in self.scenarios.values() for name in s.factors)
        return sorted(names, key=lambda name: name == "n")

    @property
    def sizes(self) -> dict[str, int]:
        """On disk, where a part's replicates lie side by side."""
        columns = -(-self.replicates // self.share.of)
        axes = [*AXES, *filter(self.labels.__contains__, OPTIONAL_AXES)]
        return {a: columns if a == "replicate" else len(self.labels[a]) for a in axes}

    @property
    def variables(self) -> dict[str, Variable]:
        """Those of the results that its dataset has."""
        axes, format = self.sizes.keys(), max(self.format, PLAIN_FORMAT)
        return {k: v for k, v in RESULTS.items() if v.since <= format and axes >= set(v.dims)}

    def axes_of(self, variable: Variable) -> tuple[str, ...]:
        """What its axes are called in this store."""
        return tuple(axis if axis in AXES else self.name_of(axis) for axis in variable.dims)

    def name_of(self, variable: str) -> str:
        """What a declared variable is called in this store."""
        return name_beside(self.factors, variable)

    def add_labels(self, axis: str, labels: list[str]) -> None:
        if labels or axis not in OPTIONAL_AXES:
            self.labels[axis] = list(dict.fromkeys([*self.labels.get(axis, ()), *labels]))

    def attributes(self) -> dict[str, Any]:
        derived = {"factors": self.factors, "covariate_count": len(self.labels["covariate"])}
        own = {key: value for key, value in asdict(self).items() if value is not None}
        for entry in (own, *own["scenarios"].values()):
            for key in [key for key in _SINCE_FORMAT_3 if key in entry and not entry[key]]:
                del entry[key]
        if self.part:
            own["part"] = self.part.text
        return {"application": APPLICATION, "format": self.format} | own | derived

    def to_json(self) -> bytes:
        # xarray takes the arrays named in "coordinates" as coordinates.
        coordinates = [*self.factors, *map(self.name_of, ESTIMATOR_COORDINATES)]
        attributes = self.attributes() | {"coordinates": " ".join(coordinates)}
        attributes[_CHECKSUMS] = {key: _checksum(value) for key, value in attributes.items()}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        return json.dumps(group, indent=1, allow_nan=False).encode()


def read_manifest(store: Storage) -> Manifest:
    with reading(store):
        (root,) = store.read([ROOT_FILE])
        if root is None and not store.exists():
            command = either("'covsel run STUDY'", "covsel_dist.run")
            raise CovselError(f"There is no store at {store}. {command} makes one.")
    foreign = CovselError(f"{store} is not a covsel-dist store, and was left as it is.")
    if root is None:
        raise foreign
    if f'"{_CHECKSUMS}"'.encode() in root and b'"study_name"' in root:  # it was ours
        foreign = _damaged(store)
    try:
        group = json.loads(root)
        attributes = group["attributes"]
        if attributes["application"] != APPLICATION:
            raise foreign
    except (KeyError, TypeError):
        raise foreign from None
    except ValueError:
        raise _damaged(store) from None
    try:
        if attributes["format"] > FORMAT:
            raise CovselError(
                f"{store} has store format {attributes['format']}, which is newer than this "
                f"version of covsel-dist reads (up to {FORMAT}). Upgrade covsel-dist."
            )
        if (group["zarr_format"], group["node_type"]) != (3, "group"):
            raise _damaged(store)
        for key, checksum in attributes.get(_CHECKSUMS, {}).items():
            if _checksum(attributes[key]) != checksum:
                raise _damaged(store, f" (its attribute '{key}' is not as it was written)")
        if attributes["format"] == 1:
            attributes["aims"] = ""
        attributes.setdefault("stops", " --replicates " not in attributes["command"])
        attributes["part"] = parse_part(attributes["part"]) if "part" in attributes else None
        attributes.setdefault("merged_from", None)
        attributes.setdefault("measures", {})
        attributes.setdefault("display", {})
        manifest = Manifest(**{f.name: attributes[f.name] for f in fields(Manifest)})
        manifest.scenarios = {k: ScenarioRecord(**v) for k, v in attributes["scenarios"].items()}
    except (KeyError, TypeError, AttributeError):
        raise _damaged(store) from None
    return manifest


def _checksum(value: Any) -> int:
    """Of the value and not of its layout, which Zarr changes when it rewrites the file."""
    return zlib.crc32(json.dumps(json.loads(json.dumps(value)), sort_keys=True).encode())


def _damaged(store: Storage, where: str = "") -> CovselError:
    return CovselError(
        f"{store}/{ROOT_FILE} is damaged{where}, so the store cannot be read. Restore that file "
        "from a copy, or run the study into a new store."
    )
