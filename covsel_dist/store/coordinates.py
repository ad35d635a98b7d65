"""The coordinates and the small variables, which follow from the manifest alone."""

from typing import Any

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import DESIGN_VARIABLES, ESTIMATOR_COORDINATES

Labelled = dict[str, tuple[tuple[str, ...], Array]]


def coordinates(manifest: Manifest) -> Labelled:
    labels = manifest.labels
    arrays: Labelled = {axis: ((axis,), np.array(labels[axis], dtype=object)) for axis in labels}
    arrays["replicate"] = ("replicate",), replicate_axis(manifest)
    for name in manifest.factors:
        values = [manifest.scenarios[label].factors.get(name) for label in labels["scenario"]]
        arrays[name] = ("scenario",), _factor(values)
    for name, v in ESTIMATOR_COORDINATES.items():
        values = [manifest.estimators[label].get(name, v.fill) for label in labels["estimator"]]
        arrays[manifest.name_of(name)] = v.dims, np.array(values, dtype=object)
    return arrays


def replicate_axis(manifest: Manifest) -> Array:
    """A part shows the replicates that it has of any scenario."""
    if manifest.part is None:
        return np.arange(manifest.replicates)
    shares = {manifest.part.replicates(x, s.replicates) for x, s in manifest.scenarios.items()}
    return np.unique(np.concatenate([np.arange(x.start, x.stop, x.step) for x in shares]))


def design_variables(manifest: Manifest) -> Labelled:
    labels, sizes = manifest.labels, manifest.sizes
    arrays = {
        name: v.blank(tuple(sizes[axis] for axis in v.dims)) for name, v in DESIGN_VARIABLES.items()
    }
    column = {name: k for k, name in enumerate(labels["covariate"])}
    for s, scenario in enumerate(labels["scenario"]):
        record = manifest.scenarios[scenario]
        for estimator, effect in record.effects.items():
            e = labels["estimator"].index(estimator)
            arrays["true_effect"][s, e], arrays["true_effect_se"][s, e] = effect[:2]
        for label, members in record.targets.items():
            target = arrays["target"][s, labels["set"].index(label)]
            target[[column[name] for name in record.covariates]] = 0
            target[[column[name] for name in members]] = 1
    return {manifest.name_of(name): (v.dims, arrays[name]) for name, v in DESIGN_VARIABLES.items()}


def _factor(values: list[Any]) -> Array:
    """Numbers, with NaN where a scenario lacks the factor; or else text, with ""."""
    if any(isinstance(value, str | bool) for value in values):
        texts = [str(v).lower() if isinstance(v, bool) else v for v in values]
        return np.array(["" if text is None else str(text) for text in texts], dtype=object)
    return np.array(values, dtype=np.int64 if all(type(v) is int for v in values) else float)
