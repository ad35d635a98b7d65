"""The command that compiles the built-in methods ahead of their first use."""

import sys
from typing import Annotated

import typer

from covsel_dist._errors import CovselError, counted
from covsel_dist.cli import app


@app.command("compile")
def compile_methods(
    methods: Annotated[
        list[str] | None,
        typer.Argument(metavar="[METHOD]...", help="Selectors or estimators. By default, all."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print no progress.")] = False,
) -> None:
    """Compile the built-in methods for this processor, as for a cluster or an image."""
    from covsel_dist.analysis.compiling import NAMES, compile_method
    from covsel_dist.numerics.jit import not_stored

    names = methods or NAMES
    for k, name in enumerate(names, 1):
        if not quiet and name in NAMES:
            print(f"Compiling {name} ({k} of {len(names)})", file=sys.stderr, flush=True)
        compile_method(name)
        if not_stored:
            raise CovselError(
                f"The compiled code cannot be stored: {not_stored[0]}. Set NUMBA_CACHE_DIR to a "
                "folder that can be written and has room."
            )
    print(f"{counted(len(names), 'method')} compiled for this processor.")
