"""`covsel plasmode`: a study from a user's own table."""

import shlex
import sys
from typing import Annotated, Any

from typer import Option

from covsel_dist.cli import app
from covsel_dist.cli.table_options import Data, Outcome, Treatment, flag, with_table_options


@app.command()
@with_table_options
def plasmode(
    *,
    data: Data,
    treatment: Treatment,
    outcome: Outcome,
    effect: Annotated[
        list[float] | None,
        flag("--effect", "NUMBER", "The true effect, or one for each arm. By default, as fitted."),
    ] = None,
    scale: Annotated[
        str, flag("--scale", "NAME", "For a binary outcome: difference, ratio or odds_ratio.")
    ] = "difference",
    output: Annotated[str, flag("--output", "FILE", "The study file to write.")] = "plasmode.toml",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace it if it exists.")] = False,
    n: Annotated[int | None, flag("--n", "ROWS", "Of each table; by default, as in yours.")] = None,
    replicates: Annotated[int, flag("--replicates", "N", "Of the study.")] = 200,
    seed: Annotated[int, flag("--seed", "N", "Of the study.")] = 1,
    options: dict[str, Any],
) -> None:
    """Write a study that asks which method works on data like yours.

    It keeps your table's covariates, fits models of the treatment and the outcome, and sets the
    effect to a known value.
    """
    from covsel_dist.analysis.plasmode.api import PlasmodeSettings, write_plasmode

    def warn(text: str) -> None:
        print(f"Warning: {text}", file=sys.stderr)

    def note(text: str) -> None:
        print(f"Note: {text}", file=sys.stderr)

    settings = PlasmodeSettings(effect, scale, output, n, replicates, seed, overwrite)
    study = write_plasmode(data, treatment, outcome, options, settings, warn, note)
    print(
        f"Wrote {study}. Read it, then use: covsel run {shlex.quote(str(study))}", file=sys.stderr
    )
