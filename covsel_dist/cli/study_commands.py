"""The commands that write, check, run, merge and inspect a study, and prepare a machine for it."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from covsel_dist.core.errors import CovselError, counted

commands = typer.Typer()

Study = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A study file, or a bundled study: quick, paper, paper-extended, beyond, classics, "
        "sampling.",
    ),
]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder or s3:// URL of results.")]
Replicates = Annotated[int | None, typer.Option(metavar="N", help="Override the study's number.")]
Scenarios = Annotated[
    list[str] | None,
    typer.Option("--scenario", metavar="GLOB", help="Only these scenarios; may be repeated."),
]
Cluster = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Settings for SLURM, PBS, SGE or LSF.")
]


_REFERENCE = re.compile(rb"\w:[^\W\d]\w*\\?[\"']")  # as in "mine.py:draw"
_MOST_BYTES = 2_000_000


@commands.command()
def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "study.toml"
    ),
    like: Annotated[
        str | None, typer.Option("--from", metavar="STUDY", help="Start from a bundled study.")
    ] = None,
) -> None:
    """Write a commented starter study."""
    from covsel_dist.design.study_file import STARTER, read_study

    text = read_study(like or STARTER).text
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise CovselError(f"{file} exists already, and was left as it is.") from None
    except OSError as error:
        raise CovselError(f"Cannot write {file}: {error.strerror}.") from None
    print(f"Wrote {file}. Edit it, then use 'covsel check' and 'covsel run'.", file=sys.stderr)


@commands.command()
def check(
    study: Study,
    replicates: Replicates = None,
    scenario: Scenarios = None,
    timing: Annotated[bool, typer.Option(help="Time a few replicates of each scenario.")] = True,
    cluster: Cluster = None,
    bounds: Annotated[bool, typer.Option(help="Work out the efficiency bounds.")] = True,
) -> None:
    """Check a study, and show its true effects, target sets, overlap, bounds and cost."""
    _restart_for_own_functions(study)
    from covsel_dist.cli.study_text import check_text
    from covsel_dist.engine.check import check

    script = ""
    if cluster:
        from covsel_dist.engine.job_queue import JobQueue

        script = f"\nEach job's script\n\n{JobQueue(cluster).script()}"
    table = check(
        study, replicates=replicates, scenarios=scenario or (), timing=timing, bounds=bounds
    )
    print(check_text(table) + script, end="")


@commands.command()
def run(
    study: Study,
    store: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="A folder or an s3:// URL for the results. Default: STUDY.zarr."
        ),
    ] = None,
    replicates: Replicates = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Override the study's seed.")
    ] = None,
    scenario: Scenarios = None,
    part: Annotated[
        str | None,
        typer.Option(metavar="K/N", help="Compute only part K of N, into a store of its own."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A running Dask scheduler.")
    ] = None,
    cluster: Cluster = None,
    wait: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="How long to go without any worker.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Fail a selection or estimate that takes longer."),
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Compute failed cells again, on the same data.")
    ] = False,
    redo: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="Compute this method, estimator or scenario again."),
    ] = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Print no progress and no summary.")
    ] = False,
    control_variates: Annotated[
        bool,
        typer.Option(
            "--control-variates", help="Use control variates in the summary and any stopping rule."
        ),
    ] = False,
) -> None:
    """Run a study, or whatever its store still lacks, and print the summary."""
    _restart_for_own_functions(study)
    try:
        from covsel_dist.engine.clusters import ClusterOptions, read_queue
        from covsel_dist.engine.run import complete

        storage = complete(
            study,
            store,
            part,
            ClusterOptions(workers, scheduler, queue=read_queue(cluster), wait=wait),
            replicates=replicates,
            seed=seed,
            scenarios=scenario or (),
            time_limit=time_limit,
            retry_failed=retry_failed,
            redo=redo or (),
            progress=not quiet,
            control_variates=control_variates,
        )
    except KeyboardInterrupt:
        again = "the same command without --redo" if redo else "the same command"
        print(f"Stopped. Finished results are stored, and {again} carries on.", file=sys.stderr)
        raise
    if part and not quiet:
        print("When all the parts are done, 'covsel merge' joins them.", file=sys.stderr)
    elif not quiet:
        from covsel_dist.performance.results import Options, narrow
        from covsel_dist.reporting.summary import summary_text
        from covsel_dist.store.reader import open_stored

        results = narrow(open_stored(storage), scenario=scenario)
        control_variates |= "--control-variates" in results.attrs["command"].split()
        options = Options(control_variates=control_variates, bounds=False)
        print(summary_text(results, options=options), end="")


@commands.command()
def status(store: Store) -> None:
    """Show how far a store has come, and what failed or warned. It works during a run."""
    from covsel_dist.cli.study_text import status_text
    from covsel_dist.store.status import survey

    print(status_text(*survey(store)), end="")


@commands.command()
def replay(
    store: Store,
    scenario: Annotated[str, typer.Option(metavar="ID", help="The scenario's id.")],
    replicate: Annotated[int, typer.Option(metavar="K", help="The replicate's number, from 0.")],
    method: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="Only this method; may be repeated.")
    ] = None,
    save_data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the replicate's data as CSV.")
    ] = None,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The study file, if it has moved.")
    ] = None,
) -> None:
    """Compute one replicate again in this process, and compare it with the store."""
    _restart_for_own_functions(study or Path(store, "zarr.json"))
    import faulthandler
    import traceback

    from covsel_dist.cli.study_text import replay_text
    from covsel_dist.engine.replay import replay

    faulthandler.enable(2)  # a crash in native code still shows where it was
    try:
        result = replay(
            store, scenario, replicate, only=method or (), save_data=save_data, study=study
        )
    except KeyboardInterrupt:  # shows where a method hangs
        traceback.print_exc()
        raise
    print(replay_text(result), end="")
    if result.errors or result.disagreements:
        raise typer.Exit(1)


@commands.command()
def merge(
    stores: Annotated[
        list[str],
        typer.Argument(metavar="STORE...", help="The stores to join. They are only read."),
    ],
    store: Annotated[str, typer.Option(metavar="OUT", help="Where the result goes.")],
    quiet: Annotated[bool, typer.Option("--quiet", help="Print no progress.")] = False,
) -> None:
    """Join stores of one study: its parts, further replicates, or further methods."""
    from covsel_dist.engine.merge import merge_stores

    try:
        merge_stores(stores, store, progress=not quiet)
    except KeyboardInterrupt:
        print("Stopped. The same command carries on.", file=sys.stderr)
        raise


@commands.command("compile")
def compile_methods(
    methods: Annotated[
        list[str] | None,
        typer.Argument(metavar="[METHOD]...", help="Selectors or estimators. By default, all."),
    ] = None,
    default_settings: Annotated[
        bool, typer.Option("--default-settings", help="Only what the default settings use.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print no progress.")] = False,
) -> None:
    """Compile the built-in methods for this processor, as for a cluster or an image."""
    from covsel_dist.analysis.compiling import NAMES, compile_method
    from covsel_dist.numerics.jit import not_stored

    names = methods or NAMES
    for k, name in enumerate(names, 1):
        if not quiet and name in NAMES:
            print(f"Compiling {name} ({k} of {len(names)})", file=sys.stderr, flush=True)
        compile_method(name, every_setting=not default_settings)
        if not_stored:
            raise CovselError(
                f"The compiled code cannot be stored: {not_stored[0]}. Set NUMBA_CACHE_DIR to a "
                "folder that can be written and has room."
            )
    print(f"{counted(len(names), 'method')} compiled for this processor.")


def _restart_for_own_functions(study: str | Path) -> None:
    """Start this command again with the workers' order, if the file names a user's function.

    Python orders a set of texts differently in each process, unless it is started otherwise. So
    `NAMES = list({"a", "b"})` in the user's file would look like an edit every time.
    """
    program = Path(sys.argv[0])
    is_ours = program.name == "covsel" or program.match("covsel_dist/__main__.py")
    if os.environ.get("PYTHONHASHSEED") == "0" or os.name != "posix" or not is_ours:
        return
    with suppress(OSError, ValueError):
        if os.path.isfile(study):
            with open(study, "rb") as file:
                named = _REFERENCE.search(file.read(_MOST_BYTES))
            if named:
                arguments = [sys.executable, *sys.orig_argv[1:]]
                os.execve(sys.executable, arguments, os.environ | {"PYTHONHASHSEED": "0"})
