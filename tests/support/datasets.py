"""Results made by hand, with every value known to the test."""

import numpy as np
import xarray as xr

from covsel_dist.selection.algorithms import ADJUSTMENT_SETS, set_labels
from covsel_dist.store.schema import (
    DESIGN_VARIABLES,
    DONE,
    FAILED,
    NOT_APPLICABLE,
    PLAIN_FORMAT,
    RESULTS,
)


def made(
    replicates=40,
    scenarios=("a-100", "b-100"),
    methods=("first", "second"),
    estimators=("near", "weighted"),
    covariates=("U", "V", "W"),
    seed=0,
):
    """Random results. The true effect is 2, and every target holds the first two covariates."""
    rng = np.random.default_rng(seed)
    coords = {
        "scenario": list(scenarios),
        "method": ["none", *methods],
        "set": set_labels(2),
        "estimator": list(estimators),
        "covariate": list(covariates),
        "replicate": np.arange(replicates),
    }
    data = {}
    for name, variable in (RESULTS | DESIGN_VARIABLES).items():
        if variable.since > PLAIN_FORMAT:
            continue
        shape = [len(coords[axis]) for axis in variable.dims]
        data[name] = np.full(
            shape, variable.fill, object if variable.dtype is str else variable.dtype
        )
    data["status"][:], data["selection_status"][:] = NOT_APPLICABLE, DONE
    data["selection_status"][:, 0] = NOT_APPLICABLE
    data["selection_seconds"][:, 1:] = rng.random((len(scenarios), len(methods), replicates))
    data["true_effect"][:], data["true_effect_se"][:] = 2, 0
    data["target"][:] = np.arange(len(covariates)) < 2
    shared = rng.normal(size=(len(scenarios), 1, replicates))
    for m in range(len(methods) + 1):
        for s, label in enumerate(coords["set"]):
            if (m == 0) != (label == "X"):
                continue
            flags = rng.random(data["selected"][:, m, s].shape) < (0.7 if m else 1)
            data["selected"][:, m, s], data["unconfounded"][:, m, s] = flags, flags[:, 0]
            if label in ADJUSTMENT_SETS:
                noise = rng.normal(size=data["estimate"][:, m, s].shape)
                data["estimate"][:, m, s] = 2 + 0.2 * m + 0.4 * shared + 0.3 * noise
                data["se"][:, m, s] = rng.uniform(0.3, 0.7, noise.shape)
                data["seconds"][:, m, s] = rng.random(noise.shape) / 100
                data["status"][:, m, s], data["clipped"][:, m, s] = DONE, 0
    parts = [scenario.rpartition("-") for scenario in scenarios]
    coords |= {
        "design": ("scenario", [part[0] for part in parts]),
        "n": ("scenario", [float(part[2]) for part in parts]),
        "estimand": ("estimator", ["ate"] * len(estimators)),
        "contrast": ("estimator", ["1-0"] * len(estimators)),
    }
    attrs = {"title": "Made by hand", "seed": seed, "factors": ["design", "n"]}
    attrs["covariate_count"] = len(covariates)
    variables = {
        name: ((RESULTS | DESIGN_VARIABLES)[name].dims, values) for name, values in data.items()
    }
    return xr.Dataset(variables, coords, attrs)


def fail(dataset, message, status=FAILED, **at):
    """Mark estimates failed, or the whole selection if no set or estimator is named.

    The values stay, as they may in a store: only the status says that they do not count.
    """
    old = dataset.status.loc[at]
    dataset.status.loc[at] = old.where(old == NOT_APPLICABLE, status)
    dataset.error.loc[at] = message
    if "set" not in at and "estimator" not in at:
        dataset.selection_status.loc[at] = status
        dataset.selection_error.loc[at] = message


def one_cell(estimates, errors=1.0, truth=2.0, scale="difference", **variables):
    """Results of the one estimator "e" on all covariates. `variables` are further stored ones."""
    dataset = made(len(estimates), ["a-100"], [], ["e"]).sel(set=["X"])
    dataset.estimate[:], dataset.se[:], dataset.true_effect[:] = estimates, errors, truth
    for name, values in variables.items():
        dataset[name][:] = values
    return dataset.assign_coords(scale=("estimator", [scale]))


def row(frame, **labels):
    """The one row of a table that has these labels."""
    found = frame.to_dict("records")
    (found,) = [x for x in found if all(x[name] == label for name, label in labels.items())]
    return found


def words(text):
    return " ".join(text.split())


def with_errors(errors, parameters=None, **target):
    """Results on all covariates with these errors by estimator, and standard errors of 1.

    A label such as "mine:0.5" is a point of the target "t", whose record gets the keywords.
    """
    names = list(errors)
    dataset = made(len(errors[names[0]]), ["a-100"], [], names).sel(set=["X"])
    dataset.estimate[:], dataset.se[:] = 2 + np.array(list(errors.values())), 1
    points = {name: name.partition(":")[2] for name in names if ":" in name}
    record = {"title": "the curve", "axis": "dose", "over": "population"} | target
    dataset.attrs["estimators"] = {name: {"estimand": "t", "target": record} for name in points}
    dataset = dataset.assign_coords(
        estimand=("estimator", ["t" if name in points else "ate" for name in names]),
        contrast=("estimator", [points.get(name, "1-0") for name in names]),
    )
    if parameters:
        dataset.coords["parameter"] = list(parameters)
        axes = "scenario", "parameter", "replicate"
        dataset["parameter_value"] = axes, np.array([list(parameters.values())], dtype=float)
    return dataset
