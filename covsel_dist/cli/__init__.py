"""The `covsel` command. Its modules import nothing heavy until a command runs."""

import sys
from importlib import import_module

import typer

from covsel_dist._errors import CovselError
from covsel_dist._version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"covsel-dist {__version__}")
        raise typer.Exit


@app.callback()
def _covsel(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Covariate selection for causal inference, and Monte Carlo studies of it."""


def main() -> None:
    for module in ("study_commands", "result_commands", "table_commands"):
        try:
            import_module(f"{__name__}.{module}")
        except ModuleNotFoundError:
            continue
    try:
        app(prog_name="covsel")
    except CovselError as error:
        sys.exit(f"Error: {error}")
