"""`run`: from a study to a complete store."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covsel_dist.design.study_file import study_name
from covsel_dist.engine.clusters import ClusterOptions, read_queue
from covsel_dist.engine.supervisor import started_early
from covsel_dist.store.location import locate
from covsel_dist.store.part import parse_part
from covsel_dist.store.storage import Storage

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from covsel_dist.design.study import Added, StudyLike

_FIRST_WORKERS = 2  # are started before it is known how many the study can use


def run(
    study: StudyLike,
    store: str | PathLike[str] | None = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    scenarios: str | Iterable[str] = (),
    methods: Added = None,
    estimators: Added = None,
    measures: Added = None,
    generator: Callable[..., Any] | Mapping[str, Any] | None = None,
    part: str | tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | PathLike[str] | None = None,
    client: Client | None = None,
    wait: float | None = None,
    time_limit: float | None = None,
    retry_failed: bool = False,
    redo: str | Iterable[str] = (),
    progress: bool = True,
    control_variates: bool = False,
) -> xr.Dataset:
    """Compute what a store lacks of a study, and return all that the store holds.

    Parameters
    ----------
    study
        A study file, the name of a bundled study, or a dict with the keys of a file.
    store
        The Zarr folder, or an s3:// URL. By default it is the study's name with ".zarr", in the
        working folder, and for a part such as "paper.part-003-of-100.zarr".
    replicates, seed, time_limit
        Override the study's. Giving `replicates` also sets aside its stopping rule.
    scenarios
        Run only those whose ids match one of these globs.
    methods, estimators, measures
        More than the study lists: ``{"label": function}``, ``{"label": {"use": ..., ...}}``, or
        a list of names and functions.
    generator
        A function that makes the data, for a study without equations.
    part
        Compute only this share of the replicates, as in "3/100". `merge` joins the parts' stores.
    workers, scheduler, cluster, client
        Where to compute: this many local processes (by default, one for each core), a Dask
        scheduler's address, a file of job-queue settings, or a Dask client.
    wait
        Seconds to go without any worker before giving up.
    retry_failed
        Compute failed cells again, on the same data.
    redo
        Labels of methods, estimators, measures or scenarios to compute again, as far as this run
        covers them.
    progress
        Show progress on standard error. Warnings are always shown.
    control_variates
        Let the study's stopping rule go by the smaller errors that control variates give.

    Returns
    -------
    xarray.Dataset
        As from `open_results`: every estimate and selected set, by scenario, method, set,
        estimator and replicate.

    Raises
    ------
    CovselError
        If the study is wrong, if it has changed since it was run into this store, or if every
        selection or every estimate fails.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 4, "n": 100, "methods": ["oracle"],
    ...     "covariates": {"X1..X3": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X1))", "Y": "2*T + X1 + normal(0, 1)"},
    ... }
    >>> def difference(sample):
    ...     treated = sample.treatment == 1
    ...     return sample.outcome[treated].mean() - sample.outcome[~treated].mean()
    >>> results = covsel_dist.run(study, "small.zarr", estimators=[difference], progress=False)
    >>> results["estimate"].sel({"method": "none", "set": "X"}).count().item()
    4
    >>> results["true_effect"].item()
    2.0
    """
    storage = complete(
        study,
        store,
        part,
        ClusterOptions(workers, scheduler, client, read_queue(cluster), wait),
        retry_failed=retry_failed,
        progress=progress,
        redo=[redo] if isinstance(redo, str) else redo,
        scenarios=[scenarios] if isinstance(scenarios, str) else list(scenarios),
        replicates=replicates,
        seed=seed,
        time_limit=time_limit,
        methods=methods,
        estimators=estimators,
        measures=measures,
        generator=generator,
        control_variates=control_variates,
    )
    from covsel_dist.store.reader import open_stored

    return open_stored(storage)


def complete(
    study: StudyLike,
    store: str | PathLike[str] | None,
    part: str | tuple[int, int] | None,
    options: ClusterOptions,
    *,
    retry_failed: bool,
    progress: bool,
    **given: Any,
) -> Storage:
    """As `run`, but without reading the results back. `given` is for the `Driver`."""
    share = None if part is None else parse_part(part)
    name = Path(study_name(study)).stem
    default = share.store_name(name) if share else f"{name}.zarr"
    storage = locate(default if store is None else store)
    with ExitStack() as stack:
        # A new store surely needs workers. Theirs and the driver's imports then run side by side.
        is_new = options.is_local and _is_new(storage)
        head_start = stack.enter_context(started_early()) if is_new else lambda count: None
        head_start(min(options.local_cores - 1, _FIRST_WORKERS))  # the driver keeps a core
        from covsel_dist.engine.driver import Driver

        driver = Driver(study, share, **given)
        head_start(min(options.local_cores, driver.replicates))
        seconds = driver.fill(storage, options, stack, retry_failed, progress)
    from covsel_dist.engine.keeping import keep_theory

    keep_theory(storage, seconds)
    return storage


def _is_new(storage: Storage) -> bool:
    with suppress(OSError):  # the writer will say what is wrong
        return storage.is_local and not storage.exists()
    return False
